"""Finding the table among a sheet's cells."""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from typing import Any

#: The data starts at the first run of `_RUN` rows that hold numbers or times, looked for in the top `_TOP` rows.
_TOP, _RUN = 30, 3


def is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def find_table(head: list[Sequence[Any]]) -> tuple[list[int], list[int], list[Sequence[Any]]]:
    """From a sheet's first rows: the table's columns, the columns of notes beside it, and the rows with one header row.

    Empty columns divide a sheet into blocks. The blocks that have a well-filled column make up the table.
    """
    counts = Counter(place for row in head for place, cell in enumerate(row) if not is_empty(cell))
    dense = {place for place, count in counts.items() if 2 * count > max(counts.values())}
    blocks = [[place for _, place in run] for _, run in groupby(enumerate(sorted(counts)), lambda at: at[1] - at[0])]
    columns = [place for block in blocks if dense.intersection(block) for place in block]
    width = max(counts, default=-1) + 1
    rows: list[Sequence[Any]] = [[*row[:width], *[None] * (width - len(row))] for row in head]
    typed = [any(not (row[place] is None or isinstance(row[place], str)) for place in dense) for row in rows]
    if first := next((at for at in range(min(_TOP, len(rows))) if all(typed[at : at + _RUN])), 0):
        if first > 1 and not typed[first - 2]:
            rows[first - 2 : first] = _joined(rows[first - 2], rows[first - 1], columns)
        header = next(row for row in reversed(rows[:first]) if row)
        if 2 * sum(not is_empty(header[place]) for place in dense) > len(dense):
            columns = [place for place in columns if place in dense or not is_empty(header[place])]
    return columns, sorted(counts.keys() - set(columns)), rows


def _joined(upper: Sequence[Any], lower: Sequence[Any], columns: list[int]) -> list[Sequence[Any]]:
    """Turn two rows of text into a title and a header. A merged cell has its text in its first row and column."""
    above, below = ([None if is_empty(row[place]) else str(row[place]) for place in columns] for row in (upper, lower))
    if sum(map(bool, above)) < 2 and len(set(filter(None, below))) == sum(map(bool, below)):
        return [upper, lower]
    counts, group, header = Counter(below), "", list(lower)
    for place, own, name in zip(columns, above, below, strict=True):
        group = own or group
        header[place] = own if name is None else f"{group} {name}".strip() if counts[name] > 1 else name
    return [[], header]
