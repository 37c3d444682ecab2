"""Turning bytes in any encoding into whole lines of UTF-8."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from io import BufferedIOBase

from streamot.errors import InputError, warn

LONGEST_LINE = 16 * 2**20
_CHUNK = 2**20
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@dataclass(frozen=True)
class TextOptions:
    """How a text file is written, and which `sheet` of a workbook to read. An option that is None is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"unknown encoding {self.encoding!r}") from None
        if self.delimiter is not None and not re.fullmatch(r"[\t !#-~]", self.delimiter):
            raise InputError(f"the delimiter must be one character, got {self.delimiter!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', got {self.decimal!r}")


def whole_lines(stream: BufferedIOBase, name: str, encoding: str | None, ends: bytes = b"\n\r") -> Iterator[bytes]:
    """Chunks of UTF-8 that end in one of the bytes in `ends`, each yielded as soon as the stream has it."""
    held: list[bytes] = []
    warned, blank = False, 0
    for data in _as_utf8(stream, encoding):
        if (blank := (blank + len(data)) * data.isspace()) > LONGEST_LINE:
            raise InputError(f"a stretch of blank lines is longer than the limit of {LONGEST_LINE // 2**20} MiB")
        cut = max(map(data.rfind, ends)) + 1
        if cut or not data:
            chunk, held = b"".join([*held, data[:cut]]), []
            chunk = chunk.replace(codecs.BOM_UTF8, b"").rstrip(b"\x1a")
            if b"\0" in chunk[:4096] and chunk[:4096].count(b"\0") > 8 and not chunk[:4096].isascii():
                raise InputError("this is not CSV, JSON, Parquet, Arrow or Excel")
            if not _is_utf8(chunk):
                chunk = b"".join(line if _is_utf8(line) else _from_windows(line) for line in chunk.splitlines(True))
                if not warned:
                    warn(f"{name} is not UTF-8, and is read as Windows-1252; if that is wrong, give its encoding")
                warned = True
            if chunk:
                yield chunk
        held.append(data[cut:])
        if sum(map(len, held)) > LONGEST_LINE:
            raise InputError(f"a line is longer than the limit of {LONGEST_LINE // 2**20} MiB")


def _as_utf8(stream: BufferedIOBase, encoding: str | None) -> Iterator[bytes]:
    """The stream's bytes, recoded if they are known not to be UTF-8, and lastly an empty chunk."""
    data = stream.read1(_CHUNK)
    if data.startswith(codecs.BOM_UTF8):
        encoding = None
    else:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding or _unmarked(data[:200]))
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    try:
        while data:
            if recoded := decoder.decode(data).encode() if decoder else data:
                yield recoded
            data = stream.read1(_CHUNK)
        if decoder:
            decoder.decode(b"", final=True)
    except UnicodeError as error:
        raise InputError(f"the text is cut short or is not {encoding}: {getattr(error, 'reason', error)}") from None
    yield b""


def _unmarked(head: bytes) -> str | None:
    """UTF-16 without a byte-order mark shows as a zero in every other byte."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _from_windows(line: bytes) -> bytes:
    # Western languages put accents among plain letters; other scripts fill whole words.
    if not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", line):
        return line.decode("cp1252").encode()
    raise InputError("the text is neither UTF-8 nor Windows-1252; give its encoding, as in --encoding cp1251")
