"""The signal that asks whether rows come at their usual rate."""

from dataclasses import dataclass, field

import numpy as np

from ...kernels import volume as kernel
from ...kernels.features import TICK
from ...kernels.jit import Array
from ...storage.schemas import saved
from ...tables.times import shown_duration, shown_time
from ..events import VOLUME
from ..reference.cycles import to_slots
from ..reference.volume import Volume
from .base import BACK, OFF, Feed, Finding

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

    def judge(self, feed: Feed) -> list[Finding]:
        if not (volume := feed.baseline.volume) or not feed.times:
            return []
        (times, offsets), findings, start = feed.times, [], 0
        # A row raises at most one event, and the last of each tick may raise one about the columns.
        barred = (feed.timed - feed.first + 1 + np.arange(len(times))) % TICK == 0
        fixed, running = (volume.rates, volume.settings, volume.limits), (self.state, self.recent, self.counts)
        while (place := kernel.count(times[start:], offsets[start:], barred[start:], *fixed, *running)) >= 0:
            start += place + 1
            findings.append(self._finding(volume, feed.timed + start - 1))
        return findings

    def _finding(self, volume: Volume, row: int) -> Finding:
        state = self.state
        seen, expected = state[kernel.SEEN], state[kernel.EXPECTED]
        span, clumping, dispersion = volume.limits[: kernel.LOWEST, int(state[kernel.WINDOW])]
        began = float((state[kernel.NEXT] - span) * volume.width + state[kernel.OFFSET])
        words = (
            f"volume: {seen:,.0f} row{'s' * int(seen != 1)} in the {shown_duration(span * volume.width)} "
            f"from {shown_time(began, volume.width)}, against about {float(f'{expected:.2g}'):,.0f} as a rule"
        )
        distance = float(f"{abs(kernel.score(seen, expected, clumping, dispersion)):.3g}")
        onset, found = max(row - int(seen), 0), OFF if self.is_off else BACK
        return Finding(VOLUME, found, row, onset, None, None, distance=distance, words=words, began=began)
