"""Whether a column has just broken: whether it is suddenly unlike its own recent past."""
