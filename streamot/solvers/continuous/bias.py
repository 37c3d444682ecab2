"""How far the value of SGD may be from the truth, beyond the chance in its rows.

SGD cannot tell by itself: small marginal errors may hide mass that has far to go, and its features may lack the right
shape. So the problem between the rows that it has kept is solved by another method, and SGD's potentials are scored on
those same rows. The chance in the rows cancels in the difference.
"""

import math

import numpy as np
from scipy import optimize

from ...kernels.jit import Array
from ..costs import exact_costs
from ..features.ascent import DualAscent
from ..intake.two_streams import X, Y
from ..kernel_sgd.expansion import Expansion
from ..potentials.estimates import DIVERGENCE
from ..settings import StreamSettings
from ..sketches.problem import SketchedProblem
from ..sketches.sketch import Sketch

#: Under χ², the rows a side that are solved with a dense matrix, and the most steps of L-BFGS on them.
_DENSE_ROWS, _MOST_STEPS = 512, 40


def bias_of(settings: StreamSettings, sgd: DualAscent | Expansion, kind: int) -> float:
    samples = [sgd.sample(X), sgd.sample(Y)]
    if settings.chi2:
        return _chi2_bias(settings, sgd, samples)
    sketches = [Sketch(0, math.inf).extended(rows).settled() for rows in samples]
    problem = SketchedProblem(settings.cost, sgd.epsilon, sketches)
    reading = problem.divergence if kind == DIVERGENCE else problem.value
    # Rows that are held whole have their own chance in their value, and potentials that were fitted to them share it.
    return math.hypot(reading.value - sgd.score(settings, kind), reading.solving, problem.chance * problem.exact)


def _chi2_bias(settings: StreamSettings, sgd: DualAscent | Expansion, samples: list[Array]) -> float:
    """What the best potentials gain on a sample, less the part that is due to chance, which halving it doubles."""
    x, y = (rows[np.linspace(0, len(rows) - 1, _DENSE_ROWS).astype(int)] for rows in samples)
    slack = sgd.potential(settings, X, x)[:, None] + sgd.potential(settings, Y, y) - exact_costs(settings.cost, x, y)
    slack /= sgd.epsilon
    return sgd.epsilon * abs(2 * _gain(slack) - (_gain(slack[::2, ::2]) + _gain(slack[1::2, 1::2])) / 2)


def _gain(slack: Array) -> float:
    """The most that changes of the potentials add to the χ² dual, where `slack` is (u ⊕ v − c)/ε."""
    count = len(slack)

    def loss(changes: Array) -> tuple[float, Array]:
        density = np.maximum(slack + changes[:count, None] + changes[count:], 0) / 2
        excess = np.concatenate([density.mean(axis=1), density.mean(axis=0)]) - 1
        return float(np.vdot(density, density)) / count - changes.sum(), excess

    start = np.zeros(2 * count)
    best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxfun": _MOST_STEPS, "gtol": 0.01})
    return float(loss(start)[0] - best.fun) / count
