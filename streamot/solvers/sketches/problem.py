"""The value and the divergence between two sketches, with their sources of error."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...kernels.jit import Array
from ..constraint import BALANCED, Relaxation, Response
from ..costs import Cost, paired_costs
from ..estimate import Estimate, is_precise
from ..mapping import Coupling
from ..targets import c_transform
from .plan import Plan
from .sample import PARTS, Cloud
from .sketch import Sketch

#: Samples resolve a problem while their crowding is under this. Beyond it, each row's mass goes to
#: its few nearest rows, and a sample cannot show how much nearer they would be in the whole stream.
_MOST_CROWDING = 0.25
#: Nor do they resolve it if one sample's potentials give another a marginal error of _MOST_ERROR. A row's log density
#: is capped at _MOST_LOG_DENSITY in that error.
_MOST_ERROR, _MOST_LOG_DENSITY = 0.2, 5
#: The relative noise between two estimates of the same `excess`, each of which comes from only two samples.
_EXCESS_NOISE = 0.3
#: A result has converged when the solver's error is under _SOLVING_ERROR of it, so that 10% is over two such errors. An
#: error under the sampling error also passes, and so does one under _NEGLIGIBLE·ε, for a result near 0.
_SOLVING_ERROR, _NEGLIGIBLE = 0.04, 0.005
#: With under FEWEST_ROWS rows the standard error is unreliable, unless they are the whole stream.
FEWEST_ROWS = 100


@dataclass(frozen=True)
class SketchResult:
    """A result, its error from the `sampling` of the streams, and that from `solving` on sketches of them."""

    value: float
    sampling: float
    solving: float
    marginal_error: float
    resolved: bool
    mass: float | None = None


@dataclass(frozen=True)
class PlanPair:
    """One problem, solved between two pairs of samples."""

    plans: tuple[Plan, Plan]

    @cached_property
    def influences(self) -> list[list[Array]]:
        """For each side and plan: the influences under both plans, on that plan's cloud."""
        return [
            [np.array([plan.influence(side, own.clouds[side]) for plan in self.plans]) for own in self.plans]
            for side in (0, 1)
        ]

    @cached_property
    def excess(self) -> float:
        """The upward bias of each plan's value that comes from solving between samples.

        The value is convex in the masses. To second order, its excess is a quarter of the product of
        the difference between two samples and the difference between their potentials.
        """
        first, second = self.plans
        product = sum(
            first.clouds[side].masses @ np.subtract(*on_first) - second.clouds[side].masses @ np.subtract(*on_second)
            for side, (on_first, on_second) in enumerate(self.influences)
        )
        return max(float(product) / 4, 0.0)

    @property
    def crowding(self) -> float:
        """The first plan's crowding, or 0 if nothing was sampled."""
        return 0.0 if self.plans[0] is self.plans[1] else self.plans[0].crowding

    @cached_property
    def _answer(self) -> Array:
        """The soft minima on the second plan's samples, given the first plan's v."""
        first, (x, y) = self.plans[0], self.plans[1].clouds
        v = self.influences[1][1][0] if y.constraint.is_exact else first.potential(1, y)
        return c_transform(first.cost, first.epsilon, 0, x.points, y, v)

    @property
    def floor(self) -> float:
        """A lower bound: the semi-dual value of the first plan's potential, on samples that it was not fitted to."""
        x, y = self.plans[1].clouds
        return float(x.masses @ self._answer + y.masses @ self.influences[1][1][0])

    @cached_property
    def marginal_error(self) -> float:
        """The marginal error of the first plan's potentials on the second's samples, scaled to all the kept rows."""
        first, second = self.plans
        if first is second:
            return first.marginal_error
        x = second.clouds[0]
        minima = self.influences[0][1][0] if x.constraint.is_exact else first.minima_at(0, x)
        densities = np.exp(np.minimum((minima - self._answer) / first.epsilon, _MOST_LOG_DENSITY))
        sent = x.masses * np.exp(first.responses[0].log_density(minima))
        # Half of the variance is the second sample's own.
        return float(min(sent @ np.abs(densities - 1) / math.sqrt(2 * PARTS), 2))

    @property
    def resolved(self) -> bool:
        return self.crowding < _MOST_CROWDING and self.marginal_error < _MOST_ERROR

    @property
    def higher_order_error(self) -> float:
        """The error that higher-order terms may add to `excess`.

        It equals the excess at a crowding of one half. Mass that the potentials misplace adds about ε per unit.
        """
        return 2 * self.crowding * self.excess + self.plans[0].epsilon * max(self.marginal_error - _MOST_ERROR, 0)


class SketchedProblem:
    """Problems are solved between different parts of the sketches, so that none meets the same rows twice."""

    def __init__(self, cost: Cost, epsilon: float, sketches: list[Sketch], relaxation: Relaxation = BALANCED) -> None:
        self.cost, self.epsilon, self.sketches, self.relaxation = cost, epsilon, sketches, relaxation
        self.exact = not any(sketch.cells for sketch in sketches)

    @cached_property
    def clouds(self) -> list[Cloud]:
        """All the rows that each sketch keeps. A user's cost may make sense only on rows that are not moved."""
        return [sketch.cloud(moved=not callable(self.cost)) for sketch in self.sketches]

    @cached_property
    def _parts(self) -> list[list[Cloud]]:
        return [
            sketch.parts(moved=not callable(self.cost)) if sketch.cells else [self.clouds[side]] * 4
            for side, sketch in enumerate(self.sketches)
        ]

    def _sides(self, *clouds: Cloud) -> tuple[Cloud, Cloud]:
        """Two clouds as the first and the second side of a plan."""
        pairs = zip(clouds, self.relaxation.sides, strict=True)
        x, y = (cloud if constraint.is_exact else replace(cloud, constraint=constraint) for cloud, constraint in pairs)
        return x, y

    def _between(self, x: Cloud, y: Cloud, start: Plan | None = None) -> Plan:
        return Plan.between(self.cost, self.epsilon, *self._sides(x, y), start)

    @cached_property
    def _cross(self) -> PlanPair:
        x, y = self._parts
        first = self._between(x[0], y[1])
        return PlanPair((first, first if self.exact else self._between(x[1], y[0], first)))

    def _own(self, side: int) -> PlanPair:
        a, b, c, d = self._parts[side]
        first = Plan.within(self.cost, self.epsilon, *self._sides(a, b))
        return PlanPair((first, first if a is c else self._between(c, d, first)))

    def estimate(self, result: SketchResult, rows: int, whole: bool) -> Estimate:
        """The estimate of the value or divergence after `rows` per side. `whole` says that the streams have ended."""
        value, stderr = result.value, math.hypot(result.sampling, result.solving)
        solved = result.resolved and result.solving <= max(
            _SOLVING_ERROR * abs(value), result.sampling, _NEGLIGIBLE * self.epsilon
        )
        enough = (self.exact and whole) or (rows >= FEWEST_ROWS and is_precise(value, stderr, self.epsilon))
        converged = bool(solved and enough)
        return Estimate(value, stderr, result.marginal_error, rows, converged, method="sketches", mass=result.mass)

    @cached_property
    def value(self) -> SketchResult:
        cross = self._cross
        sampling, noise = self._variances(self._influences)
        sampling += self.sampling_bias**2
        solving = math.hypot(
            noise**0.5, cross.excess / 2, cross.higher_order_error, *(plan.shortfall for plan in cross.plans)
        )
        value, mass = self._whole(sum(plan.value for plan in cross.plans) / 2 - cross.excess)
        errors = mass * math.sqrt(sampling), mass * solving, cross.marginal_error
        return SketchResult(value, *errors, cross.resolved, mass if self.relaxation.name else None)

    def _whole(self, value: float) -> tuple[float, float]:
        return self.relaxation.whole(float(value), self.epsilon)

    @cached_property
    def divergence(self) -> SketchResult:
        """Exact rows give a higher sampling bias than cells, so a sketch that has just become cells blends the two."""
        result, young = self._divergence, [each.exactness for each in self.sketches if each.exactness]
        if not young:
            return result
        held = [each.as_held(not callable(self.cost)) if each.exactness else each for each in self.sketches]
        held = [replace(each, outgrown=0) for each in held]
        gap = SketchedProblem(self.cost, self.epsilon, held, self.relaxation).divergence.value
        return replace(result, value=result.value + float(np.mean(young)) * (gap - result.value))

    @property
    def _divergence(self) -> SketchResult:
        cross, owns = self._cross, [self._own(0), self._own(1)]
        firsts = [own.plans[0] for own in owns]
        # A plan's influences and errors count in proportion to the mass that it moves.
        across, mass = self._whole(sum(plan.value for plan in cross.plans) / 2)
        within = [self._whole(plan.value) for plan in firsts]
        influences = [
            [
                mass * each - moved * (plan.influence(0, part) + plan.influence(1, part)) / 2
                for part, each in zip(parts, values, strict=False)
            ]
            for plan, (_, moved), parts, values in zip(firsts, within, self._parts, self._influences, strict=True)
        ]
        sampling, noise = self._variances(influences)
        sampling += sum(map(_sampling_divergence, firsts, self.sketches)) ** 2
        # Most of the excess of the cross term cancels against that of the other two.
        uncancelled = (
            mass * cross.excess - sum(each[1] * own.excess for each, own in zip(within, owns, strict=True)) / 2
        )
        uncancelled -= np.clip(uncancelled, -_EXCESS_NOISE * cross.excess, _EXCESS_NOISE * cross.excess)
        higher_order_error = max(each.higher_order_error for each in (cross, *owns))
        # Rows that nearly repeat crowd a stream against itself alone, and all its parts blur them alike.
        higher_order_error += self.epsilon * np.square(2 * (max(own.crowding for own in owns) - cross.crowding))
        solving = math.hypot(
            noise**0.5, uncancelled, higher_order_error, *(plan.shortfall for plan in (*cross.plans, *firsts))
        )
        value = across - sum(each[0] for each in within) / 2 - uncancelled
        error = max(each.marginal_error for each in (cross, *owns))
        resolved = all(each.resolved for each in (cross, *owns))
        return SketchResult(float(value), math.sqrt(sampling), solving, error, resolved, self.value.mass)

    @property
    def sampling_bias(self) -> float:
        """Roughly how much the value between the observed rows exceeds the value between their distributions."""
        return float(self.epsilon * self._cross.plans[0].places * np.mean(self._row_shares))

    @property
    def _row_shares(self) -> Array:
        return np.array([1 / sketch.effective_rows for sketch in self.sketches])

    @property
    def _influences(self) -> list[list[Array]]:
        """The influence function on the first two parts of each side."""
        x, y = ([each.mean(axis=0) for each in side] for side in self._cross.influences)
        return [x, y[::-1]]

    def _variances(self, influences: list[list[Array]]) -> tuple[float, float]:
        """A result's variances, given its influences: from sampling the streams, and from sampling within cells."""
        sampling = noise = 0.0
        for share, parts, values in zip(self._row_shares, self._parts, influences, strict=True):
            level, sums = parts[0].masses @ values[0], []
            for part, each in zip(parts, values, strict=False):
                sampling += share * (part.masses @ np.square(each - level)) / 2
                sums.append(np.bincount(part.cell_ids, part.masses * (each - level)))
            noise += np.square(sums[0] - sums[1]).sum() / 4
        return float(sampling), float(noise)

    @property
    def floor(self) -> float:
        return self._cross.floor

    @cached_property
    def coupling(self) -> Coupling:
        return Coupling(self.cost, self.epsilon, False, self.potential, self.clouds[0].points, self.clouds[1])

    def potential(self, side: int, points: Array) -> Array:
        return self._responses[side].potential(self._minima(side, points))

    def left_behind(self, side: int, points: Array) -> Array:
        return self._responses[side].left_behind(self._minima(side, points), self.value.mass or 1)

    def _minima(self, side: int, points: Array) -> Array:
        """The c-transform from all the rows that the other stream's sketch keeps."""
        if points is (own := self.clouds[side].points):
            return self._on_clouds[side]
        other = self.clouds[1 - side]
        return c_transform(self.cost, self.epsilon, side, points, other, self.potential(1 - side, other.points), own)

    @cached_property
    def _responses(self) -> list[Response]:
        pairs = zip(self._sides(*self.clouds), self._on_clouds, strict=True)
        return [cloud.response(minima, self.epsilon) for cloud, minima in pairs]

    @cached_property
    def _on_clouds(self) -> list[Array]:
        """The soft minima of all rows that are kept. Two steps of Sinkhorn fix them at rows outside the parts."""
        if self.exact:
            return list(self._cross.plans[0].minima)
        x, y = self._sides(*self.clouds)
        v = np.mean([plan.potential(1, y) for plan in self._cross.plans], axis=0)
        u = c_transform(self.cost, self.epsilon, 0, x.points, y, v)
        return [u, c_transform(self.cost, self.epsilon, 1, y.points, x, x.response(u, self.epsilon).potential(u))]


def _sampling_divergence(own: Plan, sketch: Sketch) -> float:
    """Roughly the divergence between a distribution and its sample: ε/2 times the kernel's trace, over the rows.

    For a sketch with cells, the trace is capped at the number of cells.
    """
    x, rows = own.clouds[0], sketch.effective_rows
    logs = (own.potential(0, x) + own.potential(1, x) - paired_costs(own.cost, x.points, x.points)) / own.epsilon
    trace = float(x.masses @ np.exp(np.minimum(logs, math.log(rows))))
    return own.epsilon / 2 * min(trace, len(sketch.cells) if sketch.cells else trace) / rows
