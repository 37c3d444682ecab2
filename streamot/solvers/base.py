"""What the streaming solvers share."""

from abc import abstractmethod
from collections.abc import Hashable
from typing import Any, TypeVar

from river import base

from ..kernels.jit import Array
from ..storage.model import Core, Model, argument_names, public_class
from ..tables.points import Layout, one_point
from ..tables.rows import Row, Rows
from .costs import Cost


class SolverCore(Core):
    """Its `config` is the one frozen value that holds its settings."""

    config: Any

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self.config, name) for name in argument_names(public_class(self.kind))}

    @property
    @abstractmethod
    def layout(self) -> Layout | None:
        """The columns of the points, once they are known."""

    def one(self, row: Row) -> Rows:
        """One row as a batch."""
        return one_point(row, self.layout)

    def as_dict(self, moved: Array) -> dict[Hashable, Any]:
        return (self.layout or Layout(len(moved))).as_dict(moved)


SolverType = TypeVar("SolverType", bound=SolverCore)


class Solver(Model[SolverType], base.Transformer):
    cost: Cost

    def transform_one(self, x: Row) -> dict[Hashable, Any]:
        """`transform_many` for one row, as a dict: by name, or by index if the columns have none."""
        [moved] = self.transform_many(self._core.one(x))
        return self._core.as_dict(moved)

    @abstractmethod
    def transform_many(self, rows: Rows) -> Array: ...
