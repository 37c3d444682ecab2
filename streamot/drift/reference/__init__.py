"""All that is fitted once to a reference, calibration included."""
