"""Tables kept for reading again, in bounded memory."""

import tempfile
import weakref
from collections.abc import Iterator

import pyarrow as pa

from ..errors import InputError
from .rows import from_ipc, to_ipc

#: Beyond this size in bytes, the tables move to an anonymous temporary file, which is deleted with the object.
_IN_MEMORY = 16 * 2**20


class Spool:
    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 - closed with the object
        weakref.finalize(self, self._file.close)

    def append(self, table: pa.Table) -> None:
        data = to_ipc(table)
        try:
            self._file.seek(0, 2)
            self._file.write(len(data).to_bytes(8, "little"))
            self._file.write(data)
        except OSError as error:
            cause = f"cannot keep a copy of the reference in {tempfile.gettempdir()}: {error.strerror}"
            raise InputError(f"{cause}; point TMPDIR at a folder with room, or use a shorter reference") from None

    def __iter__(self) -> Iterator[pa.Table]:
        self._file.seek(0)
        while length := int.from_bytes(self._file.read(8), "little"):
            yield from_ipc(self._file.read(length))
