"""From callers' rows to the blocks of points that solvers learn from."""
