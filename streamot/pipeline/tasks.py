"""How each kind of model takes a table, and what it has to report."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pyarrow as pa

from ..compare.model import ContinuousOT
from ..drift.batch import Batch
from ..drift.events import DriftEvent
from ..drift.watching.routing import feed_sound
from ..errors import InputError, warn
from ..monitors.keyed import KeyedMonitor
from ..monitors.single import DriftMonitor
from ..solvers.continuous.solver import TwoStreamSolver
from ..solvers.free_support.models import Quantizer
from ..solvers.semidiscrete.solver import SemiDiscreteOT
from ..storage.model import Model
from ..tables.columns import listing
from .comparing import Comparing, Pairing
from .fitting import Fitting, Quantizing
from .origins import Origins
from .protocols import Source
from .task import Event, Task

log = logging.getLogger("streamot")

#: The rows that are read from a live stream, and then from its labels, before switching to the other.
_TURN = 16_384
#: The run suggests --alerts breaks once over this number of its rows, and over half, were in drift without a break.
_LONG_DRIFT = 5000


class _Watching(Task, ABC):
    """The base of the tasks for monitors, with or without keys."""

    _source: Source | None = None
    _origins: Origins

    def follow(self, source: Source, origins: Origins) -> None:
        self._source, self._origins = source, origins

    def feed(self, source: int, table: pa.Table) -> list[Event]:
        try:
            events = self._take(table)
        except InputError as error:
            # A column that is missing from the start is a mistake in the command. One that disappears is an incident.
            if self.strict or error.column is None or not self._has_begun:
                raise
            self.faults = [InputError(error.cause, range(len(table)), error.column)]
            events = self.core.skip(error, len(table))
        return [event.to_dict() for event in events]

    def skip(self, error: InputError) -> list[Event]:
        return [event.to_dict() for event in self.core.skip(error, 1)]

    @abstractmethod
    def _take(self, table: pa.Table) -> list[DriftEvent]: ...

    @property
    @abstractmethod
    def _has_begun(self) -> bool: ...


class Monitoring(_Watching):
    #: The rows of this run, and how many of them were in drift without a break (-1 once the hint has been logged).
    _rows = _drifting = 0

    def _take(self, table: pa.Table) -> list[DriftEvent]:
        if self.strict:
            events = self.model.update_many(table)
        else:
            batch = Batch(table, self.core.state.baseline)
            events = [event for _, event in feed_sound(self.core, batch, np.arange(len(table)), self.faults.append)]
        if self._source:
            bad = [row for fault in self.faults for row in fault.rows if row >= 0]
            valid = np.delete(np.arange(len(table)), bad) if bad else range(len(table))
            self._origins.add(self.core.n, valid, self._source.origins())
            for example in (example for event in events for example in event.examples):
                self._origins.locate(example)
        self._advise(len(table))
        return events

    def _advise(self, rows: int) -> None:
        if self._drifting < 0:
            return
        self._rows += rows
        self._drifting += rows * (self.core.in_drift and not self.core.in_break)
        if self._drifting > max(self._rows / 2, _LONG_DRIFT):
            log.info("most rows are in slow drift; to be alerted to breaks alone, pass --alerts breaks")
            self._drifting = -1

    @property
    def _has_begun(self) -> bool:
        return bool(self.core.n and self.core.state.watch)

    def status(self) -> Event:
        status = {"in_drift": self.model.in_drift, "distance": round(self.model.distance, 3)}
        return status | {f"{name}_off": is_off for name, is_off in self.core.stream_is_off.items()} | _alerts(self.core)

    def conclusion(self) -> Event:
        if not self.core.config.model:
            return self.status()
        return self.status() | {
            "performance": {name: each for name, each in asdict(self.model.performance).items() if each}
        }

    def finish(self) -> None:
        if not self.model.n:
            warn("nothing was monitored: the source has no usable rows")
        elif self.core.state.baseline is None:
            warn(
                f"nothing was monitored: the stream ended after {self.model.n:,} of the {self.model.warm_up:,} "
                "rows that make its reference. Give a reference, or a shorter warm-up"
            )


class MonitoringKeys(_Watching):
    def _take(self, table: pa.Table) -> list[DriftEvent]:
        if self.strict:
            self.core.check(table)
        found = self.core.update_many(table, self.faults.append)
        # Each key counts its own rows, so only the file or partition of an alarm's own row is known.
        if self._source:
            for place, example in ((place, example) for place, event in found for example in event.examples):
                example["source"] = self._source.origins()(place)[0]
        return [event for _, event in found]

    @property
    def _has_begun(self) -> bool:
        return bool(self.core.monitors)

    def status(self) -> Event:
        drifting = sum(monitor.in_drift for monitor in self.model.monitors.values())
        status = {
            "in_drift": drifting > 0 or self.core.keyless.incidents.alarming,
            "keys": len(self.model.monitors),
            "keys_in_drift": drifting,
        }
        for name in self.core.shared.stream_is_off:
            status[f"{name}_off"] = any(each.stream_is_off[name] for each in self.core.detectors.values())
        return status | _alerts(self.core.shared)

    def finish(self) -> None:
        if young := [key for key, monitor in self.core.detectors.items() if monitor.state.baseline is None]:
            warn(f"these keys had too few rows to make a reference, and were not monitored: {listing(young)}")


class WithLabels(Task):
    """A monitor's task, with a second source for its labels."""

    def __init__(self, task: Task) -> None:
        if not isinstance(task, _Watching):
            raise InputError("labels are for a monitor")
        super().__init__(task.model, None)
        task.model.add_labels(pa.table({}))
        self._task, self.strict, self._is_finite = task, task.strict, False

    @property
    def turn(self) -> int:
        """A finite stream is read to its end before its labels. A live stream alternates with them."""
        return super().turn if self._is_finite else _TURN

    def follow(self, source: Source, origins: Origins) -> None:
        self._task.follow(source, origins)

    def prepare(self, sources: Sequence[Source]) -> None:
        self._task.prepare(sources[:1])
        self._is_finite = sources[0].is_finite

    def feed(self, source: int, table: pa.Table) -> list[Event]:
        if source:
            return [event.to_dict() for event in self.model.add_labels(table)]
        events = self._task.feed(source, table)
        self.faults, self._task.faults = self._task.faults, []
        return events

    def skip(self, error: InputError) -> list[Event]:
        return self._task.skip(error)

    def finish(self) -> None:
        self._task.finish()


def _alerts(detector: Any) -> Event:
    """The "alerts" field, given only if the monitor alerts on breaks alone, which changes what "in_drift" means."""
    return {"alerts": detector.config.alerts} if detector.config.policy.breaks_only else {}


def task_for(model: Any, every: int) -> Task:
    if isinstance(model, DriftMonitor):
        return Monitoring(model, None)
    if isinstance(model, KeyedMonitor):
        return MonitoringKeys(model, None)
    if isinstance(model, SemiDiscreteOT):
        return Fitting(model, every)
    if isinstance(model, Quantizer):
        return Quantizing(model, every)
    if isinstance(model, TwoStreamSolver):
        return (Comparing if isinstance(model, ContinuousOT) else Pairing)(model, every)
    if isinstance(model, Model):
        raise InputError(f"a run cannot feed a {type(model).__name__}; give it the tables of streamot.read yourself")
    raise InputError(f"wanted a streamot model, got {type(model).__name__}")
