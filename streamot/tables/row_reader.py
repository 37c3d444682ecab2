"""The fast path for rows that come one at a time."""

import math
from collections.abc import Collection, Hashable, Sequence
from datetime import datetime
from operator import itemgetter
from typing import Any

import numpy as np

from ..kernels.jit import Array
from .columns import CODE, TEXT, VECTOR
from .encoding import Encoder, novel_code
from .rows import Row
from .values import BLANKS
from .wall_clock import WallClock

_NUMBERS = frozenset([float, int, bool, np.float64, np.float32, np.int64, np.int32])


class RowReader:
    """Reads a row of plain numbers and labels without Arrow. Any other row is left to `Batch`.

    With a `wall` clock, the row must have a time, which is appended to its values. The row must also have values in the
    `filled` columns, None in the `empty` ones, and no columns besides the `known` ones.
    """

    def __init__(
        self,
        encoder: Encoder,
        first: int,
        time_column: Hashable | None,
        wall: WallClock | None,
        filled: Sequence[str],
        empty: Sequence[str],
        known: Collection[Hashable],
    ) -> None:
        self.encoder, self.first, self._known = encoder, first, {*known, *encoder.input_labels}
        self._filled = {name: encoder.names.index(name) for name in filled}
        self._empty = {name: encoder.names.index(name) for name in empty}
        self._usable = all(column.kind not in (VECTOR, CODE, TEXT) for column in encoder.inputs)
        self._width = len(encoder.names) if time_column is None or str(time_column) in encoder.names else -1
        # The first key is repeated so that one column also gives a tuple.
        self._by_name = itemgetter(*encoder.input_labels, encoder.input_labels[0])
        self._by_place = itemgetter(*encoder.places, encoder.places[0])
        self._codes = [encoder.codes.get(column.name) for column in encoder.inputs]
        self._novel: dict[int, str] = {}
        self._wall, self._time = wall, time_column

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
            if len(row) > len(values) and not row.keys() <= self._known:
                return None
        elif kind in (list, tuple) and len(row) == self._width:
            values = self._by_place(row)[:-1]
        else:
            return None
        for name, place in self._filled.items():
            value = row.get(name) if kind is dict else row[place]
            if _may_be_blank(value):
                return None
        for name, place in self._empty.items():
            if (row.get(name) if kind is dict else row[place]) is not None:
                return None
        if not (self.encoder.all_numbers and _NUMBERS.issuperset(map(type, values))):
            values = [self._number(value, codes) for value, codes in zip(values, self._codes, strict=True)]
            if not self._usable or None in values:
                return None
        try:
            math.hypot(*values)
        except OverflowError:  # An int that no float holds.
            return None
        if self._wall is None:
            return values
        time = row.get(self._time, NotImplemented) if kind is dict else row[self.encoder.names.index(str(self._time))]
        return None if (seconds := self._wall.read_one(time)) is None or seconds != seconds else (*values, seconds)

    def _number(self, value: Any, codes: dict[str, int] | None) -> float | None:
        if value is None:
            return math.nan
        if codes is None:
            return value if type(value) in _NUMBERS else None
        if type(value) is not str:
            return None
        if value in codes:
            return codes[value]
        if value != value.strip() or value.lower() in BLANKS or not (value.isprintable() and value.isascii()):
            return None
        self._novel[code := novel_code(value)] = value
        return code

    def encode(self, rows: Sequence[Sequence[float]]) -> tuple[Array, Array | None]:
        """The rows that `read` gave, encoded; and their times, if there is a clock."""
        raw = np.array(rows, float)
        if self._wall is None:
            return self.encoder.standardise(self.encoder.completed(raw)), None
        return self.encoder.standardise(np.ascontiguousarray(self.encoder.completed(raw[:, :-1]))), raw[:, -1]

    def take_novel(self) -> dict[int, str]:
        novel, self._novel = self._novel, {}
        return novel


def _may_be_blank(value: Any) -> bool:
    if type(value) is str:
        return value.strip().lower() in BLANKS
    return not (type(value) in _NUMBERS or isinstance(value, datetime)) or value != value
