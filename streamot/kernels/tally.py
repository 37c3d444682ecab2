"""A running mean over batches, with the moments that its standard error needs."""

from functools import partial

from .jit import ANY_ORDER, Array, kernel

MEAN, SQUARED_WEIGHTS, ROW_VARIANCE, BATCH_VARIANCE, BATCH_COVARIANCE, LAST_GAP, SIZE = range(7)


@kernel
def batch_weight(seen: float, count: int, power: float, half_life: float) -> float:
    """The weight of `count` new rows in a mean that weighs row k by k**(power − 1), or decays by the half-life."""
    share = 1.0 - (seen / (seen + count)) ** power
    return max(share, 1.0 - 0.5 ** (count / half_life))


@partial(kernel, fastmath=ANY_ORDER)
def _mean_and_variance(values: Array) -> tuple[float, float]:
    mean = within = 0.0
    for i in range(len(values)):
        mean += values[i]
    mean /= len(values)
    for i in range(len(values)):
        within += (values[i] - mean) ** 2
    return mean, within / len(values)


@kernel
def add_batch(tally: Array, values: Array, count: int, weight: float) -> None:
    mean, variance = _mean_and_variance(values[:count])
    _add(tally, mean, variance, count, weight)


@kernel
def add_pair(tally: Array, variances: Array, x: Array, y: Array, weight: float) -> None:
    """Add mean(x) + mean(y), and keep the variance of each."""
    (mean_x, variance_x), (mean_y, variance_y) = _mean_and_variance(x), _mean_and_variance(y)
    _add(tally, mean_x + mean_y, variance_x + variance_y, max(len(x), len(y)), weight)
    variances[0] += weight * (variance_x - variances[0])
    variances[1] += weight * (variance_y - variances[1])


@kernel
def _add(tally: Array, mean: float, variance: float, count: int, weight: float) -> None:
    gap = mean - tally[MEAN] if weight < 1.0 else 0.0
    keep = 1.0 - weight
    tally[MEAN] = tally[MEAN] + weight * gap if weight < 1.0 else mean
    tally[SQUARED_WEIGHTS] = keep * keep * tally[SQUARED_WEIGHTS] + weight * weight / count
    tally[ROW_VARIANCE] = keep * tally[ROW_VARIANCE] + weight * (variance + keep * gap * gap)
    # Batch moments are scaled by the batch's size, which makes them comparable with ROW_VARIANCE.
    tally[BATCH_VARIANCE] = keep * tally[BATCH_VARIANCE] + weight * keep * count * gap * gap
    tally[BATCH_COVARIANCE] = keep * tally[BATCH_COVARIANCE] + weight * keep * count * gap * tally[LAST_GAP]
    tally[LAST_GAP] = gap


@kernel
def credit_blocks(weights: Array, numbers: Array, pair: tuple[int, int], sizes: tuple[int, int], weight: float) -> None:
    """For both streams, track each recent block's total weight in the mean, divided by the square root of its size.

    numbers[side, slot] is the block in each slot of a ring buffer. The last entry of `weights` is the root sum of
    squares of the weights of all blocks that have left the buffer.
    """
    for side in range(2):
        slot = pair[side] % numbers.shape[1]
        if numbers[side, slot] != pair[side]:
            weights[side, -1] = (weights[side, -1] ** 2 + weights[side, slot] ** 2) ** 0.5
            weights[side, slot], numbers[side, slot] = 0.0, pair[side]
        for k in range(weights.shape[1]):
            weights[side, k] *= 1.0 - weight
        weights[side, slot] += weight / sizes[side] ** 0.5
