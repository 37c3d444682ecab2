"""Whether a file that has turned up in a folder is whole."""

import os
import signal
import sys
import time
from contextlib import suppress

from streamot.errors import BadRecordError, InputError

from .formats import BINARY, read_stream
from .text import TextOptions

#: Seconds without a change before a file is read: one that looks whole, text that stops in mid-line,
#: and a binary file that cannot be read to its end, which is then reported as damaged.
_QUIET, _QUIET_MID_LINE, _QUIET_BROKEN = 1.5, 10.0, 600.0


class Arrivals:
    def __init__(self, options: TextOptions) -> None:
        self._options = options
        #: For each waiting file: its size and time, when that was first seen, and how long it must last.
        self._seen: dict[str, tuple[tuple[int, int], float, float | None]] = {}

    def whole(self, paths: list[str]) -> list[str]:
        """Those of the files that are ready."""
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
            needed = self._patience(path)
        self._seen[path] = stamp, since, needed
        return since + (needed or _QUIET) - now

    def _patience(self, path: str) -> float:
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
    """Linux refuses a read lease on a file that any process is writing. Elsewhere there is no telling."""
    if sys.platform != "linux":
        return False
    import fcntl

    with open(path, "rb") as file:
        try:
            # Should a writer turn up during the lease, the default signal would end this process.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False
