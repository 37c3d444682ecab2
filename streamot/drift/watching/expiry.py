"""When a key that has fallen silent is forgotten."""

import time as clock
from dataclasses import dataclass, field, replace

import numpy as np

from ...errors import warn
from ...kernels.jit import Array
from ...storage.schemas import saved
from ...tables.time_column import Reading, TimeColumn
from ..batch import Batch
from ..reference.baseline import Baseline

#: The stream's time is the median of so many latest rows' times, which a few wrong ones cannot move.
_LATEST = 33


def row_times(batch: Batch, time: TimeColumn | None, baseline: Baseline | None) -> Array:
    """In seconds, with NaN for what is no time. Without a time column, all rows have the time of their arrival."""
    if time is None:
        return np.full(len(batch), clock.time())
    if (column := batch.times(time)).null_count == len(column):
        return np.full(len(batch), np.nan)
    reading = Reading(baseline.wall) if baseline and baseline.wall else time.reading(column)
    if not reading.wall or reading.doubtful:
        warn(f"keys cannot expire, because their times are in doubt: {reading.words}")
        return np.full(len(batch), np.nan)
    return np.floor(replace(reading.wall, only_dates=True).instants(column))


def lives(times: Array, last: float | None, silence: float) -> tuple[list[int], float | None]:
    """The places of one key's rows that follow a silence, and its latest time after them all."""
    latest = np.fmax.accumulate(np.append(np.nan if last is None else last, times))
    return np.flatnonzero(times - latest[:-1] > silence).tolist(), None if np.isnan(latest[-1]) else float(latest[-1])


@saved("Hearing", times="heard")
@dataclass
class LastSeen:
    """The stream's `latest` times, and its `times` when each key last had a row, the longest ago first."""

    latest: Array = field(default_factory=lambda: np.empty(0))
    times: dict[str, float] = field(default_factory=dict)

    @property
    def now(self) -> float:
        return float(np.sort(self.latest)[(len(self.latest) - 1) // 2])

    def silent_after(self, times: Array, keys: list[str], silence: float) -> list[str]:
        """Take note of rows of these keys, and forget and return the keys that have been silent for too long."""
        self.latest = np.append(self.latest, times[~np.isnan(times)])[-_LATEST:]
        if not len(self.latest):
            return []
        now, silent = self.now, []
        for key in keys:
            self.times.pop(key, None)
            self.times[key] = now
        for key, then in self.times.items():
            if now - then <= silence:
                break
            silent.append(key)
        for key in silent:
            del self.times[key]
        return silent

    def spares(self, key: str, latest: float | None, silence: float) -> bool:
        """Take a silent key back if its own `latest` time is recent, and not wrongly far ahead.

        The stream's time lags while rows are few, and may have made the key look older than it is.
        """
        if latest is None or not self.now - silence <= latest <= np.median(self.latest[-3:]) + silence:
            return False
        self.times[key] = min(latest, self.now)
        return True
