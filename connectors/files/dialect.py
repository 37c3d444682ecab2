"""Detecting the dialect of a CSV file: its delimiter, its header and any title lines."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from streamot.errors import InputError
from streamot.tables.values import BLANKS

from .text import LONGEST_LINE, TextOptions

MOST_COLUMNS = 20_000
#: The number of records from which the dialect is detected.
_SAMPLE = 200
#: A table has the same number of fields in more than this share of its lines.
_REGULAR = 0.9
_NUMERIC = re.compile(
    r"[-+−($€£]*\d[\d.,' \xa0]*(e[-+]?\d+)?[-%)€ ]*|[-+]?[.,]\d+|\d[-\d/.]+[ t]?[-+\d:.z]*|true|false", re.I
)

csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))


@dataclass(frozen=True)
class Dialect:
    """`skip` is the number of lines before the data. `titles` counts those that are neither the header nor empty."""

    delimiter: str
    names: list[str]
    skip: int
    titles: int


def check_width(count: int, what: str = "columns") -> None:
    if count > MOST_COLUMNS:
        raise InputError(f"{count:,} {what} is over the limit of {MOST_COLUMNS:,}")


def looks_like_a_table(text: str) -> bool:
    """Whether the text is delimited data. In prose, the number of commas varies from line to line."""
    samples = [_sample(text, delimiter) for delimiter in "\t;|,"]
    numbers = [bool(_NUMERIC.fullmatch(cells[0])) for _, cells in samples[0][1:]]
    return (bool(numbers) and all(numbers)) or any(len(rows) > 1 and _regularity(rows) > _REGULAR for rows in samples)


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
    check_width(width)
    filled = max(sum(map(bool, cells)) for _, cells in rows)
    start = next((i for i, (_, cells) in enumerate(rows) if not _is_title(cells, width, filled)), 0)
    if options.header is None and width == 1:
        # With one column, a title looks like a header. Take the last line of text before the numbers as the header.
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
