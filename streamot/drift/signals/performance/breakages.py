"""Which columns have had breaks, and in which rows, by the other signals' findings."""

from dataclasses import dataclass, field, replace

from ....storage.schemas import saved
from ...events import BREAK
from ...incidents import is_about
from ..base import BACK, OFF, WORSE, Finding

#: Breaks of one column that are fewer rows apart than this are merged. A wrong unit does not show while the values are
#: 0, as at night.
_LULL = 1024


@saved("Breakage")
@dataclass
class Breakage:
    """A break that began at its `finding`'s onset. From the row `closed` on, it is known to have ended at `end`."""

    finding: Finding
    closed: int | None = None
    end: int | None = None


@saved("Breakages")
@dataclass
class Breakages:
    """A break that settles stays here until it is fixed or accepted."""

    kept: list[Breakage] = field(default_factory=list)

    def take(self, findings: list[Finding]) -> None:
        for found in sorted(findings, key=lambda each: each.row):
            if found.severity != BREAK or found.state not in (OFF, WORSE, BACK):
                continue
            for each in self.kept:
                if each.closed is None and is_about(each.finding, found):
                    each.closed, each.end = found.row, found.onset
            if found.state != BACK:
                # A break that is only foreseen lapses, and then marks no rows as different.
                lapse = (found.row + found.hold, found.onset) if found.hold else ()
                self.kept.append(Breakage(replace(found, words="", examples=[]), *lapse))

    def forget(self, before: int, column: int | None = None) -> None:
        """Drop the breaks that were closed before the row `before`, and all breaks of `column`."""
        self.kept = [e for e in self.kept if e.finding.column != column and (e.closed is None or e.closed >= before)]

    def at(self, end: int) -> dict[int, tuple[int, int | None]]:
        """As known before the row `end`: each column's latest onset, and the row up to which that lasted or None."""
        spans = dict[int, tuple[int, int | None]]()
        for each in sorted((each for each in self.kept if each.finding.row < end), key=lambda each: each.finding.onset):
            column, onset = each.finding.column or 0, each.finding.onset
            last = each.end if each.closed is not None and each.closed < end else None
            start, until = spans.get(column, (onset, last))
            if until is None or onset - until < _LULL:
                onset, last = start, None if until is None or last is None else max(until, last)
            spans[column] = onset, last
        return spans
