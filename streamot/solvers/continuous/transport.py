"""Transport between two streams of points: passes rows to the solvers, and chooses which solver answers."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.jit import Array
from ...tables.points import read_points
from ...tables.rows import Rows
from ...threads import one_blas_thread
from ..costs import check_probe, embed
from ..estimate import NOTHING_YET, Estimate, with_bias
from ..features.ascent import DualAscent
from ..features.order import shows_order, without_order
from ..features.pooling import branch, pool
from ..intake.queue import Queue
from ..intake.reservoir import Reservoir
from ..intake.two_streams import Intake, X, Y
from ..kernel_sgd.expansion import Expansion
from ..mapping import Coupling, RefinedCoupling
from ..marginal import Marginal
from ..potentials.estimates import DIVERGENCE, VALUE
from ..settings import StreamSettings
from ..sketches.problem import SketchedProblem
from ..sketches.sketch import Sketch
from ..sketches.solver import SketchSolver
from .bias import bias_of
from .feeding import feed, has_work, is_expanding
from .state import TransportState


def _nothing() -> None:
    """The default `after_step` callback."""


class Transport:
    """Answers by the sketches if it has any, and by SGD if it has none or they cannot resolve the problem."""

    def __init__(self, settings: StreamSettings, state: TransportState) -> None:
        # The sketches compute the divergence, so SGD need not solve each stream against itself.
        self.settings = replace(settings, debias=False) if settings.debias and state.sketches else settings
        self.state = state
        self._solved: dict[str, tuple[object, SketchedProblem]] = {}
        self._sgd: DualAscent | Expansion | None = None
        self._derived: dict[object, Any] = {}
        if state.intake.probe:
            check_probe(settings.cost, *state.intake.probe)

    @property
    def intake(self) -> Intake:
        return self.state.intake

    @property
    def has_rows(self) -> bool:
        return not self.intake.empty_side

    def learn_many(
        self,
        both: Sequence[Rows],
        weights: Sequence[Any],
        times: Sequence[Array | None] = (None, None),
        after_step: Callable[[], None] = _nothing,
    ) -> None:
        """Take all the rows or, on an error, none. A step is a pair of blocks, or a period of the clock."""
        with self._changing():
            sides = self.intake.admit(self.settings, both, weights, times, exact=bool(self.state.sketches))
            try:
                if sides and has_work(self.settings, self.state):
                    self._feed(False, after_step)
            finally:
                for side in sides:
                    self.intake.queues[side].detach()

    def flush(self, after_step: Callable[[], None] = _nothing) -> None:
        if self.intake.clock or self.has_rows:
            with self._changing():
                self._feed(True, after_step)
        self.state.flushed = self.intake.rows

    def _feed(self, everything: bool, after_step: Callable[[], None]) -> None:
        try:
            with one_blas_thread():
                feed(self.settings, self.state, everything, after_step)
        except InputError as error:
            # Drop the error's row numbers: they count from an internal block, and would mislead.
            raise InputError(error.cause) from None

    def _changing(self) -> AbstractContextManager[None]:
        self._sgd = None
        return self._undone_on_error() if callable(self.settings.cost) else nullcontext()

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        """Roll back on an error. A user's cost is checked on each row, but may still fail on some pair of rows."""
        before = self.state.fork()
        try:
            yield
        except Exception:
            vars(self.state).update(vars(before))
            raise

    def _up_to_date(self) -> TransportState:
        """The state as queries see it. Until SGD has its first fit, or while it expands, the waiting rows count."""
        state = self.state
        with one_blas_thread():
            if not state.ascent.started:
                feed(self.settings, state := state.fork(), True, _nothing)
            return state if state.expansion else replace(state, ascent=state.ascent.settled(self.settings))

    @property
    def sgd(self) -> DualAscent | Expansion:
        """The SGD state that answers queries. Both streams must have rows."""
        if self._sgd is None:
            state = self._up_to_date()
            self._sgd = state.expansion or state.ascent
            if shows_order(state.ascent, self.intake):
                with one_blas_thread():
                    self._sgd = without_order(self.settings, state.ascent, self.intake, self._sgd_rows)
        return self._sgd

    def _derive(self, name: object, work: Callable[[], Any]) -> Any:
        """Cache a costly result that is derived from SGD, until SGD takes more rows."""
        as_stored = self.state.ascent.started and not shows_order(self.state.ascent, self.intake)
        rows = [queue.used for queue in self.intake.queues] if as_stored else self.intake.usage
        if self._derived.get("rows") != rows:
            self._derived = {"rows": rows}
        if name not in self._derived:
            with one_blas_thread():
                self._derived[name] = work()
        return self._derived[name]

    @property
    def _sgd_rows(self) -> int:
        return min(queue.used + (0 if self.state.ascent.started else queue.waiting) for queue in self.intake.queues)

    @property
    def _sketches(self) -> SketchSolver:
        return SketchSolver(self.settings, self.state.sketches, self.intake, self.state.ascent.epsilon, self._solved)

    @property
    def epsilon(self) -> float:
        """The ε in use; NaN until both streams have rows."""
        if not self.has_rows:
            return math.nan
        return self._sketches.epsilon(self.state.sketches) if self.intake.clock else self.sgd.epsilon

    def problem(self) -> SketchedProblem | None:
        """The problem between the sketches of all rows so far, or None if there are no sketches or no rows."""
        return self._sketches.problem(self.epsilon) if self.state.sketches and self.has_rows else None

    def _sgd_is_better(self, problem: SketchedProblem) -> bool:
        """Whether SGD gives a better lower bound for a value that the sketches cannot resolve."""
        if self.state.ascent.idle or not getattr(self.sgd, "duals", None) or problem.value.resolved:
            return False
        ceiling = problem.value.value + 2 * math.hypot(problem.value.sampling, problem.value.solving)
        # The floor comes from samples too, so it has the same upward bias as the value.
        return problem.floor - problem.value.solving < self._sgd_estimate(VALUE).value < ceiling

    def _sgd_estimate(self, kind: int) -> Estimate:
        return self.sgd.estimate(self.settings, kind, self._sgd_rows)

    def estimate(self, kind: int = VALUE) -> Estimate:
        if not self.has_rows:
            return NOTHING_YET
        if not (problem := self.problem()):
            bias = self._derive(kind, partial(bias_of, self.settings, self.sgd, kind))
            return with_bias(self._sgd_estimate(kind), bias, self.epsilon)
        if kind == VALUE and self._sgd_is_better(problem):
            # The truth lies between the value of SGD, which is a lower bound, and that of the sketches.
            lower = self._sgd_estimate(VALUE)
            return with_bias(lower, max(problem.value.value - lower.value, 0) / 2, problem.epsilon)
        rows = min(each.used + more for each, more in zip(self.intake.queues, self._sketches.waiting, strict=True))
        result, ascent = problem.divergence if kind == DIVERGENCE else problem.value, self.state.ascent
        found = problem.estimate(result, rows, whole=self.state.flushed == self.intake.rows)
        # After a jump, the sketches start over.
        return replace(found, converged=False) if ascent.started and not ascent.fitted else found

    def coupling(self, latest: bool = False) -> Coupling:
        """The solution behind the potentials and the map: as of the last milestone, or of all rows if `latest`."""
        self.intake.check_rows()
        if self.state.sketches and not self._sgd_is_better(problem := self._answering(latest)):
            return problem.coupling
        return self._derive("coupling", self._sgd_coupling)

    def _answering(self, latest: bool = False) -> SketchedProblem:
        latest = latest or self.state.flushed == self.intake.rows
        return self._sketches.problem(self.epsilon) if latest else self._sketches.at_milestone()

    def left_behind(self, side: int, rows: Rows) -> Array:
        points = self._points(rows)
        return self._answering().left_behind(side, points) if self.settings.relaxation.name else np.zeros(len(points))

    def _sgd_coupling(self) -> Coupling:
        sgd, settings = self.sgd, self.settings
        parts = settings.cost, sgd.epsilon, settings.chi2, partial(sgd.potential, settings), sgd.sample(X)
        targets, moments = Marginal.even(sgd.sample(Y)), [] if settings.chi2 else sgd.moments
        return RefinedCoupling(*parts, targets, moments) if moments else Coupling(*parts, targets)

    def _points(self, rows: Rows) -> Array:
        self.intake.check_rows()
        return embed(self.settings.cost, read_points(rows, self.intake.layout)[0])

    def potential_at(self, side: int, rows: Rows) -> Array:
        points = self._points(rows)
        return self.coupling().potential(side, points)

    def transform_many(self, rows: Rows) -> Array:
        points = self._points(rows)
        return self.coupling().map(points)

    def compressed(self, settings: StreamSettings) -> TransportState:
        """The state of a solver with these settings that carries on from these potentials, in its own features."""
        sgd, intake = self.sgd, (self._up_to_date() if is_expanding(self.settings, self.state) else self.state).intake
        ascent = DualAscent(self.state.ascent.seed, sgd.epsilon, primary=self.state.ascent.primary)
        state, potentials = TransportState(intake.copy(), ascent), partial(sgd.potential, self.settings)
        samples = list(sgd.points[:, : sgd.count]) if isinstance(sgd, Expansion) else [sgd.sample(X), sgd.sample(Y)]
        state.compression_error = state.ascent.take_over(settings, samples, potentials)
        return state

    def branch_state(self, count: int) -> TransportState:
        """A warm start for each of `count` shards: this solver's potentials, with its row counts at 0."""
        fresh = TransportState.start(self.settings, self.state.ascent.seed)
        if not self.has_rows:
            return fresh
        intake = replace(self.intake.copy(), queues=fresh.intake.queues, reservoirs=fresh.intake.reservoirs)
        return TransportState(
            intake, branch(self._up_to_date().ascent, count), fresh.sketches[: len(self.state.sketches)]
        )

    def merged_state(self, parts: list["Transport"]) -> TransportState:
        if len({bool(part.state.sketches) for part in parts}) > 1:
            raise InputError("cannot merge a new solver with one from a KernelSGD or from an earlier release")
        finished = [Transport(part.settings, copy.deepcopy(part.state)) for part in parts]
        for part in finished:
            part.flush()
        queues = [
            Queue([], 0, sum(each.used for each in side), sum(each.dropped for each in side))
            for side in zip(*(part.intake.usage for part in finished), strict=True)
        ]
        with one_blas_thread():
            ascent = pool(self.settings, [part.state.ascent.settled(self.settings) for part in finished])
        reservoirs = [*map(Reservoir.merged, zip(*(part.intake.reservoirs for part in finished), strict=False))]
        sketches = [*map(Sketch.merged, zip(*(part.state.sketches for part in finished), strict=True))]
        return TransportState(replace(finished[0].intake, queues=queues, reservoirs=reservoirs), ascent, sketches)
