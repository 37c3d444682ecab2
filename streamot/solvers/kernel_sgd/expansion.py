"""The paper's kernel SGD between two streams."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import pdist

from ...errors import check_number, check_optional
from ...kernels import expansion as kernel
from ...kernels.continuous import agreement, marginals
from ...kernels.forms import narrowed
from ...kernels.jit import Array
from ...kernels.simd import padded
from ...kernels.softmin import ABSENT
from ...storage.schemas import saved
from ..costs import Ground, default_epsilon, median_row, paired_costs
from ..estimate import Estimate
from ..intake.two_streams import X, Y
from ..settings import StreamSettings

#: Pairs that are learned together. The first of these blocks also sets the defaults.
BLOCK = 256
#: The latest pairs that stand for the streams in the map, and those on which the value is measured.
_SAMPLE, _SCORED = 10_240, 2048


@dataclass(frozen=True, kw_only=True)
class KernelSettings(StreamSettings):
    step: float | None
    radius: float | None
    bandwidth: float | None
    budget: int

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("step", "radius", "bandwidth"):
            check_optional(name, getattr(self, name), above=True)
        check_number("budget", self.budget, BLOCK, whole=True)


@saved("Expansion")
@dataclass
class Expansion:
    """u = ε·Σ α_k·κ(·, x_k) and v likewise. `centres` holds the points scaled for the kernel, by column."""

    epsilon: float
    step: float
    radius: float
    origins: Array
    bandwidths: Array
    points: Array
    centres: Array
    alphas: Array
    count: int = 0

    @classmethod
    def start(cls, settings: KernelSettings, x: Array, y: Array) -> "Expansion":
        """An empty one, with the defaults that suit these first rows."""
        epsilon, d = settings.epsilon or default_epsilon(settings.cost, [x, y]), x.shape[1]
        step, origins = settings.step or epsilon, np.array([median_row(x), median_row(y)])
        widths = np.array([settings.bandwidth or _median_distance(points) or math.sqrt(epsilon) for points in (x, y)])
        empty = np.empty((2, 0, d)), np.empty((2, d, 0), np.float32), np.empty(0, np.float32)
        return cls(float(epsilon), step, settings.radius or step, origins, widths, *empty)

    def preview(self) -> "Expansion":
        """A copy to learn ahead with. An expansion only grows, and past its count only the coefficients are read."""
        return replace(self, alphas=self.alphas.copy())

    def sample(self, side: int) -> Array:
        """The recent rows of a stream."""
        return self.points[side, max(self.count - _SAMPLE, 0) : self.count]

    def scaled(self, side: int, points: Array) -> Array:
        return narrowed(points, self.origins[side], math.sqrt(math.log2(math.e)) / self.bandwidths[side])

    def potential(self, settings: StreamSettings, side: int, points: Array) -> Array:
        values = np.empty(len(points))
        kernel.evaluate(self.centres[side], self.alphas, self.count, self.scaled(side, points), values)
        return self.epsilon * values

    def learn(self, settings: StreamSettings, x: Array, y: Array) -> None:
        end = self.count + len(x)
        if (lacking := padded(end) - len(self.alphas)) > 0:
            more = max(lacking, len(self.alphas))
            self.points = np.pad(self.points, [(0, 0), (0, more), (0, 0)])
            self.centres, self.alphas = (
                np.pad(self.centres, [(0, 0), (0, 0), (0, more)]),
                np.pad(self.alphas, (0, more)),
            )
        costs, rule = (
            paired_costs(settings.cost, x, y) / self.epsilon,
            (self.step / self.epsilon, self.radius / self.epsilon),
        )
        kernel.learn(
            self.scaled(X, x), self.scaled(Y, y), costs, *rule, settings.chi2, self.centres, self.alphas, self.count
        )
        self.points[:, self.count : end], self.count = (x, y), end

    def estimate(self, settings: StreamSettings, kind: int, n: int) -> Estimate:
        """The dual objective on all pairs of the latest rows."""
        x, y, epsilon = self.sample(X)[-_SCORED:], self.sample(Y)[-_SCORED:], self.epsilon
        u, v, ground = self.potential(settings, X, x), self.potential(settings, Y, y), Ground(settings.cost, y, x)
        core, offsets = ground.core(x)
        f, g = ((u - offsets) / epsilon).astype(np.float32), np.full(ground.width, ABSENT, np.float32)
        g[: len(y)] = (v - ground.shift) / epsilon
        rows, columns, squares = marginals(core * np.float32(ground.unit / epsilon), f, g, len(y), settings.chi2)
        scores = u - epsilon * (squares + 1 if settings.chi2 else rows.mean(axis=0) - 1)
        squared = max(sum(agreement(halves, len(x))[0] for halves in (rows, columns)) / 2, 0)
        error, stderr = min(math.sqrt(2 / math.pi * squared), 2.0), math.sqrt((scores.var() + v.var()) / len(x))
        return Estimate(
            float(scores.mean() + v.mean()), stderr, error, self.count, error < 0.2 and self.count >= _SCORED
        )


def _median_distance(points: Array) -> float:
    distances = pdist(points - points[0])
    return float(np.median(distances[distances > 0])) if distances.any() else 0.0
