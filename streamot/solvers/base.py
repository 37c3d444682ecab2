"""What the streaming solvers share."""

import copy
from abc import abstractmethod
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
from river import base

from ..errors import InputError
from ..kernels.jit import Array
from ..storage.model import Core, Model, argument_names, core_of, public_class
from ..tables.points import Layout, one_point
from ..tables.rows import Row, Rows


class SolverCore(Core):
    """Its `config` is the one frozen value that holds its settings."""

    config: Any
    #: The settings that may change once there are rows, because nothing that has been learned rests on them.
    adjustable: frozenset[str] = frozenset()

    def __init__(self, config: Any) -> None:
        self.config = config

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self.config, name) for name in argument_names(public_class(self.kind))}

    def configure(self, name: str, value: Any) -> None:
        config, state = replace(self.config, **{name: value}), self.state
        if np.array_equal(getattr(config, name), getattr(self.config, name)):
            return
        if (learned := not self.is_fresh) and name not in self.adjustable:
            raise InputError(
                f"{name} cannot change once a solver has taken rows; "
                f"clone({{{name!r}: ...}}) gives a fresh one that has it"
            )
        # A setting may yet be refused here, so the solver changes only afterwards.
        other = type(self)(config)
        if learned:
            other.restore(state)
        vars(self).update(vars(other))

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Undo a call that takes rows in many batches, if one of them is refused."""
        before = copy.deepcopy(self.state)
        try:
            yield
        except InputError:
            self.restore(before)
            raise

    @property
    @abstractmethod
    def is_fresh(self) -> bool:
        """Whether no row has come."""

    @property
    @abstractmethod
    def layout(self) -> Layout | None:
        """The columns of the points, once they are known."""

    def one(self, row: Row) -> Rows:
        """One row as a batch."""
        return one_point(row, self.layout)

    def as_dict(self, moved: Array) -> dict[Hashable, Any]:
        return (self.layout or Layout(len(moved))).as_dict(moved)


class SupportCore(SolverCore):
    """Its settings keep the support as an array, so its state keeps the names of the columns."""

    @property
    def layout(self) -> Layout:
        return self.state.layout

    def configure(self, name: str, value: Any) -> None:
        layout = self.layout
        super().configure(name, value)
        self.state.layout = self.layout if name == "support" else layout


SolverType = TypeVar("SolverType", bound=SolverCore)


class Configurable(Model[SolverType]):
    """A public class whose settings are checked as they are assigned."""

    def clone(self, new_params: dict[str, Any] | None = None, include_attributes: bool = False) -> Self:
        """Make a model with the same settings, which has learned nothing.

        Parameters
        ----------
        new_params
            Settings to change, by name.
        include_attributes
            Whether to copy what has been learned too, as in river.

        Returns
        -------
        Self
            The new model.
        """
        clone = super().clone(new_params, include_attributes)
        if isinstance(self._core, SupportCore) and "support" not in (new_params or {}):
            core_of(clone).state.layout = self._core.layout
        return clone

    def __setattr__(self, name: str, value: Any) -> None:
        if "_core" in vars(self) and name in self._core.settings():
            self._core.configure(name, value)
            self._attach(self._core)
        else:
            super().__setattr__(name, value)


class Solver(Configurable[SolverType], base.Transformer):
    def transform_one(self, x: Row) -> dict[Hashable, Any]:
        """Apply `transform_many` to one row.

        Parameters
        ----------
        x
            A dict, or a sequence of d numbers.

        Returns
        -------
        dict
            The mapped row: by column name, or by index if the columns have no names.
        """
        [moved] = self.transform_many(self._core.one(x))
        return self._core.as_dict(moved)

    @abstractmethod
    def transform_many(self, rows: Rows) -> Array: ...
