"""A bounded record of a monitor's past, from which its report is drawn."""

import sys
from dataclasses import dataclass, field

from ...kernels.jit import Array
from ...storage.state import saved
from ..events import DriftEvent
from ..explaining.distance import FEWEST_MEASURED, RECENT
from ..reference.baseline import Baseline
from .watch import Watch

MOST_POINTS, MOST_EVENTS = 192, 100


@saved("Stretch")
@dataclass(frozen=True)
class Stretch:
    """Encoded rows that end before the stream's row `end`, the unseen labels among them, and their slots."""

    end: int
    distance: float
    rows: Array
    novel: dict[int, str]
    slots: Array

    @classmethod
    def of(cls, watch: Watch, count: int = RECENT, distance: float = 0.0) -> "Stretch":
        rows, slots = watch.latest(max(count, FEWEST_MEASURED))
        return cls(watch.end, distance, rows, dict(watch.novel), slots)


@saved("Journal")
@dataclass
class Journal:
    """The distance every `interval` rows, which doubles as the stream grows, and the latest events.

    `worst` is the farthest stretch seen during a drift from the present reference. Monitors of
    single keys have their journal `off`.
    """

    off: bool = False
    interval: int = 64
    due: int = 0
    points: list[tuple[int, float]] = field(default_factory=list)
    events: list[DriftEvent] = field(default_factory=list)
    drifts: int = 0
    worst: Stretch | None = None

    @classmethod
    def switched_off(cls) -> "Journal":
        return cls(off=True, due=sys.maxsize)

    def begin(self, watch: Watch) -> None:
        self.due, self.worst = sys.maxsize if self.off else watch.end + 64, None

    def note(self, event: DriftEvent, watch: Watch) -> None:
        if self.off:
            return
        self.events = [*self.events[1 - MOST_EVENTS :], event]
        self.due = min(self.due, watch.end + 256)
        if event.kind == "drift":
            self.drifts += 1
            # Until there is a longer look at the drift, the rows that raised the alarm stand for it.
            if self.worst is None:
                self.worst = Stretch.of(watch, watch.end - event.onset)

    def measure(self, baseline: Baseline, watch: Watch) -> None:
        distance = baseline.distance(*watch.latest())
        self.points.append((watch.end - 1, round(distance, 4)))
        if len(self.points) > MOST_POINTS:
            self._thin()
        self.due = watch.end + self.interval
        if watch.drifting and (self.worst is None or distance > self.worst.distance):
            self.worst = Stretch.of(watch, watch.end - self.events[-1].onset, distance)

    def _thin(self) -> None:
        """Keep the highest point in each of half as many spans, so that short drifts stay in sight."""
        self.interval = max(
            self.interval, (self.points[-1][0] - self.points[0][0]) // (MOST_POINTS // 2) // 64 * 64 + 64
        )
        spans: dict[int, tuple[int, float]] = {}
        for point in sorted(self.points, key=lambda point: point[1]):
            spans[point[0] // self.interval] = point
        self.points = sorted(spans.values())
