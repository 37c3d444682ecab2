"""Fitting the features that the monitor watches, and knowing what each one is about."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...kernels import features as kernel
from ...kernels.jit import Array
from ...kernels.simd import padded
from ...storage.state import saved
from ...tables.encoding import Encoder
from .dynamics import fill_blanks, fit_autoregressions, memory
from .geometry import fit_geometry
from .marginals import fit_map

#: Kinds of feature. The first seven have one feature per channel, in the kernel's order.
MEAN, SPREAD, SKEW, SHAPE, TAIL, BLANK, LEVEL, LABEL, PAIR, CELL, ALL_SPREAD, COST, UNUSED = range(13)
#: The least and the greatest value of each kind. The last two real kinds are sums, never near theirs.
RANGES = np.array(
    [(-3, 3), (0, 6), (-1, 1), (-0.43, 1), (0, 1), (0, 1), (-3, 3), (0, 1), (-1, 1), (0, 1), (0, 6), (0, 9), (0, 0)]
)
#: Labels of a column that get a feature each. The rest share one.
_MOST_LABEL_FEATURES = 64


@saved("FeatureMap")
@dataclass(frozen=True)
class FeatureMap:
    """The tables of `kernels.features`, for `count` channels."""

    count: int
    channels: Array
    ranges: Array
    projection: Array
    cells: Array
    bounds: Array

    @cached_property
    def tables(self) -> tuple[Array, Array, Array, Array, Array]:
        return self.channels, self.ranges, self.projection, self.cells, self.bounds

    @property
    def lags(self) -> Array:
        return self.channels[kernel.LAGS :, : self.count]

    def __call__(self, rows: Array) -> Array:
        """The features of a run of rows, less the first few, which prediction needs as history."""
        return kernel.all_features(np.ascontiguousarray(rows), *self.tables)[len(self.lags) :]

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
        mark(bounds[kernel.RARE] + 3 * n, np.full(len(self.ranges), LABEL), self.ranges[:, 0])
        pairs = np.triu_indices(_paired(n, self.cells), 1)
        mark(bounds[kernel.PAIRS], np.full(len(pairs[0]), PAIR), *(pairs if n <= kernel.MOST_PAIRED else ()))
        mark(bounds[kernel.MASS], np.full(kernel.CELLS, CELL))
        mark(bounds[kernel.POOLED], np.array([ALL_SPREAD, COST]))
        # Without prediction, a channel's level is its mean feature over again.
        legend[0, (legend[0] == LEVEL) & (np.count_nonzero(self.lags, axis=0) == 0)[legend[1]]] = UNUSED
        return legend


def fit_features(rows: Array, encoder: Encoder, random: np.random.Generator) -> tuple[FeatureMap, Array, Array]:
    """A feature map, the reference's features, and how many rows each one's mean rests on."""
    count = rows.shape[1]
    channels = _fit_channels(rows, encoder.categorical)
    order = len(channels) - kernel.LAGS
    errors = kernel.innovations(rows, channels)[1][order:]
    # Clusters fit their own rows too well, so they get a third of the rows and are judged on the rest.
    fitted = np.arange(len(errors)) // 16 % 3 == 0
    projection, cells = fit_geometry(np.clip(errors[fitted], -4, 4), random)
    ranges = _label_ranges(rows, encoder.categorical)
    paired = _paired(count, cells)
    sizes = [count, 3 * count, 3 * count + len(ranges), paired * (paired - 1) // 2, kernel.CELLS, 2]
    bounds = np.cumsum([0, *(padded(size) for size in sizes)], dtype=np.int64)
    feature_map = FeatureMap(count, channels, ranges, projection, cells, bounds)

    # Predictions err a little more on new rows than on those they were fitted to (Akaike's correction).
    terms, honest = np.count_nonzero(channels[kernel.LAGS :], axis=0) / len(rows), channels.copy()
    honest[kernel.GAIN] *= np.sqrt((1 + terms) / (1 - terms))
    features = replace(feature_map, channels=honest)(rows)
    kinds, owners, _ = feature_map.legend
    features[:, kinds == UNUSED] = 0
    joint = np.flatnonzero((owners < 0) & np.isin(kinds, [PAIR, CELL, COST]))
    inside, outside = features[np.ix_(fitted, joint)], features[np.ix_(~fitted, joint)]
    stretch = np.clip(outside.std(axis=0) / (inside.std(axis=0) + 1e-9), 0.5, 2)
    features[np.ix_(fitted, joint)] = outside.mean(axis=0) + (inside - inside.mean(axis=0)) * stretch
    support = np.full(len(kinds), float(len(features)))
    support[joint] = len(outside)
    return feature_map, features, support


def _paired(count: int, cells: Array) -> int:
    return count if count <= kernel.MOST_PAIRED else len(cells) - 1


def _fit_channels(rows: Array, categorical: Array) -> Array:
    """Each channel's map, then its autoregression, then the scale of its errors."""
    count, blank = rows.shape[1], np.isnan(rows)
    table = np.zeros((kernel.LAGS, padded(count)), np.float32)
    for channel, values in enumerate(np.ascontiguousarray(rows.T, float)):
        knots, images = fit_map(values[~np.isnan(values)], predictable=not categorical[channel])
        steps = np.diff(knots.astype(np.float32))
        table[kernel.KNOTS : kernel.SLOPES, channel] = knots[-1]
        table[kernel.KNOTS : kernel.KNOTS + len(knots), channel] = knots
        table[kernel.SLOPES : kernel.SLOPES + len(steps), channel] = np.diff(images) / np.where(steps, steps, np.inf)
        table[kernel.START, channel] = images[0]

    levels = fill_blanks(kernel.innovations(rows, table)[0], blank)
    mean = levels.mean(axis=0, dtype=float)
    lags = fit_autoregressions(np.where(categorical, 0, levels - mean)[:16384])
    table = np.vstack([table, np.zeros((len(lags), table.shape[1]), np.float32)])
    table[kernel.LAGS :, :count] = lags
    table[kernel.START, :count] -= mean
    # A very slow column can creep far away in steps that all look normal; only its level shows that.
    table[kernel.LEVEL_CAP, :count] = np.where(memory(lags) > 100, 15, 3)
    table[kernel.GAIN, :count], table[kernel.JUMP, :count] = 1, 1e6

    sizes = np.abs(kernel.innovations(rows, table)[1][len(lags) :])
    typical = 1.25 * sizes.sum(axis=0, dtype=float) / np.maximum((~blank).sum(axis=0), 1)
    gain = 1 / np.where(typical > 1e-5, typical, 1)
    table[kernel.GAIN, :count] = gain
    # Noise that has leapt far before will leap farther.
    largest = gain * sizes.max(axis=0)
    table[kernel.JUMP, :count] = np.maximum(1.5 * largest * np.clip(largest / 4, 1, 5), 6) / gain
    table[kernel.TAIL, :count] = np.maximum(gain * np.quantile(sizes, 0.999, axis=0), 3.3)
    return table


def _label_ranges(rows: Array, categorical: Array) -> Array:
    """(channel, lowest code, highest code) for each label feature."""
    ranges: list[tuple[float, float, float]] = []
    for channel in np.flatnonzero(categorical).tolist():
        codes = rows[:, channel]
        counts = np.bincount(codes[codes < _MOST_LABEL_FEATURES].astype(int))
        # A label seen a few times has no reliable share of its own.
        common = int((counts >= 8).sum())
        ranges += [*((channel, code, code) for code in range(common)), (channel, common, np.inf)]
    return np.array(ranges, np.float32).reshape(-1, 3)
