"""The usual rate of rows at each half-hour of the week, and how far it strays."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import ndimage, optimize, special

from ....errors import InputError
from ....kernels.jit import Array
from ....storage.schemas import saved
from ....tables.time_column import TimeColumn
from ....tables.times import shown_duration
from ....tables.wall_clock import WallClock
from ...reference.baseline import Baseline
from ...reference.cycles import DAY, FEWEST_DAYS, SLOT_SECONDS, to_slots
from ...reference.sample import Reference
from . import kernel

_DAY_SECONDS = DAY * SLOT_SECONDS
#: Bin widths in seconds, each dividing the next. The narrowest that usually holds _ROWS_A_BIN rows is chosen.
_WIDTHS, _ROWS_A_BIN = (1, 10, 60, 300, 1800), 20
_FEWEST_BINS, _MOST_BINS = 24, 20_000
#: A gap of over _GAP_DAYS splits the reference into stretches. A stretch with under the share _STRAY of the rows is
#: taken to have wrong times, and is ignored.
_GAP_DAYS, _STRAY = 7, 0.01
#: Ways to pool the days of the week, from Monday, and widths of smoothing over the day in half-hours.
_POOLS = ([0] * 7, [0, 0, 0, 0, 0, 1, 1], [0, 0, 0, 0, 0, 1, 2], [0, 1, 2, 3, 4, 5, 6])
_SMOOTHINGS = (1000, 3, 1, 0.1)
#: The least relative standard deviation that is assumed for a rate, so that slow growth raises no alarm.
_LEAST_DISPERSION = 0.04
#: A limit is at least this multiple of the reference's most extreme score.
_MARGIN = 1.15
#: A window is too low in any case if its count is below the reference's lowest, for its hours, by this factor.
_FAR_FEWER = 10
#: A bin stays open until all but this share of the reference's rows would have come.
_LATE = 0.01


@saved("Volume")
@dataclass(frozen=True)
class Volume:
    """The fixed arguments of `kernel.count`, and how to read the times."""

    wall: WallClock
    rates: Array
    settings: Array
    limits: Array

    @property
    def width(self) -> float:
        return float(self.settings[kernel.WIDTH])

    def __str__(self) -> str:
        hourly = np.quantile(self.rates, [0, 1]) * 3600 / self.width
        low, high = (f"{round(float(f'{rate:.2g}'), 2):,.10g}" for rate in hourly)
        rates = f"about {low}" if low == high else f"from {low} to {high}"
        return f"the volume is {rates} rows an hour, and is judged every {shown_duration(self.width)}"


def instants_and_offsets(wall: WallClock, column: pa.Array, before: float) -> tuple[Array, Array]:
    """Bins use UTC instants, which daylight saving does not move. Adding the offsets gives wall-clock times."""
    instants = np.floor(wall.instants_in_order(column, before))
    instants = np.where(to_slots(instants) >= 0, instants, np.nan)
    return instants, np.nan_to_num(wall.read(column) - instants)


class Arrivals:
    """A reference's rows, counted in the narrowest bins of which there are not too many."""

    def __init__(self, reference: Reference, time: TimeColumn) -> None:
        self._time, self.wall = time, reference.wall
        #: Spans on the wall clock that were left out of the reference.
        self._holes = reference.exclusion.seconds if reference.exclusion else []
        self._lacks_rows = bool(reference.exclusion and reference.exclusion.rows)
        self.width, self._last = 1, np.nan
        self.bins: Array = np.empty(0, int)
        self.counts: Array = np.empty(0)
        self.offsets: Array = np.empty(0)
        #: For each table: its row count, and the lateness in seconds that all but the share _LATE of its rows stay
        #: within.
        self.lateness: list[tuple[int, float]] = []

    def fit(self, baseline: Baseline) -> Volume:
        if self._lacks_rows:
            raise InputError("with watch_volume, exclude must give times, and not row numbers")
        return fit_volume(self, baseline.calibration.every)

    def add(self, table: pa.Table) -> None:
        if not self.wall or (column := self._time.find(table)) is None:
            return
        instants, offsets = instants_and_offsets(self.wall, column, self._last)
        instants, offsets = instants[timed := ~np.isnan(instants)], offsets[timed]
        self._last = instants[-1] if len(instants) else self._last
        if len(instants) > kernel.RECENT:
            clock = np.maximum.accumulate(ndimage.median_filter(instants, kernel.RECENT))
            self.lateness.append((len(instants), float(np.quantile(clock - instants, 1 - _LATE))))
        bins = np.append(self.bins, instants // self.width).astype(int)
        self._gather(bins, np.append(self.counts, np.ones(len(instants))), np.append(self.offsets, offsets))
        while len(self.bins) > _MOST_BINS and self.width < _WIDTHS[-1]:
            self.widen(_WIDTHS[_WIDTHS.index(self.width) + 1])

    def widen(self, width: int) -> None:
        self._gather(self.bins * self.width // width, self.counts, self.offsets)
        self.width = width

    def _gather(self, bins: Array, counts: Array, offsets: Array) -> None:
        self.bins, first, places = np.unique(bins, return_index=True, return_inverse=True)
        self.counts, self.offsets = np.bincount(places, counts), offsets[first]

    def series(self) -> tuple[Array, Array]:
        """The half-hour slot and the row count of each whole bin in the period covered, including empty bins."""
        gaps = np.flatnonzero(np.diff(self.bins) * self.width > _GAP_DAYS * _DAY_SECONDS) + 1
        stretches = [own for own in np.split(np.arange(len(self.bins)), gaps) if len(own)]
        ranges = [
            np.arange(self.bins[own[0]] + 1, self.bins[own[-1]])
            for own in stretches
            if self.counts[own].sum() >= _STRAY * self.counts.sum()
        ]
        bins = np.concatenate([np.empty(0, int), *ranges])
        near = np.searchsorted(self.bins, bins)
        starts, counts = bins * self.width + self.offsets[near], self.counts[near] * (self.bins[near] == bins)
        for start, end in self._holes:
            outside = (starts + self.width <= start) | (starts >= end)
            starts, counts = starts[outside], counts[outside]
        slots = to_slots(starts)
        # A day without rows is a hole in the reference, unless that day of the week usually has none.
        days, places = np.unique(slots // DAY, return_inverse=True)
        empty = np.bincount(places, counts) == 0
        usual = 2 * np.bincount(days % 7, empty, 7) > np.bincount(days % 7, minlength=7)
        kept = ~(empty & ~usual[days % 7])[places]
        return slots[kept], counts[kept]


def fit_volume(arrivals: Arrivals, every: float) -> Volume:
    """`every` is the false-alarm interval, in rows."""
    wall = arrivals.wall or WallClock()
    if wall.only_dates:
        arrivals.widen(_DAY_SECONDS)
    for width in (each for each in _WIDTHS if each > arrivals.width):
        # Estimate the period covered from the interquartile range of the bins, which stray times do not affect.
        middle = np.ptp(np.quantile(arrivals.bins, [0.25, 0.75])) if len(arrivals.bins) else 0
        if middle * 2 * arrivals.width / width < _FEWEST_BINS or _is_ample(arrivals, 2 * middle):
            break
        arrivals.widen(width)
    slots, counts = arrivals.series()
    if len(counts) < _FEWEST_BINS or not counts.any():
        raise InputError("watch_volume needs a reference that has readable times and covers a longer period")
    rates, expected = _fit_rates(slots, counts)
    spans = [
        span for span in (1, 4, 16, 64, kernel.LONGEST) if span == 1 or span * arrivals.width <= _DAY_SECONDS * 1.5
    ]
    spans = [span for span in spans if span == 1 or 8 * span <= len(counts)]
    chance = min(counts.mean() / every / (2 * len(spans)), 0.01)
    limits = np.array([_fit_window(span, counts, expected, chance) for span in spans]).T
    rows, lateness = np.transpose(arrivals.lateness or [(1, 0)])
    grace = float(np.median(np.repeat(lateness, np.ceil(100 * rows / rows.sum()).astype(int))))
    # Rows that trail by days show a shuffled reference, and not a late stream.
    grace = min(grace * (grace < _DAY_SECONDS), kernel.LONGEST * arrivals.width) + arrivals.width / 10
    return Volume(wall, rates, np.array([arrivals.width, grace], float), np.ascontiguousarray(limits))


def _is_ample(arrivals: Arrivals, bins: float) -> bool:
    """Whether the bins are full enough and not too many, if the reference spans about `bins` of them."""
    filled = len(arrivals.bins) > bins / 2 and np.median(arrivals.counts) >= _ROWS_A_BIN
    return bool(filled and bins <= _MOST_BINS)


def _fit_rates(slots: Array, counts: Array) -> tuple[Array, Array]:
    """The rates that best predict each day from the others; and those predictions, for each bin."""
    days, day_of = np.unique(slots // DAY, return_inverse=True)
    if np.ptp(slots) < FEWEST_DAYS * DAY:
        return np.full(7 * DAY, counts.mean()), np.full(len(counts), counts.mean())
    tallies = np.zeros((2, len(days), DAY))
    np.add.at(tallies[0], (day_of, slots % DAY), counts)
    np.add.at(tallies[1], (day_of, slots % DAY), 1)
    apart = np.abs((np.arange(DAY)[:, None] - np.arange(DAY) + DAY // 2) % DAY - DAY // 2)
    fits = []
    for smoothing in _SMOOTHINGS:
        smooth = tallies @ (np.exp(-0.5 * np.square(apart / smoothing)) + 1e-9)
        everyday = smooth.sum(axis=1, keepdims=True)
        for pool in map(np.array, _POOLS):
            pooled = np.einsum("wd,kdh->kwh", pool[:, None] == pool[days % 7], smooth)
            # A kind of day that no other day shows is taken to be like any day.
            rates, others = _means(pooled, everyday), _means(pooled[:, days % 7] - smooth, everyday - smooth)
            expected = others[day_of, slots % DAY]
            fits.append((np.abs(np.sqrt(counts) - np.sqrt(expected)).mean(), rates.ravel(), expected))
    return min(fits, key=lambda fit: fit[0])[1:]


def _means(tallies: Array, fallback: Array) -> Array:
    sums, bins = np.where(tallies[1] > 0.1, tallies, fallback)
    return np.maximum(sums, 0) / np.maximum(bins, 1e-12)


def _fit_window(span: int, counts: Array, expected: Array, chance: float) -> list[float]:
    """One column of `limits`. `chance` is the probability of a false alarm in one bin, on one side."""
    seen, usual = (np.convolve(each, np.ones(span), "valid") for each in (counts, expected))
    squares = np.square(2 * (np.sqrt(seen + 0.375) - np.sqrt(usual + 0.375)))
    # Hours that never have rows would pass for a stream without noise.
    busy = (usual >= 1) | (usual == usual.max())
    terms = np.column_stack([np.ones(len(usual)), usual])[busy]
    clumping, dispersion = optimize.nnls(terms, np.minimum(squares, np.quantile(squares[busy], 0.99))[busy])[0]
    clumping, dispersion = max(clumping, 1), max(dispersion, _LEAST_DISPERSION**2)
    scores = np.sqrt(squares / (clumping + dispersion * usual)) * np.sign(seen - usual)
    limit = -special.stdtrit(max(busy.sum() / span, 4), chance)
    lowest, typical = min(-limit, _MARGIN * scores.min()), np.median(usual[busy])
    # Where days differ severalfold, even an empty window is within the noise of square roots. Ratios still show it.
    if (fewest := typical * (seen / np.maximum(usual, 1))[usual >= typical].min()) >= _FAR_FEWER:
        lowest = max(
            lowest, min(kernel.score(fewest / _FAR_FEWER, typical, clumping, dispersion), _MARGIN * scores.min())
        )
    return [span, clumping, dispersion, lowest, max(limit, _MARGIN * scores.max())]
