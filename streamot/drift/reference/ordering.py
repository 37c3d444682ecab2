"""Detecting and shuffling a reference that was sorted by a column, which hides its serial dependence."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...kernels.jit import Array
from ...tables.columns import ID_NAME
from ...tables.rows import concatenate, rows_at
from ...tables.values import is_text, match_names, parse_numbers, plain, to_labels
from ...tables.wall_clock import WallClock
from .sample import Reference
from .shares import MOST_BINS

#: A counter rises evenly, but sorted measurements have a tail: the outer `_TAIL` of the rows spans more than `_SPARSE`
#: times that share of the range.
_TAIL, _SPARSE = 0.02, 3
#: Autocorrelation above about this marks a time series with one step, as opposed to a table sorted by a column.
_CLOSELY = 0.5


def sorted_by(table: pa.Table, ignored: Sequence[str], seconds: Array | None = None) -> str | None:
    """The column by which the rows were sorted, unless that is their time or their number.

    `seconds` are the rows' times, if those are known.
    """
    if (
        seconds is not None
        and (steps := np.diff(seconds[~np.isnan(seconds)])).any()
        and not steps.min() < 0 < steps.max()
    ):
        return None
    skipped, found, numeric = match_names(ignored, table.column_names), [], []
    for place, name in enumerate(table.column_names):
        column = plain(table.column(place))
        if pa.types.is_nested(column.type) or len(values := _in_order_of_sorting(column)) < 2:
            continue
        steps = np.diff(values)
        if not steps.any() or (steps.min() < 0 < steps.max()):
            numeric += [] if is_text(column) else [values]
        elif ID_NAME.search(name) or _counts(steps) or np.isfinite(WallClock().read(column[:100])).any():
            return None
        elif np.count_nonzero(steps) < MOST_BINS or is_text(column) or _has_a_tail(values):
            found += [] if place in skipped else [(name, np.count_nonzero(steps) < MOST_BINS)]
        else:
            return None
    if not found or (found[0][1] and any(map(_follows_closely, numeric))):
        return None
    return str(found[0][0])


def shuffled(reference: Reference, random: np.random.Generator) -> Reference:
    """Rows from all over the reference, as many as its sample, in a random order."""
    table, numbers = reference.sample, reference.numbers
    if reference.whole is not None:
        kept = [each for _, each in reference.marked_pieces()]
        ends = np.cumsum([0, *map(len, kept)])
        numbers = np.sort(random.choice(np.flatnonzero(np.concatenate(kept)), len(table), replace=False))
        parts = zip(reference.pieces(), np.split(numbers, np.searchsorted(numbers, ends[1:-1])), ends, strict=False)
        table = concatenate([rows_at(piece, taken - start) for piece, taken, start in parts])
    order = random.permutation(len(table))
    return replace(reference, sample=table.take(order), numbers=numbers[order], whole=None)


def _in_order_of_sorting(column: pa.Array) -> Array:
    """Numbers that are in order just when the values are. Blanks are left out."""
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        numbers = WallClock().read(column)
    else:
        numbers, unreadable = parse_numbers(column)
        if unreadable.size:
            return pc.rank(to_labels(column).drop_null(), tiebreaker="dense").to_numpy().astype(float)
    return numbers[np.isfinite(numbers)]


def _counts(steps: Array) -> bool:
    """Whether these are the steps of row numbers, of which a sample may skip some."""
    return bool(steps.all() and np.median(np.abs(steps)) == 1)


def _has_a_tail(values: Array) -> bool:
    inner = int(_TAIL * len(values))
    outer = max(abs(values[inner] - values[0]), abs(values[-1] - values[-1 - inner]))
    return bool(outer > _SPARSE * _TAIL * abs(values[-1] - values[0]))


def _follows_closely(values: Array) -> bool:
    """Whether neighbours are much nearer than rows a little apart, which sorting by another column does not cause."""
    near, far = (np.abs(values[lag:] - values[:-lag]).mean() for lag in (1, max(len(values) // 100, 1)))
    return bool(near < np.sqrt(1 - _CLOSELY) * far)
