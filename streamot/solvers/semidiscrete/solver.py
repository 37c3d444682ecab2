"""Optimal transport from a stream to a fixed set of points."""

from typing import Any, Self

from ...kernels.jit import Array
from ...storage.model import core_of
from ...tables.points import one_point
from ...tables.rows import Row, Rows
from ..base import Solver
from ..costs import Cost
from ..estimate import Estimate
from ..intake.weights import one_weight
from .sgd import AveragedSGD
from .state import Settings


class SemiDiscreteOT(Solver[AveragedSGD]):
    """Transport from a stream μ to weighted points ν, in constant memory.

    Maximises the semi-dual of min ⟨c, π⟩ + ε·KL(π | μ⊗ν) by averaged SGD: Algorithm 2 of Genevay,
    Cuturi, Peyré and Bach, "Stochastic Optimization for Large-scale Optimal Transport" (2016).

    Parameters
    ----------
    support
        The points of ν, shape (m, d). float32 is kept as it is, and a memory-mapped array is not copied.
        Identical points share their rows by weight.
    weights
        Their masses, shape (m,), normalised to sum to 1. Equal by default.
    epsilon
        The regularisation, in the units of the cost; 0 for none. By default a tenth of the spread
        of the costs among the support. `epsilon_` holds the value in use.
    cost
        "sqeuclidean", "euclidean", "l1", "cosine", "dot" for minus the inner product, or a function from arrays
        of shapes (n, d) and (m, d) to one of shape (n, m).
    half_life
        Rows after which a row counts half as much. None converges on a stationary stream.
    seed
        For the order in which the rows of files are taken, and the draws of `match_one`.
    step
        C in the paper's rule: one row at a time from v = 0, steps of C/√k and a plain average.
        By default the steps follow the data.
    unbalanced, mass
        As for `solve_discrete`. The stream is the first side, and each side has a mass of 1.

    Examples
    --------
    >>> import numpy as np
    >>> ot = SemiDiscreteOT([[-1.0], [1.0]], weights=[0.25, 0.75], epsilon=0)
    >>> ot.learn_many(np.random.default_rng(0).uniform(-1, 1, (100_000, 1)))
    >>> ot.transform_many([[-0.6], [-0.4]]).ravel()
    array([-1.,  1.])
    >>> ot.match_many([[-0.6], [-0.4]])
    array([0, 1])
    >>> round(ot.estimate().value, 2)
    0.58
    """

    cost: Cost

    def __init__(
        self,
        support: Rows,
        weights: Any = None,
        epsilon: float | None = None,
        cost: Cost = "sqeuclidean",
        half_life: float | None = None,
        seed: int | None = None,
        *,
        step: float | None = None,
        unbalanced: float | tuple[float, float] | None = None,
        mass: float | None = None,
    ) -> None:
        self._attach(AveragedSGD(Settings(support, weights, cost, epsilon, half_life, seed, step, unbalanced, mass)))

    def learn_one(self, x: Row, *, w: float = 1.0) -> None:
        """Take one row, with its weight."""
        self._core.learn_many(one_point(x, self._core.layout), one_weight(w))

    def learn_many(self, rows: Rows, *, w: Any = None) -> None:
        """Take rows, with weights `w`: one for each row, or one number for all. A row of weight 2 counts as two.

        A source from `read` is read to its end. If it is files and there is no `half_life`, its rows are shuffled.
        """
        self._core.learn_many(rows, w)

    @property
    def epsilon_(self) -> float:
        """The ε in use."""
        return self._core.epsilon_

    @property
    def potential(self) -> Array:
        """The averaged dual potential v, one number per support point, with Σ ν·v = 0."""
        return self._core.potential

    def estimate(self) -> Estimate:
        return self._core.estimate()

    def assign_many(self, rows: Rows) -> Array:
        """The share of each row that goes to each support point: shape (n, m), rows summing to 1."""
        return self._core.assign_many(rows)

    def match_many(self, rows: Rows, seed: int | None = 0) -> Array:
        """For each row, an index into the support: shape (n,).

        At ε = 0 it is the point for which cost less potential is least. Above 0 it is drawn by the row's shares. The
        same rows and `seed` give the same draws, and a seed of None draws anew.
        """
        return self._core.match_many(rows, seed)

    def match_one(self, x: Row) -> int:
        """`match_many` for one row. Each call draws anew."""
        return self._core.match_one(x)

    def top_many(self, rows: Rows, k: int) -> tuple[Array, Array]:
        """For each row, the k points that get most of it, and their shares. Both have shape (n, k).

        At ε = 0 the first has all of the row, and the others are the next best.
        """
        return self._core.top_many(rows, k)

    def left_behind(self, rows: Rows) -> Array:
        """The share of each row that the plan does not move, shape (n,). Near 1, the row is foreign to the support."""
        return self._core.left_behind(rows)

    def transform_many(self, rows: Rows) -> Array:
        """The barycentric map: the mean of the support points to which each row goes, shape (n, d)."""
        return self._core.transform_many(rows)

    def clone(self, new_params: dict[str, Any] | None = None, include_attributes: bool = False) -> Self:
        clone = super().clone(new_params, include_attributes)
        if not new_params:
            core_of(clone).state.epsilon = self.epsilon_
        return clone
