"""A reference of any length: a bounded sample to fit on, and all of it to replay."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...kernels.jit import Array
from ...tables.partitions import partition_columns
from ...tables.rows import Rows, concatenate, declared_categories, gather, is_batch, rows_at, to_table
from ...tables.spool import Spool
from ...tables.time_column import Reading, TimeColumn
from ...tables.values import list_width, plain
from ...tables.wall_clock import WallClock

#: The sample is made of runs of consecutive rows, which show how each row depends on the last.
_RUN = 2048
_MOST_RUNS, _MOST_VALUES = 32, 2**22


@dataclass(frozen=True)
class Exclusion:
    """Spans of `rows`, and of `seconds` on the `wall` clock, that are no part of a reference."""

    rows: list[Any]
    seconds: list[list[float]]
    time: TimeColumn | None
    wall: WallClock | None

    def keeps(self, table: pa.Table, numbers: Array) -> Array:
        spans = [(numbers, span) for span in self.rows]
        if self.seconds and self.time and self.wall and (times := self.time.find(table)) is not None:
            seconds = self.wall.read(times)
            spans += [(seconds, span) for span in self.seconds]
        return ~np.any(
            [np.zeros(len(table), bool), *((at >= start) & (at < end) for at, (start, end) in spans)], axis=0
        )


@dataclass(frozen=True)
class Reference:
    """`sample` is all of a short reference, or evenly spaced runs of a long one, whose row `numbers` it keeps.

    `whole` iterates over every row of a long reference, repeatably. `declared` names the columns of categorical type,
    and `partitions` those that come from folder names. An `amended` reference lacks rows that format 1 took for data.
    `reading` says how its times are parsed. `unreadable` counts the records that never became rows, and `refused` the
    bad rows removed from the sample. The rows of the `exclusion` are not in the sample.
    """

    sample: pa.Table
    numbers: Array
    whole: Iterable[Rows] | None = None
    declared: list[str] = field(default_factory=list)
    partitions: list[str] = field(default_factory=list)
    amended: bool = False
    reading: Reading | None = None
    exclusion: Exclusion | None = None
    unreadable: int = 0
    refused: int = 0

    @property
    def has_sure_times(self) -> bool:
        return self.reading is not None and not self.reading.doubtful

    @property
    def wall(self) -> WallClock | None:
        return self.reading.wall if self.reading else None

    def timed(self, time: TimeColumn | None) -> "Reference":
        """Return the reference with its `reading` set, if it has the time column."""
        times = time.find(self.sample) if time and not self.reading else None
        return replace(self, reading=time.reading(times)) if time and times is not None else self

    def with_sample_rows(self, places: Array) -> "Reference":
        return replace(self, sample=self.sample.take(places), numbers=self.numbers[places])

    def only(self, places: Array) -> "Reference":
        """Just these rows of the sample, as a whole reference."""
        return replace(self.with_sample_rows(places), whole=None, unreadable=0, refused=0)

    def tables(self) -> Iterator[pa.Table]:
        """Every row that is not excluded, in tables of bounded size."""
        if self.whole is None:
            return iter([self.sample])
        return filter(None, (piece.filter(kept) if self.exclusion else piece for piece, kept in self.marked_pieces()))

    def marked_pieces(self) -> Iterator[tuple[pa.Table, Array]]:
        """The `pieces`, each with whether its rows are kept."""
        start = 0
        for piece in self.pieces():
            numbers, start = start + np.arange(len(piece)), start + len(piece)
            yield piece, self.exclusion.keeps(piece, numbers) if self.exclusion else np.ones(len(piece), bool)

    def pieces(self) -> Iterator[pa.Table]:
        """Every row of a long reference, in tables of bounded size."""
        for rows in self.whole or ():
            size = _RUN * _most_runs(self.sample[:1])
            yield from (to_table(rows[start : start + size]) for start in range(0, len(rows), size))


def read_reference(reference: Rows | Iterable[Rows], name: str = "the reference", source: object = None) -> Reference:
    """`source` is where the rows come from, if that is not `reference` itself."""
    if isinstance(reference, Reference):
        return reference
    whole = is_batch(reference) or isinstance(reference, Mapping)
    if isinstance(reference, str | bytes | PathLike) or not (whole or isinstance(reference, Iterable)):
        raise InputError(
            "the reference must be rows or an iterable of them; for a file, pass streamot.read(path), "
            "and open a profile with streamot.load(path)"
        )
    runs: dict[int, list[pa.Table]] = {}
    seen, stride, most, declared, partitions = 0, 1, 0, set[str](), set[str]()
    kept: list[Rows] | Spool = [] if whole else Spool()
    for batch in [reference] if whole else gather(reference):
        # An array is converted a run at a time, which costs nothing for the runs left out.
        rows = batch if isinstance(batch, np.ndarray) else to_table(batch)
        if not isinstance(rows, np.ndarray):
            declared.update(declared_categories(rows))
            partitions.update(partition_columns(rows))
        # Rows from an iterable may come only once, and their buffer may be filled again.
        kept.append(rows if whole else to_table(rows))
        start = 0
        while start < len(rows):
            run, end = seen // _RUN, min(start + _RUN - seen % _RUN, len(rows))
            if run % stride == 0:
                piece = rows_at(to_table(rows[start:end]), np.arange(end - start))
                most = most or _most_runs(piece)
                runs.setdefault(run, []).append(piece)
                if len(runs) > most:
                    stride *= 2
                    runs = {index: pieces for index, pieces in runs.items() if index % stride == 0}
            seen, start = seen + end - start, end
    if not runs:
        raise InputError(f"{name} is empty")
    table = concatenate([piece for pieces in runs.values() for piece in pieces])
    numbers = (_RUN * np.array(list(runs))[:, None] + np.arange(_RUN)).ravel()[: len(table)]
    amended = getattr(source or reference, "amended", None) is True
    return Reference(table, numbers, kept if seen > len(table) else None, sorted(declared), sorted(partitions), amended)


def _most_runs(table: pa.Table) -> int:
    width = sum(max(list_width(plain(column)), 1) for column in table.columns)
    return int(np.clip(_MOST_VALUES // (_RUN * max(width, 1)), 3, _MOST_RUNS))
