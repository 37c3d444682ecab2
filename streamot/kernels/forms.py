"""The features of a continuous potential."""

from typing import TypeAlias

import numpy as np

from .costs import DOT, PANEL, pairwise, workspace
from .jit import Array, kernel
from .simd import LANES, PAD, cosine, fma, load, repeat, splat, store, total

#: The number of leading principal coordinates that get pairwise products and Fourier features.
LEADING = 16
#: Coordinates are clipped to ±_EXTENT standard deviations before polynomial features are made of them.
_EXTENT = 6.0
#: A point beyond _RARE standard deviations on any axis counts as far: few rows have shaped the potential there.
_RARE = 4.0
#: Entries of a side's `numbers`.
FACTOR, REST_CURVATURE, REST_SCALE, BASE_SCALE, FAR, OWN_SHARE, LEVEL = range(7)
#: centre, slope, numbers, basis, curvature, scales, waves, phases and the padded number of features.
PotentialForm: TypeAlias = tuple[Array, Array, Array, Array, Array, Array, Array, Array, int]


@kernel
def narrowed(points: Array, centre: Array, factor: float) -> Array:
    out = np.empty(points.shape, np.float32)
    for i in range(points.shape[0]):
        for k in range(points.shape[1]):
            out[i, k] = min(max((points[i, k] - centre[k]) * factor, -1e9), 1e9)
    return out


@kernel
def _times(rows: Array, panels: Array) -> Array:
    """rows @ matrix for a matrix in panels, padded. Columns of `rows` past the matrix's height must not exist."""
    width = panels.shape[0] * PANEL
    out = workspace(len(rows) * width).reshape(len(rows), width)
    pairwise(DOT, rows, len(rows), panels, out)
    return out


@kernel
def _leading(rows: Array, count: int) -> Array:
    out = np.empty((len(rows), count), np.float32)
    for i in range(len(rows)):
        for k in range(count):
            out[i, k] = rows[i, k]
    return out


@kernel
def expand(points: Array, form: PotentialForm, base: Array) -> tuple[Array, Array, Array]:
    """The points' features, the part of the squared distance that depends on each alone, and whether each is far out.

    With x the centred point and t = basis·x, tᵀ·curvature·t + rest_curvature·(‖x‖² − ‖t‖²) is added to `base`, the
    base potential. Features are 1, the base potential and ‖x‖² − ‖t‖²; then, if there are `phases`, t, its squares, the
    products among its leading entries and their Fourier features.
    """
    centre, slope, numbers, basis, curvature, scales, waves, phases, size = form
    n, d, k = len(points), points.shape[1], len(scales)
    x = narrowed(points, centre, numbers[FACTOR])
    padded = _times(x, basis)
    t = _leading(padded, k)
    bent = _times(t, curvature)
    lead = min(k, LEADING)
    out = workspace(n * size + PAD)
    offsets, far = np.empty(n), np.empty(n, np.bool_)
    clipped = np.zeros((n, k + PAD), np.float32)
    for i in range(n):
        square = along = 0.0
        for c in range(d):
            gap = points[i, c] - centre[c]
            square += gap * gap
            along += gap * slope[c]
        offsets[i] = numbers[OWN_SHARE] * (square + along) + numbers[LEVEL]
        quadratic = inside = splat(0.0)
        for c in range(0, padded.shape[1], LANES):
            value = load(padded, i * padded.shape[1] + c)
            quadratic, inside = fma(value, load(bent, i * padded.shape[1] + c), quadratic), fma(value, value, inside)
        rest = max(square * numbers[FACTOR] ** 2 - total(inside), 0.0) if k < d else 0.0
        base[i] += total(quadratic) + numbers[REST_CURVATURE] * rest
        out[i * size] = 1.0
        out[i * size + 1] = min(max(base[i] * numbers[BASE_SCALE], -_EXTENT), _EXTENT)
        out[i * size + 2] = min(rest * numbers[REST_SCALE], _EXTENT)
        scaled = np.float32(0.0)
        for c in range(k):
            clipped[i, c] = min(max(t[i, c] * scales[c], -_EXTENT), _EXTENT)
            scaled = max(scaled, abs(clipped[i, c]))
        far[i] = square > numbers[FAR] or (len(phases) > 0 and scaled > _RARE)
    if len(phases):
        angles = _times(_leading(t, lead), waves)
        for i in range(n):
            at, source = i * size + 3, i * clipped.shape[1]
            for c in range(k):
                out[at + c], out[at + k + c] = clipped[i, c], clipped[i, c] ** 2
            at += 2 * k
            for a in range(lead - 1):
                for b in range(a + 1, lead, LANES):
                    store(out, at + b - a - 1, repeat(clipped, source + a) * load(clipped, source + b))
                at += lead - a - 1
            for c in range(0, len(phases), LANES):
                store(out, at + c, cosine(load(angles, i * angles.shape[1] + c) + load(phases, c)))
    return out[: n * size].reshape(n, size), offsets, far
