"""The parts of the monitor's distance."""

import numpy as np

from .jit import Array, inline, leaf

#: The squared distance between two different labels, or between a value and a blank. It equals the squared distance
#: between the two values of a balanced boolean, in its standard deviations.
SWAP = 4.0
#: Values are clipped to ±_FARTHEST standard deviations before they are correlated.
_FARTHEST = 8.0


@leaf
def marginal_costs(ordered: Array, quantiles: Array, blanks: Array, discrete: Array, out: Array) -> None:
    """Each channel's squared 1-D transport cost. Rows of `ordered` are sorted, with blanks last."""
    length, levels = ordered.shape[1], quantiles.shape[1]
    for c in range(len(ordered)):
        n = length
        while n and np.isnan(ordered[c, n - 1]):
            n -= 1
        cost = 0.0
        if n and discrete[c]:
            cost = SWAP * _mismatch(ordered[c, :n], quantiles[c])
        elif n:
            # The outermost values are capped by their neighbours, so one outlier moves nothing.
            inner = min(1 + n // 128, n // 2)
            low, high = ordered[c, inner] - 5.0, ordered[c, n - 1 - inner] + 5.0
            step = levels / n
            for i in range(n):
                cost += (min(max(ordered[c, i], low), high) - quantiles[c, int((i + 0.5) * step)]) ** 2
            cost /= n
        out[c] = cost * n / length + SWAP * abs(1 - n / length - blanks[c])


@inline
def _mismatch(a: Array, b: Array) -> float:
    """The share of mass that must change value to turn one sorted sample into the other."""
    shared, i, j = 0.0, 0, 0
    while i < len(a) and j < len(b):
        value, i0, j0 = min(a[i], b[j]), i, j
        while i < len(a) and a[i] == value:
            i += 1
        while j < len(b) and b[j] == value:
            j += 1
        shared += min((i - i0) / len(a), (j - j0) / len(b))
    return 1.0 - shared


def correlations(rows: Array, skipped: Array) -> Array:
    """The correlation matrix, with outliers capped, blanks at the median and `skipped` channels uncorrelated."""
    values = rows.clip(-_FARTHEST, _FARTHEST).astype(float)
    values[np.isnan(rows)] = values[:, skipped] = 0
    means = np.full(len(rows), 1 / len(rows)) @ values
    products = values.T @ values - len(rows) * np.outer(means, means)
    scales = np.sqrt(np.maximum(products.diagonal(), 0) + 1e-9)
    np.fill_diagonal(matrix := products / np.outer(scales, scales), 1)
    return matrix
