"""The small running state of one stream against a baseline: its latest rows, its signals and its incidents."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar, cast

import numpy as np

from ...kernels.features import STRIDE
from ...storage.schemas import saved
from ..driver import Driver
from ..events import DRIFT, DriftEvent
from ..evidence import typical_examples
from ..incidents import Cause, Incidents
from ..recent import Recent, View
from ..reference.baseline import Baseline
from ..reference.distance import RECENT
from ..settings import Policy
from ..signals.base import OFF, SUSPECT, WORSE, Feed, Finding, Signal, whole_strides
from ..signals.breaks.signal import Breaks
from ..signals.registry import SIGNALS
from ..signals.schema.signal import Schema
from ..signals.shift.signal import Shift
from ..signals.strange.signal import StrangeValues
from ..topic_words import EXAMPLES, describe_summary
from .mutes import Mute

#: A restarted signal dates an ongoing change to within `_GRACE` rows, and finds it again within `_REFOUND` rows.
_GRACE, _REFOUND = 256, 2048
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
    #: With `text_examples`: for each text column, the latest texts unlike any in the reference, with their rows.
    examples: dict[str, list[tuple[int, str]]] = field(default_factory=dict)
    #: Signals about the whole stream whose alarms were accepted, and are not over yet.
    excused: list[str] = field(default_factory=list)

    @property
    def alarming_signals(self) -> list[str]:
        return [name for name, signal in self.signals.items() if signal.is_off and name not in self.excused]

    def signal(self, kind: type[SomeSignal]) -> SomeSignal | None:
        return cast(SomeSignal | None, self.signals.get(kind.name))

    @property
    def schema(self) -> Schema:
        """Every watch has this signal, which is also told of the rows that never reach the others."""
        return cast(Schema, self.signals[Schema.name])

    def explained(self, event: DriftEvent, view: View) -> DriftEvent:
        """Return the event with each signal's explanation added."""
        told = [self.labels(view.baseline)[cause.column] for cause in self.incidents.causes]
        for signal in self.signals.values():
            event = signal.explain(event, view, told)
        return event

    def with_evidence(self, finding: Finding, feed: Feed) -> Finding:
        """Add example rows to a finding, unless its signal has chosen some or does not test the columns' values."""
        if finding.column is None or finding.state not in (OFF, WORSE) or finding.signal.startswith(Schema.name):
            return finding
        view = feed.before(finding.row + 1)
        examples = finding.examples or typical_examples(view, finding.onset, finding.column, finding.where)
        return self._in_topics(replace(finding, examples=examples), view)

    def _in_topics(self, finding: Finding, view: View) -> Finding:
        """Reword a finding about a text or an embedding in terms of its topics."""
        encoder, column = view.baseline.encoder, finding.column
        if column is None or column >= len(encoder.columns) or not (summary := encoder.summary_of[column]):
            return finding
        rows = view.latest(max(view.end - finding.onset, 1))[0]
        texts = [text for row, text in self.examples.get(summary.source, []) if finding.onset <= row <= finding.row]
        words = describe_summary(encoder, column, rows, view.baseline.wasserstein.blanks, texts[-EXAMPLES:])
        return replace(finding, words=words or finding.words)

    def driver(self, view: View, policy: Policy, mutes: Mapping[str, Mute]) -> Driver:
        def distance(onset: int, end: int) -> float:
            return view.before(end).distance_since(onset)

        # An alarm that a mute has held back comes at the end of a stride, as others do.
        first = self.recent.first
        muted = {name: first + whole_strides(each.row + 1 - first) - 1 for name, each in mutes.items()}
        return Driver(self.incidents, self.labels(view.baseline), policy, self.background, distance, muted)

    def labels(self, baseline: Baseline) -> list[Hashable]:
        """The names of the columns that findings refer to by index."""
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
        watch.signals.pop(StrangeValues.name, None)
        return watch

    def ready(self, baseline: Baseline, of_a_key: bool) -> None:
        """Start the signals that a stored state lacks, or whose tracks are not this baseline's."""
        lacking = [kind for kind in SIGNALS if kind.name not in self.signals]
        started = {kind.name: each for kind in lacking if (each := kind.start(baseline, self.end, of_a_key))}
        if StrangeValues.name in started:
            # It would find anew the faults that are open already.
            self.incidents.accepted |= {each.column: self.end + _GRACE for each in self.incidents.causes}
        if not (breaks := self.signal(Breaks)) or breaks.layout != baseline.tracks.layout:
            started[Breaks.name] = breaks = Breaks.start(baseline)
            breaks.take_as_settled(baseline, self.incidents.leave_to(Shift.name, self.end), *self.recent.latest())
        signals = self.signals | started
        self.signals = {kind.name: signals[kind.name] for kind in SIGNALS if kind.name in signals}

    def inherit(self, earlier: "Watch", places: Mapping[int, int]) -> None:
        """Take over the incidents of the columns that `places` maps to new indices.

        The signals start afresh and will find the same changes again, which must not raise new events.
        """
        old, row = earlier.incidents, self.end
        for cause in (each for each in old.causes if each.column in places and each.calm_from is None):
            self.incidents.causes.append(
                Cause(SUSPECT, places[cause.column], cause.severity, row, cause.where, row, row + _REFOUND - 1)
            )
        known = {*old.accepted, *(each.column for each in old.settled)} - {each.column for each in old.causes}
        self.incidents.accepted = {places[column]: row + _GRACE for column in known if column in places}
        self.incidents.told = list(dict.fromkeys(each.column for each in self.incidents.causes))
        self.incidents.alarming = old.alarming and bool(self.incidents.causes)

    def keep_to(self, policy: Policy, baseline: Baseline) -> None:
        """End the incidents of drift, if only breaks are wanted now. They go on in the background."""
        if not (drifts := [each for each in self.incidents.causes if each.severity == DRIFT and policy.breaks_only]):
            return
        self.background.causes += drifts
        why = "drift, for which there are no more alerts"
        self.incidents.queue += self.incidents.dismiss(drifts, self.end + STRIDE - 1, self.labels(baseline), why)

    @property
    def end(self) -> int:
        """The stream's row after the last one evaluated."""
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
        """The arrays that rows update in a quiet watch, as (holder, attribute), in the order of `pool_kernel`."""
        own: list[tuple[object, str]] = [(self.signal(Breaks), "tracks"), (self.recent, "rows"), (self.recent, "slots")]
        own += [(self.signal(StrangeValues), name) for name in ("values", "tallies", "seen")]
        return [*((self.signal(Shift), name) for name in ("history", "averages", "counters")), *own]

    @property
    def has_nothing_due(self) -> bool:
        return not self.incidents.held and self.incidents.due is None and self.background.due is None
