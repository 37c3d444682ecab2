"""Limits that give one false alarm in a stated number of rows.

A limit is the largest of four bounds: the threshold for independent rows times the standard deviation seen in a replay
of the reference; the effect of a burst of similar rows; the effect of a regime (a stretch of high level or volatility);
and the replay's highest peak, extrapolated to the false-alarm interval.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .....kernels.features import GROUPS
from .....kernels.jit import Array
from .....storage.schemas import saved
from ....reference.cycles import Cycles
from .. import scan_kernel as scan
from . import features as kind
from .dependence import shared_movement
from .deviations import Moments, widening
from .features import FeatureMap
from .regimes import allowing_for_regimes, regime_lengths
from .replay import highest_sums, replay
from .tails import burst_lengths, episode_limits, tail_allowance
from .thresholds import find_thresholds

#: Each long window is _SPAN_GROWTH times the one before, up to the share _LONGEST_SHARE of the reference.
_SPAN_GROWTH, _LONGEST_SHARE = 4, 1 / 8
#: Cycles are fitted in half-hour steps, and may be off by this share of a row's standard deviation for hours on end.
_CLOCK_ERROR = 0.03
#: The cap on the variance factor for noisy hours. If under half of the hours are noisy, they pass too quickly to fill a
#: window.
_MOST_PEAK = 2.0
#: Slow fluctuations are assumed to cut a long window's rate of crossings by at most this factor.
_MOST_SMOOTHER = 4.0
#: A direction in which features move together adds about this share of its eigenvalue times z² to Σ z². The rest is
#: counted already.
_SHARED_SUM = 0.75


@saved("Calibration", regimes="spells")
@dataclass(frozen=True)
class Calibration:
    """The `scales` and `sum_limits` of `scan_kernel`, for windows of these `spans`.

    A limit is about `z` standard deviations, for one false alarm in `every` rows. `regimes` is the length in rows of
    the longest regime that the limits allow for in each channel.
    """

    spans: Array
    scales: Array
    sum_limits: Array
    z: float
    every: float
    regimes: Array | None = None

    @cached_property
    def tables(self) -> tuple[Array, Array, Array]:
        return scan.rates_for(self.spans), self.scales, self.sum_limits

    def over_limits(self, averages: Array) -> Array:
        """u for each window and feature: its average over its limit on that side, with the sign."""
        return averages * np.where(averages < 0, self.scales[1], self.scales[0])


def calibrate(
    feature_map: FeatureMap,
    watched: Array,
    evidence: Array,
    residuals: Array,
    held_out: Callable[[], Iterator[Array]],
    rows: int,
    cycles: Cycles,
    every: float,
    random: np.random.Generator,
) -> Calibration:
    """Fit to the `residuals` of a sample, and the `held_out` ones of all the reference's `rows`, chunk by chunk."""
    kinds, bounds, spans = feature_map.legend[0], feature_map.bounds, _spans(rows)
    seen = replay(held_out(), len(kinds), spans, rows)
    least_weights = cycles.whole.weights[: max(len(cycles.whole.weights) - 1, 1)].min(axis=0)
    moments = Moments(seen, cycles.whole.means.astype(float), kinds, evidence * seen.rows, least_weights)
    # Roughly where the thresholds will fall, which the allowances for skew and estimation error need.
    z = float(-special.ndtri(1 / (every * np.count_nonzero(watched) / 3 + 100)))
    independent = (watched / moments.deviations(scan.SPANS, None, z)).astype(np.float32, order="C")

    wide = widening(seen, residuals, feature_map, watched, spans, every, z)
    lengths = regime_lengths(residuals, wide, feature_map, cycles, every)
    # A window of a few hours can lie wholly within the noisy hours, which longer windows average out.
    wide[spans < cycles.daily_rows / 4] *= np.minimum(cycles.peak, _MOST_PEAK)
    deviations = moments.deviations(spans, wide, z)
    # Long windows skip these kinds: the bin shares show a slight, lasting change as well, and are easier to explain.
    brief = np.isin(kinds, [kind.SKEW, kind.SHAPE, kind.CELL, kind.ALL_SPREAD, kind.COST])
    brief |= (
        (kinds == kind.MEAN) & feature_map.few_valued[feature_map.legend[1]] & ~feature_map.slow[feature_map.legend[1]]
    )
    watched = watched & ~(brief & (np.arange(len(spans))[:, None] >= scan.WINDOWS))
    squares = find_thresholds(residuals, independent, bounds, watched, spans, every, z, random)
    # Where slow fluctuations make up most of a long window's variance, it is smoother, and crosses that much less.
    smoother = np.where(spans[:, None] > scan.SPANS[-1], wide / wide[scan.WINDOWS - 1], 1).clip(1, _MOST_SMOOTHER)
    thresholds = np.sqrt(
        np.repeat(squares[:, :GROUPS], np.diff(bounds), axis=1) - 2 * np.log(smoother) * (kinds == kind.MEAN)
    )
    limits = deviations * (
        thresholds
        + tail_allowance(seen.typical / deviations, rows, spans, thresholds, np.where(watched[0], kinds, -1), moments)
    )
    limits = np.maximum(limits, cycles.whole.cyclic * _CLOCK_ERROR * np.sqrt(seen.moments[0]))
    filled = -np.expm1(-burst_lengths(seen, moments, feature_map, independent, every, z) / spans[:, None])
    limits = np.maximum(limits, (filled > 0) * (moments.room[:, None] * filled + deviations))
    limits = allowing_for_regimes(limits, lengths, moments, feature_map, spans)

    by_episodes, growth = episode_limits(seen, deviations, limits, watched, spans, every)
    scales = (watched / np.maximum(limits, by_episodes)).astype(np.float32, order="C")

    # Features that move together add to Σ z² all at once.
    together = [shared_movement(residuals[:, bounds[g] : bounds[g + 1]], random) for g in range(scan.SUMS)]
    short, sum_limits = squares[: scan.WINDOWS], np.full((len(spans), scan.SUMS), np.inf, np.float32)
    by_peaks = highest_sums(held_out(), scales, bounds) * growth[: scan.WINDOWS]
    sum_limits[: scan.WINDOWS] = np.maximum(
        (short[:, GROUPS:] + np.multiply(together, _SHARED_SUM * z * z)) / short[:, : scan.SUMS], by_peaks
    )
    return Calibration(spans, scales, sum_limits, z, float(every), lengths)


def _spans(rows: int) -> Array:
    spans = scan.SPANS.tolist()
    while (span := min(_SPAN_GROWTH * spans[-1], rows * _LONGEST_SHARE)) >= 2 * spans[-1]:
        spans.append(span)
    return np.array(spans)
