"""What a signal is given, and what it gives back."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...kernels.features import TICK
from ...kernels.jit import Array
from ...storage.schemas import saved
from ..explaining.distance import RECENT
from ..reference.baseline import Baseline
from ..reference.cycles import SLOT_SECONDS

#: What a finding says of its column: it is OFF, or off in a new way (WORSE), or BACK, or has been off for so long
#: that it has SETTLED.
OFF, WORSE, BACK, SETTLED = "off", "worse", "back", "settled"
#: The signal of a finding that foresees a break: a drift that began so suddenly that it will be one if it lasts.
SUSPECT = "suspect"
#: Unless the user says when, a break settles after this share of the reference's rows, and not before so many.
_SETTLING_SHARE, _SOONEST_SETTLING = 1 / 6, 750


@saved("Finding")
@dataclass(frozen=True, slots=True)
class Finding:
    """At the stream's `row`, a `signal` found that a column is in a new `state`, as it has been since `onset`.

    `column` is a place among the monitored ones, or None for the stream as a whole. `where` names a segment.
    `distance` and `words` are the evidence. A column that is back must stay so for `hold` rows to be believed,
    and a suspected break is believed for so many.
    `began` is the onset on the wall clock, if the signal knows that better than its row. A break is `explained`
    if its words name a cause that drift's cannot. It may be the late echo of a change up to `memory` rows ago.
    """

    signal: str
    state: str
    row: int
    onset: int
    column: int | None
    severity: str | None
    where: dict[str, str] | None = None
    distance: float = 0.0
    words: str = ""
    hold: int = 0
    began: float | None = None
    explained: bool = False
    memory: int = 0


@dataclass(frozen=True, slots=True)
class Policy:
    """The settings that bear on findings and events. A change settles after so many rows, or so many seconds.

    Some columns have `own_distances` in place of the `min_distance`.
    """

    min_distance: float = 0.0
    breaks_only: bool = False
    settle_rows: int | None = None
    settle_seconds: float | None = None
    own_distances: tuple[tuple[str, float], ...] = ()
    max_loss: float | Mapping[str, float] | None = None

    def least(self, baseline: Baseline, column: int) -> float:
        return dict(self.own_distances).get(str(baseline.encoder.sources[column]), self.min_distance)

    @property
    def settles(self) -> bool:
        """Whether the user has said when."""
        return bool(self.settle_rows or self.settle_seconds)


@dataclass(slots=True)
class Feed:
    """Encoded `rows` in whole ticks from the stream's row `start`, with their `slots` and the `novel` labels in them.

    `earlier` gives so many of the rows before. `times` are the instants and zones' offsets of the rows from
    `timed` on, which do not wait for a whole tick. Watching began at the row `first`.
    """

    baseline: Baseline
    policy: Policy
    first: int
    start: int
    rows: Array
    slots: Array
    novel: Mapping[int, str]
    earlier: Callable[[int], tuple[Array, Array]]
    timed: int = 0
    times: tuple[Array, Array] | None = None

    @property
    def end(self) -> int:
        return self.start + len(self.rows)

    def until(self, row: int, stops: Iterable[int | None]) -> tuple[Array, Array]:
        """The rows and slots from the stream's `row` to the first of the `stops`.

        They are a whole tick at least, whatever the stops, so that no loop over a feed can stand still.
        """
        end = max(min([self.end, *filter(None, stops)]), row + TICK)
        return self.rows[row - self.start : end - self.start], self.slots[row - self.start : end - self.start]

    def latest(self, end: int, count: int = RECENT) -> tuple[Array, Array]:
        """The rows before the stream's row `end`, oldest first, and their slots; never more than a monitor keeps."""
        own = slice(max(end - self.start - (count := min(count, RECENT)), 0), end - self.start)
        rows, slots = self.earlier(count - (own.stop - own.start))
        return np.concatenate([rows, self.rows[own]]), np.concatenate([slots, self.slots[own]])

    def slot(self, end: int) -> int:
        """The half-hour of the rows just before `end`, or -1. One wrong time among them does not move it."""
        known = (
            sorted(slot for slot in self.latest(end, 2 * TICK)[1].tolist() if slot >= 0) if self.baseline.clock else []
        )
        return known[len(known) // 2] if known else -1

    def settles_at(self, row: int, slot: int, rows: int) -> int:
        """The end of the tick at which a change, found at this row and slot, has lasted long enough.

        That is so many `rows`, unless the policy says otherwise. It is beyond `end` if the time has not come yet.
        """
        policy, clock = self.policy, self.baseline.clock
        if policy.settle_seconds and clock and slot >= 0:
            later = max(row - self.start, 0)
            due = (
                self.slots[later : len(self.rows)].reshape(-1, TICK).min(axis=1)
                > slot + policy.settle_seconds / SLOT_SECONDS - 1
            )
            return self.start + later + TICK * (1 + int(np.append(due, True).argmax()))
        if policy.settle_seconds:
            rows = round(policy.settle_seconds * self.baseline.rows_a_second)
        return max(row + whole_ticks(policy.settle_rows or rows), self.start + TICK)


class Signal(Protocol):
    """The running state of one question. What it has fitted to the reference is in the baseline."""

    def judge(self, feed: Feed) -> list[Finding]:
        """Take all of the feed's rows. The findings must not depend on how the stream is cut into feeds."""


def settling_rows(baseline: Baseline) -> int:
    return max(int(_SETTLING_SHARE * baseline.rows), _SOONEST_SETTLING)


def whole_ticks(rows: float) -> int:
    return -int(-rows // TICK) * TICK
