"""Cold and warm starts for the discrete solver."""

import numpy as np

from ...errors import InputError
from ...kernels.jit import Array
from ..costs import embed, paired_costs
from ..marginal import Marginal
from ..sinkhorn import SemiDual, anneal, anneal_carefully
from ..targets import c_transform
from .solution import Problem, Solution

#: Far points count as matched to each other if the cost of their misplaced mass is under _PAIRED·ε.
_PAIRED = 0.01
#: A point whose move costs under _STILL·ε keeps its potential, which is then as good as a c-transform.
_STILL = 0.02


def cold_start(dual: SemiDual, v: Array, spread: float, blur: float, most: int) -> Array:
    """Anneal ε, starting from v. If some far points are unmatched, ε must start as large as their costs."""
    if len(dual.ground.far) and dual.misplaced_cost(dual.at(v, blur)) > _PAIRED * blur:
        return anneal_carefully(dual, blur, most)
    return anneal(dual, v, spread, blur, most)


def warm_start(init: Solution | Array, problem: Problem, dual: SemiDual) -> Array:
    """A potential on the targets. Those that are new, or have moved much, get the c-transform of the earlier u."""
    if not isinstance(init, Solution):
        return _checked(init, problem)
    earlier = init._problem  # noqa: SLF001 - of this package
    if not (earlier.layout and problem.layout):
        return _checked(init.v, problem)
    if earlier.layout.width != problem.layout.width:
        raise InputError(f"init is for points of {earlier.layout.width} values, but these have {problem.layout.width}")
    points, kept = dual.y.points, earlier.x_masses > 0
    potential, new = np.empty(len(points)), np.ones(len(points), bool)
    if len(earlier.y) == len(problem.y):
        moves = paired_costs(problem.cost, embed(problem.cost, earlier.y[problem.held]), points)
        potential, new = init.v[problem.held], np.abs(moves) > _STILL * init.epsilon
    if new.any():
        x = Marginal(earlier.sources[kept], earlier.x_masses[kept])
        potential[new] = c_transform(problem.cost, init.epsilon, 1, points[new], x, init.u[kept])
        dual.passes += new.mean()
    return potential


def _checked(init: Array, problem: Problem) -> Array:
    try:
        potential = np.array(init, float)
    except (TypeError, ValueError):
        raise InputError("init must be a Solution, or a potential with one number for each point of y") from None
    if potential.shape != problem.y_masses.shape:
        raise InputError(f"wanted init of shape {problem.y_masses.shape}, got shape {potential.shape}")
    if (faulty := np.flatnonzero(~np.isfinite(potential))).size:
        raise InputError(f"init must be finite, got {potential[faulty[0]]}", faulty.tolist())
    return potential[problem.held]
