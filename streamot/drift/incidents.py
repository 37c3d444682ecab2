"""The state machine that decides which findings become events.

A column is either calm or has an incident, which is as severe as its worst cause. A finding is news, and raises an
event, if it makes the incident more severe or is a further break. The incident ends when its causes have stayed back to
normal for a while, or when it settles as the new normal. A settled break is remembered, so that a later fix is reported
as a recovery. A break that the user accepts is forgotten.
"""

import math
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace

from ..kernels.features import STRIDE
from ..storage.schemas import saved
from ..tables.wording import column_name, segment_name
from .events import BREAK, DRIFT, MOST_COLUMNS, RECOVERED, SETTLED_KIND, STREAM_RECOVERED, DriftEvent
from .settings import Policy
from .signals.base import OFF, SETTLED, SUSPECT, WORSE, Finding, whole_strides

ACCEPTED = "accepted as the new normal"
#: Onsets are only estimates. Drift in another column counts as the last event's change if their onsets differ by less
#: than `_SAME_ONSET` times its age plus `_SAME_ROWS` rows. For a confirmed break the tolerance is at most its age.
_SAME_ONSET, _SAME_ROWS = 0.5, 32
#: To recover, a column must stay normal for as long as its signal asks, plus `_HOLD` times the rows for which it was
#: alarmed. That extra wait is at most `_LONGEST_HOLD` rows.
_HOLD, _LONGEST_HOLD = 1 / 32, 1024


@saved("Cause")
@dataclass
class Cause:
    """One signal's reason why a column, or a segment of it, has had an incident `since` some row.

    If the signal has found the column normal since the row `calm_from`, the cause ends at the row `until`. A cause that
    `is_fault` settles only if `settle_after` is set. Otherwise it is marked `has_lasted` when it would have settled.
    """

    signal: str
    column: int
    severity: str
    since: int
    where: dict[str, str] | None = None
    calm_from: int | None = None
    until: int | None = None
    is_fault: bool = False
    has_lasted: bool = False


@saved("Incidents")
@dataclass
class Incidents:
    """The open `causes` of one stream's incidents, and what has been reported about them.

    `told` has the columns that events have named since all were last calm, and `onset` is that of the last alarm.
    `calm_from` is the row since which the last cause to end had been normal. A row raises at most one event, so others
    wait in the `queue`. `alarming` is whether the events sent so far leave an alarm open. `settled` breaks are kept in
    case they are fixed later. `accepted` maps a column to a row, and changes that began before that row are ignored.
    Findings about muted columns are `held` until the mute ends.
    """

    causes: list[Cause] = field(default_factory=list)
    told: list[int] = field(default_factory=list)
    onset: int = 0
    calm_from: int = 0
    queue: list[DriftEvent] = field(default_factory=list)
    alarming: bool = False
    settled: list[Cause] = field(default_factory=list)
    accepted: dict[int, int] = field(default_factory=dict)
    held: list[Finding] = field(default_factory=list)

    @property
    def is_quiet(self) -> bool:
        return not (self.causes or self.queue or self.alarming or self.held)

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
            cause.calm_from, cause.until = row, row + STRIDE - 1
        return sorted({cause.column for cause in self.causes})

    def step(
        self,
        row: int,
        findings: Sequence[Finding],
        policy: Policy,
        labels: Sequence[Hashable],
        distance_since: Callable[[int], float],
    ) -> DriftEvent | None:
        """Take the findings of the last row of a stride, and return that row's event."""
        news, settled = list[Finding](), list[Finding]()
        for finding in sorted(findings, key=lambda each: each.severity != BREAK):
            if finding.column is None:
                self.queue.append(stream_event(finding))
            elif finding.state in (OFF, WORSE):
                news += self._open(finding, policy) if finding.onset >= self.accepted.get(finding.column, 0) else []
            elif finding.state == SETTLED:
                settled += self._settle(finding, policy)
            elif cause := self._cause(finding):
                hold = whole_strides(min(_HOLD * (finding.onset - cause.since), _LONGEST_HOLD))
                cause.calm_from, cause.until = finding.onset, row + finding.hold + hold
                if suspect := self._cause(replace(finding, signal=SUSPECT)):
                    suspect.until = min(suspect.until or row, cause.until)
            else:
                self._recall(finding)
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
        self.queue = [replace(each, row=row + STRIDE) for each in waiting]
        if event.kind in (DRIFT, RECOVERED, SETTLED_KIND):
            self.alarming = event.kind == DRIFT or (event.kind == SETTLED_KIND and bool(self.causes or waiting))
        return replace(event, row=row, still_open=(event.kind == SETTLED_KIND and self.alarming) or None)

    def dismiss(self, causes: list[Cause], row: int, labels: Sequence[Hashable], why: str) -> list[DriftEvent]:
        """End some causes at once, and return the event that says so."""
        self.causes = [each for each in self.causes if each not in causes]
        places = [place for place in dict.fromkeys(each.column for each in causes) if not self.severity(place)]
        if not places:
            return []
        columns, self.told = _named(labels, places), [each for each in self.told if self.causes and each not in places]
        self.queue = [each for each in self.queue if each.kind != DRIFT or not set(each.columns) <= set(columns)]
        self.alarming = self.alarming and bool(self.causes)
        changes = [f"{name}: {why}" for name in list(map(column_name, columns)) or ["rows"]]
        severity, onset = (
            BREAK if any(each.severity == BREAK for each in causes) else DRIFT,
            min(c.since for c in causes),
        )
        event = DriftEvent(SETTLED_KIND, row, min(onset, row), 0.0, columns, changes, severity=severity)
        return [replace(event, still_open=self.alarming or None)]

    def accept(self, columns: Collection[int], row: int, labels: Sequence[Hashable]) -> list[DriftEvent]:
        self.accepted |= dict.fromkeys(columns, row)
        self.settled = [each for each in self.settled if each.column not in columns]
        self.held = [each for each in self.held if each.column not in columns]
        return self.dismiss([each for each in self.causes if each.column in columns], row, labels, ACCEPTED)

    def _cause(self, finding: Finding) -> Cause | None:
        return next((each for each in self.causes if is_about(each, finding)), None)

    def _open(self, finding: Finding, policy: Policy) -> list[Finding]:
        """Add a cause, and return the finding if it is news."""
        column, severity, news = finding.column, finding.severity, self._is_news(finding, policy)
        assert column is not None and severity is not None
        if finding.hold and not news:
            return []
        since = finding.row
        if cause := self._cause(finding):
            self.causes.remove(cause)
            since = since if news else cause.since
        self.causes.append(cause := Cause(finding.signal, column, severity, since, finding.where))
        cause.is_fault = finding.is_fault
        if finding.hold:
            cause.calm_from, cause.until = finding.row, finding.row + finding.hold
        elif severity == BREAK:
            self.causes = [each for each in self.causes if (each.signal, each.column) != (SUSPECT, column)]
        return [finding] * news

    def _is_news(self, finding: Finding, policy: Policy) -> bool:
        own, age = [cause for cause in self.causes if cause.column == finding.column], finding.row - finding.onset
        is_sure = finding.severity == BREAK and not finding.hold
        doubt = min(_SAME_ONSET * age + _SAME_ROWS, age if is_sure else math.inf)
        same = bool(self.told) and abs(finding.onset - self.onset) < doubt
        if not is_sure:
            return not own and not same
        # Another signal has already reported this change if it raised its alarm after the change began.
        earliest = min(finding.onset - doubt, finding.row - finding.memory)
        others = [
            each for each in own if each.signal != finding.signal and (each.since >= earliest or each.signal == SUSPECT)
        ]
        if finding.state == WORSE:
            return not (finding.memory and any(each.severity == BREAK for each in others))
        if any(
            each.severity == BREAK and (each.where or not finding.where or each.signal == SUSPECT) for each in others
        ):
            return False
        standing = (each for each in own if each.signal == finding.signal and not each.has_lasted)
        if any(each.severity == BREAK and each.where in (None, finding.where) for each in standing):
            return False
        # If the change was already reported as drift, a break is news only if it adds information.
        return policy.breaks_only or not (same or others) or finding.explained or finding.where is not None

    def _settle(self, finding: Finding, policy: Policy) -> list[Finding]:
        """End the causes that the new normal covers, and return the finding if that is news."""
        if not (cause := self._cause(finding)):
            return []
        own = [each for each in self.causes if each.column == cause.column and each.where in (None, cause.where)]
        if not (policy.settles or policy.breaks_only):
            # Without `settle_after` or alerts="breaks", no "settled" event is sent. The break is demoted to drift.
            cause.severity = DRIFT
            return []
        if not policy.settles and any(each.is_fault for each in own):
            cause.has_lasted = True
            return []
        covered = (
            each for each in own if each.severity == DRIFT or (cause.severity, cause.where) == (BREAK, each.where)
        )
        ended = [each for each in covered if each.signal == cause.signal or not each.is_fault]
        self.causes = [each for each in self.causes if each not in ended]
        self.settled = [each for each in self.settled if not is_about(each, finding)]
        self.settled += [cause] * (cause.severity == BREAK)
        if not self.severity(cause.column):
            self.told = [column for column in self.told if column != cause.column]
        return [finding] * (cause.severity == BREAK or not self.severity(cause.column))

    def _recall(self, finding: Finding) -> None:
        """Handle a column that is back to normal after its break settled, so that the next recovery names it."""
        if cause := next((each for each in self.settled if is_about(each, finding)), None):
            self.settled.remove(cause)
            self.calm_from = max(self.calm_from, finding.onset)
            self.told += [cause.column] * (cause.column not in self.told)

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
            changes = [f"{name}: not fixed, and now taken as normal{where}" for name in names]
        event = DriftEvent(kind, first.row, onset, _rounded(distance), columns, changes, severity=severity)
        return replace(
            event, where=first.where, examples=next((each.examples for each in findings if each.examples), [])
        )


def is_about(first: Cause | Finding, second: Finding) -> bool:
    return (first.signal, first.column, first.where) == (second.signal, second.column, second.where)


def stream_event(finding: Finding) -> DriftEvent:
    """A finding about the stream as a whole is always news, under its signal's name."""
    kind = finding.signal if finding.state == OFF else finding.signal + STREAM_RECOVERED
    return DriftEvent(kind, finding.row, finding.onset, finding.distance, [], [finding.words])


def _named(labels: Sequence[Hashable], places: Sequence[int]) -> list[Hashable]:
    """The label None stands for records that have no columns, since they could not be read."""
    return list(dict.fromkeys(labels[place] for place in places if labels[place] is not None))


def _rounded(distance: float) -> float:
    return float(f"{distance:.3g}")
