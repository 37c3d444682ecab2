"""Working out how a CSV file is laid out and how it writes numbers."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc

from streamot.errors import InputError
from streamot.tables.values import BLANKS

from .text import LONGEST_LINE, TextOptions

MOST_COLUMNS = 20_000
_SAMPLE = 200
_NUMERIC = re.compile(
    r"[-+−($€£]*\d[\d.,' \xa0]*(e[-+]?\d+)?[%)€ ]*|[-+]?[.,]\d+|\d[-\d/.]+[ t]?[-+\d:.z]*|true|false", re.I
)

csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))


@dataclass(frozen=True)
class Dialect:
    """`skip` is the number of lines before the data, `titles` of which are neither header nor empty."""

    delimiter: str
    names: list[str]
    skip: int
    titles: int


def records(text: str, delimiter: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=delimiter != " ")


def sniff(text: str, options: TextOptions) -> Dialect:
    declared = re.match(r'"?sep=([\t -~])"?\s*[\r\n]', text)
    choices = options.delimiter or (declared[1] if declared else "\t;|,")
    samples = {delimiter: _sample(text, delimiter) for delimiter in choices}
    delimiter = max(choices, key=lambda choice: _regularity(samples[choice]))
    if not _regularity(samples[delimiter]) and len(choices) > 1:
        # One column. Its commas, if any, are decimal marks.
        delimiter = "\t"
    rows = samples[delimiter]
    if not rows:
        return Dialect(delimiter, [], 0, 0)
    width = _usual_width(rows)
    if width > MOST_COLUMNS:
        raise InputError(f"{width:,} columns is over the limit of {MOST_COLUMNS:,}")
    filled = max(sum(map(bool, cells)) for _, cells in rows)
    start = next((i for i, (_, cells) in enumerate(rows) if not _is_title(cells, width, filled)), 0)
    if options.header is None and width == 1:
        # With one column a title looks like a header; the last line of text before the numbers is it.
        start = max(next((i for i, (_, cells) in enumerate(rows[:6]) if _NUMERIC.fullmatch(cells[0])), 0) - 1, 0)
    titles = start - bool(declared)
    line, first = rows[start]
    if not (_is_header(first, [cells for _, cells in rows[start + 1 :]]) if options.header is None else options.header):
        if titles > 0 and sum(map(bool, rows[start - 1][1])) > max(1, width / 2):
            raise InputError(f"the header has {len(rows[start - 1][1])} fields, but the rows have {width}")
        return Dialect(delimiter, [str(i) for i in range(width)], rows[start - 1][0] if start else 0, titles)
    names = [name or f"unnamed_{i}" for i, name in enumerate(first + [""] * (width - len(first)))]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError("the name is used by two columns", column=repeated[0])
    return Dialect(delimiter, names[:width], line, titles)


def _sample(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """The first records that are not empty, each with the line on which it ends."""
    reader = records(text, delimiter)
    rows = ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return list(islice((row for row in rows if any(row[1])), _SAMPLE))


def _usual_width(rows: list[tuple[int, list[str]]]) -> int:
    counts = Counter(len(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _regularity(rows: list[tuple[int, list[str]]]) -> float:
    """The share of records that have the usual number of fields, if that is more than one."""
    if not rows or (width := _usual_width(rows)) == 1:
        return 0
    if width == 2 and len(rows[0][1]) == 1 and all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(c)) for _, c in rows[1:]):
        return 0
    return sum(len(cells) == width for _, cells in rows) / len(rows)


def _is_title(cells: list[str], width: int, filled: int) -> bool:
    count = sum(map(bool, cells))
    if any(_NUMERIC.fullmatch(cell) for cell in cells[:1]):
        return False
    if cells[0].startswith("#") and (len(cells) != width or " " in cells[0]):
        return True
    # Spreadsheets pad a title with delimiters, and some writers end only data rows with one.
    return (
        (len(cells) != width and count != filled)
        or (count == 1 and filled > 1 and bool(cells[0]))
        or count < filled / 2
    )


def _is_header(first: list[str], rest: list[list[str]]) -> bool:
    if len(first) > 1 and first in ([str(i) for i in range(len(first))], ["", *map(str, range(len(first) - 1))]):
        return True
    words = [i for i, cell in enumerate(first) if cell.lower() not in BLANKS and not _NUMERIC.fullmatch(cell)]
    below = [[cells[i] for cells in rest if i < len(cells) and cells[i].lower() not in BLANKS] for i in words]
    if any(column and all(_NUMERIC.fullmatch(cell) for cell in column[:20]) for column in below):
        return True
    if any(_NUMERIC.fullmatch(cell) for cell in first):
        return False
    return bool(words) and not all(first[i] in column for i, column in zip(words, below, strict=True))


_END = r"([eE][-+]?\d+)?[\s\x{a0}]?[%€)]?\s*$"
_START = r"^\s*[-+−(]?[$€£]?"


def _only_with(mark: str, other: str) -> str:
    """Numbers that make sense only with `mark` as the decimal mark."""
    grouped = rf"\d{{1,3}}([{other} \x{{a0}}\x{{202f}}']\d{{3}})+"
    not_a_group = rf"\d*[{mark}](\d{{1,2}}|\d{{4,}})|(0|\d{{4,}}|{grouped})[{mark}]\d+"
    return rf"{_START}({not_a_group}|\d{{1,3}}([{other}]\d{{3}}){{2,}}){_END}"


def find_decimal_mark(table: pa.Table, delimiter: str) -> str | None:
    """The decimal mark that the table proves, or None if it holds no number with a comma."""

    def first(pattern: str) -> tuple[str, int] | None:
        for name, column in zip(table.column_names, table.columns, strict=True):
            if (row := pc.index(pc.match_substring_regex(column, pattern), True).as_py()) >= 0:
                return name, row
        return None

    if first(_only_with(".", ",")):
        return "."
    if first(_only_with(",", ".")):
        return ","
    if (unclear := first(rf"{_START}\d{{1,3}},\d{{3}}{_END}")) is None:
        return None
    if delimiter in ",;":
        # Files use semicolons because the comma is taken.
        return "." if delimiter == "," else ","
    value = table[unclear[0]][unclear[1]].as_py()
    raise InputError(
        f"{value!r} could be a decimal or thousands; give the decimal mark with --decimal", column=unclear[0]
    )


def with_decimal_points(column: pa.ChunkedArray) -> pa.ChunkedArray:
    numbers = pc.match_substring_regex(
        column, rf"{_START}(\d*|[1-9]\d{{0,2}}([. \x{{a0}}\x{{202f}}']\d{{3}})+)(,\d+)?{_END}"
    )
    return pc.if_else(numbers, pc.replace_substring(pc.replace_substring(column, ".", ""), ",", "."), column)
