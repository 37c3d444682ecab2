"""Daily, weekly and monthly cycles: each feature's expected value in each half-hour slot, by cross-validation."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ...kernels.clock import FIRST, KINDS_OF_DAY, LAST, WEEK
from ...kernels.history import add_by_cell, to_residuals
from ...kernels.jit import Array
from ...storage.schemas import saved
from ...tables.wall_clock import WallClock

DAY, SLOT_SECONDS = 48, 1800
#: The number of cross-validation folds. Each is a contiguous stretch of the reference.
FOLDS = 6
#: 1 January 1970 was a Thursday, and slots count from the Monday before it.
_MONDAY = 3 * DAY
#: Days of reference needed to try a daily cycle (nearly two) and a weekly one (nearly a week).
FEWEST_DAYS, FEWEST_FOR_WEEK = 1.9, 6.9
#: Days of reference needed to try effects for the first and last day of the month, which gives about four of each.
#: Those triple the size of the tables, so they are tried only up to `_MOST_MONTHLY` features.
_FEWEST_FOR_MONTH, _MOST_MONTHLY = 118, 4096
#: Ways to pool the days of the week, from Monday: all alike, the weekend apart, and each day apart.
_DAILY, _WEEKEND, _EACH_DAY = [[0] * 7], [[0, 0, 0, 0, 0, 1, 1], [0, 0, 0, 0, 0, 1, 2]], [[0, 1, 2, 3, 4, 5, 6]]
#: Backfitting: each stage fits the residuals of those before. A second round corrects what the first missed.
_STAGES = [_DAILY, _WEEKEND, _DAILY, _WEEKEND, _EACH_DAY]
#: Widths of smoothing over the day, in half-hours: from none to the whole day.
_WIDTHS = [0.1, 1, 3, 100]
#: A cycle is kept if its gain on held-out rows exceeds this number of standard errors.
_SIGNIFICANT = 3.0
#: The block length, in slots, over which a column's errors may be correlated: a quarter of a day.
_BLOCK_SLOTS = 12


@saved("Clock")
@dataclass(frozen=True)
class Clock:
    """How to read a stream's times, and how many rows the reference had in a day."""

    wall: WallClock
    daily_rows: float


def to_slots(seconds: Array) -> Array:
    """Half-hours since a Monday's midnight, or -1 for no time."""
    slots = seconds // SLOT_SECONDS + _MONDAY
    return np.where((slots >= 0) & (slots < 2**31), slots, -1).astype(np.int32)


def slot_start(slot: int) -> float:
    return float((slot - _MONDAY) * SLOT_SECONDS)


def cells_of(slots: Array, count: int) -> Array:
    """For each slot, its row in a table of `count` centres."""
    if count == 1:
        return np.zeros(len(slots), np.int32)
    cells = slots % WEEK
    if count > WEEK + 1:
        today, tomorrow = ((slots - _MONDAY) // DAY + np.array([[0], [1]])).astype("datetime64[D]")
        cells = cells + WEEK * np.select([_begins_a_month(today), _begins_a_month(tomorrow)], [FIRST, LAST])
    return np.where(slots >= 0, cells, count - 1).astype(np.int32)


def _begins_a_month(dates: Array) -> Array:
    return dates == dates.astype("datetime64[M]")


@saved("Expectation")
@dataclass(frozen=True)
class Expectation:
    """The `centres` and `weights` of `scan_kernel`, and their means over all hours.

    A feature that has a cycle has zero weight in a row that has no time.
    """

    means: Array
    centres: Array
    weights: Array
    mean_weights: Array

    @property
    def cyclic(self) -> Array:
        return self.weights[-1] == 0

    def at(self, slots: Array) -> Array:
        """The mean of each feature over rows at these times."""
        cells, counts = np.unique(cells_of(slots[slots >= 0], len(self.centres)), return_counts=True)
        return counts @ self.centres[cells] / counts.sum() if counts.size else self.means

    def residuals(self, features: Array, slots: Array) -> Array:
        """Turn the `features` of rows at these times into residuals, in place."""
        to_residuals(features, cells_of(slots, len(self.centres)), self.centres, self.weights)
        return features


@dataclass(frozen=True)
class Cycles:
    """The expectation fitted to the `whole` reference, and for each fold the one fitted with that fold `held_out`.

    `gains` is the variance of each feature that the day explains, and then what the week and the month add.
    `peak` is a residual's variance at its noisiest hours, over that at all hours.
    """

    whole: Expectation
    held_out: list[Expectation]
    gains: Array
    peak: Array
    daily_rows: float


def fit_cycles(
    chunks: Iterable[tuple[int, Array, Array]], days: float, timed: Array, settled: Array, shares: Array
) -> Cycles:
    """Fit cycles to chunks of (fold, features, slots). `days` is the time that they cover, or 0 without a clock.

    The masks mark features that are undefined without a time (`timed`), that have had their cycles removed already
    (`settled`), and that lie between 0 and 1 (`shares`).
    """
    count = 1 + WEEK * (KINDS_OF_DAY if days >= _FEWEST_FOR_MONTH and len(timed) <= _MOST_MONTHLY else bool(days))
    sums, counts = np.zeros((FOLDS, count, len(timed))), np.zeros((FOLDS, count))
    for fold, features, slots in chunks:
        add_by_cell(features, cells := cells_of(slots, count), sums[fold])
        counts[fold] += np.bincount(cells, minlength=count)
    if days:
        sums[:, -1:, timed] = counts[:, -1:, None] * sums[:, :-1, timed].sum(axis=(0, 1)) / counts[:, :-1].sum()
    means, centres, gains = _fit_centres(sums, counts, days, settled)
    if count > WEEK + 1 and not gains[-1].any():
        sums, counts = _without_calendar(sums), _without_calendar(counts)
        means, centres, gains = _fit_centres(sums, counts, days, settled)
    train_counts = _others(counts)
    if not (cyclic := gains.any(axis=0) | timed).any():
        centres, train_counts = means, train_counts.sum(axis=1, keepdims=True)

    # A share is noisier at hours when it is high. Those hours get less weight, or they would raise most false alarms.
    usual, hourly = (share * (1 - share) + 1e-12 for share in (means.clip(0, 1), centres.clip(0, 1)))
    weights = np.where(shares, np.sqrt(usual / np.maximum(usual, hourly)), 1)
    weights[:, -1:, cyclic] = 0
    hours = train_counts[-1] / train_counts[-1].sum()
    peak = np.where(shares, usual[-1, 0] / (hours @ np.minimum(hourly, usual)[-1]), 1)
    tables = zip(*(each.astype(np.float32) for each in (means[:, 0], centres, weights)), strict=True)
    fits = [Expectation(mean, centre, weight, hours @ weight) for mean, centre, weight in tables]
    return Cycles(fits[-1], fits[:-1], gains, peak, counts.sum() / days if days else 0.0)


def _others(sums: Array) -> Array:
    """For each fold the sum of the others, and lastly that of all."""
    return np.concatenate([sums.sum(axis=0) - sums, sums.sum(axis=0)[None]])


def _without_calendar(sums: Array) -> Array:
    weeks = sums[:, :-1].reshape(len(sums), KINDS_OF_DAY, WEEK, *sums.shape[2:])
    return np.concatenate([weeks.sum(axis=1), sums[:, -1:]], axis=1)


def _fit_centres(sums: Array, counts: Array, days: float, settled: Array) -> tuple[Array, Array, Array]:
    """Means and centres, as `_others` orders them; and the gains. The week is fitted to ordinary days."""
    train_sums, train_counts = _others(sums), _others(counts)
    means = train_sums.sum(axis=1, keepdims=True) / np.maximum(train_counts.sum(axis=1), 1)[:, None, None]
    centres, gains = np.repeat(means, counts.shape[1], axis=1), np.zeros((3, len(settled)))
    kinds = [slice(start, start + WEEK) for start in range(0, counts.shape[1] - 1, WEEK)]

    def best_effect(own: slice, poolings: list[list[int]], block: int) -> tuple[Array, Array]:
        left = train_sums[:, own] - train_counts[:, own, None] * centres[:, own]
        unexplained = (sums[:, own] - counts[:, own, None] * centres[:-1, own]) * ~settled
        return _best_effect(_smoothings(left, train_counts[:, own], poolings), unexplained, counts[:, own], block)

    for poolings in [each for each in _STAGES if days and (each is _DAILY or days >= FEWEST_FOR_WEEK)]:
        effect, gain = best_effect(kinds[0], poolings, _BLOCK_SLOTS)
        centres[:, :-1] += np.tile(effect, (1, len(kinds), 1))
        gains[int(poolings is not _DAILY)] += gain / counts.sum()
    for own in kinds[1:]:
        # These days are few, and each may have a fluctuation of its own.
        effect, gain = best_effect(own, _DAILY, DAY)
        centres[:, own] += effect
        gains[-1] += gain / counts.sum()
    return means, centres, gains


def _smoothings(left: Array, counts: Array, poolings: list[list[int]]) -> Iterator[Array]:
    """Smooth the residuals `left` over pooled days and nearby hours. An unseen hour takes the nearest one's value."""
    apart = np.abs(np.arange(DAY)[:, None] - np.arange(DAY))
    apart = np.minimum(apart, DAY - apart)
    stacked = np.concatenate([left, counts[..., None]], axis=2).reshape(len(left), 7, -1)
    for pooling in poolings:
        groups = np.equal.outer(np.unique(pooling), pooling).astype(float)
        pooled = (groups @ stacked).reshape(len(left), len(groups), DAY, -1)
        for width in _WIDTHS:
            near = (np.exp(-0.5 * (apart / width) ** 2) + 1e-6 * 0.5**apart) @ pooled
            yield (near[..., :-1] / (near[..., -1:] + 1e-18))[:, pooling].reshape(left.shape)


def _best_effect(effects: Iterator[Array], unexplained: Array, counts: Array, block: int) -> tuple[Array, Array]:
    """For each feature, the effect that best predicts the held-out folds, shrunk to suit them; or none."""
    best, best_gain = np.zeros((len(counts) + 1, *unexplained.shape[1:])), np.zeros(unexplained.shape[2])
    for effect in effects:
        products = effect[:-1] * unexplained
        by_fold, power = products.sum(axis=1), np.einsum("fc,fck,fck->k", counts, effect[:-1], effect[:-1]) + 1e-12
        agreement = by_fold.sum(axis=0)
        shrink = np.clip(agreement / power, 0, 1)
        gain = shrink * (2 * agreement - shrink * power)
        # One odd day would pass the first test, since it spans many cells; most folds must agree too.
        proven = agreement > _SIGNIFICANT * np.sqrt(np.einsum("fck,fck->k", products, products)) + 1e-6
        # A slow column's errors are correlated for hours. Each pair of folds counts twice, which doubles the variance.
        errors = products - shrink * counts[..., None] * np.square(effect[:-1])
        blocks = errors.reshape(len(counts), -1, block, errors.shape[2]).sum(axis=2)
        proven &= agreement > _SIGNIFICANT * np.sqrt(2 * np.einsum("fck,fck->k", blocks, blocks))
        proven &= (by_fold > 0).sum(axis=0) >= np.count_nonzero(counts.any(axis=1)) - 1
        better = proven & (gain > best_gain)
        best[..., better], best_gain[better] = effect[..., better] * shrink[better], gain[better]
    return best, best_gain
