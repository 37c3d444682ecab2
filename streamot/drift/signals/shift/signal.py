"""The signal that asks whether the stream is unlike its reference."""

from dataclasses import dataclass, field, replace

import numpy as np

from ....kernels.features import STRIDE
from ....kernels.jit import Array
from ....storage.schemas import saved
from ...events import BREAK, DRIFT, MOST_COLUMNS
from ...recent import View
from ...reference.baseline import Baseline
from ...reference.distance import RECENT
from ..base import BACK, OFF, SETTLED, SUSPECT, Feed, Finding, Signal, whole_strides
from ..breaks.segments import Change
from ..breaks.words import known_cause
from . import review_kernel as review
from . import scan_kernel as scan
from .alarm import Alarm
from .attribution import AlarmedColumn
from .open_drift import OpenDrift

#: Bounds on the rows between two reviews of the drifted columns. Within them, the interval is a sixteenth of the rows
#: since a column last drifted.
_SHORTEST_REVIEW_GAP, _LONGEST_REVIEW_GAP = 32, 2048
#: Rows after an alarm in which no other column can alarm. Others may share the change, and need time to show it.
_HOLD_OFF = 64
#: The longest wait, in rows, before an alarm that was under `min_distance` is checked again.
_RECHECK = 128
#: With `min_distance`, a drift ends only below this share of it, so that a drift near the bound does not flap.
_WELL_WITHIN = 0.6
#: A wandering column beyond this distance has not recovered. A reference too short for it spans about half its range.
_ASTRAY = 2.0
#: A recovered column must stay normal for at least _LEAST_HOLD rows. With a time column it may have to for
#: _A_DAY_AND_MORE days, since a fault may come at certain hours only.
_LEAST_HOLD, _A_DAY_AND_MORE = 64, 1.1
#: A drift that is at most _SUDDEN rows old may be a break that is not yet confirmed.
_SUDDEN = 256
NO_DRIFT = np.empty((0, 0), np.float32)


@saved("Shift", open_drift="excursion")
@dataclass
class Shift(Signal):
    """The arrays that `scan_kernel.watch` updates. `open_drift` is the open drift, or None if no column is off.

    No new change can have begun before the stream's row `calm_from`. The columns that have `settled` are still off.
    `tolerated` maps each column that has moved by less than its own `min_distance` to the row until which it is masked.
    """

    name, skips_holidays = "shift", True

    history: Array
    averages: Array
    counters: Array
    calm_from: int = 0
    open_drift: OpenDrift | None = None
    settled: list[int] = field(default_factory=list)
    tolerated: dict[int, int] = field(default_factory=dict)

    @classmethod
    def start(cls, baseline: Baseline, first: int = 0, of_a_key: bool = False) -> "Shift":
        averages = np.zeros((len(baseline.calibration.spans) + 1, baseline.features.bounds[-1]), np.float32)
        return cls(baseline.features.new_history(), averages, np.zeros(2, np.int64))

    @classmethod
    def after(cls, baseline: Baseline, rows: Array, slots: Array, off: list[int], row: int) -> "Shift":
        """The state at this row, had the signal seen only these rows and found the columns `off`."""
        shift = cls.start(baseline)
        shift.counters[scan.HOLD] = len(rows)
        shift._scan(baseline, rows, slots)  # noqa: SLF001 - of this class
        shift.counters[scan.HOLD] = _HOLD_OFF // STRIDE * bool(off)
        if off:
            magnitudes = np.abs(baseline.calibration.over_limits(shift.averages[:-1])).max(axis=0)
            own = np.split(baseline.own_features[0], baseline.own_features[1][1:])
            alarmed_columns = [
                AlarmedColumn(column, int(max(own[column], key=magnitudes.__getitem__))) for column in off
            ]
            shift.open_drift = OpenDrift.start(baseline, row)
            shift.open_drift.open(baseline, alarmed_columns, alarmed_columns[0].feature, scan.WINDOWS - 1, row, -1)
        return shift

    def judge(self, feed: Feed) -> list[Finding]:
        findings: list[Finding] = []
        row, end = feed.start, feed.start + len(feed.rows)
        while row < end:
            due, settling = (self._next_review(row), self._settling(feed)) if self.open_drift else (None, {})
            if self.tolerated:
                self.tolerated = {column: until for column, until in self.tolerated.items() if until > row}
            stops = due, *settling.values(), *self.tolerated.values()
            taken, has_alarm = self._scan(feed.baseline, *feed.until(row, stops))
            row += taken
            if has_alarm:
                findings += self._on_alarm(feed, row)
            if due and due <= row:
                findings += self._review(feed, row)
            for column, at in settling.items():
                if at <= row and column in self.off:
                    self.settled.append(column)
                    findings.append(Finding(self.name, SETTLED, row - 1, self._opened(column)[0] - 1, column, DRIFT))
        return findings

    @property
    def is_quiet(self) -> bool:
        return not (self.open_drift or self.tolerated)

    def accept(self, view: View, column: int) -> None:
        self.settled += [column] * (column in self.off and column not in self.settled)

    @property
    def off(self) -> list[int]:
        return np.flatnonzero(self.open_drift.off).tolist() if self.open_drift else []

    def _scan(self, baseline: Baseline, rows: Array, slots: Array) -> tuple[int, bool]:
        drift = kept = self.open_drift.drift if self.open_drift else NO_DRIFT
        if self.tolerated:
            drift = np.array(
                [self._masked(baseline), kept[scan.TOTALS] if len(kept) else 0 * self.averages[0]], np.float32
            )
        running = self.history, self.averages, self.counters, drift
        found = scan.watch(rows, slots, *baseline.tables, *running, *baseline.scratch()[0])  # type: ignore[call-arg]
        if self.tolerated and len(kept):
            kept[scan.TOTALS] = drift[scan.TOTALS]
        return found

    def _masked(self, baseline: Baseline) -> Array | None:
        """The features that raise no alarm, if there are any."""
        if not self.tolerated:
            return self.open_drift.drift[scan.MASKED] > 0 if self.open_drift else None
        return baseline.features_of(np.isin(np.arange(len(baseline.encoder.columns)), [*self.off, *self.tolerated]))

    def _opened(self, column: int) -> tuple[int, int]:
        assert self.open_drift is not None
        return int(self.open_drift.columns[review.OPENED, column]), int(
            self.open_drift.columns[review.OPENED_SLOT, column]
        )

    def _settling(self, feed: Feed) -> dict[int, int]:
        """Drift settles only where the user has said when."""
        unsettled = [column for column in self.off if column not in self.settled] if feed.policy.settles else []
        return {column: feed.settles_at(*self._opened(column), 0) for column in unsettled}

    def _next_review(self, row: int) -> int:
        open_drift = self.open_drift
        assert open_drift is not None
        opened = int(open_drift.columns[review.OPENED].max())
        wait = (
            min(max((open_drift.reviewed - opened) // 16, _SHORTEST_REVIEW_GAP), _LONGEST_REVIEW_GAP) // STRIDE * STRIDE
        )
        return max(max(open_drift.reviewed, opened) + wait, row + STRIDE)

    def _on_alarm(self, feed: Feed, row: int) -> list[Finding]:
        baseline, least = feed.baseline, feed.policy.min_distance
        seen, view = row - max(self.calm_from, feed.first), feed.before(row)
        if not (alarm := Alarm.found(baseline, self.averages[:-1], self._masked(baseline), seen, view.latest)):
            return []
        wait = min(max(alarm.age // 4, 2 * STRIDE), _RECHECK) // STRIDE if least or feed.policy.own_distances else 0
        if feed.policy.own_distances:
            # Each column is tested by itself, and one that is within its bound must not hold up the others.
            bounds = {each: feed.policy.least(baseline, each.column) for each in alarm.alarmed_columns}
            within = [each for each, bound in bounds.items() if bound and not alarm.only([each]).is_beyond(bound)]
            self.tolerated |= {each.column: row + STRIDE * wait for each in within}
            # A column that only moved along with a tolerated one must raise an alarm of its own.
            if within and (alarm.alarmed_columns[0] in within or len(within) == len(bounds)):
                return []
            alarm = alarm.only([each for each in bounds if each not in within]) if within else alarm
        elif least > 0 and not alarm.is_beyond(least):
            self.counters[scan.HOLD] = wait
            return []
        # One change may show in some columns much later than in others.
        same = self.open_drift and alarm.may_be_as_old_as(row - self.open_drift.onset)
        self.open_drift = self.open_drift or OpenDrift.start(baseline, row)
        onset = self.open_drift.onset = self.open_drift.onset if same else row - alarm.age
        self.open_drift.open(baseline, alarm.alarmed_columns, alarm.feature, alarm.window, row, view.slot)
        self.counters[scan.HOLD] = _HOLD_OFF // STRIDE
        findings = [
            Finding(self.name, OFF, row - 1, onset, alarmed.column, DRIFT, None, alarm.distance, words)
            for alarmed, words in zip(alarm.alarmed_columns, alarm.words(feed.recent.novel), strict=True)
        ]
        # A break often shows as drift first. Predict the break, so that one change gives one event.
        for found in findings[: MOST_COLUMNS * (not feed.policy.breaks_only and alarm.age <= _SUDDEN)]:
            if change := Change.foreseen(baseline, found.column or 0, *view.latest(seen), alarm.age):
                words = known_cause(change, feed.recent.novel) or found.words
                findings.append(replace(found, signal=SUSPECT, severity=BREAK, words=words, hold=2 * _SUDDEN))
        return findings

    def _review(self, feed: Feed, row: int) -> list[Finding]:
        baseline, open_drift, least = feed.baseline, self.open_drift, feed.policy.min_distance
        assert open_drift is not None
        verdicts, state = open_drift.review(baseline, self.averages[:-1], row), open_drift.columns
        if feed.policy.own_distances and row - state[review.OPENED].max() >= RECENT:
            bounds = np.array([feed.policy.least(baseline, column) for column in range(len(verdicts))])
            within = open_drift.off & (baseline.column_distances(*feed.before(row).latest()) < _WELL_WITHIN * bounds)
            state[review.CALM_FROM, within], verdicts[within] = row - RECENT, review.BACK
        elif least > 0 and row - state[review.OPENED].max() >= RECENT:
            rows, slots = feed.before(row).latest()
            if baseline.wasserstein_at(slots).is_within(rows, _WELL_WITHIN * least):
                state[review.CALM_FROM, open_drift.off], verdicts[open_drift.off] = row - RECENT, review.BACK
        if not verdicts.any():
            return []
        back, findings = np.flatnonzero(verdicts).tolist(), []
        rows, slots = feed.before(row).latest(row - int(state[review.CALM_FROM, back].max()))
        # A column that wanders can come to rest far away, taking normal steps. In doubt, the drift goes on.
        if (wandering := np.intersect1d(baseline.encoder.owners[baseline.features.wanders], back)).size:
            astray = wandering[baseline.column_distances(rows, slots)[wandering] > _ASTRAY]
            back = [column for column in back if column not in astray]
        for column in back:
            calm_from = int(state[review.CALM_FROM, column])
            hold = self._hold(baseline, column, int(verdicts[column]))
            findings.append(Finding(self.name, BACK, row - 1, min(calm_from, row - 1), column, DRIFT, hold=hold))
        # An alarm that merely faded has left nothing in the averages to clear.
        open_drift.close(baseline, back, self.averages[:-1] if (verdicts[back] & review.BACK).any() else None)
        self.settled = [column for column in self.settled if column not in back]
        if not open_drift.off.any():
            self.calm_from, self.open_drift = int(state[review.CALM_FROM].max()), None
        return findings

    def _hold(self, baseline: Baseline, column: int, verdict: int) -> int:
        """The rows for which a column must stay normal. A slight drift can seem over by chance, and then show again."""
        assert self.open_drift is not None
        if not verdict & review.BACK:
            return _LEAST_HOLD
        opened, calm_from, shows = self.open_drift.columns[[review.OPENED, review.CALM_FROM, review.SHOWS], column]
        day = _A_DAY_AND_MORE * baseline.clock.daily_rows if baseline.clock else 0
        # A burst is not a daily fault. Nor is a drift that lasted a whole day, unless it relapsed within a day.
        lasted, relapsed = calm_from - min(opened, self.open_drift.onset or opened), 0 < self.calm_from > opened - day
        daily = day * (relapsed or _LEAST_HOLD < lasted < day)
        return whole_strides(max(review.SETTLE_SPANS * baseline.calibration.spans[shows], daily, _LEAST_HOLD))
