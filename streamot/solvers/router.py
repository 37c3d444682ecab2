"""Sending each row to one point at once, under quotas."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from river import base

from ..errors import InputError, check_number
from ..kernels import routing as kernel
from ..kernels.jit import Array
from ..storage.schemas import saved
from ..tables.points import Layout, read_points, read_weights
from ..tables.rows import Row, Rows
from .base import Configurable, SupportCore
from .costs import Cost, call_cost, check_probe, cost_kind, embed, probe_cost, try_cost
from .intake.weights import one_weight, row_weights
from .settings import SupportSettings

#: A user's cost is called on this many pairs at a time.
_PAIRS = 2**20


@dataclass(frozen=True)
class Settings(SupportSettings):
    slack: float

    def __post_init__(self) -> None:
        check_number("slack", self.slack, 1)
        super().__post_init__()


@saved("RouterState")
@dataclass
class RouterState:
    """`leads` are the `loads`, less what the quotas have allowed so far."""

    layout: Layout
    probe: Array
    loads: Array
    leads: Array
    counters: Array


class Routing(SupportCore):
    kind = "Router"
    config: Settings
    state: RouterState
    adjustable = frozenset({"weights"})

    def __init__(self, config: Settings) -> None:
        super().__init__(config)
        count, points = len(config.support), np.asarray(config.support, float)
        self.quotas, self._columns = read_weights("weights", config.weights, count), embed(config.cost, points).T.copy()
        self.state = RouterState(
            config.layout, probe_cost(config.cost, points), np.zeros(count), np.zeros(count), np.zeros(2)
        )

    @property
    def is_fresh(self) -> bool:
        return not self.state.loads.any()

    def restore(self, state: RouterState) -> None:
        check_probe(self.config.cost, self.config.support, state.probe)
        self.state = state

    def configure(self, name: str, value: Any) -> None:
        before = self.quotas
        super().configure(name, value)
        if name == "weights" and self.quotas is not before:
            # The open points are ahead by what the closed ones were behind. That must not use up most of their slack.
            leads, is_open = self.state.leads, self.quotas > 0
            leads[is_open] -= max(leads[is_open].mean() - (self.config.slack - 1) / 2, 0)

    def route_many(self, rows: Rows, weights: Any) -> Array:
        (points, layout), config, state = read_points(rows, self.layout), self.config, self.state
        points, weights = embed(config.cost, points), row_weights("w", weights, len(points))
        weights = np.ones(len(points)) if weights is None else weights
        if len(points) and weights.max() > config.slack:
            heavy = np.flatnonzero(weights > config.slack).tolist()
            raise InputError(
                f"a weight of {weights[heavy[0]]:g} is more than the slack of {config.slack:g} can take", heavy
            )
        chosen, size = np.empty(len(points), np.int64), _PAIRS // len(self.quotas) + 1
        if len(points) > size:
            try_cost(config.cost, points, config.support)
        for part in (slice(start, start + size) for start in range(0, len(points), size)):
            given = call_cost(config.cost, points[part], config.support) if callable(config.cost) else points[part]
            kernel.route(
                *(cost_kind(config.cost), given, weights[part], self._columns, self.quotas, float(config.slack)),
                *(state.leads, state.loads, state.counters, np.empty(len(self.quotas)), chosen[part]),
            )
        state.layout = layout
        return chosen


class Router(Configurable[Routing], base.Estimator):
    """Sends each row to one of a few points as it arrives, at a low cost, and keeps every point near its quota.

    A point's lead is its load minus its quota of all the rows so far. No lead ever exceeds `slack`. Within that bound,
    the router seeks the least total cost. This is semi-discrete transport at ε = 0, by SGD with a constant step size: a
    point's price grows with its lead. It draws no random numbers.

    Parameters
    ----------
    support
        The points, such as depots or replicas, shape (m, d).
    weights
        Their quotas, shape (m,), normalised to sum to 1. Equal by default. A quota of 0 closes a point.
    cost
        The ground cost: "sqeuclidean", "euclidean", "l1", "cosine", "dot" for minus the inner product, or a function
        from arrays of shapes (n, d) and (m, d) to one of shape (n, m).
    slack
        The most rows by which a point may be ahead of its quota, at least 1. More slack gives a lower cost.

    References
    ----------
    Genevay, Cuturi, Peyré and Bach, "Stochastic Optimization for Large-scale Optimal Transport", 2016, Algorithm 2.

    Examples
    --------
    >>> router = Router([[0.0], [10.0]], slack=1)
    >>> router.route_many([[1], [2], [1], [9]])
    array([0, 0, 1, 1])
    >>> router.set_weights([1, 0])
    >>> router.route_one([9]), router.loads
    (0, array([3., 2.]))
    """

    support: Array
    cost: Cost
    slack: float

    def __init__(self, support: Rows, weights: Any = None, cost: Cost = "euclidean", slack: float = 25) -> None:
        self._attach(Routing(Settings(support, weights, cost, slack)))

    def route_one(self, x: Row, *, w: float = 1.0) -> int:
        """Route one row.

        Parameters
        ----------
        x
            A dict, or a sequence of d numbers.
        w
            The number of rows that it counts as, at most `slack`.

        Returns
        -------
        int
            The index of the point that takes the row.
        """
        return int(self._core.route_many(self._core.one(x), one_weight(w))[0])

    def route_many(self, rows: Rows, *, w: Any = None) -> Array:
        """Route rows, with the same result as `route_one` on one after another.

        Parameters
        ----------
        rows
            Shape (n, d).
        w
            Their weights: shape (n,), or one number for all. A row of weight 2 counts as two rows.

        Returns
        -------
        ndarray of shape (n,)
            Indices into the support.
        """
        return self._core.route_many(rows, w)

    @property
    def loads(self) -> Array:
        """The rows that each point has taken, or the sum of their weights: shape (m,)."""
        return self._core.state.loads.copy()

    def set_weights(self, weights: Any) -> None:
        """Change the quotas for the rows from now on. Each point keeps its lead.

        Parameters
        ----------
        weights
            The new quotas, shape (m,).
        """
        self.weights = weights
