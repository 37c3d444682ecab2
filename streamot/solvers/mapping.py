"""A solution between two streams: its potentials anywhere, and where its plan takes a point."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import warn
from ..kernels.costs import DOT
from ..kernels.jit import Array
from .costs import Cost, cost_kind, exact_costs, is_cosine, median_row
from .gaussian import Moments, gaussian_map
from .marginal import Marginal
from .targets import Targets, c_transform

#: A map's noise is measured on up to _TRIED_ROWS rows. Above the share _NOISY of y's spread, it gets a warning.
_TRIED_ROWS, _NOISY = 512, 0.05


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
        return self._barycentres(points) * (np.sqrt(2) if is_cosine(self.cost) else 1)

    def _barycentres(self, points: Array) -> Array:
        return self._centre + self.means(points, self.targets.points - self._centre)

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


@dataclass(frozen=True)
class RefinedCoupling(Coupling):
    """A coupling for SGD's potentials, whose streams have these `moments`. It refines the map in two ways.

    SGD leaves some targets with the wrong mass, so they get the c-transform of u. And a mean of sampled targets has
    noise that no more rows remove, whereas the map between Gaussians has only bias. So the two maps are blended, and
    the Gaussian one's share is the share of their squared difference that the noise explains.
    """

    moments: list[Moments]

    @cached_property
    def _on_targets(self) -> Array:
        u = self.potential(0, self.sources)
        return c_transform(self.cost, self.epsilon, 1, self.targets.points, Marginal.even(self.sources), u)

    def _barycentres(self, points: Array) -> Array:
        sampled, share = super()._barycentres(points), self._gaussian_share
        return sampled + share * (self._gaussian(points) - sampled) if share else sampled

    def _gaussian(self, points: Array) -> Array:
        return gaussian_map(self.moments[0], self.moments[1], self.epsilon, points)

    @cached_property
    def _gaussian_share(self) -> float:
        rows, points = self.sources[:: len(self.sources) // _TRIED_ROWS + 1], self.targets.points - self._centre
        noise, sampled, share = 0.0, np.empty(rows.shape), 0.0
        for block, shares in self._targets.shares(rows, self._on_targets, self.epsilon):
            sampled[block] = shares @ points
            # The variance of a weighted mean of independent points is the sum of its terms' squares.
            noise += np.vdot(np.square(shares), exact_costs("sqeuclidean", sampled[block], points)) / len(rows)
        if noise and cost_kind(self.cost) == DOT and self.moments[0].second.size:
            share = noise / max(noise, np.square(self._gaussian(rows) - self._centre - sampled).sum() / len(rows))
        if (1 - share) * noise > _NOISY**2 * points.var(axis=0).sum():
            warn(
                f"the map averages a sample of y, and its noise is over {_NOISY:.0%} of y's spread; "
                "more than 8,192 rows will not lessen that, but a larger epsilon will"
            )
        return float(share)


def _onto_simplex(values: Array) -> Array:
    """(values − t)₊, with each row's t such that it sums to 1."""
    ordered = -np.sort(-values, axis=1)
    levels = (ordered.cumsum(axis=1) - 1) / np.arange(1, values.shape[1] + 1)
    return np.maximum(values - levels.max(axis=1, keepdims=True), 0)
