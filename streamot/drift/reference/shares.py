"""Bins of each column's values. The share of rows in a bin is a feature, and tells how a column has moved."""

from dataclasses import dataclass

import numpy as np

from ...kernels import features as kernel
from ...kernels.jit import Array
from ...kernels.simd import padded
from ...storage.schemas import saved
from ...tables.columns import NUMBER
from ...tables.encoding import Encoder

#: A column with at most this many different numbers has a bin for each.
MOST_BINS = 32
#: Other numbers are cut at these quantiles: the quartiles, and two depths of each tail.
_CUTS = np.array([0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99])
#: A value with this share of the rows, such as a default, gets its own bin, up to `_MOST_COMMON` such values.
_COMMON_SHARE, _MOST_COMMON = 0.03, 12
#: A label needs `_FEWEST_SEEN` rows for a reliable share, and at most `_MOST_OWN` labels get their own bin. The others
#: are pooled into at most `_BUCKETS` buckets.
_FEWEST_SEEN, _MOST_OWN, _BUCKETS = 8, 256, 16
#: Added to every weight, so that the weights can be normalised even if all expected shares are 0.
_LEAST_WEIGHT = 1e-9


@saved("Bins")
@dataclass(frozen=True)
class Bins:
    """The `bins` and `edges` of `kernels.features`. `typical` holds a value from each bin of each number.

    Bins are `complete` if each value of the reference has its own.
    """

    table: Array
    edges: Array
    typical: Array
    complete: Array

    def features_of(self, channel: int) -> Array:
        """The features that are this channel's shares; none if it has no bins."""
        found = self.table[self.table[:, kernel.CHANNEL] == channel]
        if not len(found):
            return np.empty(0, int)
        _, first, own, _, novel = found[0]
        return np.arange(first, first + own if novel < 0 else novel + 1)

    def representatives(self, channel: int, quantiles: Array) -> tuple[Array, Array]:
        """Sorted values like the reference's `quantiles`, with one at least in each bin; and the bin of each."""
        [index] = np.flatnonzero(self.table[:, kernel.CHANNEL] == channel)
        _, first, own, buckets, novel = self.table[index]
        if novel < 0:
            values = np.sort(np.concatenate([quantiles, self.typical[index, :own]]))
            return values.astype(float), np.searchsorted(self.edges[:, channel], values)
        # The labels in the buckets are too rare to be told apart, so one of each stands for the rest.
        values = np.append(np.arange(own + buckets), kernel.MOST_LABELS)
        return values.astype(float), np.minimum(np.arange(len(values)), novel - first)

    def spread(self, channel: int, quantiles: Array, shares: Array) -> tuple[Array, Array]:
        """The `representatives`, weighted so that the bins have these shares."""
        values, places = self.representatives(channel, quantiles)
        weights = np.maximum(shares, 0)[places] / np.bincount(places)[places] + _LEAST_WEIGHT
        return values, weights / weights.sum()


class Reweighting:
    """The reference's quantiles as they would be if the bins of some channels had other shares."""

    def __init__(self, bins: Bins, channels: Array, quantiles: Array) -> None:
        self._channels, self._quantiles = channels, quantiles
        found = [bins.representatives(channel, quantiles[channel]) for channel in channels]
        self._values = np.concatenate([values for values, _ in found])
        self._features = np.concatenate([bins.features_of(c)[own] for c, (_, own) in zip(channels, found, strict=True)])
        self._bin_sizes = np.bincount(self._features)[self._features]
        self._lasts = np.cumsum([len(values) for values, _ in found]) - 1
        self._levels = (np.arange(quantiles.shape[1]) + 0.5) / quantiles.shape[1]

    def quantiles(self, means: Array) -> Array:
        """The reweighted quantiles. `means` has the expected value of every feature, including the bins' shares."""
        summed = np.cumsum(np.maximum(means[self._features], 0) / self._bin_sizes + _LEAST_WEIGHT)
        ends = summed[self._lasts, None]
        starts = np.vstack([0, ends[:-1]])
        moved = self._quantiles.copy()
        moved[self._channels] = self._values[np.searchsorted(summed, starts + (ends - starts) * self._levels)]
        return moved


def fit_bins(rows: Array, encoder: Encoder, first: int) -> tuple[Bins, int]:
    """Bins whose features begin at `first`, and how many features they are."""
    table, typical, end = [], [], first
    edges = np.full((MOST_BINS, padded(rows.shape[1])), np.inf, np.float32)
    for channel, owner in enumerate(encoder.owners.tolist()):
        values = rows[:, channel]
        if encoder.categorical[channel]:
            counts = _label_counts(values)
            own = int(np.count_nonzero(counts >= _fewest_for_own(counts)))
            buckets = min(len(counts) - own, _BUCKETS)
            table.append((channel, end, own, max(buckets, 1), end + own + buckets))
            end, cuts, middles = end + own + buckets + 1, np.empty(0), np.empty(0)
        elif encoder.columns[owner].kind == NUMBER:
            ordered = np.sort(values[~np.isnan(values)])
            # Wide rows of measurements would double their features for little.
            if not len(cuts := _cuts(ordered, only_if_few=rows.shape[1] > kernel.MOST_PAIRED)):
                continue
            ends = np.searchsorted(ordered, [-np.inf, *cuts, np.inf], "right")
            table.append((channel, end, len(cuts) + 1, 0, -1))
            end, middles = end + len(cuts) + 1, ordered[(ends[:-1] + ends[1:]) // 2]
        else:
            continue
        edges[: len(cuts), channel] = cuts
        typical.append(np.pad(middles, (0, MOST_BINS - len(middles))))
    all_edges, all_typical = edges[np.isfinite(edges).any(axis=1)], np.array(typical, np.float32).reshape(-1, MOST_BINS)
    complete = np.array([len(np.unique(rows[:, row[0]])) <= row[2] + 1 for row in table], bool)
    return Bins(np.array(table, np.int64).reshape(-1, 5), all_edges, all_typical, complete), end - first


def _cuts(ordered: Array, only_if_few: bool) -> Array:
    """Edges halfway between neighbouring values, so that rounding moves no value across one."""
    values, counts = np.unique(ordered, return_counts=True)
    if len(values) <= MOST_BINS:
        after = np.arange(len(values) - 1)
    elif only_if_few:
        return np.empty(0)
    else:
        common = np.argsort(-counts, kind="stable")[:_MOST_COMMON]
        common = common[counts[common] >= _COMMON_SHARE * len(ordered)]
        after = np.concatenate([np.searchsorted(np.cumsum(counts), _CUTS * len(ordered)), common, common - 1])
        after = np.unique(after[(after >= 0) & (after < len(values) - 1)])
    halfway = values[after] / 2 + values[after + 1] / 2
    return np.where(halfway < values[after + 1], halfway, values[after])


def _label_counts(codes: Array) -> Array:
    return np.bincount(codes[codes < kernel.MOST_LABELS].astype(int))


def _fewest_for_own(counts: Array) -> int:
    """The count that a label needs for its own bin. Labels with equal counts are kept or pooled together."""
    return max(_FEWEST_SEEN, int(counts[_MOST_OWN]) + 1 if len(counts) > _MOST_OWN else 0)


def as_on_new_rows(features: Array, rows: Array, bins: Bins, folds: Array) -> Array:
    """Correct label shares in place for the bins having been chosen on these rows. Return the features changed."""
    changed = list[int]()
    for channel, first, own, _, novel in bins.table[bins.table[:, kernel.NOVEL] >= 0].tolist():
        known = np.flatnonzero(rows[:, channel] < kernel.MOST_LABELS)
        codes, counts = rows[known, channel].astype(int), _label_counts(rows[:, channel])
        # A label that only one stretch of the reference has would have been new to the others.
        stretches = np.bincount(np.unique(codes * (folds.max() + 1) + folds[known]) // (folds.max() + 1))
        features[known[stretches[codes] == 1], novel] = 1
        if buckets := novel - first - own:
            # Labels seen k times or more were lucky by k·N(k) rows in all, where N(k) were seen just k times
            # (Robbins' formula). The pooled labels gain that, and lose what goes to labels never seen.
            gain, loss = (k * np.count_nonzero(counts == k) for k in (_fewest_for_own(counts), 1))
            features[:, first + own : novel] += (gain - loss) / (buckets * len(rows))
        changed += range(first + own, novel + 1)
    return np.array(changed, int)
