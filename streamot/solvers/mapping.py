"""A solution between two streams: its potentials anywhere, and where its plan takes a point."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels.jit import Array
from .costs import Cost, is_cosine, median_row
from .marginal import Marginal
from .targets import Targets


@dataclass(frozen=True)
class Coupling:
    """`potential` takes a side and points. `sources` are typical points of x, and `targets` stand for y."""

    cost: Cost
    epsilon: float
    chi2: bool
    potential: Callable[[int, Array], Array]
    sources: Array
    targets: Marginal

    def map(self, points: Array) -> Array:
        """The barycentric map."""
        moved = self._centre + self.means(points, self.targets.points - self._centre)
        return moved * np.sqrt(2) if is_cosine(self.cost) else moved

    def means(self, points: Array, values: Array) -> Array:
        """For each point of x, the mean of the `values` of the targets to which the plan takes it."""
        targets, means = self._targets, np.empty((len(points), values.shape[1]))
        blur, count = self.epsilon / targets.unit, len(self.targets.points)
        for block, core, scores, _ in targets.reduced(points, self._on_targets, self.epsilon):
            if self.chi2:
                shares = _onto_simplex((scores - core)[:, :count].astype(float) / (2 * blur * count))
            else:
                shares, _ = targets.softmax(core, scores, blur)
            means[block] = shares @ values
        return means

    @cached_property
    def _targets(self) -> Targets:
        return Targets(self.cost, self.targets, self.sources)

    @cached_property
    def _centre(self) -> Array:
        return median_row(self.targets.points)

    @cached_property
    def _on_targets(self) -> Array:
        return self.potential(1, self.targets.points)


def _onto_simplex(values: Array) -> Array:
    """(values − t)₊, with each row's t such that it sums to 1."""
    ordered = -np.sort(-values, axis=1)
    levels = (ordered.cumsum(axis=1) - 1) / np.arange(1, values.shape[1] + 1)
    return np.maximum(values - levels.max(axis=1, keepdims=True), 0)
