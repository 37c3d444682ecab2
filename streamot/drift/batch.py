"""The rows of one call to a monitor."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..kernels.jit import Array
from ..tables.encoding import Encoder, missing_columns
from ..tables.faults import without_bad_rows
from ..tables.repeats import hashes_of
from ..tables.rows import Rows, is_named, is_positional, to_matrix, to_table
from ..tables.summaries import LONGEST_EXAMPLE
from ..tables.time_column import TimeColumn
from ..tables.values import is_text, locate, match_names, parse_numbers, plain, respellings, to_labels
from ..tables.wall_clock import WallClock
from .reference.baseline import Baseline

#: Rows as a baseline encoded them, with the unseen labels among them.
_Encoded: TypeAlias = tuple[Baseline, Array, dict[int, str]]
#: Text that matches this is a date or time, not a number, so the slow number parser can be skipped.
_DATE = re.compile(r"\d+[-/:]|.*\d:\d")


class Batch:
    """The rows of one call, converted no further than needed."""

    #: Caches: the encoded rows from some start on, their times, and the hashes of their ids.
    _encoded: _Encoded | None = None
    _times: pa.Array | None = None
    _ids: Array | None = None
    #: The errors that `sift` found, and for each row the index of its error, or -1.
    _faults: Sequence[InputError] = ()
    _fault_of: Array
    _seconds: tuple[WallClock, Array] | None = None

    def __init__(self, rows: Rows, baseline: Baseline | None) -> None:
        self._rows, self._matrix = rows, None
        self._names = baseline.encoder.names if baseline else None
        if not is_named(rows):
            self._rows = self._matrix = to_matrix(rows, len(self._names) if self._names else None)
        self._are_dicts: bool = self._matrix is None and isinstance(rows, list | tuple)
        self._count = len(self.table if self._matrix is None else self._matrix)

    def __len__(self) -> int:
        return self._count

    @cached_property
    def table(self) -> pa.Table:
        return to_table(self._rows)

    @property
    def has_names(self) -> bool:
        return self._matrix is None

    def subset(self, places: Array | range) -> "Batch":
        """The rows at these increasing indices. They stay encoded if they were, and a range is not copied."""
        if len(places) == len(self):
            return self
        own = slice(places.start, places.stop) if isinstance(places, range) else places
        encoded = self._encoded if self._encoded and len(self._encoded[1]) == len(self) else None
        encoded = encoded and (encoded[0], encoded[1][own], encoded[2])
        return _Subset(self, own, len(places), self._names, encoded, self._are_dicts)

    def sift(self, baseline: Baseline, reject: Callable[[InputError], None], every_row: bool) -> None:
        """Encode the valid rows, and keep the other rows' errors for `feed_sound`. Bad rows are encoded as blank.

        With `every_row`, an error that names no row applies to all of them.
        """

        def attempt(places: Array) -> tuple[Array, dict[int, str]]:
            try:
                return self.subset(places).encode(baseline, 0)
            except InputError as error:
                raise InputError(error.cause, error.rows or range(len(places) * every_row), error.column) from None

        faults = list[InputError]()
        encoded, sound = without_bad_rows(attempt, np.arange(len(self)), faults.append)
        if faults:
            rows = np.full((len(self), len(baseline.encoder.owners)), np.nan, np.float32)
            rows[sound], novel = encoded or (np.nan, {})
            self._encoded, self._faults, self._fault_of = (baseline, rows, novel), faults, np.full(len(self), -1)
            for index, fault in enumerate(faults):
                self._fault_of[fault.rows] = index
                reject(fault)

    @property
    def refused(self) -> Array:
        """Whether `sift` found a fault in each row."""
        return self._fault_of >= 0 if self._faults else np.zeros(len(self), bool)

    def faults_among(self, places: Array) -> list[InputError]:
        """The errors that `sift` found in these rows, renumbered relative to `places`."""
        own = self._fault_of[places] if self._faults else places[:0]
        found = ((self._faults[index], np.flatnonzero(own == index)) for index in np.unique(own[own >= 0]))
        return [InputError(fault.cause, rows.tolist(), fault.column) for fault, rows in found]

    def encoded(self, baseline: Baseline) -> "Batch":
        self.encode(baseline, 0)
        return self

    def encode(self, baseline: Baseline, start: int) -> tuple[Array, dict[int, str]]:
        """The rows from `start` on, and the unseen labels among them."""
        if self._encoded is None or self._encoded[0] is not baseline or len(self._encoded[1]) < len(self) - start:
            try:
                raw, novel = self._raw(baseline, start) if start < len(self) else (np.empty((0, 0)), {})
            except InputError as error:
                raise InputError(error.cause, [start + row for row in error.rows], error.column) from None
            self._encoded = baseline, baseline.encoder.standardise(raw), novel
        _, rows, novel = self._encoded
        return rows[len(rows) - max(len(self) - start, 0) :], novel

    def _raw(self, baseline: Baseline, start: int) -> tuple[Array, dict[int, str]]:
        encoder = baseline.encoder
        if self._matrix is not None and self._matrix.dtype != object and encoder.all_numbers:
            return encoder.from_matrix(self._matrix[start:]), {}
        if not self._are_dicts:
            return encoder.from_table(self.table[start:], baseline.optional)
        if self._rows and not baseline.optional.all():
            self._require_some_key(encoder, self._rows[start:])
        return encoder.from_table(self.table[start:], np.ones_like(baseline.optional))

    def _require_some_key(self, encoder: Encoder, dicts: Sequence[Mapping[Any, Any]]) -> None:
        """A key that is left out is a blank, but a dict with no monitored column at all is a mistake."""
        found = self.table.column_names
        keys = {found[place] for column in encoder.inputs for place in respellings(column.name, found, ())}
        known = {*keys, *(key.split(".")[0] for key in keys), *encoder.input_labels}
        if lacking := [place for place, row in enumerate(dicts) if known.isdisjoint(row)]:
            raise missing_columns(encoder.input_labels, [str(name) for name in dicts[lacking[0]]], lacking)

    def unlike_texts(self, baseline: Baseline) -> dict[str, list[tuple[int, str]]]:
        """For each text column, the texts that are unlike any in the reference, with their row indices."""
        encoder, found = baseline.encoder, {}
        for summary in (each for each in encoder.summaries if not each.channels):
            topics = self.encode(baseline, 0)[0][:, np.searchsorted(encoder.owners, summary.first)]
            if (places := np.flatnonzero(topics == summary.topics.unlike)).size:
                [column] = locate([summary.source], self.table.column_names)
                texts = to_labels(plain(self.table.column(column)).take(places)).to_pylist()
                found[summary.source] = [
                    (place, text[:LONGEST_EXAMPLE]) for place, text in zip(places.tolist(), texts, strict=True)
                ]
        return found

    def column(self, name: str) -> pa.Array:
        """One of the reference's columns as it came; blank if the rows lack it."""
        found = self.table.schema.names
        [place] = match_names([name], self._names if self._names and is_positional(found) else found)
        return pa.nulls(len(self)) if place is None else plain(self.table.column(place))

    def ids(self, name: str) -> Array:
        """A column's hashes."""
        if self._ids is None:
            self._ids = hashes_of(plain(self.table.column(locate([name], self.table.column_names)[0])))
        return self._ids

    def times(self, time: TimeColumn) -> pa.Array:
        if self._times is None:
            self._times = time.require(self.table, self._names)
        return self._times

    def seconds(self, wall: WallClock, time: TimeColumn) -> Array:
        """Each row's time on the wall clock, or NaN."""
        if self._seconds is None or self._seconds[0] != wall:
            self._seconds = wall, wall.read(self.times(time))
        return self._seconds[1]

    def wall_seconds(self, baseline: Baseline, time: TimeColumn | None) -> Array | None:
        """As `seconds`, on the baseline's clock; None if that cannot read the times."""
        return self.seconds(baseline.wall, time) if baseline.wall and time else None

    def time_at(self, time: TimeColumn, row: int) -> str | float | None:
        """A row's time as text or a number, or None if it is blank."""
        cell = self.times(time)[row : row + 1]
        if cell.null_count:
            return None
        if pa.types.is_integer(cell.type):
            return cell[0].as_py()
        if pa.types.is_temporal(cell.type):
            return cell.cast(pa.string())[0].as_py()
        if is_text(cell) and _DATE.match(text := cell[0].as_py()):
            return text
        [number], _ = parse_numbers(cell)
        if not math.isfinite(number):
            return cell.cast(pa.string())[0].as_py()
        return int(number) if number.is_integer() else float(number)


class _Subset(Batch):
    def __init__(
        self,
        whole: Batch,
        places: Array | slice,
        count: int,
        names: list[str] | None,
        encoded: _Encoded | None,
        are_dicts: bool,
    ) -> None:
        self._whole, self._places, self._count, self._are_dicts = whole, places, count, are_dicts
        self._rows, self._matrix, self._names, self._encoded = None, None, names, encoded

    def _own(self, whole: Any) -> Any:
        return whole[self._places] if isinstance(self._places, slice) else whole.take(self._places)

    @cached_property
    def table(self) -> pa.Table:
        return self._own(self._whole.table)

    @property
    def has_names(self) -> bool:
        return self._whole.has_names

    def ids(self, name: str) -> Array:
        return self._whole.ids(name)[self._places]

    def times(self, time: TimeColumn) -> pa.Array:
        return self._own(self._whole.times(time))

    def seconds(self, wall: WallClock, time: TimeColumn) -> Array:
        return self._whole.seconds(wall, time)[self._places]
