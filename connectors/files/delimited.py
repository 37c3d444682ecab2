"""Reading CSV. Every cell stays text, so that the model decides a column's type and the first rows do not."""

import re
from collections.abc import Iterator
from functools import reduce
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamot.errors import BadRecordError, InputError, warn

from ..cursor import Item
from .decimals import DecimalMarks
from .dialect import Dialect, records, sniff
from .text import LONGEST_LINE, TextOptions


def read_csv(chunks: Iterator[bytes], name: str, options: TextOptions) -> Iterator[Item]:
    head = b""
    for lines in chunks:
        head += lines
        # A live stream may send its header alone, which is too little to detect the dialect from.
        if len(head.strip().splitlines()) >= 3:
            break
    dialect = sniff(head.decode(), options)
    if not dialect.names:
        return
    if dialect.titles:
        warn(f"{name}: skipped {dialect.titles} line(s) of title above the table")
    head = b"".join(head.splitlines(keepends=True)[dialect.skip :])
    marks = DecimalMarks(dialect.names, dialect.delimiter, options.decimal)
    for chunk in _whole_records(chain([head], chunks), dialect.delimiter):
        if isinstance(chunk, BadRecordError):
            yield chunk
            continue
        items, has_commas = list(_parse(chunk, dialect)), (b'"' if dialect.delimiter == "," else b",") in chunk
        # Detect decimal marks on the whole chunk, so that a bad record does not shorten the sample.
        if tables := [item for item in items if isinstance(item, pa.Table)]:
            whole = marks.applied(pa.concat_tables(tables), has_commas)
        for item in items:
            if isinstance(item, pa.Table):
                item, whole = whole[: len(item)], whole[len(item) :]
            yield item


def _whole_records(chunks: Iterator[bytes], delimiter: str) -> Iterator[bytes | BadRecordError]:
    """Chunks that do not end inside a quoted cell."""
    quoted = re.compile(rb'(?<![^\r\n%s])"(?:[^"]++|"")*+("|\Z)' % re.escape(delimiter.encode()))
    held = b""
    for chunk in chunks:
        chunk, held = held + chunk, b""
        if chunk.count(b'"') % 2:
            start = record = 0
            for cell in quoted.finditer(chunk):
                previous = max(chunk.rfind(end, start, cell.start()) for end in (b"\n", b"\r"))
                record, start = max(record, previous + 1), cell.end()
                if not cell[1]:
                    chunk, held = chunk[:record], chunk[record:]
        if chunk:
            yield chunk
        if len(held) > LONGEST_LINE:
            raise InputError(f"a quote is not closed within the limit of {LONGEST_LINE // 2**20} MiB")
    if held:
        # Only the line with the open quote is lost.
        first, *rest = held.splitlines(keepends=True)
        yield BadRecordError(f"a quote is never closed, in {first[:60].decode(errors='replace')!r}")
        yield from _whole_records(iter([b"".join(rest)]), delimiter)


def _parse(chunk: bytes, dialect: Dialect) -> Iterator[Item]:
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(chunk),
            pyarrow.csv.ReadOptions(column_names=dialect.names, use_threads=False, block_size=len(chunk) + 1),
            pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(dialect.names, pa.string()), null_values=[""], strings_can_be_null=True
            ),
        )
    except pa.ArrowInvalid:
        table = None
    # Arrow takes a quote after a space for part of the text.
    if table is None or f'{dialect.delimiter} "'.encode() in chunk:
        yield from _parse_by_record(chunk, dialect)
    elif table.num_columns > 1 and all(column.null_count for column in table.columns):
        yield table.filter(reduce(pc.or_, (column.is_valid() for column in table.columns)))
    else:
        yield table


def _parse_by_record(chunk: bytes, dialect: Dialect) -> Iterator[Item]:
    """The slow path, which can tell which records are malformed."""
    width, rows = len(dialect.names), list[list[str]]()

    def table() -> pa.Table:
        columns = [pa.array([row[i] or None for row in rows], pa.string()) for i in range(width)]
        rows.clear()
        return pa.table(columns, dialect.names)

    for cells in records(chunk.decode(), dialect.delimiter):
        if not any(cell.strip() for cell in cells):
            continue
        if len(cells) >= width and not any(cell.strip() for cell in cells[width:]):
            rows.append(cells)
            continue
        if rows:
            yield table()
        lacking = dialect.names[len(cells)] if len(cells) < width else None
        cause = f"the row has {len(cells)} fields, not {width}" + ("; is it cut short?" if lacking else "")
        yield BadRecordError(cause, column=lacking)
    if rows:
        yield table()
