"""The downward bias of the semi-discrete value."""

import math

import numpy as np

from ...kernels.costs import INNER
from ...kernels.jit import Array
from ..costs import Cost, cost_kind, is_cosine
from ..discrete.solve import solve_discrete
from .support import Support

#: The misplaced mass is represented by _DRAWS points on each side.
_DRAWS = 256


def shortfall(cost: Cost, support: Support, surplus: Array, rows: float) -> float:
    """The cost of moving misplaced mass to the targets that lack it. `surplus` was measured on `rows` rows.

    A small marginal error does not bound the bias, because a little misplaced mass may have far to go.
    """
    # The largest of m normal errors is about √(2 log m) standard deviations, so noise explains no more than that. Small
    # counts have heavier tails, which the second term of Bernstein's bound covers.
    masses, log = support.masses, math.log(len(surplus))
    noise = np.sqrt(2 * log * masses / rows)
    over, under = (np.where(sign * surplus > noise + (sign > 0) * log / rows, sign * surplus, 0) for sign in (1, -1))
    if not (misplaced := max(over.sum(), under.sum())):
        return 0.0
    # One point's significant deficit may be spread over all the others, too thinly to be significant in any.
    over, under = (each + (misplaced - each.sum()) * masses for each in (over, under))
    levels, inner = (np.arange(_DRAWS) + 0.5) / _DRAWS * misplaced, cost_kind(cost) == INNER
    sources, sinks = (support.targets[np.searchsorted(np.cumsum(each), levels)] for each in (over, under))
    moving = solve_discrete(
        sources, sinks, cost="sqeuclidean" if inner or is_cosine(cost) else cost, tol=0.05, max_passes=50
    )
    return float(misplaced) * abs(moving.value) / (2 if inner else 1)
