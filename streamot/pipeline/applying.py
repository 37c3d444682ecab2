"""Applying a model or a router to tables, whose other columns pass through."""

from typing import Any

import numpy as np
import pyarrow as pa

from ..compare.model import ContinuousOT
from ..errors import InputError
from ..kernels.jit import Array
from ..solvers.base import Solver
from ..solvers.continuous.solver import TwoStreamSolver
from ..solvers.discrete.solution import Solution, draw_for, layout_of
from ..solvers.router import Router
from ..storage.model import core_of
from ..tables.points import Layout, read_points
from .coordinates import Coordinates


class Transforming:
    """Replaces each row's point by its image under the map or, with `match`, adds its match's index as `column`."""

    def __init__(self, model: Any, match: bool, column: str, coordinates: Coordinates | None = None) -> None:
        if not isinstance(model, Solver | Solution):
            raise InputError(f"a {type(model).__name__} has no map; wanted a solver or a Solution")
        if match and isinstance(model, TwoStreamSolver):
            raise InputError(f"a {type(model).__name__} has no points to match rows with")
        self.model, self.match, self.column, self.coordinates = model, match, column, coordinates or Coordinates()
        layout = layout_of(model) if isinstance(model, Solution) else core_of(model).layout
        if layout is None:
            raise InputError("the model has no points: it has learned from no rows, or from a cost matrix")
        #: Set for a solver that standardises: its images are in the columns' own units, and may be labels.
        self._embedding = isinstance(model, ContinuousOT) and core_of(model).current(True).state.embedding
        if self._embedding:
            layout = Layout(layout.width, list(map(str, self._embedding.encoder.names)))
        self._layout, self.has_labels = layout, bool(self._embedding)
        self.coordinates.follow(layout)

    def __call__(self, table: pa.Table, seed: int | None, first: int = 0) -> pa.Table:
        """A row's random draw depends only on the `seed` and its row number. The table starts at row `first`."""
        model, points = self.model, self.coordinates.points(table)
        if self.match:
            uniforms = np.random.Generator(np.random.PCG64(seed).advance(2 * first)).random((len(table), 2)).T.copy()
            if isinstance(model, Solution):
                return with_index(table, self.column, draw_for(model, points, uniforms[0]))
            return with_index(table, self.column, core_of(model).match_many(points, uniforms=uniforms))
        moved = model.transform_many(points)
        if self._embedding:
            images = pa.Table.from_pylist([self._embedding.as_dict(row) for row in moved])
            places = Coordinates(images.column_names).places(table)
            return _replaced(table, places, images.columns)
        layout = self._layout if self._layout.names else read_points(points[:1], None)[1]
        return _replaced(table, self.coordinates.places(table), layout.as_table(moved).columns)


def routed(router: Router, table: pa.Table, column: str, coordinates: Coordinates) -> pa.Table:
    """Routes all the rows or, on an error, none."""
    coordinates.follow(core_of(router).layout)
    points, weights = coordinates.split(table)
    _check_free(table, column)
    return with_index(table, column, router.route_many(points, w=weights))


def with_index(table: pa.Table, column: str, indices: Array) -> pa.Table:
    _check_free(table, column)
    return table.append_column(column, pa.array(indices, pa.int64()))


def _check_free(table: pa.Table, column: str) -> None:
    if column in table.column_names:
        raise InputError(
            "the rows have such a column already; give the index another name (--index-column)", (), column
        )


def _replaced(table: pa.Table, places: list[int], columns: list[Any]) -> pa.Table:
    for place, column in zip(places, columns, strict=True):
        table = table.set_column(place, table.column_names[place], column)
    return table
