"""Each channel's 1-D transport map: a piecewise linear function that makes it well behaved."""

import numpy as np
from scipy import special

from .....kernels.features import PIECES
from .....kernels.jit import Array

#: How far the maps reach, in standard deviations of their output.
_EXTENT = 6.0
#: A width b at which asinh is a straight line.
_STRAIGHT = 1e3


def fit_map(values: Array, predictable: bool) -> tuple[Array, Array]:
    """Knots x and their images u, at most PIECES + 1 of each, for values without blanks."""
    if not values.size or values.min() == values.max():
        return np.array([-1e-30, 0, 1e-30]) + (values[0] if values.size else 0), np.array([-_EXTENT, 0, _EXTENT])
    ordered = np.sort(values)
    knots, images = _to_normal(ordered)
    if predictable and len(knots) > 6:
        scores = np.interp(values[:8192], knots, images)
        if _correlation(scores[1:], scores[:-1]) > 0.4:
            return _to_even_noise(values[:8192], ordered)
    return knots, images


def wandering_map(highest: float, zero: float) -> tuple[Array, Array]:
    """The identity, as far out as float32 still resolves a slow column's steps.

    Where the values lie above their `zero`, it turns into a logarithm past the `highest` of them:
    the steps of a positive quantity tend to grow with it.
    """
    if not highest > zero > -_STRAIGHT:
        return np.array([-_STRAIGHT, _STRAIGHT]), np.array([-_STRAIGHT, _STRAIGHT])
    growth = np.geomspace(1, _STRAIGHT, PIECES)
    knots, images = zero + (highest - zero) * growth, highest + (highest - zero) * np.log(growth)
    return np.append(-_STRAIGHT, knots), np.append(-_STRAIGHT, images)


def _to_normal(ordered: Array) -> tuple[Array, Array]:
    """The monotone map to the normal distribution; tied values go to the middle of their ranks."""
    n = len(ordered)
    edge = -special.ndtri(min(max(2 / n, 1e-3), 0.1))
    knots = np.unique(ordered[(special.ndtr(np.linspace(-edge, edge, PIECES - 1)) * n).astype(int)])
    if len(knots) < 2:
        knots = np.unique(ordered[[0, n // 2, -1]])
    ranks = np.searchsorted(ordered, knots, "left") + np.searchsorted(ordered, knots, "right")
    images = special.ndtri(ranks / (2 * n))
    inner = min(3, len(knots) - 1)
    low = knots[0] - (_EXTENT + images[0]) * (knots[inner] - knots[0]) / (images[inner] - images[0])
    high = knots[-1] + (_EXTENT - images[-1]) * (knots[-1] - knots[-1 - inner]) / (images[-1] - images[-1 - inner])
    return np.array([low, *knots, high]), np.array([-_EXTENT, *images, _EXTENT])


def _to_even_noise(values: Array, ordered: Array) -> tuple[Array, Array]:
    """For a slow column: the smooth map under which its steps are as large at every level.

    Ranks would not do: a slow column has few independent values, so its ranks are uneven, and the
    unevenness would pass for changes of spread. The maps tried are x and asinh((x − a)/b).
    """
    low, middle, high = ordered[(np.array([0.001, 0.5, 0.999]) * len(ordered)).astype(int)]
    low, high = max(low, -50), min(high, 50)
    values = np.clip(values, 2 * low - high, 2 * high - low)
    position = np.searchsorted(ordered, values[:-1]) / len(ordered) - 0.5

    def unevenness(form: tuple[float, float]) -> float:
        mapped = np.arcsinh((values - form[0]) / form[1])
        mapped -= mapped.mean()
        errors = mapped[1:] - _correlation(mapped[1:], mapped[:-1]) * mapped[:-1]
        sizes = np.sqrt(np.abs(errors - np.median(errors)))
        return _correlation(sizes, position) ** 2 + _correlation(sizes, np.abs(position)) ** 2

    best = (middle, _STRAIGHT)
    if (plain := unevenness(best)) * len(values) > 12:
        forms = [(middle, width) for width in (2, 1, 0.5, 0.25, 0.1)]
        for edge in (low, high):
            span = edge - middle
            if abs(span) > 1e-4:
                forms += [(edge + span * gap, abs(span) * 0.02) for gap in (0, 0.03, 0.1, 0.3, 1, 3)]
                forms += [(edge, abs(span) * width) for width in (0.3, 1, 3)]
        if unevenness(better := min(forms, key=unevenness)) < 0.7 * plain:
            best = better
    mapped = np.arcsinh((values - best[0]) / best[1])
    mean, deviation = mapped.mean(), mapped.std()
    # Finer pieces where the data is, and room beyond it for a slow column's unseen extremes.
    extent = max(_EXTENT, 2 * np.abs(mapped - mean).max() / deviation)
    images = np.sinh(np.linspace(-1, 1, PIECES + 1) * np.arcsinh(extent / 2)) * 2
    if best[1] == _STRAIGHT:
        # A straight line can go on far enough for the rare leaps of heavy-tailed noise.
        images = np.array([-20, -1, 1, 20]) * extent
        return middle + _STRAIGHT * (mean + deviation * images), images
    return best[0] + best[1] * np.sinh(np.clip(mean + deviation * images, -40, 40)), images


def _correlation(a: Array, b: Array) -> float:
    a, b = a - a.mean(), b - b.mean()
    return float(a @ b / (np.sqrt((a @ a) * (b @ b)) + 1e-300))
