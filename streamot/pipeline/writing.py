"""Runs that write rows, or only gather them."""

from typing import Any

import numpy as np
import pyarrow as pa

from ..kernels.jit import Array
from ..solvers.router import Router
from ..storage.model import Core, Model, around
from ..tables.points import Layout, read_points
from .applying import Transforming, routed
from .coordinates import Coordinates
from .loop import Summary
from .protocols import RowSink
from .task import Event, Task


class RowCount(Core):
    """Stands in checkpoints for a model that does not change. Its state is the number of rows done."""

    kind = "transform"

    def __init__(self) -> None:
        self.state = 0


class _Quiet(Task):
    """It has no estimates to report, and raises no alarms."""

    def __init__(self, model: Any = None) -> None:
        super().__init__(around(RowCount(), Model) if model is None else model, None)

    @property
    def alerts(self) -> bool:
        return False

    def status(self) -> Event:
        return {}


class WritingImages(_Quiet):
    def __init__(self, transforming: Transforming, seed: int, output: RowSink) -> None:
        super().__init__()
        self._transforming, self._seed, self._output = transforming, seed, output

    def feed(self, source: int, table: pa.Table) -> list[Event]:
        self._output.write_rows(self._transforming(table, self._seed, self.core.state))
        self.core.state += len(table)
        return []


class WritingRoutes(_Quiet):
    def __init__(self, router: Router, quotas: Any, column: str, coordinates: Coordinates, output: RowSink) -> None:
        super().__init__(router)
        self._quotas, self._column, self._coordinates, self._output = quotas, column, coordinates, output

    def prepare(self, sources: Any) -> None:
        """A run may resume under new quotas."""
        self.model.set_weights(self._quotas)

    def feed(self, source: int, table: pa.Table) -> list[Event]:
        self._output.write_rows(routed(self.model, table, self._column, self._coordinates))
        return []

    def status(self) -> Event:
        return {"lead": float(self.core.state.leads.max())}

    def conclusion(self) -> Event:
        return self.status() | {"loads": self.model.loads.tolist()}


class Gathering(_Quiet):
    """Keeps the points of a finite source, and their weights."""

    layout: Layout | None
    summary: Summary

    def __init__(self, coordinates: Coordinates) -> None:
        super().__init__()
        self.coordinates, self.layout = coordinates, None
        self._points, self._weights = list[Array](), list[Array]()

    def feed(self, source: int, table: pa.Table) -> list[Event]:
        given, weights = self.coordinates.split(table)
        points, self.layout = read_points(given, self.layout)
        self._points.append(points)
        self._weights += [] if weights is None else [weights]
        return []

    @property
    def weights(self) -> Array | None:
        return np.concatenate(self._weights) if self._weights else None

    @property
    def table(self) -> pa.Table:
        assert self.layout
        return self.layout.as_table(np.concatenate(self._points))
