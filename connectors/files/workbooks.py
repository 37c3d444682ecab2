"""Reading one sheet of an Excel workbook."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import pyarrow as pa

from streamot.errors import InputError, warn
from streamot.extras import import_extra
from streamot.tables.columns import listing

from ..cursor import Item
from .delimited import read_csv
from .dialect import find_decimal_mark
from .text import TextOptions

XLSX, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
#: Of a workbook once unpacked. Its distinct texts are held in memory, and a small file can unpack to any size.
MOST_BYTES = 2**30
#: Rows that are handed on at once. The first so many show where the table stands in the sheet.
_ROWS = 2000
#: A sheet with fewer rows is passed over for a longer one, as a cover or a page of notes.
_TABLE_ROWS = 50

#: The rows of each sheet that is not hidden, by its name.
_Sheets = dict[str, Iterator[Sequence[Any]]]


def read_workbook(path: str, name: str, options: TextOptions, zipped: bool) -> Iterator[Item]:
    """Cells are written out as CSV, so that titles, headers and blanks are found as they are there."""
    with open(path, "rb") as file:
        try:
            with warnings.catch_warnings(action="ignore"):
                sheets = _xlsx_sheets(file) if zipped else _xls_sheets(file)
            rows = _chosen(sheets, name, options.sheet)
            head = list(islice(rows, _ROWS))
            # Numbers that were stored as text may have a decimal comma.
            texts = pa.array([cell for row in head for cell in row if isinstance(cell, str)], pa.string())
            mark = options.decimal or find_decimal_mark(pa.table({"": texts}), ",") or "."
            chunks = _as_csv(chain(head, rows), mark)
            yield from read_csv(chunks, name, replace(options, delimiter=",", decimal=mark))
        except InputError:
            raise
        except Exception as error:
            # The libraries raise errors of many kinds on a damaged file.
            raise InputError(
                f"the workbook is damaged, cut short or protected by a password ({type(error).__name__})"
            ) from None


def _xlsx_sheets(file: io.BufferedReader) -> _Sheets:
    with closing(zipfile.ZipFile(file)) as archive:
        if not any(name.startswith("xl/") and name.endswith("workbook.xml") for name in archive.namelist()):
            raise InputError("this is a zip archive, or a spreadsheet other than .xlsx; unpack it, or save it as CSV")
        if sum(entry.file_size for entry in archive.infolist()) > MOST_BYTES:
            raise InputError(f"the workbook unpacks to more than the limit of {MOST_BYTES // 2**20:,} MiB")
    book = import_extra("openpyxl", "excel", "an Excel workbook").load_workbook(file, read_only=True, data_only=True)
    for sheet in book.worksheets:
        # Some writers state a wrong size, which would cut the table short.
        sheet.reset_dimensions()
    return {each.title: each.iter_rows(values_only=True) for each in book.worksheets if each.sheet_state == "visible"}


def _xls_sheets(file: io.BufferedReader) -> _Sheets:
    xlrd = import_extra("xlrd", "excel", "an Excel workbook")
    if len(content := file.read(MOST_BYTES + 1)) > MOST_BYTES:
        raise InputError(f"the workbook is larger than the limit of {MOST_BYTES // 2**20:,} MiB")
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
    readers = {
        xlrd.XL_CELL_DATE: lambda value: xlrd.xldate_as_datetime(value, book.datemode),
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
        xlrd.XL_CELL_NUMBER: lambda value: int(value) if value.is_integer() else value,
    }
    return {
        sheet.name: ([readers.get(cell.ctype, str)(cell.value) for cell in row] for row in sheet.get_rows())
        for sheet in book.sheets()
        if not sheet.visibility
    }


def _chosen(sheets: _Sheets, name: str, wanted: str | None) -> Iterator[Sequence[Any]]:
    """The rows that are not empty."""
    if wanted is not None and wanted not in sheets:
        raise InputError(f"the workbook has no sheet {wanted!r}; it has {listing(list(sheets))}")
    rows = {
        title: (row for row in sheets[title] if any(cell not in (None, "") for cell in row))
        for title in (sheets if wanted is None else [wanted])
    }
    heads = {title: head for title in rows if (head := list(islice(rows[title], _TABLE_ROWS)))}
    if not heads:
        return iter(())
    chosen = max(heads, key=lambda title: len(heads[title]))
    if others := [title for title in heads if title != chosen]:
        warn(f"{name}: reading the sheet {chosen!r}, and not {listing(others)}; choose with --sheet")
    return chain(heads[chosen], rows[chosen])


def _as_csv(rows: Iterator[Sequence[Any]], mark: str) -> Iterator[bytes]:
    start = end = 0
    while part := [[_as_text(cell, mark) for cell in row] for row in islice(rows, _ROWS)]:
        if not end:
            used = [place for row in part for place, cell in enumerate(row) if cell] or [0]
            start, end = min(used), max(used) + 1
        csv.writer(text := io.StringIO()).writerows(row[start:] + [""] * (end - max(len(row), start)) for row in part)
        yield text.getvalue().encode(errors="replace")


def _as_text(cell: Any, mark: str) -> str:
    if isinstance(cell, bool):
        return str(cell).lower()
    if hasattr(cell, "total_seconds"):
        cell = cell.total_seconds()
    return "" if cell is None else str(cell).replace(".", mark) if isinstance(cell, float) else str(cell)
