"""How each kind of model takes a table, and what it has to report."""

import sys
from dataclasses import asdict
from typing import Any, TypeAlias

import pyarrow as pa

from ..drift.monitor import DriftMonitor
from ..errors import InputError, warn
from ..solvers.semidiscrete import SemiDiscreteOT

Event: TypeAlias = dict[str, Any]


class Task:
    """A solver fed from its sources, with an estimate after every `every` rows."""

    sources = 1

    def __init__(self, model: Any, every: int | None) -> None:
        self.model, self.every = model, every

    def feed(self, source: int, table: pa.Table) -> list[Event]:
        self.model.learn_many(table)
        return []

    def room(self, rows: int) -> int:
        """The most rows to take at once from a source that has given this many."""
        return sys.maxsize

    def status(self) -> Event:
        return asdict(self.model.estimate())

    def report(self, rows: list[int]) -> list[Event]:
        return [{"event": "estimate", "rows": sum(rows), **self.status()}]

    def finish(self) -> None:
        """Called when every source has ended."""


class Monitoring(Task):
    def feed(self, source: int, table: pa.Table) -> list[Event]:
        return [event.to_dict() for event in self.model.update_many(table)]

    def status(self) -> Event:
        return {"in_drift": self.model.in_drift, "distance": round(self.model.distance, 3)}

    def finish(self) -> None:
        if self.model._state.baseline is None:
            warn(
                f"nothing was monitored: the stream ended after {self.model.n:,} of the {self.model.warm_up:,} "
                "rows that make its reference. Give a reference, or a shorter warm-up"
            )


def task_for(model: Any, every: int) -> Task:
    if isinstance(model, DriftMonitor):
        return Monitoring(model, None)
    if isinstance(model, SemiDiscreteOT):
        return Task(model, every)
    raise InputError(f"wanted a streamot model, got {type(model).__name__}")
