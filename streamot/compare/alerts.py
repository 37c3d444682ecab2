"""Comparison alerts: repeated tests of whether two streams have diverged, and the incidents that result."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

import numpy as np

from ..drift.driver import Driver
from ..drift.episodes import Episode
from ..drift.events import DRIFT, DriftEvent
from ..drift.incidents import Incidents
from ..drift.signals.base import BACK, OFF, Finding
from ..storage.schemas import saved
from ..tables.embedding import Embedding
from ..tables.points import Layout
from .differences import ColumnChange, Differences, columns_of
from .stretches import Stretches
from .verdict import LEVEL, Verdict, judge

_NAME = "parting"
#: The significance level of each test when no false-alarm interval is given.
USUAL_LEVEL = 1e-4
#: An incident ends when the p-value exceeds the first, or the distance falls below the second times `min_distance`.
_RECOVERED_P, _WELL_WITHIN = 0.05, 0.6
#: The most incidents, and the most test results, that are kept for the report.
_MOST_EPISODES, _MOST_TESTS = 100, 512


@saved("Parting")
@dataclass
class ComparisonAlerts:
    """The state of the alerts. `looked` is the row count of both streams at the last test; `off` has alarmed columns.

    `episodes` and `course` are for the report. `course` has the row count, time and p-value of a subset of the tests.
    """

    incidents: Incidents = field(default_factory=Incidents)
    off: list[int] = field(default_factory=list)
    looked: int = 0
    episodes: list[Episode] = field(default_factory=list)
    course: list[tuple[int, float | None, float]] = field(default_factory=list)

    def look(
        self, meaning: Embedding | Layout, stretches: Stretches, level: float, min_distance: float
    ) -> list[DriftEvent]:
        """Test the recent rows at the significance `level`, and return any events."""
        if (row := int(stretches.before[-1])) <= self.looked or not stretches.is_long_enough:
            return []
        labels, owners = columns_of(meaning)
        verdict, now = (
            judge(stretches, owners, meaning),
            None if stretches.times is None else float(stretches.times[-1]),
        )
        self.looked = row
        self._note(row, now, verdict.p)

        def changes(columns: list[Hashable], first: int | None) -> list[ColumnChange]:
            differences = Differences(meaning, stretches, stretches.clouds(first), verdict=verdict)
            differences.name(columns)
            return sorted((each for each in differences.changes if each.column in columns), key=lambda c: -c.distance)

        def size(columns: list[Hashable]) -> float:
            return float(np.linalg.norm([each.distance for each in changes(columns, None)]))

        new, findings = self._suspects(verdict, min(level, LEVEL)), []
        if new and not (min_distance and size([labels[column] for column in new]) < min_distance):
            self.off, found = self.off + new, changes([labels[column] for column in new], verdict.onset)
            onset, distance = int(stretches.before[verdict.onset]), np.linalg.norm([each.distance for each in found])
            for each in found:
                words = f"{each.name}: {each.words if each.distance else 'it differs along with other columns'}"
                place = labels.index(each.column)
                findings.append(Finding(_NAME, OFF, row, onset, place, DRIFT, None, float(distance), words))
        elif self.off and (
            verdict.p > _RECOVERED_P
            or (min_distance and size([labels[c] for c in self.off]) < _WELL_WITHIN * min_distance)
        ):
            findings, self.off = [Finding(_NAME, BACK, row, row, column, DRIFT) for column in self.off], []
        events = Driver(self.incidents, labels).events(findings, range(row, row + 1))
        for event in events:
            self._record(event, None if stretches.times is None else float(stretches.times[verdict.onset]), now)
        return [event if now is None else replace(event, time=shown_instant(now)) for event in events]

    def _suspects(self, verdict: Verdict, level: float) -> list[int]:
        """The columns that differ in this test and are not alarmed yet."""
        if verdict.p >= level:
            return []
        if self.off:
            return [column for column in np.flatnonzero(verdict.named(level)).tolist() if column not in self.off]
        return np.flatnonzero(verdict.named()).tolist() or [*(verdict.related or [int(verdict.columns.argmin())])]

    def _note(self, row: int, time: float | None, p: float) -> None:
        self.course.append((row, time, p))
        if len(self.course) > _MOST_TESTS:
            # Of the two closest neighbours, drop the one with the larger p-value.
            first = int(np.diff([each[0] for each in self.course[1:-1]]).argmin()) + 1
            del self.course[max(first, first + 1, key=lambda place: self.course[place][2])]

    def _record(self, event: DriftEvent, began: float | None, now: float | None) -> None:
        if event.kind == DRIFT:
            episode = Episode(DRIFT, event.onset, event.row, event.distance, event.columns, event.changes)
            self.episodes = [*self.episodes[1 - _MOST_EPISODES :], replace(episode, began=began)]
        for episode in self.episodes if event.kind != DRIFT else ():
            if episode.end is None:
                episode.finish(event.row, now, closed=True)


def shown_instant(seconds: float) -> str:
    return datetime.fromtimestamp(round(seconds), UTC).strftime("%Y-%m-%d %H:%M:%S")
