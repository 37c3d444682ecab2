"""When a key that has fallen silent is forgotten."""

import math
import time as clock
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from ...errors import warn
from ...kernels.jit import Array
from ...storage.schemas import saved
from ...tables.time_column import Reading, TimeColumn
from ..batch import Batch
from ..reference.baseline import Baseline

#: The stream's time is the median time of this number of latest rows, which a few wrong times cannot move.
_LATEST = 33
#: Rows between checks for silent keys. They are counted over the stream, so batching makes no difference.
CHECK_EVERY = 32


def row_times(batch: Batch, time: TimeColumn | None, baseline: Baseline | None) -> Array:
    """In seconds, with NaN for unreadable times. Without a time column, all rows have the time of their arrival."""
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
    """The indices of a key's rows that follow a gap longer than `silence`, and its latest time after all of them."""
    latest = np.fmax.accumulate(np.append(np.nan if last is None else last, times))
    return np.flatnonzero(times - latest[:-1] > silence).tolist(), None if np.isnan(latest[-1]) else float(latest[-1])


@saved("Hearing", times="heard")
@dataclass
class LastSeen:
    """The `latest` times of the stream's `rows`.

    `times` has the stream's time at the check that followed each key's last row, and NaN until there is one.
    """

    latest: Array = field(default_factory=lambda: np.empty(0))
    times: dict[str, float] = field(default_factory=dict)
    rows: int = 0

    @property
    def now(self) -> float:
        return _median(self.latest)

    def checks_among(self, count: int) -> range:
        """For each check within the next `count` rows, the number of those rows that come before it."""
        return range(CHECK_EVERY - self.rows % CHECK_EVERY, count + 1, CHECK_EVERY)

    def silent_after(self, times: Array, last_rows: dict[str, int], silence: float) -> list[str]:
        """Take rows that contain no check, or end with one. Forget and return the keys that the check finds silent.

        `last_rows` has the index of each key's last row among them.
        """
        checks, timed = self.checks_among(len(times)), ~np.isnan(times)
        known, ends = np.append(self.latest, times[timed]), len(self.latest) + np.cumsum(timed)
        self.latest, self.rows = known[-_LATEST:].copy(), self.rows + len(times)
        if not checks:
            self.times |= dict.fromkeys(last_rows, math.nan)
            return []
        at_check = cache(lambda index: _median(known[: ends[checks[index] - 1]][-_LATEST:]))
        self.times |= {key: at_check(0) for key, then in self.times.items() if math.isnan(then)}
        self.times |= {key: at_check((row - checks[0]) // CHECK_EVERY + 1) for key, row in last_rows.items()}
        now = self.now
        silent = [key for key, then in self.times.items() if now - then > silence]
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


def _median(times: Array) -> float:
    return float(np.sort(times)[(len(times) - 1) // 2]) if len(times) else math.nan
