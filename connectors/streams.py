"""Sources that can be read only once: standard input and Python iterables."""

import queue
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pyarrow as pa

from streamot.errors import BadRecordError, InputError
from streamot.pipeline.protocols import Source
from streamot.tables.rows import gather, is_batch, to_table
from streamot.tables.time_column import TimeColumn

from .cursor import IDLE, Cursor, Item
from .files.formats import read_stream
from .files.text import TextOptions


class _OnePass(Source):
    """On resuming, a stream that begins as before is skipped up to the position. Any other is taken as new rows."""

    _cursor: Cursor

    def read(self, limit: int, wait: float) -> pa.Table | None:
        self._wait = wait
        return self._cursor.read(limit)

    def position(self) -> Any:
        return self._cursor.position()

    def position_before(self, row: int) -> Any:
        return self._cursor.position_before(row)

    def locate(self, row: int) -> str:
        return self._cursor.locate(row)

    def origins(self) -> Callable[[int], tuple[str, int | None]]:
        return self._cursor.origins()


class IterableSource(_OnePass):
    """Rows, batches, or river's (features, target) pairs; or one array or table."""

    def __init__(self, items: Any) -> None:
        whole = is_batch(items) or isinstance(items, Mapping)
        if not whole and not hasattr(items, "__iter__"):
            raise InputError(f"wanted a path, an address, rows or an iterable, got {type(items).__name__}")
        self.identity = "python"
        self._items, self._live = [items] if whole else items, isinstance(items, Iterator)
        self._whole = whole
        self._time: TimeColumn | None = None

    def use_time(self, time: TimeColumn) -> None:
        self._time = time

    def open(self, position: Any) -> None:
        self._cursor = Cursor(self._tables(), "the stream", position, self._live)

    def _tables(self) -> Iterator[Item]:
        for rows in self._items if self._whole else gather(self._items):
            batch = self._time.with_index(rows) if self._time else rows
            if isinstance(batch, list):
                yield from _convert(batch)
            elif isinstance(batch, Mapping) or hasattr(batch, "schema"):
                yield to_table(batch)
            else:
                # In pieces, because converting copies.
                yield from (to_table(batch[start : start + 65_536]) for start in range(0, len(batch) or 1, 65_536))


def _convert(rows: list[Any]) -> Iterator[Item]:
    try:
        yield to_table(rows)
    except InputError as error:
        if error.row is None:
            raise
        start = 0
        for row in [*error.rows, len(rows)]:
            if row > start:
                yield from _convert(rows[start:row])
            if row < len(rows):
                yield BadRecordError(error.cause)
            start = row + 1


class StdinSource(_OnePass):
    """Standard input, in any format that a file may have."""

    def __init__(
        self,
        _: str = "-",
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        header: bool | None = None,
        sheet: str | None = None,
    ) -> None:
        self.identity = "standard input"
        self._options = TextOptions(encoding, delimiter, decimal, header, sheet)

    def open(self, position: Any) -> None:
        self._cursor = Cursor(self._receive(), self.identity, position, live=True)

    def _receive(self) -> Iterator[Item]:
        """Read on another thread, so that a silent pipe does not hold up checkpoints or a stop."""
        items: queue.Queue[Item | BaseException | None] = queue.Queue(2)

        def produce() -> None:
            try:
                # Not sys.stdin's own buffer, whose lock Python needs at exit.
                with open(sys.stdin.fileno(), "rb", closefd=False) as stream:
                    for item in read_stream(stream, self.identity, self._options):
                        items.put(item)
                items.put(None)
            except Exception as error:
                items.put(error)

        threading.Thread(target=produce, daemon=True).start()
        while True:
            try:
                item = items.get(timeout=self._wait)
            except queue.Empty:
                item = IDLE
            if item is None:
                return
            if isinstance(item, BaseException) and not isinstance(item, BadRecordError):
                raise item
            yield item
