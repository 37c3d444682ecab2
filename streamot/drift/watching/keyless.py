"""Rows that reach no key's monitor: records that cannot be read, and those of keys beyond the limit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ...errors import InputError
from ...storage.schemas import saved
from ..events import DriftEvent
from ..incidents import Incidents
from ..settings import Policy
from ..signals.base import Finding
from ..signals.schema.fit import SKIPPED, UsualFaults
from ..signals.schema.signal import Schema

_NONE_AS_A_RULE = UsualFaults({(SKIPPED, None): 0.0})


@saved("Keyless")
@dataclass
class Keyless:
    """Their events have no key, and count the `rows` of all keys together."""

    rows: int = 0
    schema: Schema = field(default_factory=Schema)
    incidents: Incidents = field(default_factory=Incidents)

    def take(self, skips: Sequence[InputError], size: int) -> list[DriftEvent]:
        """Take so many records, of which those in the `skips` reached no key."""
        start, events = self.rows, list[DriftEvent]()
        self.rows += size - sum(len(skip.rows) for skip in skips)
        for sound, finding in self.schema.take_skips(_NONE_AS_A_RULE, (), skips, size):
            events += self._until(row := start + sound)
            events += self._step(row, [replace(finding, row=row, onset=max(row - finding.onset, 0))])
        return events + self._until(self.rows)

    def _until(self, row: int) -> list[DriftEvent]:
        events = []
        while (due := self.incidents.due) is not None and due <= row:
            events += self._step(due, [])
        return events

    def _step(self, row: int, findings: list[Finding]) -> list[DriftEvent]:
        event = self.incidents.step(row, findings, Policy(), self.schema.others, lambda _: 0.0)
        return [event] if event else []
