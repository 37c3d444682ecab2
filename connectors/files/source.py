"""A file, a folder or a glob as one stream."""

import glob
import os
import re
import time
from collections import deque
from collections.abc import Generator
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamot.errors import InputError
from streamot.pipeline.protocols import Source

from ..cursor import IDLE, Cursor, Item
from .arrivals import Arrivals
from .formats import read_stream
from .text import TextOptions

#: What writers call a file until it is whole, and the notes that they leave beside the data.
_NOT_DATA = re.compile(
    r"^[._~]|(\.(tmp|temp|part|partial|crc|inprogress|crdownload|swp|md)|~)$|^(readme|licen[cs]e)\b", re.I
)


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
    ) -> None:
        self._path = os.path.expanduser(os.fspath(path).removeprefix("file://"))
        self.identity = os.path.abspath(self._path)
        self._follow, self._options = follow, TextOptions(encoding, delimiter, decimal, header)
        self._is_glob = not os.path.exists(self._path) and any(mark in self._path for mark in "*?[")
        if not self._is_glob and not os.path.exists(self._path):
            raise InputError(f"{self._path}: no such file or folder")
        if not follow and not self._list():
            raise InputError(f"{self._path}: no files {'match' if self._is_glob else 'in this folder'}")
        self._items: Generator[Item] | None = None

    def open(self, position: Any) -> None:
        #: For each file begun: its cursor's position, and its size and time once it was read to the end.
        self._files: dict[str, dict[str, Any]] = dict(position or {})
        self._cursor: Cursor | None = None
        self._arrivals = Arrivals(self._options)
        self._queue = self._unread()
        self._listed = time.monotonic()

    def read(self, limit: int, wait: float) -> pa.Table | None:
        while True:
            if self._cursor is None:
                if not self._queue and self._follow:
                    time.sleep(wait)
                    if time.monotonic() - self._listed > 0.5:
                        self._queue, self._listed = self._unread(), time.monotonic()
                if not self._queue:
                    return IDLE if self._follow else None
                self._cursor = self._begin(self._queue.popleft())
            if (table := self._cursor.read(limit)) is not None:
                return table
            self._files[self._current] = {"at": self._cursor.position(), "done": self._stamp}
            self._cursor = None

    def position(self) -> Any:
        if self._cursor is None:
            return dict(self._files)
        return self._files | {self._current: {"at": self._cursor.position(), "done": None}}

    def locate(self, row: int) -> str:
        return self._cursor.locate(row) if self._cursor else self._path

    def close(self) -> None:
        if self._items is not None:
            self._items.close()

    def reads_path(self, path: str) -> bool:
        if self._is_glob:
            # Of a glob, only the files that it finds now are known.
            return os.path.realpath(path) in map(os.path.realpath, self._list())
        written, root = Path(path).resolve(), Path(self._path).resolve()
        return written.is_relative_to(root) and not any(map(_NOT_DATA.search, written.relative_to(root).parts))

    def _begin(self, path: str) -> Cursor:
        self._current, self._stamp = os.path.abspath(path), _stamp(path)
        self._items = self._read_file(path)
        return Cursor(self._items, path, self._files.get(self._current, {}).get("at"))

    def _read_file(self, path: str) -> Generator[Item]:
        try:
            file = open(path, "rb")  # noqa: SIM115 - only a failure to open is to be caught
        except OSError as error:
            raise InputError(str(error.strerror)) from None
        with file:
            yield from read_stream(file, path, self._options, path if os.path.isfile(path) else None)

    def _list(self) -> list[str]:
        if self._is_glob:
            found = [Path(name) for name in glob.glob(self._path, recursive=True)]
            paths = [str(path) for path in found if path.is_file() and not _NOT_DATA.search(path.name)]
        elif os.path.isdir(self._path):
            paths = []
            for folder, folders, names in os.walk(self._path):
                folders[:] = [name for name in folders if not _NOT_DATA.search(name)]
                paths += [os.path.join(folder, name) for name in names if not _NOT_DATA.search(name)]
        else:
            return [self._path]
        return sorted(paths, key=_natural)

    def _unread(self) -> deque[str]:
        """The files with rows left, starting with the one that a checkpoint left half read."""
        paths = {os.path.abspath(path): path for path in self._list()}
        if self._follow:
            # Forgetting files that are gone bounds the position of a folder that is tidied.
            self._files = {key: entry for key, entry in self._files.items() if key in paths}
        unread = [key for key in paths if self._files.get(key, {}).get("done") != _stamp(key)]
        unread.sort(key=lambda key: key not in self._files)
        names = [paths[key] for key in unread]
        return deque(self._arrivals.whole(names) if self._follow else names)


def _stamp(path: str) -> list[int]:
    try:
        status = os.stat(path)
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns]


def _natural(path: str) -> list[Any]:
    """Sorts part-2 before part-10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path))]
