"""Quantised columns, such as sensors with few levels, where readings of one level may differ by rounding."""

import numpy as np

from ...kernels.jit import Array

#: Values are one level if they are within this share of the column's deviation, and of its range without outliers.
_ALIKE = 0.01
_MOST_LEVELS = 64


def level_width(values: Array) -> float:
    """How far apart two of these encoded values may be and still be one level; 0 unless they have few levels."""
    if len(ordered := np.sort(values[~np.isnan(values)])) < 2:
        return 0.0
    outer = len(ordered) // 100
    width = _ALIKE * min(float(ordered[-1 - outer] - ordered[outer]), 1)
    ends = np.flatnonzero(np.diff(ordered) > width)
    tight = (ordered[np.append(ends, -1)] - ordered[np.append(0, ends + 1)]).max() <= width
    return width if len(ends) < _MOST_LEVELS and tight else 0.0


def on_levels(rows: Array, categorical: Array) -> Array:
    """These rows, with each value of a channel of few levels moved to the lowest of its level."""
    moved = rows.copy()
    for channel in np.flatnonzero(~categorical).tolist():
        if width := level_width(values := rows[:, channel]):
            known = np.unique(values[present := ~np.isnan(values)])
            lowest = known[np.diff(known, prepend=-np.inf) > width]
            moved[present, channel] = lowest[np.searchsorted(lowest, values[present], "right") - 1]
    return moved
