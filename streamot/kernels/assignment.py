"""The soft assignment of a mini-batch under two nearby potentials, from one pass of exponentials."""

import numpy as np

from .jit import Array, inline, leaf
from .simd import LANES, PAD, exp2, fma, load, repeat, splat, store, total
from .softmin import find_tops, sharpness

#: Rows per tile: few enough that their exponentials stay in the L1 cache.
TILE = PAD
#: The maxima of the first _PROBE rows decide whether one common offset, the `level`, suits the whole mini-batch.
_PROBE = 4
#: With the common level, a typical row's largest term is 2**_RAISED. A row's sums must lie between _LEAST and _MOST.
_RAISED, _LEAST, _MOST = 25.0, 2.0**-25, 2.0**79


@inline
def _row(
    levelled: bool, costs: Array, row: int, scores: Array, top: float, factor: float, tilt: Array, out: Array, at: int
) -> tuple[float, float]:
    """Write one row's exponentials, and return their plain and tilted sums.

    When `levelled`, the last row of `out` holds (scores − top)·factor.
    """
    width = costs.shape[1]
    plain = tilted = splat(0.0)
    for j in range(0, width, 2 * LANES):
        even, odd = load(costs, row * width + j), load(costs, row * width + j + LANES)
        if levelled:
            even = fma(even, -factor, load(out, TILE * width + j))
            odd = fma(odd, -factor, load(out, TILE * width + j + LANES))
        else:
            even, odd = (load(scores, j) - even - top) * factor, (load(scores, j + LANES) - odd - top) * factor
        even, odd = exp2(even), exp2(odd)
        store(out, at * width + j, even)
        store(out, at * width + j + LANES, odd)
        plain, tilted = plain + (even + odd), fma(odd, load(tilt, j + LANES), fma(even, load(tilt, j), tilted))
    return total(plain), total(tilted)


@inline
def _receive(powers: Array, count: int, inverses: Array, tilted_inverses: Array, mass: Array, tilted: Array) -> None:
    width = powers.shape[1]
    for j in range(0, width, 2 * LANES):
        a, b, c, d = load(mass, j), load(mass, j + LANES), load(tilted, j), load(tilted, j + LANES)
        for i in range(count):
            even, odd = load(powers, i * width + j), load(powers, i * width + j + LANES)
            first, second = repeat(inverses, i), repeat(tilted_inverses, i)
            a, b, c, d = fma(even, first, a), fma(odd, first, b), fma(even, second, c), fma(odd, second, d)
        store(mass, j, a)
        store(mass, j + LANES, b)
        store(tilted, j, c)
        store(tilted, j + LANES, d)


@leaf
def assign(
    costs: Array,
    start: int,
    count: int,
    scores: Array,
    epsilon: float,
    tilt: Array,
    scratch: Array,
    tops: Array,
    sums: Array,
    mass: Array,
    tilted: Array,
) -> None:
    """With p_ij = exp((scores_j − costs[start + i, j] − tops_i)/ε), set sums_i = Σ_j p_ij·tilt_j.

    `mass` gets the sum of the rows of p, each normalised, and `tilted` the same for p·tilt.
    `scratch` has TILE + 1 rows, and `sums` 2·TILE entries to spare.

    Unless ε is small, float32's range holds the terms of most rows under one common top, which saves finding each row's
    maximum. A row that does not fit is recomputed with its own maximum.
    """
    width, factor = costs.shape[1], sharpness(epsilon)
    inverses, tilted_inverses = sums[-TILE:], sums[-2 * TILE : -TILE]
    find_tops(costs, start, min(count, _PROBE), scores, tops)
    low = high = tops[0]
    for i in range(min(count, _PROBE)):
        low, high = min(low, tops[i]), max(high, tops[i])
    # At a huge ε the level would dwarf the costs, and at a tiny one their rounding would be magnified.
    levelled = count > 2 * _PROBE and (high - low) * factor < 40.0 and 0.3 < factor < 1e4 / (abs(high) + 1.0)
    level = float(np.float32((low + high) / 2 - _RAISED / factor))
    if not levelled and count > _PROBE:
        find_tops(costs, start, count, scores, tops)
    for j in range(0, width, LANES):
        store(scratch, TILE * width + j, (load(scores, j) - level) * factor)
        # Sums that start above 0 never pass through slow subnormal numbers.
        store(mass, j, splat(1e-30))
        store(tilted, j, splat(1e-30))
    for first in range(0, count, TILE):
        size = min(TILE, count - first)
        for i in range(size if levelled else 0):
            tops[first + i] = level
            inverses[i], sums[first + i] = _row(True, costs, start + first + i, scores, level, factor, tilt, scratch, i)
        for i in range(size):
            row = first + i
            if levelled:
                if min(inverses[i], sums[row]) > _LEAST and max(inverses[i], sums[row]) < _MOST:
                    continue
                find_tops(costs, start + row, 1, scores, tops[row:])
            inverses[i], sums[row] = _row(False, costs, start + row, scores, tops[row], factor, tilt, scratch, i)
        for i in range(0, TILE, LANES):
            store(inverses, i, splat(1.0) / load(inverses, i))
            store(tilted_inverses, i, splat(1.0) / load(sums, first + i))
        _receive(scratch, size, inverses, tilted_inverses, mass, tilted)
    for j in range(0, width, LANES):
        store(tilted, j, load(tilted, j) * load(tilt, j))
