"""What a streaming solver knows of the transport cost."""

import math
from dataclasses import dataclass, replace

from ..kernels import tally as slots
from ..kernels.jit import Array

#: A value has converged only if its bias is under this share of it, or under the error from chance.
_MOST_BIAS = 0.05


@dataclass(frozen=True)
class Estimate:
    """What a streaming solver knows of its problem's value, and whether that can be trusted.

    Attributes
    ----------
    value
        min ⟨c, π⟩ + ε·KL(π | μ⊗ν), or a divergence. It is NaN before the first rows.
    stderr
        Its standard error, which counts sampling noise and the bias that optimisation and compression have left.
    marginal_error
        The estimated L1 distance between the plan's marginal and the true one, from 0 to 2.
    n
        The number of rows used.
    converged
        Whether the result can be used. If it is true, `value ± 1.96 * stderr` is a 95% interval.
    differs
        For a divergence, whether the streams differ by more than chance. For equal streams it is true once in 100 at
        most.
    method
        Between two streams, the method that gave the value: "sketches", "features" or "kernel".
    chi2
        For a support, Σ (mass − weight)²/weight over its points, which is 0 for a perfect fit.
    mass
        In unbalanced or partial transport, the mass that the plan moves, where each side has 1.

    Examples
    --------
    >>> import numpy as np, streamot
    >>> ot = streamot.SemiDiscreteOT([[0.25], [0.75]], epsilon=0)
    >>> ot.learn_many(np.random.default_rng(0).random((50_000, 1)))
    >>> estimate = ot.estimate()
    >>> estimate.converged, estimate.n, abs(estimate.value - 1 / 48) < 3 * estimate.stderr
    (True, 50000, True)
    """

    value: float
    stderr: float
    marginal_error: float
    n: int
    converged: bool = False
    differs: bool | None = None
    method: str | None = None
    chi2: float | None = None
    mass: float | None = None


NOTHING_YET = Estimate(math.nan, math.inf, math.inf, 0)


def with_bias(estimate: Estimate, bias: float, epsilon: float) -> Estimate:
    """Count a bias of about this size in the standard error, and against convergence."""
    small = bias <= max(_MOST_BIAS * (abs(estimate.value) + epsilon), estimate.stderr)
    return replace(estimate, stderr=math.hypot(estimate.stderr, bias), converged=bool(estimate.converged and small))


def is_precise(value: float, stderr: float, epsilon: float) -> bool:
    """False for a value that a few outliers dominate, and for NaN."""
    return stderr <= 0.15 * (abs(value) + epsilon)


def standard_error(tally: Array) -> float:
    """The error of a tally's mean. The means of its batches show how far rows depend on each other."""
    variance = tally[slots.BATCH_VARIANCE]
    if variance > 0:
        correlation = min(max(tally[slots.BATCH_COVARIANCE] / variance, 0.0), 0.95)
        variance *= (1 + correlation) / (1 - correlation)
    if tally[slots.SQUARED_WEIGHTS] >= 1:
        return math.inf
    return math.sqrt(max(variance, tally[slots.ROW_VARIANCE]) * tally[slots.SQUARED_WEIGHTS])
