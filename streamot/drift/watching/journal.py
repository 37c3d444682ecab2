"""A bounded record of a monitor's past, from which its report is drawn."""

import sys
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...kernels import review as fields
from ...kernels.jit import Array
from ...storage.state import saved
from ..events import VOLUME, DriftEvent
from ..explaining.distance import FEWEST_MEASURED, RECENT
from ..reference.baseline import Baseline
from .episodes import Episodes, recent_time, wall_seconds
from .figures import FIRST_LABEL, figures_of
from .watch import Watch

MOST_POINTS, MOST_EPISODES = 192, 100
#: The newest points are this many to a timeline's width. Each costs as much as watching a thousand rows.
_FINENESS = 80
#: Columns that have their figures in one point, and that keep the rows of their largest drift.
_MOST_COLUMNS, _MOST_PEAKS = 48, 16
#: Rows to the first point, and the fewest between two. After an alarm one is taken when it has had time to show.
_FIRST_POINT, _AFTER_ALARM = 64, 256
#: A distance that 512 rows show by chance.
_NOISE = 0.2


@saved("Stretch")
@dataclass(frozen=True)
class Stretch:
    """Encoded rows that end before the stream's row `end`, at `time`; the unseen labels among them; and their slots.

    The rows may hold only one `channel`.
    """

    end: int
    distance: float
    rows: Array
    novel: dict[int, str]
    slots: Array
    channel: int | None = None
    time: float | None = None

    @classmethod
    def of(cls, watch: Watch, count: int = RECENT) -> "Stretch":
        rows, slots = watch.latest(max(count, FEWEST_MEASURED))
        return cls(watch.end, 0.0, rows, dict(watch.novel), slots)


@saved("Point")
@dataclass(frozen=True)
class Point:
    """The last 512 rows up to `row`, at `time`: their distance, and for the `columns` that moved most their own.

    `figures` holds those that were expected and those that were seen. `totals` are those of the `Meter`.
    """

    row: int
    distance: float
    time: float | None = None
    columns: Array = field(default_factory=lambda: np.empty(0, np.int32))
    distances: Array = field(default_factory=lambda: np.empty(0, np.float32))
    figures: Array = field(default_factory=lambda: np.empty(0))
    totals: tuple[float, ...] = ()


@saved("Journal")
@dataclass
class Journal:
    """A point every `interval` rows, which grows with the stream, and the episodes.

    `peaks` has, for a column that was in drift from the present reference, the stretch where it was farthest.
    That of format 1 is under -1, and has all columns.
    Monitors of single keys have their journal `off`.
    """

    off: bool = False
    interval: int = _FIRST_POINT
    due: int = 0
    points: list[Point] = field(default_factory=list)
    episodes: Episodes = field(default_factory=Episodes)
    peaks: dict[int, Stretch] = field(default_factory=dict)
    #: The time column's value in the last row of the last batch, or of the last point.
    latest: str | float | None = None

    @classmethod
    def switched_off(cls) -> "Journal":
        return cls(off=True, due=sys.maxsize)

    def begin(self, watch: Watch) -> None:
        """A new reference ends all episodes, and may rank the labels otherwise."""
        self.due, self.peaks = sys.maxsize if self.off else watch.end + _FIRST_POINT, {}
        for kind in ("drift", VOLUME):
            self.episodes.close(kind, watch.end, self.points[-1].time if self.points else None)
        for point in (point for point in self.points if point.figures.size):
            point.figures[:, ~np.isnan(point.figures[0, :, -1]), FIRST_LABEL:] = np.nan

    def forget_columns(self) -> None:
        """For a reference whose columns may be others."""
        self.points, self.peaks = (
            [Point(each.row, each.distance, each.time, totals=each.totals) for each in self.points],
            {},
        )

    def note(self, event: DriftEvent, baseline: Baseline, watch: Watch) -> None:
        if self.off:
            return
        now = wall_seconds(event.time, baseline)
        since = self._time_of(event.onset, watch, now)
        self.due = min(self.due, watch.end + _AFTER_ALARM)
        if event.kind != "drift":
            self.episodes.close("drift", event.onset, since)
            return
        self.episodes.open(event, since, MOST_EPISODES)
        # Until there is a longer look at the drift, the rows that raised the alarm stand for it.
        stretch = replace(Stretch.of(watch, watch.end - event.onset), time=now)
        costs = baseline.wasserstein_at(stretch.slots).excess(stretch.rows)[:-1]
        for column in (column for column in watch.blamed if column not in self.peaks):
            self._keep_peak(baseline, column, stretch, costs)

    def note_volume(self, event: DriftEvent, began: float) -> None:
        if event.kind == VOLUME and not self.off:
            self.episodes.open(event, began, MOST_EPISODES)
        else:
            self.episodes.close(VOLUME, event.onset, began)

    def measure(self, baseline: Baseline, watch: Watch, time: Any, totals: tuple[float, ...]) -> None:
        point, costs = point_of(baseline, watch, time, totals)
        self._follow_episodes(baseline, watch, point, costs)
        self.points.append(point)
        self.latest = time
        while len(self.points) > MOST_POINTS:
            self._thin()
        self.interval = max(self.interval, (point.row - self.points[0].row) // _FINENESS // _FIRST_POINT * _FIRST_POINT)
        # Points are close together at first, so that a short run has some.
        self.due = watch.end + max(self.interval, min(len(self.points) // 16 * _FIRST_POINT, RECENT))

    def _follow_episodes(self, baseline: Baseline, watch: Watch, point: Point, costs: Array) -> None:
        """An incident can outlast a column's part in it, so each episode ends when its own columns are back."""
        if not (incident := watch.incident):
            return
        places = {label: place for place, label in enumerate(baseline.encoder.labels)}
        distances = np.sqrt(np.bincount(baseline.encoder.owners, costs).clip(0))
        claimed = np.zeros(len(distances), bool)
        for episode in reversed(self.episodes.unclosed("drift")):
            if not (columns := [places[label] for label in episode.columns if label in places]):
                continue
            if not incident.loud[columns].any():
                if episode.end is None:
                    calm_from = int(incident.columns[fields.CALM_FROM, columns].max())
                    episode.finish(calm_from, self._time_of(calm_from, watch, point.time), closed=False)
                continue
            # What a later alarm names counts towards its own size.
            size, claimed[columns] = float(np.linalg.norm((distances * ~claimed)[columns])), True
            episode.end = episode.ended = None
            # A change of correlation moves no column by itself, and keeps the size of its alarm.
            if size > _NOISE:
                episode.size, episode.measured = max(size, episode.size * episode.measured), True
        # Columns that went along with an alarm, unnamed, have moved too.
        for column in np.flatnonzero(incident.loud & (claimed | (distances > 2 * _NOISE))).tolist():
            if column not in self.peaks or distances[column] > self.peaks[column].distance:
                stretch = Stretch.of(watch, watch.end - incident.onset)
                self._keep_peak(
                    baseline, column, replace(stretch, distance=float(distances[column]), time=point.time), costs
                )

    def _keep_peak(self, baseline: Baseline, column: int, stretch: Stretch, costs: Array) -> None:
        channel = int(loudest_channels(baseline, costs)[column])
        self.peaks[column] = replace(stretch, rows=stretch.rows[:, [channel]], channel=channel)
        if len(self.peaks) > _MOST_PEAKS:
            del self.peaks[min(self.peaks, key=lambda column: self.peaks[column].distance)]

    def _time_of(self, row: int, watch: Watch, now: float | None) -> float | None:
        if now is None or (known := recent_time(watch, row, now)) is not None:
            return now and known
        anchors = [(point.row, point.time) for point in self.points if point.time is not None and point.time <= now]
        return float(np.interp(row, *np.transpose([*anchors, (watch.end - 1, now)])))

    def _thin(self) -> None:
        """Drop the lower of the two closest points, so that short drifts stay in sight. The first point stays."""
        closest = 1 + int(np.diff([point.row for point in self.points[1:]]).argmin())
        del self.points[min(closest, closest + 1, key=lambda place: self.points[place].distance)]


def point_of(baseline: Baseline, watch: Watch, time: Any, totals: tuple[float, ...]) -> tuple[Point, Array]:
    """The point for the latest rows, and each channel's squared distance."""
    rows, slots = watch.latest()
    wasserstein = baseline.wasserstein_at(slots)
    excess = wasserstein.excess(rows)
    distances = np.sqrt(np.bincount(baseline.encoder.owners, excess[:-1]).clip(0))
    columns = np.sort(np.argsort(-distances, kind="stable")[:_MOST_COLUMNS])
    channels = loudest_channels(baseline, excess[:-1])[columns]
    figures = figures_of(baseline, channels, wasserstein, rows)
    distance, time = round(float(np.sqrt(max(excess.sum(), 0))), 4), wall_seconds(time, baseline)
    point = Point(
        watch.end - 1, distance, time, columns.astype(np.int32), distances[columns].astype(np.float32), figures, totals
    )
    return point, excess[:-1]


def loudest_channels(baseline: Baseline, costs: Array) -> Array:
    """For each column, the channel that moved most."""
    owners = baseline.encoder.owners
    return np.lexsort([-costs, owners])[np.searchsorted(owners, np.arange(owners[-1] + 1))]
