"""One continuous dual problem: its potentials, how they are first fitted, and a step of SGD on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import linalg

from ...kernels import continuous as kernel
from ...kernels.jit import Array
from ...storage.schemas import saved
from ...threads import side_by_side
from ..costs import Cost, call_cost, cost_kind
from ..discrete.solve import solve_discrete
from ..gaussian import RANK, Moments
from ..marginal import Marginal
from ..targets import c_transform
from .forms import PotentialForm, fit_forms

#: A pair of potentials, as a function of the side and its points.
Potentials: TypeAlias = Callable[[int, Array], Array]

ITERATE, AVERAGE, MOMENTUM = range(3)
#: Added to the features' correlation matrix. It slows the directions that few rows determine.
_RIDGE = 0.15
_NO_COSTS = np.empty((0, 0))
#: The largest learning rate, and the momentum coefficient.
_RATE, _MOMENTUM = 0.15, 0.8


@dataclass(frozen=True)
class Objective:
    cost: Cost
    epsilon: float
    chi2: bool


@dataclass(frozen=True)
class Outcome:
    """The dual evaluated on one pair of blocks. A row's score is its potential minus half the mean penalty.

    `gradients` are with respect to the features' coefficients, and `pulls` with respect to each row's potential.
    """

    scores: tuple[Array, Array]
    gradients: Array
    pulls: tuple[Array, Array]
    squared_error: float
    error_variance: float
    noise: float
    noisy_error: float

    @property
    def value(self) -> float:
        return float(self.scores[0].mean() + self.scores[1].mean())


@saved("Dual", forms="frames")
@dataclass
class Dual:
    """`coefficients` has shape (3, 2, features): iterate, average and momentum, for each side.

    `inverses` are those of the features' Gram matrices. In a `symmetric` problem, a stream against
    itself, both sides share one potential. `noise` is the running mean square of the gradient's terms.
    """

    forms: list[PotentialForm]
    coefficients: Array
    inverses: Array
    symmetric: bool
    noise: float = 0.0

    @property
    def has_features(self) -> bool:
        """Whether there are features to learn, or only the base potentials."""
        return bool(self.inverses.size)

    def potential(self, objective: Objective, side: int, points: Array) -> Array:
        values = np.empty(len(points))
        for start in range(0, len(points), 1024):
            block = slice(start, start + 1024)
            features, base, _, offsets = self.forms[side].expand(objective.cost, objective.epsilon, points[block])
            learned = np.einsum("ij,j->i", features, self.coefficients[AVERAGE, side], dtype=float)
            values[block] = offsets + objective.epsilon * (base + learned)
        return values

    def evaluate(
        self, objective: Objective, x: Array, y: Array, added: Sequence[Array | float] = (0.0, 0.0)
    ) -> Outcome:
        """`added` holds a further term of each row's potential, in units of ε."""
        cost, epsilon = objective.cost, objective.epsilon
        first, second = self.forms
        u, v, gradients, pulls_x, pulls_y, diagnostics = kernel.climb(
            *(cost_kind(cost), call_cost(cost, x, y) if callable(cost) else _NO_COSTS, epsilon, objective.chi2),
            *(self.coefficients, x, first.tables, first.landmark_potential(cost, epsilon, x) + added[0]),
            *(y, second.tables, second.landmark_potential(cost, epsilon, y) + added[1]),
            self.has_features * min(2 + 4 * self.noise**0.5, 30.0),
        )
        return Outcome((u, v), gradients, (pulls_x, pulls_y), *diagnostics.tolist())

    def step(self, outcomes: list[Outcome], rows: int, share: float) -> None:
        """Step along the mean gradient of `rows` per side. The new iterate has the weight `share` in the average."""
        if not self.has_features:
            return
        noise = sum(outcome.noise for outcome in outcomes) / len(outcomes)
        self.noise = max(0.9 * self.noise + 0.1 * noise, 0.5 * noise)
        gradients = np.add.reduce([outcome.gradients for outcome in outcomes]) / len(outcomes)
        if self.symmetric:
            gradients[:] = gradients.mean(axis=0)
        direction = (self.inverses @ gradients[..., None])[..., 0]
        # The step shrinks with the gradient's noise, and moves the potentials by at most a fifth of ε.
        length = np.sqrt(max(float(np.vdot(direction, gradients)), 1e-30))
        rate = min(_RATE, 0.05 * rows / (self.forms[0].used * self.noise + 1e-9) + 0.001, 0.2 / length)
        iterate, average, momentum = self.coefficients
        momentum *= 0.0 if self.symmetric else _MOMENTUM
        momentum += rate * direction
        iterate += momentum
        average += share * (iterate - average)


def fit_dual(
    objective: Objective,
    moments: list[Moments],
    samples: list[Array],
    n_features: int,
    seed: int,
    start: Potentials | None,
    ridge_weight: float = 1e-3,
) -> Dual:
    """A new dual: at its base potentials, or fitted to `start` by ridge regression with the penalty `ridge_weight`."""
    cost, epsilon = objective.cost, objective.epsilon
    forms, constant = fit_forms(cost, epsilon, moments, samples, n_features, seed)
    symmetric = moments[0] is moments[1]
    forms = [forms[0]] * 2 if symmetric else forms
    size, used = forms[0].size, forms[0].used
    coefficients = np.zeros((3, 2, size))
    coefficients[:MOMENTUM, :, 0] = constant
    if not n_features:
        return Dual(forms, coefficients, np.empty(0, np.float32), symmetric)
    inverses = np.zeros((2, size, size), np.float32)

    def fit_side(side: int) -> None:
        features, base, far, offsets = forms[side].expand(cost, epsilon, samples[side])
        peaks = np.maximum(features.max(axis=0), -features.min(axis=0))[:used]
        features = features[:, :used].astype(float)
        gram = features.T @ features / len(features)
        # Few rows leave many directions undetermined.
        ridge = np.diag(gram.diagonal() + 1e-3) * max(1, (4 * used / len(features)) ** 2)
        # Nor can a feature be trusted that is large on only a few rows.
        ridge += np.diag(100 * peaks**2 / len(features))
        inverses[side, :used, :used] = _inverse(gram + _RIDGE * ridge)
        if start:
            wanted = (start(side, samples[side]) - offsets) / epsilon - base
            low, level, high = np.quantile(wanted[~far], [0, 0.5, 1])
            moment = (wanted.clip(2 * low - high, 2 * high - low) - level) @ features / len(features)
            fitted = linalg.cho_solve(linalg.cho_factor(gram + ridge_weight * ridge, check_finite=False), moment)
            coefficients[:MOMENTUM, side, :used] = fitted
            coefficients[:MOMENTUM, side, 0] += level

    side_by_side([partial(fit_side, side) for side in range(1 if symmetric else 2)], not callable(cost))
    if symmetric:
        inverses[1], coefficients[:, 1] = inverses[0], coefficients[:, 0]
    return Dual(forms, coefficients, inverses, symmetric)


def warm_dual(
    objective: Objective,
    moments: list[Moments],
    samples: list[Array],
    n_features: int,
    seed: int,
    trials: list[tuple[Array, Array]],
) -> Dual:
    """The better warm start on the `trials`: the base potential, or features fitted to Sinkhorn's potentials.

    The base potential wins on data that is nearly Gaussian, and where ε is small for the dimension.
    """
    starts = None, _sinkhorn_potentials(objective, samples)
    options = [fit_dual(objective, moments, samples, n_features, seed, start) for start in starts]
    return max(options, key=lambda dual: sum(dual.evaluate(objective, *each).value for each in trials))


def _inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, from its Cholesky factor."""
    upper = np.triu(linalg.lapack.dpotri(linalg.cholesky(matrix, check_finite=False))[0])
    return upper + np.triu(upper, 1).T


def _sinkhorn_potentials(objective: Objective, samples: list[Array]) -> Potentials:
    """The potentials between samples of the two streams, extended to any point."""
    cost = objective.cost
    x, y = (sample[:: -(-len(sample) // 1024)] for sample in samples)
    masses = _balancing_weights(x, samples[0]), _balancing_weights(y, samples[1])
    solution = solve_discrete(x, y, *masses, objective.epsilon, cost, "sinkhorn", tol=0.005, max_passes=200)
    # Both get half the value, so that a stream against itself has one potential.
    half = solution.value / 2

    def potential(side: int, points: Array) -> Array:
        targets, other = (x, solution.u - half) if side else (y, solution.v + half)
        return c_transform(cost, objective.epsilon, side, points, Marginal(targets, masses[1 - side]), other)

    return potential


def _balancing_weights(part: Array, whole: Array) -> Array:
    """Weights under which the subsample `part` has about the mean of `whole`.

    The direction in which mass crosses between two clusters, such as a flag's two values, can depend on a few rows in a
    hundred. SGD is slow to fix a warm start that has it the wrong way.
    """
    weights = np.ones(len(part))
    if len(part) < len(whole) and part.shape[1] <= RANK:
        moments = Moments.around(whole)
        local = moments.clipped(part)
        gap, local = moments.clipped(whole).mean(axis=0) - local.mean(axis=0), local - local.mean(axis=0)
        tilt = np.linalg.lstsq(local.T @ local / len(part), gap, rcond=1e-6)[0]
        weights = np.clip(1 + local @ tilt, 0.3, 3)
    return weights / weights.sum()
