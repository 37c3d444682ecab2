"""The times of two streams' rows, on one clock."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...kernels.jit import Array
from ...tables.times import WallClock
from ...tables.values import as_text, match_names, missing_column, plain


def read_instants(
    tables: Sequence[pa.Table | None], name: str, clocks: Sequence[WallClock | None]
) -> tuple[list[Array | None], list[WallClock | None]]:
    """Seconds from 1970, and the clocks that read each stream. Times without a zone count as UTC."""
    found, clocks = list[Array | None]([None, None]), list(clocks)
    for side, table in ((side, table) for side, table in enumerate(tables) if table):
        [place], where = match_names([name], table.column_names), f" (in {'xy'[side]})"
        if place is None:
            raise InputError(missing_column(name, table.column_names).cause + where, (), name)
        column = plain(table.column(place))
        clock = clocks[side] = clocks[side] or WallClock(only_dates=WallClock.of(column).only_dates)
        times = found[side] = clock.instants(column)
        if (unread := np.flatnonzero(np.isnan(times)).tolist()) != []:
            cause = f"wanted an ISO time or a number since 1970, got {as_text(column[unread[0]].as_py())!r:.80}"
            raise InputError(cause + where, unread, name)
    return found, clocks
