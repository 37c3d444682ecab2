"""One alarm: what raised it, whether it is news, and the event that tells of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...kernels import scan
from ...kernels.jit import Array
from ...kernels.review import CALM, PHASE
from ...tables.wording import percent
from ..events import DriftEvent
from ..explaining.attribution import Culprit, blame
from ..explaining.comparison import Comparison
from ..explaining.distance import FEWEST_MEASURED, RECENT
from ..explaining.onset import Step, rows_since_change
from ..explaining.wording import describe
from ..reference import features as kind
from ..reference.baseline import Baseline
from .incident import EXCUSED, SETTLE_ROWS, TOTALS, Incident

_MOST_COLUMNS = 20
#: A change is the last event's own if a step at that onset explains this share of what the best step does,
#: the event is at most this many of the alarm's spans ago, and the new column is not this many times as loud.
_SAME_ONSET, _SAME_SPANS, _LOUDER = 0.6, 4, 2
#: It is not, if the best step gains this much z² on that one: five deviations.
_LATER_ONSET = 25


@dataclass(frozen=True)
class Alarm:
    """`feature` passed its limit in `window`. `news` is |u| for each window and feature, less what is known.

    The change cannot be older than `seen` rows, nor be dated by more than `unsettled` of the `latest` ones.
    """

    baseline: Baseline
    averages: Array
    incident: Incident | None
    news: Array
    window: int
    feature: int
    seen: int
    unsettled: int
    latest: Callable[[int], tuple[Array, Array]]

    @classmethod
    def found(
        cls,
        baseline: Baseline,
        averages: Array,
        incident: Incident | None,
        seen: int,
        unsettled: int,
        latest: Callable[[int], tuple[Array, Array]],
    ) -> "Alarm | None":
        """The alarm that the averages show, unless the incident explains them."""
        calibration, bounds = baseline.calibration, baseline.features.bounds
        scores = calibration.over_limits(averages)
        news = incident.news(scores) if incident else np.abs(scores)
        window, feature = np.unravel_index(news.argmax(), news.shape)
        if news[window, feature] <= 1:
            fresh = news * (incident.drift[EXCUSED] == 0) if incident else news
            sums = np.add.reduceat(np.square(fresh), bounds[: scan.SUMS + 1], axis=1)[:, :-1] / calibration.sum_limits
            if sums.max() <= 1:
                return None
            window, group = np.unravel_index(sums.argmax(), sums.shape)
            feature = bounds[group] + fresh[window, bounds[group] : bounds[group + 1]].argmax()
        return cls(baseline, averages, incident, news, int(window), int(feature), seen, unsettled, latest)

    @cached_property
    def further(self) -> bool:
        """Whether a feature that was in drift has moved on."""
        return self.incident is not None and bool(self.incident.drift[EXCUSED, self.feature])

    @cached_property
    def step(self) -> Step:
        return Step(self.baseline.calibration, self.averages, self.feature)

    @cached_property
    def age(self) -> int:
        """How many rows ago the change began."""
        # A column that is new to an incident may have changed before its last event.
        column = self.baseline.owners[0, self.feature]
        known = self.further or bool(self.incident and column >= 0 and self.incident.columns[PHASE, column] != CALM)
        oldest = self.unsettled if known else self.seen
        if not self.further and self.window >= scan.QUICK and (age := self.step.likeliest_age(oldest)) > RECENT:
            return age
        former = np.zeros(self.averages.shape[1])
        if self.incident:
            ages = np.maximum(self.incident.ages(self.baseline, self.incident.reviewed), SETTLE_ROWS)
            former = self.incident.drift[EXCUSED] * self.incident.drift[TOTALS] / ages
        count = max(self.unsettled, FEWEST_MEASURED) if known or not self.incident else RECENT
        rows, slots = self.latest(count + len(self.baseline.features.lags))
        moved = self.averages[self.window] - former
        return rows_since_change(
            self.baseline,
            rows,
            slots,
            former,
            np.where(moved, moved, 1),
            self.news[self.window],
            self.baseline.calibration.spans[self.window],
        )

    @cached_property
    def comparison(self) -> Comparison:
        rows, slots = self.latest(max(self.age, FEWEST_MEASURED))
        shift = self.step.shift(self.age) / self.baseline.expectation.mean_weights if self.age > RECENT else None
        return Comparison(self.baseline, rows, slots, shift)

    @cached_property
    def culprits(self) -> list[Culprit]:
        # Much longer windows have not yet felt this change, and hold only chance.
        evidence = np.square(self.baseline.calibration.z * self.news[: self.window + 2]).max(axis=0)
        return blame(self.baseline, evidence, self.comparison.excess)

    @property
    def named(self) -> list[int]:
        return [culprit.column for culprit in self.culprits[:_MOST_COLUMNS]]

    @cached_property
    def distance(self) -> float:
        return self.comparison.distance([culprit.column for culprit in self.culprits], alone=False)

    def is_beyond(self, min_distance: float) -> bool:
        """Whether the change is larger than this by more than the noise of the very look that found it."""
        comparison, z = self.comparison, self.baseline.calibration.z
        distance = comparison.distance(self.named, alone=True) if self.incident else self.distance
        if comparison.shift is None:
            wasserstein = comparison.wasserstein
            if not wasserstein.is_beyond(comparison.rows, min_distance):
                return False
            # A bounded feature stops growing when a change is large.
            if distance > min_distance + 1 and wasserstein.is_beyond(comparison.rows, min_distance + 1):
                return True
        # In deviations: a change of just `min_distance` would score in proportion, and noise comes on top.
        score = z * self.news[self.window, self.feature]
        return bool(distance > min_distance and score > np.hypot(z, score * min_distance / distance) + 1)

    def continues(self, row: int) -> bool:
        """Whether this is more of the change that the incident's last event told of."""
        incident, span = self.incident, self.baseline.calibration.spans[self.window]
        assert incident is not None
        if self.further or row - incident.row > _SAME_SPANS * span + SETTLE_ROWS:
            return False
        then, best = self.step.score(np.array([row - incident.onset, self.step.likeliest_age(self.seen)]))
        loudest = np.abs(self.baseline.calibration.over_limits(self.averages) * incident.drift[EXCUSED]).max()
        plainly_later = np.square(self.baseline.calibration.z) * (best - then) > _LATER_ONSET
        return bool(then >= _SAME_ONSET * best and self.news.max() < _LOUDER * loudest and not plainly_later)

    def event(self, row: int, novel: Mapping[int, str]) -> DriftEvent:
        baseline, comparison = self.baseline, self.comparison
        # A distance needs a few rows, but words are truer of just those since the change.
        told = replace(
            comparison, rows=comparison.rows[-max(self.age, 3) :], slots=comparison.slots[-max(self.age, 3) :]
        )
        changes = [describe(told, culprit, novel) for culprit in self.culprits[:_MOST_COLUMNS]]
        if baseline.features.legend[0, self.feature] == kind.NOVELTY and comparison.shift is None:
            share = (
                np.mean(baseline.features(comparison.rows, comparison.slots)[:, self.feature] >= 1)
                if self.age > len(baseline.features.lags)
                else 0
            )
            changes[0] += f"; {percent(float(share))} of rows are unlike any in the reference" if share else ""
        columns = [baseline.encoder.labels[column] for column in self.named]
        return DriftEvent("drift", row - 1, row - self.age, float(f"{self.distance:.3g}"), columns, changes)
