"""Averaged SGD on the semi-dual, and the queries that it answers."""

import copy
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ...errors import InputError, check_number, check_optional, warn
from ...kernels import semidiscrete as kernel
from ...kernels import tally
from ...kernels.jit import Array
from ...tables.points import read_points
from ...tables.rows import Row, Rows, is_source
from ...threads import one_blas_thread
from ..base import SupportCore
from ..costs import (
    Cost,
    GroundCost,
    check_probe,
    embed,
    probe_cost,
    row_uniforms,
    try_cost,
    typical_rows,
    usual_spread,
    without_outliers,
)
from ..estimate import NOTHING_YET, Estimate, is_precise, standard_error, with_bias
from ..gaussian import Moments
from ..intake.outliers import without_extreme
from ..intake.sources import batches, in_batch, shuffled
from ..intake.weights import repeated, row_weights
from ..merging import check_agreement, merge_tallies
from ..targets import find_far
from .assignment import Assignment, Geometry
from .minibatch import MiniBatches
from .multilevel import RECEIVED, Multilevel, first_rows
from .relaxed import Relaxed
from .shape import probes_of
from .shortfall import shortfall
from .state import Iterates, RelaxedState, SemiDiscreteState, Settings
from .steps import Steps, choose_steps
from .support import Support

#: The test for non-random order reads one row in _ORDER_STRIDE (a divisor of the block size), up to _ORDER_COLUMNS
#: columns.
_ORDER_STRIDE, _ORDER_COLUMNS = 16, 32
#: Up to _SMALL targets, mini-batches converge as well as multilevel steps. Beyond _ALWAYS_LARGE they take too much
#: memory, and use only one core. In between they are used unless ε is under _SHARP times the spread of the costs.
_SMALL, _ALWAYS_LARGE, _SHARP = 256, 4096, 0.05
#: Multilevel steps need about _ROWS_PER_POINT rows per target to converge.
_ROWS_PER_POINT = 10
#: A fit is good if its χ², or else its marginal error, is under these.
_GOOD_CHI2, _GOOD_ERROR = 0.05, 0.1
#: The core of a cost is float32, and of order 1.
_ROUNDING = 1e-7


class AveragedSGD(SupportCore):
    """The implementation of `SemiDiscreteOT`."""

    kind = "SemiDiscreteOT"
    config: Settings
    state: SemiDiscreteState
    _has_warned = False
    _is_ordered: bool | None
    _assignment: Assignment | None
    _method: MiniBatches | Multilevel | None
    _settled: tuple[Iterates, MiniBatches | Multilevel] | None

    def __init__(self, config: Settings) -> None:
        super().__init__(config)
        self.support = support = Support(config)
        # The spread of a large support's costs shows in a sample of it.
        some = slice(None, None, -(-len(support.masses) // _ALWAYS_LARGE))
        self._sampled_steps = _steps_for(config.cost, support.targets[some], support.masses[some])
        spread = self._sampled_steps.spread
        if config.relaxation.name and config.epsilon is None:
            spread = usual_spread(config.cost, support.targets, support.targets) or spread
        chosen = 0.1 * spread if config.epsilon is None else float(config.epsilon)
        self._random = np.random.default_rng(config.seed or 0)
        pending = np.empty((0, config.layout.width))
        self.restore(SemiDiscreteState(chosen, config.layout, probe_cost(config.cost, config.support), pending))

    @property
    def adjustable(self) -> frozenset[str]:  # type: ignore[override]
        return frozenset(["seed", "half_life"] + ["step"] * (not isinstance(self._method, Multilevel)))

    @property
    def _steps(self) -> Steps:
        support = self.support
        if len(support.masses) <= _ALWAYS_LARGE:
            return self._sampled_steps
        return _steps_for(self.config.cost, support.targets, support.masses)

    @property
    def _half_life(self) -> float:
        return float(self.config.half_life or math.inf)

    @property
    def _may_be_multilevel(self) -> bool:
        """A half-life must leave time for many large batches."""
        count = len(self.support.masses)
        return count > _SMALL and self.config.step is None and self._half_life >= _ROWS_PER_POINT * count

    @property
    def is_fresh(self) -> bool:
        return self.state.iterates is None and not len(self.state.pending)

    def learn_many(self, rows: Rows, weights: Any) -> None:
        if not is_source(rows):
            return self._learn(self.points(rows, weights))
        with self.all_or_nothing():
            parts = self._source_points(rows, weights)
            self.learn_all(parts, shuffle=self.should_shuffle(rows))
        return None

    def should_shuffle(self, source: Any) -> bool:
        """Files are often sorted, and only a half-life gives their order a meaning."""
        return getattr(source, "is_finite", False) and self.config.half_life is None

    def learn_all(self, parts: Iterable[Array], shuffle: bool) -> None:
        for points in shuffled(parts, self.layout.width, self.config.seed or 0) if shuffle else parts:
            self._learn(points)

    def _source_points(self, source: Any, weights: Any) -> Iterator[Array]:
        for number, batch in enumerate(batches(source, weights, "w")):
            try:
                yield self.points(*batch)
            except InputError as error:
                raise in_batch(error, number) from None

    def points(self, rows: Rows, weights: Any) -> Array:
        """Rows as they are learned from: checked, and copied by their weights. On an error nothing has changed."""
        state, cost = self.state, self.config.cost
        points, layout = read_points(rows, state.layout)
        points, weights = embed(cost, points), row_weights("w", weights, len(points))
        try_cost(cost, points, self.support.targets)
        state.layout, points = layout, repeated(points, state.resampler.copies(weights, len(points)))
        return without_extreme(points, self.support.targets[0].astype(float), self.support.extent)

    def _learn(self, points: Array) -> None:
        state, self._settled, self._assignment = self.state, None, None
        waits = (self._may_be_multilevel or self.config.relaxation.name) and not self._method
        least = first_rows(len(self.support.masses)) if waits else kernel.BLOCK
        lacking = max(least - len(state.pending), -len(state.pending) % kernel.BLOCK) * bool(
            len(state.pending) or not self._method
        )
        state.pending, points = np.concatenate([state.pending, points[:lacking]]), points[lacking:]
        if len(state.pending) % kernel.BLOCK or (not self._method and len(state.pending) < least):
            return
        whole = len(points) - len(points) % kernel.BLOCK
        for part in filter(len, (state.pending, points[:whole])):
            if state.iterates is None or self._method is None:
                state.iterates, self._method = self._start(part)
            self._method.climb(state.iterates, part, self._half_life)
            if self.config.half_life is None:
                self._is_ordered = None
                state.reservoir = state.reservoir.extended(part[::_ORDER_STRIDE, :_ORDER_COLUMNS].copy())
        state.pending = points[whole:].copy()

    def _start(self, rows: Array) -> tuple[Iterates, MiniBatches | Multilevel]:
        """Multilevel steps are for large supports, and for those whose points ε does not blur together."""
        config, support, epsilon = self.config, self.support, self.epsilon_
        if config.relaxation.name or (self._may_be_multilevel and len(support.masses) > _ALWAYS_LARGE):
            return self._start_multilevel(rows)
        centre = typical_rows(config.cost, first := rows[: kernel.BLOCK])
        ground = Geometry(config.cost, support.targets, support.masses, centre)
        if self._may_be_multilevel and epsilon <= _SHARP * ground.unit * ground.spread(ground.core(first)[0])[0]:
            return self._start_multilevel(rows)
        method = MiniBatches(ground, self._steps, epsilon, config.step)
        return method.start(centre, first), method

    def _start_multilevel(self, rows: Array) -> tuple[Iterates, Multilevel]:
        with one_blas_thread():
            usual = without_outliers(rows) if self.config.relaxation.name else rows
            centre = Multilevel.centre_of(self.config.cost, usual)
            ground = Geometry(self.config.cost, self.support.targets, self.support.masses, centre)
            method = self._multilevel(ground, probes_of(ground, usual))
            return method.start(centre, rows), method

    def _multilevel(self, ground: Geometry, probes: Array) -> Multilevel:
        if (relaxation := self.config.relaxation).name:
            return Relaxed(ground, probes, self.epsilon_, relaxation)
        return Multilevel(ground, probes, self.epsilon_)

    @property
    def epsilon_(self) -> float:
        return self.state.epsilon

    @property
    def potential(self) -> Array:
        assignment, support = self.assignment(), self.support
        potential = assignment.ground.shift + assignment.ground.unit * assignment.v
        return support.spread_out(potential - support.masses @ potential) * (not self.is_fresh)

    @property
    def is_ordered(self) -> bool:
        """Whether stretches of the stream differ, so that the potential suits only the last ones."""
        if self._is_ordered is None:
            reservoir = self.state.reservoir
            self._is_ordered = bool(reservoir.seen) and reservoir.shows_change(Moments.around(reservoir.sample()))
        return self._is_ordered

    @property
    def has_rows(self) -> bool:
        return bool(self.measure().n)

    def _check_order(self) -> None:
        if not self._has_warned and self.is_ordered:
            self._has_warned = True
            warn(
                "the rows are not in random order, so the potential fits only the latest ones; "
                "shuffle them, pass a file as streamot.read(path), or give a half_life to follow the stream"
            )

    def estimate(self) -> Estimate:
        self._check_order()
        return self.measure()

    def measure(self) -> Estimate:
        found = self.measure_normalised()
        return self.config.relaxation.applied(found, self.epsilon_) if found.n else found

    def measure_normalised(self) -> Estimate:
        """The estimate for the plan normalised to mass 1."""
        if (settled := self.settle()) is None:
            return NOTHING_YET
        (iterates, method), masses = settled, self.support.masses
        if not (seen := int(iterates.counters[kernel.SEEN] - iterates.counters[kernel.INHERITED])):
            return NOTHING_YET
        value, stderr = float(iterates.tally[tally.MEAN] + masses @ method.ground.shift), standard_error(iterates.tally)
        marginal, rows, chi2 = method.fit(iterates, self._half_life)
        surplus = marginal - (method.wanted(iterates) if isinstance(method, Multilevel) else masses)
        error = float(np.abs(surplus).sum())
        if isinstance(method, Multilevel):
            # Its marginal rests on few rows for each target. Normal errors of that χ² have this mean size.
            error = min(math.sqrt(2 / math.pi * chi2), error or 2.0)
        # Where all costs are equal, the value is rounding, and so is its error.
        slack = self.epsilon_ + _ROUNDING * method.ground.unit
        # χ² from fewer rows than this could be small by chance.
        enough = seen >= max(4 * kernel.BLOCK, _ROWS_PER_POINT * len(masses) * isinstance(method, Multilevel))
        converged = (chi2 < _GOOD_CHI2 or error < _GOOD_ERROR) and enough and is_precise(value, stderr, slack)
        found = Estimate(value, stderr, error, seen, bool(converged and not self.is_ordered), chi2=chi2)
        return with_bias(found, shortfall(self.config.cost, self.support, surplus, rows), slack)

    def assignment(self) -> Assignment:
        """The assignment under the averaged potential. Before any learning, each row goes to its cheapest target."""
        self._check_order()
        if self._assignment is None:
            if isinstance(self._method, Multilevel) and self.state.iterates:
                # The pending rows are too few to trigger a step.
                self._assignment = self._method.assignment(self.state.iterates)
            elif settled := self.settle():
                self._assignment = settled[1].assignment(settled[0])
            else:
                ground = Geometry(self.config.cost, self.support.targets, self.support.masses)
                self._assignment = Assignment(ground, -ground.shift / ground.unit, self.epsilon_ / ground.unit)
        return self._assignment

    def _embedded(self, rows: Rows) -> Array:
        return embed(self.config.cost, read_points(rows, self.state.layout)[0])

    def assign_many(self, rows: Rows) -> Array:
        support, shares = self.support, self.assignment().means(self._embedded(rows), None)
        if len(support.masses) == support.size:
            return shares
        shares = support.spread_out(shares)
        shares[:, support.held] *= support.shares
        return shares

    def transform_many(self, rows: Rows) -> Array:
        return self.assignment().means(self._embedded(rows), self.support.images)

    def match_many(self, rows: Rows, seed: int | None = 0, uniforms: Array | None = None) -> Array:
        """Draws use the `uniforms`, two for each row, or else the `seed`."""
        check_optional("seed", seed, whole=True)
        points, assignment = self._embedded(rows), self.assignment()
        if assignment.is_searched and not self.support.has_copies:
            return self.support.held[assignment.match(points, np.empty(0))]
        first, second = row_uniforms(points, seed) if uniforms is None else uniforms
        return self.support.draw(assignment.match(points, first), second)

    def left_behind(self, rows: Rows) -> Array:
        points, settled = self._embedded(rows), self.settle()
        if not self.config.relaxation.name:
            return np.zeros(len(points))
        relaxed_state, mass = settled and settled[0].relaxed_state, self.measure().mass
        if not (settled and isinstance(settled[1], Relaxed) and relaxed_state and mass is not None):
            raise InputError("what is left behind depends on the stream, so the solver must learn from some rows first")
        return settled[1].response(relaxed_state.minima).left_behind(self.assignment().minima(points), mass)

    def match_one(self, row: Row) -> int:
        return int(self.match_many(self.one(row), uniforms=self._random.random((2, 1)))[0])

    def top_many(self, rows: Rows, k: int) -> tuple[Array, Array]:
        check_number("k", k, 1, whole=True)
        if k > len((support := self.support).held):
            raise InputError(f"k is {k}, but only {len(support.held)} points of the support have weight")
        return support.top(*self.assignment().top(self._embedded(rows), min(k, len(support.masses))), k)

    def branch_state(self, count: int) -> SemiDiscreteState:
        """A warm start for each of `count` shards: this solver's potential, with its row count at 0."""
        iterates = copy.deepcopy(settled[0]) if (settled := self.settle()) else None
        if iterates:
            iterates.counters[kernel.INHERITED], iterates.tally[:] = iterates.counters[kernel.SEEN], 0
            iterates.vectors[RECEIVED:], iterates.due = 0, 0
        return self._state_with(iterates)

    def _state_with(self, iterates: Iterates | None) -> SemiDiscreteState:
        state = self.state
        return SemiDiscreteState(state.epsilon, state.layout, state.probe, state.pending[:0].copy(), iterates)

    def merged_state(self, parts: list["AveragedSGD"]) -> SemiDiscreteState:
        settled, masses = [each for part in parts if (each := part.settle())], self.support.masses
        rows = np.array([part.estimate().n for part in parts])
        shares, iterates, ground = rows / rows.sum(), settled[0][0], settled[0][1].ground
        # Each part centred its costs on its own first rows, so all are brought to the first one's terms.
        potentials = np.array(
            [
                each.ground.shift + each.ground.unit * own.vectors[[kernel.ITERATE, kernel.AVERAGE]]
                for own, each in settled
            ]
        )
        check_agreement(potentials[:, 1], shares, iterates.counters[kernel.SPREAD] * ground.unit + self.epsilon_)
        # Branches have improved on the potential of the solver that they came from, so that solver gets no weight.
        is_branch = np.array([own.counters[kernel.INHERITED] > 0 for own, _ in settled])
        merged = np.average(potentials, axis=0, weights=shares * (is_branch | ~is_branch.any()))
        merged = (merged - ground.shift) / ground.unit
        alike = [place for place, (each, _) in enumerate(settled) if each.vectors.shape == iterates.vectors.shape]
        vectors = np.average([settled[place][0].vectors for place in alike], axis=0, weights=shares[alike])
        vectors[[kernel.ITERATE, kernel.AVERAGE]], vectors[RECEIVED:] = merged - (merged @ masses)[:, None], 0
        if iterates.probes is None:
            vectors[kernel.TYPICAL] = iterates.vectors[kernel.TYPICAL]
        running = merge_tallies([each.tally for each, _ in settled], shares)
        running[tally.MEAN] = shares @ [part.measure_normalised().value for part in parts] - masses @ ground.shift
        counters = np.array([rows.sum(), iterates.counters[kernel.SPREAD], 0.0])
        if relaxed_state := iterates.relaxed_state:
            wanted = [each.relaxed_state.masses for each, _ in settled if each.relaxed_state]
            relaxed_state = RelaxedState(np.average(wanted, axis=0, weights=shares), relaxed_state.minima)
        return self._state_with(
            Iterates(
                iterates.centre, vectors, counters, running, iterates.probes, iterates.trends.copy(), 0, relaxed_state
            )
        )

    def settle(self) -> tuple[Iterates, MiniBatches | Multilevel] | None:
        """The state as it would be with the pending rows learned."""
        if self._settled is None:
            state = self.state
            if state.iterates is not None and self._method is not None:
                self._settled = copy.deepcopy(state.iterates), self._method
            elif len(state.pending):
                self._settled = self._start(state.pending)
            else:
                return None
            self._settled[1].climb(self._settled[0], state.pending, self._half_life)
        return self._settled

    def restore(self, state: SemiDiscreteState) -> None:
        config, support = self.config, self.support
        check_probe(config.cost, config.support, state.probe)
        self.state, self._method, self._settled, self._assignment, self._is_ordered = state, None, None, None, None
        if not (iterates := state.iterates):
            return
        if iterates.vectors.shape[1] > len(support.masses):
            # Until format 4, each copy of a point had its own potential.
            weights = np.where(np.arange(len(iterates.vectors))[:, None] == kernel.MARGINAL, 1, support.shares)
            iterates.vectors = np.array([np.bincount(support.homes, each) for each in weights * iterates.vectors])
        ground = Geometry(config.cost, support.targets, support.masses, iterates.centre)
        if iterates.probes is None:
            self._method = MiniBatches(ground, self._steps, state.epsilon, config.step)
        else:
            self._method = self._multilevel(ground, iterates.probes)


def _steps_for(cost: Cost, targets: Array, masses: Array) -> Steps:
    whole = masses.sum()
    return choose_steps(
        GroundCost(cost, find_far(np.asarray(targets, float))[1]), masses if abs(whole - 1) < 1e-9 else masses / whole
    )
