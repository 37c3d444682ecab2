"""Weighted points to which rows are softly assigned under a potential, without a matrix of all the pairs."""

from collections.abc import Iterator

import numpy as np

from ..kernels.jit import Array
from ..kernels.softmin import sweep
from .costs import Cost, GroundCost, exact_costs, median_row, mirrored
from .marginal import Marginal

#: A point is far if its distance from the median exceeds _BEYOND_MOST times the 90th percentile of the distances, or
#: _BEYOND_HALF times their median. Closer in, float32's rounding of its costs is under a tenth of a typical cost.
_BEYOND_MOST, _BEYOND_HALF = 30, 1000
#: Reduced costs are clipped to ±_LARGEST, well short of the score of padding.
_LARGEST = 1e18
#: Threads pay off from _THREADED pairs of a row and a target.
_THREADED = 2**21


def find_far(points: Array) -> tuple[Array, Array, float]:
    """The far points' indices; all points, with far ones replaced by a central one; and the threshold distance."""
    gaps = points - median_row(points[:: len(points) // 64 + 1])
    distances = np.sqrt(np.einsum("ij,ij->i", gaps, gaps))
    ordered = np.sort(distances[distances > 0] if distances.any() else distances)
    reach = min(_BEYOND_MOST * ordered[(len(ordered) - 1) * 9 // 10], _BEYOND_HALF * ordered[(len(ordered) - 1) // 2])
    if len(far := np.flatnonzero(distances > reach)):
        points = points.copy()
        points[far] = points[distances.argmin()]
    return far, points, float(reach)


class Targets(GroundCost):
    """The ground cost to a `marginal`. Potentials v are in core units, unless they are called `potential`.

    The cost of a `far` point and its potential are both huge, and only their difference matters. So the ground cost is
    built without far points, and that difference is worked out in float64 for each potential. The same goes for the
    costs of far rows, which are the ones that such a point may receive.
    """

    def __init__(self, cost: Cost, marginal: Marginal, rows: Array | None = None, find: bool = True) -> None:
        found = find_far(marginal.points) if find else (np.empty(0, int), marginal.points, 0.0)
        self.far: Array = found[0]
        near, self._reach = found[1:]
        super().__init__(cost, near, rows)
        self.marginal = marginal
        self._home = median_row(near if rows is None else rows) if len(self.far) else None

    def in_core_units(self, potential: Array) -> tuple[Array, float]:
        """v, and the constant that was taken off the potential to bring most of it near 0."""
        level = float(np.median(potential - self.shift))
        return (potential - self.shift - level) / self.unit, level

    def levelled(self, v: Array) -> Array:
        return v - np.median(v) if len(self.far) else self.marginal.levelled(v)

    def core(self, rows: Array) -> tuple[Array, Array]:
        core, offsets = super().core(rows)
        offsets[self.far_rows(rows)] = 0
        return core, offsets

    def far_rows(self, rows: Array) -> Array:
        return (
            self.far if self._home is None else np.flatnonzero(np.linalg.norm(rows - self._home, axis=1) > self._reach)
        )

    def exact(self, rows: Array, columns: Array | slice) -> Array:
        """Costs less the shift, in core units and float64."""
        return (exact_costs(self.cost, rows, self.marginal.points[columns]) - self.shift[columns]) / self.unit

    def scores(self, potential: Array, weights: Array, epsilon: float) -> Array:
        """The scores of far points leave out their potential, which `_reduce` moves into the costs."""
        scores = super().scores(potential, weights, epsilon)
        scores[self.far] = epsilon * np.log(weights[self.far])
        return scores

    def _reduce(self, rows: Array, core: Array, offsets: Array, v: Array) -> Array:
        """Take the far points' potentials into the `core`. Return what was taken off each row to keep it near 0."""
        lowest = np.zeros(len(rows))
        if len(far := self.far):
            core[:, far] = (self.exact(rows, far) - offsets[:, None] / self.unit - v[far]).clip(-_LARGEST, _LARGEST)
            if len(own := self.far_rows(rows)):
                reduced = self.exact(rows[own], slice(None))
                reduced[:, far] -= v[far]
                lowest[own] = reduced.min(axis=1)
                core[own, : len(v)] = np.minimum(reduced - lowest[own, None], _LARGEST)
        return lowest

    def sweep(
        self, rows: Marginal, core: Array, offsets: Array, v: Array, scores: Array, blur: float
    ) -> tuple[Array, Array]:
        """The mass that each target receives of these rows, and each row's soft minimum."""
        lowest, masses, own = (
            self._reduce(rows.points, core, offsets, v),
            rows.masses.copy(),
            self.far_rows(rows.points),
        )
        masses[own] = 0
        received, minima = sweep(core, masses, scores, blur)
        # The rounding of a far row's mass to float32 would cost more than all other rows do.
        received[: len(v)] += rows.masses[own] @ self.softmax(core[own], scores, blur)[0]
        return received, minima + lowest

    def soft_minima(self, rows: Array, potential: Array, epsilon: float) -> Array:
        """The soft c-transform of a potential, all in the cost's own units."""
        minima = np.empty(len(rows))
        for block, core, scores, constants in self.reduced(rows, potential, epsilon):
            minima[block] = constants + self.unit * sweep(core, np.zeros(len(core)), scores, epsilon / self.unit)[1]
        return minima

    def shares(self, rows: Array, potential: Array, epsilon: float) -> Iterator[tuple[slice, Array]]:
        """For one block of rows after another: the share of each row that goes to each target."""
        for block, core, scores, _ in self.reduced(rows, potential, epsilon):
            yield block, self.softmax(core, scores, epsilon / self.unit)[0]

    def reduced(self, rows: Array, potential: Array, epsilon: float) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Each block of rows, with the terms of c − potential − ε·log ν = unit·(core − scores) + constant."""
        v, level = self.in_core_units(potential)
        scores = self.scores(v, self.marginal.masses, epsilon / self.unit)
        for block in self.blocks(rows):
            core, offsets = self.core(rows[block])
            yield block, core, scores, offsets + self.unit * self._reduce(rows[block], core, offsets, v) - level

    def is_worth_threads(self, rows: int) -> bool:
        return rows * self.width > _THREADED and not callable(self.cost)


def c_transform(
    cost: Cost,
    epsilon: float,
    side: int,
    points: Array,
    other: Marginal,
    potential: Array,
    typical: Array | None = None,
) -> Array:
    """The potential of one `side` at these points, from that of the `other` marginal.

    Costs are centred on the points, or on `typical` ones where those could be anywhere.
    """
    targets = Targets(mirrored(cost) if side else cost, other, points if typical is None else typical)
    return targets.soft_minima(points, potential, epsilon)
