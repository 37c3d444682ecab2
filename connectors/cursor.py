"""A resumable position in a stream that can only be read from its start."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, TypeAlias

import pyarrow as pa

from streamot.errors import BadRecordError, CheckpointError, InputError, message_at
from streamot.tables.rows import RECORDS

#: What readers yield: a table, or one record that could not be read. An empty table means that no rows are ready yet.
Item: TypeAlias = "pa.Table | BadRecordError"
IDLE = pa.table({})
#: The most bytes of a live stream that are buffered while it is compared with a checkpoint's position.
_MOST_REPLAY_BYTES = 64 * 2**20


class Cursor:
    """Counts records, good and bad, and recognises a stream on resuming by its first row and the last row read.

    A `live` stream is also fingerprinted at rows 1, 3, 7, 15, ... If any fingerprint differs, the stream is taken to
    continue from the position instead of replaying from the start.
    """

    def __init__(self, items: Iterator[Item], name: str, position: dict[str, Any] | None, live: bool = False) -> None:
        self._items, self._name, self._live = items, name, live
        self._target = position if position and position["records"] else None
        self._keys = KnownKeys(position["keys"] if position else ())
        self._held, self._last, self._previous = IDLE, IDLE, IDLE
        self._marks: list[list[Any]] = []
        #: The tables that a live stream gave while it looked like a replay, kept in case they turn out to be new rows.
        self._passed: list[pa.Table] | None = [] if live and self._target else None
        self._records = self._start = 0

    def read(self, limit: int) -> pa.Table | None:
        if self._target:
            return self._catch_up(self._target)
        table = self._take(limit)
        return self._keys.complete(table) if table else table

    def position(self) -> dict[str, Any]:
        if self._target:
            return self._target
        return self._at(self._records, self._last)

    def position_before(self, row: int) -> dict[str, Any]:
        """The position before this row of the last table, or before the last bad record."""
        return self._at(self._start + row, self._last[:row] if row else self._previous)

    def _at(self, records: int, rows: pa.Table) -> dict[str, Any]:
        last, marks = _fingerprint(rows[-1:]) if len(rows) else None, [m for m in self._marks if m[0] < records]
        return {"records": records, "marks": marks, "last": last, "keys": list(self._keys.names)}

    def locate(self, row: int) -> str:
        return f"{self._name}, row {self._start + row}"

    def origins(self) -> Callable[[int], tuple[str, int | None]]:
        name, start = self._name, self._start
        return lambda row: (name, start + row)

    def _take(self, limit: int) -> pa.Table | None:
        if not len(self._held):
            self._start = self._records
            try:
                item = next(self._items, None)
            except InputError as error:
                place = self.locate(error.row or 0) if self._records else self._name
                raise InputError(message_at(error, place)) from None
            if isinstance(item, BadRecordError):
                self._records, self._previous, self._last = self._records + 1, self._last, IDLE
                raise BadRecordError(message_at(item, self.locate(0)))
            if not item:
                return item
            self._held = item
        self._previous, self._last, self._held = self._last, self._held[:limit], self._held[limit:]
        self._start, self._records = self._records, self._records + len(self._last)
        for power in range(self._start.bit_length(), self._records.bit_length() if self._live else 1):
            row = 2**power - 1 - self._start
            self._marks = [*self._marks, [2**power - 1, _fingerprint(self._last[row : row + 1])]]
        return self._last

    def _catch_up(self, target: dict[str, Any]) -> pa.Table | None:
        """Skip one table of rows that were read before. The caller sees an idle source, so it can still stop."""
        try:
            table = self._take(target["records"] - self._records)
        except BadRecordError:
            table = IDLE
        if table is None:
            if self._live and not self._records:
                return None
            raise self._changed(f"ends after {self._records:,} of the {target['records']:,} rows already read")
        if table and self._passed is not None:
            self._passed.append(table)
        known = [*target["marks"], [target["records"] - 1, target["last"]]]
        for number, mark in known:
            row = number - self._start
            if 0 <= row < len(table) and mark not in (None, _fingerprint(table[row : row + 1])):
                if self._passed is None:
                    raise self._changed(f"has another row {number}")
                self._items = chain(self._passed, [self._held], self._items)
                self._records, self._marks, self._last, self._held = target["records"], target["marks"], IDLE, IDLE
                break
        if self._records == target["records"]:
            self._target = None
        if self._target is None or sum(each.nbytes for each in self._passed or ()) > _MOST_REPLAY_BYTES:
            self._passed = None
        return IDLE

    def _changed(self, how: str) -> CheckpointError:
        cause = f"cannot resume: {self._name} is not the source that the checkpoint read: it {how}"
        return CheckpointError(f"{cause}. With --scheduled, a monitor replays a corrected file")


def _fingerprint(row: pa.Table) -> str:
    """A hash of a row that does not depend on the types and blank columns that the rest of its batch gave it."""
    cells = {}
    for name, column in zip(row.column_names, row.columns, strict=True):
        if not column.null_count:
            try:
                cells[name] = repr(column.cast(pa.float64(), safe=False)[0].as_py())
            except pa.ArrowException:
                cells[name] = str(column.cast(pa.string())[0] if pa.types.is_temporal(column.type) else column[0])
    return hashlib.sha256(repr(sorted(cells.items())).encode()).hexdigest()[:16]


class KnownKeys:
    """Once a key has been seen, adds it as a blank column to any later batch of records that lacks it."""

    def __init__(self, names: Sequence[str] = ()) -> None:
        self.names = dict.fromkeys(names)

    def complete(self, table: pa.Table) -> pa.Table:
        if table.schema.metadata != RECORDS:
            return table
        found = dict.fromkeys(table.column_names)
        if absent := [name for name in self.names if name not in found]:
            table = pa.table(
                [*table.columns, *[pa.nulls(len(table))] * len(absent)], [*found, *absent], metadata=RECORDS
            )
        if len(self.names) < 2000:
            self.names |= found
        return table
