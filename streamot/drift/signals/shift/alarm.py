"""One alarm against the reference: what raised it, when the change began, and its description."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....kernels.jit import Array
from ....tables.wording import percent
from ...events import MOST_COLUMNS
from ...reference.baseline import Baseline
from ...reference.distance import FEWEST_MEASURED, RECENT
from . import scan_kernel as scan
from .attribution import AlarmedColumn, blame
from .comparison import Comparison
from .fit import features as kind
from .onset import Step, rows_since_change
from .words import describe

#: Figures from fewer rows than this can be far off, and are given with their count.
_FEW_ROWS = 100
#: An alarm is put down to an earlier onset if that onset has the share _AS_GOOD of the likeliest onset's score, and
#: trails it by at most _PLAINLY_BETTER in z² (five standard deviations). It must also lie within _SPANS_BACK spans of
#: the alarm's window plus _ROWS_BACK rows.
_AS_GOOD, _PLAINLY_BETTER, _SPANS_BACK, _ROWS_BACK = 0.6, 25, 4, 128


@dataclass(frozen=True)
class Alarm:
    """`feature` passed its limit in `window`.

    `ratios` is |u| for each window and feature, or 0 for the features already `known` to be off. The change cannot be
    older than `seen` rows. `latest(n)` gives the last n rows and their time slots.
    """

    baseline: Baseline
    averages: Array
    known: Array | None
    ratios: Array
    window: int
    feature: int
    seen: int
    latest: Callable[[int], tuple[Array, Array]]
    #: The columns to which the alarm has been narrowed.
    chosen: list[AlarmedColumn] | None = None

    @classmethod
    def found(
        cls,
        baseline: Baseline,
        averages: Array,
        known: Array | None,
        seen: int,
        latest: Callable[[int], tuple[Array, Array]],
    ) -> "Alarm | None":
        """The alarm that the averages show in the features that are not `known` to be off."""
        calibration, bounds = baseline.calibration, baseline.features.bounds
        ratios = np.abs(calibration.over_limits(averages)) * (1 if known is None else ~known)
        window, feature = np.unravel_index(ratios.argmax(), ratios.shape)
        if ratios[window, feature] <= 1:
            sums = np.add.reduceat(np.square(ratios), bounds[: scan.SUMS + 1], axis=1)[:, :-1] / calibration.sum_limits
            if sums.max() <= 1:
                return None
            window, group = np.unravel_index(sums.argmax(), sums.shape)
            feature = bounds[group] + ratios[window, bounds[group] : bounds[group + 1]].argmax()
        return cls(baseline, averages, known, ratios, int(window), int(feature), seen, latest)

    def only(self, alarmed_columns: list[AlarmedColumn]) -> "Alarm":
        narrowed = replace(self, chosen=alarmed_columns)
        vars(narrowed).update(age=self.age, comparison=self.comparison)
        return narrowed

    @cached_property
    def step(self) -> Step:
        return Step(self.baseline.calibration, self.averages, self.feature)

    @cached_property
    def age(self) -> int:
        """How many rows ago the change began."""
        if self.window >= scan.QUICK and (age := self.step.likeliest_age(self.seen)) > RECENT:
            return age
        rows, slots = self.latest(max(self.seen, FEWEST_MEASURED) + len(self.baseline.features.lags))
        moved, span = self.averages[self.window], self.baseline.calibration.spans[self.window]
        return rows_since_change(self.baseline, rows, slots, np.where(moved, moved, 1), self.ratios[self.window], span)

    def may_be_as_old_as(self, age: int) -> bool:
        """Whether a change that began `age` rows ago explains the averages about as well as any."""
        calibration = self.baseline.calibration
        if age > _SPANS_BACK * calibration.spans[self.window] + _ROWS_BACK:
            return False
        then, best = self.step.score(np.array([age, self.step.likeliest_age(self.seen)]))
        return bool(then >= _AS_GOOD * best and calibration.z**2 * (best - then) <= _PLAINLY_BETTER)

    @cached_property
    def comparison(self) -> Comparison:
        rows, slots = self.latest(max(self.age, FEWEST_MEASURED))
        shift = self.step.shift(self.age) / self.baseline.expectation.mean_weights if self.age > RECENT else None
        return Comparison(self.baseline, rows, slots, shift)

    @cached_property
    def alarmed_columns(self) -> list[AlarmedColumn]:
        if self.chosen:
            return self.chosen
        # Much longer windows have not yet responded to this change, and hold only noise.
        evidence = np.square(self.baseline.calibration.z * self.ratios[: self.window + 2]).max(axis=0)
        return blame(self.baseline, evidence, self.comparison.excess)

    @cached_property
    def distance(self) -> float:
        """The distance of the whole row; or of the alarmed columns alone, if others were off or have been left out."""
        alone = self.known is not None or bool(self.chosen)
        return self.comparison.distance([alarmed.column for alarmed in self.alarmed_columns], alone=alone)

    def is_beyond(self, min_distance: float) -> bool:
        """Whether the change exceeds `min_distance` by more than the noise of the test that found it."""
        comparison, z = self.comparison, self.baseline.calibration.z
        distance = self.distance
        if comparison.shift is None:
            wasserstein = comparison.wasserstein
            if not wasserstein.is_beyond(comparison.rows, min_distance):
                return False
            # A bounded feature stops growing when a change is large.
            if distance > min_distance + 1 and wasserstein.is_beyond(comparison.rows, min_distance + 1):
                return True
        # In deviations: a change of just `min_distance` would score in proportion, and noise comes on top.
        score = z * self.ratios[self.window, self.feature]
        return bool(distance > min_distance and score > np.hypot(z, score * min_distance / distance) + 1)

    def words(self, novel: Mapping[int, str]) -> list[str]:
        """A line for each alarmed column that an event has room for, and empty ones for the rest."""
        baseline, comparison = self.baseline, self.comparison
        # A distance needs a minimum of rows, but the description is more accurate on only those since the change.
        told = replace(
            comparison, rows=comparison.rows[-max(self.age, 3) :], slots=comparison.slots[-max(self.age, 3) :]
        )
        changes = [describe(told, alarmed, novel) for alarmed in self.alarmed_columns[:MOST_COLUMNS]]
        changes = [f"{line}, in {len(told.rows)} rows" for line in changes] if self.age < _FEW_ROWS else changes
        if baseline.features.legend[0, self.feature] == kind.NOVELTY and comparison.shift is None:
            share = (
                np.mean(baseline.features(comparison.rows, comparison.slots)[:, self.feature] >= 1)
                if self.age > len(baseline.features.lags)
                else 0
            )
            changes[0] += f"; {percent(float(share))} of rows are unlike any in the reference" if share else ""
        return changes + [""] * (len(self.alarmed_columns) - len(changes))
