"""The report log: a bounded record of a monitor's past, from which its report is drawn."""

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ...kernels.jit import Array
from ...storage.schemas import saved
from ...tables.times import DAY_SECONDS
from ..episodes import Episode, Episodes, wall_seconds
from ..events import BREAK, DRIFT, SETTLED_KIND, DriftEvent
from ..incidents import Cause
from ..recent import View
from ..reference.baseline import Baseline
from ..reference.cycles import slot_start
from ..reference.distance import FEWEST_MEASURED, RECENT
from ..signals.base import Look
from .figures import FIRST_LABEL, figures_of
from .watch import Watch

MOST_POINTS, MOST_EPISODES = 192, 100
#: New points are spaced at about 1 / `_FINENESS` of the run so far. Each costs as much as monitoring 1,000 rows.
_FINENESS = 80
#: The most columns whose statistics a point keeps, and the most that keep the rows of their largest drift.
_MOST_COLUMNS, _MOST_PEAKS = 48, 16
#: Rows before the first point, which is also the least regular spacing; and rows from an alarm to an extra point.
_FIRST_POINT, _AFTER_ALARM = 64, 256
#: A distance that 512 rows show by chance.
_NOISE = 0.2
#: The most days whose rows are counted: a year, with room for wrong times.
_MOST_DAYS = 400


@saved("Stretch")
@dataclass(frozen=True)
class Stretch:
    """Encoded rows that end before the stream's row `end`, at `time`, with their unseen labels and time slots.

    If `channel` is set, the rows hold only that channel (one number of an encoded row).
    """

    end: int
    distance: float
    rows: Array
    novel: dict[int, str]
    slots: Array
    channel: int | None = None
    time: float | None = None

    @classmethod
    def of(cls, view: View, count: int = RECENT) -> "Stretch":
        rows, slots = view.latest(max(count, FEWEST_MEASURED))
        novel = view.recent.novel
        held = np.unique(rows[:, view.baseline.encoder.categorical]).tolist() if novel else []
        return cls(view.end, 0.0, rows, {int(code): novel[int(code)] for code in held if code in novel}, slots)


@saved("Point")
@dataclass(frozen=True)
class Point:
    """A point on the timeline: the distance of the 512 rows up to `row`, and of the `columns` that moved most.

    `figures` holds those columns' expected and observed statistics. `readings` has each signal's numbers, by its name.
    """

    row: int
    distance: float
    time: float | None = None
    columns: Array = field(default_factory=lambda: np.empty(0, np.int32))
    distances: Array = field(default_factory=lambda: np.empty(0, np.float32))
    figures: Array = field(default_factory=lambda: np.empty(0))
    readings: dict[str, tuple[float, ...]] = field(default_factory=dict)


@saved("Journal")
@dataclass
class ReportLog:
    """The report's timeline and episodes. A point is added every `interval` rows, which grows with the stream.

    For each column that has drifted from the current reference, `peaks` has the stretch where its distance was largest.
    A stretch under the key -1 holds all columns. The monitors of single keys have their log switched `off`.
    """

    off: bool = False
    interval: int = _FIRST_POINT
    due: int = 0
    points: list[Point] = field(default_factory=list)
    episodes: Episodes = field(default_factory=Episodes)
    peaks: dict[int, Stretch] = field(default_factory=dict)
    #: The time column's value in the last row of the last batch, or of the last point.
    latest: str | float | None = None
    #: The row at which an extra point is due, after an alarm.
    look: int | None = None
    #: The row count of each day, keyed by days since 1970.
    days: dict[int, int] = field(default_factory=dict)

    @classmethod
    def switched_off(cls) -> Self:
        return cls(off=True, due=sys.maxsize)

    def begin(self, watch: Watch) -> None:
        """A new reference ends all episodes, and may rank the labels otherwise."""
        self.due, self.peaks = sys.maxsize if self.off else watch.end + _FIRST_POINT, {}
        self.look = None
        for kind in {each.kind for each in self.episodes.kept}:
            self.episodes.close(kind, watch.end, self.points[-1].time if self.points else None)
        for point in (point for point in self.points if point.figures.size):
            point.figures[:, ~np.isnan(point.figures[0, :, -1]), FIRST_LABEL:] = np.nan

    def move_columns(self, places: Mapping[int, int]) -> None:
        """Renumber the columns for another reference, and forget those that are missing from `places`."""
        self.peaks = {}
        for index, point in enumerate(self.points):
            kept = [at for at, column in enumerate(point.columns.tolist()) if column in places]
            kept.sort(key=lambda at: places[int(point.columns[at])])
            columns = np.array([places[point.columns[at]] for at in kept], np.int32)
            figures = point.figures[:, kept] if kept else np.empty(0)
            self.points[index] = replace(point, columns=columns, distances=point.distances[kept], figures=figures)

    def count_days(self, seconds: Array) -> None:
        if self.off or not len(seconds):
            return
        if (day := seconds[0] // DAY_SECONDS) * DAY_SECONDS <= seconds.min() <= seconds.max() < (day + 1) * DAY_SECONDS:
            days, counts = [day], [len(seconds)]
        else:
            days, counts = (
                each.tolist() for each in np.unique(seconds[~np.isnan(seconds)] // DAY_SECONDS, return_counts=True)
            )
        for day, count in zip(days, counts, strict=True):
            self.days[int(day)] = self.days.get(int(day), 0) + count
        for day in list(self.days)[:-_MOST_DAYS] if len(self.days) > _MOST_DAYS else ():
            del self.days[day]

    def note(self, event: DriftEvent, view: View, watch: Watch, muted: bool = False) -> None:
        if self.off:
            return
        baseline, now = view.baseline, wall_seconds(event.time, view.baseline)
        sources, off = (
            baseline.encoder.sources,
            {each.column for each in (*watch.incidents.causes, *watch.background.causes)},
        )
        columns = [place for place in sorted(off) if place < len(sources) and sources[place] in event.columns]
        columns.sort(key=lambda place: event.columns.index(sources[place]))
        self.look = event.row + _AFTER_ALARM if self.look is None else self.look
        if event.kind == SETTLED_KIND:
            self.episodes.settle(event, now)
        if event.kind != DRIFT or (muted and columns and watch.incidents.severity(columns[0]) == BREAK):
            return
        self.episodes.open(event, self._time_of(event.onset, view, now), MOST_EPISODES, muted)
        if not columns or view.end - watch.recent.first < FEWEST_MEASURED:
            return
        # Until a later point measures the drift, the rows that raised the alarm stand for it.
        stretch = replace(Stretch.of(view, view.end - event.onset), time=now)
        costs = baseline.wasserstein_at(stretch.slots).excess(stretch.rows)[:-1]
        for column in (column for column in columns if column not in self.peaks):
            self._keep_peak(baseline, column, stretch, costs)

    def note_stream(self, event: DriftEvent, began: float | None) -> None:
        if not self.off:
            self.episodes.note_stream(event, began, MOST_EPISODES)

    def follow(self, view: View, watch: Watch, time: Callable[[], Any]) -> None:
        """Update the episodes after a step of the incidents. Each ends when its own causes are back to normal."""
        for episode in self.episodes.unclosed(DRIFT):
            causes = _causes_of(episode, view.baseline, watch)
            if any(cause.calm_from is None for cause in causes):
                episode.end = episode.ended = None
            elif episode.end is None:
                end = max((cause.calm_from or 0 for cause in causes), default=view.end - 1)
                episode.finish(end, self._time_of(end, view, wall_seconds(time(), view.baseline)), closed=False)
            episode.closed = not causes
        if self.look == view.end - 1:
            self.look = None
            if view.end != self.due:
                self._add_point(view, watch, time(), is_regular=False)

    def measure(self, view: View, watch: Watch, time: Any, end: int) -> None:
        """Add a regular point and schedule the next, spaced for a report drawn at the stream's row `end` or later."""
        self._add_point(view, watch, time, is_regular=True)
        self.interval = max(self.interval, (end - 1 - self.points[0].row) // _FINENESS // _FIRST_POINT * _FIRST_POINT)
        # Points are close together at first, so that a short run has some.
        self.due = view.end + max(self.interval, min(len(self.points) // 16 * _FIRST_POINT, RECENT))

    def _add_point(self, view: View, watch: Watch, time: Any, is_regular: bool) -> None:
        point, costs = _point_of(view, time)
        self._measure_episodes(view, watch, point, costs)
        self.points.append(self._with_readings(point, view, watch, is_regular, self.episodes))
        self.latest = time
        while len(self.points) > MOST_POINTS:
            self._thin()

    def point_now(self, view: View, watch: Watch) -> Point:
        """A point for the latest rows, to end a report with. It is not stored."""
        return self._with_readings(_point_of(view, self.latest)[0], view, watch, True, Episodes())

    def _with_readings(self, point: Point, view: View, watch: Watch, is_regular: bool, episodes: Episodes) -> Point:
        for name, signal in watch.signals.items():
            age = point.row - next((each.row for each in reversed(self.points) if name in each.readings), -math.inf)
            if reading := signal.reading(Look(view, is_regular, self.interval, age, episodes)):
                point.readings[name] = reading
        return point

    def _measure_episodes(self, view: View, watch: Watch, point: Point, costs: Array) -> None:
        baseline, causes = view.baseline, [*watch.incidents.causes, *watch.background.causes]
        count = len(baseline.encoder.columns)
        if not (
            since := {each.column: each.since for each in causes if each.calm_from is None and each.column < count}
        ):
            return
        distances = np.sqrt(np.bincount(baseline.encoder.owners, costs).clip(0))
        claimed, onsets = np.zeros(len(distances), bool), dict[int, int]()
        for episode in reversed([each for each in self.episodes.unclosed(DRIFT) if each.end is None]):
            columns = list({cause.column for cause in _causes_of(episode, baseline, watch) if cause.column < count})
            # A column that a later alarm names counts only towards that alarm's size.
            size, claimed[columns] = float(np.linalg.norm((distances * ~claimed)[columns])), True
            onsets = dict.fromkeys(columns, episode.onset) | onsets
            # A change of correlation, or in one segment, moves no column by much, and keeps the size of its alarm.
            if size > _NOISE and not episode.where:
                episode.size, episode.measured = max(size, episode.size * episode.measured), True
        # Also keep peaks for columns that have clearly moved although no alarm named them.
        for column in (column for column in since if claimed[column] or distances[column] > 2 * _NOISE):
            if column not in self.peaks or distances[column] > self.peaks[column].distance:
                stretch = Stretch.of(view, view.end - onsets.get(column, since[column]))
                self._keep_peak(
                    baseline, column, replace(stretch, distance=float(distances[column]), time=point.time), costs
                )

    def _keep_peak(self, baseline: Baseline, column: int, stretch: Stretch, costs: Array) -> None:
        channel = int(farthest_channels(baseline, costs)[column])
        self.peaks[column] = replace(stretch, rows=stretch.rows[:, [channel]], channel=channel)
        if len(self.peaks) > _MOST_PEAKS:
            del self.peaks[min(self.peaks, key=lambda column: self.peaks[column].distance)]

    def _time_of(self, row: int, view: View, now: float | None) -> float | None:
        if now is None or (known := _recent_time(view, row, now)) is not None:
            return now and known
        anchors = [(point.row, point.time) for point in self.points if point.time is not None and point.time <= now]
        return float(np.interp(row, *np.transpose([*anchors, (view.end - 1, now)])))

    def _thin(self) -> None:
        """Drop the lower of the two closest points, so that short drifts stay in sight. The first point stays."""
        closest = 1 + int(np.diff([point.row for point in self.points[1:]]).argmin())
        del self.points[min(closest, closest + 1, key=lambda place: self.points[place].distance)]


def _point_of(view: View, time: Any) -> tuple[Point, Array]:
    """The point for the latest rows, and each channel's squared distance."""
    baseline, (rows, slots) = view.baseline, view.latest(RECENT)
    wasserstein = baseline.wasserstein_at(slots)
    excess = wasserstein.excess(rows)
    distances = np.sqrt(np.bincount(baseline.encoder.owners, excess[:-1]).clip(0))
    columns = np.sort(np.argsort(-distances, kind="stable")[:_MOST_COLUMNS])
    channels = farthest_channels(baseline, excess[:-1])[columns]
    figures = figures_of(baseline, channels, wasserstein, rows)
    distance, time = round(float(np.sqrt(max(excess.sum(), 0))), 4), wall_seconds(time, baseline)
    point = Point(
        view.end - 1, distance, time, columns.astype(np.int32), distances[columns].astype(np.float32), figures
    )
    return point, excess[:-1]


def _causes_of(episode: Episode, baseline: Baseline, watch: Watch) -> list[Cause]:
    """The causes that keep an episode open. Causes older than its onset, such as drift before a break, do not."""
    labels, causes = watch.labels(baseline), (watch.background if episode.muted else watch.incidents).causes
    own = (
        each for each in causes if labels[each.column] in (episode.columns or [None]) and each.where == episode.where
    )
    return [each for each in own if each.since >= episode.onset - 1]


def farthest_channels(baseline: Baseline, costs: Array) -> Array:
    """For each column, the channel that moved most."""
    owners = baseline.encoder.owners
    return np.lexsort([-costs, owners])[np.searchsorted(owners, np.arange(owners[-1] + 1))]


def _recent_time(view: View, row: int, now: float | None) -> float | None:
    """Estimate a row's time from its time slot, or return None if the row has left the buffer."""
    slots = view.latest(view.end - row)[1]
    if now is None or len(slots) < view.end - row or not (known := slots[:8][slots[:8] >= 0]).size:
        return None
    start = slot_start(int(np.median(known)))
    return now if now - start < slot_start(1) - slot_start(0) else start
