"""Fitting the features that the monitor watches. A channel is one number of an encoded row."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .....kernels import features as kernel
from .....kernels.jit import Array
from .....kernels.simd import padded
from .....storage.schemas import saved
from .....tables.encoding import Encoder
from ....reference.cycles import Cycles, Expectation, cells_of
from ....reference.levels import on_levels
from ....reference.shares import Bins, as_on_new_rows, fit_bins
from .dynamics import LEAP, LEAP_FOLLOWED, fill_blanks, fit_autoregressions, memory, only_repeats, wandering
from .geometry import fit_geometry, fit_support
from .marginals import fit_map, wandering_map

#: Kinds of feature. The first seven have one feature per channel, in the kernel's order.
MEAN, SPREAD, SKEW, SHAPE, TAIL, BLANK, LEVEL, SHARE, PAIR, CELL, ALL_SPREAD, COST, NOVELTY, UNUSED = range(14)
#: The least and the greatest value of each kind. ALL_SPREAD and COST are sums, and never near theirs.
RANGES = np.array(
    [
        *[(-3, 3), (0, 6), (-1, 1), (-0.43, 1), (0, 1), (0, 1), (-3, 3)],
        *[(0, 1), (-1, 1), (0, 1), (0, 6), (0, 9), (0, 1), (0, 0)],
    ]
)
#: A column is slow if its past leaves less than this share of its variance unexplained.
_SLOW = 0.5
#: Coefficients that sum to this explain about a tenth of a column's variance.
_PREDICTED = 0.35
#: The share of the rows in each tail.
_OUTERMOST = 0.1
#: A column with at most _FEW_VALUES values is fully described by their shares.
_FEW_VALUES = 8
#: The ranks of more labels than this are too arbitrary to be a coordinate of the whole row.
_MOST_JOINT_LABELS = 12
#: The most rows to which the autoregressions are fitted.
_MOST_FITTED = 16_384


@saved("FeatureMap")
@dataclass(frozen=True)
class FeatureMap:
    """The tables of `kernels.features`, for `count` channels.

    A `slow` channel is mostly predicted by its past. One that `wanders` changes too slowly for the reference to
    show its range; only its leaps are watched.
    """

    count: int
    offsets: Array
    channels: Array
    bins: Bins
    projection: Array
    cells: Array
    support: Array
    ramp: Array
    bounds: Array
    slow: Array
    wanders: Array

    @cached_property
    def tables(self) -> tuple[Array, ...]:
        joint = self.projection, self.cells, self.support, self.ramp
        return self.offsets, self.channels, self.bins.table, self.bins.edges, *joint, self.bounds

    @property
    def lags(self) -> Array:
        return self.channels[kernel.LAGS :, : self.count]

    @cached_property
    def predicted(self) -> Array:
        """Whether each channel's past explains a good part of it."""
        return np.abs(self.lags).sum(axis=0) > _PREDICTED

    @cached_property
    def discrete(self) -> Array:
        """Whether each channel is a category, or has a bin for each of its values."""
        discrete, table = np.zeros(self.count, bool), self.bins.table
        discrete[table[:, kernel.CHANNEL]] = self.bins.complete | (table[:, kernel.NOVEL] >= 0)
        return discrete

    @cached_property
    def few_valued(self) -> Array:
        few, table = np.zeros(self.count, bool), self.bins.table
        few[table[:, kernel.CHANNEL]] = self.bins.complete & (table[:, kernel.OWN] <= _FEW_VALUES)
        return few

    def new_history(self) -> Array:
        return np.zeros((kernel.MEMORY if len(self.lags) else 0, self.channels.shape[1]), np.float32)

    def __call__(self, rows: Array, slots: Array) -> Array:
        """The features of a run of rows, less the first few, which prediction needs as history."""
        return self.at(rows, cells_of(slots, len(self.offsets)))

    def at(self, rows: Array, hours: Array) -> Array:
        """Like calling the map, but given each row's index in `offsets` instead of its time slot."""
        features = kernel.all_features(np.ascontiguousarray(rows), hours, 0, self.new_history(), *self.tables)
        return features[len(self.lags) :]

    @cached_property
    def timed(self) -> Array:
        """Which features mean nothing in a row without a time, since they rest on a channel with a cycle."""
        (kinds, first, second), cyclic = self.legend, np.isnan(self.offsets[-1, : self.count])
        rests = np.where(first < 0, cyclic.any(), cyclic[first] | ((second >= 0) & cyclic[second]))
        return rests & (kinds != BLANK)

    @cached_property
    def legend(self) -> Array:
        """Three rows: each feature's kind, its channel, and a pair's other channel; -1 for none."""
        n, bounds = self.count, self.bounds
        legend = np.full((3, bounds[-1]), -1)
        legend[0] = UNUSED

        def mark(start: int, kinds: Array, *channels: Array) -> None:
            legend[: 1 + len(channels), start : start + len(kinds)] = [kinds, *channels]

        for group, kinds in enumerate([[MEAN], [SPREAD, SKEW, SHAPE], [TAIL, BLANK, LEVEL]]):
            mark(bounds[group], np.repeat(kinds, n), np.tile(np.arange(n), len(kinds)))
        for channel in self.bins.table[:, kernel.CHANNEL].tolist():
            legend[:2, self.bins.features_of(channel)] = [[SHARE], [channel]]
        pairs = np.triu_indices(_paired(n, self.cells), 1)
        mark(bounds[kernel.PAIRS], np.full(len(pairs[0]), PAIR), *(pairs if n <= kernel.MOST_PAIRED else ()))
        mark(bounds[kernel.MASS], np.full(kernel.CELLS, CELL))
        mark(bounds[kernel.POOLED], np.array([ALL_SPREAD, COST, NOVELTY]))
        return legend

    def watched(self, categorical: Array, means: Array) -> Array:
        """Which features may raise an alarm, given their `means` in the reference."""
        kinds, first, second = self.legend
        own, apart = (first >= 0) & (second < 0), self.channels[kernel.JOINT, : self.count] == 0
        idle = kinds == UNUSED
        # Without prediction, a channel's LEVEL feature duplicates its MEAN feature.
        idle |= (kinds == LEVEL) & (np.count_nonzero(self.lags, axis=0) == 0)[first]
        # The rank of a label is no measurement, and was chosen on the reference's own counts.
        idle |= own & categorical[first] & ~np.isin(kinds, [BLANK, SHARE])
        # A slow column stays in a bin for long runs, of which the reference shows too few.
        idle |= (kinds == SHARE) & self.slow[first]
        # Any autocorrelated column has such runs in its tails, where its prediction errors are better evidence.
        for channel in np.flatnonzero(self.predicted & ~self.few_valued).tolist():
            if len(shares := self.bins.features_of(channel)):
                below = np.cumsum(means[shares]) - means[shares] / 2
                idle[shares] |= np.minimum(below, means[shares].sum() - below) < _OUTERMOST
        idle |= np.isin(kinds, [SPREAD, SKEW, SHAPE]) & (self.few_valued & ~self.slow)[first]
        idle |= own & self.wanders[first] & ~np.isin(kinds, [BLANK, TAIL])
        idle |= (second >= 0) & (apart[first] | apart[second])
        idle |= (first < 0) & apart.all()
        idle |= (kinds == NOVELTY) & (self.support.size == 0)
        return ~idle


@dataclass(frozen=True)
class Sampled:
    """The features of the rows that a map was fitted on, less the first few, as new rows would give them.

    The features in `corrected` differ from what the map gives. `evidence` is the share of rows that each mean rests on.
    """

    features: Array
    corrected: Array
    evidence: Array
    #: The `offsets` for each fold that the other folds give, one table after another.
    held_out: Array


def fit_features(
    rows: Array,
    slots: Array,
    folds: Array,
    encoder: Encoder,
    cycles_of: Callable[[Array], Cycles],
    random: np.random.Generator,
) -> tuple[FeatureMap, Sampled, Cycles]:
    """`cycles_of` finds the cycles of the channels' levels under a table of maps, in the whole reference."""
    # No step of a map, and no edge of a bin, may fall between two readings of one level.
    levelled = on_levels(rows, encoder.categorical)
    count, maps = rows.shape[1], _fit_maps(levelled, encoder)
    cycles = cycles_of(maps)
    offsets, *others = (_offsets(each, cycles.whole.means, encoder) for each in (cycles.whole, *cycles.held_out))
    # Each row is adjusted by the cycles of the other folds, since new rows too meet cycles not fitted to them.
    hours, held_out = (folds * len(offsets) + cells_of(slots, len(offsets))).astype(np.int32), np.concatenate(others)
    channels, slow, wanders = _fit_channels(rows, hours, held_out, maps, encoder)
    offsets[:, np.flatnonzero(wanders)] = 0
    order = len(channels) - kernel.LAGS
    errors = kernel.innovations(rows, hours, held_out, channels)[1][order:]
    joint = channels[kernel.JOINT, :count]
    # Clusters overfit their own rows, so they are fitted on a third of the rows and evaluated on the rest.
    fitted = np.arange(len(errors)) // 16 % 3 == 0
    projection, cells = fit_geometry(joint * np.clip(errors[fitted], -4, 4), random)
    paired = _paired(count, cells)
    sizes = [count, 3 * count, 3 * count, paired * (paired - 1) // 2, kernel.CELLS, 3]
    bounds = np.cumsum([0, *(padded(size) for size in sizes)], dtype=np.int64)
    bins, size = fit_bins(levelled, encoder, int(bounds[-1]))
    bounds = np.append(bounds, bounds[-1] + padded(size))
    # Wide rows are compared in principal components, along which the rows that chose them spread more than new ones.
    honest_rows = np.flatnonzero(~fitted) if (wide := count > kernel.MOST_PAIRED) else np.arange(len(errors))
    support, ramp, members, novelty = fit_support(errors[honest_rows], joint, projection, paired, random)
    feature_map = FeatureMap(count, offsets, channels, bins, projection, cells, support, ramp, bounds, slow, wanders)

    # Predictions err a little more on new rows than on those they were fitted to (Akaike's correction).
    terms, honest = np.count_nonzero(channels[kernel.LAGS :], axis=0) / len(rows), channels.copy()
    honest[kernel.GAIN] *= np.sqrt((1 + terms) / (1 - terms))
    honest[kernel.GAIN, :count] = np.where(
        feature_map.few_valued, channels[kernel.GAIN, :count], honest[kernel.GAIN, :count]
    )
    features = replace(feature_map, offsets=held_out, channels=honest).at(rows, hours)
    kinds, owners, _ = feature_map.legend
    [novel] = np.flatnonzero(kinds == NOVELTY)
    features[honest_rows[members], novel] = novelty
    whole = np.flatnonzero((owners < 0) & np.isin(kinds, [PAIR, CELL, COST]))
    inside, outside = features[np.ix_(fitted, whole)], features[np.ix_(~fitted, whole)]
    stretch = np.clip(outside.std(axis=0) / (inside.std(axis=0) + 1e-9), 0.5, 2)
    features[np.ix_(fitted, whole)] = outside.mean(axis=0) + (inside - inside.mean(axis=0)) * stretch
    if wide:
        features[fitted, novel] = np.resize(features[~fitted, novel], np.count_nonzero(fitted))
    labels = as_on_new_rows(features, rows[order:], bins, folds[order:])
    evidence = np.ones(len(kinds))
    evidence[[*whole, *[novel] * wide]] = 1 - fitted.mean()
    return feature_map, Sampled(features, np.concatenate([whole, [novel], labels]), evidence, held_out), cycles


def _paired(count: int, cells: Array) -> int:
    return count if count <= kernel.MOST_PAIRED else len(cells) - 1


def _fit_maps(rows: Array, encoder: Encoder) -> Array:
    """A table of `channels` with nothing yet but each one's map."""
    table = np.zeros((kernel.LAGS, padded(rows.shape[1])), np.float32)
    for channel, values in enumerate(np.ascontiguousarray(rows.T, float)):
        _set_map(table[:, channel], *fit_map(values[~np.isnan(values)], predictable=not encoder.categorical[channel]))
    return table


def _offsets(levels: Expectation, means: Array, encoder: Encoder) -> Array:
    """What each hour adds to each channel's level. The last row, for rows without a time, is NaN in cyclic channels."""
    offsets = np.zeros((len(levels.centres), padded(len(means))), np.float32)
    cyclic = np.flatnonzero(levels.cyclic & ~encoder.categorical)
    offsets[:, cyclic] = (levels.centres - means)[:, cyclic]
    offsets[-1, cyclic] = np.nan
    return offsets


def _fit_channels(
    rows: Array, hours: Array, offsets: Array, table: Array, encoder: Encoder
) -> tuple[Array, Array, Array]:
    """Add each channel's autoregression to its map, and the scale of its errors. Say which are slow, or wander."""
    count, blank, categorical = rows.shape[1], np.isnan(rows), encoder.categorical
    innovations = partial(kernel.innovations, rows, hours, offsets)
    levels = fill_blanks(innovations(table)[0], blank)
    mean = levels.mean(axis=0, dtype=float)
    # With repeated values, prediction errors are either zero or large, which no limit fits.
    unpredicted = categorical | only_repeats(fill_blanks(rows[:_MOST_FITTED], blank[:_MOST_FITTED]))
    lags = fit_autoregressions(np.where(unpredicted, 0, levels - mean)[:_MOST_FITTED])
    table[kernel.START, :count] -= mean
    wanders = wandering(levels, lags)
    for channel in np.flatnonzero(wanders):
        # The column may go anywhere, so its map is extended, and the best prediction is its last value.
        zero, values = -encoder.centre[channel] / encoder.scale[channel], rows[~blank[:, channel], channel]
        _set_map(table[:, channel], *wandering_map(float(values.max()), zero if values.min() > zero else np.inf))
        lags[:, channel], offsets[:, channel] = np.arange(len(lags)) == 0, 0
    lags = lags[: np.flatnonzero(lags.any(axis=1)).max(initial=-1) + 1]
    table = np.vstack([table, np.zeros((len(lags), table.shape[1]), np.float32)])
    table[kernel.LAGS :, :count] = lags
    # A very slow column can creep far away in steps that all look normal; only its level shows that.
    table[kernel.LEVEL_CAP, :count] = np.where(memory(lags) > 100, 15, 3)
    table[kernel.GAIN, :count], table[kernel.JUMP, :count] = 1, 1e6
    labels = np.array([len(column.labels or ()) for column in encoder.columns])[encoder.owners]

    sizes = np.abs(innovations(table)[1][len(lags) :])
    # A normal error's deviation is 1.25 times its mean size.
    typical = 1.25 * sizes.sum(axis=0, dtype=float) / np.maximum((~blank).sum(axis=0), 1)
    gain = 1 / np.where(typical > 1e-5, typical, 1)
    table[kernel.GAIN, :count] = gain
    # Noise that has leapt far before will leap farther.
    largest = gain * sizes.max(axis=0)
    jump = np.maximum(1.5 * largest * np.clip(largest / 4, 1, 5), 6)
    tail = np.maximum(gain * np.quantile(sizes, 0.999, axis=0), 3.3)
    table[kernel.JUMP, :count] = np.where(wanders, LEAP_FOLLOWED * largest, jump) / gain
    table[kernel.TAIL, :count] = np.where(wanders, np.clip(largest / 3, *LEAP) * largest, tail)
    slow = lags.any(axis=0) & (np.square(sizes).mean(axis=0) < _SLOW * levels.var(axis=0))
    # A column that is nearly always the same would otherwise count as much as any in a row's distance.
    weight = np.where(slow, 1, np.minimum(1 / gain, 1))
    table[kernel.JOINT, :count] = weight * (~wanders & (labels <= _MOST_JOINT_LABELS))
    return table, slow | wanders, wanders


def _set_map(column: Array, knots: Array, images: Array) -> None:
    steps = np.diff(knots.astype(np.float32))
    column[kernel.KNOTS : kernel.SLOPES], column[kernel.SLOPES : kernel.START] = knots[-1], 0
    column[kernel.KNOTS : kernel.KNOTS + len(knots)] = knots
    column[kernel.SLOPES : kernel.SLOPES + len(steps)] = np.diff(images) / np.where(steps, steps, np.inf)
    column[kernel.START] = images[0]
