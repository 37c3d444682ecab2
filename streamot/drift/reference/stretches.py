"""Stretches of a reference that are unlike the rest, and leaving them out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from numbers import Integral
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...kernels.jit import Array
from ...storage.schemas import saved
from ...tables.encoding import Encoder
from ...tables.time_column import TimeColumn
from ...tables.times import as_datetime
from ...tables.wall_clock import WallClock
from .cycles import SLOT_SECONDS, slot_start
from .history import History
from .sample import Exclusion, Reference

#: The reference is cut into about `_BLOCKS` blocks, each of at least `_FEWEST_ROWS` rows.
_BLOCKS, _FEWEST_ROWS = 500, 25
#: A block is odd if a statistic lies outside the middle 70% of the blocks by `_BEYOND` times that range, and by at
#: least `_LEAST`: for the mean (in standard deviations), the share of blanks, and the share of repeated values.
_OUTER, _BEYOND, _LEAST = 0.15, 2.0, np.array([1.0, 0.3, 0.4])
_STATISTICS = ["at another level", "mostly blank", "stuck"]
#: A stretch needs `_FEWEST_BLOCKS` odd blocks in a row. In a channel with over `_MOST_STRETCHES`, they count as normal.
_FEWEST_BLOCKS, _MOST_STRETCHES = 2, 3
#: Channels (numbers of an encoded row) beyond this count are not checked.
_MOST_CHANNELS = 512


@saved("OddStretch")
@dataclass(frozen=True)
class OddStretch:
    """A stretch of about `rows` rows, from `start` up to `end` as `exclude` takes them. `words` says what is odd."""

    start: int | str
    end: int | str
    rows: int
    columns: list[str]
    words: str

    @property
    def flag(self) -> str:
        return f"--exclude {self.start}/{self.end}"

    @property
    def notice(self) -> str:
        return (
            f"about {self.rows:,} rows of the reference are unlike the rest: {self.words}. Such a fault would count as "
            f"normal, and smaller changes take longer to see. If it was a fault, leave it out with {self.flag} "
            f"(exclude=[{(self.start, self.end)!r}] in Python)"
        )


def checked_spans(exclude: Any) -> list[list[int | str]] | None:
    """The setting, as a checkpoint can hold it."""
    if exclude is None:
        return None
    advice = (
        "exclude must be pairs of ISO times or of row numbers, from and up to, as in [('2026-01-05', '2026-01-06')]"
    )
    if not isinstance(exclude, list | tuple) or not all(isinstance(e, list | tuple) and len(e) == 2 for e in exclude):
        raise InputError(f"{advice}; got {exclude!r:.80}")
    spans: list[list[Any]] = [[_bound(each) for each in span] for span in exclude]
    for span in spans:
        ends = span if all(type(each) is int for each in span) else _seconds(WallClock(), span)
        if type(span[0]) is not type(span[1]) or not ends[0] < ends[1]:
            raise InputError(f"{advice}; got {tuple(span)!r:.80}")
    return spans


def _bound(value: Any) -> int | str:
    if isinstance(value, Integral) or (isinstance(value, str) and re.fullmatch(r"\d+", value)):
        return int(value)
    return value.isoformat() if isinstance(value, date) else str(value)


def _seconds(wall: WallClock, span: Sequence[Any]) -> list[float]:
    return replace(wall, only_dates=True, spelling=None).read(pa.array(map(str, span))).tolist()


def without_spans(reference: Reference, spans: list[list[int | str]] | None, time: TimeColumn | None) -> Reference:
    if not spans or reference.exclusion:
        return reference
    wall = reference.wall
    rows, times = ([span for span in spans if isinstance(span[0], kind)] for kind in (int, str))
    if times and not (time and wall):
        raise InputError(
            "exclude names times, so the reference needs a time_column that can be read; or give row numbers"
        )
    exclusion = Exclusion(rows, [_seconds(wall, span) for span in times] if wall else [], time, wall)
    kept = exclusion.keeps(reference.sample, reference.numbers)
    if reference.whole is None and kept.all():
        raise InputError(f"exclude leaves out no row of the reference: {spans[0][0]}/{spans[0][1]} is not in it")
    return replace(reference.with_sample_rows(np.flatnonzero(kept)), exclusion=exclusion)


def odd_stretches(history: History, encoder: Encoder, by_time: bool) -> list[OddStretch]:
    size = max(history.rows // _BLOCKS, _FEWEST_ROWS)
    figures, numbers, slots = _blocks(history, size)
    if len(figures) < 8 * _FEWEST_BLOCKS:
        return []
    low, high = np.quantile(figures, [_OUTER, 1 - _OUTER], axis=0)
    beyond = np.maximum(_BEYOND * (high - low), _LEAST[:, None])
    odd = (figures > high + beyond) | (figures < low - beyond)
    odd[:, 0, encoder.categorical[:_MOST_CHANNELS]] = False
    for channel in np.flatnonzero(odd.any(axis=(0, 1))).tolist():
        runs, kept = _runs(odd[:, :, channel].any(axis=1)), np.zeros(len(odd), bool)
        for start, end in runs if len(runs) <= _MOST_STRETCHES else ():
            kept[start:end] = True
        odd[~kept, :, channel] = False
    stretches = []
    for start, end in sorted(_runs(odd.any(axis=(1, 2))), key=lambda run: run[0] - run[1])[:_MOST_STRETCHES]:
        counts, before, after = odd[start:end].sum(axis=0), max(start - 1, 0), min(end, len(odd) - 1)
        causes = {
            encoder.columns[encoder.owners[channel]].name: _STATISTICS[2 - int(counts[::-1, channel].argmax())]
            for channel in np.flatnonzero(counts.any(axis=0)).tolist()
        }
        span: list[Any] = [int(numbers[before, 0]), int(numbers[after, 1]) + 1]
        known = slots[before : after + 1][slots[before : after + 1] >= 0]
        # Rows that are out of order in time can be named only by their numbers.
        if by_time and known.size and np.ptp(known) <= np.ptp(slots[slots >= 0]) / 2:
            ends = slot_start(int(known.min())), slot_start(int(known.max())) + SLOT_SECONDS
            span = [as_datetime(each).isoformat(timespec="minutes") for each in ends]
        words = ", ".join(f"{name!r} is {cause}" for name, cause in list(causes.items())[:5])
        stretches.append(OddStretch(span[0], span[1], (end - start) * size, list(causes), words))
    return stretches


def _blocks(history: History, size: int) -> tuple[Array, Array, Array]:
    """For each block: the three statistics of each channel; and its first and last row's numbers, and slots."""
    figures, ends, held = [], [], None
    for chunk in history.numbered():
        rows, slots, numbers = chunk if held is None else map(np.concatenate, zip(held, chunk, strict=True))
        whole = len(rows) // size * size
        held = rows[whole:], slots[whole:], numbers[whole:]
        blocks = rows[:whole, :_MOST_CHANNELS].reshape(-1, size, min(rows.shape[1], _MOST_CHANNELS))
        blank, repeats = np.isnan(blocks), blocks[:, 1:] == blocks[:, :-1]
        # Clipping keeps a few outliers from making a block odd.
        means = np.where(blank, 0, blocks.clip(-4, 4)).mean(axis=1)
        figures.append(np.stack([means, blank.mean(axis=1), repeats.mean(axis=1)], axis=1))
        ends.append(np.stack([numbers[:whole], slots[:whole]]).reshape(2, -1, size)[..., [0, -1]])
    numbers, slots = np.concatenate(ends, axis=1)
    return np.concatenate(figures), numbers, slots


def _runs(odd: Array) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(odd, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [(start, end) for start, end in edges if end - start >= _FEWEST_BLOCKS]
