"""What is fitted for finding breaks: each column's scale and cycle, the segments, and the reference's records.

A track is the series of one column, in all rows or in one segment.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ....kernels.features import MOST_LABELS, STRIDE
from ....kernels.jit import Array
from ....kernels.simd import PAD, padded
from ....storage.schemas import saved
from ....storage.state import digest
from ....tables.columns import VECTOR
from ....tables.encoding import Encoder
from ...reference.cycles import cells_of, fit_cycles
from ...reference.distance import Wasserstein
from ...reference.levels import level_width
from ..shift.fit.dynamics import only_repeats
from ..shift.fit.features import FeatureMap
from . import track_kernel as kernel
from .kernel import ALIKE, CENTRE, CHANNEL, GAIN, KIND, SMALL, ZERO, follow, new_scratch

#: A label defines a segment if its share lies between these bounds, and it has _FEWEST_ROWS rows in the reference.
_LEAST_SHARE, _MOST_SHARE, _FEWEST_ROWS = 0.02, 0.9, 100
#: The label's share must also stay within the factor _STEADY of its mean in each of _PARTS parts of the reference.
_STEADY, _PARTS = 3, 8
#: The largest segments are followed, up to MOST_SEGMENT_TRACKS tracks in all, which bounds the state of a key.
MOST_SEGMENT_TRACKS = 192
#: The number of quantiles kept for each track, to describe its values before a break.
_QUANTILES = 64
#: A column's scale is the width of its middle 80% over _MIDDLE, which is that width for a standard normal. It is at
#: least _LEAST_SCALE of the column's standard deviation.
_MIDDLE, _LEAST_SCALE = 2.56, 0.1
#: This share of the median magnitude is added to each magnitude, so that zeros have a logarithm.
_SMALL = 0.1
#: A column with long regimes, or a slow one that leaps, sets records faster than the limits assume. Its false-alarm
#: interval is multiplied by this factor.
_RARER_WITH_REGIMES = 10
#: A column leaps if one step in 1,000 exceeds this multiple of its steps' upper quartile. For normal steps it is under
#: 3.
_LEAP = 5
#: Repeated rows also set records faster. This is the number of rows that are examined for them.
_REPEAT_ROWS = 16_384
#: Without the reference's rows, records come from _MADE_UP_ROWS simulated rows, each counted as _WORTH of a real one.
_MADE_UP_ROWS, _WORTH = 2048, 1 / 8
#: How far the stream may begin from the reference's mean, by statistic, where the reference cannot show that.
_UNKNOWN_EXTENT = np.array([2.5, 1.0, 0.5, 0.3], np.float32)


@saved("Tracks")
@dataclass(frozen=True)
class Tracks:
    """The tables of `breaks.kernel`, and the state in which the tracks `start`.

    Each group has its share of the rows in `shares`, and each track its `quantiles` in the reference, or NaN.
    """

    columns: Array
    offsets: Array
    segments: Array
    places: Array
    far: Array
    start: Array
    shares: Array
    quantiles: Array

    @cached_property
    def tables(self) -> tuple[Array, ...]:
        return self.columns, self.offsets, self.segments, self.places, self.far

    def scratch(self) -> tuple[Array, ...]:
        return new_scratch(self.columns, self.segments)

    @cached_property
    def layout(self) -> str:
        """A digest of the layout. States of tracks with different layouts are not interchangeable."""
        return digest([self.segments, self.places, len(self.offsets)])

    @cached_property
    def owners(self) -> list[tuple[int, int]]:
        """The group and the column of each track."""
        return [(group, column) for group, column in np.argwhere(self.places >= 0).tolist()]

    def channel(self, column: int) -> int:
        return int(self.columns[CHANNEL, column])

    def kind(self, column: int) -> int:
        return int(self.columns[KIND, column])

    def members(self, group: int, rows: Array) -> Array:
        """Whether each row is in a group."""
        return (
            rows[:, self.segments[group - 1, 0]] == self.segments[group - 1, 1] if group else np.ones(len(rows), bool)
        )

    def summaries(self, column: int, values: Array, slots: Array) -> Array:
        """The kernel's row summaries for successive values of a track."""
        present, summaries = ~np.isnan(values), np.zeros((len(values), PAD))
        if self.kind(column) == kernel.LABELS:
            summaries = (
                np.where(values >= MOST_LABELS, kernel.SIZE, np.minimum(values, kernel.BINS - 1))[:, None]
                == np.arange(PAD)
            ) / 2
        else:
            offsets = np.nan_to_num(self.offsets[cells_of(slots, len(self.offsets)), :, column])
            y, size = np.array(transformed(self.columns[:, column], values)) - offsets.T
            summaries = np.clip(y[:, None] - kernel.VECTORS[0], 0, kernel.VECTORS[1])
            summaries[:, kernel.SIZE] = size
        steps = np.abs(np.diff(values[present], prepend=np.inf))
        summaries[present, kernel.REPEAT] = steps <= self.columns[ALIKE, column]
        summaries[:, kernel.PRESENT], summaries[~present], summaries[:, kernel.ROWS] = 1, 0, 1
        return summaries


def transformed(columns: Array, values: Array) -> tuple[Array, Array]:
    values = values.astype(float)
    y = np.arcsinh(np.clip((values - columns[CENTRE]) * columns[GAIN], -1e9, 1e9))
    return y, np.log(np.clip(np.abs(values - columns[ZERO]) + columns[SMALL], 1e-20, 1e20))


def _scales(encoder: Encoder, quantiles: Array) -> Array:
    count = len(encoder.columns)
    channels, table = np.searchsorted(encoder.owners, np.arange(count)), np.zeros((ALIKE + 1, padded(count)))
    for column, (channel, each) in enumerate(zip(channels.tolist(), encoder.columns, strict=True)):
        values, zero = quantiles[channel].astype(float), -encoder.centre[channel] / encoder.scale[channel]
        kind = kernel.LABELS if each.is_labelled else kernel.VECTOR if each.kind == VECTOR else kernel.NUMBERS
        low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
        scale = max((high - low) / _MIDDLE, _LEAST_SCALE) if high > low else 1
        sizes = np.abs(values - zero)
        # Where values have both signs, a mere shift changes the size of those near zero by any factor.
        signed = low < zero < high
        small = np.median(sizes[sizes > 1e-5]) * (1 if signed else _SMALL) if sizes.max() > 1e-5 else 1
        alike = level_width(values) * (kind == kernel.NUMBERS)
        table[:, column] = channel, kind, middle, 1 / scale, np.clip(zero, -1e30, 1e30), min(small, 1e30), alike
    return table.astype(np.float32)


def _laid_out(encoder: Encoder, wasserstein: Wasserstein, shares: dict[tuple[int, int], float]) -> Tracks:
    """Tracks that know nothing yet, for the largest of these segments."""
    count = len(encoder.columns)
    chosen = sorted(shares, key=lambda each: -shares[each])[: MOST_SEGMENT_TRACKS // max(count - 1, 1) * (count > 1)]
    followed = np.ones((len(chosen) + 1, count), bool)
    followed[np.arange(1, len(followed)), encoder.owners[[channel for channel, _ in chosen]]] = False
    places = np.where(followed, np.cumsum(followed).reshape(followed.shape) - 1, -1)
    start = np.zeros((followed.sum(), kernel.FIELDS), np.float32)
    start[:, kernel.LAST], start[:, kernel.BUDGET_SPLIT] = np.nan, count
    levels_apart = np.round(-np.log([shares[each] for each in chosen]) / np.log(4))
    start[count:, kernel.IN_SEGMENT] = 1 + np.repeat(levels_apart, count - 1)
    columns = _scales(encoder, wasserstein.quantiles)
    return Tracks(
        columns,
        np.zeros((1, 2, columns.shape[1]), np.float32),
        np.array(chosen, np.int64).reshape(-1, 2),
        places,
        np.zeros((len(start), kernel.STUCK), np.float32),
        start,
        np.array([1, *(shares[each] for each in chosen)]),
        np.full((len(start), _QUANTILES), np.nan, np.float32),
    )


def _label_shares(encoder: Encoder, by_channel: Array) -> dict[tuple[int, int], float]:
    """By channel and label, the shares that are neither rare nor nearly all."""
    found = dict[tuple[int, int], float]()
    for channel in np.flatnonzero(encoder.categorical & (encoder.owners < len(encoder.direct))).tolist():
        codes = by_channel[channel]
        shares = np.bincount(codes[codes < MOST_LABELS].astype(int)) / len(codes)
        found |= {(channel, code): share for code, share in enumerate(shares.tolist())}
    return {each: share for each, share in found.items() if _LEAST_SHARE <= share <= _MOST_SHARE}


def restart(tracks: Array, summary: Array, rows: float = np.inf) -> None:
    """Reset the past of one track, or of several, to `rows` rows with this mean summary."""
    weights = np.repeat(-np.expm1(-rows / kernel.SPANS), PAD)
    tracks[..., kernel.LEVELS : kernel.NORMAL] = np.tile(summary, len(kernel.SPANS)) * weights
    tracks[..., kernel.PEAK : kernel.LAST] = tracks[..., kernel.AGE] = 0


def _learn_records(tracks: Tracks, chunks: Iterable[tuple[Array, Array]]) -> None:
    """Follow these rows and slots, and start from the records that they set."""
    state = tracks.start.copy()
    tables: tuple[Any, ...] = *tracks.tables, 0.0, state, *tracks.scratch()
    for chunk, times in chunks:
        follow(chunk[: len(chunk) // STRIDE * STRIDE], np.array(times), *tables)
    for learned, pending, size in [
        (kernel.RECORD, kernel.PEAK, PAD),
        (kernel.LONGEST, kernel.RUN, 2),
        (kernel.FARTHEST, kernel.FARTHEST_LATELY, 1),
    ]:
        tracks.start[:, learned : learned + size] = np.maximum(*(state[:, at : at + size] for at in (learned, pending)))
    tracks.start[:, kernel.SEEN] = state[:, kernel.SEEN]


def unlearned_tracks(encoder: Encoder, wasserstein: Wasserstein) -> Tracks:
    """For a reference of which only the quantiles are left.

    The records begin as those of made-up rows, and the stream will raise them. There are no segments, since
    nothing tells how far their rows fluctuate.
    """
    tracks = _laid_out(encoder, wasserstein, {})
    random, (channels, count) = np.random.default_rng(0), wasserstein.quantiles.shape
    # A normal AR(1) series with this coefficient has the column's mean step.
    coefficients = np.clip(1 - np.pi * wasserstein.steps**2 / 4, 0, 0.999) * ~wasserstein.discrete
    series = random.normal(size=(_MADE_UP_ROWS, channels))
    for row in range(1, len(series)):
        series[row] = coefficients * series[row - 1] + np.sqrt(1 - coefficients**2) * series[row]
    rows = wasserstein.quantiles[np.arange(channels), np.minimum(special.ndtr(series) * count, count - 1).astype(int)]
    rows = np.where(random.random(rows.shape) < wasserstein.blanks, np.nan, rows).astype(np.float32)
    slots, columns = np.full(len(rows), -1, np.int32), len(encoder.columns)
    for column in range(columns):
        summary = tracks.summaries(column, rows[:, tracks.channel(column)], slots).mean(axis=0)
        tracks.start[column, kernel.NORMAL : kernel.BROKEN] = summary
        restart(tracks.start[column], summary)
    _learn_records(tracks, [(rows, slots)])
    tracks.start[:, kernel.SEEN] *= _WORTH
    tracks.far[:] = np.tile(_UNKNOWN_EXTENT, kernel.WINDOWS)
    return tracks


def fit_tracks(
    encoder: Encoder,
    wasserstein: Wasserstein,
    rows: Array,
    slots: Array,
    chunks: Callable[[], Iterator[tuple[int, Array, Array]]],
    days: float,
    feature_map: FeatureMap,
    regimes: Array | None,
) -> Tracks:
    """Fit to a sample of `rows`, and `chunks` of the whole reference, each with its fold and its slots."""

    def is_steady(channel: int, code: int, share: float) -> bool:
        parts = np.array([part.mean() for part in np.array_split(rows[:, channel] == code, _PARTS)]) / share
        return share * len(rows) >= _FEWEST_ROWS and parts.min() > 1 / _STEADY and parts.max() < _STEADY

    shares, wanders = _label_shares(encoder, rows.T), feature_map.wanders
    tracks = _laid_out(encoder, wasserstein, {each: share for each, share in shares.items() if is_steady(*each, share)})
    tracks = replace(tracks, offsets=_hourly_offsets(tracks, rows, chunks, days, wanders)) if days else tracks
    for group, places in enumerate(tracks.places):
        own = np.flatnonzero(tracks.members(group, rows))
        for column in np.flatnonzero(places >= 0).tolist():
            values = rows[own, tracks.channel(column)]
            tracks.start[places[column], kernel.NORMAL : kernel.BROKEN] = tracks.summaries(
                column, values, slots[own]
            ).mean(0)
            if (known := np.sort(values[~np.isnan(values)])).size:
                tracks.quantiles[places[column]] = known[
                    (2 * np.arange(_QUANTILES) + 1) * len(known) // (2 * _QUANTILES)
                ]

    restart(tracks.start, tracks.start[:, kernel.NORMAL : kernel.BROKEN])
    _learn_records(tracks, ((chunk, times) for _, chunk, times in chunks()))
    usual, largest = np.quantile(np.nan_to_num(np.abs(np.diff(rows, axis=0))), [0.75, 0.999], axis=0)
    volatile = feature_map.slow & ~wanders & (largest > _LEAP * usual)
    volatile |= only_repeats(np.nan_to_num(rows[:_REPEAT_ROWS])) & ~feature_map.discrete
    volatile |= regimes is not None and regimes > kernel.SPANS[1]
    for track, (_, column) in enumerate(tracks.owners):
        if volatile[tracks.channel(column)]:
            tracks.start[track, kernel.BUDGET_SPLIT] *= _RARER_WITH_REGIMES
        tracks.start[track, kernel.VOLATILE] = (volatile | wanders)[tracks.channel(column)]
        if wanders[tracks.channel(column)]:
            tracks.far[track] = np.maximum(tracks.far[track], np.tile(_UNKNOWN_EXTENT, kernel.WINDOWS))
            # A random walk goes twice as far in four times the rows, which a short reference cannot show.
            records = tracks.start[track, kernel.RECORD : kernel.PEAK].reshape(kernel.WINDOWS, -1)[:, : kernel.REPEATS]
            for window in range(1, kernel.WINDOWS):
                records[window] = np.maximum(records[window], 2 * records[window - 1])
    return tracks


def _hourly_offsets(
    tracks: Tracks, sample: Array, chunks: Callable[[], Iterator[tuple[int, Array, Array]]], days: float, wanders: Array
) -> Array:
    """What each half-hour of the week adds to each number's y and size. Cyclic columns get NaN for untimed rows."""
    count = tracks.places.shape[1]
    numbers = [c for c in range(count) if tracks.kind(c) == kernel.NUMBERS and not wanders[tracks.channel(c)]]
    if not numbers:
        return tracks.offsets
    columns, none = tracks.columns[:, numbers], np.zeros(2 * len(numbers), bool)

    def side_by_side(rows: Array) -> Array:
        return np.hstack(transformed(columns, rows[:, columns[CHANNEL].astype(int)]))

    usual = side_by_side(sample)
    usual = np.nansum(usual, axis=0) / np.maximum(np.isfinite(usual).sum(axis=0), 1)
    centred = ((fold, np.nan_to_num(side_by_side(rows) - usual).astype(np.float32), at) for fold, rows, at in chunks())
    hours = fit_cycles(centred, days, none, none, none).whole
    offsets = np.zeros((len(hours.centres), 2, tracks.columns.shape[1]), np.float32)
    offsets[..., numbers] = (hours.centres - hours.means).reshape(len(offsets), 2, -1)
    offsets[-1, :, np.compress(hours.cyclic.reshape(2, -1).any(axis=0), numbers)] = np.nan
    return offsets
