"""The loop that turns findings into incidents and events. Monitors, keyless rows and comparisons all use it."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from .events import DRIFT, DriftEvent
from .incidents import Incidents, is_about, stream_event
from .settings import Policy
from .signals.base import OFF, SETTLED, WORSE, Finding


@dataclass(frozen=True, slots=True)
class Step:
    """The outcome at one `row`: an event to be `sent`, a `silent` one that is only logged, and when it `began`."""

    row: int
    sent: DriftEvent | None
    silent: DriftEvent | None = None
    began: float | None = None


@dataclass(frozen=True, slots=True)
class Driver:
    """The `incidents` send events. Those in the `background` are muted, or are drift where only breaks are wanted.

    `labels` name the findings' columns, and `distance(start, end)` is the distance of those rows from the reference.
    `muted` has the row up to which each column, or signal about the whole stream, is muted.
    """

    incidents: Incidents
    labels: Sequence[Hashable]
    policy: Policy = field(default_factory=Policy)
    background: Incidents = field(default_factory=Incidents)
    distance: Callable[[int, int], float] = lambda onset, end: 0.0
    muted: Mapping[str, int] = field(default_factory=dict)

    def steps(
        self, findings: Iterable[Finding], rows: range, also_due: Callable[[], int | None] = lambda: None
    ) -> Iterator[Step]:
        """Yield a step for each of these rows that has findings or a timer due. Overdue timers fire at once."""
        by_row = dict[int, list[Finding]]()
        for finding in findings:
            by_row.setdefault(finding.row, []).append(finding)
        first = rows.start
        while True:
            timers = self.incidents.due, self.background.due, also_due(), *map(self._unmuted_at, self.incidents.held)
            due = (max(row, first) for row in timers if row is not None)
            if (row := min([*by_row, *(row for row in due if row < rows.stop)], default=None)) is None:
                return
            yield self._step(row, by_row.pop(row, []))
            first = row + 1

    def events(self, findings: Iterable[Finding], rows: range) -> list[DriftEvent]:
        return [step.sent for step in self.steps(findings, rows) if step.sent]

    def _step(self, row: int, findings: list[Finding]) -> Step:
        # Both sets of incidents get every ending, since the settings may have changed while an incident was open.
        loud, silent = self._release(row), list[Finding]()
        for finding in findings:
            begins, held = (
                finding.state in (OFF, WORSE),
                [each for each in self.incidents.held if is_about(each, finding)],
            )
            is_unwanted = self.policy.breaks_only and finding.severity == DRIFT
            is_muted = row < self._unmuted_at(finding)
            if not (finding.state == SETTLED and any(each.is_fault for each in held)):
                self.incidents.held = [each for each in self.incidents.held if each not in held]
            self.incidents.held += [finding] * (begins and is_muted and not (is_unwanted or finding.hold))
            is_silent = is_unwanted or is_muted if begins else bool(held) and finding.column is None
            loud += [finding] * (not is_silent)
            silent += [finding] * (is_silent or (not begins and finding.column is not None))
        if findings and findings[0].began is not None:
            event = stream_event(findings[0])
            return Step(row, None if silent else event, event if silent else None, findings[0].began)
        context = self.policy, self.labels, partial(self._distance_since, row)
        return Step(row, self.incidents.step(row, loud, *context), self.background.step(row, silent, *context))

    def _unmuted_at(self, finding: Finding) -> int:
        """The first row at which a finding may be sent. Skips before the stream's first row are reported at row -1."""
        label = finding.signal if finding.column is None else self.labels[finding.column]
        return self.muted.get("rows" if label is None else str(label), -1)

    def _release(self, row: int) -> list[Finding]:
        """The findings that still stand when their mute ends."""
        due = [each for each in self.incidents.held if self._unmuted_at(each) <= row]
        self.incidents.held = [each for each in self.incidents.held if each not in due]
        self.background.causes = [c for c in self.background.causes if not any(is_about(c, each) for each in due)]
        return [replace(each, row=row, state=OFF) for each in due]

    def _distance_since(self, row: int, onset: int) -> float:
        return self.distance(onset, row + 1)
