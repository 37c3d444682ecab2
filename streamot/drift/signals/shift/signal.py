"""The signal that asks whether the stream is unlike its reference."""

from dataclasses import dataclass, field, replace

import numpy as np

from ....kernels.features import TICK
from ....kernels.jit import Array
from ....storage.schemas import saved
from ...events import BREAK, DRIFT, MOST_COLUMNS
from ...recent import View
from ...reference.baseline import Baseline
from ...reference.distance import RECENT
from ..base import BACK, OFF, SETTLED, SUSPECT, Feed, Finding, Signal, whole_ticks
from ..breaks.segments import Change
from ..breaks.words import known_cause
from . import review_kernel as review
from . import scan_kernel as scan
from .alarm import Alarm
from .attribution import Culprit
from .excursion import Excursion

#: Rows between two reviews of the columns that are off: a sixteenth of the time since the last went off, within these.
_FIRST_REVIEWS, _LATER_REVIEWS = 32, 2048
#: Rows after an alarm in which other columns are not judged. They may be part of it, and need time to show it.
_AFTERMATH = 64
#: The longest wait before an alarm that was under `min_distance` is looked at again.
_RECHECK = 128
#: With `min_distance`, a drift is over under this share of it, so that one near the bound does not come and go.
_WELL_WITHIN = 0.6
#: A wandering column is astray beyond this distance: a reference too short for it spans about half of its range.
_ASTRAY = 2.0
#: A column that is back must stay so for this many rows at least; with a clock for this many days, since a fault
#: may come at certain hours only.
_LEAST_HOLD, _A_DAY_AND_MORE = 64, 1.1
#: A drift that began within so many rows may be a break that is not yet certain.
_SUDDEN = 256
NO_DRIFT = np.empty((0, 0), np.float32)


@saved("Shift")
@dataclass
class Shift(Signal):
    """The arrays that `scan_kernel.watch` updates, and the `excursion` of the columns that are off, if any are.

    No new change can have begun before the stream's row `calm_from`. The columns that have `settled` are still off.
    A column that has moved by less than its own `min_distance` is `tolerated` until some row.
    """

    name, skips_holidays = "shift", True

    history: Array
    averages: Array
    counters: Array
    calm_from: int = 0
    excursion: Excursion | None = None
    settled: list[int] = field(default_factory=list)
    tolerated: dict[int, int] = field(default_factory=dict)

    @classmethod
    def start(cls, baseline: Baseline, first: int = 0, of_a_key: bool = False) -> "Shift":
        averages = np.zeros((len(baseline.calibration.spans) + 1, baseline.features.bounds[-1]), np.float32)
        return cls(baseline.features.new_history(), averages, np.zeros(2, np.int64))

    @classmethod
    def after(cls, baseline: Baseline, rows: Array, slots: Array, off: list[int], row: int) -> "Shift":
        """As it would be at this row, had it seen just these rows, and found these columns off."""
        shift = cls.start(baseline)
        shift.counters[scan.HOLD] = len(rows)
        shift._scan(baseline, rows, slots)  # noqa: SLF001 - of this class
        shift.counters[scan.HOLD] = _AFTERMATH // TICK * bool(off)
        if off:
            magnitudes = np.abs(baseline.calibration.over_limits(shift.averages[:-1])).max(axis=0)
            own = np.split(baseline.own_features[0], baseline.own_features[1][1:])
            culprits = [Culprit(column, int(max(own[column], key=magnitudes.__getitem__))) for column in off]
            shift.excursion = Excursion.start(baseline, row)
            shift.excursion.open(baseline, culprits, culprits[0].feature, scan.WINDOWS - 1, row, -1)
        return shift

    def judge(self, feed: Feed) -> list[Finding]:
        findings: list[Finding] = []
        row, end = feed.start, feed.start + len(feed.rows)
        while row < end:
            due, settling = (self._next_review(row), self._settling(feed)) if self.excursion else (None, {})
            if self.tolerated:
                self.tolerated = {column: until for column, until in self.tolerated.items() if until > row}
            stops = due, *settling.values(), *self.tolerated.values()
            taken, alarmed = self._scan(feed.baseline, *feed.until(row, stops))
            row += taken
            if alarmed:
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
        return not (self.excursion or self.tolerated)

    def accept(self, view: View, column: int) -> None:
        self.settled += [column] * (column in self.off and column not in self.settled)

    @property
    def off(self) -> list[int]:
        return np.flatnonzero(self.excursion.off).tolist() if self.excursion else []

    def _scan(self, baseline: Baseline, rows: Array, slots: Array) -> tuple[int, bool]:
        drift = kept = self.excursion.drift if self.excursion else NO_DRIFT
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
            return self.excursion.drift[scan.MASKED] > 0 if self.excursion else None
        return baseline.features_of(np.isin(np.arange(len(baseline.encoder.columns)), [*self.off, *self.tolerated]))

    def _opened(self, column: int) -> tuple[int, int]:
        assert self.excursion is not None
        return int(self.excursion.columns[review.OPENED, column]), int(
            self.excursion.columns[review.OPENED_SLOT, column]
        )

    def _settling(self, feed: Feed) -> dict[int, int]:
        """Drift settles only where the user has said when."""
        unsettled = [column for column in self.off if column not in self.settled] if feed.policy.settles else []
        return {column: feed.settles_at(*self._opened(column), 0) for column in unsettled}

    def _next_review(self, row: int) -> int:
        excursion = self.excursion
        assert excursion is not None
        opened = int(excursion.columns[review.OPENED].max())
        wait = min(max((excursion.reviewed - opened) // 16, _FIRST_REVIEWS), _LATER_REVIEWS) // TICK * TICK
        return max(max(excursion.reviewed, opened) + wait, row + TICK)

    def _on_alarm(self, feed: Feed, row: int) -> list[Finding]:
        baseline, least = feed.baseline, feed.policy.min_distance
        seen, view = row - max(self.calm_from, feed.first), feed.before(row)
        if not (alarm := Alarm.found(baseline, self.averages[:-1], self._masked(baseline), seen, view.latest)):
            return []
        wait = min(max(alarm.age // 4, 2 * TICK), _RECHECK) // TICK if least or feed.policy.own_distances else 0
        if feed.policy.own_distances:
            # Each column is judged by itself, and one that is within its bound must not hold up the others.
            bounds = {each: feed.policy.least(baseline, each.column) for each in alarm.culprits}
            within = [each for each, bound in bounds.items() if bound and not alarm.only([each]).is_beyond(bound)]
            self.tolerated |= {each.column: row + TICK * wait for each in within}
            # A column that only went along with such a one must raise an alarm of its own.
            if within and (alarm.culprits[0] in within or len(within) == len(bounds)):
                return []
            alarm = alarm.only([each for each in bounds if each not in within]) if within else alarm
        elif least > 0 and not alarm.is_beyond(least):
            self.counters[scan.HOLD] = wait
            return []
        # One change may show in some columns much later than in others.
        same = self.excursion and alarm.may_be_as_old_as(row - self.excursion.onset)
        self.excursion = self.excursion or Excursion.start(baseline, row)
        onset = self.excursion.onset = self.excursion.onset if same else row - alarm.age
        self.excursion.open(baseline, alarm.culprits, alarm.feature, alarm.window, row, view.slot)
        self.counters[scan.HOLD] = _AFTERMATH // TICK
        findings = [
            Finding(self.name, OFF, row - 1, onset, culprit.column, DRIFT, None, alarm.distance, words)
            for culprit, words in zip(alarm.culprits, alarm.words(feed.recent.novel), strict=True)
        ]
        # Drift is often seen sooner than the break that it is. One change is to be one event.
        for found in findings[: MOST_COLUMNS * (not feed.policy.breaks_only and alarm.age <= _SUDDEN)]:
            if change := Change.foreseen(baseline, found.column or 0, *view.latest(seen), alarm.age):
                words = known_cause(change, feed.recent.novel) or found.words
                findings.append(replace(found, signal=SUSPECT, severity=BREAK, words=words, hold=2 * _SUDDEN))
        return findings

    def _review(self, feed: Feed, row: int) -> list[Finding]:
        baseline, excursion, least = feed.baseline, self.excursion, feed.policy.min_distance
        assert excursion is not None
        verdicts, state = excursion.review(baseline, self.averages[:-1], row), excursion.columns
        if feed.policy.own_distances and row - state[review.OPENED].max() >= RECENT:
            bounds = np.array([feed.policy.least(baseline, column) for column in range(len(verdicts))])
            within = excursion.off & (baseline.column_distances(*feed.before(row).latest()) < _WELL_WITHIN * bounds)
            state[review.CALM_FROM, within], verdicts[within] = row - RECENT, review.BACK
        elif least > 0 and row - state[review.OPENED].max() >= RECENT:
            rows, slots = feed.before(row).latest()
            if baseline.wasserstein_at(slots).is_within(rows, _WELL_WITHIN * least):
                state[review.CALM_FROM, excursion.off], verdicts[excursion.off] = row - RECENT, review.BACK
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
        # An alarm that came to nothing has left nothing in the averages that must be cleared.
        excursion.close(baseline, back, self.averages[:-1] if (verdicts[back] & review.BACK).any() else None)
        self.settled = [column for column in self.settled if column not in back]
        if not excursion.off.any():
            self.calm_from, self.excursion = int(state[review.CALM_FROM].max()), None
        return findings

    def _hold(self, baseline: Baseline, column: int, verdict: int) -> int:
        """A slight drift can look over by chance, and must have the time to show again."""
        assert self.excursion is not None
        if not verdict & review.BACK:
            return _LEAST_HOLD
        opened, calm_from, shows = self.excursion.columns[[review.OPENED, review.CALM_FROM, review.SHOWS], column]
        day = _A_DAY_AND_MORE * baseline.clock.daily_rows if baseline.clock else 0
        # A burst is no daily fault. Nor is a drift that held for a whole day, unless it had only just been away.
        lasted, relapsed = calm_from - min(opened, self.excursion.onset or opened), 0 < self.calm_from > opened - day
        daily = day * (relapsed or _LEAST_HOLD < lasted < day)
        return whole_ticks(max(review.SETTLE_SPANS * baseline.calibration.spans[shows], daily, _LEAST_HOLD))
