"""What the extremes of a replay show beyond its variances: bursts, heavy tails and single episodes."""

import numpy as np

from .....kernels.jit import Array
from .. import scan_kernel as scan
from . import features as kind
from .deviations import Moments
from .features import FeatureMap
from .replay import PARTS, Replay
from .thresholds import crossed_once, mean_peak

#: A value in under a tenth of the rows is rare. Its indicator's kurtosis is then over 8, so any feature with such a
#: kurtosis counts as rare.
_RARE_SHARE, _RARE_KURTOSIS = 0.1, 8
#: The next burst may be longer than the reference's longest by this factor.
_LONGER_BURST = 1.5
#: The cap on the factor by which a peak's excess over a Gaussian peak is extrapolated to the false-alarm interval.
_MOST_EXTRAPOLATION = 4.0
#: A Gaussian peak near z is Gumbel distributed with scale 1/z. An excess of one scale, which two peaks in three stay
#: under, is put down to chance.
_CHANCE = 1.0
#: An excess of the typical peak counts only beyond _PROVEN standard errors, and only in windows whose span fits
#: _SPANS_A_PART times into a part of the reference.
_PROVEN, _SPANS_A_PART = 1.5, 8
#: A peak marks an episode if it is _UNUSUAL standard deviations above a Gaussian peak, and has reached the share
#: _NEAR_LIMIT of its limit.
_UNUSUAL, _NEAR_LIMIT = 0.5, 0.85


def episode_limits(
    seen: Replay, deviations: Array, limits: Array, watched: Array, spans: Array, every: float
) -> tuple[Array, Array]:
    """Each feature's top peak, extrapolated to the false-alarm interval; and a Gaussian peak's growth, by window."""
    peaks, usual = seen.extremes / deviations, crossed_once(seen.rows, spans)[:, None]
    # Each episode of the reference stands for a kind that will come again, and gets a share of the false alarms.
    marked = watched & (peaks > usual + _UNUSUAL) & (seen.extremes > _NEAR_LIMIT * limits)
    wanted = crossed_once(every * (np.unique(seen.reached[marked]).size + 1), spans)[:, None]
    # Only the part of a peak's excess that chance does not explain is taken to grow.
    extrapolated = wanted + peaks - usual + (peaks - usual - _CHANCE / usual).clip(0) * (_growth(usual, wanted) - 1)
    return deviations * extrapolated, wanted / usual


def _growth(usual: Array, wanted: Array) -> Array:
    """How an excess over a Gaussian peak grows between two levels: as z², which makes the tail exponential."""
    return np.minimum(np.square(wanted / usual), _MOST_EXTRAPOLATION)


def tail_allowance(typical: Array, rows: int, spans: Array, thresholds: Array, kinds: Array, moments: Moments) -> Array:
    """The amount to add to a threshold where the `typical` peak of a part of the reference exceeds a Gaussian one."""
    usual = mean_peak(rows / PARTS, spans)[:, None]
    # Gumbel's standard deviation is 1.28 scales, and the scale of a low peak is nearer 1/√(z² + 2) than 1/z.
    excess, error = typical - usual, 1.28 / np.sqrt(PARTS * (np.square(usual) + 2))
    # Where errors grow with the level, their sums are skewed although single errors are not.
    common = (kinds == kind.MEAN) & (moments.kurtosis < _RARE_KURTOSIS)
    excess = np.where(common, np.maximum(excess, (typical - typical[::-1]) / 2), excess)
    proven = excess - _PROVEN * error
    for each in np.unique(kinds[kinds >= 0]):
        members = kinds == each
        shared = np.median(excess[..., members], axis=2, keepdims=True) - _PROVEN * error / np.sqrt(members.sum())
        proven[..., members] = np.maximum(proven[..., members], shared)
    return proven.clip(0) * np.square(thresholds / usual) * (rows / PARTS >= _SPANS_A_PART * spans[:, None])


def burst_lengths(
    seen: Replay, moments: Moments, feature_map: FeatureMap, independent: Array, every: float, z: float
) -> Array:
    """For each feature, how many consecutive rows may share a value, as those of a household or a visit do.

    The reference shows bursts of only some rare values, so each value gets the longest burst in its column. Bursts in
    two columns are taken for bursts of whole rows, which may affect any column.
    """
    (kinds, owners, _), spans = feature_map.legend, scan.SPANS[: scan.QUICK, None]
    rises, shares = np.minimum(seen.extremes[0, : scan.QUICK], 0.99), moments.room[1]
    lengths = -spans * np.log1p(-rises)
    bursts = (kinds == kind.SHARE) & (shares < _RARE_SHARE) & (rises[0] * independent[0, 0] > z)
    # An episode that fills a longer window too, such as a storm, is no burst.
    bursts &= lengths[-1] < 2 * lengths[0] + spans[-1] * shares
    longest = np.zeros(feature_map.count + 1)
    np.maximum.at(longest, owners[bursts], (lengths[1] - spans[1] * shares)[bursts])
    # Runs that a column's past predicts are handled by its autoregression, and affect only its bin shares.
    unpredicted = np.append(~feature_map.predicted, False)
    of_rows = np.sort(longest * (unpredicted | np.append(feature_map.discrete, False)))[-2]
    own = longest[owners] * ((kinds == kind.SHARE) | (unpredicted[owners] & (kinds != kind.PAIR)))
    # Common features absorb ordinary bursts. The longest matters only if the false-alarm interval is long enough.
    felt = np.where(moments.kurtosis > _RARE_KURTOSIS, 1, min(2 * every / seen.rows, 1) ** 2)
    return _LONGER_BURST * np.maximum(own, of_rows) * felt
