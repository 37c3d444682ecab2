"""The one loop that takes findings to incidents: for one stream, for rows without a key, and for two streams."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from .events import DRIFT, DriftEvent
from .incidents import Incidents, stream_event
from .settings import Policy
from .signals.base import OFF, Finding


@dataclass(frozen=True, slots=True)
class Step:
    """At a `row`, an event may be `sent`, and a `silent` one only recorded. The clock may say when it `began`."""

    row: int
    sent: DriftEvent | None
    silent: DriftEvent | None = None
    began: float | None = None


@dataclass(frozen=True, slots=True)
class Driver:
    """The `incidents` send events. Those in the `background` are of drift, where the policy wants only breaks.

    `labels` name the findings' columns. `distance` gives that of the rows from one row up to another.
    """

    incidents: Incidents
    labels: Sequence[Hashable]
    policy: Policy = field(default_factory=Policy)
    background: Incidents = field(default_factory=Incidents)
    distance: Callable[[int, int], float] = lambda onset, end: 0.0

    def steps(
        self, findings: Iterable[Finding], rows: range, also_due: Callable[[], int | None] = lambda: None
    ) -> Iterator[Step]:
        """One for each of these rows that has findings, or at which something is due. What is overdue comes first."""
        by_row = dict[int, list[Finding]]()
        for finding in findings:
            by_row.setdefault(finding.row, []).append(finding)
        first = rows.start
        while True:
            due = (max(row, first) for row in (self.incidents.due, self.background.due, also_due()) if row is not None)
            if (row := min([*by_row, *(row for row in due if row < rows.stop)], default=None)) is None:
                return
            yield self._step(row, by_row.pop(row, []))
            first = row + 1

    def events(self, findings: Iterable[Finding], rows: range) -> list[DriftEvent]:
        return [step.sent for step in self.steps(findings, rows) if step.sent]

    def _step(self, row: int, findings: list[Finding]) -> Step:
        if findings and findings[0].began is not None:
            return Step(row, stream_event(findings[0]), began=findings[0].began)
        # Both hear of all that ends, since the policy may have changed while an incident was open.
        loud = [each for each in findings if each.state != OFF or not self._is_silent(each)]
        silent = [each for each in findings if (self._is_silent(each) if each.state == OFF else each.severity == DRIFT)]
        context = self.policy, self.labels, partial(self._distance_since, row)
        return Step(row, self.incidents.step(row, loud, *context), self.background.step(row, silent, *context))

    def _is_silent(self, finding: Finding) -> bool:
        return self.policy.breaks_only and finding.severity == DRIFT

    def _distance_since(self, row: int, onset: int) -> float:
        return self.distance(onset, row + 1)
