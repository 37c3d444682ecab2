"""The bias of SGD's value: how far it may be from the truth, beyond sampling noise.

SGD cannot measure this itself: a small marginal error may hide mass that has far to go, and its features may be unable
to represent the potential. So another method solves the problem between the rows that SGD has kept, and SGD's
potentials are scored on the same rows. The sampling noise cancels in the difference.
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

#: Under χ² regularisation: the rows per side in the dense reference problem, and the most L-BFGS evaluations on it.
_DENSE_ROWS, _MOST_STEPS = 512, 40


def bias_of(settings: StreamSettings, sgd: DualAscent | Expansion, kind: int) -> float:
    samples = [sgd.sample(X), sgd.sample(Y)]
    if settings.chi2:
        return _chi2_bias(settings, sgd, samples)
    sketches = [Sketch(0, math.inf).extended(rows).settled() for rows in samples]
    problem = SketchedProblem(settings.cost, sgd.epsilon, sketches)
    result = problem.divergence if kind == DIVERGENCE else problem.value
    # An exact solution on few rows has their sampling bias, and so do potentials that were fitted to them.
    return math.hypot(result.value - sgd.score(settings, kind), result.solving, problem.sampling_bias * problem.exact)


def _chi2_bias(settings: StreamSettings, sgd: DualAscent | Expansion, samples: list[Array]) -> float:
    """What optimal potentials gain on a sample, minus the gain from overfitting, which doubles on half the sample."""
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
