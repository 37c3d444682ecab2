"""The sketches of two streams as queries see them: with the waiting rows in, and solved no more often than needed."""

import math

import numpy as np

from ...threads import one_blas_thread
from ..costs import default_epsilon, revised_epsilon
from ..intake.two_streams import Intake
from ..settings import StreamSettings
from .problem import FEWEST_ROWS, SketchedProblem
from .sketch import Sketch, batch_rows

#: The map is solved afresh when a stream's rows reach one of these times a power of ten. They are about a seventh
#: apart, and round, so that the map of a round number of rows has all of them.
_MILESTONES = np.array([10, 12, 15, 18, 20, 25, 30, 35, 40, 45, 50, 60, 70, 80, 90])


def last_milestone(count: int) -> int:
    power = 10 ** max(len(str(count)) - 2, 0)
    return count if count < FEWEST_ROWS else int(_MILESTONES[_MILESTONES * power <= count].max()) * power


class SketchSolver:
    """Answers for the `sketches` and the rows that wait in the `intake`.

    `chosen` is the ε that the first rows chose, or NaN until there have been enough.
    `solved` holds the last problems, for all rows and for the map, from one query to the next.
    """

    def __init__(
        self,
        settings: StreamSettings,
        sketches: list[Sketch],
        intake: Intake,
        chosen: float,
        solved: dict[str, tuple[object, SketchedProblem]],
    ) -> None:
        self.settings, self.sketches, self.intake, self.chosen, self.solved = settings, sketches, intake, chosen, solved
        # With a half-life, the streams are compared at the same place in their order, so waiting rows do not count.
        counted = not settings.tracks or math.isnan(chosen)
        self.waiting = [queue.waiting * counted for queue in intake.queues]
        self._counts = [each.count + waiting for each, waiting in zip(sketches, self.waiting, strict=True)]

    def problem(self, epsilon: float) -> SketchedProblem:
        """The problem between all rows so far."""
        return self._problem("latest", self._counts, epsilon)

    def at_milestone(self) -> SketchedProblem:
        """The problem between the rows up to the last milestones, which depend on the rows and not on any query."""
        counts = [self._milestone(side, count) for side, count in enumerate(self._counts)]
        if (known := self.solved.get("map")) and known[0] == self._key(counts):
            return known[1]
        return self._problem("map", counts, self.epsilon(self._up_to(counts)))

    def _problem(self, purpose: str, counts: list[int], epsilon: float) -> SketchedProblem:
        key = self._key(counts)
        known = (problem for own, problem in self.solved.values() if own == key and problem.epsilon == epsilon)
        problem = next(known, None) or SketchedProblem(
            self.settings.cost, epsilon, [each.settled() for each in self._up_to(counts)], self.settings.relaxation
        )
        self.solved[purpose] = key, problem
        return problem

    def _key(self, counts: list[int]) -> object:
        """A cache key that distinguishes sketches of these `counts` from any that began elsewhere in their streams."""
        begun = [queue.used - each.count for queue, each in zip(self.intake.queues, self.sketches, strict=True)]
        return (
            counts,
            begun * math.isfinite(self.settings.half_life_rows),
            self.settings.seconds or math.isnan(self.chosen),
        )

    def _up_to(self, counts: list[int]) -> list[Sketch]:
        intake, block, sketches = self.intake.copy(), self.settings.block, []
        for side, (sketch, count) in enumerate(zip(self.sketches, counts, strict=True)):
            lacking = count - sketch.count
            for start in range(0, lacking, block):
                sketch = sketch.with_block(intake.take(side, min(lacking - start, block)))
            sketches.append(sketch.up_to(count))
        return sketches

    def _milestone(self, side: int, count: int) -> int:
        intake, half_life = self.intake, self.settings.half_life_rows
        # A sketch cannot give back the rows of a whole batch.
        seen, batch = self.sketches[side].seen, batch_rows(intake.width)
        least = seen + (count - seen) // batch * batch
        if intake.clock:
            return max(intake.clock.marks[side], least) if intake.clock.marks else count
        faded = count // (gap := math.ceil(half_life / 2)) * gap if math.isfinite(half_life) else 0
        return max(last_milestone(count), faded, least)

    def epsilon(self, sketches: list[Sketch]) -> float:
        """The ε that was given or that the first rows chose; until then, the default for these sketches' rows."""
        settings, fixed = self.settings, not math.isnan(self.chosen)
        if settings.epsilon or (settings.tracks and fixed):
            return settings.epsilon or self.chosen
        random, samples = np.random.default_rng(0), []
        with one_blas_thread():
            for each in sketches:
                if fixed or each.seen or (each.weights != 1).any():
                    cloud = each.settled().cloud(moved=False)
                    samples.append(cloud.rows[random.choice(len(cloud.rows), settings.first_fit, p=cloud.masses)])
                else:
                    samples.append(np.concatenate(each.pending)[: settings.first_fit])
        own = default_epsilon(settings.cost, samples, bool(settings.relaxation.name))
        return revised_epsilon(self.chosen, own) if fixed else own
