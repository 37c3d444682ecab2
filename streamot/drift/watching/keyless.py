"""Rows that reach no key's monitor: records that cannot be read, and those of keys beyond the limit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ...errors import InputError
from ...storage.schemas import saved
from ..driver import Driver
from ..events import DriftEvent
from ..incidents import Incidents
from ..signals.schema.fit import SKIPPED, UsualFaults
from ..signals.schema.signal import Schema

_NO_SKIPS_EXPECTED = UsualFaults({(SKIPPED, None): 0.0})


@saved("Keyless")
@dataclass
class Keyless:
    """The incidents of such rows. Their events have no key, and count the `rows` of all keys together."""

    rows: int = 0
    schema: Schema = field(default_factory=Schema)
    incidents: Incidents = field(default_factory=Incidents)

    def take(self, skips: Sequence[InputError], size: int) -> list[DriftEvent]:
        """Take `size` records, of which those in `skips` reached no key."""
        start = self.rows
        self.rows += size - sum(len(skip.rows) for skip in skips)
        findings = [
            replace(finding, row=start + sound, onset=max(start + sound - finding.onset, 0))
            for sound, finding in self.schema.take_skips(_NO_SKIPS_EXPECTED, (), skips, size)
        ]
        return Driver(self.incidents, self.schema.others).events(findings, range(start, self.rows + 1))
