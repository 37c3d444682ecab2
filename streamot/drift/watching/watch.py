"""The small running state of one stream against a baseline, and the events that come of it."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...kernels import review as fields
from ...kernels import scan
from ...kernels.features import MOST_LABELS, TICK
from ...kernels.jit import Array
from ...storage.state import saved
from ..events import DriftEvent
from ..explaining.attribution import Culprit
from ..explaining.distance import RECENT
from ..reference.baseline import Baseline
from .alarm import Alarm
from .incident import Incident

#: Rows between two reviews of an incident: a sixteenth of the time since its last event, within these bounds.
_FIRST_REVIEWS, _LATER_REVIEWS = 32, 2048
#: However old an incident is, it is reviewed within this many rows of the end of its named columns' cooling.
_OVERDUE = 64
#: Rows after an event in which other columns are not judged. They may be part of it, and need time to show it.
_AFTERMATH = 64
#: The longest wait before an alarm that was under `min_distance` is looked at again.
_RECHECK = 128
#: With `min_distance`, a drift is over under this share of it, so that one near the bound does not come and go.
_WELL_WITHIN = 0.6
#: A wandering column is astray beyond this distance: a reference too short for it spans about half of its range.
_ASTRAY = 2.0
_NO_DRIFT = np.empty((0, 0), np.float32)


@saved("Watch")
@dataclass
class Watch:
    """The arrays that `kernels.scan.watch` updates, and the rows that wait for a whole tick.

    `first` is the stream's row at which watching began. `novel` names the hashes of unseen labels
    among the recent rows. `blamed` holds the columns of the incident, or else those of the last one.
    """

    first: int
    history: Array
    averages: Array
    counters: Array
    recent: Array
    recent_slots: Array
    waiting: Array
    waiting_slots: Array
    novel: dict[int, str] = field(default_factory=dict)
    blamed: list[int] = field(default_factory=list)
    #: The stream's row before which no new change can have begun.
    settled: int = 0
    drifting: bool = False
    incident: Incident | None = None

    @classmethod
    def start(cls, baseline: Baseline, first: int) -> "Watch":
        features = baseline.features
        averages = np.zeros((len(baseline.calibration.spans) + 1, features.bounds[-1]), np.float32)
        recent, slots = (
            np.zeros((RECENT, features.count), np.float32),
            np.zeros(RECENT * bool(baseline.clock), np.int32),
        )
        counters = np.zeros(2, np.int64)
        return cls(
            first, features.new_history(), averages, counters, recent, slots, recent[:0].copy(), slots[:0].copy()
        )

    def carried_to(self, baseline: Baseline, blamed: list[int], same_columns: bool) -> "Watch":
        """This watch under another fit to the same reference. Its averages are made anew from the recent rows.

        Unless the fits encode the `same_columns`, those rows cannot be read, and the averages start empty.
        """
        rows, slots = self.latest() if same_columns else (np.empty((0, baseline.features.count), np.float32), None)
        watch = Watch.start(baseline, self.end - len(rows) + (0 if same_columns else len(self.waiting)))
        if slots is not None:
            watch.counters[scan.HOLD] = len(rows)
            watch._scan(baseline, rows, slots)  # noqa: SLF001 - of this class
            waiting_slots = np.resize(np.append(self.waiting_slots, -1), len(self.waiting)).astype(np.int32)
            watch = replace(watch, waiting=self.waiting, waiting_slots=waiting_slots, novel=self.novel)
        watch.counters[scan.HOLD], watch.settled = 0, self.settled
        if self.drifting:
            watch.resume_drift(baseline, blamed or list(range(len(baseline.encoder.columns))))
        return watch

    def resume_drift(self, baseline: Baseline, blamed: list[int]) -> None:
        """Take up an incident in these columns, of which nothing else is known."""
        scores, (own, starts) = baseline.calibration.over_limits(self.averages[:-1]), baseline.own_features
        loudness = np.abs(scores).max(axis=0)
        culprits = [Culprit(c, int(max(np.split(own, starts[1:])[c], key=loudness.__getitem__))) for c in blamed]
        self.drifting, self.blamed, self.incident = True, blamed, Incident.start(baseline, self.end)
        self.incident.onset, self.counters[scan.HOLD] = self.first, _AFTERMATH // TICK
        self.incident.open(baseline, culprits, culprits[0].feature, scan.WINDOWS - 1, scores, self.end, self.slot)

    @property
    def end(self) -> int:
        """The stream's row after the last one judged."""
        return self.first + int(self.counters[scan.SEEN])

    @property
    def slot(self) -> int:
        """The half-hour of the last rows judged, or -1. One wrong time among them does not move it."""
        if not len(self.recent_slots):
            return -1
        seen = int(self.counters[scan.SEEN])
        slots = self.recent_slots[np.arange(max(seen - 2 * TICK, 0), seen) % RECENT].tolist()
        known = sorted(slot for slot in slots if slot >= 0)
        return known[len(known) // 2] if known else -1

    def latest(self, count: int = RECENT) -> tuple[Array, Array]:
        """The last rows judged, oldest first, and their slots."""
        seen = int(self.counters[scan.SEEN])
        places = np.arange(seen - min(count, seen, RECENT), seen) % RECENT
        slots = self.recent_slots[places] if len(self.recent_slots) else np.full(len(places), -1, np.int32)
        return self.recent.take(places, axis=0), slots

    def advance(
        self, baseline: Baseline, rows: Array, slots: Array, min_distance: float
    ) -> tuple[int, DriftEvent | None]:
        """Take rows up to the first event or pause; return how many were taken."""
        carried = len(self.waiting)
        if carried or len(rows) < TICK:
            count = min(TICK - carried, len(rows))
            rows = self.waiting = np.concatenate([self.waiting, rows[:count]])
            slots = self.waiting_slots = np.concatenate([self.waiting_slots, slots[:count]])
            if len(rows) < TICK:
                return count, None
            self.waiting, self.waiting_slots = rows[:0], slots[:0]
        due = self._next_review()
        taken, alarmed = self._scan(baseline, rows[: due - self.end] if due else rows, slots)
        event = self._on_alarm(baseline, min_distance) if alarmed else None
        if due and self.end == due and not event:
            event = self._review(baseline, min_distance)
        return taken - carried, event

    def forget_labels(self, baseline: Baseline) -> None:
        """Drop the names of unseen labels that no recent row holds."""
        codes = np.concatenate([self.recent, self.waiting])[:, baseline.encoder.categorical]
        self.novel = {code: self.novel[code] for code in np.unique(codes[codes >= MOST_LABELS]).astype(int).tolist()}

    def _scan(self, baseline: Baseline, rows: Array, slots: Array) -> tuple[int, bool]:
        drift = self.incident.drift if self.incident else _NO_DRIFT
        running = self.history, self.averages, self.counters, drift, self.recent, self.recent_slots
        return scan.watch(rows, slots, *baseline.tables, *running, *baseline.scratch())  # type: ignore[call-arg]

    def _next_review(self) -> int:
        """The stream's row of the incident's next review, or 0."""
        if not (incident := self.incident):
            return 0
        age = incident.reviewed - int(incident.columns[fields.OPENED].max())
        wait = min(max(age // 16, _FIRST_REVIEWS), _LATER_REVIEWS)
        if incident.stirred:
            wait = min(wait, incident.stirred - incident.reviewed + _FIRST_REVIEWS)
        if (cooling := int(incident.columns[fields.DUE, self.blamed].max()) - incident.reviewed) > 0:
            wait = min(wait, max(cooling, _OVERDUE))
        return incident.reviewed + wait // TICK * TICK

    def _on_alarm(self, baseline: Baseline, min_distance: float) -> DriftEvent | None:
        incident, row, slot = self.incident, self.end, self.slot
        scores = baseline.calibration.over_limits(self.averages[:-1])
        if incident:
            incident.take_in(scores, incident.expects(baseline, self.averages[:-1], row, slot))
        alarm = Alarm.found(baseline, self.averages[:-1], incident, row - self.first, row - self.settled, self.latest)
        if alarm is None:
            if incident and not incident.stirred:
                incident.stirred = row
            return None
        if min_distance > 0 and not alarm.is_beyond(min_distance):
            self.counters[scan.HOLD] = min(max(alarm.age // 4, 2 * TICK), _RECHECK) // TICK
            return None
        known = incident is not None and (
            incident.is_relapse(baseline, alarm.feature, row, slot) or alarm.continues(row)
        )
        if not incident:
            self.blamed, self.incident = [], (incident := Incident.start(baseline, row))
        incident.open(baseline, alarm.culprits, alarm.feature, alarm.window, scores, row, slot)
        incident.review(baseline, self.averages[:-1], row, slot)
        if known:
            return None
        incident.row, incident.onset = row, row - alarm.age
        self.drifting, self.settled, self.counters[scan.HOLD] = True, row, _AFTERMATH // TICK
        self.blamed += [column for column in alarm.named if column not in self.blamed]
        return alarm.event(row, self.novel)

    def _review(self, baseline: Baseline, min_distance: float) -> DriftEvent | None:
        incident, row, slot = self.incident, self.end, self.slot
        assert incident is not None
        if incident.drop_turned(baseline, self.averages[:-1], row, slot):
            self.settled = max(incident.stirred or row - _FIRST_REVIEWS, self.settled)
        incident.review(baseline, self.averages[:-1], row, slot)
        if min_distance > 0 and incident.loud.any() and row - incident.row >= RECENT:
            rows, slots = self.latest()
            if baseline.wasserstein_at(slots).is_within(rows, _WELL_WITHIN * min_distance):
                incident.columns[fields.CALM_FROM, incident.loud] = row - RECENT
                incident.cool(baseline, self.averages[:-1], np.flatnonzero(incident.loud), row, slot)
        if not incident.is_over(baseline, self.averages[:-1], self.blamed, row, slot):
            return None
        calm_from = max(int(incident.columns[fields.CALM_FROM, self.blamed].max()), incident.row)
        rows, slots = self.latest(row - calm_from)
        # A column that wanders can come to rest far away, taking normal steps. In doubt, the drift goes on.
        wandering = np.unique(baseline.encoder.owners[baseline.features.wanders])
        if (far := np.intersect1d(wandering, self.blamed)).size and baseline.column_distances(rows, slots)[
            far
        ].max() > _ASTRAY:
            return None
        incident.cool(baseline, self.averages[:-1], np.flatnonzero(incident.loud), row, slot)
        self.drifting, self.incident, self.settled = False, None, calm_from
        columns = [baseline.encoder.labels[column] for column in self.blamed]
        return DriftEvent("recovered", row - 1, calm_from, float(f"{baseline.distance(rows, slots):.3g}"), columns)
