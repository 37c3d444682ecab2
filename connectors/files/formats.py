"""Detecting a stream's format from its content, and reading it as tables."""

import io
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

import pyarrow as pa

from streamot.errors import BadRecordError, InputError
from streamot.storage.state import MAGIC

from ..cursor import Item
from .columnar import checked, read_arrow_file, read_parquet
from .delimited import read_csv
from .dialect import looks_like_a_table
from .jsonarray import read_json_array
from .jsonlines import is_comment, read_json_lines
from .text import TextOptions, whole_lines
from .workbooks import XLS, XLSX, read_workbook

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}
_COMPRESSIONS |= {b"BZh%d%s" % (level, start): "bz2" for level in range(1, 10) for start in (b"1AY&", b"\x17rE8")}
PARQUET, ARROW_FILE, ARROW_STREAM = b"PAR1", b"ARROW1", b"\xff\xff\xff\xff"
BINARY = (*_COMPRESSIONS, PARQUET, ARROW_FILE, ARROW_STREAM, XLSX, XLS)
_OTHERS = (b"Obj\x01", b"ORC\n", b"ORC\x11", b"ORC\0")
#: The start of a JSON array of rows, after any byte-order mark, and the number of bytes in which it is looked for. A
#: line such as [1, 2] does not match: it is one row of JSON Lines.
_ARRAY, _START = re.compile(rb"[\xef\xbb\xbf\xfe\xff]*\s*\[\s*[\[{\]]"), 4096
#: What libraries raise on bytes that are cut short or damaged.
DAMAGE = (pa.ArrowException, OSError, EOFError, zlib.error, UnicodeError)


def holds_rows(head: bytes) -> bool:
    """Whether a file that starts with these bytes is data, and not prose."""
    text = head.decode("utf-16" if head[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    lines = text[: text.rfind("\n") + 1]
    return head.startswith(BINARY) or bool(re.match(r'\s*(\{\s*"|\[\s*\{)', text)) or looks_like_a_table(lines)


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
                yield from read_parquet(local) if head.startswith(PARQUET) else read_arrow_file(local)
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
            yield from read_json_array(whole_lines(stream, name, options.encoding, ends=b"\n\r,"))
        else:
            yield from _read_text(whole_lines(stream, name, options.encoding), name, options)
    except MemoryError:
        raise InputError("a part of the file expands beyond the limit of this process's memory") from None
    except DAMAGE as error:
        detail = " ".join(str(error).split())[:160]
        yield BadRecordError(f"the file is truncated or damaged, and the rest of it cannot be read ({detail})")


@contextmanager
def _as_file(stream: io.BufferedReader, path: str | None) -> Iterator[str]:
    """A path to the stream's content, copied to a temporary file if need be, for formats whose index is at the end."""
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
