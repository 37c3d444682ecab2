"""The times of two streams' rows, on one clock."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...kernels.jit import Array
from ...tables.time_column import TimeColumn
from ...tables.values import as_text
from ...tables.wall_clock import WallClock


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
