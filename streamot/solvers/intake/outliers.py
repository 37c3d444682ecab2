"""Rows that are so far out that they cannot be measurements."""

import numpy as np

from ...errors import warn
from ...kernels.costs import farthest
from ...kernels.jit import Array

#: A row this many times farther out than the data's extent is a code for "missing", not a measurement.
WILD = 1e12


def are_wild(points: Array, centre: Array, extent: float) -> Array:
    """Whether each row is such as a lone 1e30, which would swamp every average for good, and is to be left out."""
    limit = WILD * extent
    if not extent or farthest(points, centre) < limit:
        return np.zeros(len(points), bool)
    wild = (np.abs(points - centre) > limit).any(axis=1)
    if wild.any():
        warn(f"left out rows that lie over {WILD:g} times farther out than the rest of the data")
    return wild


def without_wild(points: Array, centre: Array, extent: float) -> Array:
    return points[~wild] if (wild := are_wild(points, centre, extent)).any() else points
