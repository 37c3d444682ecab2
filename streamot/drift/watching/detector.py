"""What stands behind a `DriftMonitor`: it takes rows, and learns a reference from them or judges them."""

import copy
import logging
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ...errors import CheckpointError, InputError, check_number, check_optional, warn
from ...kernels.features import TICK
from ...kernels.jit import Array
from ...storage.model import Core, settled_seed
from ...tables.columns import CODE, listing
from ...tables.faults import placed
from ...tables.partitions import unnamed, without_partitions
from ...tables.row_reader import RowReader
from ...tables.rows import Row, as_batch
from ...tables.times import duration_seconds, duration_text
from ...tables.values import match_names
from ...tables.warm_up import WarmUp
from ..events import DriftEvent
from ..reference.baseline import FEWEST_ROWS, Baseline, Choice, fit_baseline
from ..reference.cycles import to_slots
from ..reference.ordering import shuffled, sorted_by
from ..reference.sample import Reference
from ..reference.volume import Arrivals, fit_volume
from ..signals.base import Policy
from .batch import Batch
from .quiet import QuietState
from .state import MonitorState

if TYPE_CHECKING:
    from .pool import Pool

log = logging.getLogger("streamot")
_NO_SLOTS = np.full(TICK, -1, np.int32)


class Detector(Core):
    """The pipeline, the keys and the engines work with this. Its settings are those of `DriftMonitor`."""

    kind = "DriftMonitor"
    #: The pool that holds a part of the state, until anyone looks at that.
    pool: "Pool | None" = None
    _state: MonitorState
    _held: list[Sequence[float]]
    _reader: RowReader | None
    #: Columns that a host uses for its own ends, such as a key. They are left out if present.
    apart: tuple[Hashable, ...] = ()

    def __init__(
        self,
        false_alarm_every: float | str | timedelta,
        seed: int | None,
        min_distance: float,
        after_drift: str,
        warm_up: int,
        columns: Sequence[Hashable] | None,
        ignore: Sequence[Hashable] | None,
        time_column: Hashable | None,
        categories: Sequence[Hashable] | None,
        watch_volume: bool,
        alerts: str,
        settle_after: int | str | timedelta | None,
    ) -> None:
        if watch_volume and time_column is None:
            raise InputError("watch_volume needs a time_column (--time-column)")
        if isinstance(false_alarm_every, str | timedelta):
            false_alarm_every = duration_text("false_alarm_every", false_alarm_every)
            if time_column is None:
                raise InputError("false_alarm_every can be a duration only with a time_column (--time-column)")
        else:
            check_number("false_alarm_every", false_alarm_every, 10)
        check_optional("seed", seed, whole=True)
        check_number("min_distance", min_distance)
        check_number("warm_up", warm_up, FEWEST_ROWS, whole=True)
        if after_drift not in ("keep", "relearn"):
            raise InputError(f"after_drift must be 'keep' or 'relearn', got {after_drift!r}")
        self.false_alarm_every, self.seed = false_alarm_every, seed
        self.min_distance, self.after_drift, self.warm_up = min_distance, after_drift, warm_up
        self.columns, self.ignore, self.time_column = _listed(columns), _listed(ignore), time_column
        self.categories, self.watch_volume = _listed(categories), bool(watch_volume)
        self.adopt(MonitorState(settled_seed(seed)))
        self.choose_alerts(alerts, settle_after)

    def choose_alerts(self, alerts: str, settle_after: int | str | timedelta | None) -> None:
        if alerts not in ("all", "breaks"):
            raise InputError(f"alerts must be 'all' or 'breaks', got {alerts!r}")
        if isinstance(settle_after, str | timedelta):
            settle_after = duration_text("settle_after", settle_after)
            if self.time_column is None:
                raise InputError("settle_after can be a duration only with a time_column (--time-column)")
        elif settle_after is not None:
            check_number("settle_after", settle_after, 1, whole=True)
        self.alerts, self.settle_after = alerts, settle_after
        self._check_settling(self._state.baseline)

    def _check_settling(self, baseline: Baseline | None) -> None:
        if baseline and self.policy.settle_seconds and not baseline.rows_a_second:
            raise InputError(
                "settle_after is a duration, which needs a reference whose times cover a span of time; "
                "give it in rows, or fit the reference again with its time column"
            )

    @property
    def state(self) -> MonitorState:
        if pool := self.pool:
            pool.give_back(self, self._state)
        return self._state

    @state.setter
    def state(self, state: MonitorState) -> None:
        self._state, self.pool = state, None

    @property
    def in_drift(self) -> bool:
        return self._state.watch is not None and self._state.watch.incidents.alarming

    @property
    def severities(self) -> dict[Hashable, str]:
        """The columns that have an incident, with its severity. Drift counts even where it sends no event."""
        baseline, watch = self._state.baseline, self._state.watch
        if baseline is None or watch is None:
            return {}
        machines, labels = (watch.background, watch.incidents), baseline.encoder.labels
        return {labels[c.column]: str(each.severity(c.column)) for each in machines for c in list(each.causes)}

    @property
    def policy(self) -> Policy:
        return _policy(self.min_distance, self.alerts, self.settle_after)

    @property
    def volume_is_off(self) -> bool:
        return self._state.meter is not None and self._state.meter.is_off

    @property
    def distance(self) -> float:
        self._flush()
        baseline, watch = self.state.baseline, self.state.watch
        return baseline.distance(*watch.latest()) if baseline and watch else 0.0

    @property
    def column_distances(self) -> dict[Hashable, float]:
        self._flush()
        baseline, watch = self.state.baseline, self.state.watch
        if baseline is None or watch is None:
            return {}
        return dict(zip(baseline.encoder.labels, baseline.column_distances(*watch.latest()).tolist(), strict=True))

    @property
    def n(self) -> int:
        return self.state.rows + len(self._held)

    @property
    def notices(self) -> list[str]:
        return [*baseline.notices, *baseline.findings] if (baseline := self.state.baseline) else []

    def announce(self) -> None:
        """Warn of what is wrong with the reference, and log what was found in it."""
        if baseline := self.state.baseline:
            for notice in baseline.notices:
                warn(notice)
            for finding in baseline.findings:
                log.info("%s", finding)

    @property
    def potential(self) -> Array:
        if self.state.baseline is None:
            return np.empty(0)
        cells = self.state.baseline.features.cells.astype(float)
        return cells[-1] + np.square(cells[:-1] / 2).sum(axis=0)

    def update(self, row: Row) -> DriftEvent | None:
        state = self.state
        if (reader := self._reader) is None and state.baseline and state.watch and not state.baseline.volume:
            wall = state.baseline.clock.wall if state.baseline.clock else None
            reader = self._reader = RowReader(state.baseline.encoder, state.watch.first, self.time_column, wall)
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
                slots = batch.slots(state.baseline, self.time_column)[done:]
                times = batch.instants(state.baseline, self.time_column, done)
                events += self._judge(
                    encoded, slots, novel, lambda row: batch.value(self.time_column, row - start), times
                )
        if self.time_column is not None and len(batch) and not state.journal.off:
            state.journal.latest = batch.value(self.time_column, len(batch) - 1)
        state.detected = any(event.kind == "drift" for event in events)
        return events

    def _judge(
        self,
        rows: Array,
        slots: Array,
        novel: Mapping[int, str],
        time_at: Callable[[int], Any],
        times: tuple[Array, Array] | None = None,
    ) -> list[DriftEvent]:
        timer = None if self.time_column is None else time_at
        events = self.state.judge(rows, slots, novel, self.policy, self.after_drift == "relearn", timer, times)
        if self.state.watch is None:
            self._reader = None
        return events

    def _flush(self, last: Row = None) -> list[DriftEvent]:
        """Judge the rows that `update` holds. Only the `last`, which ends a tick, can raise an event."""
        if not self._held or self._reader is None:
            return []
        (rows, seconds), self._held = self._reader.encode(self._held), []
        return self._judge(
            rows,
            _NO_SLOTS[: len(rows)] if seconds is None else to_slots(seconds),
            self._reader.take_novel(),
            lambda _: Batch(as_batch(last, None), self.state.baseline).value(self.time_column, 0),
        )

    def take_reference(self, reference: Reference, arrivals: Arrivals | None = None) -> None:
        """`arrivals` are those of the rows for which the reference stands, if it is only a sample of them."""
        if name := sorted_by(reference.sample, self._left_out(reference)):
            reference = shuffled(reference, np.random.default_rng(self.state.seed))
        try:
            baseline = self._fit(reference, arrivals)
        except InputError as error:
            raise placed(error, reference.numbers) from None
        if name:
            notice = (
                f"the reference is sorted by {name!r}, so it was shuffled. It cannot show how rows follow each "
                "other, and a stream that comes in runs may raise alarms: give the rows in their own order if you can"
            )
            baseline = replace(baseline, notices=[notice, *baseline.notices], reclassified=True)
        if folders := unnamed(reference.partitions, [*self._named, *(self.ignore or ())]):
            notice = f"leaving out {listing(folders)}, from the folders' names; name it among the columns to watch it"
            baseline = replace(baseline, notices=[*baseline.notices, notice])
        baseline = replace(baseline, reclassified=True) if reference.amended else baseline
        self.state.given = baseline.fingerprint
        self.install(baseline)

    def _learn_reference(self, batch: Batch, done: int) -> None:
        state = self.state
        earlier = state.warm_up
        watched = [column.name for column in state.baseline.encoder.columns] if state.baseline else []
        piece = without_partitions(
            batch.table[done : done + self.warm_up - earlier.rows], [*self._named, *watched, *(self.ignore or ())]
        )
        grown = earlier.extended(piece)
        if grown.rows == self.warm_up:
            try:
                baseline = self._fit(Reference(grown.table(), np.arange(grown.rows), None, grown.declared))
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
            self.announce()
        else:
            state.rows, state.warm_up = state.rows + len(piece), grown

    @property
    def _named(self) -> list[Any]:
        return [self.time_column, *self.apart, *(self.columns or ()), *(self.categories or ())]

    def _left_out(self, reference: Reference) -> list[str]:
        table = reference.sample
        apart = [str(name) for name in (self.time_column, *self.apart) if name is not None]
        present = [table.column_names[i] for i in match_names(apart, table.column_names) if i is not None]
        return [*map(str, self.ignore or ()), *present, *unnamed(reference.partitions, self._named)]

    def _fit(self, reference: Reference, arrivals: Arrivals | None = None) -> Baseline:
        time_column = None if self.time_column is None else str(self.time_column)
        if former := self.state.baseline:
            columns = former.encoder.columns
            coded = [column.name for column in columns if column.kind == CODE]
            choice = Choice([column.name for column in columns], [], coded, time_column)
            reference = Reference(former.encoder.renamed(reference.sample), reference.numbers)
        else:
            wanted = None if self.columns is None else [str(name) for name in self.columns]
            choice = Choice(wanted, self._left_out(reference), [*map(str, self.categories or ())], time_column)
        baseline = fit_baseline(reference, choice, self.false_alarm_every, self.state.seed)
        if not self.watch_volume:
            return baseline
        try:
            arrivals = arrivals or Arrivals.of(reference.tables(), str(time_column))
            return replace(baseline, volume=fit_volume(arrivals, baseline.calibration.every))
        except InputError as error:
            return replace(baseline, notices=[*baseline.notices, f"the volume is not watched: {error}"])

    def install(self, baseline: Baseline) -> None:
        self._check_settling(baseline)
        self.state.install(baseline)
        self.adopt(self.state)

    def adopt(self, state: MonitorState) -> None:
        self.state, self._held, self._reader = state, [], None

    def follower(self, running: MonitorState | QuietState | None = None) -> Self:
        """A monitor that shares this one's settings and reference, fresh or in a running state."""
        follower = copy.copy(self)
        follower.adopt(self.state.follower(running.expanded() if isinstance(running, QuietState) else running))
        return follower

    def take_over(self, earlier: MonitorState) -> None:
        """Go on, under this fresh monitor's reference, from where one with another has got to."""
        state = self.state
        state.rows, state.journal = earlier.rows, earlier.journal
        old, new = (
            each.baseline and [(column.name, column.kind) for column in each.baseline.encoder.columns]
            for each in (earlier, state)
        )
        if not old or old != new:
            state.journal.forget_columns()
        if state.baseline:
            self.install(state.baseline)

    def snapshot(self) -> MonitorState:
        self._flush()
        return self.state

    def restore(self, state: MonitorState) -> None:
        if self.state.given and not self.state.is_source_of(state):
            raise CheckpointError("the checkpoint was made with another reference")
        state.refit(self.state)
        self.adopt(state)


@lru_cache
def _policy(min_distance: float, alerts: str, settle_after: int | str | timedelta | None) -> Policy:
    if isinstance(settle_after, str | timedelta):
        return Policy(min_distance, alerts == "breaks", None, duration_seconds("settle_after", settle_after))
    return Policy(min_distance, alerts == "breaks", settle_after)


def _listed(names: Sequence[Hashable] | None) -> list[Hashable] | None:
    return None if names is None else [names] if isinstance(names, str | int) else list(names)
