"""Until when a column is muted."""

import sys
import time as clock
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from numbers import Integral
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.jit import Array
from ...storage.schemas import saved
from ...tables.times import EPOCH, duration_seconds, shown_duration, shown_time
from ...tables.wall_clock import WallClock

#: A timed mute ends after this number of consecutive rows past its end, so that one wrong time cannot end it.
_ROWS_PAST = 3


@saved("Mute")
@dataclass
class Mute:
    """A mute that ends at the stream's `row`.

    That row is unknown while the mute waits for a time in `seconds`, or for the first timed row from which to count a
    `duration`. `past` counts the latest consecutive rows that were past the end time.
    """

    row: int = sys.maxsize
    seconds: float | None = None
    duration: float | None = None
    past: int = 0

    @classmethod
    def until(cls, until: Any, row: int, now: float | None, wall: WallClock | None) -> "Mute":
        """A mute from the stream's `row`, whose time is `now` if known. Without a `wall`, it uses the system clock."""
        if isinstance(until, Integral) and not isinstance(until, bool) and int(until) >= 0:
            return cls(row + int(until))
        now = now if wall else clock.time()
        if isinstance(until, timedelta) or (isinstance(until, str) and until[-1:].isalpha() and "-" not in until):
            duration = duration_seconds("until", until)
            return cls(duration=duration) if now is None else cls(seconds=now + duration)
        try:
            moment = datetime.fromisoformat(until.isoformat() if isinstance(until, date) else str(until))
        except ValueError:
            wanted = "a time such as '2026-03-01', a duration such as '2d', or a number of rows"
            raise InputError(f"until must be {wanted}; got {until!r:.60}") from None
        if not wall:
            return cls(seconds=moment.timestamp())
        return cls(seconds=wall.read_one(moment) if moment.tzinfo else (moment - EPOCH).total_seconds())

    @property
    def is_timed(self) -> bool:
        return self.row == sys.maxsize

    def follow(self, start: int, seconds: Array | None) -> None:
        """Look for the mute's end among rows at these times, from the stream's row `start`."""
        if seconds is None:
            self.row = start if clock.time() >= (self.seconds or 0) else self.row
            return
        timed = np.flatnonzero(~np.isnan(seconds))
        if self.seconds is None and timed.size:
            self.seconds = float(seconds[timed[0]]) + (self.duration or 0)
        early = np.flatnonzero(seconds[timed] < (self.seconds or 0))
        starts, ends = np.append(-self.past, early + 1), np.append(early, len(timed))
        if (long := np.flatnonzero(ends - starts >= _ROWS_PAST)).size:
            self.row = start + int(timed[starts[long[0]] + _ROWS_PAST - 1])
        self.past = int(ends[-1] - starts[-1])

    def __str__(self) -> str:
        if self.seconds is not None:
            return f"until {shown_time(self.seconds)}"
        return f"for {shown_duration(self.duration)}" if self.duration else f"until row {self.row:,}"
