"""Transport between the sketches of two streams."""

import math

import numpy as np

from ...kernels.jit import Array
from ...threads import one_blas_thread
from ..costs import call_cost, default_epsilon
from ..estimate import Estimate, is_precise
from .ascent import DualAscent
from .coupling import Coupling
from .dual_solver import revised_epsilon
from .settings import Settings
from .sketching.plan import Plan
from .sketching.problem import Reading, SketchedProblem
from .sketching.sample import Cloud
from .sketching.sketch import Sketch, batch_rows
from .state import ContinuousState
from .two_streams import Intake, X, Y, take_sound

#: A result has converged when the solver's own error is under this share of it, so that 10% is over two of those.
#: A smaller error than the sample's own will do, and so will this share of ε, for a result near 0.
_SOLVING_ERROR, _NEGLIGIBLE = 0.04, 0.005
#: Fewer rows than this say too little of their own noise, unless they are all that there is.
_FEWEST_ROWS = 100
#: The dual starts to learn when a plan between so many recent rows is this crowded.
_TRIAL_ROWS, _CROWDED = 384, 0.25
#: That is tried again each time the streams have grown by this factor.
_GROWTH = 4
#: The map is solved afresh when a stream's rows reach one of these times a power of ten. They are about a seventh
#: apart, and round, so that the map of a round number of rows has all of them.
_MILESTONES = np.array([10, 12, 15, 18, 20, 25, 30, 35, 40, 45, 50, 60, 70, 80, 90])


def last_milestone(count: int) -> int:
    power = 10 ** max(len(str(count)) - 2, 0)
    return count if count < _FEWEST_ROWS else int(_MILESTONES[_MILESTONES * power <= count].max()) * power


class SketchSolver:
    """Works on a `state` that has sketches."""

    def __init__(self, settings: Settings, state: ContinuousState) -> None:
        self.settings, self.state = settings, state
        #: Problems, with the rows that they are about: that of all rows, and that of the map.
        self._latest: tuple[object, SketchedProblem] | None = None
        self._mapped: tuple[object, SketchedProblem, Coupling] | None = None

    def take(self, intake: Intake, ascent: DualAscent, blocks: list[Array | None]) -> None:
        (first, second), cost = blocks, self.settings.cost
        if callable(cost) and ascent.resting and first is not None and second is not None:
            # A cost that fails on some pairs is better found now, when the call can be undone, than in a query.
            call_cost(cost, first, second)
        jumped = ascent.add(self.settings, blocks)
        for side, block in enumerate(blocks if intake.sketches else ()):
            if block is not None:
                sketch = intake.sketches[side]
                intake.sketches[side] = sketch.restarted(block) if jumped else sketch.extended(block)
        if ascent.resting and ascent.fitted and ascent.age >= ascent.trial and any(s.cells for s in intake.sketches):
            ascent.trial = _GROWTH * ascent.age
            samples = [side.sample() for side in ascent.marginals]
            x, y = (Cloud.even(rows[np.linspace(0, len(rows) - 1, _TRIAL_ROWS).astype(int)]) for rows in samples)
            if Plan.between(cost, ascent.epsilon, x, y).crowding > _CROWDED:
                ascent.wake(self.settings)

    def take_surplus(self, intake: Intake, side: int, count: int) -> None:
        """Rows that find no partner for the dual still go into their stream's sketch."""
        rows = take_sound(intake, side, count)
        intake.sketches[side] = intake.sketches[side].extended(rows)

    @property
    def _waiting(self) -> list[int]:
        """The waiting rows that count. With a half-life, the streams are compared at the same place in their order."""
        counted = not (self.settings.tracks and self.state.ascent.started)
        return [queue.waiting * counted for queue in self.state.intake.queues]

    @property
    def _counts(self) -> list[int]:
        return [each.count + waiting for each, waiting in zip(self.state.intake.sketches, self._waiting, strict=True)]

    def _key(self, counts: list[int]) -> object:
        """Tells sketches of so many rows from any that began elsewhere in their streams."""
        intake = self.state.intake
        begun = [queue.used - each.count for queue, each in zip(intake.queues, intake.sketches, strict=True)]
        return counts, begun * math.isfinite(self.settings.half_life), self.state.ascent.started

    def _sketches(self, counts: list[int]) -> list[Sketch]:
        intake, sketches = self.state.intake.copy(), []
        for side, (sketch, count) in enumerate(zip(intake.sketches, counts, strict=True)):
            lacking = count - sketch.count
            for start in range(0, lacking, self.settings.block):
                sketch = sketch.extended(take_sound(intake, side, min(lacking - start, self.settings.block)))
            sketches.append(sketch.up_to(count))
        return sketches

    def problem(self, epsilon: float) -> SketchedProblem:
        """Between all rows so far."""
        key = self._key(counts := self._counts)
        for known in filter(None, [self._latest, self._mapped]):
            if known[0] == key and known[1].epsilon == epsilon:
                return known[1]
        problem = SketchedProblem(self.settings.cost, epsilon, [each.settled() for each in self._sketches(counts)])
        self._latest = key, problem
        return problem

    def at_milestone(self) -> tuple[SketchedProblem, Coupling]:
        """Between the rows up to the last milestones. Those follow from the rows alone, and not from any query."""
        key = self._key(counts := [self._milestone(side, count) for side, count in enumerate(self._counts)])
        if not self._mapped or self._mapped[0] != key:
            sketches = self._sketches(counts)
            epsilon, latest = self.epsilon(sketches), self._latest
            if latest and latest[0] == key and latest[1].epsilon == epsilon:
                problem = latest[1]
            else:
                problem = SketchedProblem(self.settings.cost, epsilon, [each.settled() for each in sketches])
            self._mapped = key, problem, coupling_of(problem)
        return self._mapped[1:]

    def _milestone(self, side: int, count: int) -> int:
        intake, half_life = self.state.intake, self.settings.half_life
        assert intake.layout is not None
        # A sketch cannot give back the rows of a whole batch.
        seen, batch = intake.sketches[side].seen, batch_rows(intake.layout.width)
        least = seen + (count - seen) // batch * batch
        if intake.clock:
            return max(intake.clock.marks[side], least) if intake.clock.marks else count
        faded = count // (gap := math.ceil(half_life / 2)) * gap if math.isfinite(half_life) else 0
        return max(last_milestone(count), faded, least)

    def epsilon(self, sketches: list[Sketch]) -> float:
        """The one that was given, or that the first rows chose; until they have, that of these sketches' rows."""
        settings, chosen = self.settings, self.state.ascent.epsilon
        if settings.epsilon or (settings.tracks and not math.isnan(chosen)):
            return settings.epsilon or chosen
        random, fixed, samples = np.random.default_rng(0), not math.isnan(chosen), []
        with one_blas_thread():
            for each in sketches:
                if fixed or each.seen:
                    cloud = each.settled().cloud(moved=False)
                    samples.append(cloud.rows[random.choice(len(cloud.rows), settings.first_fit, p=cloud.masses)])
                else:
                    samples.append(np.concatenate(each.pending)[: settings.first_fit])
        own = default_epsilon(settings.cost, samples)
        return revised_epsilon(chosen, own) if fixed else own

    def estimate(self, problem: SketchedProblem, reading: Reading, flushed: bool) -> Estimate:
        value, stderr, epsilon = reading.value, math.hypot(reading.sampling, reading.solving), problem.epsilon
        solved = reading.resolved and reading.solving <= max(
            _SOLVING_ERROR * abs(value), reading.sampling, _NEGLIGIBLE * epsilon
        )
        ascent, queues = self.state.ascent, self.state.intake.queues
        rows = min(queue.used + waiting for queue, waiting in zip(queues, self._waiting, strict=True))
        enough = (problem.exact and flushed) or (rows >= _FEWEST_ROWS and is_precise(value, stderr, epsilon))
        restarting = ascent.started and not ascent.fitted
        return Estimate(value, stderr, reading.marginal_error, rows, bool(solved and enough and not restarting))


def coupling_of(problem: SketchedProblem) -> Coupling:
    clouds = problem.clouds
    return Coupling(problem.cost, problem.epsilon, False, problem.potential, clouds[X].points, clouds[Y])
