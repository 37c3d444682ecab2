"""A file, a folder, a glob or a Delta table as one stream."""

import os
import re
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from typing import Any

import pyarrow as pa

from streamot.errors import InputError, warn
from streamot.pipeline.protocols import Source
from streamot.tables.partitions import with_partitions
from streamot.tables.time_column import TimeColumn

from ..cursor import IDLE, Cursor, Item
from ..outage import Outage, UnavailableError
from .delta import DeltaStream
from .formats import read_stream
from .lakes import SparkLog, delta_root
from .ordering import in_time_order
from .storage import Disk, File, GoneError, Storage
from .text import TextOptions
from .totals import without_totals

#: The key under which a position holds the Delta table's position. Its other keys are files.
_DELTA = "delta"
#: Listing a folder again takes at most this share of the time.
_LISTING_SHARE = 0.1
#: Seconds for which a run without `follow` retries an unreachable store.
_RETRY_SECONDS = 60.0


class FileSource(Source):
    """Reads files in the natural order of their names; with `follow`, also those that arrive later."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        follow: bool = False,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        header: bool | None = None,
        sheet: str | None = None,
        accept_gaps: bool = False,
    ) -> None:
        self._follow, self._accept_gaps = follow, accept_gaps
        self._options = TextOptions(encoding, delimiter, decimal, header, sheet)
        self._storage = storage = _storage_for(os.fspath(path), self._options)
        self.identity, self._outage = storage.identity, Outage(storage.name)
        self._items: Generator[Item] | None = None
        self._time: TimeColumn | None = None
        self._spark_log = SparkLog(storage)
        try:
            files = storage.files()
            #: Whether rows are left out that checkpoint format 1 read as data: totals, or a Delta table's removed
            #: files.
            self.amended = delta_root(storage, (file.key for file in files)) is not None
        except (UnavailableError, GoneError) as error:
            raise InputError(f"cannot read {storage.name}: {error}") from None
        if not (follow or files or self.amended):
            raise InputError(f"{storage.name}: no files {'match' if storage.is_glob else 'in this folder'}")
        self.is_finite = not (follow or storage.is_pipe(storage.root))

    def use_time(self, time: TimeColumn) -> None:
        self._time = time

    def open(self, position: Any) -> None:
        #: For each file begun: its cursor's position, and its stamp once it was read to the end.
        self._progress: dict[str, Any] = dict(position or {})
        self._delta_position = self._progress.pop(_DELTA, None)
        self._delta: DeltaStream | None = None
        self._cursor: Cursor | None = None
        self._queue: deque[File] = deque()
        self._listed, self._next_try = False, 0.0

    def read(self, limit: int, wait: float) -> pa.Table | None:
        if not self._cursor and not self._queue and (pause := self._next_try - time.monotonic()) > 0:
            time.sleep(min(wait, pause))
            return IDLE
        try:
            table = self._read(limit)
        except UnavailableError as error:
            self._leave_file()
            self._queue, self._listed = deque(), False
            if not self._follow and self._outage.seconds > _RETRY_SECONDS:
                raise InputError(f"cannot read {self._storage.name}: {error}") from None
            self._outage.note(str(error))
            self._next_try = time.monotonic() + self._outage.back_off
            return IDLE
        if table is None or table or not self._cursor:
            self._outage.end()
        return table

    def _read(self, limit: int) -> pa.Table | None:
        while True:
            if self._cursor is None:
                if not self._queue and (self._follow or self._delta or not self._listed):
                    self._list()
                if not self._queue:
                    return IDLE if self._follow else None
                self._begin(self._queue.popleft())
            assert self._cursor
            try:
                if (table := self._cursor.read(limit)) is not None:
                    return _completed(table, self._file) if table else table
            except GoneError:
                self._miss(self._file.name)
            self._leave_file(self._file.stamp)

    def position(self) -> Any:
        return self._position(self._cursor and self._cursor.position())

    def position_before(self, row: int) -> Any:
        return self._position(self._cursor and self._cursor.position_before(row))

    def _position(self, at: Any) -> dict[str, Any]:
        position = self._progress | ({self._file.key: {"at": at, "done": None}} if at else {})
        delta = self._delta.position() if self._delta else self._delta_position
        return position | ({_DELTA: delta} if delta else {})

    def locate(self, row: int) -> str:
        return self._cursor.locate(row) if self._cursor else self._storage.name

    def origins(self) -> Callable[[int], tuple[str, int | None]]:
        return self._cursor.origins() if self._cursor else super().origins()

    def changes_since(self, position: Any) -> dict[str, bool]:
        if _DELTA in (read := position or {}):
            return {}
        try:
            files = self._spark_log.committed(self._storage.files())
        except (UnavailableError, GoneError) as error:
            raise InputError(f"cannot read {self._storage.name}: {error}") from None
        return {file.name: file.key in read for file in files if read.get(file.key, {}).get("done") != file.stamp}

    def is_up(self) -> bool:
        return not self._outage

    def close(self) -> None:
        if self._items is not None:
            self._items.close()

    def content_if(self, start: bytes) -> bytes | None:
        """The content of the source, if it is a single file that begins with `start`."""
        storage = self._storage
        try:
            if storage.is_glob or storage.is_folder(storage.root) or storage.is_pipe(storage.root):
                return None
            with storage.open(storage.root) as file:
                return file.read() if file.peek(len(start)).startswith(start) else None
        except (UnavailableError, GoneError, InputError) as error:
            raise InputError(f"cannot read {storage.name}: {error}") from None

    def reads_path(self, path: str) -> bool:
        return isinstance(self._storage, Disk) and self._storage.reads_path(path)

    def _list(self) -> None:
        """Queue the files with rows left, starting with the one that a checkpoint left half read."""
        start, progress = time.monotonic(), self._progress
        files = [] if self._delta else self._plain_files()
        if self._delta:
            files = self._delta.unread(progress)
        elif self._follow:
            files = self._storage.whole(files)
        self._queue, self._listed = deque(sorted(files, key=lambda file: file.key not in progress)), True
        if self._follow and not files:
            self._next_try = start + max(self._storage.pause, (time.monotonic() - start) / _LISTING_SHARE)

    def _plain_files(self) -> list[File]:
        """The files with unread rows, or none if the folder turns out to be a Delta table."""
        files = {file.key: file for file in self._spark_log.committed(self._storage.files())}
        unread = [file for key, file in files.items() if self._progress.get(key, {}).get("done") != file.stamp]
        if (unread or not self._listed) and (root := delta_root(self._storage, (file.key for file in unread))):
            # If files were already read as a plain folder, replay the log from its first commit and skip them.
            position = self._delta_position or ({} if self._progress else None)
            self._delta = DeltaStream(self._storage, root, self._follow, self._accept_gaps, position, self._time)
            return []
        if self._follow:
            # Forget deleted files, so that the position stays small if the folder is cleaned regularly.
            for key in self._progress.keys() - files.keys():
                del self._progress[key]
        return unread

    def _begin(self, file: File) -> None:
        self._file, self._items = file, self._read_file(file)
        self._cursor = Cursor(self._items, file.name, self._progress.get(file.key, {}).get("at"))

    def _leave_file(self, stamp: list[int] | None = None) -> None:
        if self._cursor:
            self._progress[self._file.key] = {"at": self._cursor.position(), "done": stamp}
        self._cursor = None

    def _read_part(self, file: File) -> Iterator[Item]:
        try:
            yield from self._read_file(file)
        except GoneError:
            self._miss(file.name)

    def _miss(self, name: str) -> None:
        if not self._delta:
            raise InputError(f"{name}: the file was removed before it was read")
        self._delta.gap(f"{os.path.basename(name)} was removed before it was read, as VACUUM does")

    def _read_file(self, file: File) -> Generator[Item]:
        def note(count: int) -> None:
            self.amended = True
            warn(f"{file.name}: leaving out {count} row(s) of totals under the table")

        if file.parts and self._time:
            items: Iterator[Item] = (
                _completed(item, part) if isinstance(item, pa.Table) and item else item
                for part in file.parts
                for item in self._read_part(part)
            )
            yield from in_time_order(items, self._time, self._storage.name)
            return
        with self._storage.open(file.key) as stream:
            items = read_stream(stream, file.name, self._options, self._storage.local_path(file.key))
            items = self._delta.live_rows(file, items) if self._delta else items
            # Totals can be recognised only at the end of a file, and a pipe's rows must not be held back for that.
            yield from items if self._delta or self._storage.is_pipe(file.key) else without_totals(items, note)


def _completed(table: pa.Table, file: File) -> pa.Table:
    for name in (name for name in file.columns if name not in table.column_names):
        table = table.append_column(name, pa.nulls(len(table)))
    return with_partitions(table, file.partitions)


def _storage_for(path: str, options: TextOptions) -> Storage:
    if not re.match(r"(?!file:)[a-zA-Z][\w+.-]+://", path):
        return Disk(path, options)
    from .remote import Remote

    return Remote(path)
