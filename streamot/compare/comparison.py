"""The core of `ContinuousOT`: it turns callers' rows into points and times, and results back into their terms."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from ..errors import InputError, warn
from ..kernels.jit import Array
from ..solvers.continuous.solver import TwoStreamCore
from ..solvers.continuous.state import TransportState
from ..solvers.continuous.transport import Transport
from ..solvers.costs import is_cosine
from ..solvers.estimate import Estimate
from ..solvers.intake.instants import far_ahead, read_instants
from ..solvers.intake.queue import Usage
from ..solvers.intake.two_streams import X, Y
from ..solvers.potentials.estimates import DIVERGENCE, VALUE
from ..solvers.sketches.sample import Cloud
from ..solvers.sketches.solver import last_milestone
from ..storage.older.formats import WITHOUT_SKETCHES
from ..storage.state import digest
from ..tables.embedding import Embedding
from ..tables.encoding import LIMIT
from ..tables.partitions import without_partitions
from ..tables.points import Layout, warn_of_scales
from ..tables.rows import Row, Rows, as_batch, is_named, to_matrix, to_table
from ..tables.time_column import with_indexes
from ..tables.warm_up import WarmUp
from .differences import Differences
from .first_rows import FirstRows, embed_both
from .settings import ComparisonSettings
from .state import ComparisonState
from .stretches import Stretches, stretches_of, stretches_to_look_at

#: A callback that gets the comparison and its recent rows, a few times per half-life.
Observer: TypeAlias = Callable[["Comparison", Stretches], None]


class Comparison(TwoStreamCore):
    """Encodes rows for its `transport`. While the first rows are buffered, a provisional copy answers queries."""

    kind = "ContinuousOT"
    config: ComparisonSettings
    state: ComparisonState
    #: The streams whose sources have no rows to give at the moment. The pipeline sets this.
    idle: frozenset[int] = frozenset()
    #: Whether a run is to keep a record for the report, even without alerts.
    is_reported = False

    def __init__(self, config: ComparisonSettings, state: ComparisonState | None = None) -> None:
        self.config, self.time = config, config.time
        self.restore(state or ComparisonState(TransportState.start(config, config.seed)))

    def restore(self, state: ComparisonState) -> None:
        if state.embedding:
            state.embedding.encoder.use_text_model(self.config.text_model)
        self.transport, self.state = Transport(self.config, state.transport), state
        self._provisional = dict[tuple[int, ...], Comparison]()
        self._differences: tuple[int, Differences] | None = None
        if not state.transport.sketches and self.config.is_sketched and state.transport.compression_error is None:
            warn(WITHOUT_SKETCHES)

    def carry_on(self, transport: TransportState) -> None:
        """Continue from the state of another solver."""
        self.restore(ComparisonState(transport))

    @property
    def is_holding(self) -> bool:
        return self.config.standardize and not self.state.embedding

    @property
    def adjustable(self) -> frozenset[str]:  # type: ignore[override]
        """Sketches can give a divergence at any time."""
        return frozenset(["false_alarm_every", "min_distance"] + ["debias"] * bool(self.state.transport.sketches))

    @property
    def _first_rows(self) -> FirstRows:
        return FirstRows(self.state.first_rows, self.state.first_weights, self.time, self.config.texts)

    def current(self, at_milestone: bool = False) -> "Comparison":
        """Return a comparison that has learned all rows so far: this one, or a provisional one if rows are buffered.

        With `at_milestone`, the provisional one learns each stream's buffered rows only up to its last milestone.
        """
        whole = tuple(each.rows for each in self.state.first_rows)
        if not (self.is_holding and whole[X]):
            return self
        milestones = tuple(map(last_milestone, whole))
        if (counts := milestones if at_milestone else whole) not in self._provisional:
            self._provisional = {key: each for key, each in self._provisional.items() if key in (whole, milestones)}
            self._provisional[counts] = self._released(self._first_rows, counts, None)
        return self._provisional[counts]

    def learn_many(self, both: Sequence[Rows], weights: Sequence[Any], observer: Observer | None = None) -> None:
        if self.config.standardize or self.time:
            both = [None if rows is None else self._table(rows) for rows in both]
        if not self.is_holding:
            return self.teach(both, weights, observer)
        state, (_, wall_clocks) = self.state, self._instants(both)
        if (first := self._first_rows.extended(both, weights)).are_enough:
            return self.restore(self._released(first, [each.rows for each in first.held], observer).state)
        kept = first.within_limit()
        state.first_rows, state.first_weights, state.wall_clocks = kept.held, kept.weights, wall_clocks
        for queue, before, after in zip(self.transport.intake.queues, first.held, kept.held, strict=True):
            queue.dropped += before.rows - after.rows
        return None

    def _instants(self, tables: Sequence[Rows]) -> tuple[list[Array | None], list[Any]]:
        if not (self.config.seconds and self.time):
            return [None, None], self.state.wall_clocks
        return read_instants(tables, self.time, self.state.wall_clocks)

    def _far_ahead(self, times: Sequence[Array | None]) -> dict[int, tuple[list[int], str]]:
        """For each stream with rows dated far ahead of its clock: their indices, and an error message."""
        clock, half_life, found = self.transport.intake.clock, self.config.seconds or 0, {}
        for side, own in ((side, own) for side, own in enumerate(times) if own is not None):
            found[side] = far_ahead(own, clock.buffers[side] if clock else None, half_life)
        return {side: each for side, each in found.items() if each[0]}

    def teach(self, tables: Sequence[Rows], weights: Sequence[Any], observer: Observer | None) -> None:
        """Give the transport all the rows or, on an error, none."""
        state, (times, wall_clocks), before = self.state, self._instants(tables), self.state.embedding
        for side, (rows, cause) in self._far_ahead(times).items():
            raise InputError(f"{cause} (in {'xy'[side]})", rows, self.time and self.time.names[0])
        if state.embedding:
            tables, state.embedding = embed_both(state.embedding, tables)
        elif self.time:
            tables = [self.time.without(each) if each else None for each in tables]
        try:
            self.transport.learn_many(tables, weights, times, partial(self._look, observer))
        except InputError:
            state.embedding = before
            raise
        state.wall_clocks = wall_clocks

    def _look(self, observer: Observer | None) -> None:
        if observer and (stretches := stretches_to_look_at(self.transport)):
            observer(self, stretches)

    def _released(self, first: FirstRows, counts: Sequence[int], observer: Observer | None) -> "Comparison":
        """Return a new comparison that has learned the first `counts` buffered rows, standardised by those of x."""
        embedding, tables, weights = first.sound(counts)
        for side, (rows, cause) in self._far_ahead(self._instants(tables)[0]).items():
            warn(f"left out {len(rows):,} of the first rows of {'xy'[side]}: {cause}")
            table, own = tables[side], weights[side]
            assert table
            tables[side] = table.take(kept := np.delete(np.arange(len(table)), rows))
            weights[side] = None if own is None else own[kept]
        fresh = TransportState.start(self.config, self.state.transport.ascent.seed)
        state = replace(
            self.state,
            transport=fresh,
            first_rows=[WarmUp(), WarmUp()],
            first_weights=[np.empty(0)] * 2,
            embedding=embedding,
        )
        (released := Comparison(self.config, state)).teach(tables, weights, observer)
        for side, (count, table) in enumerate(zip(counts, tables, strict=True)):
            lost = self.transport.intake.queues[side].dropped + count - len(table or ())
            fresh.intake.queues[side].dropped += lost
            if clock := fresh.intake.clock:
                clock.buffers[side].sent += lost
        return released

    def flush(self, observer: Observer | None = None) -> None:
        if self.is_holding and (held := self.state.first_rows)[X].rows:
            self.restore(self._released(self._first_rows, [each.rows for each in held], observer).state)
        self._differences = None
        self.transport.flush(partial(self._look, observer if self.config.seconds else None))

    def _table(self, rows: Rows) -> pa.Table:
        names = self.state.embedding.encoder.names if self.state.embedding else None
        rows = with_indexes(rows, self.time)
        table = to_table(rows if is_named(rows) else to_matrix(rows, len(names) if names else None))
        if not self.config.standardize:
            return table
        return without_partitions(table, [*(names or ()), *(self.time.names if self.time else ())])

    def one(self, row: Row) -> Rows:
        if self.config.standardize or self.time:
            return as_batch(with_indexes(row, self.time), None)
        return super().one(row)

    def points(self, rows: Rows) -> Rows:
        """Rows as the transport takes them."""
        self.transport.intake.check_rows()
        if not (embedding := self.state.embedding):
            return self.time.without(to_table(rows)) if self.time and is_named(rows) else rows
        points = embedding.embed(self._table(rows))[0]
        if (endless := np.flatnonzero((np.abs(points) >= LIMIT).any(axis=1))).size:
            raise InputError("wanted finite numbers", endless.tolist())
        return points

    def potential_at(self, side: int, rows: Rows) -> Array:
        current = self.current(at_milestone=True)
        return current.transport.potential_at(side, current.points(rows))

    def left_behind(self, side: int, rows: Rows) -> Array:
        current = self.current(at_milestone=True)
        return current.transport.left_behind(side, current.points(rows))

    def transform_many(self, rows: Rows) -> Array:
        current = self.current(at_milestone=True)
        moved, embedding = current.transport.transform_many(current.points(rows)), current.state.embedding
        return embedding.as_values(moved) if embedding else moved

    def as_dict(self, moved: Array) -> dict[Hashable, Any]:
        embedding = self.current(at_milestone=True).state.embedding
        return embedding.as_dict(moved) if embedding else super().as_dict(moved)

    @property
    def layout(self) -> Layout | None:
        return self.current().transport.intake.layout

    @property
    def has_rows(self) -> bool:
        return self.current().transport.has_rows

    @property
    def epsilon_(self) -> float:
        return self.current().transport.epsilon

    @property
    def usage(self) -> tuple[Usage, Usage]:
        if not self.is_holding:
            return super().usage
        pairs = zip(self.state.first_rows, self.transport.intake.queues, strict=True)
        x, y = (Usage(0, rows.rows, queue.dropped) for rows, queue in pairs)
        return x, y

    def estimate(self, kind: int = VALUE) -> Estimate:
        transport, cost = self.current().transport, self.config.cost
        in_own_units = not (self.config.standardize or callable(cost) or is_cosine(cost))
        if in_own_units and (problem := transport.problem()) and self.layout:
            warn_of_scales(self.layout, problem.sketches[X].variances + problem.sketches[Y].variances)
        return transport.estimate(kind)

    def divergence(self) -> Estimate:
        if not self.config.debias:
            raise InputError("the divergence needs a solver made with debias=True")
        estimate, differs = self.estimate(DIVERGENCE), self.has_rows and self.differences().verdict.differs
        return replace(estimate, value=max(estimate.value, 0.0), differs=differs)

    def differences(self) -> Differences:
        """Both streams must have rows."""
        transport, rows = self.current().transport, self.current().transport.intake.rows
        if not self._differences or self._differences[0] != rows:
            if problem := transport.problem():
                clouds, worth = problem.clouds, [each.effective_rows for each in problem.sketches]
            else:
                clouds = [Cloud.even(transport.sgd.sample(side)) for side in (X, Y)]
                worth = [len(each.points) for each in clouds]
            self._differences = rows, Differences(self.current().columns, stretches_of(transport), clouds, worth)
        return self._differences[1]

    @property
    def columns(self) -> Embedding | Layout:
        """What the coordinates of the points stand for."""
        columns = self.state.embedding or self.transport.intake.layout
        assert columns
        return columns

    def branch_state(self, count: int) -> ComparisonState:
        return ComparisonState(self.current().transport.branch_state(count), embedding=self.current().state.embedding)

    def merged_state(self, parts: list["Comparison"]) -> ComparisonState:
        parts = [part.current() for part in parts]
        embeddings = [embedding for each in parts if (embedding := each.state.embedding)]
        if len({digest(each.encoder) for each in embeddings}) > 1:
            raise InputError(
                "cannot merge solvers that each standardised by their own first rows; "
                "put the columns on one scale yourself, or use streamot.connectors.spark.fit"
            )
        transport = parts[0].transport.merged_state([part.transport for part in parts])
        return ComparisonState(transport, embedding=Embedding.merged(embeddings) if embeddings else None)
