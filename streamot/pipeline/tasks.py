"""How each kind of model takes a table, and what it has to report."""

import logging
import math
import sys
from dataclasses import asdict
from typing import Any, TypeAlias

import pyarrow as pa

from ..drift.keyed import KeyedMonitor
from ..drift.monitor import DriftMonitor
from ..errors import InputError, warn
from ..solvers.continuous.solver import ContinuousOT, TwoStreamSolver
from ..solvers.semidiscrete.solver import SemiDiscreteOT
from ..storage.model import core_of
from ..tables.columns import listing

Event: TypeAlias = dict[str, Any]
log = logging.getLogger("streamot")


class Task:
    """A solver fed from its sources, with an estimate after every `every` rows."""

    sources = 1

    def __init__(self, model: Any, every: int | None) -> None:
        self.model, self.every = model, every
        self.core: Any = core_of(model)
        #: Bad rows of the last table that the model passed over by itself.
        self.faults: list[InputError] = []

    @property
    def turn(self) -> int:
        """Sources take turns of this many rows, so that they interleave the same way after a resume."""
        return sys.maxsize

    def feed(self, source: int, table: pa.Table) -> list[Event]:
        """Take all the rows or, on an `InputError`, none."""
        self.model.learn_many(table)
        return []

    def status(self) -> Event:
        return asdict(self.model.estimate())

    def report(self, rows: int) -> list[Event]:
        return [{"event": "estimate", "rows": rows, **self.status()}]

    def finish(self) -> None:
        """Called when every source has ended."""


class Monitoring(Task):
    def feed(self, source: int, table: pa.Table) -> list[Event]:
        return [event.to_dict() for event in self.model.update_many(table)]

    def status(self) -> Event:
        return {"in_drift": self.model.in_drift, "distance": round(self.model.distance, 3)}

    def finish(self) -> None:
        if not self.model.n:
            warn("nothing was monitored: the source has no usable rows")
        elif self.core.state.baseline is None:
            warn(
                f"nothing was monitored: the stream ended after {self.model.n:,} of the {self.model.warm_up:,} "
                "rows that make its reference. Give a reference, or a shorter warm-up"
            )


class MonitoringKeys(Task):
    def feed(self, source: int, table: pa.Table) -> list[Event]:
        return [event.to_dict() for _, event in self.core.update_many(table, self.faults.append)]

    def status(self) -> Event:
        drifting = sum(monitor.in_drift for monitor in self.model.monitors.values())
        return {"in_drift": drifting > 0, "keys": len(self.model.monitors), "keys_in_drift": drifting}

    def finish(self) -> None:
        if young := [key for key, monitor in self.core.detectors.items() if monitor.state.baseline is None]:
            warn(f"these keys had too few rows to make a reference, and were not monitored: {listing(young)}")


class Comparing(Task):
    sources = 2
    _told = False

    def feed(self, source: int, table: pa.Table) -> list[Event]:
        self.model.learn_many(**{"xy"[source]: table})
        return []

    @property
    def turn(self) -> int:
        return int(min(max(getattr(self.model, "half_life", None) or 2048, 64), 2048))

    def report(self, rows: int) -> list[Event]:
        if not (self.every and isinstance(self.model, ContinuousOT) and self.core.shows_change()):
            return super().report(rows)
        if not self._told:
            log.info("a stream has changed on the way; results are for all rows so far, unless you give a half-life")
        self._told = True
        # Such estimates are costly and move slowly, so there is one each time the rows have grown by a tenth.
        before, now = (int(math.log(max(count, 1), 1.1)) for count in (rows - self.every, rows))
        return super().report(rows) if now > before else []

    def status(self) -> Event:
        status = super().status() | {"epsilon": self.model.epsilon_}
        if getattr(self.model, "debias", False):
            divergence = self.model.divergence()
            status |= {"divergence": divergence.value, "divergence_stderr": divergence.stderr}
        return status | {side: asdict(usage) for side, usage in zip("xy", self.model.usage, strict=True)}

    def finish(self) -> None:
        if empty := self.core.intake.empty_side:
            raise InputError(f"{empty} is empty: both sources need rows")
        if hasattr(self.model, "flush"):
            self.model.flush()


def task_for(model: Any, every: int) -> Task:
    if isinstance(model, DriftMonitor):
        return Monitoring(model, None)
    if isinstance(model, KeyedMonitor):
        return MonitoringKeys(model, None)
    if isinstance(model, SemiDiscreteOT):
        return Task(model, every)
    if isinstance(model, TwoStreamSolver):
        return Comparing(model, every)
    raise InputError(f"wanted a streamot model, got {type(model).__name__}")
