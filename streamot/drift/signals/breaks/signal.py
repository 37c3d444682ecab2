"""The signal that asks whether a column has just broken: whether it is unlike its own recent past.

A track is the series of one column, in all rows or in one segment. A break has four stages, each a method of `Breaks`.

- `_suspect`: a window of the track passes its limit. A few more rows are awaited, which show the segment.
- `_open`: the verdict on those rows is that the track is broken. From then on, its rows reach no other track.
- `_settle`: the break has lasted so long that the track takes it as normal, and can see the next one.
- `_end`: the rows are as they were before the break, whether or not it had settled.

In the last three stages, the column's other tracks are adjusted to the one that changed.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ....kernels.features import STRIDE
from ....kernels.jit import Array
from ....kernels.simd import PAD
from ....storage.schemas import saved
from ...events import BREAK
from ...recent import View
from ...reference.baseline import Baseline
from ...reference.distance import RECENT
from ..base import BACK, OFF, SETTLED, SUSPECT, WORSE, Feed, Finding, Signal, settling_rows, whole_strides
from . import track_kernel as kernel
from .fit import restart
from .kernel import follow
from .mix_ups import shifted_times, swapped_with
from .segments import Change
from .track import NORMAL, RECORDS, Track, window_of
from .track_kernel import AGE, ALERT, BRIEF, CAUSE, PHASE
from .words import describe_break, is_explained, is_wrong_unit

#: The most rows between an alarm and its verdict. Some rows from before the alarm must still be in the buffer.
_LONGEST_WAIT = RECENT * 3 // 4
#: A segment's record of repeats is out of date once their share in all rows has risen by this much.
_MORE_REPEATS = 0.15
#: A verdict waits for _OWN_ROWS of the track's rows, and for _ROWS_OF_SEGMENTS rows in all if there are segments.
_OWN_ROWS, _ROWS_OF_SEGMENTS = 16, 64
#: A break that is due to settle is put off by _POSTPONEMENT rows at a time while its latest rows look normal.
_POSTPONEMENT = 64


@saved("Breaks")
@dataclass
class Breaks(Signal):
    """`tracks` is the state of `breaks.kernel`, for the tracks of this `layout`.

    `pending` has the row at which each suspected track passed its limit, and `verdict` the row at which they are
    decided. `opened` has the row and the time slot of each open break. `former` keeps the state of a track that had
    settled, while a later break takes its place. A break that may be recovering is `postponed` from settling.
    """

    name, skips_holidays = "breaks", True

    tracks: Array
    layout: str
    pending: dict[int, int] = field(default_factory=dict)
    opened: dict[int, tuple[int, int]] = field(default_factory=dict)
    former: dict[int, Array] = field(default_factory=dict)
    verdict: int | None = None
    postponed: dict[int, int] = field(default_factory=dict)

    @classmethod
    def start(cls, baseline: Baseline, first: int = 0, of_a_key: bool = False) -> "Breaks":
        return cls(baseline.tracks.start.copy(), baseline.tracks.layout)

    @property
    def is_quiet(self) -> bool:
        return not (self.verdict or self.opened or self.former)

    def judge(self, feed: Feed) -> list[Finding]:
        findings: list[Finding] = []
        baseline, row, end = feed.baseline, feed.start, feed.start + len(feed.rows)
        tables: tuple[Any, ...] = *baseline.break_tables, self.tracks, *baseline.scratch()[1]
        while row < end:
            settling = {index: self._settles_at(feed, index) for index in self.opened} if self.opened else {}
            taken, has_alerts = follow(*feed.until(row, [self.verdict, *settling.values()]), *tables)
            row += taken
            for index in np.flatnonzero(self.tracks[:, ALERT]).tolist() if has_alerts else ():
                track, alert, self.tracks[index, ALERT] = self._track(baseline, index), self.tracks[index, ALERT], 0
                if alert == kernel.RECOVERED:
                    findings.append(self._end(feed, track, row))
                elif alert:
                    self._suspect(track, int(alert) - 1)
                    self._await_verdict(track, row)
            if self.verdict and self.verdict <= row:
                findings += self._verdicts(feed, row)
            for index, due in settling.items():
                if due > row or index not in self.opened:
                    continue
                if self.tracks[index, kernel.EVIDENCE] > kernel.SPANS[0]:
                    self.postponed[index] = row + _POSTPONEMENT
                elif self._settles_at(feed, index) <= row:
                    findings.append(self._settle(self._track(baseline, index), row))
        return findings

    def _track(self, baseline: Baseline, index: int) -> Track:
        return Track(baseline, self.tracks, index)

    def _of_column(self, baseline: Baseline, column: int) -> dict[int, Track]:
        """The column's tracks, by their groups."""
        indices = enumerate(baseline.tracks.places[:, column].tolist())
        return {group: self._track(baseline, index) for group, index in indices if index >= 0}

    def _settles_at(self, feed: Feed, index: int) -> int:
        return self.postponed.get(index) or feed.settles_at(*self.opened[index], settling_rows(feed.baseline))

    def _suspect(self, track: Track, cause: int) -> None:
        if track.state[PHASE] == kernel.SETTLED:
            self.former[track.index] = track.state.copy()
        track.suspect(cause)

    def _await_verdict(self, track: Track, row: int) -> None:
        wait = max(_OWN_ROWS / track.share, _ROWS_OF_SEGMENTS * bool(len(track.baseline.tracks.segments)))
        self.verdict = self.verdict or row + whole_strides(min(wait, _LONGEST_WAIT))
        self.pending[track.index] = row

    def _clear_suspicion(self, track: Track) -> None:
        """Put a track back into the phase that it had before it was suspected."""
        if track.index in self.opened:
            track.resume(kernel.OPEN, None)
        else:
            track.resume(kernel.CALM, self.former.pop(track.index, None))

    def _verdicts(self, feed: Feed, row: int) -> list[Finding]:
        """Find, for each column with suspected tracks, the one track that changed; or wait for more rows."""
        pending, self.pending, self.verdict, findings = self.pending, {}, None, []
        tracks = [self._track(feed.baseline, index) for index in pending]
        for column in dict.fromkeys(track.column for track in tracks):
            suspects = [track for track in tracks if track.column == column]
            waited = min(row - pending[suspects[0].index], _LONGEST_WAIT)
            change, is_sure = self._change(feed, suspects[0], row, waited).located()
            if not is_sure and waited + (more := max(waited, STRIDE)) <= _LONGEST_WAIT:
                self.pending |= {track.index: pending[track.index] for track in suspects}
                self.verdict = min(self.verdict or row + more, row + more)
            else:
                findings += self._decide(feed, suspects, change, row)
        return findings

    def _change(self, feed: Feed, suspect: Track, row: int, waited: int) -> Change:
        """The latest rows, against the normal of each of the column's tracks."""
        baseline, column = feed.baseline, suspect.column
        tracks, records = self._of_column(baseline, column), self.tracks[baseline.tracks.places[:, column], RECORDS]
        pasts = {group: track.normal(suspect.cause) for group, track in tracks.items()}
        known = *feed.before(row).latest(), waited, records, int(tracks[0].state[AGE]), feed.recent.novel
        return Change(baseline, column, suspect.group, suspect.cause, pasts, *known)

    def _decide(self, feed: Feed, suspects: list[Track], change: Change, row: int) -> list[Finding]:
        """A change is a break, unless it ends one, or is too small, or leads back to the reference."""
        track = self._of_column(feed.baseline, change.column)[change.group]
        others = [each for each in suspects if each.index != track.index]
        for other in others:
            self._clear_suspicion(other)
        if len(others) == len(suspects):
            if not change.group and not change.is_large:
                # All rows have changed, by too little for a break. It is large only in these segments.
                for other in (other for other in others if other.index not in self.opened):
                    other.take_new_normal()
                return []
            self._suspect(track, change.cause)
        is_open, former = track.index in self.opened, self.former.get(track.index)
        if not is_open and former is not None and change.undoes(former[NORMAL], int(former[CAUSE])):
            self._clear_suspicion(track)
            return [self._end(feed, track, row)]
        if not is_open and not change.group and change.is_return:
            self._clear_suspicion(track)
            track.take_new_normal()
            self._others_follow(track, is_new_normal=True)
            return []
        if not is_open and change.group and self._takes_up_repeats(track, change):
            self._clear_suspicion(track)
            return []
        if not (explained := is_explained(change, feed.recent.novel)):
            kernel.back_off(track.state, change.kind, feed.baseline.alarm_interval)
        if (least := feed.policy.least(feed.baseline, change.column)) and change.distance < least:
            self._clear_suspicion(track)
            if not is_open:
                track.take_new_normal()
            return []
        return self._open(feed, track, change, explained, row)

    def _takes_up_repeats(self, track: Track, change: Change) -> bool:
        """If repeats have risen in all rows, update a segment's state, and return whether that explains its alarm."""
        state, whole, longest = track.state, self._track(track.baseline, change.column), kernel.LONGEST
        usual = track.baseline.tracks.start[change.column, kernel.NORMAL + kernel.REPEAT]
        if whole.level(len(kernel.SPANS) - 1)[kernel.REPEAT] < usual + _MORE_REPEATS:
            return False
        if change.cause == kernel.STUCK and state[longest] < whole.state[longest]:
            state[longest] = whole.state[longest]
            return True
        if outdated := change.cause < kernel.STUCK and change.cause % kernel.STATISTICS == kernel.REPEATS:
            restart(state, np.zeros(PAD))
        return outdated

    def _open(self, feed: Feed, track: Track, change: Change, explained: bool, row: int) -> list[Finding]:
        worse = track.index in self.opened
        track.await_recovery(
            change.summaries(change.own[change.own >= len(change.rows) - change.age]).sum(0), kernel.OPEN
        )
        track.state[kernel.EXPLAINED] = explained
        self.opened[track.index] = row, feed.before(row).slot
        self.postponed.pop(track.index, None)
        self._others_follow(track, is_new_normal=False)
        if worse and not (explained or change.is_of_blanks) and len(np.unique(change.usual)) == 1:
            # A column that was constant has no scale against which to measure later moves.
            return []
        run = track.state[kernel.RUN + change.cause - kernel.STUCK] if change.cause >= kernel.STUCK else 0
        onset = max(row - int(max(change.age, run / track.share)), feed.first)
        found = Finding(self.name, WORSE if worse else OFF, row - 1, onset, change.column, BREAK, track.where)
        # The pasts of the long windows take thousands of rows to forget a change.
        window = window_of(change.cause, 0)
        memory = int(2 * kernel.SPANS[window + kernel.PAST]) if window >= kernel.PAST else 0
        # Drift names a new label as well as a break does.
        words, explained = describe_break(change, feed.recent.novel), explained and change.kind != kernel.LABELS
        found = replace(found, distance=change.distance, words=words, explained=explained, memory=memory)
        found = replace(found, is_fault=is_wrong_unit(change))
        if swap := swapped_with(change):
            # The other column's own break may come later, or never if the two are much alike.
            found = replace(found, words=swap[1], explained=True, is_fault=True)
            return [found, replace(found, signal=SUSPECT, state=OFF, column=swap[0], hold=RECENT)]
        return [replace(found, words=shifted_times(change) or words)]

    def _settle(self, track: Track, row: int) -> Finding:
        onset, _ = self.opened.pop(track.index)
        for each in (self.former, self.pending, self.postponed):
            each.pop(track.index, None)
        track.settle()
        self._others_follow(track, is_new_normal=True)
        return Finding(self.name, SETTLED, row - 1, onset - 1, track.column, BREAK, track.where)

    def _end(self, feed: Feed, track: Track, row: int) -> Finding:
        had_settled, opened = track.state[PHASE] == kernel.SETTLED, self.opened.pop(track.index, (feed.first, 0))[0]
        onset = max(row - int(track.state[kernel.CALM_ROWS] / track.share), opened)
        self.postponed.pop(track.index, None)
        track.recover()
        self._clear_suspicion(track)
        self._others_follow(track, is_new_normal=had_settled)
        hold = whole_strides(min((onset - opened) / 2, BRIEF))
        return Finding(self.name, BACK, row - 1, min(onset, row - 1), track.column, BREAK, track.where, hold=hold)

    def _others_follow(self, leader: Track, is_new_normal: bool) -> None:
        for track in self._of_column(leader.baseline, leader.column).values():
            if track.index != leader.index and track.index not in self.opened:
                if self.pending.pop(track.index, None):
                    self._clear_suspicion(track)
                track.follow(leader, is_new_normal)

    def accept(self, view: View, column: int) -> None:
        if column < len(view.baseline.encoder.columns):
            for track in self._of_column(view.baseline, column).values():
                if track.index in self.opened:
                    self._settle(track, view.end)

    def take_as_settled(self, baseline: Baseline, columns: list[int], rows: Array, slots: Array) -> None:
        """Treat these columns as already off, so that neither their present values nor their return is a break."""
        for column in (column for column in columns if column < len(baseline.encoder.columns)):
            (track := self._track(baseline, column)).take_as_settled(rows[:, baseline.tracks.channel(column)], slots)
            self._others_follow(track, is_new_normal=True)
