"""Detecting the decimal mark, point or comma, of each column of a CSV file."""

from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc

from streamot.errors import InputError

_START, _END = r"^\s*[-+−(]?[$€£]?", r"([eE][-+]?\d+)?[\s\x{a0}]?[-%€)]?\s*$"
_SPACES = r" \x{a0}\x{202f}'"
#: The mark is detected from a table's first `_SAMPLE` rows. A column settles its own mark if at least `_FEWEST_CELLS`
#: cells, and `_LEAST_SHARE` of its non-blank cells, can be read only with that mark.
_SAMPLE, _FEWEST_CELLS, _LEAST_SHARE = 2000, 2, 0.02


def _only_with(mark: str, other: str) -> str:
    """A pattern for the numbers that make sense only with `mark` as the decimal mark."""
    grouped = rf"\d{{1,3}}([{other}{_SPACES}]\d{{3}})+"
    not_a_group = rf"\d*[{mark}](\d{{1,2}}|\d{{4,}})|(0|\d{{4,}}|{grouped})[{mark}]\d+"
    return rf"{_START}({not_a_group}|\d{{1,3}}([{other}]\d{{3}}){{2,}}){_END}"


_UNAMBIGUOUS = {".": _only_with(".", ","), ",": _only_with(",", ".")}
#: Patterns for numbers such as 1,234, whose only mark could be a decimal mark or a thousands separator.
_AMBIGUOUS = {mark: rf"{_START}[1-9]\d{{0,2}}[{mark}]\d{{3}}{_END}" for mark in ".,"}
_WITH_COMMA = rf"{_START}(\d*|[1-9]\d{{0,2}}([.{_SPACES}]\d{{3}})+)(,\d+)?{_END}"


def _own_mark(column: pa.Array | pa.ChunkedArray) -> str | None:
    """The decimal mark that enough of a column's own cells show unambiguously, or None."""
    counts = {mark: _count(column, proof) for mark, proof in _UNAMBIGUOUS.items()}
    mark = max(counts, key=counts.__getitem__)
    return mark if counts[mark] >= max(_FEWEST_CELLS, _LEAST_SHARE * (len(column) - column.null_count)) else None


def _count(column: pa.Array | pa.ChunkedArray, pattern: str) -> int:
    return int(pc.sum(pc.match_substring_regex(column, pattern)).as_py() or 0)


class DecimalMarks:
    """Settles each column's mark once, from its own cells or else from the other columns. One cell is not enough."""

    def __init__(self, names: list[str], delimiter: str, given: str | None) -> None:
        """The cells of a workbook have an empty `delimiter`."""
        self._delimiter, self._marks = delimiter, dict.fromkeys(names, given)
        self._proven = Counter[str]()
        self._first = True

    def applied(self, table: pa.Table, has_commas: bool) -> pa.Table:
        """The table with decimal commas turned into points. `has_commas` says whether any cell may hold a comma."""
        if (self._first or has_commas) and None in self._marks.values():
            self._settle(table)
        if "," not in self._marks.values() and not (has_commas and None in self._marks.values()):
            return table
        return pa.table(
            [self._with_points(table[name], mark) for name, mark in self._marks.items()], table.column_names
        )

    def _settle(self, table: pa.Table) -> None:
        unsettled, self._first = {name: table[name] for name, mark in self._marks.items() if not mark}, False
        marked = {
            name: column
            for name, column in unsettled.items()
            if any(pc.any(pc.match_substring(column, mark)).as_py() for mark in ".,")
        }
        for name, column in marked.items():
            if mark := _own_mark(column[:_SAMPLE]):
                self._marks[name] = mark
                self._proven[mark] += 1
        for name, column in ((name, column) for name, column in marked.items() if not self._marks[name]):
            if self._proven:
                self._marks[name] = "," if self._proven[","] > self._proven["."] else "."
            elif (unclear := [_count(column, _AMBIGUOUS[mark]) for mark in ".,"])[0] or unclear[1] >= _FEWEST_CELLS:
                self._marks[name] = "." if unclear[0] >= unclear[1] else self._by_delimiter(name, column)

    def _by_delimiter(self, name: str, column: pa.ChunkedArray) -> str:
        if self._delimiter in (",", ";", ""):
            # A file uses semicolons as delimiters because the comma is its decimal mark.
            return "," if self._delimiter == ";" else "."
        value = column.filter(pc.match_substring_regex(column, _AMBIGUOUS[","]))[0].as_py()
        raise InputError(
            f"{value!r} could be a decimal or thousands; give the decimal mark with --decimal", column=name
        )

    def _with_points(self, column: pa.ChunkedArray, mark: str | None) -> pa.ChunkedArray:
        """While `mark` is unknown, only unambiguous decimal commas are converted, and none if the delimiter is ","."""
        if mark == "." or not (mark or (self._delimiter != "," and pc.any(pc.match_substring(column, ",")).as_py())):
            return column
        alone = _UNAMBIGUOUS[","] + f"|{_AMBIGUOUS[',']}" * (self._delimiter == ";")
        numbers = pc.match_substring_regex(column, _WITH_COMMA if mark else alone)
        return pc.if_else(numbers, pc.replace_substring(pc.replace_substring(column, ".", ""), ",", "."), column)
