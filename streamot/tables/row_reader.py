"""The short cut for rows that come one at a time."""

import math
from collections.abc import Hashable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from ..kernels.jit import Array
from .columns import VECTOR
from .encoding import Encoder, novel_code
from .rows import Row
from .values import BLANKS

_NUMBERS = frozenset([float, int, bool, np.float64, np.float32, np.int64, np.int32])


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
