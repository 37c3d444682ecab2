"""The small running state of one stream against a baseline: its latest rows, its signals and its incidents."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import TypeVar, cast

import numpy as np

from ...storage.schemas import saved
from ..driver import Driver
from ..events import DRIFT, DriftEvent
from ..incidents import Cause, Incidents
from ..recent import Recent, View
from ..reference.baseline import Baseline
from ..reference.distance import RECENT
from ..settings import Policy
from ..signals.base import OFF, WORSE, Feed, Finding, Signal
from ..signals.breaks.signal import Breaks
from ..signals.registry import SIGNALS
from ..signals.schema.signal import Schema
from ..signals.shift.signal import Shift
from ..topic_words import EXAMPLES, describe_summary

SomeSignal = TypeVar("SomeSignal", bound=Signal)


@saved("Watch")
@dataclass
class Watch:
    """The `incidents` send events. Drift that sends none, because only breaks are wanted, is in the `background`.

    A state that was stored without some of its `signals` lacks them until it is `ready`.
    """

    recent: Recent
    signals: dict[str, Signal]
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

    def explained(self, event: DriftEvent, view: View) -> DriftEvent:
        """With what each signal can add."""
        told = [self.labels(view.baseline)[cause.column] for cause in self.incidents.causes]
        for signal in self.signals.values():
            event = signal.explain(event, view, told)
        return event

    def in_topics(self, finding: Finding, feed: Feed) -> Finding:
        """With words that a person can use, if it is about a text or an embedding."""
        encoder, column = feed.baseline.encoder, finding.column
        if column is None or column >= len(encoder.columns) or not (summary := encoder.summary_of[column]):
            return finding
        if finding.state not in (OFF, WORSE) or finding.signal.startswith(Schema.name):
            return finding
        rows = feed.before(finding.row + 1).latest(max(finding.row + 1 - finding.onset, 1))[0]
        texts = [text for row, text in self.examples.get(summary.source, []) if finding.onset <= row <= finding.row]
        words = describe_summary(encoder, column, rows, feed.baseline.wasserstein.blanks, texts[-EXAMPLES:])
        return replace(finding, words=words or finding.words)

    def driver(self, view: View, policy: Policy) -> Driver:
        def distance(onset: int, end: int) -> float:
            return view.before(end).distance_since(onset)

        return Driver(self.incidents, self.labels(view.baseline), policy, self.background, distance)

    def labels(self, baseline: Baseline) -> list[Hashable]:
        """The names of the columns that findings give by their places."""
        return [*baseline.encoder.sources, *self.schema.others] if self.schema.others else baseline.encoder.sources

    @classmethod
    def start(cls, baseline: Baseline, first: int, of_a_key: bool = True) -> "Watch":
        signals = {kind.name: each for kind in SIGNALS if (each := kind.start(baseline, first, of_a_key))}
        return cls(
            Recent.start(baseline, first, max(kind.rows_needed(baseline, of_a_key) for kind in SIGNALS)), signals
        )

    def carried_to(self, baseline: Baseline, off: list[int], same_columns: bool) -> "Watch":
        """This watch under another fit to the same reference, with these columns `off`. It replays the recent rows.

        Unless the fits encode the `same_columns`, those rows cannot be read, and it starts without any.
        """
        old = self.recent
        rows, slots = old.latest(RECENT * same_columns)
        watch = Watch.start(baseline, old.end - len(rows) + (0 if same_columns else len(old.waiting)))
        if same_columns:
            waiting_slots = np.resize(np.append(old.waiting_slots, -1), len(old.waiting)).astype(np.int32)
            watch.recent = replace(watch.recent, waiting=old.waiting, waiting_slots=waiting_slots, novel=old.novel)
        else:
            rows = watch.recent.waiting
        watch.recent.remember(rows, slots)
        if self.incidents.alarming:
            off = [column for column in off if column < len(baseline.encoder.columns)] or list(
                range(len(baseline.encoder.columns))
            )
            causes = [Cause(Shift.name, column, DRIFT, watch.end) for column in off]
            watch.incidents = Incidents(causes, told=off, onset=watch.recent.first, alarming=True)
        watch.signals |= {name: each for name, each in self.signals.items() if name in baseline.fits}
        watch.signals[Shift.name] = Shift.after(baseline, rows, slots, watch.incidents.told, watch.end)
        del watch.signals[Breaks.name]
        return watch

    def ready(self, baseline: Baseline) -> None:
        """Begin to look for breaks, if this state has not done so with this baseline's tracks."""
        if not (breaks := self.signal(Breaks)) or breaks.layout != baseline.tracks.layout:
            self.signals[Breaks.name] = breaks = Breaks.start(baseline)
            breaks.take_as_settled(baseline, self.incidents.leave_to(Shift.name, self.end), *self.recent.latest())
            self.signals = {kind.name: self.signals[kind.name] for kind in SIGNALS if kind.name in self.signals}

    @property
    def end(self) -> int:
        """The stream's row after the last one judged."""
        return self.recent.end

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
        own = [(self.signal(Breaks), "tracks"), (self.recent, "rows"), (self.recent, "slots")]
        return [*((self.signal(Shift), name) for name in ("history", "averages", "counters")), *own]

    @property
    def has_nothing_due(self) -> bool:
        return self.incidents.due is None and self.background.due is None
