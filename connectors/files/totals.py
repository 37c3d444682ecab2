"""Dropping the rows of totals that spreadsheets and reports add under a table."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from streamot.errors import BadRecordError, InputError
from streamot.tables.rows import concatenate
from streamot.tables.values import parse_numbers, plain

from ..cursor import Item

_WORD = r"(grand |sub)?(totals?|totaal|totale|sum|summe|somme|suma|gesamt|合计|合計|итого)"
_TOTAL = re.compile(_WORD + r"\b.{0,20}", re.I)
#: A label such as "Total" could be a firm's name, so two of three signs are needed: the label is that word alone, the
#: row has unusual blanks, or it has a number over this multiple of the largest above it.
_OUTSIZED = 4
_SUMMARY = re.compile(rf"{_TOTAL.pattern}|(average|avg|mean|median|count|min|max|std)\b.{{0,20}}", re.I)
#: Totals are looked for in the last `_FOOT` rows and first `_COLUMNS` columns, and compared with `_ABOVE` rows above.
_FOOT, _COLUMNS, _ABOVE = 5, 64, 40
#: Sums are checked, to find totals without a label, in files under `_MOST_BYTES`. Any total needs at least
#: `_FEWEST_ROWS` rows above it.
_MOST_BYTES, _FEWEST_ROWS = 2**24, 10
#: The relative tolerance for matching a sum, since cells are often rounded.
_ROUNDING = 1e-3


def without_totals(items: Iterator[Item], note: Callable[[int], None]) -> Iterator[Item]:
    """Hold each item back until enough rows follow it. `note` is called with the number of rows left out."""
    held: list[Item] = []
    given: list[pa.Table] | None = []
    size = 0
    try:
        for item in items:
            if isinstance(item, pa.Table) and not len(item):
                yield item
                continue
            held.append(item)
            while sum(1 if isinstance(each, BadRecordError) else len(each) for each in held[1:]) >= _FOOT:
                if isinstance(first := held.pop(0), pa.Table) and given is not None:
                    size += first.nbytes
                    given = [*given, first] if size < _MOST_BYTES else None
                yield first
    except InputError:
        yield from held
        raise
    tables = [item for item in held if isinstance(item, pa.Table)]
    if count := _count_totals((given or []) + tables, given is not None) if tables else 0:
        note(count)
    kept = sum(map(len, tables)) - count
    for item in held:
        if isinstance(item, BadRecordError):
            yield item
        else:
            if kept > 0:
                yield item[:kept]
            kept -= len(item)


def _count_totals(tables: list[pa.Table], whole: bool) -> int:
    """How many of the last rows are totals. `whole` says whether the tables are the whole file or only its end."""
    rows: list[dict[str, Any]] = []
    for table in reversed(tables):
        if (wanted := _FOOT + _ABOVE - len(rows)) > 0:
            rows = _cells(table[max(len(table) - wanted, 0) :]) + rows
    for count in range(min(_FOOT, len(rows) - _FEWEST_ROWS), 0, -1):
        above, (row, *below) = rows[:-count], rows[-count:]
        if not all(_labels(each, _SUMMARY, above) for each in below):
            continue
        numbers = {name: number for name, cell in row.items() if (number := _number(cell))}
        largest = {name: max(abs(_number(each.get(name))) for each in above) for name in numbers}
        size = max((abs(number) / (largest[name] or math.inf) for name, number in numbers.items()), default=0)
        labels = _labels(row, _TOTAL, above)
        bare = any(re.fullmatch(_WORD + r"\W*", row[name].strip(), re.I) for name in labels)
        in_a_numbers_place = any(_number(above[-1].get(name)) for name in labels)
        # Where the sums cannot be checked, the size of a number stands in for them.
        signs = bare + _emptier(row, above) + (size > _OUTSIZED and not whole)
        if labels and (in_a_numbers_place or signs >= 2):
            return count
        if whole and size > 1 and _are_sums(concatenate(tables), count, list(numbers)):
            return count
    return 0


def _cells(table: pa.Table) -> list[dict[str, Any]]:
    kinds = enumerate(table.schema.types[:_COLUMNS])
    plain_ones = [place for place, kind in kinds if not (pa.types.is_nested(kind) or pa.types.is_temporal(kind))]
    return table.select(plain_ones).to_pylist()


def _labels(row: dict[str, Any], words: re.Pattern[str], above: list[dict[str, Any]]) -> list[str]:
    """The columns in which this row matches `words` and no row above does."""

    def says(cell: Any) -> bool:
        return isinstance(cell, str) and bool(words.fullmatch(cell.strip()))

    return [name for name, cell in row.items() if says(cell) and not any(says(each.get(name)) for each in above)]


def _emptier(row: dict[str, Any], above: list[dict[str, Any]]) -> bool:
    return any(cell is None and all(each.get(name) is not None for each in above) for name, cell in row.items())


def _number(cell: Any) -> float:
    """A cell's value, parsed loosely, or 0 if it is not a finite number."""
    try:
        number = float(re.sub(r"[\s,'$€£¥%]", "", cell) if isinstance(cell, str) else cell)
    except (TypeError, ValueError):
        return 0
    return number if math.isfinite(number) else 0


def _are_sums(table: pa.Table, count: int, names: list[str]) -> bool:
    """Whether at least half of these cells are their columns' sums, and at least one match is unlikely by chance."""
    matches, convincing = 0, False
    for name in names:
        values = np.nan_to_num(parse_numbers(plain(table[name]))[0], posinf=0, neginf=0)
        above, total = values[:-count], values[-count]
        if math.isclose(above.sum(), total, rel_tol=_ROUNDING):
            matches += 1
            convincing |= bool(np.count_nonzero(above) >= _FEWEST_ROWS and abs(total) > np.abs(above).max())
    return convincing and 2 * matches >= len(names)
