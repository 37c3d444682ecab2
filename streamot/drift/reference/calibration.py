"""Scales and thresholds that give one false alarm in a stated number of rows."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...kernels import features as groups
from ...kernels import scan
from ...kernels.jit import Array
from ...storage.state import saved
from . import features as kind
from .dependence import follows_level, shared_movement, variance_ratios
from .dynamics import memory
from .features import FeatureMap

#: Real streams depend on their past in ways that a finite reference cannot show, so aim a little high.
_MARGIN = 1.25
#: The simulation's budget, in rows times features.
_WORK = 2.4e8


@saved("Calibration")
@dataclass(frozen=True)
class Calibration:
    """The `scales` and `limits` of `kernels.scan`."""

    scales: Array
    limits: Array


def calibrate(
    feature_map: FeatureMap, features: Array, support: Array, every: float, random: np.random.Generator
) -> Calibration:
    """Find thresholds on resampled rows, which are independent; then widen each scale for real rows."""
    kinds = feature_map.legend[0]
    centre = features.mean(axis=0, dtype=float)
    centred = features - centre.astype(np.float32)
    moments = _Moments(centred, centre, kinds, support)
    # Roughly where the threshold will fall, which the corrections for skew and doubt need.
    z = float(-special.ndtri(1 / (every * np.count_nonzero(kinds != kind.UNUSED) / 3 + 100)))

    independent = np.ones((scan.WINDOWS, len(kinds)))
    scales = moments.scales(independent, 0 * centre, z)
    limits = _simulate_limits(features, scales, feature_map.bounds, every * _MARGIN, z, random)

    widening = _widening(feature_map, centred, z)
    for group in range(scan.SUMS):
        members = centred[:, feature_map.bounds[group] : feature_map.bounds[group + 1]]
        excess = shared_movement(members, random)
        limits[:, :, groups.GROUPS + group] += excess * np.array([[0.55 * z * z], [4.0]])
    return Calibration(moments.scales(widening, widening[-1] / support, z), limits)


def _widening(feature_map: FeatureMap, centred: Array, z: float) -> Array:
    """For each window and feature: the variance of its average, over that on independent rows."""
    kinds, owners, _ = feature_map.legend
    ratios = variance_ratios(centred, kinds, z)
    octaves = np.log2(scan.SPANS)[:, None] + np.arange(3)
    below, part = octaves.astype(int), (octaves % 1)[..., None]
    widening = ((1 - part) * ratios[below] + part * ratios[below + 1]).mean(axis=1)
    measured = np.log(widening[:2].max(axis=0)).clip(0, 1)
    # An error in a slow column's coefficients shows only on new rows, as a drifting mean.
    lags = feature_map.lags
    felt = np.minimum(memory(lags), scan.SPANS[:, None])
    doubt = np.where(lags.any(axis=0), (felt + np.count_nonzero(lags, axis=0)) / len(centred), 0)
    linear = np.isin(kinds, [kind.MEAN, kind.SKEW])
    widening[:, linear] *= 1 + np.minimum(z * z * doubt, 2)[:, owners[linear]]
    widening[:, kinds == kind.LEVEL] *= 1.5
    # Blanks, rare labels and outliers may come in runs although the reference shows none.
    rare = np.isin(kinds, [kind.TAIL, kind.BLANK, kind.LABEL])
    widening[:, rare] = np.maximum(widening[:, rare], 1)
    spread = np.flatnonzero(kinds == kind.SPREAD)
    widening[:, kinds == kind.TAIL] = np.maximum(widening[:, kinds == kind.TAIL], widening[:, spread])
    # Correlations do not show all dependence, and what they miss weighs more the farther out the
    # threshold is. The less a column looks like plain AR(1), the more of that there tends to be.
    orders = np.count_nonzero(lags, axis=0)
    means, spreads = centred[:, kinds == kind.MEAN], centred[:, kinds == kind.SPREAD]
    levels = centred[:, feature_map.bounds[groups.RARE] + 2 * len(orders) :][:, : len(orders)]
    nonlinear = follows_level(levels, means, spreads) | (measured[kinds == kind.MEAN] > 0.3)
    # A long autoregression is that of a cycle or a moving average, which it describes well.
    intricacy = np.select([orders > 8, nonlinear, orders > 1, orders == 1], [0.7, 2.2, 1.0, 0.3])
    intricacy = np.where((owners >= 0) & (kinds != kind.PAIR), intricacy[owners], np.sqrt(np.square(intricacy).mean()))
    caution = max(z * z - 17, 0) / 10 * np.array([[1.5], [1.0], [0.7], [0.5]])
    return widening * (1 + caution * (0.15 * intricacy + 0.45 * measured + 0.1 * (kinds == kind.CELL)))


class _Moments:
    """Each feature's variance and third moment, for a rise and for a fall."""

    def __init__(self, centred: Array, centre: Array, kinds: Array, support: Array) -> None:
        squares = np.square(centred)
        variance = squares.mean(axis=0, dtype=float)
        third = np.einsum("ij,ij->j", squares, centred) / len(centred)
        fourth = np.einsum("ij,ij->j", squares, squares) / len(centred)
        # As if the reference had also held a row or two at the feature's bound, so that nothing
        # it never showed counts as impossible.
        room = np.abs(kind.RANGES[kinds].T[::-1] - centre)
        pooled = kinds >= kind.ALL_SPREAD
        room[:, pooled] = np.minimum(room[:, pooled], 4 * np.sqrt(variance[pooled]) + 0.05)
        self.variance = variance + 1.5 * room**2 / support + 1e-8
        # Over many columns the pooled spread is so steady that a trace of overfitting would shift it.
        self.variance[:, kinds == kind.ALL_SPREAD] += 0.03 * (np.count_nonzero(kinds == kind.SPREAD) > 16)
        self.overfit = np.where(kinds == kind.ALL_SPREAD, np.square(10 / support), 0)
        self.third = np.array([third, -third]) + 1.5 * room**3 / support
        self.doubt = np.minimum((fourth / np.square(variance + 1e-12) - 1).clip(0) / support, 0.02)
        self.centre, self.used = centre, kinds != kind.UNUSED

    def scales(self, widening: Array, reference_error: Array, z: float) -> Array:
        """Scales at which an average passes `z` about as rarely as a normal one (Cornish–Fisher)."""
        rate = scan.RATES[:, None].astype(float)
        variance = self.variance[:, None] * (widening * rate / (2 - rate) / groups.TICK + reference_error)
        if reference_error.any():
            variance = variance * (1 + z * z * self.doubt / 4) + self.overfit
            # A skewed feature whose mean came out too low had its variance come out too low as well.
            variance *= 1 + (self.third / self.variance**1.5).clip(0, 10)[:, None] * np.sqrt(reference_error) / 2
        # Dependent rows act as fewer, larger ones, in runs of uneven length.
        clumps = np.where(widening > 1, widening * (1.5 * widening - 0.5), widening)
        third = self.third[:, None] * clumps * rate**3 / (1 - (1 - rate) ** 3) / groups.TICK**2
        skew = third / variance**1.5
        lean = skew * (z * z - 1) / (6 * z)
        # The expansion overshoots on both sides once the skew is large.
        factor = np.where(
            lean > 0, 1 + lean / (1 + 0.1 * np.minimum(np.abs(lean), 3)), 1 / (1 + np.abs(lean).clip(0, 0.7))
        )
        inverse = self.used / (np.sqrt(variance) * factor)
        return np.vstack([*inverse, self.centre]).astype(np.float32)


def _simulate_limits(
    features: Array, scales: Array, bounds: Array, every: float, z: float, random: np.random.Generator
) -> Array:
    length = int(np.clip(every / 4, 16, 256)) // 16 * 16
    rows = max(min(max(150 * every, 2e5), _WORK / bounds[-1]), 1e5)
    averages = np.zeros((scan.WINDOWS, bounds[-1]), np.float32)
    draws = random.integers(len(features), size=(int(rows / length), length), dtype=np.int32)
    peaks = scan.simulate(features, draws, scales, bounds, averages)[len(draws) // 100 :]

    # Every statistic has a roughly exponential tail; measured in its own, they share one threshold.
    start = np.quantile(peaks, 0.9, axis=0)
    unit = np.maximum(np.maximum(peaks - start, 0).mean(axis=0) * 10, 1.5)
    scores = (peaks - start) / unit
    scores[:, :, groups.RARE] = -np.inf
    alarm = _threshold(scores.max(axis=(1, 2)), -np.expm1(-length / every))
    calm = np.minimum(np.quantile(scores.max(axis=2), 0.85, axis=0), alarm - 1)
    limits = np.array([start + unit * alarm, start + unit * calm[:, None]])
    # The rare group is mostly silent in the reference, so its limits come from the scales alone.
    limits[:, :, groups.RARE] = [[1.1 * z * z], [0.5 * z * z]]
    return np.maximum(limits, np.array([0.5 * z * z, 0.3 * z * z])[:, None, None]).astype(np.float32)


def _threshold(scores: Array, chance: float) -> float:
    """The level that a stretch first rises above with this chance, extrapolated past the sample."""
    # Only a stretch above both its neighbours begins an alarm of its own.
    around = np.maximum(np.append(-np.inf, scores[:-1]), np.append(scores[1:], -np.inf))
    tops = np.sort(scores[scores >= around] if chance < 0.05 else scores)[::-1]
    wanted, enough = chance * len(scores), min(60, len(tops) // 3)
    if wanted >= enough:
        return float(tops[min(int(wanted), len(tops) - 1)])
    return float(tops[enough] + max((tops[:enough] - tops[enough]).mean(), 0.9) * np.log(enough / wanted))
