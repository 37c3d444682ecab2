"""Optimal transport between two unbounded streams."""

from collections.abc import Hashable, Sequence
from datetime import timedelta
from typing import TypeVar

from ...kernels.jit import Array
from ...storage.model import around
from ...tables.rows import Row, Rows
from ...tables.text_models import TextModel
from ..base import Solver
from ..costs import Cost
from ..estimate import Estimate
from .core import ContinuousCore
from .kernel_sgd import KernelAscent
from .pairing import Usage
from .two_streams import X, Y

TwoStreamType = TypeVar("TwoStreamType", ContinuousCore, KernelAscent)


class TwoStreamSolver(Solver[TwoStreamType]):
    regulariser: str

    def learn_one(self, x: Row = None, y: Row = None) -> None:
        """Take one row of either stream, or of both."""
        self.learn_many(*(None if row is None else self._core.one(row) for row in (x, y)))

    def learn_many(self, x: Rows = None, y: Rows = None) -> None:
        """Take rows of either stream, or of both, in any numbers."""
        self._core.learn_many(x, y)

    @property
    def usage(self) -> tuple[Usage, Usage]:
        """For x and for y: how many rows were `used`, are `waiting`, and were `dropped`."""
        return self._core.usage

    def u(self, rows: Rows) -> Array:
        """The potential of the first stream at any points. Only u(x) + v(y) is unique."""
        return self._core.potential_at(X, rows)

    def v(self, rows: Rows) -> Array:
        """The potential of the second stream at any points."""
        return self._core.potential_at(Y, rows)

    def transform_many(self, rows: Rows) -> Array:
        """The barycentric map: for each row, the mean of where its mass goes in the second stream.

        Under the cosine cost, results are means of unit vectors. With `standardize`, they are the compared
        columns in their own units, and a category gives its likeliest label, in an array of objects.
        """
        return self._core.transform_many(rows)

    @property
    def epsilon_(self) -> float:
        """The ε in use; NaN until both streams have rows."""
        return self._core.epsilon_


class ContinuousOT(TwoStreamSolver[ContinuousCore]):
    """Transport between two streams μ and ν, in constant memory and time per row.

    Solves min ⟨c, π⟩ + ε·KL(π | μ⊗ν). Streams of up to 4,096 distinct rows are held, and solved exactly.
    Longer ones are kept as sketches: cells of near rows, with exact masses, means and spreads. Where ε is too
    small for those, the value comes from SGD on the dual, as in section 5 of Genevay, Cuturi, Peyré and
    Bach (2016), over a fixed set of features in place of a growing kernel expansion.

    Without a `half_life`, results are for all rows so far, in whatever order they came. An estimate
    solves the problem afresh, which takes a fraction of a second. The potentials and the map are solved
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
    ) -> None:
        solving = epsilon, cost, half_life, seed, debias, n_features, regulariser
        self._attach(
            ContinuousCore(
                *solving,
                standardize,
                time_column,
                false_alarm_every,
                min_distance,
                time_format,
                time_zone,
                text,
                text_model,
            )
        )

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
        return self._core.state.compression_error

    def estimate(self) -> Estimate:
        """`n` counts the rows used of the stream that has given fewer."""
        return self._core.estimate()

    def divergence(self) -> Estimate:
        """The Sinkhorn divergence OT(μ, ν) − ½·OT(μ, μ) − ½·OT(ν, ν), which is 0 for equal streams.

        Chance keeps that of their rows above 0, so `differs` says whether they differ by more than chance.
        """
        return self._core.divergence()

    def flush(self) -> None:
        """Learn from every waiting row now, as at the end of finite streams, however short."""
        self._core.flush()


class KernelSGD(TwoStreamSolver[KernelAscent]):
    """Algorithm 3 of Genevay, Cuturi, Peyré and Bach (2016), as written.

    The potentials are sums of Gaussian kernels exp(−‖a − b‖²/σ²), one for each pair of rows, so the
    k-th step takes time in proportion to k. At `budget` pairs they are compressed, and learning goes
    on as in `ContinuousOT`, which is the one to use unless you are studying the algorithm.

    Parameters
    ----------
    epsilon, seed, cost, regulariser
        As for `ContinuousOT`.
    step
        C in the steps C/√k. By default ε.
    radius
        Coefficients are projected on [−radius, radius]. By default C.
    bandwidth
        σ. By default the median distance within each stream.
    budget
        The most pairs that the expansion holds.

    Examples
    --------
    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> ot = KernelSGD(epsilon=1, seed=0)
    >>> ot.learn_many(x=random.normal(0, 1, (5000, 1)), y=random.normal(1, 1, (5000, 1)))
    >>> ot.compress(n_features=128).compression_error < 0.01
    True
    """

    def __init__(
        self,
        epsilon: float | None = None,
        seed: int | None = None,
        *,
        cost: Cost = "sqeuclidean",
        regulariser: str = "entropy",
        step: float | None = None,
        radius: float | None = None,
        bandwidth: float | None = None,
        budget: int = 20_000,
    ) -> None:
        self._attach(KernelAscent(epsilon, seed, cost, regulariser, step, radius, bandwidth, budget))

    @property
    def compression_error(self) -> float | None:
        """That of the compression at the budget; None before it."""
        return self._core.compression_error

    def compress(self, n_features: int = 512) -> ContinuousOT:
        """A solver that carries on from these potentials in random Fourier features. This one is unchanged.

        Its `compression_error` is the root mean square change of the potentials on rows that were
        not used to fit them, over their own standard deviation.
        """
        return around(self._core.compress(n_features))

    def estimate(self) -> Estimate:
        """Before compression: the dual objective on all pairs of the last 2,048 rows."""
        return self._core.estimate()
