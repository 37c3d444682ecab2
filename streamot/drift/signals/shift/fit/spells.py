"""Columns that come in spells, as volatile returns and the waits in a queue do.

The largest spell in a promise's rows is far beyond the reference's largest. But spells' lengths have an exponential
tail, so the longest is about their mean length times the logarithm of their number. The limits allow for a spell of
that length, however high. A change that lasts longer is still found.
"""

import numpy as np

from .....kernels.jit import Array
from ....reference.cycles import Cycles
from .. import scan_kernel as scan
from . import features as kind
from .deviations import Moments
from .features import FeatureMap

#: Chance gives variance ratios up to this.
_CHANCE = 4
#: Longer spells than this are drift.
_LONGEST = 1500
#: A column is lopsided if its outer percentile is this many times as far from the median on one side.
_LOPSIDED = 1.5
#: A rare value is so many deviations out. It comes with another column's spells if that is then out by so many.
_RARE, _ALONG = 3, 1.5
#: Errors are clipped, so a spell adds at most this many times their variance.
_MOST_VARIANCE = 5
#: A ratio comes from clipped errors in a window that the longest spells outlast. Their mean is so many times as long.
_BY_SIZES = 1.5
#: The tail of the stays' lengths is fitted to so many of the longest.
_STAYS = 10


def spell_lengths(residuals: Array, wide: Array, feature_map: FeatureMap, cycles: Cycles, every: float) -> Array:
    """The longest spell to expect in each channel, in rows. `wide` has the features' variance ratios, by window."""
    kinds, flags = feature_map.legend[0], feature_map.few_valued
    of_means, of_spreads = (wide[scan.WINDOWS - 1, kinds == each] for each in (kind.MEAN, kind.SPREAD))
    # Rows that are merely repeated raise the ratios of the errors and of their sizes alike.
    ratios = _BY_SIZES * of_spreads / of_means.clip(1)
    lengths = (ratios - _CHANCE).clip(0) * np.log1p(every / ratios)
    # A column's map makes its steps equally large at all levels. That fails for one that has few levels, and for one
    # that is still lopsided because it piles up, as a queue does. Their spells are their stays at an outer level.
    levels = residuals[:, kinds == kind.LEVEL]
    uneven = (_is_lopsided(levels) | feature_map.discrete) & feature_map.slow & ~feature_map.wanders
    for channel in np.flatnonzero(uneven):
        lengths[channel] = max(lengths[channel], *(_longest_stay(side * levels[:, channel], every) for side in (1, -1)))
    lengths = np.minimum(lengths, _LONGEST)
    cyclic = np.isin(np.arange(len(lengths)), feature_map.legend[1, cycles.whole.cyclic])
    # In a column with a cycle, spells of days are its holidays. To show those is what the clock is for.
    lengths[cyclic & (lengths > cycles.daily_rows)] = 0
    if lengths.any():
        levels = levels / (levels.std(axis=0) + 1e-9)
        for flag in np.flatnonzero(flags & (np.abs(levels).max(axis=0) > _RARE)).tolist():
            along = np.abs(levels[np.abs(levels[:, flag]) > _RARE].mean(axis=0)) > _ALONG
            lengths[flag] = lengths[along].max(initial=lengths[flag])
    return lengths


def _is_lopsided(values: Array) -> Array:
    """For each column."""
    low, middle, high = np.quantile(values, [0.01, 0.5, 0.99], axis=0)
    return np.maximum(high - middle, middle - low) > _LOPSIDED * np.minimum(high - middle, middle - low)


def _longest_stay(values: Array, every: float) -> float:
    """The longest run above the upper quartile to expect in `every` rows."""
    edges = np.flatnonzero(np.diff(values > np.quantile(values, 0.75), prepend=False, append=False))
    if len(stays := np.sort(edges[1::2] - edges[::2])[-_STAYS - 1 :]) < 2:
        return 0.0
    return float(stays[0] + (stays[1:] - stays[0]).mean() * np.log1p(len(stays) * every / len(values)))


def allowing_for_spells(
    limits: Array, lengths: Array, moments: Moments, feature_map: FeatureMap, spans: Array
) -> Array:
    """The limits of each side, window and feature, if a channel's spells may have these `lengths`."""
    (kinds, first, second), flags = feature_map.legend, feature_map.few_valued
    own = np.where(first < 0, lengths.max(), np.maximum(lengths[first], lengths[second] * (second >= 0)))
    filled = -np.expm1(-own / spans[:, None]) * (kinds != kind.BLANK)
    # A spell of large errors makes these noisier, and moves the others toward their bounds.
    signed = np.isin(kinds, [kind.MEAN, kind.SKEW, kind.PAIR]) & ~flags[first] & ~(flags[second] & (second >= 0))
    moved = limits + filled * moments.room[:, None]
    return np.where(signed, limits * np.sqrt(1 + _MOST_VARIANCE * filled), moved)
