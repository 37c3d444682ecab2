"""How far the semi-discrete value is too low."""

import math

import numpy as np

from ...kernels.costs import INNER
from ...kernels.jit import Array
from ..costs import Cost, cost_kind, is_cosine
from ..discrete.solve import solve_discrete
from .support import Support

#: This many draws stand for all the mass that is astray.
_DRAWS = 256


def shortfall(cost: Cost, support: Support, surplus: Array, rows: float) -> float:
    """The cost of moving the mass that is astray to where it is lacking. The targets' `surplus` rests on some `rows`.

    A small marginal error is not enough, for the little that is astray may have far to go.
    """
    # The largest of m normal errors is about √(2 log m) of their deviation, so chance explains no more than that.
    # Counts of a few rows stray further, by the second term of Bernstein's bound.
    masses, log = support.masses, math.log(len(surplus))
    chance = np.sqrt(2 * log * masses / rows)
    over, under = (np.where(sign * surplus > chance + (sign > 0) * log / rows, sign * surplus, 0) for sign in (1, -1))
    if not (astray := max(over.sum(), under.sum())):
        return 0.0
    # What one point plainly lacks, all the others may hold, a little each.
    over, under = (each + (astray - each.sum()) * masses for each in (over, under))
    levels, inner = (np.arange(_DRAWS) + 0.5) / _DRAWS * astray, cost_kind(cost) == INNER
    sources, sinks = (support.targets[np.searchsorted(np.cumsum(each), levels)] for each in (over, under))
    moving = solve_discrete(
        sources, sinks, cost="sqeuclidean" if inner or is_cosine(cost) else cost, tol=0.05, max_passes=50
    )
    return float(astray) * abs(moving.value) / (2 if inner else 1)
