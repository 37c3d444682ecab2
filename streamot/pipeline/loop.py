"""The one loop: sources to model to sinks, with checkpoints."""

import logging
import math
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..drift.signals.registry import ALARMS
from ..errors import BadRecordError, InputError, message_at
from ..kernels.jit import Array
from ..storage.checkpoint import Checkpoint
from ..storage.store import Store
from ..tables.faults import without_bad_rows
from .decisions import apply_due, waiting_files
from .origins import Origins
from .protocols import Delivering, RowSink, Sink, Source
from .resume import RunState
from .schedule import retractions, should_send
from .signals import interruptible
from .silence import Silences
from .task import Event, Task

log = logging.getLogger("streamot")

_BATCH = 65_536
#: The longest wait for an idle source, and so for a stop or a timed checkpoint, in seconds.
_IDLE_WAIT = 0.2
#: The backlog of undelivered events at which reading pauses. It bounds memory and the size of checkpoints.
_MOST_UNDELIVERED = 50_000


@dataclass(frozen=True)
class Summary:
    """How far a `run` has come, including what it did before it last resumed.

    Attributes
    ----------
    rows
        The number of rows that reached the model.
    skipped
        The number of bad rows that were left out.
    drifts
        The number of alarms of every kind.
    finished
        Whether the sources have ended.
    lag
        The number of records that wait in the sources, or None if that is unknown.
    checkpoint_time
        When the last checkpoint was written, in seconds since 1970, or None.
    sources_up
        False while a source's server does not answer.
    undelivered
        The number of events that wait for a sink's server.
    silent
        True from a "silence" event until the source resumes.
    new_drifts
        The number of alarms since a run last reached the end of its source, or since an incident was accepted.

    Examples
    --------
    >>> import streamot
    >>> rows = [{"x": 0.1}, {"x": "oops"}, {"x": 0.9}]
    >>> summary = streamot.run(rows, streamot.SemiDiscreteOT([[0.0], [1.0]]), on_error="skip")
    >>> summary.rows, summary.skipped, summary.finished
    (2, 1, True)
    """

    rows: int
    skipped: int
    drifts: int
    finished: bool
    lag: int | None
    checkpoint_time: float | None
    sources_up: bool = True
    undelivered: int = 0
    silent: bool = False
    new_drifts: int = 0


class Loop:
    def __init__(
        self,
        task: Task,
        sources: list[Source],
        sinks: list[Sink],
        state: RunState,
        store: Store | None,
        silences: Silences,
        scheduled: bool,
    ) -> None:
        self.task, self.sources, self.sinks, self.state, self.store = task, sources, sinks, state, store
        self.skip, self._silences = not task.strict, silences
        self.live = list(range(len(sources)))
        self.unsaved, self.last_save = 0, time.monotonic()
        self._saved_at: float | None = None
        self._idle, self._scheduled, self._next_look = False, scheduled, 0.0
        self._origins, self._first_rows = Origins(state.origins), state.rows[0]
        task.follow(sources[0], self._origins)
        self._outboxes = [sink for sink in sinks if isinstance(sink, Delivering)]
        self.outputs = [sink for sink in sinks if isinstance(sink, RowSink)]

    def step(self, limit: int) -> None:
        """Take one table from the source that is furthest behind and has one."""
        rows, every, turn = self.state.rows, self.task.every, self.task.turn
        if any(outbox.undelivered() > _MOST_UNDELIVERED for outbox in self._outboxes):
            time.sleep(_IDLE_WAIT)
            self._silences.restart_timers()
            return
        for index in sorted(self.live, key=lambda index: self.task.progress_of(index, rows[index])):
            before = sum(rows)
            size = min(limit, _BATCH, every - before % every if every else _BATCH, turn - rows[index] % turn)
            try:
                with interruptible():
                    table = self.sources[index].read(size, _IDLE_WAIT / len(self.live) if self._idle else 0)
            except BadRecordError as error:
                if not self.skip:
                    self._save_before(index, 0)
                    raise InputError(str(error)) from None
                self._skip(str(error), 1)
                self._emit(self.task.skip(error) if index < self.task.sources else [])
                self.unsaved += 1
                return
            except InputError:
                # Only a source that can tell is known to stand at a whole row after a fault.
                if self.sources[index].position_before(0) is not None:
                    self.save()
                raise
            self.task.note_idle(index, table is None or not (len(table) or self.sources[index].lag()))
            if table is None:
                self.live.remove(index)
            elif len(table):
                self._feed(index, table)
                if every and sum(rows) // every > before // every:
                    self._emit(self.task.report(sum(rows)))
            else:
                if index < self.task.sources and (events := self._silences.begins(index, rows[index])):
                    self._emit(events)
                    self.unsaved += 1
                    self.save()
                continue
            self._idle = False
            return
        self._idle = True

    def apply_decisions(self) -> None:
        """Apply what `streamot accept` and `streamot mute` have left in the folder of checkpoints."""
        state, files = self.state, []
        if self.store and time.monotonic() >= self._next_look:
            files, self._next_look = waiting_files(self.store), time.monotonic() + _IDLE_WAIT
        if files or state.unsent or state.decided < len(state.decisions):
            events, state.unsent = state.unsent + apply_due(state, self.task.model, files, not self.live), []
            self._emit(events)
            if files or events:
                self.unsaved += 1
                self.save()
            for path in files:
                path.unlink()

    def _feed(self, index: int, table: pa.Table) -> None:
        source, rows, faults = self.sources[index], self.state.rows, list[InputError]()
        self.unsaved += len(table)
        if self.state.has_finished:
            self.state.answered, self.state.has_finished = self.state.drifts, False

        def attempt(places: Array) -> list[Event]:
            # When stopping, the rows before the first fault still count, and may hold an earlier one.
            if faults and not self.skip:
                places = places[places < min(fault.rows[0] for fault in faults)]
            return self.task.feed(index, table.take(places) if faults else table) if len(places) else []

        try:
            events, _ = without_bad_rows(attempt, np.arange(len(table)), faults.append)
        except InputError as error:
            self._save_before(index, 0)
            raise InputError(message_at(error, source.locate(0))) from None
        passed, self.task.faults = self.task.faults, []
        faults += passed
        bad = [row for fault in faults for row in fault.rows if row >= 0]
        if index < self.task.sources and len(bad) < len(table) and (self.skip or 0 not in bad):
            self._emit(self._silences.ends(index, rows[index]))
            self._silences.note_rows(index)
        self._emit(events or [])
        for fault in sorted(faults, key=lambda fault: fault.rows[0]):
            # A monitor finds faults among its first rows only when it fits them; those rows are negative.
            row = fault.rows[0]
            earlier = f"{source.identity}, row {rows[index] + row}"
            message = message_at(fault, earlier if row < 0 else source.locate(row))
            if self.skip:
                self._skip(message, len(fault.rows))
                continue
            # The model has gone past a fault that it found late, so only the last checkpoint still precedes it.
            if row >= 0 and not passed:
                rows[index] += row
                self._save_before(index, row)
            kept = ". If a checkpoint holds this row of the warm-up already, pass --on-error skip" * (
                row < 0 and bool(self.store)
            )
            raise InputError(message + kept)
        rows[index] += len(table) - sum(len(fault.rows) for fault in faults)

    def _save_before(self, index: int, row: int) -> None:
        if self.store and (position := self.sources[index].position_before(row)) is not None:
            self.save({index: position})

    def _skip(self, message: str, count: int) -> None:
        before, self.state.skipped = self.state.skipped, self.state.skipped + count
        # The first few are all logged, then one each time the count doubles.
        if before < 10 or before.bit_length() < self.state.skipped.bit_length():
            log.warning("skipped %s (%s so far)", message, f"{self.state.skipped:,}")

    def _emit(self, events: list[Event]) -> None:
        for event in (each for each in events if not self._scheduled or should_send(self.state, each)):
            self.state.drifts += event["event"] in ALARMS
            # No one is shown an alarm that a crash could still keep from its receivers.
            if self.store and self._outboxes and (event["event"] != "estimate" or self.state.untold):
                self._write(event, self._outboxes)
                self.state.untold.append(event)
                self.unsaved += 1
            else:
                self._write(event, self.sinks)

    def _write(self, event: Event, sinks: Sequence[Any]) -> None:
        # Where there are alarms, estimates go only to functions, and not to files, topics or chats.
        quiet = self.task.alerts and event["event"] == "estimate"
        for sink in (sink for sink in sinks if not (quiet and sink.identity)):
            sink.write(event)

    def send_pending(self) -> None:
        """Write events to the other sinks, once a checkpoint holds them for webhooks and topics."""
        while self.state.untold:
            self._write(self.state.untold.pop(0), [sink for sink in self.sinks if not isinstance(sink, Delivering)])
            self.unsaved += 1

    def abandon(self, stop: threading.Event, hurry: bool) -> None:
        """On the way out after an error, which no further one may hide."""
        with suppress(Exception):
            self.send_pending()
        (stopping := threading.Event()).set()
        for outbox in self._outboxes:
            with suppress(Exception):
                outbox.drain(stopping if hurry or outbox.patience == math.inf else stop)
                outbox.conclude(kept=self.store is not None)

    def save(self, earlier: Mapping[int, Any] | None = None) -> None:
        """A source that has given more rows than the model took has an `earlier` position."""
        state = self.state
        sinks = state.sinks | {sink.identity: sink.flush() for sink in self.sinks}
        positions = [earlier[i] if earlier and i in earlier else each.position() for i, each in enumerate(self.sources)]
        if self.store and (
            self._saved_at is None or self.unsaved or (sinks, positions) != (state.sinks, state.positions)
        ):
            state.sinks, state.positions, state.origins = sinks, positions, self._origins.stored()
            self.store.add(Checkpoint.of(self.task.model, state))
        if self.store:
            self._saved_at = time.time()
        for output in self.outputs:
            output.saved()
        for source in () if earlier else self.sources:
            source.saved()
        self.unsaved, self.last_save = 0, time.monotonic()

    def observe(self) -> Summary:
        summary = self.summary()
        try:
            for sink in self.sinks:
                sink.observe(summary, self.task.model)
        except InputError:
            self.save()
            raise
        return summary

    def end(self, stop: threading.Event) -> None:
        if not self.live:
            self._emit(events := self.task.last_events() + (self._end_of_schedule() if self._scheduled else []))
            has_alarms = not self.state.has_finished and self.state.drifts > self.state.answered
            self.unsaved += len(events) + (self._scheduled or has_alarms)
            self.state.has_finished = True
        self.save()
        self.send_pending()
        for outbox in self._outboxes:
            outbox.drain(stop)
        if self._outboxes:
            self.save()
        for outbox in self._outboxes:
            outbox.conclude(kept=self.store is not None)

    def _end_of_schedule(self) -> list[Event]:
        state = self.state
        has_news = state.has_new_files if state.is_replaying else state.rows[0] > self._first_rows
        events = retractions(state, self.task.model) if state.is_replaying else []
        state.is_replaying, state.has_new_files, state.heard = False, False, time.time() if has_news else state.heard
        return events if has_news else events + self._silences.no_new_rows(state.rows[0], state.heard)

    def summary(self) -> Summary:
        state, lags = self.state, [lag for source in self.sources if (lag := source.lag()) is not None]
        lag = sum(lags) if lags else None
        up, waiting = all(each.is_up() for each in self.sources), sum(each.undelivered() for each in self._outboxes)
        return Summary(
            sum(state.rows[: self.task.sources]),
            state.skipped,
            state.drifts,
            not self.live,
            lag,
            self._saved_at,
            up,
            waiting,
            bool(state.silent_since),
            state.drifts - state.answered,
        )
