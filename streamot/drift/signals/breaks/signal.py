"""The signal that asks whether a column has just broken: whether it is unlike its own recent past."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ....kernels.features import TICK
from ....kernels.jit import Array
from ....kernels.simd import PAD
from ....storage.schemas import saved
from ...events import BREAK
from ...reference.baseline import Baseline
from ...reference.distance import RECENT
from ..base import BACK, OFF, SETTLED, WORSE, Feed, Finding, Signal, settling_rows, whole_ticks
from . import track_kernel as kernel
from .fit import restart
from .kernel import follow
from .segments import Change, statistic
from .track_kernel import AGE, ALERT, BRIEF, CAUSE, PHASE
from .words import describe_break, is_explained

_NORMAL, _BROKEN = slice(kernel.NORMAL, kernel.BROKEN), slice(kernel.BROKEN, kernel.RECORD)
_RECORDS, _PEAKS = slice(kernel.RECORD, kernel.PEAK), slice(kernel.PEAK, kernel.LAST)
#: The levels that stand still during a break.
_LONGEST_PASTS = slice(kernel.LEVELS + kernel.WINDOWS * PAD, kernel.NORMAL)
#: All that a track knows of its break.
_OF_THE_BREAK = np.r_[_NORMAL, _BROKEN, PHASE:ALERT]
#: The most rows between an alarm and its verdict. Some of those before the alarm must still be at hand.
_LONGEST_WAIT = RECENT * 3 // 4
#: A longest past that is filled to less than this share does not outlast a break, whose rows may be most of it.
_WELL_FILLED = 0.25
#: A segment's record of repeats is out of date once their share in all rows has risen by this much.
_MORE_REPEATS = 0.15
#: A verdict waits for so many of the track's own rows; and for so many of all, if there are segments to tell apart.
_OWN_ROWS, _ROWS_OF_SEGMENTS = 16, 64
#: A break that is due to settle waits so many rows at a time while its latest rows look normal.
_POSTPONEMENT = 64
#: A brief break of no known cause raises the records to its peaks: up to the limits at first, and this many times
#: farther for each earlier one.
_LESSON = 3


@saved("Breaks")
@dataclass
class Breaks(Signal):
    """`tracks` is the state of `breaks.kernel`, for the tracks of this `layout`.

    `pending` has the row at which each track passed its limit, in that order, and `opened` the row and the slot of
    each open break. `former` keeps the state of a track that had settled, while a later break takes its place.
    A break that was due to settle, but may be mending, is `postponed` until some row.
    """

    name = "breaks"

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
        baseline, findings, row = feed.baseline, list[Finding](), feed.start
        tables: tuple[Any, ...] = *baseline.break_tables, self.tracks, *baseline.tracks.scratch()
        while row < feed.end:
            settling = {t: self._settles_at(feed, t) for t in self.opened}
            taken, told = follow(*feed.until(row, [self.verdict, *settling.values()]), *tables)
            row += taken
            if told:
                for track in np.flatnonzero(self.tracks[:, ALERT]).tolist():
                    findings += self._on_alert(feed, track, row)
            if self.verdict and self.verdict <= row:
                findings += self._verdicts(feed, row)
            for track in (t for t, due in settling.items() if due <= row and t in self.opened):
                if self.tracks[track, kernel.EVIDENCE] > kernel.SPANS[0]:
                    self.postponed[track] = row + _POSTPONEMENT
                elif self._settles_at(feed, track) <= row:
                    findings.append(self._settle(feed, track, row))
        return findings

    def _settles_at(self, feed: Feed, track: int) -> int:
        return self.postponed.get(track) or feed.settles_at(*self.opened[track], settling_rows(feed.baseline))

    def _limit(self, baseline: Baseline, track: int, cause: int) -> float:
        kind = baseline.tracks.kind(baseline.tracks.owners[track][1])
        return kernel.limit(self.tracks[track], cause, kind, baseline.promise)

    def _on_alert(self, feed: Feed, track: int, row: int) -> list[Finding]:
        state = self.tracks[track]
        alert, state[ALERT] = int(state[ALERT]), 0
        if alert == kernel.MENDED:
            return [self._mend(feed, track, row)]
        if alert:
            fit = feed.baseline.tracks
            wait = max(_OWN_ROWS / fit.shares[fit.owners[track][0]], _ROWS_OF_SEGMENTS * bool(len(fit.segments)))
            self.verdict = self.verdict or row + whole_ticks(min(wait, _LONGEST_WAIT))
            self.pending[track] = row
            self._freeze(track, alert - 1)
        return []

    def _freeze(self, track: int, cause: int) -> None:
        """Keep the track's past as its normal, unless it has one because it is broken already."""
        state = self.tracks[track]
        if state[PHASE] == kernel.SETTLED:
            self.former[track] = state.copy()
        if state[PHASE] < kernel.PENDING:
            state[_NORMAL] = _level(state, _window(cause) + kernel.PAST)
            state[_PEAKS] = 0
        state[[PHASE, CAUSE]] = kernel.PENDING, cause

    def _verdicts(self, feed: Feed, row: int) -> list[Finding]:
        """Decide, for each column with a pending break, which of its tracks is the broken one."""
        baseline, fit, findings = feed.baseline, feed.baseline.tracks, []
        rows, slots = feed.latest(row)
        pending, self.pending, self.verdict = self.pending, {}, None
        for column in dict.fromkeys(fit.owners[track][1] for track in pending):
            own = [track for track in pending if fit.owners[track][1] == column]
            cause, siblings = int(self.tracks[own[0], CAUSE]), fit.places[:, column]
            pasts = {g: self._past(t, cause) for g, t in enumerate(siblings.tolist()) if t >= 0}
            sound = np.ones(len(rows), bool)
            for other in (t for t in self.opened if t in siblings and t != own[0]):
                sound &= ~fit.members(fit.owners[other][0], rows)
            since = int(sound[len(rows) - (row - pending[own[0]]) :].sum())
            known = rows[sound], slots[sound], since, self.tracks[siblings, _RECORDS], int(self.tracks[column, AGE])
            change, sure = Change(baseline, column, fit.owners[own[0]][0], cause, pasts, *known).located()
            later = row + max(row - pending[own[0]], TICK)
            if not sure and later - pending[own[0]] <= _LONGEST_WAIT:
                self.pending |= {track: pending[track] for track in own}
                self.verdict = min(self.verdict or later, later)
                continue
            track = int(siblings[change.group])
            for other in own:
                if other != track:
                    self._dismiss(other)
            if track not in own and not change.group and not change.is_gross:
                # All rows have changed, by too little for a break. It is large only in these segments.
                for other in (other for other in own if other not in self.opened):
                    _forget(self.tracks[other])
                continue
            if track not in own:
                self._freeze(track, cause)
            findings += self._open(feed, track, change, row)
        return findings

    def _past(self, track: int, cause: int) -> Array:
        state = self.tracks[track]
        return (
            state[_NORMAL] if state[PHASE] >= kernel.PENDING else _level(state, _window(cause) + kernel.PAST)
        ).copy()

    def _dismiss(self, track: int) -> None:
        """Put a track back into the phase that it had before it passed its limit."""
        state = self.tracks[track]
        state[PHASE] = kernel.OPEN if track in self.opened else kernel.CALM
        if track not in self.opened and (former := self.former.pop(track, None)) is not None:
            state[_OF_THE_BREAK] = former[_OF_THE_BREAK]

    def _open(self, feed: Feed, track: int, change: Change, row: int) -> list[Finding]:
        state, worse, former = self.tracks[track], track in self.opened, self.former.get(track)
        if former is not None and not worse and change.leads_back_to(former[_NORMAL]):
            self._dismiss(track)
            return [self._mend(feed, track, row)]
        if not worse and not change.group and change.is_return:
            # The end of a drift that was never a break.
            self._dismiss(track)
            _forget(state)
            self._restart_others(feed.baseline, track, settled=True)
            return []
        if not worse and change.group and self._takes_up_repeats(feed.baseline, track, change):
            self._dismiss(track)
            return []
        if not (explained := is_explained(change, feed.novel)):
            kernel.back_off(state, change.kind, feed.baseline.promise)
        if (least := feed.policy.least(feed.baseline, change.column)) and change.distance < least:
            self._dismiss(track)
            if not worse:
                _forget(state)
            return []
        _await_mending(
            state, change.lanes(change.own[change.own >= len(change.rows) - change.age]).sum(axis=0), kernel.OPEN
        )
        self.opened[track] = row, feed.slot(row)
        self.postponed.pop(track, None)
        self._restart_others(feed.baseline, track, settled=False)
        where, words = _where(feed.baseline, track), describe_break(change, feed.novel)
        state[kernel.EXPLAINED] = explained
        if worse and not (explained or change.is_of_blanks) and len(np.unique(change.usual)) == 1:
            # A column that was constant has no scale by which its later moves are large.
            return []
        run = state[kernel.RUN + change.cause - kernel.STUCK] if change.cause >= kernel.STUCK else 0
        onset = max(row - int(max(change.age, run / feed.baseline.tracks.shares[change.group])), feed.first)
        found = Finding(
            self.name, WORSE if worse else OFF, row - 1, onset, change.column, BREAK, where, change.distance
        )
        # The pasts of the long windows take thousands of rows to forget a change.
        memory = (
            int(2 * kernel.SPANS[window + kernel.PAST]) if (window := _window(change.cause, 0)) >= kernel.PAST else 0
        )
        # Drift names a new label as well as a break does.
        return [replace(found, words=words, explained=explained and change.kind != kernel.LABELS, memory=memory)]

    def _takes_up_repeats(self, baseline: Baseline, track: int, change: Change) -> bool:
        """Where all rows have come to repeat more, bring a segment up to date, and say if that explains its alarm."""
        state, whole, longest = self.tracks[track], self.tracks[change.column], kernel.LONGEST
        usual = baseline.tracks.start[change.column, kernel.NORMAL + kernel.REPEAT]
        if _level(whole, len(kernel.SPANS) - 1)[kernel.REPEAT] < usual + _MORE_REPEATS:
            return False
        if change.cause == kernel.STUCK and state[longest] < whole[longest]:
            state[longest] = whole[longest]
            return True
        if outdated := change.cause < kernel.STUCK and change.cause % kernel.STATISTICS == kernel.REPEATS:
            restart(state, np.zeros(PAD))
        return outdated

    def _mend(self, feed: Feed, track: int, row: int) -> Finding:
        state, fit = self.tracks[track], feed.baseline.tracks
        (group, column), settled = fit.owners[track], state[PHASE] == kernel.SETTLED
        opened = self.opened.pop(track, (feed.first, 0))[0]
        self.postponed.pop(track, None)
        onset = max(row - int(state[kernel.CALM_ROWS] / fit.shares[group]), opened)
        if not settled and state[AGE] - state[kernel.CALM_ROWS] < BRIEF and state[AGE] < 2 * BRIEF:
            self._learn_from(feed.baseline, track)
        state[kernel.FARTHEST_LATELY] = 0
        longest = state[_LONGEST_PASTS].copy()
        restart(state, state[_NORMAL], kernel.SPANS[_window(int(state[CAUSE]), 0) + kernel.PAST])
        if not settled:
            state[_LONGEST_PASTS] = longest
        self._dismiss(track)
        self._restart_others(feed.baseline, track, settled)
        where, hold = _where(feed.baseline, track), whole_ticks(min((onset - opened) / 2, BRIEF))
        return Finding(self.name, BACK, row - 1, min(onset, row - 1), column, BREAK, where, hold=hold)

    def _learn_from(self, baseline: Baseline, track: int) -> None:
        """A brief break is taken for one of the column's fluctuations, unless its cause was named."""
        if not (state := self.tracks[track])[kernel.EXPLAINED]:
            limits = np.array([self._limit(baseline, track, cause) for cause in range(kernel.STUCK)])
            taught = np.minimum(state[_PEAKS], _LESSON ** state[kernel.LESSONS] * limits)
            state[_RECORDS], state[kernel.LESSONS] = np.maximum(state[_RECORDS], taught), state[kernel.LESSONS] + 1

    def _settle(self, feed: Feed, track: int, row: int) -> Finding:
        state, (onset, _) = self.tracks[track], self.opened.pop(track)
        for each in (self.former, self.pending, self.postponed):
            each.pop(track, None)
        state[_RECORDS] = np.maximum(state[_RECORDS], state[_PEAKS])
        restart(state, np.zeros(PAD))
        state[PHASE] = kernel.SETTLED
        self._restart_others(feed.baseline, track, settled=True)
        column = feed.baseline.tracks.owners[track][1]
        return Finding(self.name, SETTLED, row - 1, onset - 1, column, BREAK, _where(feed.baseline, track))

    def _restart_others(self, baseline: Baseline, track: int, settled: bool) -> None:
        """The column's other tracks have felt this one's change. They go on from their longest pasts, if those hold."""
        column = baseline.tracks.owners[track][1]
        for other in baseline.tracks.places[:, column].tolist():
            if other >= 0 and other != track and other not in self.opened:
                if self.pending.pop(other, None):
                    self._dismiss(other)
                state = self.tracks[other]
                holds = not settled and state[kernel.NORMAL - PAD + kernel.ROWS] >= _WELL_FILLED
                restart(state, _level(state, len(kernel.SPANS) - 1) * holds)
                state[kernel.BLOCK : kernel.LEVELS], state[kernel.COUNT] = 0, state[kernel.COUNT] // TICK * TICK
                state[[ALERT, kernel.FARTHEST_LATELY]] = 0
                state[kernel.SEEN] -= max(state[kernel.RUN], 0)
                # A run that goes on from here is the new normal's.
                state[kernel.RUN : kernel.LONGEST] = -np.inf if settled else 0

    def take_as_settled(self, baseline: Baseline, columns: list[int], rows: Array, slots: Array) -> None:
        """These columns were off before the signal began. What they are now is no break, and nor is their return."""
        for column in (column for column in columns if column < len(baseline.encoder.columns)):
            state, fit = self.tracks[column], baseline.tracks
            lanes = fit.lanes(column, rows[:, fit.channel(column)], slots).sum(axis=0) / max(len(rows), 1)
            state[_NORMAL] = _level(state, 0)
            moved = statistic(lanes, state[_NORMAL], fit.kind(column))
            which = int(np.argmax(moved / kernel.FLOORS[fit.kind(column)]))
            restart(state, np.zeros(PAD))
            state[CAUSE] = (kernel.WINDOWS - 1) * kernel.STATISTICS + which
            _await_mending(state, lanes * len(rows), kernel.SETTLED)
            self._restart_others(baseline, column, settled=True)


def _forget(state: Array) -> None:
    """Take whatever comes next as the track's normal."""
    restart(state, np.zeros(PAD))
    state[kernel.RUN : kernel.LONGEST] = 0


def _await_mending(state: Array, broken: Array, phase: int) -> None:
    """`broken` is the sum of the lanes since the break began."""
    state[_BROKEN] = broken
    state[[PHASE, AGE, kernel.EVIDENCE, kernel.CALM_ROWS]] = phase, broken[kernel.ROWS], 0, 0


def _window(cause: int, of_runs: int = 2) -> int:
    return cause // kernel.STATISTICS if cause < kernel.STUCK else of_runs


def _level(state: Array, level: int) -> Array:
    """A level's lanes, as means."""
    lanes = state[kernel.LEVELS + level * PAD :][:PAD]
    return lanes / lanes[kernel.ROWS] if lanes[kernel.ROWS] > 1e-9 else 0 * lanes


def _where(baseline: Baseline, track: int) -> dict[str, str] | None:
    return baseline.segment(baseline.tracks.owners[track][0])
