"""The methods that every public solver between two streams has."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, TypeVar

from ...errors import InputError
from ...kernels.jit import Array
from ...storage.older.modules import former_names
from ...tables.points import Layout
from ...tables.rows import Row, Rows, is_source
from ..base import Solver, SolverCore
from ..costs import Cost
from ..estimate import Estimate
from ..intake.queue import Usage
from ..intake.sources import batches, in_batch
from ..intake.two_streams import X, Y
from ..intake.weights import one_weight
from .transport import Transport

__getattr__ = former_names(__name__)


class TwoStreamCore(SolverCore):
    """Passes rows and queries on to its `transport`."""

    transport: Transport

    @property
    def layout(self) -> Layout | None:
        return self.transport.intake.layout

    @property
    def usage(self) -> tuple[Usage, Usage]:
        return self.transport.intake.usage

    @property
    def epsilon_(self) -> float:
        return self.transport.epsilon

    @property
    def is_fresh(self) -> bool:
        return not any(each.used + each.waiting + each.dropped for each in self.usage)

    def learn_many(self, both: Sequence[Rows], weights: Sequence[Any]) -> None:
        self.transport.learn_many(both, weights)

    def learn_sources(self, both: Sequence[Rows], weights: Sequence[Any]) -> None:
        """A batch of each stream in turn."""
        streams = zip_longest(*map(batches, both, weights, ("wx", "wy")), fillvalue=(None, None))
        with self.all_or_nothing():
            for number, ((x, wx), (y, wy)) in enumerate(streams):
                try:
                    self.learn_many([x, y], [wx, wy])
                except InputError as error:
                    raise in_batch(error, number) from None

    def flush(self) -> None:
        self.transport.flush()

    def estimate(self) -> Estimate:
        return self.transport.estimate()

    def potential_at(self, side: int, rows: Rows) -> Array:
        return self.transport.potential_at(side, rows)

    def transform_many(self, rows: Rows) -> Array:
        return self.transport.transform_many(rows)


TwoStreamType = TypeVar("TwoStreamType", bound=TwoStreamCore)


class TwoStreamSolver(Solver[TwoStreamType]):
    regulariser: str

    cost: Cost

    def learn_one(self, x: Row = None, y: Row = None, *, wx: float = 1.0, wy: float = 1.0) -> None:
        """Learn from one row of either stream, or of both.

        Parameters
        ----------
        x, y
            Each is a dict, or a sequence of d numbers.
        wx, wy
            Their weights.
        """
        self._core.learn_many(
            [None if row is None else self._core.one(row) for row in (x, y)], [one_weight(wx), one_weight(wy)]
        )

    def learn_many(self, x: Rows = None, y: Rows = None, *, wx: Any = None, wy: Any = None) -> None:
        """Learn from rows of either stream, or of both.

        Parameters
        ----------
        x, y
            Shapes (n, d) and (m, d), or sources from `read`, which are read to their ends.
        wx, wy
            Their weights: one for each row, or one number for all. A row of weight 2 counts as two rows.
        """
        (self._core.learn_sources if is_source(x) or is_source(y) else self._core.learn_many)([x, y], [wx, wy])

    def estimate(self) -> Estimate:
        """Return an `Estimate` of the value. Its `n` counts the rows used of the shorter stream."""
        return self._core.estimate()

    def flush(self) -> None:
        """Learn from every waiting row now, as at the end of finite streams, however short."""
        self._core.flush()

    @property
    def usage(self) -> tuple[Usage, Usage]:
        """For x and for y: how many rows were `used`, are `waiting`, and were `dropped`."""
        return self._core.usage

    def u(self, rows: Rows) -> Array:
        """Evaluate the potential of the first stream at any points. Only the sum u(x) + v(y) is unique.

        Parameters
        ----------
        rows
            Shape (n, d).

        Returns
        -------
        ndarray of shape (n,)
            The potential at each row.
        """
        return self._core.potential_at(X, rows)

    def v(self, rows: Rows) -> Array:
        """Evaluate the potential of the second stream at any points.

        Parameters
        ----------
        rows
            Shape (n, d).

        Returns
        -------
        ndarray of shape (n,)
            The potential at each row.
        """
        return self._core.potential_at(Y, rows)

    def transform_many(self, rows: Rows) -> Array:
        """Apply the barycentric map from the first stream to the second.

        Parameters
        ----------
        rows
            Shape (n, d).

        Returns
        -------
        ndarray of shape (n, d)
            For each row, the mean of where its mass goes. Under the cosine cost, that is a mean of unit vectors. With
            `standardize`, the array holds objects: the compared columns in their own units, and for a category its
            likeliest label.
        """
        return self._core.transform_many(rows)

    @property
    def epsilon_(self) -> float:
        """The ε in use; NaN until both streams have rows."""
        return self._core.epsilon_
