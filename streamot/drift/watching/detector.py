"""What stands behind a `DriftMonitor`: it takes rows, and learns a reference from them or judges them."""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa

from ...errors import CheckpointError, InputError, check_number, check_optional, warn
from ...kernels.features import TICK
from ...kernels.jit import Array
from ...storage.model import Core, settled_seed
from ...tables.faults import placed
from ...tables.row_reader import RowReader
from ...tables.rows import Row, as_batch
from ...tables.values import match_names
from ..events import DriftEvent
from ..reference.baseline import FEWEST_ROWS, Baseline, fit_baseline
from .batch import Batch
from .state import MonitorState
from .warm_up import WarmUp


class Detector(Core):
    """The pipeline, the keys and the engines work with this. Its settings are those of `DriftMonitor`."""

    kind = "DriftMonitor"
    state: MonitorState
    _held: list[Sequence[float]]
    _reader: RowReader | None
    #: Columns that a host uses for its own ends, such as a key. They are left out if present.
    apart: tuple[Hashable, ...] = ()

    def __init__(
        self,
        false_alarm_every: float,
        seed: int | None,
        min_distance: float,
        after_drift: str,
        warm_up: int,
        columns: Sequence[Hashable] | None,
        ignore: Sequence[Hashable] | None,
        time_column: Hashable | None,
    ) -> None:
        check_number("false_alarm_every", false_alarm_every, 10)
        check_optional("seed", seed, whole=True)
        check_number("min_distance", min_distance)
        check_number("warm_up", warm_up, FEWEST_ROWS, whole=True)
        if after_drift not in ("keep", "relearn"):
            raise InputError(f"after_drift must be 'keep' or 'relearn', got {after_drift!r}")
        self.false_alarm_every, self.seed = false_alarm_every, seed
        self.min_distance, self.after_drift, self.warm_up = min_distance, after_drift, warm_up
        self.columns, self.ignore, self.time_column = _listed(columns), _listed(ignore), time_column
        self.adopt(MonitorState(settled_seed(seed)))

    @property
    def in_drift(self) -> bool:
        return self.state.watch is not None and self.state.watch.drifting

    @property
    def distance(self) -> float:
        self._flush()
        baseline, watch = self.state.baseline, self.state.watch
        return baseline.wasserstein.distance(watch.latest()) if baseline and watch else 0.0

    @property
    def column_distances(self) -> dict[Hashable, float]:
        self._flush()
        baseline, watch = self.state.baseline, self.state.watch
        if baseline is None or watch is None:
            return {}
        return dict(zip(baseline.encoder.labels, baseline.column_distances(watch.latest()).tolist(), strict=True))

    @property
    def n(self) -> int:
        return self.state.rows + len(self._held)

    @property
    def notices(self) -> list[str]:
        return list(self.state.baseline.notices) if self.state.baseline else []

    @property
    def potential(self) -> Array:
        if self.state.baseline is None:
            return np.empty(0)
        cells = self.state.baseline.features.cells.astype(float)
        return cells[-1] + np.square(cells[:-1] / 2).sum(axis=0)

    def update(self, row: Row) -> DriftEvent | None:
        state, reader = self.state, self._reader
        if reader is None or (values := reader.read(row)) is None:
            events = self.update_many(
                Batch(as_batch(row, len(reader.encoder.names) if reader else None), state.baseline)
            )
            return events[0] if events else None
        # Plain rows skip Arrow, and wait here until the kernel has a whole tick to judge.
        self._held.append(values)
        state.detected = False
        if (self.n - reader.first) % TICK:
            return None
        if not (events := self._flush(row)):
            return None
        state.detected = events[0].kind == "drift"
        return events[0]

    def relearn(self) -> None:
        self._flush()
        self.state.watch = self._reader = None

    def update_many(self, batch: Batch) -> list[DriftEvent]:
        """Take all the rows or, on an `InputError`, none."""
        self._flush()
        state, start = self.state, self.state.rows
        if self.time_column is not None and len(batch):
            batch.value(self.time_column, 0)
        if state.baseline is not None:
            batch.encode(state.baseline, 0)
        # Only a reference learned after a drift in this very call can refuse rows once others are judged.
        before = state.copy() if self.after_drift == "relearn" and len(batch) > self.warm_up else None
        try:
            return self._take(batch)
        except InputError:
            if before and state.rows > start:
                self.adopt(before)
            raise

    def _take(self, batch: Batch) -> list[DriftEvent]:
        state, start, events = self.state, self.state.rows, list[DriftEvent]()
        while (done := state.rows - start) < len(batch):
            if state.baseline is None or state.watch is None:
                self._learn_reference(batch, done)
            else:
                encoded, novel = batch.encode(state.baseline, done)
                events += self._judge(encoded, novel, lambda row: batch.value(self.time_column, row - start))
        state.detected = any(event.kind == "drift" for event in events)
        return events

    def _judge(self, rows: Array, novel: Mapping[int, str], time_at: Callable[[int], Any]) -> list[DriftEvent]:
        timer = None if self.time_column is None else time_at
        events = self.state.judge(rows, novel, self.min_distance, self.after_drift == "relearn", timer)
        if self.state.watch is None:
            self._reader = None
        return events

    def _flush(self, last: Row = None) -> list[DriftEvent]:
        """Judge the rows that `update` holds. Only the `last`, which ends a tick, can raise an event."""
        if not self._held or self._reader is None:
            return []
        rows, self._held = self._reader.encode(self._held), []
        return self._judge(
            rows,
            self._reader.take_novel(),
            lambda _: Batch(as_batch(last, None), self.state.baseline).value(self.time_column, 0),
        )

    def take_reference(self, sample: pa.Table, numbers: Array) -> None:
        try:
            baseline = self._fit(sample)
        except InputError as error:
            raise placed(error, numbers) from None
        self.state.given = baseline.fingerprint
        self.install(baseline)

    def _learn_reference(self, batch: Batch, done: int) -> None:
        state = self.state
        earlier = state.warm_up
        piece = batch.table[done : done + self.warm_up - earlier.rows]
        grown = earlier.extended(piece)
        if grown.rows == self.warm_up:
            try:
                baseline = self._fit(grown.table())
            except InputError as error:
                if state.baseline is not None and error.row is None:
                    warn(f"could not relearn the reference, and will try again on the next rows: {error}")
                    state.rows, state.warm_up = state.rows + len(piece), WarmUp()
                    return
                # Rows of earlier calls are numbered backwards from this one, and dropped, so that
                # the caller can go on.
                faulty = [row for row in error.rows if row < earlier.rows]
                state.warm_up = earlier.without(faulty)
                rows = [row - earlier.rows + done for row in faulty or error.rows]
                raise InputError(error.cause, rows, error.column) from None
            batch.encode(baseline, done + len(piece))
            state.rows += len(piece)
            self.install(baseline)
            for notice in self.notices:
                warn(notice)
        else:
            state.rows, state.warm_up = state.rows + len(piece), grown

    def _fit(self, table: pa.Table) -> Baseline:
        state = self.state
        wanted = None if self.columns is None else [str(name) for name in self.columns]
        ignored = [str(name) for name in self.ignore or ()]
        if state.baseline is not None:
            wanted = [column.name for column in state.baseline.encoder.columns]
            table, ignored = state.baseline.encoder.renamed(table), []
        else:
            apart = [str(name) for name in (self.time_column, *self.apart) if name is not None]
            ignored += [table.column_names[i] for i in match_names(apart, table.column_names) if i is not None]
        return fit_baseline(table, wanted, ignored, self.false_alarm_every, state.seed)

    def install(self, baseline: Baseline) -> None:
        self.state.install(baseline)
        self.adopt(self.state)

    def adopt(self, state: MonitorState) -> None:
        self.state, self._held, self._reader = state, [], None
        if state.baseline and state.watch:
            self._reader = RowReader(state.baseline.encoder, state.watch.first, self.time_column)

    def follower(self, running: MonitorState | None = None) -> Self:
        """A monitor that shares this one's settings and reference, fresh or in a running state."""
        follower = copy.copy(self)
        follower.adopt(self.state.follower(running))
        return follower

    def snapshot(self) -> MonitorState:
        self._flush()
        return self.state

    def restore(self, state: MonitorState) -> None:
        if self.state.given not in (None, state.given):
            raise CheckpointError("the checkpoint was made with another reference")
        self.adopt(state)


def _listed(names: Sequence[Hashable] | None) -> list[Hashable] | None:
    return None if names is None else [names] if isinstance(names, str | int) else list(names)
