"""Columns with regimes: stretches of high level or volatility, as in financial returns or the waits in a queue.

The largest regime in one false-alarm interval is far beyond the reference's largest. But the lengths of regimes have an
exponential tail, so the longest is about their mean length times the logarithm of their number. The limits allow for a
regime of that length, however high. A change that lasts longer is still detected.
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
#: A regime that lasts more rows than this counts as drift.
_LONGEST = 1500
#: A column is lopsided if its outer percentile is _LOPSIDED times as far from the median on one side.
_LOPSIDED = 1.5
#: A value is rare beyond _RARE standard deviations. It shares another column's regimes if, in its rows, that column is
#: on average _ALONG standard deviations out.
_RARE, _ALONG = 3, 1.5
#: Errors are clipped, so a regime adds at most _MOST_VARIANCE times their variance.
_MOST_VARIANCE = 5
#: Converts a variance ratio to the mean length of a regime. The ratio is too low, because it comes from clipped errors
#: in a window that the longest regimes outlast.
_BY_SIZES = 1.5
#: The number of longest runs at an outer level to which the tail of their lengths is fitted.
_RUNS = 10


def regime_lengths(residuals: Array, wide: Array, feature_map: FeatureMap, cycles: Cycles, every: float) -> Array:
    """The longest regime to expect in each channel, in rows. `wide` has the features' variance ratios, by window."""
    kinds, flags = feature_map.legend[0], feature_map.few_valued
    of_means, of_spreads = (wide[scan.WINDOWS - 1, kinds == each] for each in (kind.MEAN, kind.SPREAD))
    # Rows that are merely repeated raise the ratios of the errors and of their sizes alike.
    ratios = _BY_SIZES * of_spreads / of_means.clip(1)
    lengths = (ratios - _CHANCE).clip(0) * np.log1p(every / ratios)
    # A column's map makes its steps equally large at all levels. That fails for one that has few levels, and for one
    # that is still lopsided because it piles up, as a queue does. Their regimes are their runs at an outer level.
    levels = residuals[:, kinds == kind.LEVEL]
    uneven = (_is_lopsided(levels) | feature_map.discrete) & feature_map.slow & ~feature_map.wanders
    for channel in np.flatnonzero(uneven):
        lengths[channel] = max(lengths[channel], *(_longest_run(side * levels[:, channel], every) for side in (1, -1)))
    lengths = np.minimum(lengths, _LONGEST)
    cyclic = np.isin(np.arange(len(lengths)), feature_map.legend[1, cycles.whole.cyclic])
    # In a column with a cycle, regimes of over a day are holidays, which a monitor with a time column should report.
    lengths[cyclic & (lengths > cycles.daily_rows)] = 0
    if lengths.any():
        levels = levels / (levels.std(axis=0) + 1e-9)
        for flag in np.flatnonzero(flags & (np.abs(levels).max(axis=0) > _RARE)).tolist():
            along = np.abs(levels[np.abs(levels[:, flag]) > _RARE].mean(axis=0)) > _ALONG
            lengths[flag] = lengths[along].max(initial=lengths[flag])
    return lengths


def _is_lopsided(values: Array) -> Array:
    """Whether each column is strongly skewed."""
    low, middle, high = np.quantile(values, [0.01, 0.5, 0.99], axis=0)
    return np.maximum(high - middle, middle - low) > _LOPSIDED * np.minimum(high - middle, middle - low)


def _longest_run(values: Array, every: float) -> float:
    """The longest run above the upper quartile to expect in `every` rows."""
    edges = np.flatnonzero(np.diff(values > np.quantile(values, 0.75), prepend=False, append=False))
    if len(runs := np.sort(edges[1::2] - edges[::2])[-_RUNS - 1 :]) < 2:
        return 0.0
    return float(runs[0] + (runs[1:] - runs[0]).mean() * np.log1p(len(runs) * every / len(values)))


def allowing_for_regimes(
    limits: Array, lengths: Array, moments: Moments, feature_map: FeatureMap, spans: Array
) -> Array:
    """The limits of each side, window and feature, if a channel's regimes may have these `lengths`."""
    (kinds, first, second), flags = feature_map.legend, feature_map.few_valued
    own = np.where(first < 0, lengths.max(), np.maximum(lengths[first], lengths[second] * (second >= 0)))
    filled = -np.expm1(-own / spans[:, None]) * (kinds != kind.BLANK)
    # A regime of large errors makes the signed features noisier, and moves the others toward their bounds.
    signed = np.isin(kinds, [kind.MEAN, kind.SKEW, kind.PAIR]) & ~flags[first] & ~(flags[second] & (second >= 0))
    moved = limits + filled * moments.room[:, None]
    return np.where(signed, limits * np.sqrt(1 + _MOST_VARIANCE * filled), moved)
