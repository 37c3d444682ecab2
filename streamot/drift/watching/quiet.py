"""A key's running state between incidents, in a form whose bytes can take rows without being decoded."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...kernels import breaks, scan
from ...kernels.features import TICK
from ...kernels.jit import Array
from ...storage.checkpoint import Checkpoint
from ...storage.state import Mould, saved
from ..reference.baseline import Baseline
from ..signals.breaks import Breaks
from ..signals.schema import Schema
from ..signals.shift import NO_DRIFT, Shift
from .journal import Journal
from .state import MonitorState
from .watch import Watch

#: Entries of `numbers`: the count of ROWS, the watch's FIRST row, the row that it is CALM_FROM, and how many WAIT
#: for a whole tick.
ROWS, FIRST, CALM_FROM, WAIT = range(4)


@saved("QuietState")
@dataclass(frozen=True)
class QuietState:
    """All that changes is in arrays of fixed shapes. They are those of a `Watch`, and `latest` is NaN for None."""

    seed: int
    given: str | None
    fit: str
    numbers: Array
    latest: Array
    counters: Array
    history: Array
    averages: Array
    recent: Array
    recent_slots: Array
    waiting: Array
    waiting_slots: Array
    tracks: Array | None = None
    layout: str = ""
    appeared: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, running: MonitorState) -> "QuietState | None":
        """None if the state has more to it."""
        if not (watch := running.watch) or not running.fit or not watch.is_quiet or watch.novel or running.meter:
            return None
        if watch.schema.tallies or watch.schema.ids:
            return None
        count, shift, tracked = len(watch.waiting), watch.shift, watch.breaks
        assert shift and tracked
        numbers = np.array([running.rows, watch.first, shift.calm_from, count], np.int64)
        latest = np.array([running.latest], float)
        waiting = np.pad(watch.waiting, [(0, TICK - count), (0, 0)]), np.pad(watch.waiting_slots, (0, TICK - count))
        arrays = shift.counters, shift.history, shift.averages, watch.recent, watch.recent_slots
        own = running.seed, running.given, running.fit, numbers, latest
        return cls(*own, *arrays, *waiting, tracked.tracks, tracked.layout, watch.schema.appeared)

    def expanded(self) -> MonitorState:
        rows, first, calm_from, count = self.numbers.tolist()
        arrays = self.recent, self.recent_slots, self.waiting[:count], self.waiting_slots[:count]
        shift = Shift(self.history, self.averages, self.counters, calm_from)
        tracked = None if self.tracks is None else Breaks(self.tracks, self.layout)
        watch = Watch(first, rows - first - count, *arrays, shift, tracked, schema=Schema(appeared=dict(self.appeared)))
        latest = None if np.isnan(self.latest[0]) else float(self.latest[0])
        journal = Journal.switched_off()
        return MonitorState(self.seed, self.given, watch=watch, journal=journal, rows=rows, fit=self.fit, latest=latest)


class QuietStep:
    """Gives rows to the stored states that are like this one, in working space of its own."""

    def __init__(self, checkpoint: Checkpoint, baseline: Baseline) -> None:
        self.mould = Mould(checkpoint)
        self.state: QuietState = self.mould.value.state
        state = self.state
        self._shift = *baseline.tables, state.history, state.averages, state.counters, NO_DRIFT, *baseline.scratch()
        self._breaks: tuple[Any, ...] = *baseline.break_tables, state.tracks, *baseline.tracks.scratch()

    def take(self, rows: Array, slots: Array) -> bool:
        """Whether the rows left the state quiet. If not, it is spoilt."""
        state, new = self.state, len(rows)
        if count := state.numbers[WAIT]:
            rows, slots = (
                np.concatenate([state.waiting[:count], rows]),
                np.concatenate([state.waiting_slots[:count], slots]),
            )
        taken, alarmed = scan.watch(rows, slots, *self._shift)
        if not (alarmed := alarmed or (taken > 0 and breaks.follow(rows, slots, *self._breaks)[1])):
            seen = state.numbers[ROWS] - state.numbers[FIRST] - count
            scan.remember(rows[:taken], slots, seen, state.recent, state.recent_slots)
            state.numbers[WAIT] = count = len(rows) - taken
            state.numbers[ROWS] += new
            state.waiting[:count], state.waiting_slots[:count] = rows[taken:], slots[taken:]
        return not alarmed
