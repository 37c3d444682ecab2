"""What replaying a reference shows of each feature: its moments, how rows depend on each other, and its extremes."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .....kernels import history
from .....kernels.features import STRIDE
from .....kernels.jit import Array
from .....kernels.simd import padded
from .. import scan_kernel as scan

#: The reference is cut into PARTS parts, whose extremes show each feature's tail.
PARTS = 16
#: Each part is cut into stretches, to date the overall extremes well enough to tell one episode from another.
_STRETCHES_A_PART = 8


@dataclass(frozen=True)
class Replay:
    """`moments` has the second, third and fourth moments of single rows.

    `correlations` are those of neighbouring blocks of 1, 2, 4, ... rows, or NaN where a feature never varies.
    `extremes` are the largest rise and the largest fall of each window's average, and `reached` says in which stretch
    each came. `typical` is the mean of the extremes of the parts.
    """

    rows: int
    moments: Array
    correlations: Array
    extremes: Array
    reached: Array
    typical: Array


def replay(chunks: Iterable[Array], size: int, spans: Array, length: int) -> Replay:
    """Replay chunks of residuals, which have `size` features and about `length` rows in all."""
    # Blocks of up to eight spans contribute to a window's variance.
    octaves, stretch = (
        int(np.log2(spans[-1])) + 4,
        padded(length // (PARTS * _STRETCHES_A_PART) + 1, STRIDE * scan.SLOW_STRIDES),
    )
    blocks, higher, carry = np.zeros((3, octaves, size)), np.zeros((2, size)), np.zeros(size)
    averages, parts = np.zeros((len(spans) + 1, size), np.float32), np.zeros((PARTS, 2, len(spans), size), np.float32)
    extremes, reached = np.zeros(parts.shape[1:], np.float32), np.zeros(parts.shape[1:], int)
    rows, rates = 0, scan.rates_for(spans)
    for residuals in chunks:
        history.add_blocks(residuals, rows, blocks, higher, carry)
        for start in range(0, len(residuals), stretch):
            part = parts[(rows + start) * PARTS // length]
            places = np.arange(start, min(start + stretch, len(residuals)), dtype=np.int32)
            scan.follow_extremes(residuals, places, rates, averages, part)
            reached[part > extremes], extremes = (rows + start) // stretch, np.maximum(part, extremes)
        rows += len(residuals)
    power = blocks[history.POWER]
    correlations = blocks[history.LAGGED] / np.where(power > 1e-9, power, np.nan)
    return Replay(rows, np.vstack([power[0], higher]) / rows, correlations, extremes, reached, parts.mean(axis=0))


def highest_sums(chunks: Iterable[Array], scales: Array, bounds: Array) -> Array:
    """The peak of each Σ u² in each of the windows that every monitor has."""
    averages, rates = np.zeros((scan.WINDOWS + 1, bounds[-1]), np.float32), scan.rates_for(scan.SPANS)
    scales, highest = np.ascontiguousarray(scales[:, : scan.WINDOWS]), np.zeros((scan.WINDOWS, scan.SUMS))
    for residuals in chunks:
        [found] = scan.peaks(
            residuals, np.arange(len(residuals), dtype=np.int32)[None], rates, scales, bounds, averages
        )
        highest = np.maximum(highest, found[:, -scan.SUMS :])
    return highest
