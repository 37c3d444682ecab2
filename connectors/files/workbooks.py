"""Reading one sheet of an Excel workbook."""

import csv
import io
import re
import shutil
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from itertools import chain, islice
from tempfile import TemporaryFile
from typing import IO, Any

import pyarrow as pa

from streamot.errors import InputError, warn
from streamot.extras import import_extra
from streamot.tables.columns import listing

from ..cursor import Item
from .decimals import DecimalMarks
from .delimited import read_csv
from .layout import find_table, is_empty
from .text import TextOptions

XLSX, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
#: The limit on a workbook's unpacked size. Its shared strings are held in memory, and a small zip can be huge.
MOST_BYTES = 2**30
#: Rows in one chunk. The first chunk is also used to locate the table in the sheet.
_ROWS = 2000
#: Sheets are compared by length up to this row count, so that a cover or a page of notes loses to a longer sheet.
_TABLE_ROWS = 50

#: Excel has no more rows than this.
_MOST_ROWS = 2**20
#: A formula cell with no saved value (empty text counts as a value), looked for in a sheet's first `_SEARCHED` bytes.
_UNSAVED = re.compile(rb'<c (?![^>]*t="str")[^>]*>\s*<f(?:[^>]*/>|[^>]*>[^<]*</f>)\s*(?:<v\s*/>|<v></v>)?\s*</c>')
_SEARCHED = 2**22
_STRICT = re.compile(rb"""(?<==["'])http://purl\.oclc\.org/ooxml/(\w+)/""")
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"
#: A cell formatted as a time holds a date too if its value is over this number of days. A smaller value is a duration
#: or a time of day.
_MOST_DAYS = 366

#: The rows of each visible or requested sheet, by the sheet's name.
_Sheets = dict[str, Iterator[Sequence[Any]]]


def read_workbook(path: str, name: str, options: TextOptions, zipped: bool) -> Iterator[Item]:
    """The cells go through the CSV reader, so that titles, headers and blanks are detected in the same way."""
    with open(path, "rb") as original, TemporaryFile() as copy:
        try:
            if zipped:
                _check_archive(original, name)
            file = _transitional(original, copy) if zipped else original
            with warnings.catch_warnings(action="ignore"):
                sheets = (_xlsx_sheets if zipped else _xls_sheets)(file, options.sheet)
            rows = _chosen(sheets, name, options.sheet)
            columns, notes, head = find_table(list(islice(rows, _ROWS)))
            if notes:
                warn(f"{name}: leaving out {len(notes)} column(s) of notes beside the table")
            chunks = _as_csv(chain(head, rows), columns, options.decimal)
            yield from read_csv(chunks, name, replace(options, delimiter=",", decimal="."))
        except (InputError, MemoryError):
            raise
        except Exception as error:
            # The libraries raise errors of many kinds on a damaged file.
            raise InputError(
                f"the workbook is damaged, cut short or protected by a password ({type(error).__name__})"
            ) from None


def _check_archive(file: io.BufferedReader, name: str) -> None:
    with closing(zipfile.ZipFile(file)) as archive:
        if not any(each.startswith("xl/") and each.endswith("workbook.xml") for each in archive.namelist()):
            raise InputError("this is a zip archive, or a spreadsheet other than .xlsx; unpack it, or save it as CSV")
        if sum(entry.file_size for entry in archive.infolist()) > MOST_BYTES:
            raise InputError(f"the workbook unpacks to more than the limit of {MOST_BYTES // 2**20:,} MiB")
        sheets = (each for each in archive.namelist() if each.startswith("xl/worksheets/") and each.endswith(".xml"))
        if any(_UNSAVED.search(archive.open(each).read(_SEARCHED)) for each in sheets):
            warn(f"{name} has formulas with no saved value, which are read as blanks; open it in Excel, and save it")


def _transitional(file: IO[bytes], copy: IO[bytes]) -> IO[bytes]:
    """The file itself or, for Strict Open XML, a copy with the Transitional namespaces, which openpyxl needs."""
    with closing(zipfile.ZipFile(file)) as archive:
        main = next(each for each in archive.namelist() if each.endswith("workbook.xml"))
        if not _STRICT.search(archive.open(main).read(_SEARCHED)):
            return file
        with zipfile.ZipFile(copy, "w") as written:
            for name in archive.namelist():
                with archive.open(name) as part, written.open(name, "w") as out:
                    out.write(_STRICT.sub(_TRANSITIONAL, part.read(_SEARCHED)))
                    shutil.copyfileobj(part, out)
    return copy


def _xlsx_sheets(file: IO[bytes], wanted: str | None) -> _Sheets:
    book = import_extra("openpyxl", "excel", "an Excel workbook").load_workbook(file, read_only=True, data_only=True)
    for sheet in book.worksheets:
        # Some writers state a wrong size, which would cut the table short.
        sheet.reset_dimensions()
    shown = (each for each in book.worksheets if each.sheet_state == "visible" or each.title == wanted)
    return {each.title: each.iter_rows(values_only=True) for each in shown}


def _xls_sheets(file: IO[bytes], wanted: str | None) -> _Sheets:
    xlrd = import_extra("xlrd", "excel", "an Excel workbook")
    if len(content := file.read(MOST_BYTES + 1)) > MOST_BYTES:
        raise InputError(f"the workbook is larger than the limit of {MOST_BYTES // 2**20:,} MiB")
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), formatting_info=True)
    readers = {
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
        xlrd.XL_CELL_NUMBER: lambda value: int(value) if value.is_integer() else value,
    }

    def value_of(cell: Any) -> Any:
        if cell.ctype != xlrd.XL_CELL_DATE:
            return readers.get(cell.ctype, str)(cell.value)
        # Only its format tells a duration or a time of day from a date.
        shown = re.sub(
            r'"[^"]*"|\[[^hms\]][^\]]*\]',
            "",
            book.format_map[book.xf_list[cell.xf_index].format_key].format_str.lower(),
        )
        dated = bool(re.search("[dy]|mmm", shown)) or cell.value > _MOST_DAYS
        if "[" in shown or not (dated or 0 <= cell.value < 1):
            return timedelta(milliseconds=round(cell.value * 86_400_000))
        moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
        return moment if dated else moment.time()

    return {
        sheet.name: ([value_of(cell) for cell in row] for row in sheet.get_rows())
        for sheet in book.sheets()
        if not sheet.visibility or sheet.name == wanted
    }


def _chosen(sheets: _Sheets, name: str, wanted: str | None) -> Iterator[Sequence[Any]]:
    """The non-empty rows of the `wanted` sheet, or else of the first sheet that is long enough, or the longest."""
    if wanted is not None and wanted not in sheets:
        raise InputError(f"the workbook has no sheet {wanted!r}; it has {listing(list(sheets))}")
    rows = {title: _filled(sheets[title]) for title in (sheets if wanted is None else [wanted])}
    heads = {title: head for title in rows if (head := list(islice(rows[title], _TABLE_ROWS)))}
    if not heads:
        return iter(())
    chosen = max(heads, key=lambda title: len(heads[title]))
    if others := [title for title in heads if title != chosen]:
        warn(f"{name}: reading the sheet {chosen!r}, and not {listing(others)}; choose with --sheet")
    return chain(heads[chosen], rows[chosen])


def _filled(rows: Iterator[Sequence[Any]]) -> Iterator[Sequence[Any]]:
    for number, row in enumerate(rows):
        if number >= _MOST_ROWS:
            raise InputError(f"the sheet has a row beyond Excel's limit of {_MOST_ROWS:,}")
        if row.count(None) < len(row) and not all(map(is_empty, row)):
            yield row


def _as_csv(rows: Iterator[Sequence[Any]], places: list[int], decimal: str | None) -> Iterator[bytes]:
    marks = DecimalMarks(names := list(map(str, places)), "", decimal)
    while part := list(islice(rows, _ROWS)):
        columns = [[row[place] if place < len(row) else None for row in part] for place in places]
        # Numbers that were stored as text may have a decimal comma.
        texts = [pa.array([cell if isinstance(cell, str) else None for cell in each], pa.string()) for each in columns]
        pairs = zip(columns, marks.applied(pa.table(texts, names), True).columns, strict=True)
        cells = (
            [text or _as_text(cell) for cell, text in zip(own, texts.to_pylist(), strict=True)] for own, texts in pairs
        )
        csv.writer(out := io.StringIO()).writerows(zip(*cells, strict=True))
        yield out.getvalue().encode(errors="replace")


def _as_text(cell: Any) -> str:
    if isinstance(cell, bool):
        return str(cell).lower()
    return "" if cell is None else str(cell.total_seconds() if hasattr(cell, "total_seconds") else cell)
