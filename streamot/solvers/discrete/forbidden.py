"""Pairs that a cost matrix forbids, by infinity or by a number such as 1e30 that would swamp the rest."""

import numpy as np

from ...kernels.jit import Array

#: Costs this many times farther from the least than all the others are taken to forbid their pairs.
_GAP = 1e4
#: Their stand-in is this many times the range of the others, and of ε, above them. It is a detour of more steps
#: than plans take, and is checked to carry no mass.
_DETOUR = 100.0


def forbidden_pairs(matrix: Array) -> Array:
    """Where the costs are infinite, or above a gap that leaves most rows a choice."""
    finite = matrix[np.isfinite(matrix)]
    if finite.size and (farthest := finite.max() - finite.min()):
        # Most matrices have costs in the two decades below the gap, and are settled without a sort.
        above = finite - finite.min()
        if not ((above > farthest / _GAP) & (above < farthest / np.sqrt(_GAP))).any():
            levels = np.unique(above[above > 0])
            for gap in np.flatnonzero(levels[1:] > _GAP * levels[:-1]):
                if np.count_nonzero(above <= levels[gap]) >= 2 * max(matrix.shape):
                    return matrix - finite.min() > levels[gap]
    return np.isposinf(matrix)


def with_stand_ins(matrix: Array, forbidden: Array, epsilon: float) -> Array:
    allowed = matrix[~forbidden]
    return np.where(forbidden, np.minimum(matrix, allowed.max() + _DETOUR * (np.ptp(allowed) + epsilon)), matrix)
