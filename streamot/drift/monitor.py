"""The drift monitor."""

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa
from river import base

from ..errors import CheckpointError, InputError, check_number, check_optional, warn
from ..faults import placed
from ..kernels.features import TICK
from ..kernels.jit import Array
from ..model import Model, settled_seed
from ..rows import Row, Rows, as_batch
from ..values import match_names
from .baseline import FEWEST_ROWS, Baseline, fit_baseline
from .batch import Batch
from .events import DriftEvent
from .monitor_state import MonitorState
from .reference import sample_reference
from .row_reader import RowReader
from .warm_up import WarmUp


class DriftMonitor(Model, base.DriftDetector):
    """Watches a stream of rows, and says when and how it leaves a reference.

    Each row is transported to the reference: column by column, and jointly by `SemiDiscreteOT`.
    While nothing changes, what the transport does to a row has a known mean. The monitor alarms
    when a moving average strays from it, with thresholds that allow for dependence between rows.

    Parameters
    ----------
    reference
        Rows from a time when all was well, in their order, or an iterable of rows or batches of
        any length. None learns from the first `warm_up` rows of the stream.
    false_alarm_every
        The mean number of rows between alarms on a stream that does not change.
    seed
        Makes the thresholds, and so the events, repeatable.
    min_distance
        Shifts smaller than this, in reference standard deviations, raise no event.
    after_drift
        "keep" the reference and report recovery, or "relearn" it from the next `warm_up` rows.
    warm_up
        How many rows make a reference that is learned from the stream.
    columns, ignore
        Columns to monitor, or to leave out. By default: all but ids, counters and timestamps.
    time_column
        A column whose value events carry as `time`.

    Examples
    --------
    >>> import numpy as np
    >>> rows = np.random.default_rng(0).normal(size=(5000, 3))
    >>> rows[4000:, 1] += 2
    >>> monitor = DriftMonitor(rows[:3000], seed=0)
    >>> [(event.kind, event.columns) for event in monitor.update_many(rows[3000:])]
    [('drift', [1])]
    >>> round(monitor.distance)
    2
    """

    _state: MonitorState
    _held: list[Sequence[float]]
    _reader: RowReader | None
    _unsaved = ("reference",)
    #: Columns that a host uses for its own ends, such as a key. They are left out if present.
    _apart: tuple[Hashable, ...] = ()

    def __init__(
        self,
        reference: Rows | Iterable[Rows] | None = None,
        false_alarm_every: float = 100_000,
        seed: int | None = None,
        *,
        min_distance: float = 0.0,
        after_drift: str = "keep",
        warm_up: int = 1000,
        columns: Sequence[Hashable] | None = None,
        ignore: Sequence[Hashable] | None = None,
        time_column: Hashable | None = None,
    ) -> None:
        check_number("false_alarm_every", false_alarm_every, 10)
        check_optional("seed", seed, whole=True)
        check_number("min_distance", min_distance)
        check_number("warm_up", warm_up, FEWEST_ROWS, whole=True)
        if after_drift not in ("keep", "relearn"):
            raise InputError(f"after_drift must be 'keep' or 'relearn', got {after_drift!r}")
        self.reference, self.false_alarm_every, self.seed = reference, false_alarm_every, seed
        self.min_distance, self.after_drift, self.warm_up = min_distance, after_drift, warm_up
        self.columns, self.ignore, self.time_column = _listed(columns), _listed(ignore), time_column
        self._adopt(MonitorState(settled_seed(seed)))
        if reference is not None:
            self._take_reference(*sample_reference(reference))
            for notice in self.notices:
                warn(notice)

    @property
    def drift_detected(self) -> bool:
        """Whether the last call of `update` or `update_many` raised a drift event."""
        return self._state.detected

    @property
    def in_drift(self) -> bool:
        """Whether the stream has drifted and not yet recovered."""
        return self._state.watch is not None and self._state.watch.drifting

    @property
    def distance(self) -> float:
        """From the last 512 rows to the reference, in its standard deviations; 0 until there is one."""
        self._flush()
        baseline, watch = self._state.baseline, self._state.watch
        return baseline.ruler.distance(watch.latest()) if baseline and watch else 0.0

    @property
    def column_distances(self) -> dict[Hashable, float]:
        """As `distance`, for each monitored column by itself."""
        self._flush()
        baseline, watch = self._state.baseline, self._state.watch
        if baseline is None or watch is None:
            return {}
        return dict(zip(baseline.encoder.labels, baseline.column_distances(watch.latest()).tolist(), strict=True))

    @property
    def n(self) -> int:
        """How many rows the monitor has been given."""
        return self._state.rows + len(self._held)

    @property
    def notices(self) -> list[str]:
        """What was left out of the reference or is wrong with it. Each was also a `StreamotWarning`."""
        return list(self._state.baseline.notices) if self._state.baseline else []

    @property
    def potential(self) -> Array:
        """The semi-discrete potential that balances the reference over its clusters; empty until fitted."""
        if self._state.baseline is None:
            return np.empty(0)
        cells = self._state.baseline.features.cells.astype(float)
        return cells[-1] + np.square(cells[:-1] / 2).sum(axis=0)

    def update(self, row: Row) -> DriftEvent | None:  # type: ignore[override]
        """Take one row, and return the event that it raises, if any. River's detectors return nothing."""
        state, reader = self._state, self._reader
        if reader is None or (values := reader.read(row)) is None:
            events = self.update_many(as_batch(row, len(reader.encoder.names) if reader else None))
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

    def update_many(self, rows: Rows) -> list[DriftEvent]:
        """Take rows, and return the events that they raise."""
        return self._update(Batch(rows, self._state.baseline))

    def relearn(self) -> None:
        """Accept the stream as it is now: its next `warm_up` rows become the reference."""
        self._flush()
        self._state.watch = self._reader = None

    def clone(self, new_params: dict[str, Any] | None = None, include_attributes: bool = False) -> Self:
        """A monitor that has seen no rows. It shares this one's fitted reference, so it costs little."""
        state = self._state
        if include_attributes and not new_params:
            return copy.deepcopy(self)
        params = self._get_params()
        if not new_params and (baseline := state.given_baseline):
            if "reference" in params:
                params["reference"] = None
            clone = type(self)(**params)
            clone.reference = self.reference
            clone._state = MonitorState(state.seed, state.given)
            clone._install(baseline)
            return clone
        state.check_refittable(self.reference, new_params or {})
        return type(self)(**params | (new_params or {}))

    def _update(self, batch: Batch) -> list[DriftEvent]:
        """Take all the rows or, on an `InputError`, none."""
        self._flush()
        state, start = self._state, self._state.rows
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
                self._adopt(before)
            raise

    def _take(self, batch: Batch) -> list[DriftEvent]:
        state, start, events = self._state, self._state.rows, list[DriftEvent]()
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
        events = self._state.judge(rows, novel, self.min_distance, self.after_drift == "relearn", timer)
        if self._state.watch is None:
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
            lambda _: Batch(as_batch(last, None), self._state.baseline).value(self.time_column, 0),
        )

    def _take_reference(self, sample: pa.Table, numbers: Array) -> None:
        try:
            baseline = self._fit(sample)
        except InputError as error:
            raise placed(error, numbers) from None
        self._state.given = baseline.fingerprint
        self._install(baseline)

    def _learn_reference(self, batch: Batch, done: int) -> None:
        state = self._state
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
            self._install(baseline)
            for notice in self.notices:
                warn(notice)
        else:
            state.rows, state.warm_up = state.rows + len(piece), grown

    def _fit(self, table: pa.Table) -> Baseline:
        state = self._state
        wanted = None if self.columns is None else [str(name) for name in self.columns]
        ignored = [str(name) for name in self.ignore or ()]
        if state.baseline is not None:
            wanted = [column.name for column in state.baseline.encoder.columns]
            table, ignored = state.baseline.encoder.renamed(table), []
        else:
            apart = [str(name) for name in (self.time_column, *self._apart) if name is not None]
            ignored += [table.column_names[i] for i in match_names(apart, table.column_names) if i is not None]
        return fit_baseline(table, wanted, ignored, self.false_alarm_every, state.seed)

    def _install(self, baseline: Baseline) -> None:
        self._state.install(baseline)
        self._adopt(self._state)

    def _adopt(self, state: MonitorState) -> None:
        self._state, self._held, self._reader = state, [], None
        if state.baseline and state.watch:
            self._reader = RowReader(state.baseline.encoder, state.watch.first, self.time_column)

    def _follower(self, running: MonitorState | None = None) -> Self:
        """A monitor that shares this one's settings and reference, fresh or in a running state."""
        follower = copy.copy(self)
        follower._adopt(self._state.follower(running))
        return follower

    def _snapshot(self) -> MonitorState:
        self._flush()
        return self._state

    def _restore(self, state: MonitorState) -> None:
        if self._state.given not in (None, state.given):
            raise CheckpointError("the checkpoint was made with another reference")
        self._adopt(state)

    def __getstate__(self) -> dict[str, Any]:
        # The reference may be huge, or a generator; the baseline holds all that is needed of it.
        self._flush()
        return self.__dict__ | {"reference": None}


def _listed(names: Sequence[Hashable] | None) -> list[Hashable] | None:
    return None if names is None else [names] if isinstance(names, str | int) else list(names)
