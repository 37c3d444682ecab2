"""The one place that decides which findings are events.

A column is calm, or has an incident as severe as its worst cause. A finding is news if it makes the incident more
severe, or is a further break. The incident ends when its causes are back and have stayed so, or when it settles.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace

from ..kernels.features import TICK
from ..storage.schemas import saved
from ..tables.wording import column_name, segment_name
from .events import BREAK, DRIFT, MOST_COLUMNS, RECOVERED, SETTLED_KIND, STREAM_RECOVERED, DriftEvent
from .settings import Policy
from .signals.base import OFF, SETTLED, SUSPECT, WORSE, Finding, whole_ticks

#: Drift in another column is the last event's change if their onsets differ by less than this share of its age, and so
#: many rows: an onset is only an estimate. A break that is found at once is dated to within its age.
_SAME_ONSET, _SAME_ROWS = 0.5, 32
#: A column that is back must stay so for as long as its signal asks, and then for this share of the time that it
#: was off, up to so many rows.
_HOLD, _LONGEST_HOLD = 1 / 32, 1024


@saved("Cause")
@dataclass
class Cause:
    """A signal's reason why a column, or one segment of it, has had an incident `since` some row.

    If the signal has found it back since the row `calm_from`, it ends at the row `until`.
    """

    signal: str
    column: int
    severity: str
    since: int
    where: dict[str, str] | None = None
    calm_from: int | None = None
    until: int | None = None


@saved("Incidents")
@dataclass
class Incidents:
    """The open `causes`.

    Events have `told` of some columns since all were last calm. The last one had this `onset`, and the last cause
    to end had been back since `calm_from`. A row raises at most one event, so others wait in the `queue`.
    `alarming` is what the events that were sent say.
    """

    causes: list[Cause] = field(default_factory=list)
    told: list[int] = field(default_factory=list)
    onset: int = 0
    calm_from: int = 0
    queue: list[DriftEvent] = field(default_factory=list)
    alarming: bool = False

    @property
    def is_quiet(self) -> bool:
        return not (self.causes or self.queue or self.alarming)

    @property
    def due(self) -> int | None:
        """The next row at which `step` has something to do without findings."""
        if not (self.causes or self.queue):
            return None
        rows = [cause.until for cause in self.causes if cause.until is not None]
        return min([*rows, *(event.row for event in self.queue[:1])], default=None)

    def severity(self, column: int) -> str | None:
        severities = {cause.severity for cause in self.causes if cause.column == column}
        return BREAK if BREAK in severities else DRIFT if severities else None

    def leave_to(self, signal: str, row: int) -> list[int]:
        """End the causes of all other signals, which are starting afresh. Return the columns that had any cause."""
        for cause in (cause for cause in self.causes if cause.signal != signal):
            cause.calm_from, cause.until = row, row + TICK - 1
        return sorted({cause.column for cause in self.causes})

    def step(
        self,
        row: int,
        findings: Sequence[Finding],
        policy: Policy,
        labels: Sequence[Hashable],
        distance_since: Callable[[int], float],
    ) -> DriftEvent | None:
        """Take the findings of the last row of a tick, and return that row's event."""
        news, settled = list[Finding](), list[Finding]()
        for finding in sorted(findings, key=lambda each: each.severity != BREAK):
            if finding.column is None:
                self.queue.append(stream_event(finding))
            elif finding.state in (OFF, WORSE):
                news += self._open(finding, policy)
            elif finding.state == SETTLED:
                settled += self._settle(finding, policy)
            elif cause := self._cause(finding):
                hold = whole_ticks(min(_HOLD * (finding.onset - cause.since), _LONGEST_HOLD))
                cause.calm_from, cause.until = finding.onset, row + finding.hold + hold
                if suspect := self._cause(replace(finding, signal=SUSPECT)):
                    suspect.until = min(suspect.until or row, cause.until)
        for cause in [cause for cause in self.causes if cause.until is not None and cause.until <= row]:
            self.causes.remove(cause)
            self.calm_from = max(self.calm_from, cause.calm_from or 0)

        for kind, told in [(SETTLED_KIND, settled), (DRIFT, news)]:
            for where in {str(each.where): each.where for each in told}.values():
                own = [each for each in told if each.where == where][:MOST_COLUMNS]
                self.queue.append(self._event(kind, own, labels, distance_since))
        if self.told and not self.causes:
            onset, columns = min(max(self.calm_from, self.onset), row), _named(labels, self.told)
            self.queue.append(DriftEvent(RECOVERED, row, onset, _rounded(distance_since(onset)), columns))
            self.told = []
        if not self.queue:
            return None
        event, *waiting = self.queue
        self.queue = [replace(each, row=row + TICK) for each in waiting]
        if event.kind in (DRIFT, RECOVERED, SETTLED_KIND):
            self.alarming = event.kind == DRIFT or (event.kind == SETTLED_KIND and bool(self.causes or waiting))
        return replace(event, row=row, still_open=(event.kind == SETTLED_KIND and self.alarming) or None)

    def _cause(self, finding: Finding) -> Cause | None:
        wanted = finding.signal, finding.column, finding.where
        return next((each for each in self.causes if (each.signal, each.column, each.where) == wanted), None)

    def _open(self, finding: Finding, policy: Policy) -> list[Finding]:
        """Add a cause, and return the finding if it is news."""
        column, severity = finding.column, finding.severity
        assert column is not None and severity is not None
        own = [cause for cause in self.causes if cause.column == column]
        age = finding.row - finding.onset
        doubt = min(_SAME_ONSET * age + _SAME_ROWS, age if severity == BREAK and not finding.hold else math.inf)
        same = bool(self.told) and abs(finding.onset - self.onset) < doubt
        if severity == DRIFT or finding.hold:
            news = not own and not same
        elif finding.state == WORSE:
            news = True
        elif any(c.severity == BREAK and c.where in (None, finding.where) for c in own):
            news = False
        else:
            # Drift may have told of this very change. The break is then news only if it has more to say.
            earliest = min(finding.onset - doubt, finding.row - finding.memory)
            told = same or any(c.signal != finding.signal and c.since >= earliest for c in own)
            news = policy.breaks_only or not told or finding.explained or finding.where is not None
        if finding.hold and not news:
            return []
        since = finding.row
        if cause := self._cause(finding):
            self.causes.remove(cause)
            since = since if news else cause.since
        self.causes.append(cause := Cause(finding.signal, column, severity, since, finding.where))
        if finding.hold:
            cause.calm_from, cause.until = finding.row, finding.row + finding.hold
        elif severity == BREAK:
            self.causes = [each for each in self.causes if (each.signal, each.column) != (SUSPECT, column)]
        return [finding] * news

    def _settle(self, finding: Finding, policy: Policy) -> list[Finding]:
        """End the causes that the new normal covers, and return the finding if that is news."""
        if not (cause := self._cause(finding)):
            return []
        own = [each for each in self.causes if each.column == cause.column and each.where in (None, cause.where)]
        if not (policy.settles or policy.breaks_only):
            # Whoever asked for neither gets no new kind of event. The column is off, but no longer broken.
            cause.severity = DRIFT
            return []
        ended = [each for each in own if each.severity == DRIFT or (cause.severity, cause.where) == (BREAK, each.where)]
        self.causes = [each for each in self.causes if each not in ended]
        if not self.severity(cause.column):
            self.told = [column for column in self.told if column != cause.column]
        return [finding] * (cause.severity == BREAK or not self.severity(cause.column))

    def _event(
        self, kind: str, findings: list[Finding], labels: Sequence[Hashable], distance_since: Callable[[int], float]
    ) -> DriftEvent:
        first, places = findings[0], list(dict.fromkeys(each.column for each in findings if each.column is not None))
        columns, onset = _named(labels, places), min(each.onset for each in findings)
        severity = BREAK if any(each.severity == BREAK for each in findings) else DRIFT
        if kind == DRIFT:
            self.onset, distance = onset, max(each.distance for each in findings)
            self.told += [column for column in places if column not in self.told]
            changes = list(dict.fromkeys(each.words for each in findings))
        else:
            distance, where = distance_since(onset), f", where {segment_name(first.where)}" if first.where else ""
            names = [column_name(label) for label in columns] or ["rows"]
            changes = [f"{name}: not mended, and now taken as normal{where}" for name in names]
        return DriftEvent(
            kind, first.row, onset, _rounded(distance), columns, changes, severity=severity, where=first.where
        )


def stream_event(finding: Finding) -> DriftEvent:
    """A finding about the stream as a whole is always news, under its signal's name."""
    kind = finding.signal if finding.state == OFF else finding.signal + STREAM_RECOVERED
    return DriftEvent(kind, finding.row, finding.onset, finding.distance, [], [finding.words])


def _named(labels: Sequence[Hashable], places: Sequence[int]) -> list[Hashable]:
    """The label None stands for records that have no columns, since they could not be read."""
    return list(dict.fromkeys(labels[place] for place in places if labels[place] is not None))


def _rounded(distance: float) -> float:
    return float(f"{distance:.3g}")
