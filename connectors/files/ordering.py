"""Sorting rows by time, with an external merge sort."""

import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from streamot.errors import BadRecordError, InputError, warn
from streamot.kernels.jit import Array
from streamot.tables.partitions import keeping_partitions
from streamot.tables.rows import concatenate
from streamot.tables.time_column import TimeColumn

from ..cursor import IDLE, Item

#: Rows are sorted in memory in runs of `_RUN_BYTES`. Every `_STRIDE`th time of each run is sampled to plan the merge.
_RUN_BYTES, _STRIDE = 2**26, 256
_TIME = "_streamot_time"


def in_time_order(items: Iterable[Item], time: TimeColumn, name: str) -> Iterator[Item]:
    """Rows without a time come last. Empty tables are yielded while reading, so that the caller can still stop."""
    with tempfile.TemporaryDirectory() as folder:
        runs, held, wall, first = list[pa.Table](), list[pa.Table](), None, None
        for item in items:
            if isinstance(item, BadRecordError):
                yield item
            elif len(item):
                times = time.require(item)
                if first is None:
                    first, wall = item[:0], (reading := time.reading(times)).wall
                    if not wall:
                        warn(f"{name}: the rows may be out of order, and cannot be sorted: {reading.words}")
                seconds = replace(wall, only_dates=True).instants(times) if wall else np.zeros(len(item))
                held.append(item.append_column(_TIME, pa.array(np.nan_to_num(seconds, nan=np.finfo(float).max))))
                if sum(table.nbytes for table in held) > _RUN_BYTES:
                    runs, held = [*runs, _written(concatenate(held).sort_by(_TIME), f"{folder}/{len(runs)}")], []
                yield IDLE
        runs += [concatenate(held).sort_by(_TIME).combine_chunks()] if held else []
        yield from (keeping_partitions(table.drop_columns(_TIME), first) for table in _merged(runs))


def _written(run: pa.Table, path: str) -> pa.Table:
    try:
        with pa.ipc.new_file(path, run.schema) as writer:
            writer.write_table(run.combine_chunks())
    except OSError as error:
        raise InputError(f"cannot sort the rows in {tempfile.gettempdir()}: {error}") from None
    return pa.ipc.open_file(pa.memory_map(path)).read_all()


def _merged(runs: list[pa.Table]) -> Iterator[pa.Table]:
    times: list[Array] = [run[_TIME].to_numpy() for run in runs]
    marks = np.sort(np.concatenate([[], *(each[::_STRIDE] for each in times)]))
    for span in pairwise([-np.inf, *np.unique(marks[:: len(marks) // (2 * len(runs) or 1) + 1]), np.inf]):
        pieces = [run[slice(*np.searchsorted(each, span).tolist())] for run, each in zip(runs, times, strict=True)]
        if pieces := [piece for piece in pieces if len(piece)]:
            yield concatenate(pieces).sort_by(_TIME)
