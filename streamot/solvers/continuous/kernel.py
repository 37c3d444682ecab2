"""The public class for kernel SGD."""

from typing import Any

from ...errors import InputError
from ...storage.model import core_of, public_class
from ..costs import Cost
from ..kernel_sgd.settings import KernelSettings
from .solver import TwoStreamCore, TwoStreamSolver
from .state import TransportState
from .transport import Transport


class KernelCore(TwoStreamCore):
    kind = "KernelSGD"
    config: KernelSettings
    adjustable = frozenset({"budget"})

    def __init__(self, config: KernelSettings) -> None:
        super().__init__(config)
        self.restore(TransportState.start(config, config.seed))

    def restore(self, state: TransportState) -> None:
        self.transport, self.state = Transport(self.config, state), state


class KernelSGD(TwoStreamSolver[KernelCore]):
    """Optimal transport between two streams by kernel SGD.

    It maximises the dual of min ⟨c, π⟩ + ε·KL(π | μ⊗ν) over sums of Gaussian kernels exp(−‖a − b‖²/σ²), one for each
    pair of rows, so the k-th step takes time in proportion to k. At `budget` pairs the sums are compressed into random
    Fourier features, and learning goes on in constant memory, as in `ContinuousOT(method="features")`.

    By default it starts from a solution between the first 4,096 pairs, and steps in mini-batches. With a `step` or a
    `radius` it is the paper's algorithm as written: one pair at a time, from potentials of 0.

    Parameters
    ----------
    epsilon
        The regularisation, above 0. By default a tenth of the mean cost within the streams.
    seed
        Seeds the sampling of rows and the random Fourier features.
    cost
        The ground cost: "sqeuclidean", "euclidean", "l1", "cosine", or a function from arrays of shapes (n, d) and (m,
        d) to one of shape (n, m).
    regulariser
        "entropy", or "chi2" for ε·χ²(π | μ⊗ν) in place of the KL term.
    step
        C in the paper's step sizes C/√k. If only `radius` is given, it is ε.
    radius
        The paper's coefficients are projected on [−radius, radius]. If only `step` is given, it is C.
    bandwidth
        σ. By default the median distance within each stream.
    budget
        The most pairs of rows that the kernel expansion holds.
    n_features
        The number of random Fourier features for each potential.

    References
    ----------
    Genevay, Cuturi, Peyré and Bach, "Stochastic Optimization for Large-scale Optimal Transport", 2016, Algorithm 3.

    Examples
    --------
    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> ot = KernelSGD(epsilon=1, seed=0)
    >>> ot.learn_many(x=random.normal(0, 1, (5000, 1)), y=random.normal(1, 1, (5000, 1)))
    >>> ot.transform_many([[0.0]]).round()
    array([[1.]])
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
        n_features: int = 512,
    ) -> None:
        settings = KernelSettings(
            epsilon=epsilon,
            seed=seed,
            cost=cost,
            regulariser=regulariser,
            step=step,
            radius=radius,
            bandwidth=bandwidth,
            budget=budget,
            n_features=n_features,
        )
        self._attach(KernelCore(settings))

    @property
    def compression_error(self) -> float | None:
        """The error of the compression at the `budget`, or None before it.

        It is the root mean square change of the potentials on held-out rows, over their standard deviation.
        """
        return self._core.state.compression_error

    def compress(self, n_features: int = 512) -> Any:
        """Compress the potentials into random Fourier features. This solver is left unchanged.

        Parameters
        ----------
        n_features
            The number of features for each potential.

        Returns
        -------
        ContinuousOT
            A solver that goes on learning from these potentials. Its `compression_error` says what was lost.
        """
        transport, settings = self._core.transport, self._core.config
        if not transport.has_rows:
            raise InputError("there is nothing to compress: x or y is empty so far")
        solver = public_class("ContinuousOT")(
            self.epsilon_,
            settings.cost,
            seed=transport.state.ascent.seed,
            method="features",
            n_features=n_features,
            regulariser=settings.regulariser,
        )
        core_of(solver).carry_on(transport.compressed(core_of(solver).config))
        return solver
