"""Optimal transport between two unbounded streams."""

from collections.abc import Hashable, Sequence
from datetime import timedelta

from ..errors import InputError
from ..kernels.jit import Array
from ..solvers.continuous.solver import TwoStreamSolver
from ..solvers.costs import Cost
from ..solvers.estimate import Estimate
from ..tables.rows import Rows
from ..tables.text_models import TextModel
from .comparison import Comparison
from .settings import ComparisonSettings


class ContinuousOT(TwoStreamSolver[Comparison]):
    """Optimal transport between two streams μ and ν, in constant memory and constant time per row.

    It solves min ⟨c, π⟩ + ε·KL(π | μ⊗ν) by one of two methods. "features" is averaged SGD on the dual, with random
    Fourier features in place of a growing kernel expansion. "sketches" runs Sinkhorn between summaries of the streams,
    which suits clusters, flags and rare outliers. It solves streams of up to 4,096 distinct rows exactly.

    Without a `half_life`, results are for all rows so far, in whatever order they came. Each estimate solves the
    problem afresh, which takes a fraction of a second. The sketches' potentials and map are refreshed only when the
    rows have grown by about a seventh or aged by half a half-life, and after `flush`.

    Parameters
    ----------
    epsilon
        The regularisation, above 0. By default a tenth of the mean cost within the streams.
    cost
        The ground cost: "sqeuclidean", "euclidean", "l1", "cosine", or a function from arrays of shapes (n, d) and (m,
        d) to one of shape (n, m).
    half_life
        The number of rows of its own stream after which a row counts half as much. With a `time_column` it may be a
        duration, such as "2h": the streams are then compared as they were at the same time.
    seed
        Seeds the sketches and the random Fourier features.
    method
        "sketches", "features", or "auto", which uses sketches unless ε is too small for them. `Estimate.method` says
        which one gave a value.
    debias
        Also solve each stream against itself, which `divergence` needs.
    n_features
        The number of random Fourier features for each potential.
    regulariser
        "entropy", or "chi2" for ε·χ²(π | μ⊗ν) in place of the KL term.
    standardize
        Accept any table that a `DriftMonitor` accepts, and measure numbers in standard deviations of x's first rows.
    time_column, time_format, time_zone
        The column of the rows' times, its format and its zone, as for a `DriftMonitor`. This column is not compared.
    text, text_model
        Columns of free text, which are compared by x's topics, and the model that embeds them, as for a `DriftMonitor`.
        They imply `standardize`.
    false_alarm_every
        Makes `run` send an event when the streams begin to differ, and another when they agree again. It is the mean
        number of rows, or the duration, between false alarms.
    min_distance
        Differences smaller than this, in standard deviations of x, raise no event.
    unbalanced
        The weight ρ of the penalties ρ·KL(π₁ | μ) and ρ·KL(π₂ | ν) that replace the constraints on the marginals, in
        the units of the cost. A pair gives one for each side, and infinity keeps that side exact. Each stream has a
        mass of 1. It needs sketches.
    mass
        For partial transport: the share of the mass that is moved. It needs sketches.

    References
    ----------
    Genevay, Cuturi, Peyré and Bach, "Stochastic Optimization for Large-scale Optimal Transport", 2016, section 5.

    Examples
    --------
    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> ot = ContinuousOT(debias=True, seed=0)
    >>> ot.learn_many(x=random.normal(0, 1, (30_000, 2)), y=random.normal([3, 0], 1, (30_000, 2)))
    >>> round(ot.divergence().value), ot.divergence().differs
    (9, True)
    >>> round(ot.column_distances[0]), round(ot.column_distances[1])
    (3, 0)
    >>> ot.transform_many([[0, 1]]).round()
    array([[3., 1.]])
    """

    def __init__(
        self,
        epsilon: float | None = None,
        cost: Cost = "sqeuclidean",
        half_life: float | str | timedelta | None = None,
        seed: int | None = None,
        *,
        method: str = "auto",
        debias: bool = False,
        n_features: int = 256,
        regulariser: str = "entropy",
        standardize: bool = False,
        time_column: str | Sequence[str] | None = None,
        false_alarm_every: float | str | timedelta | None = None,
        min_distance: float = 0.0,
        time_format: str | None = None,
        time_zone: str | None = None,
        text: Sequence[str] | None = None,
        text_model: TextModel = None,
        unbalanced: float | tuple[float, float] | None = None,
        mass: float | None = None,
    ) -> None:
        settings = ComparisonSettings(
            epsilon=epsilon,
            cost=cost,
            half_life=half_life,
            seed=seed,
            method=method,
            debias=debias,
            n_features=n_features,
            regulariser=regulariser,
            standardize=standardize,
            time_column=time_column,
            false_alarm_every=false_alarm_every,
            min_distance=min_distance,
            time_format=time_format,
            time_zone=time_zone,
            text=text,
            text_model=text_model,
            unbalanced=unbalanced,
            mass=mass,
        )
        self._attach(Comparison(settings))

    @property
    def column_distances(self) -> dict[Hashable, float]:
        """Each column's own distance between the streams, in standard deviations of x, as the monitor measures it.

        What chance explains is left out. It is empty until both streams have rows.
        """
        if not self._core.has_rows:
            return {}
        return {change.column: change.distance for change in self._core.differences().changes}

    @property
    def compression_error(self) -> float | None:
        """For a solver from `KernelSGD.compress`, the error of that compression; otherwise None.

        It is the root mean square change of the potentials on held-out rows, over their standard deviation.
        """
        return self._core.state.transport.compression_error

    def left_behind(self, rows: Rows, side: str = "x") -> Array:
        """Score rows by how much of them unbalanced or partial transport does not move.

        Parameters
        ----------
        rows
            Shape (n, d).
        side
            The stream that the rows belong to: "x" or "y".

        Returns
        -------
        ndarray of shape (n,)
            The share of each row that is not moved. A row near 1 is an outlier.
        """
        if side not in ("x", "y"):
            raise InputError(f"side must be 'x' or 'y', got {side!r}")
        return self._core.left_behind("xy".index(side), rows)

    def divergence(self) -> Estimate:
        """Estimate the Sinkhorn divergence OT(μ, ν) − ½·OT(μ, μ) − ½·OT(ν, ν). It needs `debias=True`.

        Returns
        -------
        Estimate
            The divergence is 0 for equal distributions, but sampling noise keeps that of their rows above 0. So read
            `differs` to learn whether the streams differ by more than chance.
        """
        return self._core.divergence()
