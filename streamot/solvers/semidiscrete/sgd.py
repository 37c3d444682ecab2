"""Averaged SGD on the semi-dual, and what it knows so far."""

import copy
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ...errors import InputError, warn
from ...kernels import semidiscrete as kernel
from ...kernels import tally
from ...kernels.jit import Array
from ...tables.points import Layout, read_points, read_weights
from ...tables.rows import Rows, is_source
from ..base import SolverCore
from ..costs import ROUNDING, Ground, check_probe, embed, is_cosine, probe_cost, try_cost, typical_rows
from ..discrete.solve import solve_discrete
from ..estimate import NOTHING_YET, Estimate, is_precise, standard_error, with_bias
from ..gaussian import Moments
from ..intake.outliers import without_wild
from ..intake.sources import batches, in_batch, shuffled
from ..intake.weights import repeated, row_weights
from ..marginal import Marginal
from ..merging import check_agreement, merge_tallies
from ..sinkhorn import SemiDual
from ..targets import Targets, find_far
from .state import Iterates, SemiDiscreteState, Settings
from .steps import choose_steps

#: Order is looked for in one row in _ORDER_STRIDE, which divides a block, and in the first _ORDER_COLUMNS of it.
_ORDER_STRIDE, _ORDER_COLUMNS = 16, 32
#: So many draws stand for all the mass that is astray.
_DRAWS = 256
#: The core of a cost is float32, and of order 1.
_ROUNDING = 1e-7


class AveragedSGD(SolverCore):
    """What stands behind a `SemiDiscreteOT`."""

    kind = "SemiDiscreteOT"
    config: Settings
    state: SemiDiscreteState
    adjustable = frozenset({"half_life", "seed", "step"})
    _has_warned = False
    _is_ordered: bool | None
    _ground: Ground | None
    _settled: tuple[Iterates, Ground] | None

    def __init__(self, config: Settings) -> None:
        super().__init__(config)
        cost, points, epsilon = config.cost, config.support, config.epsilon
        masses = read_weights("weights", config.weights, len(points))
        self._held = masses > 0
        self._masses = masses[self._held]
        self._targets = embed(cost, points)[self._held]
        spans = np.ptp(self._targets, axis=0)
        self._extent = float(np.where(spans > ROUNDING * np.abs(self._targets[0]), spans, 0).max())
        self._steps = choose_steps(Ground(cost, find_far(self._targets)[1]), self._masses)
        chosen = 0.1 * self._steps.spread if epsilon is None else float(epsilon)
        self.restore(SemiDiscreteState(chosen, config.layout, probe_cost(cost, points), points[:0].copy()))

    def configure(self, name: str, value: Any) -> None:
        layout = self.layout
        super().configure(name, value)
        # The settings keep the support as an array, without the names of its columns.
        self.state.layout = self.layout if name == "support" else layout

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
        try_cost(cost, points, self._targets)
        state.layout, points = layout, repeated(points, state.resampler.copies(weights, len(points)))
        return without_wild(points, self._targets[0], self._extent)

    def _learn(self, points: Array) -> None:
        state, self._settled = self.state, None
        lacking = -len(state.pending) % kernel.BLOCK
        state.pending, points = np.concatenate([state.pending, points[:lacking]]), points[lacking:]
        if len(state.pending) % kernel.BLOCK:
            return
        whole = len(points) - len(points) % kernel.BLOCK
        for part in (state.pending, points[:whole]):
            if len(part):
                if state.iterates is None or self._ground is None:
                    state.iterates, self._ground = self._start(part[: kernel.BLOCK])
                self._climb(state.iterates, self._ground, part)
                if self.config.half_life is None:
                    self._is_ordered = None
                    state.reservoir = state.reservoir.extended(part[::_ORDER_STRIDE, :_ORDER_COLUMNS].copy())
        state.pending = points[whole:].copy()

    @property
    def epsilon_(self) -> float:
        return self.state.epsilon

    @property
    def potential(self) -> Array:
        self._check_order()
        if (settled := self.settle()) is None:
            return np.zeros(len(self.config.support))
        iterates, ground = settled
        held = ground.shift + ground.unit * iterates.vectors[kernel.AVERAGE]
        potential = np.zeros(len(self.config.support))
        potential[self._held] = held - self._masses @ held
        return potential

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
                "the rows come in some order, so the potential suits the last ones and not all of them; "
                "shuffle them, pass a file as streamot.read(path), or give a half_life to follow the stream"
            )

    def estimate(self) -> Estimate:
        self._check_order()
        return self.measure()

    def measure(self) -> Estimate:
        if (settled := self.settle()) is None:
            return NOTHING_YET
        iterates, ground = settled
        value = float(iterates.tally[tally.MEAN] + self._masses @ ground.shift)
        error = float(np.abs(iterates.vectors[kernel.MARGINAL] - self._masses).sum())
        if not (seen := int(iterates.counters[kernel.SEEN] - iterates.counters[kernel.INHERITED])):
            return NOTHING_YET
        stderr = standard_error(iterates.tally)
        # Where all costs are equal, the value is rounding, and so is its error.
        slack = self.epsilon_ + _ROUNDING * ground.unit
        converged = error < 0.1 and seen >= 4 * kernel.BLOCK and is_precise(value, stderr, slack)
        found = Estimate(value, stderr, error, seen, bool(converged and not self.is_ordered))
        return with_bias(found, self._shortfall(iterates, seen), slack)

    def _shortfall(self, iterates: Iterates, seen: int) -> float:
        """About how far the value is too low: the cost of moving the mass that is astray to where it is lacking.

        A small marginal error is not enough, for the little that is astray may have far to go.
        """
        surplus = iterates.vectors[kernel.MARGINAL] - self._masses
        # The largest of m normal errors is about √(2 log m) of their deviation, so chance explains no more than that.
        chance = np.sqrt(2 * math.log(len(surplus)) * self._masses / min(seen, self.config.half_life or math.inf))
        over, under = (np.where(sign * surplus > chance, sign * surplus, 0) for sign in (1, -1))
        if not (astray := max(over.sum(), under.sum())):
            return 0.0
        # What one point plainly lacks, all the others may hold, a little each.
        over, under = (each + (astray - each.sum()) * self._masses for each in (over, under))
        levels = (np.arange(_DRAWS) + 0.5) / _DRAWS * astray
        sources, sinks = (self._targets[np.searchsorted(np.cumsum(each), levels)] for each in (over, under))
        cost = "sqeuclidean" if is_cosine(self.config.cost) else self.config.cost
        return float(astray) * abs(solve_discrete(sources, sinks, cost=cost, tol=0.05, max_passes=50).value)

    def assign_many(self, rows: Rows) -> Array:
        points, _ = read_points(rows, self.state.layout)
        shares = np.zeros((len(points), len(self.config.support)))
        for block, part in self._shares(points):
            shares[block, self._held] = part
        return shares

    def transform_many(self, rows: Rows) -> Array:
        points, _ = read_points(rows, self.state.layout)
        targets, moved = self.config.support[self._held], np.empty_like(points)
        for block, shares in self._shares(points):
            moved[block] = targets[0] + shares @ (targets - targets[0])
        return moved

    @property
    def layout(self) -> Layout:
        return self.state.layout

    def branch_state(self, count: int) -> SemiDiscreteState:
        """A start for each of `count` shards: this solver's potential, with no rows to its name."""
        iterates = copy.deepcopy(settled[0]) if (settled := self.settle()) else None
        if iterates:
            iterates.counters[kernel.INHERITED], iterates.tally[:] = iterates.counters[kernel.SEEN], 0
        return self._state_with(iterates)

    def _state_with(self, iterates: Iterates | None) -> SemiDiscreteState:
        state = self.state
        return SemiDiscreteState(state.epsilon, state.layout, state.probe, state.pending[:0].copy(), iterates)

    def merged_state(self, parts: list["AveragedSGD"]) -> SemiDiscreteState:
        settled = [each for part in parts if (each := part.settle())]
        rows = np.array([part.estimate().n for part in parts])
        shares, (iterates, ground) = rows / rows.sum(), settled[0]
        potentials = np.array([part.potential[self._held] for part in parts])
        check_agreement(potentials, shares, iterates.counters[kernel.SPREAD] * ground.unit + self.epsilon_)
        # Each part centred its costs on its own first rows, so all are brought to the first one's terms.
        potential = (shares @ potentials - ground.shift) / ground.unit
        vectors = np.average([each.vectors for each, _ in settled], axis=0, weights=shares)
        vectors[[kernel.ITERATE, kernel.AVERAGE]] = potential - self._masses @ potential
        vectors[kernel.TYPICAL] = iterates.vectors[kernel.TYPICAL]
        running = merge_tallies([each.tally for each, _ in settled], shares)
        running[tally.MEAN] = shares @ [part.estimate().value for part in parts] - self._masses @ ground.shift
        counters = np.array([rows.sum(), iterates.counters[kernel.SPREAD], 0.0])
        return self._state_with(Iterates(iterates.centre, vectors, counters, running))

    def _shares(self, points: Array) -> Iterator[tuple[slice, Array]]:
        self._check_order()
        if (settled := self.settle()) is None:
            ground = Ground(self.config.cost, self._targets)
            potential = -ground.shift / ground.unit
        else:
            ground, potential = settled[1], settled[0].vectors[kernel.AVERAGE]
        points, blur = embed(self.config.cost, points), self.epsilon_ / ground.unit
        for block in ground.blocks(points):
            core, _ = ground.core(points[block])
            yield block, ground.softmax(core, ground.scores(potential, self._masses, blur), blur)[0]

    def _start(self, rows: Array) -> tuple[Iterates, Ground]:
        """Centre the costs on the first rows, and balance the potential on them, coarsely."""
        centre = typical_rows(self.config.cost, rows)
        ground = Targets(self.config.cost, Marginal(self._targets, self._masses), centre, find=False)
        core, _ = ground.core(rows)
        spread, typical = ground.spread(core)
        spread = spread or self._steps.spread / ground.unit or 1.0
        potential = -ground.shift / ground.unit
        if self.config.step is None:
            potential, problem = typical.astype(float), SemiDual(ground, Marginal.even(rows))
            for blur in np.maximum(spread * np.geomspace(2, 0.3, 12), self.epsilon_ / ground.unit):
                potential += problem.y.sinkhorn_step(problem.at(potential, blur).received, blur).clip(
                    -3 * blur, 3 * blur
                )
        potential -= self._masses @ potential
        vectors = np.array([potential, potential, self._masses, typical])
        return Iterates(centre, vectors, np.array([0.0, spread, 0.0]), np.zeros(tally.SIZE)), ground

    def _climb(self, iterates: Iterates, ground: Ground, rows: Array) -> None:
        half_life = float(self.config.half_life or math.inf)
        batch = 1 if self.config.step else 2 ** int(math.log2(min(max(half_life / 64, 1), 32)))
        # Between kernel calls Python can take a signal, and a user's costs take bounded memory.
        size = kernel.BLOCK * (1 if callable(self.config.cost) else 1024)
        for start in range(0, len(rows), size):
            kernel.learn(
                ground.kernel_rows(rows[start : start + size]),
                *(ground.kind, ground.centres, ground.factor, ground.panels, ground.unit),
                *(self._masses, self.epsilon_ / ground.unit, (self.config.step or 0) / ground.unit, half_life, batch),
                *(self._steps.gap, self._steps.modes, iterates.vectors, iterates.counters, iterates.tally),
            )

    def settle(self) -> tuple[Iterates, Ground] | None:
        """The state as it would be with the pending rows learned."""
        if self._settled is None:
            state = self.state
            if state.iterates is not None and self._ground is not None:
                self._settled = copy.deepcopy(state.iterates), self._ground
            elif len(state.pending):
                self._settled = self._start(state.pending)
            else:
                return None
            self._climb(*self._settled, state.pending)
        return self._settled

    def restore(self, state: SemiDiscreteState) -> None:
        check_probe(self.config.cost, self.config.support, state.probe)
        self.state = state
        self._ground = Ground(self.config.cost, self._targets, state.iterates.centre) if state.iterates else None
        self._settled = self._is_ordered = None
