"""The rows of many keys in one call."""

from typing import Any

import numpy as np

from ...kernels.features import STRIDE
from ...kernels.jit import Array, inline, kernel
from ...kernels.recent import remember
from ..signals.breaks.kernel import follow
from ..signals.shift.scan_kernel import watch
from ..signals.strange.kernel import count as count_strange

#: Columns of `tallies`: a key's rows that WAIT for a whole stride, all ROWS that it has been given, and the rows SEEN
#: by its signals.
WAIT, ROWS, SEEN = range(3)


@inline
def _copy(source: Array, start: int, target: Array, at: int, count: int) -> None:
    for i in range(count):
        for c in range(source.shape[1]):
            target[at + i, c] = source[start + i, c]


@kernel
def _spare(stacked: Array) -> Array:
    return np.empty(stacked.shape[1:], stacked.dtype)


@inline
def _copy_whole(source: Array, target: Array) -> None:
    for i in range(source.size):
        target.flat[i] = source.flat[i]


@inline
def _copy_all(sources: tuple[Array, ...], targets: tuple[Array, ...]) -> None:
    """Numba cannot loop over arrays of different types."""
    _copy_whole(sources[0], targets[0])
    _copy_whole(sources[1], targets[1])
    _copy_whole(sources[2], targets[2])
    _copy_whole(sources[3], targets[3])
    _copy_whole(sources[4], targets[4])
    _copy_whole(sources[5], targets[5])
    _copy_whole(sources[6], targets[6])


@kernel
def watch_keys(
    rows: Array,
    slots: Array,
    order: Array,
    ends: Array,
    indices: Array,
    tables: tuple[Array, ...],
    running: tuple[Array, ...],
    scratch: tuple[Array, ...],
    break_tables: tuple[Any, ...],
    break_scratch: tuple[Array, ...],
    strange_tables: tuple[Array, ...],
    refused: Array,
) -> None:
    """Run the signals' kernels for each key k in the pool, on the rows order[ends[k] : ends[k + 1]].

    The arrays in `running` hold key k's state at `indices[k]`. A key whose rows would give a finding is left
    as it was, and marked as `refused`.
    """
    histories, averages, counters, tracks, recents, recent_slots = running[:6]
    values, strange, hashes, waiting, waiting_slots, tallies = running[6:]
    longest = 0
    for key in range(len(indices)):
        longest = max(longest, ends[key + 1] - ends[key])
    own, own_slots = np.empty((longest + STRIDE, rows.shape[1]), np.float32), np.empty(longest + STRIDE, np.int32)
    no_drift = np.empty((0, 0), np.float32)
    kept = (
        _spare(histories),
        _spare(averages),
        _spare(counters),
        _spare(tracks),
        _spare(values),
        _spare(strange),
        _spare(hashes),
    )
    for key in range(len(indices)):
        if refused[key]:
            continue
        index = indices[key]
        count = tallies[index, WAIT]
        _copy(waiting[index], 0, own, 0, count)
        for i in range(count):
            own_slots[i] = waiting_slots[index, i]
        for i in range(ends[key], ends[key + 1]):
            _copy(rows, order[i], own, count, 1)
            own_slots[count] = slots[order[i]]
            count += 1
        taken = 0
        if count >= STRIDE:
            state = (
                histories[index],
                averages[index],
                counters[index],
                tracks[index],
                values[index],
                strange[index],
                hashes[index],
            )
            _copy_all(state, kept)
            strides: Any = own[: count // STRIDE * STRIDE], own_slots
            taken, refused[key] = watch(*(strides + tables + state[:3] + (no_drift,) + scratch))
            refused[key] = refused[key] or follow(*(strides + break_tables + state[3:4] + break_scratch))[1]
            refused[key] = refused[key] or count_strange(*(strides + strange_tables + state[4:]))[1]
            if refused[key]:
                _copy_all(kept, state)
                continue
            remember(own[:taken], own_slots, tallies[index, SEEN], recents[index], recent_slots[index])
        _copy(own, taken, waiting[index], 0, count - taken)
        for i in range(count - taken):
            waiting_slots[index, i] = own_slots[taken + i]
        tallies[index, SEEN] += taken
        tallies[index, WAIT] = count - taken
        tallies[index, ROWS] += ends[key + 1] - ends[key]
