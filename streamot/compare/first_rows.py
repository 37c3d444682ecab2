"""The first rows of two streams, which are buffered until x has enough to fix the columns' kinds and scales."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError, warn
from ..kernels.jit import Array
from ..solvers.intake.two_streams import X, Y
from ..solvers.intake.weights import Resampler, joined_weights, repeated, row_weights
from ..tables.embedding import Embedding, fit_embedding
from ..tables.faults import without_bad_rows
from ..tables.rows import RECORDS, is_positional
from ..tables.summaries import TextSettings
from ..tables.time_column import TimeColumn
from ..tables.values import locate, match_names, missing_column
from ..tables.warm_up import WarmUp

#: The rows of x that fix the columns' kinds and scales, and the most rows of y that are buffered until then.
_FIRST_ROWS, _MOST_WAITING = 2048, 32_768
#: While rows are buffered, a batch of at least this size is always checked against the rows of x so far.
_CHECKED_ROWS = 50


@dataclass(frozen=True)
class FirstRows:
    """The `held` tables of x and y, and their `weights`, which are empty if all are 1. Their `time` is not compared."""

    held: list[WarmUp]
    weights: list[Array]
    time: TimeColumn | None
    text: TextSettings

    def extended(self, tables: Sequence[pa.Table | None], weights: Sequence[Any]) -> "FirstRows":
        held = [rows.extended(table) if table else rows for rows, table in zip(self.held, tables, strict=True)]
        self._check(held, tables)
        joined = [
            joined_weights(kept, rows.rows, row_weights(name, given, count := len(table or ())), count)
            for kept, rows, name, given, table in zip(
                self.weights, self.held, ("wx", "wy"), weights, tables, strict=True
            )
        ]
        return replace(self, held=held, weights=joined)

    @property
    def are_enough(self) -> bool:
        """Whether the scales must be fixed now."""
        x, y = (each.rows for each in self.held)
        if 0 < x < _FIRST_ROWS and y > _MOST_WAITING:
            warn(f"the buffer for y is full, so the columns' scales are estimated from only {x:,} rows of x")
        return x >= _FIRST_ROWS or bool(x and y > _MOST_WAITING)

    def within_limit(self) -> "FirstRows":
        if (surplus := self.held[Y].rows - _MOST_WAITING) <= 0:
            return self
        warn(f"x has sent no rows to standardise by, so only the last {_MOST_WAITING:,} rows of y are kept")
        held = [self.held[X], self.held[Y].without(range(surplus))]
        return replace(self, held=held, weights=[self.weights[X], self.weights[Y][surplus:]])

    def _check(self, held: list[WarmUp], tables: Sequence[pa.Table | None]) -> None:
        """Reject tables that do not fit the rows of x so far. A small batch with the same schema needs no check."""
        earlier, unlike = self.held, False
        for known, table in ((rows.schema, table) for rows, table in zip(earlier, tables, strict=True) if table):
            unlike |= len(table) >= _CHECKED_ROWS or known is None or table.schema != known
            # Tables of y that came before any of x can be checked only against each other.
            named = table.schema.metadata != RECORDS and not is_positional(table.column_names)
            if known and named and not earlier[X].rows:
                for name, place in zip(known.names, match_names(known.names, table.column_names), strict=True):
                    if place is None:
                        raise InputError(f"{missing_column(name, table.column_names).cause} (in y)", (), name)
        if unlike and held[X].rows:
            # A small batch must not be checked against a fit that includes it.
            rows = earlier[X] if earlier[X].rows and held[X].rows - earlier[X].rows < _CHECKED_ROWS else held[X]
            try:
                # Any value will do as a text, and topics take long to find.
                texts = locate(self.text.columns, (known := rows.table()).column_names)
                others = known.select([place for place in range(known.num_columns) if place not in texts])
                embedding, _ = self._fit(
                    others, [name for name in rows.declared if name in others.column_names], TextSettings()
                )
            except InputError:
                # No column is of use so far, which later rows may change.
                return
            embed_both(embedding, tables)

    def _fit(self, table: pa.Table, declared: Sequence[str], text: TextSettings) -> tuple[Embedding, list[str]]:
        return fit_embedding((self.time.without(table) if self.time else table)[:_FIRST_ROWS], declared, text)

    def sound(self, counts: Sequence[int]) -> tuple[Embedding, list[pa.Table | None], list[Array | None]]:
        """Fit the embedding to the first `counts` rows. Return it, with the valid rows and their weights."""
        x, weights = self.held[X].table()[: counts[X]], list[Array | None]([None, None])
        if self.weights[X][: len(x)].any():
            x = x.take(
                repeated(np.arange(len(x)), Resampler().copies(self.weights[X][: len(x)], len(x), exact=True))[
                    :_FIRST_ROWS
                ]
            )
        embedding, notices = self._fit(x, self.held[X].declared, self.text)
        tables = [rows.table()[:count] if count else None for rows, count in zip(self.held, counts, strict=True)]
        for side, table in ((side, table) for side, table in enumerate(tables) if table):
            faults = list[InputError]()
            _, sound = without_bad_rows(
                lambda places, table=table: embedding.embed(table.take(places)),  # type: ignore[misc]
                np.arange(len(table)),
                faults.append,
            )
            tables[side] = table.take(sound)
            weights[side] = self.weights[side][sound] if len(self.weights[side]) else None
            # The calls that brought these rows have returned, and can no longer refuse them.
            notices += [f"left out {len(fault.rows):,} of the first rows of {'xy'[side]}: {fault}" for fault in faults]
        for notice in notices:
            warn(notice)
        return embedding, tables, weights


def embed_both(embedding: Embedding, tables: Sequence[pa.Table | None]) -> tuple[list[Array | None], Embedding]:
    points = list[Array | None]([None, None])
    for side, table in enumerate(tables):
        try:
            points[side], embedding = embedding.embed(table) if table else (None, embedding)
        except InputError as error:
            raise InputError(f"{error.cause} (in {'xy'[side]})", error.rows, error.column) from None
    return points, embedding
