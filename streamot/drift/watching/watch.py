"""The small running state of one stream against a baseline: its latest rows, its signals and its incidents."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar, cast

import numpy as np

from ...kernels.features import MOST_LABELS, TICK
from ...kernels.jit import Array
from ...kernels.recent import remember
from ...storage.schemas import saved
from ..events import DRIFT, DriftEvent
from ..incidents import Cause, Incidents
from ..reference.baseline import Baseline
from ..reference.distance import RECENT
from ..settings import Settings
from ..signals.base import OFF, WORSE, Arrival, Feed, Finding, Signal
from ..signals.breaks.signal import Breaks
from ..signals.registry import SIGNALS
from ..signals.schema.signal import Schema
from ..signals.shift.signal import Shift
from ..topic_words import EXAMPLES, describe_summary

SomeSignal = TypeVar("SomeSignal", bound=Signal)


@dataclass(frozen=True, slots=True)
class View:
    """A stream as it was before its row `end`. `latest` gives so many of its last rows, and their slots."""

    baseline: Baseline
    end: int
    latest: Callable[[int], tuple[Array, Array]]
    novel: Mapping[int, str]

    def distance_since(self, row: int) -> float:
        return self.baseline.distance(*self.latest(self.end - row))


@saved("Watch")
@dataclass
class Watch:
    """Watching began at the stream's row `first`. So many rows have been `seen` since, and some are `waiting` for a
    whole tick. `novel` names the hashes of unseen labels among the `recent` rows.

    The `incidents` send events. Drift that sends none, because only breaks are wanted, is in the `background`.
    A state that was stored without some of its `signals` lacks them until it is `ready`.
    """

    first: int
    seen: int
    recent: Array
    recent_slots: Array
    waiting: Array
    waiting_slots: Array
    signals: dict[str, Signal]
    novel: dict[int, str] = field(default_factory=dict)
    incidents: Incidents = field(default_factory=Incidents)
    background: Incidents = field(default_factory=Incidents)
    #: If the user allows it: for each text, the latest ones that were unlike any in the reference, with their rows.
    examples: dict[str, list[tuple[int, str]]] = field(default_factory=dict)

    def signal(self, kind: type[SomeSignal]) -> SomeSignal | None:
        return cast(SomeSignal | None, self.signals.get(kind.name))

    @property
    def schema(self) -> Schema:
        """Every watch has this signal, which is also told of the rows that never reach the others."""
        return cast(Schema, self.signals[Schema.name])

    def explained(self, event: DriftEvent, baseline: Baseline) -> DriftEvent:
        told = [self.labels(baseline)[cause.column] for cause in self.incidents.causes]
        for signal in self.signals.values():
            event = signal.explain(event, baseline, told)
        return event

    def retold(self, finding: Finding, feed: Feed) -> Finding:
        """With words that a person can use, if it is about a text or an embedding."""
        encoder, column = feed.baseline.encoder, finding.column
        if column is None or column >= len(encoder.columns) or not (summary := encoder.summary_of[column]):
            return finding
        if finding.state not in (OFF, WORSE) or finding.signal.startswith(Schema.name):
            return finding
        rows = feed.latest(finding.row + 1, max(finding.row + 1 - finding.onset, 1))[0]
        texts = [text for row, text in self.examples.get(summary.source, []) if finding.onset <= row <= finding.row]
        words = describe_summary(encoder, column, rows, feed.baseline.wasserstein.blanks, texts[-EXAMPLES:])
        return replace(finding, words=words or finding.words)

    def labels(self, baseline: Baseline) -> list[Hashable]:
        """The names of the columns that findings give by their places."""
        return [*baseline.encoder.sources, *self.schema.others] if self.schema.others else baseline.encoder.sources

    @classmethod
    def start(cls, baseline: Baseline, first: int, of_a_key: bool = True) -> "Watch":
        recent = np.zeros((RECENT, baseline.features.count), np.float32)
        slots = np.zeros(RECENT * bool(baseline.clock), np.int32)
        signals = {kind.name: each for kind in SIGNALS if (each := kind.start(baseline, first, of_a_key))}
        return cls(first, 0, recent, slots, recent[:0].copy(), slots[:0].copy(), signals)

    def carried_to(self, baseline: Baseline, off: list[int], same_columns: bool) -> "Watch":
        """This watch under another fit to the same reference, with these columns `off`. It replays the recent rows.

        Unless the fits encode the `same_columns`, those rows cannot be read, and it starts without any.
        """
        rows, slots = self.latest(RECENT * same_columns)
        watch = Watch.start(baseline, self.end - len(rows) + (0 if same_columns else len(self.waiting)))
        if same_columns:
            waiting_slots = np.resize(np.append(self.waiting_slots, -1), len(self.waiting)).astype(np.int32)
            watch = replace(watch, waiting=self.waiting, waiting_slots=waiting_slots, novel=self.novel)
        else:
            rows = watch.waiting
        watch.remember(rows, slots)
        if self.incidents.alarming:
            off = [column for column in off if column < len(baseline.encoder.columns)] or list(
                range(len(baseline.encoder.columns))
            )
            causes = [Cause(Shift.name, column, DRIFT, watch.end) for column in off]
            watch.incidents = Incidents(causes, told=off, onset=watch.first, alarming=True)
        watch.signals |= {name: each for name, each in self.signals.items() if name in baseline.fits}
        watch.signals[Shift.name] = Shift.after(baseline, rows, slots, watch.incidents.told, watch.end)
        del watch.signals[Breaks.name]
        return watch

    def ready(self, baseline: Baseline) -> None:
        """Begin to look for breaks, if this state has not done so with this baseline's tracks."""
        if not (breaks := self.signal(Breaks)) or breaks.layout != baseline.tracks.layout:
            self.signals[Breaks.name] = breaks = Breaks.start(baseline)
            breaks.take_as_settled(baseline, self.incidents.leave_to(Shift.name, self.end), *self.latest())
            self.signals = {kind.name: self.signals[kind.name] for kind in SIGNALS if kind.name in self.signals}

    @property
    def end(self) -> int:
        """The stream's row after the last one judged."""
        return self.first + self.seen

    @property
    def is_quiet(self) -> bool:
        """Whether nothing is going on, so that the signals' arrays are all that more rows will change."""
        return (
            self.incidents.is_quiet
            and self.background.is_quiet
            and all(each.is_quiet for each in self.signals.values())
        )

    @property
    def arrays(self) -> list[tuple[object, str]]:
        """What rows change in a quiet watch, in the order of `pool_kernel`: each array's holder, and its name."""
        own = [(self.signal(Breaks), "tracks"), (self, "recent"), (self, "recent_slots")]
        return [*((self.signal(Shift), name) for name in ("history", "averages", "counters")), *own]

    def latest(self, count: int = RECENT) -> tuple[Array, Array]:
        """The last rows judged, oldest first, and their slots."""
        places = np.arange(self.seen - min(count, self.seen, RECENT), self.seen) % RECENT
        slots = self.recent_slots[places] if len(self.recent_slots) else np.full(len(places), -1, np.int32)
        return self.recent.take(places, axis=0), slots

    def view(self, baseline: Baseline) -> View:
        return View(baseline, self.end, self.latest, self.novel)

    def feed(
        self, baseline: Baseline, settings: Settings, rows: Array, slots: Array, arrival: Arrival, of_a_key: bool
    ) -> Feed:
        """The whole ticks that these rows complete. The rest wait."""
        if len(self.waiting):
            rows, slots = np.concatenate([self.waiting, rows]), np.concatenate([self.waiting_slots, slots])
        whole = len(rows) // TICK * TICK
        if len(self.waiting) or whole < len(rows):
            self.waiting, self.waiting_slots = rows[whole:].copy(), slots[whole:].copy()
        own = rows[:whole], slots[:whole], self.novel, self.latest
        return Feed(baseline, settings, self.first, self.end, *own, arrival, of_a_key)

    def remember(self, rows: Array, slots: Array) -> None:
        remember(rows, slots, self.seen, self.recent, self.recent_slots)
        self.seen += len(rows)

    def forget_labels(self, baseline: Baseline) -> None:
        """Drop the names of unseen labels that no recent row holds."""
        codes = np.concatenate([self.recent, self.waiting])[:, baseline.encoder.categorical]
        self.novel = {code: self.novel[code] for code in np.unique(codes[codes >= MOST_LABELS]).astype(int).tolist()}
