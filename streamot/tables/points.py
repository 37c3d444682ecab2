"""The boundary of the solvers: callers' rows become checked float64 points."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError, warn
from ..kernels.costs import farthest
from ..kernels.jit import Array
from ..storage.schemas import saved
from .columns import listing
from .partitions import without_partitions
from .rows import Row, Rows, as_batch, is_named, is_source, to_matrix, to_table
from .values import list_width, match_names, missing_column, plain, to_numbers, to_vectors

#: Squares and sums of squares of anything below this are finite.
LARGEST = 1e70
#: A few columns dominate the cost if they carry this share of the variance.
_NEARLY_ALL = 0.99


@saved("Layout")
@dataclass(frozen=True)
class Layout:
    """The columns of a solver's points. `lists` holds the length of each list-valued column, or 0."""

    width: int
    names: list[str] | None = None
    lists: list[int] | None = None

    def as_dict(self, point: Array) -> dict[Hashable, Any]:
        if self.names is None or self.lists is None:
            return dict(enumerate(point.tolist()))
        parts = zip(self.names, self.lists, np.split(point, np.cumsum(np.maximum(self.lists, 1))[:-1]), strict=True)
        return {name: part.tolist() if length else float(part[0]) for name, length, part in parts}

    def as_table(self, points: Array) -> pa.Table:
        lists = self.lists or [0] * self.width
        pairs = zip(np.split(points, np.cumsum(np.maximum(lists, 1))[:-1], axis=1), lists, strict=True)
        columns = [list(part) if length else part[:, 0] for part, length in pairs]
        return pa.table(columns, self.names or list(map(str, range(self.width))))

    @property
    def labels(self) -> list[str | int]:
        """The column of each coordinate."""
        if self.names is None or self.lists is None:
            return list(range(self.width))
        return [name for name, length in zip(self.names, self.lists, strict=True) for _ in range(max(length, 1))]

    def label(self, index: int) -> str | int:
        if self.names is None or self.lists is None:
            return index
        return self.names[int(np.searchsorted(np.cumsum(np.maximum(self.lists, 1)), index, side="right"))]


def read_points(rows: Rows, layout: Layout | None) -> tuple[Array, Layout]:
    """Check rows against a layout. A layout without names takes them from the first rows that have names."""
    if is_named(rows):
        points, layout = _read_named(rows, layout)
    else:
        points = to_matrix(rows, layout.width if layout else None)
        layout = layout or Layout(points.shape[1])
        if points.dtype == object and points.size:
            columns = enumerate(to_table(points).columns)
            points = np.column_stack([to_numbers(plain(column), layout.label(i)) for i, column in columns])
    if len(points) and not layout.width:
        raise InputError("the rows have no columns")
    if not (points.dtype == np.float64 and points.flags.c_contiguous and points.flags.aligned):
        points = np.array(points, np.float64, order="C")
    if not farthest(points, np.zeros(points.shape[1])) < LARGEST and (faulty := ~(np.abs(points) < LARGEST)).any():
        row, column = np.argwhere(faulty)[0]
        cause = f"wanted a finite number below {LARGEST:g}, got {points[row, column]}"
        raise InputError(cause, np.flatnonzero(faulty.any(axis=1)).tolist(), layout.label(int(column)))
    return points, layout


def read_support(rows: Rows) -> tuple[Array, Layout]:
    """Read points that will be stored, and may be many. float32 is kept, and a memory-mapped array is not copied."""
    if is_source(rows):
        parts, layout = list[Array](), None
        for table in rows:
            try:
                points, layout = read_points(table, layout)
            except InputError as error:
                raise InputError(
                    error.cause, [sum(map(len, parts)) + row for row in error.rows], error.column
                ) from None
            parts.append(narrow if np.array_equal(narrow := points.astype(np.float32), points) else points)
        return (np.concatenate(parts), layout) if layout else read_points([], None)
    if not (
        type(rows) in (np.ndarray, np.memmap)
        and rows.ndim == 2
        and rows.size
        and rows.dtype in (np.float32, np.float64)
    ):
        points, layout = read_points(rows, None)
        return points.copy(), layout
    if not -LARGEST < float(rows.min()) <= float(rows.max()) < LARGEST:
        read_points(rows, None)
    mapped = isinstance(rows, np.memmap) and rows.flags.c_contiguous
    return rows if mapped else np.array(rows, order="C"), Layout(rows.shape[1])


def warn_of_scales(layout: Layout, variances: Array) -> None:
    """Warn if at least half of the columns that vary contribute almost nothing to the distance between rows."""
    columns: dict[str | int, float] = {}
    for name, variance in zip(layout.labels, variances.tolist(), strict=True):
        columns[name] = columns.get(name, 0) + variance
    names = sorted((name for name in columns if columns[name] > 0), key=lambda name: -columns[name])
    shares = np.cumsum([columns[name] for name in names]) / (variances.sum() or 1)
    if (count := int(np.searchsorted(shares, _NEARLY_ALL)) + 1) <= len(names) / 2:
        warn(
            f"the columns are on very different scales: nearly all of the cost comes from {listing(names[:count])}, "
            f"so a change in {listing(names[count:], 5)} will hardly show. "
            "Use --standardize (standardize=True in Python)"
        )


def one_point(row: Row, layout: Layout | None) -> Rows:
    """One row as a batch, with a fast path for the usual dict of numbers."""
    if type(row) is dict and layout and layout.names and len(row) == layout.width:
        values = [row.get(name) for name in layout.names]
        if all(type(value) in (float, int) for value in values):
            return np.array([values], float)
    return as_batch(row, layout.width if layout else None)


def _read_named(rows: Rows, layout: Layout | None) -> tuple[Array, Layout]:
    table = without_partitions(to_table(rows), (layout and layout.names) or ())
    found = table.column_names
    if layout is None or layout.names is None or layout.lists is None:
        lists = [list_width(plain(column)) for column in table.columns]
        width = sum(max(length, 1) for length in lists)
        if layout and width != layout.width:
            raise InputError(f"wanted rows of shape (n, {layout.width}), got shape ({len(table)}, {width})")
        names, layout = found, Layout(width, found, lists)
    else:
        names, lists = layout.names, layout.lists
    parts = [np.empty((len(table), 0))]
    for name, length, place in zip(names, lists, match_names(names, found), strict=True):
        if place is None:
            raise missing_column(name, found)
        column = plain(table.column(place))
        parts.append(to_vectors(column, name, length) if length else to_numbers(column, name)[:, None])
    if len(found) > len(names):
        raise InputError(f"wanted rows of shape (n, {len(names)}), got shape {table.shape}")
    return np.hstack(parts), layout


def check_weights(name: str, weights: Any, count: int) -> Array:
    """A validated float copy of the weights, one for each of `count` rows."""
    try:
        values: Array = np.ma.filled(np.ma.array(weights, float, copy=True), np.nan)
    except (TypeError, ValueError):
        if np.ndim(np.array(weights, object)) != 1:
            raise InputError(f"{name} must be numbers, one for each row") from None
        values = to_numbers(plain(to_table({name: list(weights)}).column(0)), name)
    if values.shape != (count,):
        raise InputError(f"wanted {name} of shape ({count},), got shape {values.shape}")
    if (faulty := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
        raise InputError(f"{name} must be finite and not negative, got {values[faulty[0]]}", faulty.tolist())
    return np.require(values, np.float64, ["C", "W"])


def read_weights(name: str, weights: Any, count: int) -> Array:
    """Weights that sum to 1; equal ones by default."""
    if weights is None:
        return np.full(count, 1 / count)
    if not (values := check_weights(name, weights, count)).any():
        raise InputError(f"{name} are all zero")
    values /= values.max()
    return values / values.sum()
