"""Points of equal mass that move to stand for one stream, or for several."""
