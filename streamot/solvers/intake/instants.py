"""The times of two streams' rows, on one clock."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...kernels.jit import Array
from ...tables.time_column import TimeColumn
from ...tables.values import as_text
from ...tables.wall_clock import WallClock
from .clock import LAST_TIMES, SLOTS, StreamBuffer

#: A stream's time may jump ahead by at most a year (in seconds) or _LEAP_HALF_LIVES half-lives, whichever is longer.
#: After a wrong jump, all further rows would be late.
_LONGEST_LEAP, _LEAP_HALF_LIVES = 366 * 86_400, 100


def far_ahead(times: Array, buffer: StreamBuffer | None, half_life: float) -> tuple[list[int], str]:
    """The rows that would move a stream's time too far ahead, and the reason. A lone one does not move the median."""
    slot, limit = half_life / SLOTS, max(_LONGEST_LEAP, _LEAP_HALF_LIVES * half_life)
    start = buffer.reached * slot if buffer and buffer.has_time else np.sort(times)[(len(times) - 1) // 2]
    later = np.append(start, np.sort(times[times > start]))
    last, rows = later[np.argmax(np.diff(later, append=np.inf) > limit)], []
    if last < later[-1]:
        before, window = (buffer or StreamBuffer()).last * slot, np.ones(LAST_TIMES)
        is_far = np.append(before, times) > last + limit - slot
        is_moved = np.convolve(is_far, window, "valid") > LAST_TIMES // 2
        rows = np.flatnonzero((is_far & (np.convolve(is_moved, window) > 0))[len(before) :]).tolist()
    return rows, f"its time is over {limit / 86_400:,.0f} days after the stream's"


def read_instants(
    tables: Sequence[pa.Table | None], time: TimeColumn, clocks: Sequence[WallClock | None]
) -> tuple[list[Array | None], list[WallClock | None]]:
    """Seconds from 1970, and the clocks that read each stream. Times without a zone are in the given one, or UTC."""
    found, clocks = list[Array | None]([None, None]), list(clocks)
    for side, table in ((side, table) for side, table in enumerate(tables) if table):
        where = f" (in {'xy'[side]})"
        if (column := time.find(table)) is None:
            raise InputError((error := time.missing(table)).cause + where, (), error.column)
        if not (clock := clocks[side]):
            reading = time.reading(column)
            if reading.ambiguous:
                raise InputError(reading.words + where, (), time.names[0])
            clock = reading.wall or WallClock()
        times = found[side] = clock.instants(column)
        if (unread := np.flatnonzero(np.isnan(times)).tolist()) != []:
            spelling = f"a time as {clock.spelling!r}" if clock.spelling else "an ISO time or a number since 1970"
            cause = f"wanted {spelling}, got {as_text(column[unread[0]].as_py())!r:.80}"
            raise InputError(cause + where, unread, time.names[0])
        clocks[side] = clock
    return found, clocks
