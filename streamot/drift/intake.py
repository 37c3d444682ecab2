"""How rows reach the monitor: as a batch, one at a time, or to be kept for a reference."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..kernels.jit import Array
from ..rows import RECORDS, Row, Rows, concatenate, is_named, is_positional, to_matrix, to_table
from ..state import saved
from ..values import BLANKS, match_names, missing_column, parse_numbers, plain
from .baseline import Baseline
from .columns import VECTOR
from .encoding import Encoder, novel_code


class Batch:
    """The rows of one call, converted no further than needed."""

    def __init__(self, rows: Rows, baseline: Baseline | None) -> None:
        self._rows, self._matrix = rows, None
        self._encoded: tuple[Baseline, Array, dict[int, str]] | None = None
        self._names = baseline.encoder.names if baseline else None
        if not is_named(rows):
            self._rows = self._matrix = to_matrix(rows, len(self._names) if self._names else None)

    def __len__(self) -> int:
        return len(self.table if self._matrix is None else self._matrix)

    @cached_property
    def table(self) -> pa.Table:
        return to_table(self._rows)

    def subset(self, places: Array) -> "Batch":
        """Some of the rows, in rising order. They stay encoded if they were."""
        if len(places) == len(self):
            return self
        return _Subset(self, places)

    def encoded(self, baseline: Baseline) -> "Batch":
        self.encode(baseline, 0)
        return self

    def encode(self, baseline: Baseline, start: int) -> tuple[Array, dict[int, str]]:
        """The rows from `start` on, and the unseen labels among them."""
        if self._encoded is None or self._encoded[0] is not baseline:
            try:
                raw, novel = self._raw(baseline, start) if start < len(self) else (np.empty((0, 0)), {})
            except InputError as error:
                raise InputError(error.cause, [start + row for row in error.rows], error.column) from None
            self._encoded = baseline, baseline.encoder.standardise(raw), novel
        return self._encoded[1:]

    def _raw(self, baseline: Baseline, start: int) -> tuple[Array, dict[int, str]]:
        encoder = baseline.encoder
        if self._matrix is not None and self._matrix.dtype != object and encoder.all_numbers:
            return encoder.from_matrix(self._matrix[start:]), {}
        if self._matrix is None and isinstance(self._rows, list | tuple):
            self._require_keys(baseline, self._rows[start:])
        return encoder.from_table(self.table[start:], baseline.optional)

    def _require_keys(self, baseline: Baseline, records: Sequence[Mapping[Any, Any]]) -> None:
        """Refuse a dict that lacks a column, as would happen had it come alone."""
        found = self.table.column_names
        names = [column.name for column in baseline.encoder.columns]
        for place, optional, label in zip(
            match_names(names, found), baseline.optional, baseline.encoder.labels, strict=True
        ):
            if place is not None and not optional and self.table.column(place).null_count:
                key = found[place]
                lacking = [i for i, row in enumerate(records) if not {key, key.split(".")[0], label} & row.keys()]
                if lacking:
                    raise missing_column(label, [str(name) for name in records[lacking[0]]], lacking)

    def value(self, name: Hashable, row: int) -> str | float | None:
        """One cell, as text or a number."""
        found = self.table.column_names
        [place] = match_names([str(name)], self._names if self._names and is_positional(found) else found)
        if place is None:
            if self.table.schema.metadata == RECORDS:
                return None
            raise missing_column(name, found)
        cell = plain(self.table.column(place)[row : row + 1])
        if cell.null_count:
            return None
        if pa.types.is_integer(cell.type):
            return cell[0].as_py()
        [number], _ = parse_numbers(cell)
        if pa.types.is_temporal(cell.type) or not math.isfinite(number):
            return cell.cast(pa.string())[0].as_py()
        return int(number) if number.is_integer() else float(number)


class _Subset(Batch):
    def __init__(self, whole: Batch, places: Array) -> None:
        self._whole, self._places = whole, places
        self._rows, self._matrix, self._names, self._encoded = None, None, whole._names, None
        if whole._encoded and len(whole._encoded[1]) == len(whole):
            self._encoded = whole._encoded[0], whole._encoded[1][places], whole._encoded[2]

    def __len__(self) -> int:
        return len(self._places)

    @cached_property
    def table(self) -> pa.Table:
        return self._whole.table.take(self._places)


class RowReader:
    """Reads a row of plain numbers and labels without Arrow. Any other row is left to `Batch`."""

    def __init__(self, encoder: Encoder, first: int, time_column: Hashable | None) -> None:
        self.encoder, self.first = encoder, first
        self._usable = all(column.kind != VECTOR for column in encoder.columns)
        self._width = len(encoder.names) if time_column is None or str(time_column) in encoder.names else -1
        # The first key is repeated so that one column also gives a tuple.
        self._by_name = itemgetter(*encoder.labels, encoder.labels[0])
        self._by_place = itemgetter(*encoder.places, encoder.places[0])
        self._codes = [encoder.codes.get(column.name) for column in encoder.columns]
        self._novel: dict[int, str] = {}

    def read(self, row: Row) -> Sequence[float] | None:
        kind = type(row)
        if kind is np.ndarray and row.ndim == 1:
            row, kind = row.tolist(), list
        elif kind in _NUMBERS:
            row, kind = [row], list
        if kind is dict:
            try:
                values = self._by_name(row)[:-1]
            except KeyError:
                return None
        elif kind in (list, tuple) and len(row) == self._width:
            values = self._by_place(row)[:-1]
        else:
            return None
        if self.encoder.all_numbers and _NUMBERS.issuperset(map(type, values)):
            return values
        numbers = [self._number(value, codes) for value, codes in zip(values, self._codes, strict=True)]
        return numbers if self._usable and None not in numbers else None  # type: ignore[return-value]

    def _number(self, value: Any, codes: dict[str, int] | None) -> float | None:
        if value is None:
            return math.nan
        if codes is None:
            return value if type(value) in _NUMBERS else None
        if type(value) is not str or value != value.strip() or value.lower() in BLANKS or not value.isprintable():
            return None
        if value in codes:
            return codes[value]
        if not value.isascii():
            return None
        self._novel[code := novel_code(value)] = value
        return code

    def encode(self, rows: Sequence[Sequence[float]]) -> Array:
        return self.encoder.standardise(np.array(rows, float))

    def take_novel(self) -> dict[int, str]:
        novel, self._novel = self._novel, {}
        return novel


_NUMBERS = frozenset([float, int, bool, np.float64, np.float32, np.int64, np.int32])


@saved
@dataclass(frozen=True)
class WarmUp:
    """Rows kept until they make a reference, as Arrow IPC streams."""

    pieces: list[Array] = field(default_factory=list)
    rows: int = 0

    def extended(self, table: pa.Table) -> "WarmUp":
        if self.pieces and is_positional(table.column_names):
            names = pa.ipc.open_stream(pa.py_buffer(self.pieces[0])).schema.names
            if table.num_columns != len(names):
                raise InputError(f"wanted rows of shape (n, {len(names)}), got shape {table.shape}")
            table = table.rename_columns(names)
        if len(self.pieces) >= 16:
            return WarmUp().extended(concatenate([self.table(), table]))
        table = pa.table([plain(column) for column in table.columns], table.column_names)
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        return WarmUp([*self.pieces, np.frombuffer(sink.getvalue(), np.uint8)], self.rows + len(table))

    def table(self) -> pa.Table:
        return concatenate([pa.ipc.open_stream(pa.py_buffer(piece)).read_all() for piece in self.pieces])

    def without(self, rows: Sequence[int]) -> "WarmUp":
        return WarmUp().extended(self.table().take(np.delete(np.arange(self.rows), rows))) if rows else self
