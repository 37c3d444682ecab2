"""Transport between two streams of any table, whose columns are put on one scale first."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import InputError, warn
from ...kernels.jit import Array
from ...storage.state import digest
from ...tables.embedding import Embedding, fit_embedding
from ...tables.encoding import LIMIT
from ...tables.faults import without_bad_rows
from ...tables.partitions import without_partitions
from ...tables.rows import RECORDS, Row, Rows, as_batch, is_named, is_positional, to_matrix, to_table
from ...tables.values import match_names, missing_column
from ...tables.warm_up import WarmUp
from .combined import Combined
from .pairing import Usage
from .sgd import ContinuousState, FeatureSGD
from .two_streams import X, Y

#: Rows of x that fix the columns' kinds and scales; and the most rows of y that wait for those.
_FIRST_ROWS, _MOST_WAITING = 2048, 32_768
#: Until then, a call with so many rows is always checked against what x has shown so far.
_CHECKED_ROWS = 50


class Standardised(Combined):
    """Until x has sent its first rows, both streams' tables are kept, and `state` is made from them when asked for."""

    _kept: ContinuousState
    _provisional: ContinuousState | None

    @property
    def state(self) -> ContinuousState:
        kept = self._kept
        if kept.embedding or not kept.first_rows[X].rows:
            return kept
        if self._provisional is None:
            self._provisional = self._embedded(kept.first_rows)
        return self._provisional

    @state.setter
    def state(self, state: ContinuousState) -> None:
        self._kept, self._provisional = state, None

    def snapshot(self) -> ContinuousState:
        return self._kept

    @property
    def embedding(self) -> Embedding | None:
        return self.state.embedding

    @property
    def usage(self) -> tuple[Usage, Usage]:
        if self._kept.embedding:
            return super().usage
        x, y = (
            Usage(0, rows.rows, queue.dropped)
            for rows, queue in zip(self._kept.first_rows, self._kept.intake.queues, strict=True)
        )
        return x, y

    def learn_many(self, x: Rows = None, y: Rows = None) -> None:
        kept, tables = self._kept, [None if rows is None else self._table(rows) for rows in (x, y)]
        if embedding := kept.embedding:
            points, embedding = _embed(embedding, tables)
            super().learn_many(*points)
            self._kept.embedding = embedding
            return
        first = [rows.extended(table) if table else rows for rows, table in zip(kept.first_rows, tables, strict=True)]
        self._check(first, tables)
        if first[X].rows >= _FIRST_ROWS or (first[X].rows and first[Y].rows > _MOST_WAITING):
            self.restore(self._embedded(first))
            if first[X].rows < _FIRST_ROWS:
                warn(f"y cannot wait any longer, so the columns' scales rest on only {first[X].rows:,} rows of x")
            return
        if (surplus := first[Y].rows - _MOST_WAITING) > 0:
            warn(f"x has sent no rows to standardise by, so only the last {_MOST_WAITING:,} rows of y are kept")
            first[Y] = first[Y].without(range(surplus))
            kept.intake.queues[Y].dropped += surplus
        self.restore(replace(kept, first_rows=first))

    def _check(self, first: list[WarmUp], tables: list[pa.Table | None]) -> None:
        """Refuse tables that do not suit what x has shown so far. A few rows like those before need no check."""
        earlier, unlike = self._kept.first_rows, False
        for held, table in ((rows.schema, table) for rows, table in zip(earlier, tables, strict=True) if table):
            unlike |= len(table) >= _CHECKED_ROWS or held is None or table.schema != held
            # Tables of y that came before any of x can be checked only against each other.
            if (
                held
                and not earlier[X].rows
                and table.schema.metadata != RECORDS
                and not is_positional(table.column_names)
            ):
                for name, place in zip(held.names, match_names(held.names, table.column_names), strict=True):
                    if place is None:
                        raise InputError(f"{missing_column(name, table.column_names).cause} (in y)", (), name)
        if unlike and first[X].rows:
            # A few new rows must not vouch for themselves.
            few = earlier[X].rows and first[X].rows - earlier[X].rows < _CHECKED_ROWS
            try:
                embedding, _ = self._fit(earlier[X] if few else first[X])
            except InputError:
                # No column is of use so far, which later rows may change.
                return
            _embed(embedding, tables)

    def flush(self) -> None:
        self.restore(self.state)
        super().flush()

    def _table(self, rows: Rows) -> pa.Table:
        names = self._kept.embedding.encoder.names if self._kept.embedding else None
        table = to_table(rows if is_named(rows) else to_matrix(rows, len(names) if names else None))
        return without_partitions(table, names or ())

    @staticmethod
    def _fit(rows: WarmUp) -> tuple[Embedding, list[str]]:
        return fit_embedding(rows.table()[:_FIRST_ROWS], rows.declared)

    def _embedded(self, first: list[WarmUp]) -> ContinuousState:
        """The state of a solver that has learned these rows, in the scale of x's."""
        (embedding, notices), points = self._fit(first[X]), list[Array | None]([None, None])
        solver = Combined(**self.settings())
        solver.restore(replace(solver.fresh_state(self._kept.ascent.seed), history=self._kept.history))
        for side in (side for side in (X, Y) if first[side].rows):
            table, faults = first[side].table(), list[InputError]()
            found, sound = without_bad_rows(
                lambda places, table=table, embedding=embedding: embedding.embed(table.take(places)),  # type: ignore[misc]
                np.arange(len(table)),
                faults.append,
            )
            points[side], embedding = found or (None, embedding)
            # The calls that brought these rows have returned, and can no longer refuse them.
            notices += [f"left out {len(fault.rows):,} of the first rows of {'xy'[side]}: {fault}" for fault in faults]
            solver.intake.queues[side].dropped = self._kept.intake.queues[side].dropped + len(table) - len(sound)
        for notice in notices:
            warn(notice)
        solver.learn_many(*points)
        return replace(solver.state, embedding=embedding)

    def read(self, rows: Rows) -> Array:
        assert self.embedding
        points = self.embedding.embed(self._table(rows))[0]
        if (endless := np.flatnonzero((np.abs(points) >= LIMIT).any(axis=1))).size:
            raise InputError("wanted finite numbers", endless.tolist())
        return points

    def one(self, row: Row) -> Rows:
        return as_batch(row, None)

    def transform_many(self, rows: Rows) -> Array:
        moved = super().transform_many(rows)
        assert self.embedding
        return self.embedding.as_values(moved)

    def as_dict(self, moved: Array) -> dict[Hashable, Any]:
        assert self.embedding
        return self.embedding.as_dict(moved)

    def branch_state(self, count: int) -> ContinuousState:
        return replace(super().branch_state(count), embedding=self.embedding)

    def pooled(self, parts: list[FeatureSGD]) -> ContinuousState:
        embeddings = [embedding for part in parts if (embedding := part.state.embedding)]
        if len({digest(each.encoder) for each in embeddings}) > 1:
            raise InputError(
                "cannot merge solvers that each standardised by their own first rows; "
                "put the columns on one scale yourself, or use streamot.connectors.spark.fit"
            )
        return replace(super().pooled(parts), embedding=Embedding.merged(embeddings))


def _embed(embedding: Embedding, tables: list[pa.Table | None]) -> tuple[list[Array | None], Embedding]:
    points = list[Array | None]([None, None])
    for side, table in enumerate(tables):
        try:
            points[side], embedding = embedding.embed(table) if table else (None, embedding)
        except InputError as error:
            raise InputError(f"{error.cause} (in {'xy'[side]})", error.rows, error.column) from None
    return points, embedding
