"""A running mean of batches, with what its standard error needs."""

from .jit import Array, kernel

MEAN, SQUARED_WEIGHTS, ROW_VARIANCE, BATCH_VARIANCE, BATCH_COVARIANCE, LAST_GAP, SIZE = range(7)


@kernel
def batch_weight(seen: float, count: int, power: float, half_life: float) -> float:
    """The share of `count` new rows in an average where row k weighs k**(power − 1), or decays."""
    share = 1.0 - (seen / (seen + count)) ** power
    return max(share, 1.0 - 0.5 ** (count / half_life))


@kernel
def add_batch(tally: Array, values: Array, count: int, weight: float) -> None:
    mean = 0.0
    for i in range(count):
        mean += values[i]
    mean /= count
    within = 0.0
    for i in range(count):
        within += (values[i] - mean) ** 2
    gap = mean - tally[MEAN] if weight < 1.0 else 0.0
    keep = 1.0 - weight
    tally[MEAN] = tally[MEAN] + weight * gap if weight < 1.0 else mean
    tally[SQUARED_WEIGHTS] = keep * keep * tally[SQUARED_WEIGHTS] + weight * weight / count
    tally[ROW_VARIANCE] = keep * tally[ROW_VARIANCE] + weight * (within / count + keep * gap * gap)
    # Batch moments are scaled by the batch's size, which makes them comparable with ROW_VARIANCE.
    tally[BATCH_VARIANCE] = keep * tally[BATCH_VARIANCE] + weight * keep * count * gap * gap
    tally[BATCH_COVARIANCE] = keep * tally[BATCH_COVARIANCE] + weight * keep * count * gap * tally[LAST_GAP]
    tally[LAST_GAP] = gap
