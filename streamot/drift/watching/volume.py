"""The running count of a stream's rows, and the events that come of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...kernels import volume as kernel
from ...kernels.jit import Array
from ...storage.state import saved
from ...tables.times import shown_duration, shown_time
from ..events import VOLUME, VOLUME_RECOVERED, DriftEvent
from ..reference.cycles import to_slots
from ..reference.volume import Volume

#: The present rate is the mean of so many bins.
_SHOWN_BINS = 4


@saved("Meter")
@dataclass
class Meter:
    """The arrays that `kernels.volume.count` updates."""

    state: Array = field(default_factory=lambda: np.zeros(kernel.FIELDS))
    recent: Array = field(default_factory=lambda: np.zeros(kernel.RECENT))
    counts: Array = field(default_factory=lambda: np.zeros(kernel.RING, np.float32))

    @property
    def is_off(self) -> bool:
        return bool(self.state[kernel.OFF])

    @property
    def totals(self) -> tuple[float, ...]:
        """The seconds that were judged, their rows, and the usual number."""
        return tuple(self.state[kernel.ALL_SECONDS :].tolist())

    def latest(self, volume: Volume) -> tuple[float, float] | None:
        """The rows an hour in the last few closed bins, and the usual number."""
        bins = np.arange(max(self.state[kernel.NEXT] - _SHOWN_BINS, self.state[kernel.FIRST]), self.state[kernel.NEXT])
        if not len(bins):
            return None
        usual = volume.rates[to_slots(bins * volume.width + self.state[kernel.OFFSET]) % len(volume.rates)]
        hourly = 3600 / volume.width
        return hourly * float(self.counts[bins.astype(int) % kernel.RING].mean()), hourly * float(usual.mean())

    def count(
        self, volume: Volume, times: Array, offsets: Array, barred: Array, row: int, time_at: Callable[[int], Any]
    ) -> list[tuple[DriftEvent, float]]:
        """Events, each with the wall clock's time at which its window began. The rows start at the stream's `row`."""
        events, start = [], 0
        fixed, running = (volume.rates, volume.settings, volume.limits), (self.state, self.recent, self.counts)
        while (place := kernel.count(times[start:], offsets[start:], barred[start:], *fixed, *running)) >= 0:
            start += place + 1
            events.append(self._event(volume, row + start - 1, time_at(row + start - 1)))
        return events

    def _event(self, volume: Volume, row: int, time: Any) -> tuple[DriftEvent, float]:
        state = self.state
        seen, expected = state[kernel.SEEN], state[kernel.EXPECTED]
        span, clumping, mood = volume.limits[: kernel.LOWEST, int(state[kernel.WINDOW])]
        began = float((state[kernel.NEXT] - span) * volume.width + state[kernel.OFFSET])
        words = (
            f"volume: {seen:,.0f} row{'s' * int(seen != 1)} in the {shown_duration(span * volume.width)} "
            f"from {shown_time(began, volume.width)}, against about {float(f'{expected:.2g}'):,.0f} as a rule"
        )
        distance = float(f"{abs(kernel.score(seen, expected, clumping, mood)):.3g}")
        kind = VOLUME if self.is_off else VOLUME_RECOVERED
        return DriftEvent(kind, row, max(row - int(seen), 0), distance, [], [words], time), began
