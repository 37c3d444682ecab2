"""Points of equal mass that stand for a stream, or for several."""

from collections.abc import Hashable, Mapping
from typing import Any

from river import base

from ...errors import InputError
from ...kernels.jit import Array
from ...tables.rows import Row, Rows
from ..base import Configurable, Solver
from ..estimate import Estimate
from ..intake.weights import one_weight
from .core import FreeSupport, OneStream, Settings


class Quantizer(Solver[OneStream]):
    """Points of equal mass that summarise a stream, in bounded memory: balanced clusters, or a palette.

    It seeks the m points y that minimise W₂²(μ, Σ δ(yⱼ)/m), by Lloyd's method with a semi-discrete solver. It keeps a
    sample of the stream, so rows may come in any order.

    Parameters
    ----------
    n_points
        The number of points, m.
    half_life
        The number of rows after which a row counts half as much. With None, all rows count alike.
    seed
        Seeds the sample, and the draws of `match_one`.

    References
    ----------
    Cuturi and Doucet, "Fast Computation of Wasserstein Barycenters", 2014.

    Examples
    --------
    >>> import numpy as np
    >>> quantizer = Quantizer(n_points=2)
    >>> quantizer.learn_many(np.linspace(0, 8, 5000)[:, None])
    >>> np.sort(quantizer.points.round(), axis=0)
    array([[2.],
           [6.]])
    >>> quantizer.transform_many([[3.5]]).round()
    array([[2.]])
    >>> np.bincount(quantizer.match_many([[1], [3], [5], [7]]))
    array([2, 2])
    """

    def __init__(self, n_points: int = 256, half_life: float | None = None, seed: int | None = None) -> None:
        self._attach(OneStream(Settings(n_points, half_life, seed)))

    def learn_one(self, x: Row, *, w: float = 1.0) -> None:
        """Learn from one row.

        Parameters
        ----------
        x
            A dict, or a sequence of d numbers.
        w
            Its weight.
        """
        self._core.learn_many({None: self._core.one(x)}, {None: one_weight(w)})

    def learn_many(self, rows: Rows, *, w: Any = None) -> None:
        """Learn from rows.

        Parameters
        ----------
        rows
            Shape (n, d), or a source from `read`, which is read to its end.
        w
            Their weights: shape (n,), or one number for all. A row of weight 2 counts as two rows.
        """
        self._core.learn_many({None: rows}, {None: w})

    @property
    def points(self) -> Array:
        """The points, shape (m, d). As the stream moves, a point moves with it and keeps its index."""
        return self._core.placement().points.copy()

    def estimate(self) -> Estimate:
        """Return an `Estimate` of a row's mean squared distance from its point.

        It has converged if each point's mass is within 10% of 1/m.
        """
        return self._core.estimate()

    def match_many(self, rows: Rows, seed: int | None = 0) -> Array:
        """Assign each row to a point. Rows on a border are assigned at random, which keeps the masses equal.

        Parameters
        ----------
        rows
            Shape (n, d).
        seed
            The same rows and seed give the same result. With None, each call draws anew.

        Returns
        -------
        ndarray of shape (n,)
            Indices into `points`.
        """
        return self._core.match_many(rows, seed)

    def match_one(self, x: Row) -> int:
        """Assign one row to a point, as `match_many` does. Each call draws anew.

        Parameters
        ----------
        x
            A dict, or a sequence of d numbers.

        Returns
        -------
        int
            An index into `points`.
        """
        return int(self._core.match_many(self._core.one(x), uniforms=self._core.random.random((2, 1)))[0])

    def transform_many(self, rows: Rows) -> Array:
        """Replace each row by its point.

        Parameters
        ----------
        rows
            Shape (n, d).

        Returns
        -------
        ndarray of shape (n, d)
            For each row, the point that gets most of it.
        """
        return self._core.transform_many(rows)


class Barycenter(Configurable[FreeSupport], base.Estimator):
    """The Wasserstein barycentre of several streams, as points of equal mass, in bounded memory.

    It seeks the m points y that minimise Σ λₖ·W₂²(μₖ, Σ δ(yⱼ)/m), by the method of `Quantizer`.

    Parameters
    ----------
    n_points
        The number of points, m.
    weights
        The λₖ by the streams' names, normalised to sum to 1. By default the streams of the first call weigh alike.
    half_life
        The number of rows of its own stream after which a row counts half as much.
    seed
        Seeds the samples that are kept of the streams.

    References
    ----------
    Cuturi and Doucet, "Fast Computation of Wasserstein Barycenters", 2014.

    Examples
    --------
    >>> import numpy as np
    >>> centre = Barycenter(n_points=2, weights={"a": 3, "b": 1})
    >>> centre.learn_many({"a": [[0.0], [4.0]], "b": [[20.0], [28.0]]})
    >>> np.sort(centre.points.round(), axis=0)
    array([[ 5.],
           [10.]])
    >>> centre.transform_many([[28.0]], "b").round()
    array([[10.]])
    """

    def __init__(
        self,
        n_points: int = 256,
        weights: Mapping[Hashable, float] | None = None,
        half_life: float | None = None,
        seed: int | None = None,
    ) -> None:
        self._attach(FreeSupport(Settings(n_points, half_life, seed, weights)))

    def learn_one(self, rows: Mapping[Hashable, Row], *, w: Mapping[Hashable, float] | None = None) -> None:
        """Learn from one row of each of some streams.

        Parameters
        ----------
        rows
            A dict from a stream's name to its row.
        w
            A dict from a stream's name to that row's weight.
        """
        weights = {name: one_weight(weight) for name, weight in _by_stream("w", w or {}).items()}
        self._core.learn_many({name: self._core.one(row) for name, row in _by_stream("rows", rows).items()}, weights)

    def learn_many(self, rows: Mapping[Hashable, Rows], *, w: Mapping[Hashable, Any] | None = None) -> None:
        """Learn from rows of some streams.

        Parameters
        ----------
        rows
            A dict from a stream's name to its rows, of shape (n, d). The streams may give different numbers of rows.
        w
            A dict from a stream's name to its rows' weights.
        """
        self._core.learn_many(_by_stream("rows", rows), _by_stream("w", w or {}))

    @property
    def points(self) -> Array:
        """The points, shape (m, d). Every stream that has weight must have given rows."""
        return self._core.placement().points.copy()

    def estimate(self) -> Estimate:
        """Return an `Estimate` of the weighted mean of the streams' transport costs.

        Its `n` counts the rows of the shortest stream.
        """
        return self._core.estimate()

    def transform_many(self, rows: Rows, stream: Hashable) -> Array:
        """Map rows of one stream to the barycentre.

        Parameters
        ----------
        rows
            Shape (n, d).
        stream
            The name of the stream that the rows belong to.

        Returns
        -------
        ndarray of shape (n, d)
            For each row, the point that gets most of it.
        """
        return self._core.transform_many(rows, stream)


def _by_stream(name: str, given: Any) -> Mapping[Hashable, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"{name} must be a dict by the streams' names, got {type(given).__name__}")
    return given
