"""The interface of a signal: the `Signal` base class, its input (`Feed`) and its output (`Finding`)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import pyarrow as pa

from ...kernels.features import STRIDE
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

#: The states that a finding reports: its column is OFF (drifted or broken), off in a new way (WORSE), BACK to normal,
#: or off for so long that the change has SETTLED as the new normal.
OFF, WORSE, BACK, SETTLED = "off", "worse", "back", "settled"
#: The `signal` of a finding that predicts a break: a drift that began so suddenly that it will be a break if it lasts.
SUSPECT = "suspect"
#: By default a break settles after this share of the reference's row count, or after _SOONEST_SETTLING rows if that is
#: more.
_SETTLING_SHARE, _SOONEST_SETTLING = 1 / 6, 750


@saved("Finding")
@dataclass(frozen=True, slots=True)
class Finding:
    """At the stream's `row`, a `signal` found that a column is in a new `state`, as it has been since `onset`.

    `column` is an index among the monitored columns, or None for the stream as a whole. `where` names a segment.
    `distance` and `words` are the evidence. `hold` is the number of rows for which a column must stay back before its
    recovery counts, or for which a suspected break stays in force.

    A break is `explained` if its `words` name a cause that a drift finding could not. It may be a delayed effect of a
    change up to `memory` rows ago. A break that `is_fault` cannot be a real change in the population, and settles only
    if the user has said when.

    Findings are made at the last row of a stride. The exception is a finding that goes by the clock: it is made at any
    other row, carries the time at which it `began`, and is sent at once.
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
    """The whole strides that an `arrival` has completed, from the stream's row `start`.

    `of_a_key` is true if the stream is one of many keys, and so must keep its state small. `others` lists the subjects
    of findings that are not monitored columns. `findings` holds what earlier signals have found in these rows.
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
        """The rows and their time slots, from the stream's `row` to the first of the `stops`.

        At least one whole stride is returned, whatever the stops, so that a loop over a feed always advances.
        """
        if row == self.start and not any(stops):
            return self.rows, self.slots
        stop = min(filter(None, stops), default=None)
        own = slice(row - self.start, stop and max(stop, row + STRIDE) - self.start)
        return self.rows[own], self.slots[own]

    def settles_at(self, row: int, slot: int, rows: int) -> int:
        """The end of the stride at which a change, found at this row and slot, has lasted long enough to settle.

        That takes `rows` rows, unless the policy says otherwise. The result is beyond `end` if it is not yet due.
        """
        policy, clock = self.policy, self.baseline.clock
        if policy.settle_seconds and clock and slot >= 0:
            later = max(row - self.start, 0)
            due = (
                self.slots[later : len(self.rows)].reshape(-1, STRIDE).min(axis=1)
                > slot + policy.settle_seconds / SLOT_SECONDS - 1
            )
            return self.start + later + STRIDE * (1 + int(np.append(due, True).argmax()))
        if policy.settle_seconds:
            rows = round(policy.settle_seconds * self.baseline.rows_a_second)
        return max(row + whole_strides(policy.settle_rows or rows), self.start + STRIDE)


class ReferencePass(Protocol):
    """A pass that gathers a signal's statistics over all rows of a reference, or of one key in it."""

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
    """A request for a reading, made when the report log records a point of this `view`.

    A regular point is at the end of a feed. Points are `interval` rows apart, and this signal's last reading is `age`
    rows old.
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
        """The colours of expected values, of observed values, and of estimates."""

    def readings(self, signal: str) -> Array:
        """A row for each of the signal's readings: its position on the time axis, and then its values."""

    def timeline(self, height: float, draw: Callable[[Any], None], shaded: str) -> str:
        """A figure that `draw` makes on Matplotlib's axes, with the episodes of one kind shaded."""

    def table(self, header: list[str], rows: list[list[str]]) -> str: ...


class Signal(ABC):
    """One test of a stream. An instance is the test's running state, and is a saved dataclass.

    A signal sees other signals only through their findings. A subclass needs to define only `start` and `judge`.
    """

    name: ClassVar[str]
    #: The report's verdict while the signal `is_off`. Only signals about the stream as a whole have one. Their findings
    #: name no column, and are sent as events of the kind `name`.
    headline: ClassVar[str] = ""
    #: Whether the report lists those events among the incidents.
    has_episodes: ClassVar[bool] = False
    #: Whether it compares rows with a usual day's, and so gets none from a holiday.
    skips_holidays: ClassVar[bool] = False

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return True

    @classmethod
    def reference_pass(cls, settings: Settings, reference: Reference) -> ReferencePass | None:
        """A new reference pass, if the signal needs a fit of its own in addition to the baseline."""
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
        """Process all of the feed's rows. The findings must not depend on how the stream is cut into feeds."""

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
        """Whether the pool's kernel may take a key's rows instead of `judge`."""
        return False

    @property
    def is_off(self) -> bool:
        return False

    def gauges(self, view: View) -> list[Gauge]:
        return []

    def reading(self, look: Look) -> tuple[float, ...] | None:
        """A few numbers for the report log to keep, from which the `panel` is drawn."""
        return None

    def panel(self, view: View, page: Page) -> str:
        """The signal's part of the report, in HTML."""
        return ""


def place_of(name: str | None, labels: Sequence[Hashable], others: list[str | None]) -> int:
    """A finding's `column` index. An unmonitored name is added to `others`, where None stands for whole rows."""
    if name in (names := list(map(str, labels))):
        return names.index(name)
    if name not in others:
        others.append(name)
    return len(names) + others.index(name)


def settling_rows(baseline: Baseline) -> int:
    return max(int(_SETTLING_SHARE * baseline.rows), _SOONEST_SETTLING)


def whole_strides(rows: float) -> int:
    return -int(-rows // STRIDE) * STRIDE
