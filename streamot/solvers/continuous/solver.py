"""Optimal transport between two unbounded streams."""

from typing import TypeVar

from ...kernels.jit import Array
from ...storage.model import around
from ...tables.points import one_point
from ...tables.rows import Row, Rows
from ..base import Solver
from ..costs import Cost
from ..estimate import Estimate
from .kernel_sgd import KernelAscent
from .pairing import Usage
from .sgd import FeatureSGD
from .two_streams import TwoStreamCore, X, Y

TwoStreamType = TypeVar("TwoStreamType", bound=TwoStreamCore)


class TwoStreamSolver(Solver[TwoStreamType]):
    regulariser: str

    def learn_one(self, x: Row = None, y: Row = None) -> None:
        """Take one row of either stream, or of both."""
        self.learn_many(*(None if row is None else one_point(row, self._core.layout) for row in (x, y)))

    def learn_many(self, x: Rows = None, y: Rows = None) -> None:
        """Take rows of either stream, or of both, in any numbers."""
        self._core.learn_many(x, y)

    @property
    def usage(self) -> tuple[Usage, Usage]:
        """For x and for y: how many rows were `used`, are `waiting`, and were `dropped`."""
        return self._core.usage

    def u(self, rows: Rows) -> Array:
        """The potential of the first stream at any points. Only u(x) + v(y) is unique."""
        return self._core.potential(X, self._core.points(rows))

    def v(self, rows: Rows) -> Array:
        """The potential of the second stream at any points."""
        return self._core.potential(Y, self._core.points(rows))

    def transform_many(self, rows: Rows) -> Array:
        """The barycentric map from the first stream to the second, over the latter's recent rows.

        Under the cosine cost, results are means of unit vectors.
        """
        return self._core.transform_many(rows)

    @property
    def epsilon_(self) -> float:
        """The ε in use; NaN until both streams have rows."""
        return self._core.epsilon_


class ContinuousOT(TwoStreamSolver[FeatureSGD]):
    """Transport between two streams μ and ν, in constant memory and time per row.

    Maximises the dual of min ⟨c, π⟩ + ε·KL(π | μ⊗ν), as in section 5 of Genevay, Cuturi, Peyré and
    Bach (2016), over a fixed set of features in place of a growing kernel expansion.

    Blocks of the two streams are paired in order. When one stream is too far ahead, its blocks are
    paired with recent blocks of the other. Rows are dropped only while the other has sent next to
    nothing; `usage` keeps the counts.

    Without a `half_life`, results are for all rows so far. If a stream has changed on the way, or is
    sorted, they come from an even sample of it.

    Parameters
    ----------
    epsilon
        The regularisation, above 0. By default a tenth of the mean cost within the streams.
    cost, half_life
        As for `SemiDiscreteOT`.
    seed
        For the random Fourier features.
    debias
        Also solve each stream against itself, for `divergence`. It takes three times as long.
    n_features
        The number of random Fourier features for each potential.
    regulariser
        "entropy", or "chi2" for ε·χ²(π | μ⊗ν) in place of the KL term.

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
        half_life: float | None = None,
        seed: int | None = None,
        *,
        debias: bool = False,
        n_features: int = 256,
        regulariser: str = "entropy",
    ) -> None:
        self._attach(FeatureSGD(epsilon, cost, half_life, seed, debias, n_features, regulariser))

    @property
    def compression_error(self) -> float | None:
        """If this solver came from `KernelSGD.compress`: the potentials' change over their own deviation."""
        return self._core.compression_error

    def estimate(self) -> Estimate:
        """`n` counts the rows used of the stream that has given fewer."""
        return self._core.estimate()

    def divergence(self) -> Estimate:
        """The Sinkhorn divergence OT(μ, ν) − ½·OT(μ, μ) − ½·OT(ν, ν), which is 0 for equal streams."""
        return self._core.divergence()

    def flush(self) -> None:
        """Learn from every waiting row now, as at the end of finite streams."""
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
