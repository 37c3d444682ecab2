"""Transport between two streams of points, put together from the clock, the sketches and the dual."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ...errors import InputError, warn
from ...kernels.jit import Array
from ...tables.points import warn_of_scales
from ...tables.times import shown_duration
from ...threads import one_blas_thread
from ..costs import is_cosine
from ..estimate import NOTHING_YET, Estimate
from .clock import LATENESS, SLOTS
from .coupling import Coupling
from .dual_solver import DualSolver
from .estimates import DIVERGENCE, VALUE
from .pairing import Queue, Usage
from .pooling import pool
from .reservoir import Reservoir
from .settings import Settings
from .sketch_solver import SketchSolver, coupling_of
from .sketching.problem import SketchedProblem
from .sketching.sample import Cloud
from .sketching.sketch import Sketch
from .state import ContinuousState
from .two_streams import Intake, TwoStreamCore, X, Y, are_sound
from .verdict import Stretches

#: The dual's value has converged when the sketches' is at most this share above it.
_MOST_GAP = 0.1
#: Tracked streams are looked at so often in a half-life, and at least once in so many seconds.
_LOOKS, _LONGEST_WAIT = 4, 12 * 3600
#: Under a clock, the default ε is fixed once each stream has given so many rows.
_ROWS_FOR_EPSILON = 1024
#: Is given the state and the recent rows at each look; and the rows, and the seconds, from one look to the next.
Observer: TypeAlias = Callable[[ContinuousState, Stretches, float, float], None]


class Transport(TwoStreamCore):
    """Answers by the sketches, and by the dual where those cannot resolve the problem.

    It has no sketches if its regulariser is χ², or if it carries on from a `KernelSGD` or from a state without them.
    Under a clock it has no dual.
    """

    state: ContinuousState
    observer: Observer | None = None

    def __init__(self, settings: Settings, state: ContinuousState) -> None:
        self.tuning, self.cost = settings, settings.cost
        self.restore(state)

    def restore(self, state: ContinuousState) -> None:
        self.sketches = SketchSolver(self.tuning, state) if state.intake.sketches else None
        # With sketches, the dual need not solve each stream against itself.
        settings = replace(self.tuning, debias=self.tuning.debias and not self.sketches)
        self.dual = DualSolver(settings, state, SketchSolver(settings, state) if self.sketches else None)
        super().restore(state)

    def forget_view(self) -> None:
        self.dual.forget_view()

    def fork(self, intake: Intake) -> ContinuousState:
        ascent = self.state.ascent.preview()
        ascent.scored = {}
        return replace(self.state, intake=intake, ascent=ascent)

    def admit(self, side: int, points: Array, times: Array | None) -> None:
        if not (clock := self.intake.clock):
            return super().admit(side, points, times)
        assert times is not None and self.tuning.seconds
        slot = self.tuning.seconds / SLOTS
        if late := clock.lanes[side].add(points, (times // slot).astype(np.int64), clock.closed):
            self.intake.queues[side].dropped += late
            warn(
                f"left out rows of {'xy'[side]} that came over {shown_duration(LATENESS * slot)} after later ones; "
                "sort the rows by their times, or give a longer half-life"
            )
        return None

    def has_work(self) -> bool:
        return bool(self.intake.clock) or self.dual.has_work

    def consume(self, everything: bool = False) -> None:
        self.forget_view()
        if self.intake.clock:
            return self._close_slots(everything)
        with one_blas_thread():
            return self.dual.learn(self.intake, self.state.ascent, everything, self._look_by_rows)

    def flush(self) -> None:
        if self.intake.clock or self.has_rows:
            with self._undone_if_the_cost_fails(self.intake.copy()):
                self.consume(everything=True)
        self.state.flushed = self.rows

    @property
    def _period(self) -> int:
        """The slots, or else the blocks, from one look to the next."""
        if seconds := (settings := self.tuning).seconds:
            return int(np.clip(_LONGEST_WAIT * SLOTS // seconds, 1, SLOTS // _LOOKS))
        return int(max(settings.half_life // settings.block, settings.most_blocks) // _LOOKS)

    def pace(self, stretches: Stretches) -> tuple[float, float]:
        """The rows, and the seconds, from one look to the next."""
        if not self.tuning.seconds:
            return 2 * self._period * self.tuning.block, 0
        rows_a_slot = (stretches.before[-1] - stretches.before[0]) / len(stretches.faded)
        return self._period * rows_a_slot, self._period * self.tuning.seconds / SLOTS

    def _look_by_rows(self) -> None:
        ascent = self.state.ascent
        if self.observer and self.tuning.tracks and ascent.fitted and not ascent.turns % self._period:
            end = sum(queue.used for queue in self.intake.queues)
            stretches = Stretches.by_place([each.sample() for each in ascent.marginals], end, tracked=True)
            self.observer(self.state, stretches, *self.pace(stretches))

    def _close_slots(self, everything: bool) -> None:
        intake, ascent, period = self.intake, self.state.ascent, self._period
        clock = intake.clock
        assert clock and self.sketches
        for end, both in clock.close(period, everything):
            sound = [each[are_sound(intake, s, each.points)] if len(each) else each for s, each in enumerate(both)]
            for side, (rows, logs) in enumerate(clock.pair(sound)):
                intake.queues[side].used += (used := int(rows.rows.sum()))
                intake.queues[side].dropped += int(both[side].rows.sum()) - used
                intake.sketches[side] = intake.sketches[side].extended(rows.points, logs)
            if end % period or clock.latest < end - period:
                continue
            counts = [each.count for each in intake.sketches]
            if not clock.marks or end // (SLOTS // 2) > clock.marked:
                clock.marks, clock.marked = counts, end // (SLOTS // 2)
            if math.isnan(ascent.epsilon) and min(counts) >= _ROWS_FOR_EPSILON:
                ascent.epsilon = self.sketches.epsilon(intake.sketches)
            if self.observer:
                stretches = self.stretches()
                self.observer(self.state, stretches, *self.pace(stretches))
        for side, lane in enumerate(clock.lanes):
            if lost := lane.bound():
                intake.queues[side].dropped += lost
                warn(f"{'yx'[side]} is so far behind that the oldest waiting rows of {'xy'[side]} are left out")

    @property
    def usage(self) -> tuple[Usage, Usage]:
        x, y = super().usage
        if clock := self.intake.clock:
            pairs = zip((x, y), clock.lanes, strict=True)
            x, y = (replace(each, waiting=lane.sent - each.used - each.dropped) for each, lane in pairs)
        return x, y

    @property
    def rows(self) -> int:
        return sum(each.used + each.waiting + each.dropped for each in self.usage)

    @property
    def epsilon_(self) -> float:
        if not self.has_rows:
            return math.nan
        if self.intake.clock and self.sketches:
            return self.sketches.epsilon(self.intake.sketches)
        return self.dual.view().epsilon

    def problem(self) -> SketchedProblem | None:
        if not (self.sketches and self.has_rows):
            return None
        problem = self.sketches.problem(self.epsilon_)
        if not (self.state.embedding or callable(self.cost) or is_cosine(self.cost)) and self.layout:
            warn_of_scales(self.layout, problem.sketches[X].variances + problem.sketches[Y].variances)
        return problem

    def _dual_is_better(self, problem: SketchedProblem) -> bool:
        """Whether the dual gives a better lower bound for a value that the sketches cannot resolve."""
        if self.state.ascent.resting or not self.dual.view().duals or problem.value.resolved:
            return False
        ceiling = problem.value.value + 2 * math.hypot(problem.value.sampling, problem.value.solving)
        # The floor rests on samples too, and is raised by them as the value is.
        return problem.floor - problem.value.solving < self.dual.estimate(VALUE).value < ceiling

    def estimate(self, kind: int = VALUE) -> Estimate:
        if not (self.sketches and (problem := self.problem())):
            return self.dual.estimate(kind) if self.has_rows else NOTHING_YET
        if kind == DIVERGENCE or not self._dual_is_better(problem):
            reading = problem.divergence if kind == DIVERGENCE else problem.value
            return self.sketches.estimate(problem, reading, self.state.flushed == self.rows)
        # The truth lies between the dual's value, which is a lower bound, and that of the sketches.
        lower = self.dual.estimate(VALUE)
        gap = max(problem.value.value - lower.value, 0)
        converged = lower.converged and gap < _MOST_GAP * abs(lower.value)
        return replace(lower, stderr=math.hypot(lower.stderr, gap / 2), converged=converged)

    def coupling(self) -> Coupling:
        if self.state.flushed == self.rows or not self.sketches:
            return self.latest_coupling()
        problem, coupling = self.sketches.at_milestone()
        return self.dual.coupling() if self._dual_is_better(problem) else coupling

    def latest_coupling(self) -> Coupling:
        problem = self.problem()
        return coupling_of(problem) if problem and not self._dual_is_better(problem) else self.dual.coupling()

    def clouds(self) -> tuple[list[Cloud], list[float]]:
        """Weighted points that stand for each stream, and how many independent rows it is worth."""
        if problem := self.problem():
            return problem.clouds, [each.effective_rows for each in problem.sketches]
        samples = [self.dual.recent(side) for side in (X, Y)]
        return [*map(Cloud.even, samples)], [*map(len, samples)]

    def stretches(self) -> Stretches:
        """The rows on which a verdict rests."""
        intake = self.intake
        if intake.clock and self.tuning.seconds:
            return intake.clock.stretches(sum(queue.used for queue in intake.queues), self.tuning.seconds)
        if intake.reservoirs and all(each.seen for each in intake.reservoirs):
            return Stretches.by_place([each.sample() for each in intake.reservoirs], self.rows, tracked=False)
        return Stretches.by_place([self.dual.recent(side) for side in (X, Y)], self.rows, self.tuning.tracks)

    def branch_state(self, count: int) -> ContinuousState:
        """A start for each of `count` shards: this solver's potentials, with no rows to its name."""
        fresh = ContinuousState.start(self.tuning, self.state.ascent.seed).intake
        sketches = fresh.sketches if self.sketches else []
        intake = replace(self.intake.copy(), queues=fresh.queues, reservoirs=fresh.reservoirs, sketches=sketches)
        return ContinuousState(intake, self.dual.branch(count))

    def merged_state(self, parts: list["Transport"]) -> ContinuousState:
        if len({bool(part.sketches) for part in parts}) > 1:
            raise InputError("cannot merge a new solver with one from a KernelSGD or from an earlier release")
        finished = [Transport(part.tuning, copy.deepcopy(part.state)) for part in parts]
        for part in finished:
            part.flush()
        queues = [
            Queue([], 0, sum(each.used for each in side), sum(each.dropped for each in side))
            for side in zip(*(part.usage for part in finished), strict=True)
        ]
        with one_blas_thread():
            ascent = pool(
                self.dual.settings, [part.dual.up_to_date(part.intake, part.state.ascent) for part in finished]
            )
        reservoirs = [*map(Reservoir.merged, zip(*(part.intake.reservoirs for part in finished), strict=False))]
        sketches = [*map(Sketch.merged, zip(*(part.intake.sketches for part in finished), strict=True))]
        intake = replace(finished[0].intake, queues=queues, reservoirs=reservoirs, sketches=sketches)
        return ContinuousState(intake, ascent)
