"""What the loop needs of a model."""

import sys
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, TypeAlias

import pyarrow as pa

from ..errors import InputError
from ..solvers.estimate import Estimate
from ..storage.model import core_of
from .origins import Origins
from .protocols import Source, tell_time

Event: TypeAlias = dict[str, Any]


def as_event(estimate: Estimate) -> Event:
    return {name: value for name, value in asdict(estimate).items() if value is not None}


class Task:
    """A solver fed from its sources, with an estimate after every `every` rows."""

    sources = 1
    #: Whether the run stops at a bad row, so that the model must not go past one.
    strict = False

    def __init__(self, model: Any, every: int | None) -> None:
        self.model, self.every = model, every
        self.core: Any = core_of(model)
        #: Errors for the rows of the last table that the model skipped.
        self.faults: list[InputError] = []

    @property
    def turn(self) -> int:
        """The rows read from one source before the next, fixed so that they interleave the same way after a resume."""
        return sys.maxsize

    @property
    def alerts(self) -> bool:
        """Whether the model raises alarms."""
        return not self.every

    def follow(self, source: Source, origins: Origins) -> None:
        """Called with the first source and the origins of its latest rows, for events that include example rows."""

    def prepare(self, sources: Sequence[Source]) -> None:
        """Called before the sources are opened."""
        for source in sources:
            tell_time(source, self.core)

    def progress_of(self, source: int, rows: int) -> float:
        """A source's progress after `rows` rows. The source that is furthest behind is read first."""
        return rows // self.turn

    def note_idle(self, source: int, idle: bool) -> None:
        """Called after each read, with whether the source has no rows to give."""

    def feed(self, source: int, table: pa.Table) -> list[Event]:
        """Take all the rows or, on an `InputError`, none."""
        self.model.learn_many(table)
        return []

    def skip(self, error: InputError) -> list[Event]:
        """Called for each record that a source could not read."""
        return []

    def status(self) -> Event:
        return as_event(self.model.estimate())

    def report(self, rows: int) -> list[Event]:
        return [{"event": "estimate", "rows": rows, **self.status()}]

    def conclusion(self) -> Event:
        """The status, with whatever is too slow to work out before the end."""
        return self.status()

    def last_events(self) -> list[Event]:
        """The events that are raised only when all sources have ended."""
        return []

    def finish(self) -> None:
        """Called when every source has ended."""
