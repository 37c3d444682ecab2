"""The core of `DriftMonitor`: it takes rows, and either learns a reference from them or tests them for drift."""

import copy
import logging
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol, Self

import numpy as np
import pyarrow as pa

from ...errors import CheckpointError, InputError, warn
from ...kernels.features import STRIDE
from ...kernels.jit import Array
from ...storage.model import Core, settled_seed
from ...tables.partitions import without_partitions
from ...tables.row_reader import RowReader
from ...tables.rows import Row, as_batch
from ...tables.time_column import TimeColumn
from ...tables.warm_up import WarmUp
from ..batch import Batch
from ..events import BREAK, DRIFT, DriftEvent
from ..incidents import Cause
from ..reference.baseline import Baseline
from ..reference.sample import Reference
from ..settings import FREE, Settings
from ..signals.base import BACK, Gauge, ReferencePass
from ..signals.registry import OF_THE_STREAM
from ..signals.schema.checks import notices
from ..signals.schema.fit import BLANK, FILLED
from ..topic_words import EXAMPLES
from . import decisions
from .fitting import Fitting
from .state import MonitorState, no_time

log = logging.getLogger("streamot")


class Keeper(Protocol):
    """Holds a part of a detector's state for a while, as a pool does."""

    def give_back(self, detector: "Detector", state: MonitorState) -> None: ...


class Detector(Core):
    """Used directly by the pipeline, keyed monitors and engines. `config` holds the settings of `DriftMonitor`."""

    kind, free_settings = "DriftMonitor", FREE
    #: The pool that holds part of the state, until `state` is next read.
    pool: Keeper | None = None
    #: Its index in the pool; and the columns that its schema signal has seen, if that signal has no tests running.
    pool_index = -1
    plain_schema: dict[str, int] | None = None
    _state: MonitorState
    _held: list[Sequence[float]]
    _reader: RowReader | None

    def __init__(self, config: Settings) -> None:
        self.config, self.state = config, MonitorState(settled_seed(config.seed))

    def settings(self) -> dict[str, Any]:
        return dict(self.config.arguments)

    def configure(self, name: str, value: Any) -> None:
        self.change(**{name: value})

    def change(self, **settings: Any) -> None:
        """Change settings. Those that affect the fit take effect when the reference is next learned."""
        (config := replace(self.config, **settings)).check_against(self.state.baseline)
        self._flush()
        self.config, self._reader = config, None
        self._keep_to_policy()

    def _keep_to_policy(self) -> None:
        if (baseline := self._state.baseline) and (watch := self._state.watch):
            watch.keep_to(self.config.policy, baseline)

    def accept(self, column: Hashable | None) -> list[DriftEvent]:
        return decisions.accept(self.snapshot(), self.config, column)

    def mute(self, column: Hashable, until: Any) -> str:
        return decisions.mute(self.snapshot(), self.config, column, until)

    @property
    def time(self) -> TimeColumn | None:
        return self.config.time

    @property
    def fitting(self) -> Fitting:
        return Fitting(self.config, self.state.seed)

    @property
    def state(self) -> MonitorState:
        if pool := self.pool:
            pool.give_back(self, self._state)
        return self._state

    @state.setter
    def state(self, state: MonitorState) -> None:
        self._state, self.pool, self._held, self._reader = state, None, [], None

    @property
    def in_drift(self) -> bool:
        incidents = self._state.watch.incidents if self._state.watch else None
        return bool(incidents and incidents.alarming and (self._unmuted_causes or not incidents.causes))

    @property
    def in_break(self) -> bool:
        return any(cause.severity == BREAK for cause in self._unmuted_causes)

    @property
    def _unmuted_causes(self) -> list[Cause]:
        """The open causes whose columns are not muted."""
        state = self._state
        if not (state.baseline and state.watch):
            return []
        labels, causes = state.watch.labels(state.baseline), list(state.watch.incidents.causes)
        return [each for each in causes if not state.is_muted(decisions.name_of(labels[each.column]))]

    @property
    def severities(self) -> dict[Hashable, str]:
        """The columns that have an incident, with its severity. Drift counts even where it sends no event."""
        baseline, watch = self._state.baseline, self._state.watch
        if baseline is None or watch is None:
            return {}
        machines, labels = (watch.background, watch.incidents), watch.labels(baseline)
        causes = sorted(
            (cause for each in machines for cause in list(each.causes)), key=lambda each: each.severity == BREAK
        )
        return {"rows" if labels[each.column] is None else labels[each.column]: each.severity for each in causes}

    @property
    def stream_is_off(self) -> dict[str, bool]:
        """For each wanted signal about the stream as a whole, whether its alarm is open."""
        alarming = watch.alarming_signals if (watch := self._state.watch) else []
        wanted = (name for name, kind in OF_THE_STREAM.items() if kind.is_wanted(self.config))
        return {name: name in alarming and not self._state.is_muted(name) for name in wanted}

    @property
    def is_off(self) -> bool:
        """Whether any alarm is open."""
        return self.in_drift or any(self.stream_is_off.values())

    @property
    def gauges(self) -> list[Gauge]:
        state = self.snapshot()
        if not (state.baseline and state.watch):
            return []
        view = state.watch.recent.view(state.baseline)
        return [gauge for each in state.watch.signals.values() for gauge in each.gauges(view)]

    @property
    def distance(self) -> float:
        self._flush()
        baseline, watch = self.state.baseline, self.state.watch
        return baseline.distance(*watch.recent.latest()) if baseline and watch else 0.0

    @property
    def column_distances(self) -> dict[Hashable, float]:
        self._flush()
        baseline, watch = self.state.baseline, self.state.watch
        if baseline is None or watch is None:
            return {}
        return baseline.source_distances(*watch.recent.latest())

    @property
    def n(self) -> int:
        return self.state.rows + len(self._held)

    @property
    def notices(self) -> list[str]:
        baseline, watch = self.state.baseline, self.state.watch
        new = notices(baseline, watch.schema.appeared) if baseline and watch else []
        return [*baseline.notices, *new, *baseline.findings] if baseline else []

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
        state, reader = self.state, self._reader
        if reader is None or (values := reader.read(row)) is None:
            width = len(state.baseline.encoder.names) if state.baseline and state.watch else None
            events = self.update_many(
                Batch(as_batch(self.time.with_index(row) if self.time else row, width), state.baseline)
            )
            self._reader = self._reader or self._new_reader()
            return events[0] if events else None
        # Plain rows skip Arrow, and wait here until the kernel has a whole stride to evaluate.
        self._held.append(values)
        state.detected = False
        if (state.rows + len(self._held) - reader.first) % STRIDE:
            return None
        if not (events := self._flush(row)):
            return None
        state.detected = events[0].kind == "drift"
        return events[0]

    def relearn(self) -> None:
        self._flush()
        self.state.watch = self._reader = None

    def _new_reader(self) -> RowReader | None:
        """A reader for the single-row fast path, or None if the settings or signals need the full batch path."""
        baseline, watch, time = self.state.baseline, self.state.watch, self.time
        if not (baseline and watch) or (time and len(time.names) > 1):
            return None
        if any(signal.needs_batch(self.config) for signal in watch.signals.values()):
            return None
        appeared = [name for name, row in watch.schema.appeared.items() if not row]
        filled = [name for name in baseline.faults.columns(BLANK) if name in appeared]
        known = {*baseline.encoder.names, *self.config.expected, *appeared} - set(baseline.faults.columns(BLANK))
        (name, wall), empty = (time.names[0], baseline.wall) if time else (None, None), baseline.faults.columns(FILLED)
        return RowReader(baseline.encoder, watch.recent.first, name, wall, filled, empty, [*known, *filled])

    @property
    def unpooled(self) -> MonitorState:
        """The state without syncing it from the pool, so its row counts and waiting rows may be stale."""
        return self._state

    def update_many(self, batch: Batch, skips: Sequence[InputError] = ()) -> list[DriftEvent]:
        """Take all the rows or, on an `InputError`, none. The `skips` name rows that were left out among them."""
        self._flush()
        state, start = self.state, self.state.rows
        if self.time and len(batch):
            batch.times(self.time)
        if state.baseline is not None:
            batch.encode(state.baseline, 0)
            if self.config.row_id is not None and len(batch):
                batch.ids(str(self.config.row_id))
        # Only a reference learned after a drift in this very call can refuse rows once others are evaluated.
        before = state.copy() if self.config.after_drift == "relearn" and len(batch) > self.config.warm_up else None
        try:
            events = self._take_among(batch, skips)
        except InputError:
            if before and state.rows > start:
                self.adopt(before)
            raise
        if self.time and len(batch) and not state.report_log.off:
            state.report_log.latest = batch.time_at(self.time, len(batch) - 1)
        state.detected = any(event.kind == DRIFT for event in events)
        return events

    def skip(self, error: InputError, count: int) -> list[DriftEvent]:
        """Take note of rows that this detector will not get."""
        return self.update_many(Batch(pa.table({}), None), [InputError(error.cause, range(count), error.column)])

    def _take_among(self, batch: Batch, skips: Sequence[InputError]) -> list[DriftEvent]:
        state, start, events = self.state, self.state.rows, list[DriftEvent]()
        bad, size = np.array(sorted({row for skip in skips for row in skip.rows if row >= 0})), len(batch)
        if not state.watch:
            # The bad rows that come before the warm-up ends are the reference's, and the others are the stream's.
            wanted = max(self.config.warm_up - state.warm_up.rows, 1)
            early = int(np.count_nonzero(bad - np.arange(len(bad)) < wanted))
            state.skipped += early
            events += self._take(batch, start, min(wanted, size))
            skips, bad, size = _after(skips, wanted + early), bad[early:], size - wanted
        baseline, watch, done = state.baseline, state.watch, state.rows - start
        if baseline and watch and (skips or watch.schema.tallies):
            found = watch.schema.take_skips(baseline.faults, baseline.encoder.sources, skips, size + len(bad))
            for sound, finding in found:
                events += self._take(batch, start, done + sound)
                if state.watch is watch and finding.state == BACK:
                    watch.schema.defer(finding, state.rows, watch.recent.first)
                elif state.watch is watch:
                    events += state.interject(finding, self.config.policy)
        return events + self._take(batch, start, len(batch))

    def _take(self, batch: Batch, start: int, end: int) -> list[DriftEvent]:
        """Process rows up to the index `end` of a batch that began at the stream's row `start`."""
        state, time, events = self.state, self.time, list[DriftEvent]()
        while (done := state.rows - start) < end:
            if (baseline := state.baseline) is None or (watch := state.watch) is None:
                self._learn_reference(batch, done)
                continue
            rest = batch.subset(range(done, end))
            encoded, novel = batch.encode(baseline, done)
            for name, texts in rest.unlike_texts(baseline).items() if self.config.text_examples else ():
                watch.examples[name] = watch.examples.get(name, []) + [(state.rows + at, text) for at, text in texts]
            known, seconds = len(watch.schema.appeared), rest.wall_seconds(baseline, time)
            timer = (lambda row: batch.time_at(time, max(row - start, 0))) if time else no_time
            events += state.judge(encoded[: end - done], seconds, novel, self.config, timer, rest)
            if not state.watch or len(watch.schema.appeared) != known:
                self._reader = None
            watch.examples = {name: texts[-EXAMPLES - STRIDE :] for name, texts in watch.examples.items()}
        return events

    def _flush(self, last: Row = None) -> list[DriftEvent]:
        """Evaluate the rows that `update` has buffered. Only the `last`, which ends a stride, can raise an event."""
        if not self._held or self._reader is None:
            return []
        (rows, seconds), self._held = self._reader.encode(self._held), []
        state, time = self.state, self.time
        if (baseline := state.baseline) and (watch := state.watch) and watch.schema.tallies:
            for sound, finding in watch.schema.take_skips(baseline.faults, baseline.encoder.sources, (), len(rows)):
                watch.schema.defer(finding, state.rows + sound, watch.recent.first)
        timer = (lambda _: Batch(as_batch(last, None), baseline).time_at(time, 0)) if time else no_time
        events = state.judge(rows, seconds, self._reader.take_novel(), self.config, timer)
        self._reader = self._reader if state.watch else None
        return events

    def take_reference(self, reference: Reference, reference_passes: Mapping[str, ReferencePass] | None = None) -> None:
        self.install(baseline := self.fitting.to_given(reference, reference_passes))
        self.state.given = baseline.fingerprint

    def _learn_reference(self, batch: Batch, done: int) -> None:
        state = self.state
        earlier = state.warm_up
        watched = [column.name for column in state.baseline.encoder.inputs] if state.baseline else []
        piece = without_partitions(
            batch.table[done : done + max(self.config.warm_up - earlier.rows, 1)],
            [*self.fitting.named, *watched, *(self.config.ignore or ())],
        )
        grown = earlier.extended(piece)
        if grown.rows >= self.config.warm_up:
            try:
                reference = Reference(grown.table(), np.arange(grown.rows), None, grown.declared, refused=state.skipped)
                baseline = self.fitting.to(reference, state.baseline)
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

    def install(self, baseline: Baseline) -> None:
        self.config.check_against(baseline)
        self.state.install(baseline)
        self.adopt(self.state)

    def adopt(self, state: MonitorState) -> None:
        if state.baseline:
            state.baseline.encoder.use_text_model(self.config.text_model)
        self.state = state
        self._keep_to_policy()

    def follower(self, running: MonitorState | None = None) -> Self:
        """A monitor that shares this one's settings and reference, fresh or in a running state."""
        follower = copy.copy(self)
        follower.adopt(self.state.follower(running))
        return follower

    def take_over(self, earlier: MonitorState, former: Baseline | None = None) -> None:
        """Continue an `earlier` state under this fresh monitor's reference. `former` is its baseline, if not stored."""
        self.state.take_over(earlier, earlier.baseline or former)
        self.adopt(self.state)

    def snapshot(self) -> MonitorState:
        self._flush()
        return self.state

    def restore(self, state: MonitorState) -> None:
        if self.state.given and not self.state.is_source_of(state):
            raise CheckpointError("the checkpoint was made with another reference")
        state.refit(self.state)
        self.config.check_against(state.baseline)
        self.adopt(state)


def _after(skips: Sequence[InputError], first: int) -> list[InputError]:
    """The skips from the row `first` on, counted from there."""
    later = ((skip, [row - first for row in skip.rows if row >= first]) for skip in skips)
    return [InputError(skip.cause, rows, skip.column) for skip, rows in later if rows]
