"""Whether the rows are fit to be monitored: readable, with valid times, the expected columns and unique ids."""
