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
from ..solvers.continuous.differences import Differences
from ..solvers.continuous.groups import find_groups, find_moves
from ..solvers.continuous.solver import ContinuousOT, TwoStreamSolver
from ..solvers.semidiscrete.solver import SemiDiscreteOT
from ..storage.model import core_of
from ..tables.columns import listing

Event: TypeAlias = dict[str, Any]
log = logging.getLogger("streamot")
#: Without a half-life, two streams are solved afresh when their rows have grown by this share.
_GROWTH = 0.1
#: Estimates that are kept for a report, and columns whose change is put in words.
_MOST_POINTS, _MOST_CHANGES = 192, 20


class Task:
    """A solver fed from its sources, with an estimate after every `every` rows."""

    sources = 1
    #: Whether the run stops at a bad row, so that the model must not go past one.
    strict = False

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

    def conclusion(self) -> Event:
        """The status, with whatever is too slow to work out before the end."""
        return self.status()

    def finish(self) -> None:
        """Called when every source has ended."""


class Monitoring(Task):
    def feed(self, source: int, table: pa.Table) -> list[Event]:
        return [event.to_dict() for event in self.model.update_many(table)]

    def status(self) -> Event:
        volume = {"volume_off": self.core.volume_is_off} if self.core.watch_volume else {}
        return (
            {"in_drift": self.model.in_drift, "distance": round(self.model.distance, 3)} | volume | _alerts(self.core)
        )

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
        if self.strict:
            self.core.check(table)
        return [event.to_dict() for _, event in self.core.update_many(table, self.faults.append)]

    def status(self) -> Event:
        drifting = sum(monitor.in_drift for monitor in self.model.monitors.values())
        status = {"in_drift": drifting > 0, "keys": len(self.model.monitors), "keys_in_drift": drifting}
        if self.core.shared.watch_volume:
            status["volume_off"] = any(each.volume_is_off for each in self.core.detectors.values())
        return status | _alerts(self.core.shared)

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
        if not (self.every and isinstance(self.model, ContinuousOT)):
            return super().report(rows)
        history, half_life = self.core.snapshot().history, self.core.half_life
        # Solving takes a fraction of a second, and results move slowly.
        due = history[-1]["rows"] + (half_life / 2 if half_life else _GROWTH * history[-1]["rows"]) if history else 0
        if (changed := self.core.shows_change()) and not self._told:
            log.info("a stream has changed on the way; results are for all rows so far, unless you give a half-life")
            self._told = True
        if rows < due and math.isfinite(history[-1]["value"]) and (changed or self.core.intake.sketches):
            return [] if changed else [{"event": "estimate", **history[-1], "rows": rows, **self._usage()}]
        history.append({"rows": rows, **self.status()})
        if len(history) > _MOST_POINTS:
            del history[-2::-2]
        return [{"event": "estimate", **history[-1]}]

    def status(self) -> Event:
        status = super().status() | {"epsilon": self.model.epsilon_}
        if getattr(self.model, "debias", False):
            divergence = self.model.divergence()
            status |= {"divergence": divergence.value, "divergence_stderr": divergence.stderr}
            status |= {"converged": status["converged"] and divergence.converged}
        return status | self._usage()

    def _usage(self) -> Event:
        return {side: asdict(usage) for side, usage in zip("xy", self.model.usage, strict=True)}

    def conclusion(self) -> Event:
        if not isinstance(self.model, ContinuousOT) or self.core.intake.empty_side:
            return self.status()
        differences = Differences(self.core)
        changes, groups = sorted(differences.changes, key=lambda each: -each.distance), find_groups(differences)
        return self.status() | {
            "columns": {str(each.column): round(each.distance, 3) for each in changes},
            "changes": [f"{each.name}: {each.words}" for each in changes[:_MOST_CHANGES] if each.distance],
            "groups": [
                {"rows": each.rule, "x": round(float(each.shares[0]), 4), "y": round(float(each.shares[1]), 4)}
                for each in groups
            ],
            "moves": [
                {"from": each.source.rule, "to": each.target.rule, "share": round(each.share, 4)}
                for each in find_moves(differences, groups)
            ],
        }

    def finish(self) -> None:
        if empty := self.core.intake.empty_side:
            raise InputError(f"{empty} is empty: both sources need rows")
        if hasattr(self.model, "flush"):
            self.model.flush()


def _alerts(detector: Any) -> Event:
    """Says that "in_drift" stands for breaks alone, where it does."""
    return {"alerts": detector.alerts} if detector.policy.breaks_only else {}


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
