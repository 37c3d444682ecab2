"""Free-support problems: points of equal mass that quantise one stream, or form the barycentre of several."""
