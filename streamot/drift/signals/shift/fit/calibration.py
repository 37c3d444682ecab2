"""Limits that give one false alarm in a stated number of rows.

A limit is the largest of four: a threshold for independent rows times the deviation that replaying the
reference shows; what a burst of alike rows can do; what a spell can do; and the farthest that the replay went,
extrapolated.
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
from .replay import highest_sums, replay
from .spells import allowing_for_spells, spell_lengths
from .tails import burst_lengths, episode_limits, tail_allowance
from .thresholds import find_thresholds

#: Each long window is this many times the last, up to this share of the reference.
_SPAN_GROWTH, _LONGEST_SHARE = 4, 1 / 8
#: The clock is fitted in half-hour steps, and may be off by this share of a row's deviation for hours on end.
_CLOCK_ERROR = 0.03
#: A share that is noisy in under half of the hours is so too briefly for a window to feel all of it.
_MOST_PEAK = 2.0
#: Slow fluctuations are trusted to make a long window cross at most this many times less often.
_MOST_SMOOTHER = 4.0
#: A direction in which features move together adds its eigenvalue times z² to their sum, less what it had anyway.
_SHARED_SUM = 0.75


@saved("Calibration")
@dataclass(frozen=True)
class Calibration:
    """The `scales` and `sum_limits` of `scan_kernel`, for windows of these `spans`.

    A limit is about `z` deviations, for one false alarm in `every` rows. It allows for `spells` of so many rows in
    each channel.
    """

    spans: Array
    scales: Array
    sum_limits: Array
    z: float
    every: float
    spells: Array | None = None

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
    """From the `residuals` of a sample, and the `held_out` ones of all the reference's `rows`, chunk by chunk."""
    kinds, bounds, spans = feature_map.legend[0], feature_map.bounds, _spans(rows)
    seen = replay(held_out(), len(kinds), spans, rows)
    least_weights = cycles.whole.weights[: max(len(cycles.whole.weights) - 1, 1)].min(axis=0)
    moments = Moments(seen, cycles.whole.means.astype(float), kinds, evidence * seen.rows, least_weights)
    # Roughly where the thresholds will fall, which the allowances for skew and doubt need.
    z = float(-special.ndtri(1 / (every * np.count_nonzero(watched) / 3 + 100)))
    independent = (watched / moments.deviations(scan.SPANS, None, z)).astype(np.float32, order="C")

    wide = widening(seen, residuals, feature_map, watched, spans, every, z)
    lengths = spell_lengths(residuals, wide, feature_map, cycles, every)
    # Windows of a few hours lie within the noisy ones, which longer windows average out.
    wide[spans < cycles.daily_rows / 4] *= np.minimum(cycles.peak, _MOST_PEAK)
    deviations = moments.deviations(spans, wide, z)
    # What these kinds show of a slight, lasting change, the shares show too, and more plainly.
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
    limits = allowing_for_spells(limits, lengths, moments, feature_map, spans)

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
