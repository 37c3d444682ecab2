"""The one loop: sources to model to sinks, with checkpoints."""

import logging
import math
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from ..drift.signals.registry import ALARMS
from ..errors import BadRecordError, InputError, check_number, message_at
from ..kernels.jit import Array
from ..storage.checkpoint import Checkpoint
from ..storage.store import Location, Store
from ..tables.faults import without_bad_rows
from ..tables.times import duration_seconds
from .connect import check_apart, inherit_undelivered, open_sink, read
from .protocols import Delivering, RowSink, Sink, Source, position_before
from .resume import RunState, resume
from .signals import interruptible, stop_on_signals
from .silence import Silences
from .task import Event, Task
from .tasks import WithLabels, task_for

log = logging.getLogger("streamot")

_BATCH = 65_536
#: The longest wait for an idle source, and so for a stop or a timed checkpoint, in seconds.
_PATIENCE = 0.2
#: Reading pauses while so many events wait to be delivered, which bounds memory and checkpoints.
_MOST_UNDELIVERED = 50_000


@dataclass(frozen=True)
class Summary:
    """How far a run has come, counting what was done before any resume.

    `rows` reached the model and `skipped` did not. `finished` is whether the sources ended.
    `lag` is how many records wait in the sources, and `checkpoint_time` when the last checkpoint
    was written; each is None where there is none to tell. `sources_up` is false while a source's server
    does not answer, and `undelivered` events wait for a sink's. `silent` is true from a silence event until
    the source resumes. `drifts` counts alarms of every kind.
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


def run(
    source: Any,
    model: Any,
    events: Any = (),
    *,
    checkpoint: Location | None = None,
    checkpoint_rows: int = 1_000_000,
    checkpoint_seconds: float = 30,
    keep_checkpoints: int = 3,
    context: Mapping[str, Any] | None = None,
    on_error: str = "stop",
    estimate_every: int = 10_000,
    progress: Callable[[Summary], object] | None = None,
    stop: threading.Event | None = None,
    silence: str | timedelta | None = None,
    labels: Any = None,
) -> Summary:
    """Feed a source to a model until it ends or is stopped.

    Parameters
    ----------
    source
        Anything that `read` takes; for a solver between two streams, a pair of them.
    model
        A monitor or a solver. It is updated in place, on resuming too.
    events
        Where events go: a path, an address, a function of one dict, a `Sink`, or a list of these.
    checkpoint
        A folder. The run resumes from it, and saves to it at the start, at the end, and every
        `checkpoint_rows` rows or `checkpoint_seconds`. It keeps `keep_checkpoints`; 0 keeps all.
    context
        JSON values that a checkpoint must share to be resumed, such as a version of the data.
    on_error
        "stop" at a bad row with an `InputError`, after saving all before it; or "skip" it, count it and log it.
    estimate_every
        A solver reports an estimate each time this many more rows have come; less often if a
        `ContinuousOT` without a half-life finds that a stream has changed. That solver works its estimate
        out afresh only when the rows have grown by a tenth, or by half a half-life, and repeats it in between.
        A `Quantizer` reports none.
    progress
        Called between batches, and while the sources are idle.
    stop
        Ends the run cleanly when set. By default SIGINT and SIGTERM do, and then take their course.
    silence
        A duration such as "10m". A source that gives no rows for so long raises a "silence" event, and a
        "resumed" one when it does again. A Python iterator must yield empty batches for that to be seen.
    labels
        A source of late labels for a monitor's `add_labels`. It may be added to a run that resumes.

    Examples
    --------
    >>> import numpy as np, streamot
    >>> random = np.random.default_rng(0)
    >>> rows = ({"price": random.normal(40 if i < 3000 else 47, 3)} for i in range(4000))
    >>> summary = run(rows, streamot.DriftMonitor(seed=0), lambda event: print(event["columns"]))
    ['price']
    >>> summary.rows, summary.drifts
    (4000, 1)
    """
    check_number("checkpoint_rows", checkpoint_rows, 1, whole=True)
    check_number("checkpoint_seconds", checkpoint_seconds, above=True)
    check_number("keep_checkpoints", keep_checkpoints, whole=True)
    check_number("estimate_every", estimate_every, 1, whole=True)
    if on_error not in ("stop", "skip"):
        raise InputError(f"on_error must be 'stop' or 'skip', got {on_error!r}")
    limit = None if silence is None else duration_seconds("silence", silence)
    task = model if isinstance(model, Task) else task_for(model, estimate_every)
    task.strict = on_error == "stop"
    if task.sources > 1 and not (isinstance(source, list | tuple) and len(source) == task.sources):
        raise InputError(f"{type(model).__name__} needs a pair of sources")
    sources = [read(each) for each in (source if task.sources > 1 else [source])]
    if labels is not None:
        task = WithLabels(task)
        sources.append(read(labels))
    sinks = [open_sink(each) for each in (events if isinstance(events, list | tuple) else [events])]
    # A sink to a file is known by the file's path.
    check_apart(sources, [checkpoint, *(sink.identity for sink in sinks if os.path.isabs(sink.identity))])
    state = RunState(
        [each.identity for each in sources], dict(context or {}), [None] * len(sources), [0] * len(sources)
    )

    with ExitStack() as stack:
        stop = stop or stack.enter_context(stop_on_signals(deliver=True))
        store = None if checkpoint is None else stack.enter_context(Store(checkpoint, keep_checkpoints))
        if store and (latest := store.latest()):
            state = resume(latest, task.core, state)
            log.info("resuming after %s rows", f"{sum(state.rows[: task.sources]):,}")
        task.prepare(sources)
        for each, position in zip(sources, state.positions, strict=True):
            stack.enter_context(closing(each)).open(position)
        inherit_undelivered(sinks, state.sinks)
        for sink in sinks:
            stack.enter_context(closing(sink)).open(state.sinks.get(sink.identity), state.id)
        loop = _Loop(task, sources, sinks, state, store, Silences(sources[: task.sources], limit, state.silent_since))
        # Saved before any event is written, so that a crash at any point finds the sinks' start.
        loop.save()
        try:
            loop.tell()
            loop.observe()
            while loop.live and not stop.is_set():
                loop.step(checkpoint_rows - loop.unsaved)
                if (
                    state.untold
                    or any(output.is_holding for output in loop.outputs)
                    or loop.unsaved >= checkpoint_rows
                    or time.monotonic() - loop.last_save >= checkpoint_seconds
                ):
                    loop.save()
                loop.tell()
                summary = loop.observe()
                if progress:
                    progress(summary)
        except BaseException as error:
            loop.abandon(stop, hurry=not isinstance(error, Exception))
            raise
        loop.end(stop)
        if not loop.live:
            task.finish()
            for output in loop.outputs:
                output.finish()
        return loop.summary()


class _Loop:
    def __init__(
        self,
        task: Task,
        sources: list[Source],
        sinks: list[Sink],
        state: RunState,
        store: Store | None,
        silences: Silences,
    ) -> None:
        self.task, self.sources, self.sinks, self.state, self.store = task, sources, sinks, state, store
        self.skip, self._silences = not task.strict, silences
        self.live = list(range(len(sources)))
        self.unsaved, self.last_save = 0, time.monotonic()
        self._saved_at: float | None = None
        self._idle = False
        self._outboxes = [sink for sink in sinks if isinstance(sink, Delivering)]
        self.outputs = [sink for sink in sinks if isinstance(sink, RowSink)]

    def step(self, limit: int) -> None:
        """Take one table from the source that is furthest behind and has one."""
        rows, every, turn = self.state.rows, self.task.every, self.task.turn
        if any(outbox.undelivered() > _MOST_UNDELIVERED for outbox in self._outboxes):
            time.sleep(_PATIENCE)
            self._silences.excuse()
            return
        for index in sorted(self.live, key=lambda index: self.task.progress_of(index, rows[index])):
            before = sum(rows)
            size = min(limit, _BATCH, every - before % every if every else _BATCH, turn - rows[index] % turn)
            try:
                with interruptible():
                    table = self.sources[index].read(size, _PATIENCE / len(self.live) if self._idle else 0)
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
                if hasattr(self.sources[index], "position_before"):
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

    def _feed(self, index: int, table: pa.Table) -> None:
        source, rows, faults = self.sources[index], self.state.rows, list[InputError]()
        self.unsaved += len(table)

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
            self._silences.hear(index)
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
        if self.store and (position := position_before(self.sources[index], row)) is not None:
            self.save({index: position})

    def _skip(self, message: str, count: int) -> None:
        before, self.state.skipped = self.state.skipped, self.state.skipped + count
        # The first few are all logged, then one each time the count doubles.
        if before < 10 or before.bit_length() < self.state.skipped.bit_length():
            log.warning("skipped %s (%s so far)", message, f"{self.state.skipped:,}")

    def _emit(self, events: list[Event]) -> None:
        for event in events:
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

    def tell(self) -> None:
        """Give the other sinks the events that the outboxes have."""
        while self.state.untold:
            self._write(self.state.untold.pop(0), [sink for sink in self.sinks if not isinstance(sink, Delivering)])
            self.unsaved += 1

    def abandon(self, stop: threading.Event, hurry: bool) -> None:
        """On the way out after an error, which no further one may hide."""
        with suppress(Exception):
            self.tell()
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
            state.sinks, state.positions = sinks, positions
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
            self._emit(events := self.task.last_events())
            self.unsaved += len(events)
        self.save()
        self.tell()
        for outbox in self._outboxes:
            outbox.drain(stop)
        if self._outboxes:
            self.save()
        for outbox in self._outboxes:
            outbox.conclude(kept=self.store is not None)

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
        )
