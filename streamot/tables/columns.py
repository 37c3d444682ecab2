"""What each column of a reference is, and whether it is worth monitoring."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from ..kernels.jit import Array
from ..storage.state import saved
from .values import is_text, list_width, locate, parse_numbers, plain, to_labels

NUMBER, CATEGORY, VECTOR = "number", "category", "vector"
#: Labels of a column that are remembered; rarer ones are monitored together, as one.
MOST_LABELS = 10_000
MOST_CHANNELS = 20_000

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = (
    r"^(\w+,? )?(\d{4}[-/.]\d\d?([-/.]\d\d?|$)|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d{8}t\d|\d\d?:\d\d"
    rf"|\d\d?[-. ]+{_MONTH}[-., ]+\d|{_MONTH}\.? \d\d?,? \d)"
)
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|guid|key|seq|index|offset))$|[a-z]I[dD]$")


@saved("Column")
@dataclass(frozen=True)
class Column:
    """A monitored column. `labels` are a category's values, commonest first."""

    name: str
    kind: str
    width: int = 1
    labels: list[str] | None = None


def choose_columns(
    table: pa.Table, wanted: Sequence[str] | None, ignored: Sequence[str]
) -> tuple[list[Column], list[str]]:
    """The columns to monitor, and notices about the rest. A column asked for by name is not second-guessed."""
    names = table.column_names
    skipped = set(locate(ignored, names))
    columns: list[Column] = []
    left_out: dict[str, list[str]] = {}
    for place in range(len(names)) if wanted is None else locate(wanted, names):
        if place not in skipped:
            verdict = _classify(names[place], plain(table.column(place)), forced=wanted is not None)
            if isinstance(verdict, Column):
                columns.append(verdict)
            else:
                left_out.setdefault(verdict, []).append(names[place])
    notices = [f"not monitoring {listing(found)}: {reason}" for reason, found in left_out.items()]
    if not columns:
        raise InputError("; ".join(["no column is left to monitor", *notices]))
    if (count := sum(column.width for column in columns)) > MOST_CHANNELS:
        raise InputError(f"{count:,} values a row is over the limit of {MOST_CHANNELS:,}; choose some columns")
    return columns, notices


def listing(names: Sequence[object], most: int = 10) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(name) for name in names[:most]) + more


def _classify(name: str, values: pa.Array, forced: bool) -> Column | str:
    """A column, or the reason to leave it out."""
    kind = values.type
    if width := list_width(values):
        numeric = is_text(values) or (not pa.types.is_nested(kind.value_type) and _all_numbers(values.flatten()))
        return Column(name, VECTOR, width) if numeric else "lists of something other than numbers"
    if pa.types.is_temporal(kind) and not pa.types.is_duration(kind):
        return "dates or times"
    if pa.types.is_nested(kind):
        return "nested values"
    numbers, unreadable = parse_numbers(values)
    present = numbers[~np.isnan(numbers)]
    if not present.size and not unreadable.size:
        return "blank throughout the reference"
    # A little text among numbers is a fault in those rows, which the encoder names.
    if unreadable.size <= 0.1 * present.size and not (is_text(values) and _are_answers(values, unreadable.size)):
        return "an id, a counter or a timestamp" if not forced and _counts_rows(name, present) else Column(name, NUMBER)
    text = to_labels(values).drop_null()
    if not forced and pc.mean(pc.match_substring_regex(text, _DATE, ignore_case=True)).as_py() > 0.9:
        return "dates or times"
    counts = pc.value_counts(text).to_pylist()
    if not forced and (len(counts) > 0.5 * len(text) > 10 or _never_returns(text, len(counts))):
        return "an id or free text"
    counts.sort(key=lambda entry: (-entry["counts"], entry["values"]))
    return Column(name, CATEGORY, 1, [entry["values"] for entry in counts[:MOST_LABELS]])


def _are_answers(text: pa.Array, unreadable: int) -> bool:
    """Whether these are a few labels of which most only look like numbers, as yes, no and maybe, or 1, 2 and A."""
    labels = pc.unique(pc.utf8_lower(to_labels(text))).drop_null()
    return len(labels) <= 12 and (unreadable >= 5 or {"yes", "no"} <= set(labels.to_pylist()))


def _all_numbers(values: pa.Array) -> bool:
    return parse_numbers(plain(values))[1].size <= 0.1 * len(values)


def _never_returns(text: pa.Array, distinct: int) -> bool:
    """Whether there are many labels and each has one run, as batch and session ids do."""
    return distinct >= 20 and pc.sum(pc.not_equal(text[1:], text[:-1])).as_py() < 1.1 * distinct


def _counts_rows(name: str, values: Array) -> bool:
    values = values[np.isfinite(values)]
    if values.size < 20:
        return False
    steps = np.diff(values)
    rising, falling = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    whole = bool((values == np.rint(values)).all())
    if whole and _ID_NAME.search(name) and len(np.unique(values)) > 0.05 * values.size + 20:
        return True
    # A sawtooth such as the hour of the day rises nearly always too, but comes back.
    if min(rising, falling) == 0:
        return bool(max(rising, falling) >= 10)
    ordered = np.sort(values)
    if whole and (np.diff(ordered) > 0).all() and ordered[-1] - ordered[0] < 2 * values.size:
        return True
    # Timestamps and sequence numbers may arrive a little out of order.
    quarter = values.size // 4
    if values[:quarter].max() > values[-quarter:].min():
        return False
    return bool(np.corrcoef(np.argsort(values, kind="stable"), np.arange(values.size))[0, 1] > 0.999)
