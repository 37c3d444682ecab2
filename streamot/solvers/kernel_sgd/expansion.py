"""Kernel SGD between two streams, as in Genevay et al. (2016)."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import pdist

from ...kernels import expansion as kernel
from ...kernels.continuous import agreement, marginals
from ...kernels.forms import narrowed
from ...kernels.jit import Array
from ...kernels.simd import PAD, padded
from ...kernels.softmin import ABSENT
from ...storage.schemas import saved
from ..costs import GroundCost, default_epsilon, median_row, paired_costs
from ..estimate import Estimate
from ..gaussian import Moments
from ..intake.two_streams import X, Y
from ..settings import StreamSettings
from .settings import BLOCK, KernelSettings

#: The map uses the latest _SAMPLE pairs, and the value is measured on the latest _SCORED.
_SAMPLE, _SCORED = 10_240, 2048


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
        """An empty expansion, with defaults chosen from these first rows."""
        epsilon, d = settings.epsilon or default_epsilon(settings.cost, [x, y]), x.shape[1]
        step, origins = settings.step or epsilon, np.array([median_row(x), median_row(y)])
        widths = np.array(
            [settings.bandwidth or _median_distance(each[:BLOCK]) or math.sqrt(epsilon) for each in (x, y)]
        )
        empty = np.empty((2, 0, d)), np.empty((2, d, 0), np.float32), np.empty(0, np.float32)
        return cls(float(epsilon), step, settings.radius or step, origins, widths, *empty)

    @property
    def moments(self) -> list[Moments]:
        """The paper's rule keeps none."""
        return []

    def preview(self) -> "Expansion":
        """A copy that can learn ahead. It can share the points, which are only appended, but not the coefficients."""
        return replace(self, alphas=self.alphas.copy())

    def sample(self, side: int) -> Array:
        """The recent rows of a stream."""
        return self.points[side, max(self.count - _SAMPLE, 0) : self.count]

    def scaled(self, side: int, points: Array) -> Array:
        return narrowed(points, self.origins[side], math.sqrt(math.log2(math.e)) / self.bandwidths[side])

    def kernel_sum(self, side: int, points: Array, alphas: Array) -> Array:
        values = np.empty(len(points))
        kernel.evaluate(self.centres[side], alphas, self.count, self.scaled(side, points), values)
        return values

    def potential(self, settings: StreamSettings, side: int, points: Array) -> Array:
        return self.epsilon * self.kernel_sum(side, points, self.alphas)

    def make_room(self, x: Array, y: Array) -> slice:
        """Keep these pairs, and return their places."""
        places = slice(self.count, self.count + len(x))
        if (lacking := padded(places.stop) - self.alphas.shape[-1]) > 0:
            # At a stride that is a power of two, the coordinates of a centre would evict each other from the cache.
            more = max(lacking, self.alphas.shape[-1]) + PAD
            self.points = np.pad(self.points, [(0, 0), (0, more), (0, 0)])
            self.centres = np.pad(self.centres, [(0, 0), (0, 0), (0, more)])
            self.alphas = np.pad(self.alphas, [(0, 0)] * (self.alphas.ndim - 1) + [(0, more)])
        self.points[:, places] = x, y
        return places

    def learn(self, settings: StreamSettings, x: Array, y: Array) -> None:
        costs, places = paired_costs(settings.cost, x, y) / self.epsilon, self.make_room(x, y)
        rule = self.step / self.epsilon, self.radius / self.epsilon, settings.chi2
        kernel.learn(self.scaled(X, x), self.scaled(Y, y), costs, *rule, self.centres, self.alphas, self.count)
        self.count = places.stop

    def estimate(self, settings: StreamSettings, kind: int, n: int) -> Estimate:
        return self._on_pairs(settings, self.sample(X)[-_SCORED:], self.sample(Y)[-_SCORED:])

    def score(self, settings: StreamSettings, kind: int) -> float:
        """The dual objective of the present potentials on the recent rows."""
        parts = [np.array_split(rows := self.sample(side), -(-len(rows) // _SCORED)) for side in (X, Y)]
        return float(np.mean([self._on_pairs(settings, x, y).value for x, y in zip(*parts, strict=True)]))

    def _on_pairs(self, settings: StreamSettings, x: Array, y: Array) -> Estimate:
        """The dual objective on all pairs of these rows."""
        u, v, ground = self.potential(settings, X, x), self.potential(settings, Y, y), GroundCost(settings.cost, y, x)
        (core, offsets), epsilon = ground.core(x), self.epsilon
        f, g = ((u - offsets) / epsilon).astype(np.float32), np.full(ground.width, ABSENT, np.float32)
        g[: len(y)] = (v - ground.shift) / epsilon
        rows, columns, squares = marginals(core * np.float32(ground.unit / epsilon), f, g, len(y), settings.chi2)
        scores = u - epsilon * (squares + 1 if settings.chi2 else rows.mean(axis=0) - 1)
        squared = max(sum(agreement(halves, len(x))[0] for halves in (rows, columns)) / 2, 0)
        error, stderr = min(math.sqrt(2 / math.pi * squared), 2.0), math.sqrt((scores.var() + v.var()) / len(x))
        converged = error < 0.2 and self.count >= _SCORED
        return Estimate(float(scores.mean() + v.mean()), stderr, error, self.count, converged, method="kernel")


def _median_distance(points: Array) -> float:
    distances = pdist(points - points[0])
    return float(np.median(distances[distances > 0])) if distances.any() else 0.0
