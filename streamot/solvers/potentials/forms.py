"""The form of a continuous potential: a base potential (a fixed first guess) plus a linear combination of features."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...kernels import forms as kernel
from ...kernels.costs import DOT, PANEL, to_panels
from ...kernels.jit import Array
from ...kernels.simd import PAD, padded
from ...storage.schemas import saved
from ..costs import Cost, GroundCost, cost_kind, mirrored
from ..discrete.solve import solve_discrete
from ..gaussian import Moments, gaussian_potentials, shared_axes
from ..marginal import Marginal
from ..targets import Targets

_LANDMARKS = 256


@saved("Landmarks")
@dataclass(frozen=True)
class Landmarks:
    """Points of the other stream with a potential, whose soft c-transform is the base for a general cost."""

    points: Array
    potential: Array
    blur: float
    mirrored: bool


@saved("Frame")
@dataclass(frozen=True)
class PotentialForm:
    """One stream's arguments to `kernels.forms.expand`.

    The potential is offset + level + ε·(base + features·θ). Under the squared distance, the base potential is the exact
    potential between Gaussians, and the offset is the part of the cost that depends on this point alone. Under other
    costs the offset is 0 and the base potential comes from `landmarks`.
    """

    centre: Array
    slope: Array
    numbers: Array
    basis: Array
    curvature: Array
    scales: Array
    waves: Array
    phases: Array
    landmarks: Landmarks | None

    @property
    def used(self) -> int:
        """How many features there are, before padding."""
        k, lead = len(self.scales), min(len(self.scales), kernel.LEADING)
        return 3 + (2 * k + lead * (lead - 1) // 2 + len(self.phases) if len(self.phases) else 0)

    @cached_property
    def size(self) -> int:
        return padded(self.used + PAD * bool(len(self.phases)), PANEL)

    @cached_property
    def _grounds(self) -> dict[Cost, Targets]:
        return {}

    @cached_property
    def tables(self) -> kernel.PotentialForm:
        # The phases get room behind them, since the kernel loads whole vectors.
        phases = np.concatenate([self.phases, np.zeros(PAD, np.float32)])[: len(self.phases)]
        return (
            self.centre,
            self.slope,
            self.numbers,
            self.basis,
            self.curvature,
            self.scales,
            self.waves,
            phases,
            self.size,
        )

    def landmark_potential(self, cost: Cost, epsilon: float, points: Array) -> Array:
        if not (marks := self.landmarks):
            return np.zeros(len(points))
        if cost not in self._grounds:
            self._grounds[cost] = Targets(mirrored(cost) if marks.mirrored else cost, Marginal.even(marks.points))
        return self._grounds[cost].soft_minima(points, marks.potential, marks.blur) / epsilon

    def expand(self, cost: Cost, epsilon: float, points: Array) -> tuple[Array, Array, Array, Array]:
        """Features, base potential, whether each point is far out, and offset plus level."""
        base = self.landmark_potential(cost, epsilon, points)
        features, offsets, far = kernel.expand(points, self.tables, base)
        return features, base, far, offsets

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def fit_forms(
    cost: Cost, epsilon: float, moments: list[Moments], samples: list[Array], n_features: int, seed: int
) -> tuple[list[PotentialForm], float]:
    """Forms for both streams, and the constant to add to each base potential. `n_features` may be 0."""
    random, quadratic = np.random.default_rng(seed), cost_kind(cost) == DOT
    basis, covariances, rests = shared_axes(moments, samples, random)
    d, k = basis.shape
    curvatures, outside, constant = [np.zeros((k, k))] * 2, [0.0, 0.0], 0.0
    landmarks: list[Landmarks | None] = [None, None]
    if quadratic:
        factor = np.sqrt(2 / epsilon)
        *curvatures, constant = gaussian_potentials(*(covariance * factor**2 for covariance in covariances))
        if k < d:
            *rest_curvatures, each = gaussian_potentials(*(np.array([[rest * factor**2]]) for rest in rests))
            outside, constant = [float(matrix[0, 0]) for matrix in rest_curvatures], constant + (d - k) * each
    else:
        factor = 1 / (np.sqrt(sum(covariance.trace() for covariance in covariances)) or 1.0)
        landmarks = _fit_landmarks(cost, epsilon, samples)

    lead = min(k, kernel.LEADING)
    # Many octaves, so that there is no bandwidth to choose. Fine waves help only in few dimensions.
    directions = random.standard_normal((n_features, lead + 2))
    octaves = np.exp(np.log(0.7) + np.log(3 + 20 / lead) * (np.arctan2(*directions[:, -2:].T) / np.pi + 1) / 2)
    phases = random.random(n_features).astype(np.float32)
    shift, forms = moments[0].mean - moments[1].mean, []
    for side, (covariance, sample) in enumerate(zip(covariances, samples, strict=True)):
        deviations = factor * np.sqrt(covariance.diagonal().clip(0))
        radius = np.sqrt(np.square(deviations[:lead]).sum()) or 1.0
        centre = moments[side].mean
        squares = np.square(sample[:: len(sample) // 1024 + 1] - centre).sum(axis=1)
        far = 1.2 * np.sort(squares)[int(0.995 * (len(squares) - 1))] + 1e-300
        own = (1, shift @ shift / 2) if quadratic else (0, 0)
        numbers = np.array([factor, outside[side], 1 / (factor**2 * rests[side] * (d - k) or 1), 0, far, *own])
        form = PotentialForm(
            centre,
            (2 - 4 * side) * shift,
            numbers,
            to_panels(basis.T),
            to_panels(curvatures[side]),
            1 / np.maximum(deviations, 1e-4 * radius),
            to_panels(directions[:, :lead] * octaves[:, None] / (2 * np.pi * radius)),
            phases,
            landmarks[side],
        )
        if n_features:
            base = form.expand(cost, epsilon, sample[:256])[1]
            numbers[kernel.BASE_SCALE] = 1 / (np.quantile(np.abs(base), 0.9) + 1e-6)
        forms.append(form)
    return forms, constant / 2


def _fit_landmarks(cost: Cost, epsilon: float, samples: list[Array]) -> list[Landmarks | None]:
    x, y = (sample[:: -(-len(sample) // _LANDMARKS)].copy() for sample in samples)
    ground = GroundCost(cost, y, x)
    # With this few points, ε must be larger than the problem's, or the base potential would fit their noise.
    blur = max(epsilon, 0.3 * ground.unit * ground.spread(ground.core(x)[0])[0])
    solution = solve_discrete(x, y, epsilon=blur, cost=cost, tol=1e-2, method="sinkhorn")
    half = solution.value / 2
    return [Landmarks(y, solution.v + half, blur, False), Landmarks(x, solution.u - half, blur, True)]
