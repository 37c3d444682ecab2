"""Transport between two streams by their sketches, and by the features where those cannot resolve it."""

import math
from dataclasses import replace

import numpy as np

from ...errors import InputError, warn
from ...kernels.jit import Array
from ...storage.older.formats import WITHOUT_SKETCHES
from ...tables.points import warn_of_scales
from ..costs import Cost, call_cost, is_cosine
from ..estimate import Estimate, is_precise
from .ascent import DualAscent
from .estimates import DIVERGENCE, VALUE
from .sgd import ContinuousState, FeatureSGD
from .sketching.plan import Plan
from .sketching.problem import Reading, SketchedProblem
from .sketching.sample import Cloud
from .sketching.sketch import Sketch
from .two_streams import Intake, X, Y, take_sound

#: A result has converged when the solver's own error is under this share of it, so that 10% is over two of those.
#: A smaller error than the sample's own will do, and so will this share of ε, for a result near 0.
_SOLVING_ERROR, _NEGLIGIBLE = 0.04, 0.005
#: The features' value has converged when the sketches' is at most this share above it.
_MOST_GAP = 0.1
#: Fewer rows than this say too little of their own noise, unless they are all that there is.
_FEWEST_ROWS = 100
#: The features start to learn when a plan between so many recent rows is this crowded.
_TRIAL_ROWS, _CROWDED = 384, 0.25
#: That is tried again each time the streams have grown by this factor.
_GROWTH = 4


class Combined(FeatureSGD):
    """What stands behind a `ContinuousOT`, with the same settings.

    A solver has no sketches if its regulariser is χ², or if it carries on from a `KernelSGD` or from
    format 1. It then answers by the features alone.
    """

    _sketched: SketchedProblem | None

    def __init__(
        self,
        epsilon: float | None,
        cost: Cost,
        half_life: float | None,
        seed: int | None,
        debias: bool,
        n_features: int,
        regulariser: str,
        standardize: bool,
    ) -> None:
        self.standardize = standardize
        super().__init__(epsilon, cost, half_life, seed, debias, n_features, regulariser)

    def fresh_state(self, seed: int) -> ContinuousState:
        state = super().fresh_state(seed)
        if not self.tuning.chi2:
            state.intake.sketches, state.ascent.resting = [Sketch(seed, self.tuning.half_life)] * 2, True
        return state

    def restore(self, state: ContinuousState) -> None:
        super().restore(state)
        # With sketches, the features need not solve each stream against itself.
        self.tuning, self._sketched = replace(self.tuning, debias=self.debias and not state.intake.sketches), None
        if not (state.intake.sketches or self.tuning.chi2 or state.compression_error is not None):
            warn(WITHOUT_SKETCHES)

    def forget_view(self) -> None:
        self._viewed = self._sketched = None

    def flush(self) -> None:
        super().flush()
        self.state.flushed = self._rows

    @property
    def _rows(self) -> int:
        return sum(queue.used + queue.waiting + queue.dropped for queue in self.intake.queues)

    def add(self, intake: Intake, ascent: DualAscent, blocks: list[Array | None]) -> None:
        first, second = blocks
        if callable(self.cost) and ascent.resting and first is not None and second is not None:
            # A cost that fails on some pairs is better found now, when the call can be undone, than in a query.
            call_cost(self.cost, first, second)
        jumped = ascent.add(self.tuning, blocks)
        for side, block in enumerate(blocks if intake.sketches else ()):
            if block is not None:
                sketch = intake.sketches[side]
                intake.sketches[side] = sketch.restarted(block) if jumped else sketch.extended(block)
        if ascent.resting and ascent.fitted and ascent.age >= ascent.trial and any(s.cells for s in intake.sketches):
            ascent.trial = _GROWTH * ascent.age
            samples = [side.sample() for side in ascent.marginals]
            x, y = (Cloud.even(rows[np.linspace(0, len(rows) - 1, _TRIAL_ROWS).astype(int)]) for rows in samples)
            if Plan.between(self.cost, ascent.epsilon, x, y).crowding > _CROWDED:
                ascent.wake(self.tuning)

    def drop(self, intake: Intake, side: int, count: int) -> None:
        """Rows that find no partner for the features still go into their stream's sketch."""
        if not intake.sketches:
            return super().drop(intake, side, count)
        rows = take_sound(intake, side, count)
        intake.sketches[side] = intake.sketches[side].extended(rows)
        return intake.queues[side].discount(len(rows))

    def sketched(self) -> SketchedProblem | None:
        """The problem between the sketches, with the rows that wait taken in."""
        if self._sketched is None and self.intake.sketches and (view := self.view()):
            intake, sketches = self.intake.copy(), []
            # With a half-life, the streams are compared as they were at the same place in their order.
            waiting = not (self.half_life and self.state.ascent.started)
            for side, sketch in enumerate(intake.sketches):
                while waiting and (count := min(intake.queues[side].waiting, self.tuning.block)):
                    sketch = sketch.extended(take_sound(intake, side, count))
                sketches.append(sketch.settled())
            self._sketched = SketchedProblem(self.cost, view.epsilon, sketches)
            self._sketched_rows = min(queue.used for queue in intake.queues)
            if not (self.standardize or callable(self.cost) or is_cosine(self.cost)) and self.layout:
                warn_of_scales(self.layout, sketches[X].variances + sketches[Y].variances)
        return self._sketched

    def _answering(self) -> SketchedProblem | None:
        """The sketches, unless the features give a better lower bound for a value that those cannot resolve."""
        problem, view = self.sketched(), self.view()
        if problem and view and view.duals and not problem.value.resolved:
            ceiling = problem.value.value + 2 * math.hypot(problem.value.sampling, problem.value.solving)
            # The floor rests on samples too, and is raised by them as the value is.
            if problem.floor - problem.value.solving < self.read_off(view, VALUE).value < ceiling:
                return None
        return problem

    def answer(self, kind: int) -> Estimate:
        if (problem := self.sketched()) is None:
            return super().answer(kind)
        if kind == DIVERGENCE or self._answering():
            return self._from_reading(problem, problem.divergence if kind == DIVERGENCE else problem.value)
        # The truth lies between the features' value, which is a lower bound, and that of the sketches.
        lower = super().answer(VALUE)
        gap = max(problem.value.value - lower.value, 0)
        converged = lower.converged and gap < _MOST_GAP * abs(lower.value)
        return replace(lower, stderr=math.hypot(lower.stderr, gap / 2), converged=converged)

    def _from_reading(self, problem: SketchedProblem, reading: Reading) -> Estimate:
        value, stderr, epsilon = reading.value, math.hypot(reading.sampling, reading.solving), problem.epsilon
        solved = reading.resolved and reading.solving <= max(
            _SOLVING_ERROR * abs(value), reading.sampling, _NEGLIGIBLE * epsilon
        )
        whole = problem.exact and self.state.flushed == self._rows
        restarting = self.state.ascent.started and not self.state.ascent.fitted
        enough = whole or (self._sketched_rows >= _FEWEST_ROWS and is_precise(value, stderr, epsilon))
        return Estimate(
            value, stderr, reading.marginal_error, self._sketched_rows, bool(solved and enough and not restarting)
        )

    def potential(self, side: int, points: Array) -> Array:
        return problem.potential(side, points) if (problem := self._answering()) else super().potential(side, points)

    def cloud(self, side: int) -> Cloud:
        return problem.clouds[side] if (problem := self.sketched()) else super().cloud(side)

    def targets(self) -> Cloud:
        return self.cloud(Y) if self._answering() else super().cloud(Y)

    def effective_rows(self, side: int) -> float:
        """How many independent rows a stream is worth."""
        problem = self.sketched()
        return problem.sketches[side].effective_rows if problem else len(self.recent(side))

    def branch_state(self, count: int) -> ContinuousState:
        state = super().branch_state(count)
        if self.intake.sketches:
            state.intake.sketches = self.fresh_state(state.ascent.seed).intake.sketches
        return state

    def pooled(self, parts: list[FeatureSGD]) -> ContinuousState:
        if len({bool(part.intake.sketches) for part in parts}) > 1:
            raise InputError("cannot merge a new solver with one from a KernelSGD or from an earlier release")
        state = super().pooled(parts)
        if parts[0].intake.sketches:
            state.intake.sketches = [Sketch.merged([part.intake.sketches[side] for part in parts]) for side in (X, Y)]
        return state
