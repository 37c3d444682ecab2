"""What a signal is, what it is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import pyarrow as pa

from ...kernels.features import TICK
from ...kernels.jit import Array
from ...storage.schemas import saved
from ..batch import Batch
from ..episodes import Episodes
from ..events import DriftEvent, Example
from ..recent import View
from ..reference.baseline import Baseline
from ..reference.cycles import SLOT_SECONDS
from ..reference.distance import RECENT
from ..reference.sample import Reference
from ..settings import Policy, Settings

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
    A break is `explained` if its words name a cause that drift's cannot. It may be the late echo of a change up to
    `memory` rows ago. Findings come at the last row of a tick, except one that goes by the clock: that comes at any
    other row, has the time at which it `began`, and is sent at once.

    A break that `is_fault` cannot be the world's doing, and does not settle unless the user has said when.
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
    is_fault: bool = False
    examples: list[Example] = field(default_factory=list)


@dataclass(slots=True)
class Arrival:
    """The `count` rows from the stream's row `start`, as they came. Plain rows that skipped Arrow have no `batch`."""

    start: int
    count: int
    batch: Batch | None


@dataclass(slots=True)
class Feed(View):
    """The whole ticks that an `arrival` has completed, from the stream's row `start`.

    The stream may be that `of_a_key`, which must keep its state small. `others` names what findings are about beside
    the monitored columns. The `findings` are those that earlier signals have made in these rows.
    """

    start: int
    settings: Settings
    arrival: Arrival
    of_a_key: bool
    others: list[str | None]
    findings: list[Finding]

    def place_of(self, name: str | None) -> int:
        return place_of(name, self.baseline.encoder.sources, self.others)

    @property
    def policy(self) -> Policy:
        return self.settings.policy

    @property
    def first(self) -> int:
        """The stream's row at which watching began."""
        return self.recent.first

    def until(self, row: int, stops: Sequence[int | None]) -> tuple[Array, Array]:
        """The rows and slots from the stream's `row` to the first of the `stops`.

        They are a whole tick at least, whatever the stops, so that no loop over a feed can stand still.
        """
        if row == self.start and not any(stops):
            return self.rows, self.slots
        stop = min(filter(None, stops), default=None)
        own = slice(row - self.start, stop and max(stop, row + TICK) - self.start)
        return self.rows[own], self.slots[own]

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


class Census(Protocol):
    """Gathers what a signal needs of every row of a reference, or of every row of one key there."""

    def add(self, table: pa.Table) -> None: ...

    def fit(self, baseline: Baseline) -> Any:
        """The signal's entry in `Baseline.fits`, whose `str` says what was found. It may raise an `InputError`."""


@dataclass(frozen=True, slots=True)
class Gauge:
    """A metric: one value, or one for each value of a `label`."""

    name: str
    help: str
    values: float | Mapping[str, float]
    label: str | None = None


@dataclass(frozen=True, slots=True)
class Look:
    """The journal is taking a point of this `view`. A regular one is at the end of a feed.

    Points are `interval` rows apart, and this signal's last reading is `age` rows old.
    """

    view: View
    is_regular: bool
    interval: int
    age: float
    episodes: Episodes


class Page(Protocol):
    """What the report offers to a signal's panel. The methods return HTML."""

    @property
    def colours(self) -> tuple[str, str, str]:
        """Those of what was expected, of what was seen, and of an estimate."""

    def readings(self, signal: str) -> Array:
        """A row for each of the signal's readings: its place along the time axis, and then its values."""

    def timeline(self, height: float, draw: Callable[[Any], None], shaded: str) -> str:
        """A figure that `draw` makes on Matplotlib's axes, with the episodes of one kind shaded."""

    def table(self, header: list[str], rows: list[list[str]]) -> str: ...


class Signal(ABC):
    """One question that is asked of a stream. An instance is its running state, and is a saved dataclass.

    Of other signals it knows only their findings. Only `start` and `judge` must be written.
    """

    name: ClassVar[str]
    #: Only a signal about the stream as a whole has this, the report's verdict while it `is_off`. Its findings name no
    #: column, and are sent as events of the kind `name`.
    headline: ClassVar[str] = ""
    #: Whether the report lists those events among the incidents.
    has_episodes: ClassVar[bool] = False
    #: Whether it compares rows with a usual day's, and so gets none from a holiday.
    skips_holidays: ClassVar[bool] = False

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return True

    @classmethod
    def census(cls, settings: Settings, reference: Reference) -> Census | None:
        """An empty one, if the signal has a fit of its own beside the baseline."""
        return None

    @classmethod
    @abstractmethod
    def start(cls, baseline: Baseline, first: int, of_a_key: bool) -> Self | None:
        """The state before the stream's row `first`; None if the baseline has nothing for this signal."""

    @classmethod
    def rows_needed(cls, baseline: Baseline, of_a_key: bool) -> int:
        """How many of the latest rows must be kept for this signal."""
        return RECENT

    @abstractmethod
    def judge(self, feed: Feed) -> list[Finding]:
        """Take all of the feed's rows. The findings must not depend on how the stream is cut into feeds."""

    def needs_batch(self, settings: Settings) -> bool:
        """Whether even plain rows must come with their `Arrival.batch`."""
        return False

    def explain(self, event: DriftEvent, view: View, told: Collection[Hashable]) -> DriftEvent:
        """Add what this signal knows to an event at the end of the view. The columns in `told` have incidents."""
        return event

    def of_a_key(self) -> "Signal":
        """This signal, with no more state than it keeps for each of many keys."""
        return self

    def accept(self, view: View, column: int) -> None:  # noqa: B027 - optional
        """The user has declared a column's latest rows its new normal."""

    @property
    def is_quiet(self) -> bool:
        """Whether the pool's kernel may take a key's rows in the place of `judge`."""
        return False

    @property
    def is_off(self) -> bool:
        return False

    def gauges(self, view: View) -> list[Gauge]:
        return []

    def reading(self, look: Look) -> tuple[float, ...] | None:
        """A few numbers for the journal to keep, from which the `panel` is drawn."""
        return None

    def panel(self, view: View, page: Page) -> str:
        """The signal's part of the report, in HTML."""
        return ""


def place_of(name: str | None, labels: Sequence[Hashable], others: list[str | None]) -> int:
    """A finding's `column`. What is not monitored joins the `others`, where None stands for whole rows."""
    if name in (names := list(map(str, labels))):
        return names.index(name)
    if name not in others:
        others.append(name)
    return len(names) + others.index(name)


def settling_rows(baseline: Baseline) -> int:
    return max(int(_SETTLING_SHARE * baseline.rows), _SOONEST_SETTLING)


def whole_ticks(rows: float) -> int:
    return -int(-rows // TICK) * TICK
