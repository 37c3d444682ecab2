"""Rows to a file, or to standard output."""

import base64
import csv
import io
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.parquet

from streamot.errors import InputError
from streamot.pipeline.protocols import RowSink
from streamot.tables.rows import concatenate, from_ipc, to_ipc
from streamot.tables.values import plain

_FORMATS = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".jsonl": "json",
    ".ndjson": "json",
    ".parquet": "parquet",
    ".arrow": "arrow",
    ".feather": "arrow",
}
#: The size in bytes of the length prefix before each table in a spool.
_LENGTH = 8


def json_rows(table: pa.Table) -> list[bytes]:
    """Times keep all their digits, as text."""
    columns = [each.cast(pa.string()) if pa.types.is_temporal(each.type) else each for each in table.columns]
    return [orjson.dumps(row, _as_json) for row in pa.table(columns, table.column_names).to_pylist()]


def _as_json(value: Any) -> str:
    return base64.b64encode(value).decode() if isinstance(value, bytes) else str(value)


class StandardOutput(RowSink):
    """Writes JSON Lines. Output cannot be undone, so a resumed run may repeat the rows since its checkpoint."""

    identity = "standard output"

    def __init__(self, _: str) -> None:
        self._file = sys.stdout.buffer

    def write_rows(self, table: pa.Table) -> None:
        self._file.write(b"\n".join([*json_rows(table), b""]))
        self._file.flush()


class FileOutput(RowSink):
    """Writes each row exactly once, across crashes. Until the source has ended, the file's name ends in ".partial".

    Text is written in its final form. For Parquet and Arrow, the partial file is a spool of tables that is converted at
    the end.
    """

    def __init__(self, path: str) -> None:
        self._path = Path(path.removeprefix("file://"))
        self._partial = self._path.with_name(f"{self._path.name}.partial")
        if self._path.suffix.lower() not in _FORMATS:
            raise InputError(f"cannot tell the format of {self._path.name}; end it in one of {', '.join(_FORMATS)}")
        if self._path.is_dir():
            raise InputError(f"cannot write {self._path}: it is a folder")
        self.identity, self._format = os.path.abspath(self._path), _FORMATS[self._path.suffix.lower()]
        self.unfinished = str(self._partial)
        self._is_text = self._format not in ("parquet", "arrow")
        self._file: Any = None

    def open(self, position: Any, run: str) -> None:
        position = position or {"size": 0, "rows": 0, "header": None}
        size: int | None = position["size"]
        self._rows: int = position["rows"]
        self._header: list[str] | None = position["header"]
        with self._faults():
            if self._rows and not self._partial.exists() and self._path.exists():
                self._reopen_finished()
            self._file = open(self._partial, "a+b")  # noqa: SIM115 - open until close()
            if not self._is_text:
                size = self._end_of_rows()
            if size is None or self._file.seek(0, os.SEEK_END) < size:
                raise InputError(
                    f"cannot resume: {self._path} lacks rows that were written; use a new checkpoint folder"
                )
            self._file.truncate(size)
            self._file.seek(size)

    def _reopen_finished(self) -> None:
        """Turn the finished output back into a partial file, since the source may have grown after it ended."""
        temporary = self._partial.with_suffix(".tmp")
        if self._is_text:
            shutil.copyfile(self._path, temporary)
        else:
            with temporary.open("wb") as file, pa.memory_map(str(self._path)) as whole:
                if self._format == "parquet":
                    batches = pyarrow.parquet.ParquetFile(whole).iter_batches()
                else:
                    batches = map((reader := pa.ipc.open_file(whole)).get_batch, range(reader.num_record_batches))
                file.writelines(_spooled(pa.table(batch)) for batch in batches)
        temporary.replace(self._partial)

    def _end_of_rows(self) -> int | None:
        rows, tables = 0, self._tables()
        self._file.seek(0)
        while rows < self._rows and (table := next(tables, None)) is not None:
            rows += len(table)
        return self._file.tell() if rows == self._rows else None

    def _tables(self) -> Iterator[pa.Table]:
        self._file.seek(0)
        while (size := int.from_bytes(self._file.read(_LENGTH))) and len(data := self._file.read(size)) == size:
            yield from_ipc(data)

    def write_rows(self, table: pa.Table) -> None:
        if self._format == "json":
            data = b"\n".join([*json_rows(table), b""])
        else:
            data = self._delimited(table) if self._is_text else _spooled(table)
        with self._faults():
            self._file.write(data)
        self._rows += len(table)

    def _delimited(self, table: pa.Table) -> bytes:
        """Arrow's own writer would quote every cell that came from a text file, numbers too."""
        header, out = self._header or table.column_names, io.StringIO()
        if new := [name for name in table.column_names if name not in header]:
            raise InputError(
                "the header was written from the first rows, which lacked it; write to .jsonl or .parquet", (), new[0]
            )
        columns = [_cells(table[name]) if name in table.column_names else [None] * len(table) for name in header]
        writer = csv.writer(out, delimiter=",\t"[self._format == "tsv"])
        writer.writerows([] if self._header else [header])
        writer.writerows(zip(*columns, strict=True))
        self._header = header
        return out.getvalue().encode()

    def flush(self) -> Any:
        with self._faults():
            self._file.flush()
            os.fsync(self._file.fileno())
        return {"size": self._file.tell(), "rows": self._rows, "header": self._header}

    def finish(self) -> None:
        with self._faults():
            if self._is_text:
                self._partial.replace(self._path)
                return
            # Promote each column to a type that fits every table, since it may be blank or integer in only some.
            schema = concatenate([table[:0] for table in self._tables()] or [pa.table({})]).schema
            temporary = self._partial.with_suffix(".tmp")
            with temporary.open("wb") as file:
                with (pyarrow.parquet.ParquetWriter if self._format == "parquet" else pa.ipc.new_file)(
                    file, schema
                ) as out:
                    for table in self._tables():
                        out.write_table(concatenate([schema.empty_table(), table]).cast(schema))
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(self._path)
            self._partial.unlink()

    def close(self) -> None:
        if self._file is not None:
            # Closing the raw file drops what a failed write left in the buffer.
            self._file.raw.close()

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"cannot write {self._path}: {getattr(error, 'strerror', None) or error}") from None


def _spooled(table: pa.Table) -> bytes:
    return len(data := to_ipc(table)).to_bytes(_LENGTH) + data


def _cells(column: pa.ChunkedArray) -> list[str | None]:
    """Lists, structs and bytes are written as in JSON."""
    kind = (own := plain(column)).type
    if pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind):
        return [each and _as_json(each) for each in own.to_pylist()]
    if pa.types.is_nested(kind):
        return [None if each is None else orjson.dumps(each, _as_json).decode() for each in own.to_pylist()]
    return own.cast(pa.string()).to_pylist()
