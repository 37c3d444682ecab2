"""Rows that are so far out that they cannot be measurements."""

import numpy as np

from ...errors import warn
from ...kernels.costs import farthest
from ...kernels.jit import Array

#: A row over EXTREME times the data's extent from the centre is taken as a code for "missing", not a measurement.
EXTREME = 1e12


def are_extreme(points: Array, centre: Array, extent: float) -> Array:
    """Whether each row is an extreme value to leave out, such as a lone 1e30, which would swamp every average."""
    limit = EXTREME * extent
    if not extent or farthest(points, centre) < limit:
        return np.zeros(len(points), bool)
    extreme = (np.abs(points - centre) > limit).any(axis=1)
    if extreme.any():
        warn(f"left out rows that lie over {EXTREME:g} times farther out than the rest of the data")
    return extreme


def without_extreme(points: Array, centre: Array, extent: float) -> Array:
    return points[~extreme] if (extreme := are_extreme(points, centre, extent)).any() else points
