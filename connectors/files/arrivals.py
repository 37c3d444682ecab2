"""Deciding whether a file that has appeared in a folder is completely written."""

import os
import signal
import sys
import time
from contextlib import suppress

from streamot.errors import BadRecordError, InputError

from .formats import BINARY, read_stream
from .text import TextOptions

#: Seconds for which a file must be unchanged before it is read: if it looks complete, if it is text that stops in
#: mid-line, and if it is binary and cannot be read to its end (it is then reported as damaged).
_QUIET, _QUIET_MID_LINE, _QUIET_BROKEN = 1.5, 10.0, 600.0


class Arrivals:
    def __init__(self, options: TextOptions) -> None:
        self._options = options
        #: For each pending file: its size and mtime, when those were first seen, and the seconds they must hold for.
        self._seen: dict[str, tuple[tuple[int, int], float, float | None]] = {}

    def whole(self, paths: list[str]) -> list[str]:
        """The paths of the files that are ready to be read."""
        self._seen = {path: self._seen[path] for path in paths if path in self._seen}
        ready, now = [], time.monotonic()
        for path in paths:
            # A file may be renamed or removed while it is looked at.
            with suppress(FileNotFoundError):
                if self._time_left(path, now) <= 0:
                    ready.append(path)
        return ready

    def _time_left(self, path: str, now: float) -> float:
        status = os.stat(path)
        stamp = (status.st_size, status.st_mtime_ns)
        old, since, needed = self._seen.get(path, (None, now, None))
        if old != stamp or not status.st_size or _is_open_for_writing(path):
            since, needed = now, None
        if needed is None and now - since >= _QUIET:
            needed = self._quiet_seconds(path)
        self._seen[path] = stamp, since, needed
        return since + (needed or _QUIET) - now

    def _quiet_seconds(self, path: str) -> float:
        with open(path, "rb") as file:
            if not file.peek(8).startswith(BINARY):
                file.seek(max(os.fstat(file.fileno()).st_size - 4, 0))
                return _QUIET if file.read().rstrip(b"\0").endswith((b"\n", b"\r")) else _QUIET_MID_LINE
            last = None
            try:
                for item in read_stream(file, path, self._options, path):
                    last = item
            except InputError:
                return _QUIET
            return _QUIET_BROKEN if isinstance(last, BadRecordError) else _QUIET


def _is_open_for_writing(path: str) -> bool:
    """Linux refuses a read lease on a file that any process is writing. Other systems offer no such test."""
    if sys.platform != "linux":
        return False
    import fcntl

    with open(path, "rb") as file:
        try:
            # If a writer opened the file during the lease, the default signal would kill this process.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False
