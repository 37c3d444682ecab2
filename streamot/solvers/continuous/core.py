"""What stands behind a `ContinuousOT`: from callers' rows to points and times, and the answers in their terms."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import InputError, check_number, check_optional, warn
from ...kernels.jit import Array
from ...storage.model import settled_seed
from ...storage.older.formats import WITHOUT_SKETCHES
from ...storage.state import digest
from ...tables.embedding import Embedding
from ...tables.encoding import LIMIT
from ...tables.partitions import without_partitions
from ...tables.points import Layout
from ...tables.rows import Row, Rows, as_batch, is_named, to_matrix, to_table
from ...tables.summaries import TextSettings
from ...tables.text_models import TextModel
from ...tables.time_column import TimeColumn, with_indexes
from ...tables.times import duration_seconds, duration_text
from ...tables.warm_up import WarmUp
from ..base import SolverCore, check_epsilon
from ..costs import Cost, cost_kind, is_cosine
from ..estimate import Estimate
from .differences import Differences
from .estimates import DIVERGENCE
from .instants import read_instants
from .pairing import Usage
from .settings import Settings
from .sketch_solver import last_milestone
from .standardiser import FirstRows, embed_both
from .state import ContinuousState
from .transport import Observer, Transport
from .two_streams import X, check_regulariser


class ContinuousCore(SolverCore):
    """Encodes rows for its `Transport`. While the first rows are held, one is made from them for each query."""

    kind = "ContinuousOT"
    #: The streams whose sources have nothing to give at present, as a run finds them.
    idle: frozenset[int] = frozenset()
    #: Whether a run is to keep a record for the report, even without alerts.
    is_reported = False

    def __init__(
        self,
        epsilon: float | None,
        cost: Cost,
        half_life: float | str | timedelta | None,
        seed: int | None,
        debias: bool,
        n_features: int,
        regulariser: str,
        standardize: bool,
        time_column: str | Sequence[str] | None = None,
        false_alarm_every: float | str | timedelta | None = None,
        min_distance: float = 0.0,
        time_format: str | None = None,
        time_zone: str | None = None,
        text: Sequence[str] | None = None,
        text_model: TextModel = None,
    ) -> None:
        self.text = None if text is None else [text] if isinstance(text, str) else list(text)
        self.texts = TextSettings.checked(self.text, text_model, False)
        self.text_model, standardize = self.texts.model, standardize or bool(self.text)
        check_epsilon(epsilon)
        cost_kind(cost)
        check_optional("seed", seed, whole=True)
        check_number("n_features", n_features, 1, whole=True)
        check_number("min_distance", min_distance)
        check_regulariser(regulariser)
        if standardize and is_cosine(cost):
            raise InputError(
                "the cosine cost goes by the rows' directions, which standardize would change; use one or the other"
            )
        if not isinstance(time_column, str | list | tuple | None):
            raise InputError(f"time_column must be a column's name, got {time_column!r}")
        self.time = TimeColumn.checked(time_column, time_format, time_zone)
        self.half_life = _rows_or_duration("half_life", half_life, time_column)
        self.false_alarm_every = _rows_or_duration("false_alarm_every", false_alarm_every, time_column)
        seconds = duration_seconds("half_life", self.half_life) if isinstance(self.half_life, str) else None
        if seconds and regulariser == "chi2":
            raise InputError("a half_life that is a duration needs the regulariser 'entropy'")
        if isinstance(self.false_alarm_every, str) and not seconds:
            raise InputError("false_alarm_every can be a duration only if half_life (--half-life) is one")
        self.epsilon, self.cost, self.seed, self.debias, self.n_features = epsilon, cost, seed, debias, n_features
        self.regulariser, self.standardize = regulariser, standardize
        self.time_column, self.min_distance = self.time and self.time.name, min_distance
        self.time_format, self.time_zone = time_format, self.time and self.time.zone
        rows = math.inf if seconds else float(self.half_life or math.inf)
        self.tuning = Settings(cost, epsilon, regulariser == "chi2", rows, debias, n_features, seconds)
        self.restore(ContinuousState.start(self.tuning, settled_seed(seed)))

    @property
    def state(self) -> ContinuousState:
        return self._transport.state

    def restore(self, state: ContinuousState) -> None:
        if state.embedding:
            state.embedding.encoder.use_text_model(self.text_model)
        self._transport = Transport(self.tuning, state)
        self._provisional = dict[tuple[int, ...], Transport]()
        self._differences: tuple[int, Differences] | None = None
        if not (state.intake.sketches or self.tuning.chi2 or state.compression_error is not None):
            warn(WITHOUT_SKETCHES)

    @property
    def is_holding(self) -> bool:
        return self.standardize and not self.state.embedding

    def transport(self, at_milestone: bool = False) -> Transport:
        """That which has learned all rows so far; or, of held rows, those up to the last milestones."""
        whole = tuple(each.rows for each in self.state.first_rows)
        if not (self.is_holding and whole[X]):
            return self._transport
        milestones = tuple(map(last_milestone, whole))
        if (counts := milestones if at_milestone else whole) not in self._provisional:
            self._provisional = {key: each for key, each in self._provisional.items() if key in (whole, milestones)}
            self._provisional[counts] = self._released(self.state.first_rows, counts, None)
        return self._provisional[counts]

    def learn_many(self, x: Rows = None, y: Rows = None, observer: Observer | None = None) -> None:
        if self.standardize or self.time_column:
            x, y = (None if rows is None else self._table(rows) for rows in (x, y))
        if not self.is_holding:
            return self._teach(self._transport, [x, y], observer)
        state = self.state
        _, wall_clocks = self._instants(state, [x, y])
        first = FirstRows(state.first_rows, self.time, self.texts).extended([x, y])
        if first.are_enough:
            return self.restore(self._released(first.held, [each.rows for each in first.held], observer).state)
        state.first_rows, state.wall_clocks = first.within_limit(), wall_clocks
        for queue, before, after in zip(state.intake.queues, first.held, state.first_rows, strict=True):
            queue.dropped += before.rows - after.rows
        return None

    def _instants(self, state: ContinuousState, tables: Sequence[Rows]) -> tuple[list[Array | None], list[Any]]:
        if not (self.tuning.seconds and self.time):
            return [None, None], state.wall_clocks
        return read_instants(tables, self.time, state.wall_clocks)

    def _teach(self, transport: Transport, tables: Sequence[Rows], observer: Observer | None) -> None:
        """Take all the rows or, on an error, none."""
        state, (times, wall_clocks) = transport.state, self._instants(transport.state, tables)
        embedding = before = state.embedding
        if embedding:
            tables, embedding = embed_both(embedding, tables)
        elif self.time:
            tables = [self.time.without(each) if each else None for each in tables]
        state.embedding, transport.observer = embedding, observer
        try:
            transport.learn_many(tables[0], tables[1], times)
        except InputError:
            transport.state.embedding = before
            raise
        finally:
            transport.observer = None
        transport.state.wall_clocks = wall_clocks

    def _released(self, held: list[WarmUp], counts: Sequence[int], observer: Observer | None) -> Transport:
        """One that has learned so many of the held rows, in the scale of x's."""
        kept, (embedding, tables) = self.state, FirstRows(held, self.time, self.texts).sound(counts)
        fresh = ContinuousState.start(self.tuning, kept.ascent.seed)
        state = replace(
            kept, intake=fresh.intake, ascent=fresh.ascent, first_rows=fresh.first_rows, embedding=embedding
        )
        self._teach(transport := Transport(self.tuning, state), tables, observer)
        for side, (count, table) in enumerate(zip(counts, tables, strict=True)):
            lost = kept.intake.queues[side].dropped + count - len(table or ())
            state.intake.queues[side].dropped += lost
            if clock := state.intake.clock:
                clock.lanes[side].sent += lost
        return transport

    def flush(self, observer: Observer | None = None) -> None:
        if self.is_holding and (held := self.state.first_rows)[X].rows:
            self.restore(self._released(held, [each.rows for each in held], observer).state)
        self._differences = None
        self._transport.flush()

    def _table(self, rows: Rows) -> pa.Table:
        names = self.state.embedding.encoder.names if self.state.embedding else None
        rows = with_indexes(rows, self.time)
        table = to_table(rows if is_named(rows) else to_matrix(rows, len(names) if names else None))
        return (
            without_partitions(table, [*(names or ()), *(self.time.names if self.time else ())])
            if self.standardize
            else table
        )

    def one(self, row: Row) -> Rows:
        return (
            as_batch(with_indexes(row, self.time), None) if self.standardize or self.time_column else super().one(row)
        )

    def _points(self, transport: Transport, rows: Rows) -> Rows:
        transport.check_rows()
        if not (embedding := transport.state.embedding):
            return self.time.without(to_table(rows)) if self.time and is_named(rows) else rows
        points = embedding.embed(self._table(rows))[0]
        if (endless := np.flatnonzero((np.abs(points) >= LIMIT).any(axis=1))).size:
            raise InputError("wanted finite numbers", endless.tolist())
        return points

    def potential_at(self, side: int, rows: Rows) -> Array:
        transport = self.transport(at_milestone=True)
        return transport.potential_at(side, self._points(transport, rows))

    def transform_many(self, rows: Rows) -> Array:
        transport = self.transport(at_milestone=True)
        moved, embedding = transport.transform_many(self._points(transport, rows)), transport.state.embedding
        return embedding.as_values(moved) if embedding else moved

    def as_dict(self, moved: Array) -> dict[Hashable, Any]:
        embedding = self.transport(at_milestone=True).state.embedding
        return embedding.as_dict(moved) if embedding else super().as_dict(moved)

    @property
    def layout(self) -> Layout | None:
        return self.transport().layout

    @property
    def has_rows(self) -> bool:
        return self.transport().has_rows

    @property
    def epsilon_(self) -> float:
        return self.transport().epsilon_

    @property
    def usage(self) -> tuple[Usage, Usage]:
        if not self.is_holding:
            return self._transport.usage
        pairs = zip(self.state.first_rows, self.state.intake.queues, strict=True)
        x, y = (Usage(0, rows.rows, queue.dropped) for rows, queue in pairs)
        return x, y

    def estimate(self) -> Estimate:
        return self.transport().estimate()

    def divergence(self) -> Estimate:
        if not self.debias:
            raise InputError("the divergence needs a solver made with debias=True")
        estimate, differs = self.transport().estimate(DIVERGENCE), self.has_rows and self.differences().verdict.differs
        return replace(estimate, value=max(estimate.value, 0.0), differs=differs)

    def differences(self) -> Differences:
        """Both streams must have rows."""
        transport = self.transport()
        if not self._differences or self._differences[0] != transport.rows:
            self._differences = transport.rows, Differences(transport.state, transport.stretches(), *transport.clouds())
        return self._differences[1]

    def branch_state(self, count: int) -> ContinuousState:
        transport, fresh = self.transport(), ContinuousState.start(self.tuning, settled_seed(self.seed))
        state = transport.branch_state(count) if transport.has_rows else fresh
        return replace(state, embedding=transport.state.embedding)

    def merged_state(self, parts: list["ContinuousCore"]) -> ContinuousState:
        transports = [part.transport() for part in parts]
        embeddings = [embedding for each in transports if (embedding := each.state.embedding)]
        if len({digest(each.encoder) for each in embeddings}) > 1:
            raise InputError(
                "cannot merge solvers that each standardised by their own first rows; "
                "put the columns on one scale yourself, or use streamot.connectors.spark.fit"
            )
        state = transports[0].merged_state(transports)
        return replace(state, embedding=Embedding.merged(embeddings)) if embeddings else state


def _rows_or_duration(name: str, value: float | str | timedelta | None, time_column: object) -> float | str | None:
    if not isinstance(value, str | timedelta):
        check_optional(name, value, 1)
        return value
    if time_column is None:
        raise InputError(f"{name} can be a duration only with a time_column (--time-column); got {value!r}")
    return duration_text(name, value)
