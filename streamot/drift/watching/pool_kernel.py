"""The rows of many keys in one call."""

from typing import Any

import numpy as np

from ...kernels.features import TICK
from ...kernels.jit import Array, inline, kernel
from ...kernels.recent import remember
from ..signals.breaks.kernel import follow
from ..signals.shift.scan_kernel import watch

#: Columns of `tallies`: a key's rows that WAIT for a whole tick, all ROWS that it has been given, and those SEEN by
#: its watch.
WAIT, ROWS, SEEN = range(3)


@inline
def _copy(source: Array, start: int, target: Array, at: int, count: int) -> None:
    for i in range(count):
        for c in range(source.shape[1]):
            target[at + i, c] = source[start + i, c]


@kernel
def watch_keys(
    rows: Array,
    slots: Array,
    order: Array,
    ends: Array,
    seats: Array,
    tables: tuple[Array, ...],
    running: tuple[Array, ...],
    scratch: tuple[Array, ...],
    break_tables: tuple[Any, ...],
    break_scratch: tuple[Array, ...],
    refused: Array,
) -> None:
    """As `scan.watch` and `breaks.follow` for each key k that has a seat, on the rows order[ends[k] : ends[k + 1]].

    The arrays in `running` have a first axis of seats. A key whose rows would give a finding is left
    as it was, and marked as `refused`.
    """
    histories, averages, counters, tracks, recents, recent_slots, waiting, waiting_slots, tallies = running
    longest = 0
    for key in range(len(seats)):
        longest = max(longest, ends[key + 1] - ends[key])
    own, own_slots = np.empty((longest + TICK, rows.shape[1]), np.float32), np.empty(longest + TICK, np.int32)
    history, average = np.empty(histories.shape[1:], np.float32), np.empty(averages.shape[1:], np.float32)
    track, no_drift = np.empty(tracks.shape[1:], np.float32), np.empty((0, 0), np.float32)
    for key in range(len(seats)):
        if refused[key]:
            continue
        seat = seats[key]
        count = tallies[seat, WAIT]
        _copy(waiting[seat], 0, own, 0, count)
        for i in range(count):
            own_slots[i] = waiting_slots[seat, i]
        for i in range(ends[key], ends[key + 1]):
            _copy(rows, order[i], own, count, 1)
            own_slots[count] = slots[order[i]]
            count += 1
        taken = 0
        if count >= TICK:
            seen, hold = counters[seat, 0], counters[seat, 1]
            _copy(histories[seat], 0, history, 0, len(history))
            _copy(averages[seat], 0, average, 0, len(average))
            state = histories[seat], averages[seat], counters[seat], no_drift
            taken, refused[key] = watch(*((own[:count], own_slots) + tables + state + scratch))  # noqa: RUF005
            if not refused[key]:
                _copy(tracks[seat], 0, track, 0, len(track))
                given: Any = (own[:count], own_slots) + break_tables + (tracks[seat],) + break_scratch  # noqa: RUF005
                _, refused[key] = follow(*given)
                if refused[key]:
                    _copy(track, 0, tracks[seat], 0, len(track))
            if refused[key]:
                counters[seat, 0], counters[seat, 1] = seen, hold
                _copy(history, 0, histories[seat], 0, len(history))
                _copy(average, 0, averages[seat], 0, len(average))
                continue
            remember(own[:taken], own_slots, tallies[seat, SEEN], recents[seat], recent_slots[seat])
        _copy(own, taken, waiting[seat], 0, count - taken)
        for i in range(count - taken):
            waiting_slots[seat, i] = own_slots[taken + i]
        tallies[seat, SEEN] += taken
        tallies[seat, WAIT] = count - taken
        tallies[seat, ROWS] += ends[key + 1] - ends[key]
