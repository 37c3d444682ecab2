"""What the streaming solvers share."""

from abc import abstractmethod
from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np
from river import base

from ..errors import CheckpointError, InputError, check_optional, warn
from ..kernels.costs import farthest
from ..kernels.jit import Array
from ..storage.model import Core, Model
from ..tables.points import Layout, one_point
from ..tables.rows import Row, Rows
from .costs import Cost, call_cost, mirrored

#: A row this many times farther out than the data's extent is a code for "missing", not a measurement.
WILD = 1e12


class SolverCore(Core):
    cost: Cost
    seed: int | None

    @property
    @abstractmethod
    def layout(self) -> Layout | None:
        """The columns of the points, once they are known."""

    def one(self, row: Row) -> Rows:
        """One row as a batch."""
        return one_point(row, self.layout)

    def as_dict(self, moved: Array) -> dict[Hashable, Any]:
        return (self.layout or Layout(len(moved))).as_dict(moved)

    def _try_cost(self, points: Array, others: Array, swapped: bool = False) -> None:
        """Try a user's cost on every row first, so that a fault leaves the state as it was."""
        if callable(cost := self.cost):
            for start in range(0, len(points), 256):
                try:
                    call_cost(mirrored(cost) if swapped else cost, points[start : start + 256], others)
                except InputError as error:
                    raise InputError(error.cause, [start + row for row in error.rows]) from None

    def _probe_cost(self, points: Array) -> Array:
        """A few values of a user's cost, by which a checkpoint knows the function again."""
        return call_cost(self.cost, points[:4], points[-4:]) if callable(self.cost) else np.empty(0)

    def _check_cost(self, points: Array, probe: Array) -> None:
        if not np.allclose(self._probe_cost(points), probe, rtol=1e-6, atol=0):
            raise CheckpointError("the cost function is not the one that this checkpoint was made with")


SolverType = TypeVar("SolverType", bound=SolverCore)


class Solver(Model[SolverType], base.Transformer):
    cost: Cost

    def transform_one(self, x: Row) -> dict[Hashable, Any]:
        """`transform_many` for one row, as a dict: by name, or by index if the columns have none."""
        [moved] = self.transform_many(self._core.one(x))
        return self._core.as_dict(moved)

    @abstractmethod
    def transform_many(self, rows: Rows) -> Array: ...


def check_epsilon(epsilon: float | None) -> None:
    if epsilon == 0:
        raise InputError("this method needs epsilon above 0; only SemiDiscreteOT solves the unregularised problem")
    check_optional("epsilon", epsilon, above=True)


def are_wild(points: Array, centre: Array, extent: float) -> Array:
    """Whether each row is such as a lone 1e30, which would swamp every average for good, and is to be left out."""
    limit = WILD * extent
    if not extent or farthest(points, centre) < limit:
        return np.zeros(len(points), bool)
    wild = (np.abs(points - centre) > limit).any(axis=1)
    if wild.any():
        warn(f"left out rows that lie over {WILD:g} times farther out than the rest of the data")
    return wild


def without_wild(points: Array, centre: Array, extent: float) -> Array:
    return points[~wild] if (wild := are_wild(points, centre, extent)).any() else points
