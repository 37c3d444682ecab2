"""How a run feeds a solver that takes one stream."""

import copy
import logging
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..kernels.jit import Array
from ..solvers.semidiscrete.sgd import AveragedSGD
from ..storage.model import core_of
from ..tables.faults import without_bad_rows
from .coordinates import Coordinates
from .protocols import Source
from .scales import tables_of
from .task import Event, Task, as_event

log = logging.getLogger("streamot")


class Learning(Task):
    """A solver that takes one stream. With `coordinates`, its tables may have other columns too."""

    def __init__(self, model: Any, every: int, coordinates: Coordinates | None = None) -> None:
        super().__init__(model, every)
        self.coordinates = coordinates

    def split(self, table: pa.Table) -> tuple[pa.Table, Array | None]:
        if self.coordinates is None:
            return table, None
        self.coordinates.follow(self.core.layout)
        return self.coordinates.split(table)

    def feed(self, source: int, table: pa.Table) -> list[Event]:
        points, weights = self.split(table)
        self.model.learn_many(points, w=weights)
        return []


class Quantizing(Learning):
    """Reports only at the end, because each estimate would have to place the points, which is slow."""

    def status(self) -> Event:
        return {}

    def report(self, rows: int) -> list[Event]:
        return []

    def conclusion(self) -> Event:
        return super().status()


class Fitting(Learning):
    """Files are read in order, so that a run can resume. If the order matters, they are learned again, shuffled."""

    core: AveragedSGD
    _files: Source | None = None

    def prepare(self, sources: Sequence[Source]) -> None:
        super().prepare(sources)
        if self.core.should_shuffle(sources[0]):
            self._files = copy.copy(sources[0])

    def status(self) -> Event:
        # `estimate` warns about ordered rows, which is needless when they are going to be shuffled.
        return as_event(self.core.measure() if self._files else self.core.estimate())

    def last_events(self) -> list[Event]:
        if self._files and self.core.is_ordered:
            log.info("the rows are not in random order; learning from them again, shuffled")
            again = core_of(self.model.clone())
            again.learn_all(self._valid_points(self._files, again), shuffle=True)
            # Keep the present state if the solver has also learned from other rows, which would be lost.
            if again.measure().n == self.core.measure().n:
                self.core.restore(again.state)
        return []

    def _valid_points(self, source: Source, core: AveragedSGD) -> Iterator[Array]:
        """The points of the valid rows. The run has already reported the bad ones."""

        def points_at(table: pa.Table, places: Array) -> Array:
            return core.points(*self.split(table.take(places)))

        for table in filter(None, tables_of(source)):
            points, _ = without_bad_rows(partial(points_at, table), np.arange(len(table)), lambda _: None)
            if points is not None:
                yield points
