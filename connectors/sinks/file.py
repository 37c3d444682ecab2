"""Events as lines of JSON in a file."""

import os
import re
from collections.abc import Mapping
from io import BufferedRandom
from pathlib import Path
from typing import Any

from streamot.errors import InputError, warn
from streamot.pipeline.protocols import Sink, to_json


class FileSink(Sink):
    """Writes each event exactly once, across crashes and repeated runs.

    An event that is already in the file at the current offset is skipped. If the file has something else there, the
    lines written since the checkpoint are replaced. Lines from before the run's first start are never touched.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = os.fspath(path).removeprefix("file://")
        # Such a path may be a webhook's address without its scheme, so the rest of it may be secret.
        if absent := [each for each in Path(self._path).parents if not each.exists()]:
            shown = re.sub(r"[^/]*@|\?.*", "", str(absent[-1]))
            raise InputError(
                f"cannot write events: there is no folder {shown}; a webhook's address begins with https://"
            )
        self.identity = os.path.abspath(self._path)
        self._file: BufferedRandom | None = None
        self._offset = self._kept = 0

    def open(self, position: Any, run: str) -> None:
        try:
            self._file = open(self._path, "a+b")  # noqa: SIM115 - open until close()
            size = self._file.seek(0, os.SEEK_END)
        except OSError as error:
            raise InputError(f"cannot write events to {self._path}: {error.strerror or 'not a regular file'}") from None
        self._offset, self._kept = (position["offset"], position["kept"]) if position else (0, size)
        if size < max(self._offset, self._kept):
            warn(f"{self._path} is shorter than at the checkpoint; earlier events are not written again")
            self._offset = self._kept = size

    def write(self, event: Mapping[str, Any]) -> None:
        assert self._file is not None
        file, line = self._file, to_json(event).encode() + b"\n"
        try:
            file.seek(self._offset)
            if file.read(len(line)) != line:
                end = file.truncate(max(self._offset, self._kept))
                file.seek(max(end - 1, 0))
                line = line if file.read(1) in (b"", b"\n") else b"\n" + line
                file.write(line)
                file.flush()
                self._offset = end
            self._offset += len(line)
        except OSError as error:
            raise self._failed(error) from None

    def flush(self) -> Any:
        assert self._file is not None
        try:
            if os.path.isfile(self._path):
                os.fsync(self._file.fileno())
        except OSError as error:
            raise self._failed(error) from None
        return {"offset": self._offset, "kept": self._kept}

    def close(self) -> None:
        if self._file is not None:
            # Closing the raw file drops what a failed write left in the buffer.
            self._file.raw.close()

    def _failed(self, error: OSError) -> InputError:
        return InputError(f"cannot write events to {self._path}: {error.strerror}; what was saved before is intact")
