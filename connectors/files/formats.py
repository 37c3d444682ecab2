"""Telling a stream's format from its content, and reading it as tables."""

import io
import re
import tempfile
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain

import pyarrow as pa

from streamot.errors import BadRecordError, InputError
from streamot.storage.state import MAGIC
from streamot.tables.rows import to_table

from ..cursor import Item
from .delimited import read_csv
from .jsonlines import LARGEST_ARRAY, is_comment, read_json_array, read_json_lines
from .text import TextOptions, whole_lines
from .workbooks import XLS, XLSX, read_workbook

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4", b"BZh9": "bz2"}
PARQUET, ARROW_FILE, ARROW_STREAM = b"PAR1", b"ARROW1", b"\xff\xff\xff\xff"
BINARY = (*_COMPRESSIONS, PARQUET, ARROW_FILE, ARROW_STREAM, XLSX, XLS)
_OTHERS = (b"Obj\x01", b"ORC\n", b"ORC\x11", b"ORC\0")
#: An array of rows, after any byte-order mark, within so many bytes. A line such as [1, 2] is one row of JSON Lines.
_ARRAY, _START = re.compile(rb"[\xef\xbb\xbf\xfe\xff]*\s*\[\s*[\[{\]]"), 4096
#: What libraries raise on bytes that are cut short or damaged.
DAMAGE = (pa.ArrowException, OSError, EOFError, zlib.error, UnicodeError)


def read_stream(stream: io.BufferedReader, name: str, options: TextOptions, path: str | None = None) -> Iterator[Item]:
    """The stream's items. `path` is the regular file that it reads, if there is one."""
    try:
        head = stream.peek(8)[:8]
        if codec := next((codec for magic, codec in _COMPRESSIONS.items() if head.startswith(magic)), None):
            stream, path = io.BufferedReader(pa.CompressedInputStream(stream, codec), 2**16), None
            head = stream.peek(8)[:8]
        if head.startswith(ARROW_STREAM):
            yield from map(checked, pa.ipc.open_stream(stream))
        elif head.startswith((PARQUET, ARROW_FILE)):
            with _as_file(stream, path) as local:
                yield from _read_parquet(local) if head.startswith(PARQUET) else _read_arrow_file(local)
        elif head.startswith((XLSX, XLS)):
            with _as_file(stream, path) as local:
                yield from read_workbook(local, name, options, zipped=head.startswith(XLSX))
        elif head.startswith(MAGIC):
            raise InputError(
                "this is a profile or a checkpoint, and holds no rows; in Python, open it with streamot.load"
            )
        elif head.startswith(_OTHERS):
            raise InputError("this is an Avro or ORC file, which streamot does not read; write it as Parquet")
        elif _ARRAY.match(stream.peek(_START)[:_START].replace(b"\0", b"")):
            yield from read_json_array(whole_lines(stream, name, options.encoding, LARGEST_ARRAY))
        else:
            yield from _read_text(whole_lines(stream, name, options.encoding), name, options)
    except DAMAGE as error:
        detail = " ".join(str(error).split())[:160]
        yield BadRecordError(f"the file is truncated or damaged, and the rest of it cannot be read ({detail})")


def checked(batch: pa.RecordBatch | pa.Table) -> pa.Table:
    # Arrow trusts the offsets in what it reads, and a damaged one would crash the process.
    batch.validate(full=True)
    return to_table(batch).replace_schema_metadata(None)


@contextmanager
def _as_file(stream: io.BufferedReader, path: str | None) -> Iterator[str]:
    """For formats whose index is at the end."""
    if path is not None:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        with open(f"{folder}/data", "wb", buffering=0) as copy:
            while data := stream.read(2**20):
                try:
                    while data:
                        data = data[copy.write(data) :]
                except OSError as error:
                    raise InputError(f"cannot keep a copy in {tempfile.gettempdir()}: {error.strerror}") from None
        yield copy.name


def _read_parquet(path: str) -> Iterator[Item]:
    from pyarrow.parquet import ParquetFile

    with ParquetFile(path, pre_buffer=False, buffer_size=2**20, page_checksum_verification=True) as file:
        if file.metadata.num_rows:
            group = file.metadata.row_group(0)
            values = sum(group.column(i).num_values for i in range(group.num_columns))
            size = min(max(2**20 * group.num_rows // max(values, 1), 64), 65_536)
            yield from _one_ahead(map(checked, file.iter_batches(size, use_threads=False)))


def _read_arrow_file(path: str) -> Iterator[Item]:
    with pa.memory_map(path) as mapped, pa.OSFile(path) as file:
        # Reading frees each batch after use; only a file of huge batches is better mapped.
        huge = file.size() > 2**27 * pa.ipc.open_file(file).num_record_batches
        reader = pa.ipc.open_file(mapped if huge else file)
        yield from (checked(reader.get_batch(i)) for i in range(reader.num_record_batches))


def _one_ahead(tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    """Decode the next table on another thread while the model works on this one."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, tables, None)
        while (table := coming.result()) is not None:
            coming = pool.submit(next, tables, None)
            yield table


def _read_text(chunks: Iterator[bytes], name: str, options: TextOptions) -> Iterator[Item]:
    first = next((chunk for chunk in chunks if chunk.strip()), b"")
    lines = [line.strip() for line in first[:65_536].splitlines() if line.strip() and not is_comment(line)][:3]
    line = lines[0][:4096] if lines else b""
    if line == b"{":
        raise InputError("this is one JSON object; wanted an array of records, or JSON Lines with one on each line")
    if line == b"[" or line.startswith((b"[{", b"[[")):
        return read_json_array(chain([first], chunks))
    objects = any(re.match(rb'\{".*\}$', other) for other in lines)
    if objects or line.startswith(b"{") or (line.startswith(b"[") and line.count(b"[") == 1 and line.endswith(b"]")):
        return read_json_lines(chain([first], chunks))
    return read_csv(chain([first], chunks), name, options)
