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
    """Optimal transport from a stream μ to a set of weighted points ν, in constant memory.

    It solves min ⟨c, π⟩ + ε·KL(π | μ⊗ν) over the plans π with marginals μ and ν, by averaged SGD on the semi-dual.

    Parameters
    ----------
    support
        The points of ν, shape (m, d). float32 is kept as it is, and a memory-mapped array is not copied. Identical
        points share their rows by weight.
    weights
        Their masses, shape (m,), normalised to sum to 1. Equal by default.
    epsilon
        The regularisation, in the units of the cost; 0 for none. By default a tenth of the spread of the costs among
        the support. `epsilon_` holds the value in use.
    cost
        The ground cost: "sqeuclidean", "euclidean", "l1", "cosine", "dot" for minus the inner product, or a function
        from arrays of shapes (n, d) and (m, d) to one of shape (n, m).
    half_life
        The number of rows after which a row counts half as much. With None, the solver converges on a stationary
        stream.
    seed
        Seeds the shuffling of files, and the draws of `match_one`.
    step
        C in the paper's rule: one row at a time from v = 0, steps of C/√k and a plain average. By default the step
        sizes adapt to the data.
    unbalanced
        The weight ρ of the penalties ρ·KL(π₁ | μ) and ρ·KL(π₂ | ν) that replace the constraints on the marginals, in
        the units of the cost. A pair gives one for each side, and infinity keeps that side exact. The stream is the
        first side, and each side has a mass of 1.
    mass
        For partial transport: the share of the mass that is moved.

    References
    ----------
    Genevay, Cuturi, Peyré and Bach, "Stochastic Optimization for Large-scale Optimal Transport", 2016, Algorithm 2.

    Examples
    --------
    >>> import numpy as np
    >>> ot = SemiDiscreteOT([[-1.0], [1.0]], weights=[0.25, 0.75], epsilon=0)
    >>> ot.learn_many(np.random.default_rng(0).uniform(-1, 1, (100_000, 1)))
    >>> round(ot.estimate().value, 2), ot.estimate().converged
    (0.58, True)

    A quarter of the stream goes to the first point, so the border is at −0.5.

    >>> ot.match_many([[-0.6], [-0.4]]), ot.match_one([0.9])
    (array([0, 1]), 1)
    >>> ot.transform_many([[-0.6], [-0.4]]).ravel()
    array([-1.,  1.])
    >>> ot.assign_many([[-0.6]]).tolist(), ot.top_many([[-0.6]], k=2)[0]
    ([[1.0, 0.0]], array([[0, 1]]))
    >>> ot.potential.round(1)
    array([-1.5,  0.5])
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
        """Learn from one row.

        Parameters
        ----------
        x
            A dict, or a sequence of d numbers.
        w
            Its weight.
        """
        self._core.learn_many(one_point(x, self._core.layout), one_weight(w))

    def learn_many(self, rows: Rows, *, w: Any = None) -> None:
        """Learn from rows.

        Parameters
        ----------
        rows
            Shape (n, d), or a source from `read`, which is read to its end. Without a `half_life`, the rows of files
            are shuffled.
        w
            Their weights: shape (n,), or one number for all. A row of weight 2 counts as two rows.
        """
        self._core.learn_many(rows, w)

    @property
    def epsilon_(self) -> float:
        """The ε in use."""
        return self._core.epsilon_

    @property
    def potential(self) -> Array:
        """The averaged dual potential v, shape (m,), with Σ ν·v = 0."""
        return self._core.potential

    def estimate(self) -> Estimate:
        """Return an `Estimate` of the value, which also says whether the solver has converged."""
        return self._core.estimate()

    def assign_many(self, rows: Rows) -> Array:
        """Split each row's mass among the points of the support.

        Parameters
        ----------
        rows
            Shape (n, d).

        Returns
        -------
        ndarray of shape (n, m)
            The share of each row that goes to each point. Each row sums to 1.
        """
        return self._core.assign_many(rows)

    def match_many(self, rows: Rows, seed: int | None = 0) -> Array:
        """Pair each row with one point of the support.

        At ε = 0 that is the point whose cost minus potential is lowest. Above 0 it is drawn at random by the row's
        shares.

        Parameters
        ----------
        rows
            Shape (n, d).
        seed
            The same rows and seed give the same result. With None, each call draws anew.

        Returns
        -------
        ndarray of shape (n,)
            Indices into the support.
        """
        return self._core.match_many(rows, seed)

    def match_one(self, x: Row) -> int:
        """Pair one row with a point, as `match_many` does. Each call draws anew.

        Parameters
        ----------
        x
            A dict, or a sequence of d numbers.

        Returns
        -------
        int
            An index into the support.
        """
        return self._core.match_one(x)

    def top_many(self, rows: Rows, k: int) -> tuple[Array, Array]:
        """Find the k points that get most of each row. At ε = 0 the first gets all, and the others are the next best.

        Parameters
        ----------
        rows
            Shape (n, d).
        k
            How many points to return for each row.

        Returns
        -------
        indices, shares : ndarray of shape (n, k)
            Indices into the support, and the share of the row that each point gets.
        """
        return self._core.top_many(rows, k)

    def left_behind(self, rows: Rows) -> Array:
        """Score rows by how much of them unbalanced or partial transport does not move.

        Parameters
        ----------
        rows
            Shape (n, d).

        Returns
        -------
        ndarray of shape (n,)
            The share of each row that is not moved. A row near 1 is an outlier.
        """
        return self._core.left_behind(rows)

    def transform_many(self, rows: Rows) -> Array:
        """Apply the barycentric map.

        Parameters
        ----------
        rows
            Shape (n, d).

        Returns
        -------
        ndarray of shape (n, d)
            For each row, the mean of the points to which its mass goes.
        """
        return self._core.transform_many(rows)

    def clone(self, new_params: dict[str, Any] | None = None, include_attributes: bool = False) -> Self:
        clone = super().clone(new_params, include_attributes)
        if not new_params:
            core_of(clone).state.epsilon = self.epsilon_
        return clone
