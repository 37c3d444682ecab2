"""All that a monitor knows, and the part of it that one key of many must keep."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...errors import CheckpointError, InputError, warn
from ...kernels.features import TICK
from ...kernels.jit import Array
from ...storage.older.formats import FIRST_FORMAT
from ...storage.state import saved
from ...tables.warm_up import WarmUp
from ..events import DriftEvent
from ..reference.baseline import Baseline
from .journal import Journal
from .volume import Meter
from .watch import Watch


@saved("MonitorState")
@dataclass
class MonitorState:
    """`given` is the fingerprint of the caller's reference. Without a `watch`, rows go to `warm_up`.

    A running state, which leaves the baseline out, has the digest of the `fit` that it was watched under.
    One that is just read from the `first_format` cannot be used before `refit`. A key that can expire
    has the time of its `latest` row.
    """

    seed: int
    given: str | None = None
    baseline: Baseline | None = None
    watch: Watch | None = None
    warm_up: WarmUp = field(default_factory=WarmUp)
    journal: Journal = field(default_factory=Journal)
    rows: int = 0
    detected: bool = False
    fit: str | None = None
    first_format: bool = False
    latest: float | None = None
    meter: Meter | None = None

    @property
    def given_baseline(self) -> Baseline | None:
        """The baseline, if it is that of the caller's reference and not one learned from the stream."""
        return self.baseline if self.baseline and self.baseline.fingerprint == self.given else None

    @property
    def rate(self) -> tuple[float, float] | None:
        """The rows an hour lately, and the usual number, if the volume is watched."""
        return (
            self.meter.latest(self.baseline.volume) if self.meter and self.baseline and self.baseline.volume else None
        )

    @property
    def totals(self) -> tuple[float, ...]:
        return self.meter.totals if self.meter else ()

    def copy(self) -> "MonitorState":
        return copy.deepcopy(self, {id(self.baseline): self.baseline, id(self.warm_up): self.warm_up})

    def install(self, baseline: Baseline) -> None:
        self.baseline, self.watch, self.warm_up = baseline, Watch.start(baseline, self.rows), WarmUp()
        self.meter = Meter() if baseline.volume else None
        self.journal.begin(self.watch)

    def judge(
        self,
        rows: Array,
        slots: Array,
        novel: Mapping[int, str],
        min_distance: float,
        relearn: bool,
        time_at: Callable[[int], Any] | None,
        times: tuple[Array, Array] | None = None,
    ) -> list[DriftEvent]:
        """Judge encoded rows; with `relearn`, only up to a drift, which ends the watch. `times` are for the meter."""
        baseline, watch, journal, start = self.baseline, self.watch, self.journal, self.rows
        assert baseline is not None and watch is not None
        events: list[DriftEvent] = []
        watch.novel.update(novel)
        while len(rows) and self.watch is not None:
            taken, event = watch.advance(baseline, rows[: journal.due - self.rows], slots, min_distance)
            if times and time_at:
                own = slice(self.rows - start, self.rows - start + taken)
                events += self._count(times[0][own], times[1][own], time_at)
            self.rows, rows, slots = self.rows + taken, rows[taken:], slots[taken:]
            if event:
                events.append(event := replace(event, time=time_at(event.row)) if time_at else event)
                journal.note(event, baseline, watch)
                if relearn and event.kind == "drift":
                    self.watch = None
            if self.rows == journal.due:
                journal.measure(baseline, watch, time_at(self.rows - 1) if time_at else None, self.totals)
        if watch.novel:
            watch.forget_labels(baseline)
        return events

    def _count(self, instants: Array, offsets: Array, time_at: Callable[[int], Any]) -> list[DriftEvent]:
        assert self.baseline and self.baseline.volume and self.watch and self.meter
        # A row raises at most one event, and the last of each tick may raise a drift.
        barred = (self.rows - self.watch.first + 1 + np.arange(len(instants))) % TICK == 0
        found = self.meter.count(self.baseline.volume, instants, offsets, barred, self.rows, time_at)
        for event, began in found:
            self.journal.note_volume(event, began)
        return [event for event, _ in found]

    def running(self, shared: "MonitorState") -> "MonitorState":
        """This state without the journal, and without the baseline if that is the one of `shared`."""
        if self.given and (self.given, self.seed) != (shared.given, shared.seed):
            raise CheckpointError("the monitor does not come from the shared one")
        common = self.given_baseline and shared.given_baseline
        baseline, fit = (None, common.fit_digest) if common else (self.baseline, None)
        return replace(self, baseline=baseline, fit=fit, journal=Journal.switched_off())

    def follower(self, running: "MonitorState | None") -> "MonitorState":
        """A `running` state made whole with this one's baseline, or a fresh one."""
        common = self.given_baseline
        if self.given and not common:
            raise InputError("a monitor that has relearned its reference cannot be shared")
        if running is None:
            running = MonitorState(self.seed, self.given, journal=Journal.switched_off())
            if common:
                running.install(common)
        elif not self.is_source_of(running) or (self.given and running.seed != self.seed):
            raise CheckpointError("the state was made with another reference or seed than the shared monitor's")
        elif common and not running.baseline and running.fit == common.fit_digest:
            running.baseline, running.fit = common, None
        else:
            running.refit(self)
        return running

    def is_source_of(self, stored: "MonitorState") -> bool:
        """Whether a stored state was made from this one's reference, as far as can be told."""
        if stored.given == self.given:
            return True
        return bool(stored.given and stored.first_format and self.baseline and self.baseline.reclassified)

    def refit(self, fresh: "MonitorState") -> None:
        """Make a stored state ready to carry on, under the `fresh` fit to its reference if it needs one."""
        old, new = self.baseline, fresh.given_baseline
        moves = new and (old is None or (old is self.given_baseline and old.first_format and not new.first_format))
        same = not moves or self.given == fresh.given
        baseline = new if moves else old
        if self.watch and baseline and (moves or not self.watch.averages.size):
            blamed = self.watch.blamed
            if not same:
                warn(
                    "this release treats some columns otherwise, so a stored state cannot be checked against its "
                    "reference. It keeps its count of rows and its drift, and starts its averages afresh"
                )
                labels = [old.encoder.labels[column] for column in blamed] if old else []
                blamed = [column for column, label in enumerate(baseline.encoder.labels) if label in labels]
                self.journal.forget_columns()
            self.watch = self.watch.carried_to(baseline, blamed, same)
            self.journal.due = max(self.journal.due, self.watch.end + TICK)
        if baseline and baseline.first_format and self.first_format:
            warn(FIRST_FORMAT)
        self.baseline, self.fit, self.first_format = baseline, None, False
        self.given = fresh.given if new else self.given

    def check_refittable(self, reference: Any, new_params: Mapping[str, Any]) -> None:
        if self.given and reference is None and "reference" not in new_params:
            raise InputError("this monitor was loaded without its reference; pass one in new_params")
