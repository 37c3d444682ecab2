"""What each column of a reference is, and whether it is worth monitoring."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from ..kernels.features import MOST_LABELS
from ..kernels.jit import Array
from ..storage.schemas import saved
from .values import is_text, list_lengths, list_width, locate, parse_numbers, plain, to_codes, to_labels

#: A code is a number that stands for a label.
NUMBER, CATEGORY, CODE, VECTOR, TEXT = "number", "category", "code", "vector", "text"
#: The reasons for leaving out a column that may serve as the clock.
TIMES, COUNTER = "dates or times", "an id, a counter or a timestamp"
_FREE_TEXT = "free text; to have its topics watched, give it as --text (text= in Python)"
#: Up to this share of odd values count as bad rows. A larger share means that the column is of another kind.
_MOST_FAULTY = 0.1
MOST_CHANNELS = 20_000
_INFINITIVES = {"monitoring": "to monitor", "comparing": "to compare"}

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = (
    r"^(\w+,? )?(\d{4}[-/.]\d\d?([-/.]\d\d?|$)|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d{8}t\d|\d\d?:\d\d"
    rf"|\d\d?[-. ]+{_MONTH}[-., ]+\d|{_MONTH}\.? \d\d?,? \d)"
)
ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|guid|key|seq|index|offset))$|[a-z]I[dD]$")


@saved("Column")
@dataclass(frozen=True)
class Column:
    """A monitored column. `labels` are a category's values, commonest first."""

    name: str
    kind: str
    width: int = 1
    labels: list[str] | None = None

    @property
    def is_labelled(self) -> bool:
        return self.kind in (CATEGORY, CODE)


def choose_columns(
    table: pa.Table,
    wanted: Sequence[str] | None,
    ignored: Sequence[str],
    categories: Sequence[str] = (),
    verb: str = "monitoring",
    texts: Sequence[str] = (),
    needed: Sequence[str] = (),
) -> tuple[list[Column], dict[str, list[str]]]:
    """The columns to monitor, and the names of the rest under each reason for leaving them out.

    A column that is `wanted` by name is never dropped as an id or a counter. Numbers in `categories` are labels. The
    `texts` are not returned. The `needed` columns are always included, and it is an error if one cannot be used.
    """
    names = table.column_names
    skipped, coded = set(locate([*ignored, *texts], names)), set(locate(categories, names))
    columns: list[Column] = []
    left_out: dict[str, list[str]] = {}
    forced = locate(needed, names)
    for place in range(len(names)) if wanted is None else dict.fromkeys([*locate(wanted, names), *forced]):
        if place not in skipped or place in forced:
            verdict = _classify(
                names[place], plain(table.column(place)), wanted is not None or place in forced, place in coded
            )
            if isinstance(verdict, Column):
                columns.append(verdict)
            elif place in forced:
                raise InputError(f"it cannot be used: {verdict}", column=names[place])
            else:
                left_out.setdefault(verdict, []).append(names[place])
    if not columns and not texts:
        raise InputError("; ".join([f"no column is left {_INFINITIVES[verb]}", *leaving_notices(left_out, verb)]))
    if (count := sum(column.width for column in columns)) > MOST_CHANNELS:
        raise InputError(f"{count:,} values a row is over the limit of {MOST_CHANNELS:,}; choose some columns")
    return columns, left_out


def leaving_notices(left_out: dict[str, list[str]], verb: str = "monitoring") -> list[str]:
    return [f"not {verb} {listing(found)}: {reason}" for reason, found in left_out.items()]


def listing(names: Sequence[object], most: int = 10) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(name) for name in names[:most]) + more


def _classify(name: str, values: pa.Array, forced: bool, coded: bool) -> Column | str:
    """A column, or the reason to leave it out."""
    kind = values.type
    if width := list_width(values):
        numeric = is_text(values) or (not pa.types.is_nested(kind.value_type) and _all_numbers(values.flatten()))
        if not numeric:
            return "lists of something other than numbers"
        lengths = list_lengths(values)
        # A few of another length are bad rows, which the encoder names.
        ragged = np.count_nonzero((lengths > 0) & (lengths != width)) > _MOST_FAULTY * len(lengths)
        return "lists of varying length" if ragged else Column(name, VECTOR, width)
    if pa.types.is_temporal(kind) and not pa.types.is_duration(kind):
        return TIMES
    if pa.types.is_nested(kind):
        return "nested values"
    numbers, unreadable = parse_numbers(values)
    present = numbers[~np.isnan(numbers)]
    if not present.size and not unreadable.size:
        return "blank throughout the reference"
    # A few texts among numbers are bad rows, which the encoder reports.
    numeric = unreadable.size <= _MOST_FAULTY * present.size
    if numeric and not coded and not (is_text(values) and _are_few_labels(values, unreadable.size)):
        return COUNTER if not forced and _is_counter(name, present) else Column(name, NUMBER)
    coded, forced = coded and numeric, forced or (coded and numeric)
    text = (to_codes(values) if coded else to_labels(values)).drop_null()
    if not forced and pc.mean(pc.match_substring_regex(text, _DATE, ignore_case=True)).as_py() > 0.9:
        return TIMES
    counts = pc.value_counts(text).to_pylist()
    if not forced and (len(counts) > 0.5 * len(text) > 10 or _has_one_run_each(text, len(counts))):
        # Few ids have spaces in them, or letters beyond ASCII.
        return _FREE_TEXT if pc.mean(pc.match_substring_regex(text, r"[^!-~]")).as_py() > 0.5 else "an id or free text"
    counts += _words_like_blanks(values, [entry["values"] for entry in counts]) if is_text(values) and not coded else []
    counts.sort(key=lambda entry: (-entry["counts"], entry["values"]))
    return Column(name, CODE if coded else CATEGORY, 1, [entry["values"] for entry in counts[:MOST_LABELS]])


def _words_like_blanks(values: pa.Array, labels: list[str]) -> list[dict[str, Any]]:
    """The count of "NA" if it is a label (Namibia, North America), which it is among other two-letter codes."""
    count = pc.sum(pc.equal(values, "NA")).as_py()
    codes = sum(len(label) == 2 and label.isupper() for label in labels)
    return [{"values": "NA", "counts": count}] if count and codes > len(labels) / 2 else []


def _are_few_labels(text: pa.Array, unreadable: int) -> bool:
    """Whether a mostly numeric column is really a few labels, such as yes, no and maybe, or 1, 2 and A."""
    labels = pc.unique(pc.utf8_lower(to_labels(text))).drop_null()
    return len(labels) <= 12 and (unreadable >= 5 or {"yes", "no"} <= set(labels.to_pylist()))


def _all_numbers(values: pa.Array) -> bool:
    return parse_numbers(plain(values))[1].size <= _MOST_FAULTY * len(values)


def _has_one_run_each(text: pa.Array, distinct: int) -> bool:
    """Whether there are many labels and nearly each appears in a single run, as batch and session ids do."""
    return distinct >= 20 and pc.sum(pc.not_equal(text[1:], text[:-1])).as_py() < 1.1 * distinct


def _is_counter(name: str, values: Array) -> bool:
    """Whether a numeric column looks like an id, a counter or a timestamp."""
    values = values[np.isfinite(values)]
    if values.size < 20:
        return False
    steps = np.diff(values)
    rising, falling = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    whole = bool((values == np.rint(values)).all())
    if whole and ID_NAME.search(name) and len(np.unique(values)) > 0.05 * values.size + 20:
        return True
    # A sawtooth such as the hour of the day rises nearly always too, but comes back.
    if min(rising, falling) == 0:
        return bool(max(rising, falling) >= 10)
    ordered = np.sort(values)
    if whole and (np.diff(ordered) > 0).all() and ordered[-1] - ordered[0] < 2 * values.size:
        return True
    # Timestamps and sequence numbers may arrive a little out of order. A rare flag would pass that test too.
    return not is_mostly_one_value(values) and rises_throughout(values)


def is_mostly_one_value(values: Array) -> bool:
    return bool(np.count_nonzero(values == np.median(values)) > values.size / 2)


def rises_throughout(values: Array) -> bool:
    quarter = values.size // 4
    if values[:quarter].max() > values[-quarter:].min():
        return False
    return bool(np.corrcoef(np.argsort(values, kind="stable"), np.arange(values.size))[0, 1] > 0.999)
