"""The state of one track (the series of one column in one segment), and its changes between the kernel's calls."""

import numpy as np

from ....kernels.features import STRIDE
from ....kernels.jit import Array
from ....kernels.simd import PAD
from ...reference.baseline import Baseline
from . import track_kernel as kernel
from .fit import restart
from .segments import statistic
from .track_kernel import AGE, BRIEF, CAUSE, PHASE

NORMAL, RECORDS = slice(kernel.NORMAL, kernel.BROKEN), slice(kernel.RECORD, kernel.PEAK)
_BROKEN, _PEAKS = slice(kernel.BROKEN, kernel.RECORD), slice(kernel.PEAK, kernel.LAST)
_RUNS = slice(kernel.RUN, kernel.LONGEST)
#: The levels that stand still during a break.
_LONGEST_PASTS = slice(kernel.LEVELS + kernel.WINDOWS * PAD, kernel.NORMAL)
#: The entries of the state that describe a break.
_OF_THE_BREAK = np.r_[NORMAL, _BROKEN, PHASE : kernel.ALERT]
#: A brief, unexplained break raises the records to its peaks. The rise is capped at the limits, multiplied by this
#: factor for each earlier such break.
_BLIP_GROWTH = 3


class Track:
    """One `column` in one `group` of rows, which has this `share` of them. Group 0 is all rows."""

    def __init__(self, baseline: Baseline, states: Array, index: int) -> None:
        self.baseline, self.index, self.state = baseline, index, states[index]
        self.group, self.column = baseline.tracks.owners[index]
        self.kind, self.share = baseline.tracks.kind(self.column), baseline.tracks.shares[self.group]

    @property
    def where(self) -> dict[str, str] | None:
        return self.baseline.segment(self.group)

    @property
    def cause(self) -> int:
        return int(self.state[CAUSE])

    def level(self, level: int) -> Array:
        """The mean row summary at one EWMA level."""
        summary = self.state[kernel.LEVELS + level * PAD :][:PAD]
        return summary / summary[kernel.ROWS] if summary[kernel.ROWS] > 1e-9 else 0 * summary

    def normal(self, cause: int) -> Array:
        """The mean summary before a change: as saved when it began, or else the past of the cause's window."""
        is_kept = self.state[PHASE] >= kernel.PENDING
        return self.state[NORMAL].copy() if is_kept else self.level(window_of(cause) + kernel.PAST)

    def suspect(self, cause: int) -> None:
        """Mark the track as past its limit. Save its past as its normal, unless it is already broken and has one."""
        if self.state[PHASE] < kernel.PENDING:
            self.state[NORMAL], self.state[_PEAKS] = self.normal(cause), 0
        self.state[[PHASE, CAUSE]] = kernel.PENDING, cause

    def resume(self, phase: int, former: Array | None) -> None:
        """Go back to a phase; or to the settled break of a `former` state."""
        self.state[PHASE] = phase
        if former is not None:
            self.state[_OF_THE_BREAK] = former[_OF_THE_BREAK]

    def await_recovery(self, broken: Array, phase: int) -> None:
        """Start the test for recovery. `broken` is the sum of the row summaries since the break began."""
        self.state[_BROKEN] = broken
        self.state[[PHASE, AGE, kernel.EVIDENCE, kernel.CALM_ROWS]] = phase, broken[kernel.ROWS], 0, 0

    def take_new_normal(self) -> None:
        """Forget the past, so that whatever comes next is normal."""
        restart(self.state, np.zeros(PAD))
        self.state[_RUNS] = 0

    def settle(self) -> None:
        """Take the broken rows and their fluctuations as normal. The kernel still tests for recovery."""
        self.state[RECORDS] = np.maximum(self.state[RECORDS], self.state[_PEAKS])
        restart(self.state, np.zeros(PAD))
        self.state[PHASE] = kernel.SETTLED

    def take_as_settled(self, values: Array, slots: Array) -> None:
        """As if a break from the reference to these latest values had opened and settled."""
        state, summary = self.state, self.baseline.tracks.summaries(self.column, values, slots).sum(axis=0)
        state[NORMAL] = self.level(0)
        moved = statistic(summary / max(len(values), 1), state[NORMAL], self.kind) / kernel.FLOORS[self.kind]
        state[CAUSE] = (kernel.WINDOWS - 1) * kernel.STATISTICS + moved.argmax()
        restart(state, np.zeros(PAD))
        self.await_recovery(summary, kernel.SETTLED)
        # A run that continues from here belongs to the new normal.
        state[kernel.LAST], state[_RUNS] = values[-1:].sum(), -np.inf

    def recover(self) -> None:
        """End the break, and continue from the normal before it."""
        state, was_open = self.state, self.state[PHASE] != kernel.SETTLED
        if was_open and state[AGE] - state[kernel.CALM_ROWS] < BRIEF and state[AGE] < 2 * BRIEF:
            self._learn_from_blip()
        state[kernel.FARTHEST_LATELY], longest = 0, state[_LONGEST_PASTS].copy()
        restart(state, state[NORMAL], kernel.SPANS[window_of(self.cause, 0) + kernel.PAST])
        if was_open:
            state[_LONGEST_PASTS] = longest

    def _learn_from_blip(self) -> None:
        """A brief break is taken for one of the column's fluctuations, unless its cause was named."""
        if not (state := self.state)[kernel.EXPLAINED]:
            limits = np.array(
                [kernel.limit(state, c, self.kind, self.baseline.alarm_interval) for c in range(kernel.STUCK)]
            )
            taught = np.minimum(state[_PEAKS], _BLIP_GROWTH ** state[kernel.BLIPS] * limits)
            state[RECORDS], state[kernel.BLIPS] = np.maximum(state[RECORDS], taught), state[kernel.BLIPS] + 1

    def follow(self, leader: "Track", is_new_normal: bool) -> None:
        """Adjust to a change in another track of the column (the `leader`), which shares rows with this one.

        If the leader has a new normal, this track takes one too, and a segment also takes the records of its settled
        column. Otherwise the track continues from its longest past.
        """
        state = self.state
        restart(state, self.level(len(kernel.SPANS) - 1) * (not is_new_normal))
        if is_new_normal and not leader.group and leader.state[PHASE] == kernel.SETTLED:
            state[RECORDS] = np.maximum(state[RECORDS], leader.state[RECORDS])
        state[kernel.BLOCK : kernel.LEVELS], state[kernel.COUNT] = 0, state[kernel.COUNT] // STRIDE * STRIDE
        state[[kernel.ALERT, kernel.FARTHEST_LATELY]] = 0
        state[kernel.SEEN] -= max(state[kernel.RUN], 0)
        # A run that continues from here belongs to the new normal.
        state[_RUNS] = -np.inf if is_new_normal else 0


def window_of(cause: int, of_runs: int = 2) -> int:
    return cause // kernel.STATISTICS if cause < kernel.STUCK else of_runs
