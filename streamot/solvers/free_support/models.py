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
    """Points of equal mass that follow a stream, in bounded memory: balanced clusters, or a palette.

    Seeks the n points y that minimise W₂²(μ, Σ δ(yⱼ)/n), by Lloyd's method with a semi-discrete solver (Cuturi and
    Doucet, "Fast Computation of Wasserstein Barycenters", 2014). It keeps a sample, so rows may come in any order.

    Parameters
    ----------
    n_points
        How many points there are.
    half_life
        Rows after which a row counts half as much. With None, all rows count alike.
    seed
        For the sample, and for the draws of `match_one`.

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
    """

    def __init__(self, n_points: int = 256, half_life: float | None = None, seed: int | None = None) -> None:
        self._attach(OneStream(Settings(n_points, half_life, seed)))

    def learn_one(self, x: Row, *, w: float = 1.0) -> None:
        """Take one row, with its weight."""
        self._core.learn_many({None: self._core.one(x)}, {None: one_weight(w)})

    def learn_many(self, rows: Rows, *, w: Any = None) -> None:
        """Take rows, with weights `w`: one for each row, or one number for all. A source is read to its end."""
        self._core.learn_many({None: rows}, {None: w})

    @property
    def points(self) -> Array:
        """Shape (n_points, d). As the stream moves, a point moves with it and keeps its place in this array."""
        return self._core.placement().points.copy()

    def estimate(self) -> Estimate:
        """`value` is a row's mean squared distance from its point. It has converged if each mass is within 10%."""
        return self._core.estimate()

    def match_many(self, rows: Rows, seed: int | None = 0) -> Array:
        """Each row's index into `points`, shape (n,). Rows on a border are drawn, so that the masses stay equal."""
        return self._core.match_many(rows, seed)

    def match_one(self, x: Row) -> int:
        """`match_many` for one row. Each call draws anew."""
        return int(self._core.match_many(self._core.one(x), uniforms=self._core.random.random((2, 1)))[0])

    def transform_many(self, rows: Rows) -> Array:
        """For each row, the point that gets most of it: shape (n, d)."""
        return self._core.transform_many(rows)


class Barycenter(Configurable[FreeSupport], base.Estimator):
    """Points of equal mass that lie between several streams: their Wasserstein barycentre, in bounded memory.

    Seeks the n points y that minimise Σ λₖ·W₂²(μₖ, Σ δ(yⱼ)/n), by the method of `Quantizer`.

    Parameters
    ----------
    n_points, half_life, seed
        As for `Quantizer`. A half-life counts the rows of each stream.
    weights
        The λₖ by the streams' names, normalised to sum to 1. By default the streams of the first call weigh alike.

    Examples
    --------
    >>> import numpy as np
    >>> centre = Barycenter(n_points=2, weights={"a": 3, "b": 1})
    >>> centre.learn_many({"a": [[0.0], [4.0]], "b": [[20.0], [28.0]]})
    >>> np.sort(centre.points.round(), axis=0)
    array([[ 5.],
           [10.]])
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
        """Take one row of each of some streams, by their names."""
        weights = {name: one_weight(weight) for name, weight in _by_stream("w", w or {}).items()}
        self._core.learn_many({name: self._core.one(row) for name, row in _by_stream("rows", rows).items()}, weights)

    def learn_many(self, rows: Mapping[Hashable, Rows], *, w: Mapping[Hashable, Any] | None = None) -> None:
        """Take rows of some streams, by their names and in any numbers. `w` has their weights, by the same names."""
        self._core.learn_many(_by_stream("rows", rows), _by_stream("w", w or {}))

    @property
    def points(self) -> Array:
        """Shape (n_points, d). Every stream that has weight must have given rows."""
        return self._core.placement().points.copy()

    def estimate(self) -> Estimate:
        """`value` is the weighted mean of the streams' transport costs, and `n` the rows of the shortest."""
        return self._core.estimate()

    def transform_many(self, rows: Rows, stream: Hashable) -> Array:
        """For each row of this stream, the point that gets most of it: shape (n, d)."""
        return self._core.transform_many(rows, stream)


def _by_stream(name: str, given: Any) -> Mapping[Hashable, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"{name} must be a dict by the streams' names, got {type(given).__name__}")
    return given
