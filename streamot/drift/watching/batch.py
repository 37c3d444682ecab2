"""The rows of one call to a monitor."""

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from ...errors import InputError, warn
from ...kernels.jit import Array
from ...tables.encoding import missing_columns
from ...tables.rows import RECORDS, Rows, is_named, is_positional, to_matrix, to_table
from ...tables.values import is_text, match_names, missing_column, parse_numbers, plain, to_labels
from ..reference.baseline import Baseline
from ..reference.cycles import to_slots
from ..reference.volume import instants_and_offsets

#: Rows as a baseline encoded them, with the unseen labels among them.
_Encoded: TypeAlias = tuple[Baseline, Array, dict[int, str]]
#: Text that starts so is no number, which spares a slow search for all the ways to write one.
_DATE = re.compile(r"\d{4}[-/]")


class Batch:
    """The rows of one call, converted no further than needed."""

    def __init__(self, rows: Rows, baseline: Baseline | None) -> None:
        self._rows, self._matrix = rows, None
        self._encoded: _Encoded | None = None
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
        encoded = self._encoded if self._encoded and len(self._encoded[1]) == len(self) else None
        return _Subset(self, places, self._names, encoded and (encoded[0], encoded[1][places], encoded[2]))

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
                    raise missing_columns([label], [str(name) for name in records[lacking[0]]], lacking)

    def slots(self, baseline: Baseline, name: Hashable | None) -> Array:
        """The half-hour of each row by the baseline's clock, or -1."""
        if baseline.clock is None or (column := self.column(name)) is None:
            return np.full(len(self), -1, np.int32)
        slots = to_slots(baseline.clock.wall.read(column := plain(column)))
        if (unread := np.flatnonzero(slots < 0)).size > column.null_count and to_labels(
            column.take(unread)
        ).drop_null():
            warn(
                f"some values of {name!r} are no ISO times with an hour, nor epoch numbers, "
                "so their rows are judged only on what has no cycle"
            )
        return slots

    def instants(self, baseline: Baseline, name: Hashable | None, start: int) -> tuple[Array, Array] | None:
        """From `start` on, each row's instant and its zone's offset, if the baseline has a volume."""
        if baseline.volume is None:
            return None
        if (column := self.column(name)) is None:
            return np.full(len(self) - start, np.nan), np.zeros(len(self) - start)
        return instants_and_offsets(baseline.volume.wall, plain(column[start:]))

    def column(self, name: Hashable) -> pa.ChunkedArray | None:
        """None if records lack it."""
        found = self.table.column_names
        [place] = match_names([str(name)], self._names if self._names and is_positional(found) else found)
        if place is None and self.table.schema.metadata != RECORDS:
            raise missing_column(name, found)
        return None if place is None else self.table.column(place)

    def value(self, name: Hashable, row: int) -> str | float | None:
        """One cell, as text or a number."""
        if (column := self.column(name)) is None:
            return None
        cell = plain(column[row : row + 1])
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
    def __init__(self, whole: Batch, places: Array, names: list[str] | None, encoded: _Encoded | None) -> None:
        self._whole, self._places = whole, places
        self._rows, self._matrix, self._names, self._encoded = None, None, names, encoded

    def __len__(self) -> int:
        return len(self._places)

    @cached_property
    def table(self) -> pa.Table:
        return self._whole.table.take(self._places)
