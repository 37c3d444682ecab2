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
    """Transport between two streams μ and ν, in constant memory and time per row.

    Solves min ⟨c, π⟩ + ε·KL(π | μ⊗ν) by one of two methods. "features" is averaged SGD on the dual, as in section 5
    of Genevay, Cuturi, Peyré and Bach (2016), over random Fourier features in place of a growing kernel expansion.
    "sketches" holds streams of up to 4,096 distinct rows, and solves them exactly. It keeps longer ones as cells of
    near rows, with exact masses, means and spreads, which suits clusters, flags and rare far rows.

    Without a `half_life`, results are for all rows so far, in whatever order they came. An estimate
    solves the problem afresh, which takes a fraction of a second. The sketches' potentials and map are solved
    afresh only when the rows have grown by about a seventh or faded by half a half-life, and after `flush`.

    Parameters
    ----------
    epsilon
        The regularisation, above 0. By default a tenth of the mean cost within the streams.
    cost
        As for `SemiDiscreteOT`.
    half_life
        A row counts half after so many more of its stream. With a `time_column` it may be a duration,
        such as "2h": the streams are then compared as they were at the same time.
    seed
        For the sketches and the random Fourier features.
    method
        "sketches", "features", or "auto": sketches, with the features' value where ε is too small for them.
        An estimate's `method` says which one gave it.
    debias
        Also solve each stream against itself, for `divergence`.
    n_features
        The number of random Fourier features for each potential.
    regulariser
        "entropy", or "chi2" for ε·χ²(π | μ⊗ν) in place of the KL term.
    standardize
        Take any table that a `DriftMonitor` takes, with numbers in standard deviations of x's first rows.
    time_column, time_format, time_zone
        The rows' times, as for a `DriftMonitor`. They are not compared.
    text, text_model
        Columns of free text, which are compared by x's topics, as for a `DriftMonitor`. They imply `standardize`.
    false_alarm_every, min_distance
        With the first, `run` sends an event when the streams part by at least the second, and when they
        meet again. It is the mean number of rows, or the duration, between false alarms.
    unbalanced, mass
        As for `solve_discrete`, where each stream has a mass of 1. They need sketches.

    Examples
    --------
    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> ot = ContinuousOT(debias=True, seed=0)
    >>> ot.learn_many(x=random.normal(0, 1, (30_000, 2)), y=random.normal([3, 0], 1, (30_000, 2)))
    >>> round(ot.divergence().value)
    9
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
        """If this solver came from `KernelSGD.compress`: the potentials' change over their own deviation."""
        return self._core.state.transport.compression_error

    def left_behind(self, rows: Rows, side: str = "x") -> Array:
        """For rows of the stream "x" or "y", the share of each that the plan does not move. Near 1, it is foreign."""
        if side not in ("x", "y"):
            raise InputError(f"side must be 'x' or 'y', got {side!r}")
        return self._core.left_behind("xy".index(side), rows)

    def divergence(self) -> Estimate:
        """The Sinkhorn divergence OT(μ, ν) − ½·OT(μ, μ) − ½·OT(ν, ν), which is 0 for equal streams.

        Chance keeps that of their rows above 0, so `differs` says whether they differ by more than chance.
        """
        return self._core.divergence()
