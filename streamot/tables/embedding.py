"""Embedding any table as points, whose squared distances are in the same unit as the monitor's."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..kernels.distance import SWAP
from ..kernels.jit import Array
from ..storage.schemas import saved
from .columns import VECTOR, Column, choose_columns, leaving_notices, listing
from .encoding import Encoder, fit_encoder
from .faults import without_bad_rows
from .summaries import TextSettings

#: A category's `_OWN_LABELS` commonest labels get a coordinate each. Rarer and new labels are hashed into `_BUCKETS`
#: shared coordinates, or into `_FEW_BUCKETS` if every known label has its own.
_OWN_LABELS, _FEW_BUCKETS, _BUCKETS = 48, 8, 32
#: The most topics of a text column. Each gets its own coordinate.
_TOPICS = 32
#: A number this factor farther out than the usual ones is a sentinel, such as 99999, and must not set the scale.
_SENTINEL_FACTOR = 1000
#: A label is rare in a sample if it has fewer rows than this.
_RARE = 30
#: Coordinates that put two labels, or a blank and a typical number, at a squared distance of `SWAP`.
_LABEL, _BLANK = np.sqrt(SWAP / 2), np.sqrt(SWAP)


@saved("Embedding")
@dataclass(frozen=True)
class Embedding:
    """Each column has a run of coordinates: its standardised numbers, or one for each label; then one for blanks.

    A `constant` channel (one number of an encoded row) has no scale, so only the sign of its deviation counts. `shared`
    holds, for each hash bucket's coordinate, the alphabetically first two labels that have fallen into it.
    """

    encoder: Encoder
    constant: Array
    optional: Array
    shared: dict[int, list[str]] = field(default_factory=dict)

    @cached_property
    def runs(self) -> list[slice]:
        """The coordinates of each column, less the one for blanks that follows them."""
        widths = [sum(_label_coordinates(c)) if c.is_labelled else c.width for c in self.encoder.columns]
        return [
            slice(end - width - 1, end - 1) for width, end in zip(widths, np.cumsum(np.add(widths, 1)), strict=True)
        ]

    def embed(self, table: pa.Table) -> tuple[Array, "Embedding"]:
        """The table's points, and a copy of this embedding that also knows the rare labels among them."""
        raw, novel = self.encoder.from_table(table, self.optional)
        values, shared = self.encoder.standardise(raw), dict(self.shared)
        values[:, self.constant] = _BLANK * np.sign(values[:, self.constant])
        points = np.zeros((len(table), self.runs[-1].stop + 1))
        for index, (column, run) in enumerate(zip(self.encoder.columns, self.runs, strict=True)):
            own = values[:, self.encoder.owners == index]
            blank = np.isnan(own)
            points[:, run.stop] = blank.all(axis=1) * (_LABEL if column.is_labelled else _BLANK)
            if not column.is_labelled:
                points[:, run] = np.where(blank, 0, own)
                continue
            (first, buckets), codes = _label_coordinates(column), own[~blank].astype(int)
            places = run.start + np.where(codes < first, codes, first + codes % buckets)
            points[~blank[:, 0], places] = _LABEL
            for code in np.unique(codes[codes >= first]).tolist():
                place, label = int(run.start + first + code % buckets), novel.get(code) or (column.labels or [])[code]
                shared[place] = sorted({*shared.get(place, ()), label})[:2]
        return points, self if shared == self.shared else replace(self, shared=shared)

    def with_rare_labels_pooled(self, points: Array) -> Array:
        """The points, with labels that are rare among them moved to the buckets.

        A label has its own coordinate because it occurred in x. That selection biases rare labels towards looking
        commoner in x than in any other stream.
        """
        points = points.copy()
        for column, run in zip(self.encoder.columns, self.runs, strict=True):
            first, buckets = _label_coordinates(column) if column.is_labelled else (0, 0)
            rare = np.flatnonzero(np.count_nonzero(points[:, run][:, :first], axis=0) < _RARE)
            for turn, place in enumerate((run.start + rare).tolist()):
                points[:, run.start + first + turn % buckets] += points[:, place]
                points[:, place] = 0
        return points

    def labels(self, index: int) -> list[str]:
        """What each coordinate of a category stands for."""
        column, run = self.encoder.columns[index], self.runs[index]
        own = (column.labels or [])[:_OWN_LABELS]
        shared = (self.shared.get(place, ["(none)"]) for place in range(run.start + len(own), run.stop))
        return [*own, *(labels[0] + " and other rare values" * (len(labels) > 1) for labels in shared)]

    def shares(self, index: int, points: Array) -> tuple[Array, Array]:
        """For points or their means: a column's numbers or the share of each of its labels, and the share of blanks."""
        run, labelled = self.runs[index], self.encoder.columns[index].is_labelled
        return points[..., run] / (_LABEL if labelled else 1), points[..., run.stop] / (_LABEL if labelled else _BLANK)

    def as_values(self, points: Array) -> Array:
        """Decode means of points to the columns' own values: numbers, the likeliest label, or a blank if likelier."""
        encoder, parts = self.encoder, []
        for index, column in enumerate(encoder.columns):
            (values, blanks), own = self.shares(index, points), encoder.owners == index
            if column.is_labelled:
                labels = np.array([*self.labels(index), None], object)
                parts.append(labels[np.column_stack([values, blanks]).argmax(axis=1), None])
            else:
                values = values / np.where(blanks < 0.5, 1 - blanks, np.nan)[:, None]
                # Only the sign of a constant's change is kept, so its value is unknown where most rows have moved.
                values = np.where(self.constant[own], np.where(np.abs(values) < _BLANK / 2, 0, np.nan), values)
                parts.append(encoder.centre[own] + encoder.scale[own] * values)
        return np.hstack(parts)

    def as_dict(self, values: Array) -> dict[Hashable, Any]:
        columns = zip(self.encoder.labels, self.encoder.columns, strict=True)
        own = [values[self.encoder.owners == index].tolist() for index in range(len(self.encoder.columns))]
        return {
            name: part if column.kind == VECTOR else part[0] for (name, column), part in zip(columns, own, strict=True)
        }

    @classmethod
    def merged(cls, embeddings: Sequence["Embedding"]) -> "Embedding":
        """Merge embeddings that differ only in the rare labels that they have seen."""
        shared: dict[int, list[str]] = {}
        for place, labels in (item for each in embeddings for item in each.shared.items()):
            shared[place] = sorted({*shared.get(place, ()), *labels})[:2]
        return replace(embeddings[0], shared=shared)


def _label_coordinates(column: Column) -> tuple[int, int]:
    """How many labels have a coordinate of their own, and how many coordinates the others share."""
    count = len(column.labels or ())
    return min(count, _OWN_LABELS), _FEW_BUCKETS if count <= _OWN_LABELS else _BUCKETS


def fit_embedding(table: pa.Table, categories: Sequence[str], text: TextSettings) -> tuple[Embedding, list[str]]:
    """An embedding fitted to the valid rows of this table, and notices of the columns that it leaves out."""
    columns, left_out = choose_columns(table, None, [], categories, "comparing", text.columns)
    fit = partial(fit_encoder, columns=columns, text=text, embeddings=False, topics=_TOPICS, codes=_SENTINEL_FACTOR)
    fitted, _ = without_bad_rows(lambda places: fit(table.take(places)), np.arange(len(table)), lambda _: None)
    encoder, rows = fitted or fit(table)
    constant = ~encoder.categorical & ~(np.nan_to_num(rows) != 0).any(axis=0)
    optional = np.bincount(encoder.owners, np.isnan(rows).any(axis=0)) > 0
    notices = leaving_notices(left_out, "comparing")
    if fixed := [
        name
        for name, varies in zip(encoder.labels[: len(columns)], np.bincount(encoder.owners, ~constant), strict=False)
        if not varies
    ]:
        notices.append(
            f"{listing(fixed)} never varied in x's first rows, and will count only as above, at or below that value"
        )
    return Embedding(encoder, constant, optional), notices
