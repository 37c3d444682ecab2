"""The signal that asks whether rows come at their usual rate."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ....kernels.features import STRIDE
from ....kernels.jit import Array
from ....storage.schemas import saved
from ....tables.times import DAY_SECONDS, shown_duration, shown_time
from ...holidays import on_holiday
from ...recent import View
from ...reference.baseline import Baseline
from ...reference.cycles import to_slots
from ...reference.sample import Reference
from ...settings import Settings
from ..base import BACK, OFF, Feed, Finding, Gauge, Look, Page, Signal
from . import kernel
from .fit import Arrivals, Volume, instants_and_offsets
from .panel import rates_over_time

#: The number of latest bins that are averaged for the gauges.
_SHOWN_BINS = 4
#: The longest gap in the rows, in days, that holidays can explain.
_LONGEST_GAP = 14


@saved("Meter")
@dataclass
class Meter(Signal):
    """The arrays that `kernel.count` updates."""

    name, headline, has_episodes = "volume", "Volume is off", True

    state: Array = field(default_factory=lambda: np.zeros(kernel.FIELDS))
    recent: Array = field(default_factory=lambda: np.zeros(kernel.RECENT))
    counts: Array = field(default_factory=lambda: np.zeros(kernel.RING, np.float32))

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return settings.watch_volume

    @classmethod
    def reference_pass(cls, settings: Settings, reference: Reference) -> Arrivals | None:
        return Arrivals(reference, settings.time) if settings.time else None

    @classmethod
    def start(cls, baseline: Baseline, first: int, of_a_key: bool) -> "Meter | None":
        return cls() if cls.name in baseline.fits else None

    def needs_batch(self, settings: Settings) -> bool:
        return True

    @property
    def is_off(self) -> bool:
        return bool(self.state[kernel.OFF])

    def gauges(self, view: View) -> list[Gauge]:
        volume, state = view.baseline.fits[self.name], self.state
        if not len(bins := np.arange(max(state[kernel.NEXT] - _SHOWN_BINS, state[kernel.FIRST]), state[kernel.NEXT])):
            return []
        usual = volume.rates[to_slots(bins * volume.width + state[kernel.OFFSET]) % len(volume.rates)].mean()
        seen, hourly = self.counts[bins.astype(int) % kernel.RING].mean(), 3600 / volume.width
        return [
            Gauge("hourly_rows", "The rate of rows by their own times, lately.", hourly * float(seen)),
            Gauge("expected_hourly_rows", "The usual rate at that time.", hourly * float(usual)),
        ]

    def reading(self, look: Look) -> tuple[float, ...] | None:
        """The closed bins' seconds, rows and expected rows. These totals are known only at the end of a feed."""
        return tuple(self.state[kernel.ALL_SECONDS :].tolist()) if look.is_regular else None

    def panel(self, view: View, page: Page) -> str:
        return rates_over_time(page, self.name)

    def judge(self, feed: Feed) -> list[Finding]:
        volume, arrival, time = feed.baseline.fits[self.name], feed.arrival, feed.settings.time
        if arrival.batch is None or not time:
            return []
        timed, findings, start = int(self.state[kernel.TIMED]), [], 0
        last = self.recent[(timed - 1) % kernel.RECENT] if timed else np.nan
        times, offsets = instants_and_offsets(volume.wall, arrival.batch.times(time), last)
        # A row raises at most one event, and the last of each stride may raise one about the columns.
        barred = (arrival.start - feed.first + 1 + np.arange(len(times))) % STRIDE == 0
        holidays = self._holidays(feed.settings.holidays, times)
        fixed, running = (
            (holidays, volume.rates, volume.settings, volume.limits),
            (self.state, self.recent, self.counts),
        )
        while (place := kernel.count(times[start:], offsets[start:], barred[start:], *fixed, *running)) >= 0:
            start += place + 1
            findings.append(self._finding(volume, arrival.start + start - 1))
        return findings

    def _holidays(self, holidays: Any, times: Array) -> Array:
        """The holidays among the days of these rows, and among the preceding days, which may have had no rows."""
        if not holidays:
            return np.empty(0)
        days = np.unique(np.append(times[~np.isnan(times)], self.state[kernel.CLOCK]) // DAY_SECONDS)
        days = np.unique(days[:, None] + np.arange(-_LONGEST_GAP, 2))
        return days[on_holiday(holidays, days * DAY_SECONDS)]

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
        return Finding(self.name, found, row, onset, None, None, distance=distance, words=words, began=began)
