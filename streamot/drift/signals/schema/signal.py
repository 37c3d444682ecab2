"""The signal that tests whether rows are readable, with valid times, the expected columns and unique ids."""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ....errors import InputError
from ....kernels.features import STRIDE
from ....kernels.jit import Array
from ....storage.schemas import saved
from ....tables.wording import column_name, percent
from ...events import BREAK
from ...reference.baseline import Baseline
from ...settings import Settings
from ..base import BACK, OFF, SETTLED, WORSE, Feed, Finding, Signal, place_of, settling_rows, whole_strides
from .checks import NO_FAULTS, Checks, Faults
from .fit import (
    BLANK,
    FILLED,
    HORIZON,
    HORIZON_OF_KEYS,
    OUTSIDE,
    RENAMED,
    REPEATED,
    SKIPPED,
    UNTIMED,
    Check,
    UsualFaults,
)
from .kernel import FIELDS, HITS, LEVEL, ROWS, UNDER, follow_share

#: An incident is over once the share of faulty rows has fallen by this factor since the alarm.
_RARER = 4
_PREDICATES = {
    SKIPPED: "were skipped, so that no column is judged in them",
    UNTIMED: "have no time that can be read, so that columns with a cycle are judged only by their range",
    OUTSIDE: "have no time, and a value outside the reference's range at any hour",
    BLANK: "are blank",
    FILLED: "have a value, in a column that is not monitored",
    REPEATED: "repeat an earlier id",
}


@saved("Schema")
@dataclass
class Schema(Signal):
    """`tallies` has the CUSUM states of `schema.kernel`, for the checks whose level is above 0.

    `opened` has the row and the time slot at which each open fault was found, or None once it has settled. Findings
    wait in `pending` for the end of their stride. Unmonitored columns are listed in `others`, and findings number them
    after the monitored ones.

    `appeared` has the row at which each unmonitored column first had a value, and `ids` the hashes of the latest ids.
    """

    name = "schema"

    tallies: dict[Check, Array] = field(default_factory=dict)
    opened: dict[tuple[str, int | None], tuple[int, int] | None] = field(default_factory=dict)
    pending: list[Finding] = field(default_factory=list)
    others: list[str | None] = field(default_factory=list)
    appeared: dict[str, int] = field(default_factory=dict)
    ids: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def start(cls, baseline: Baseline, first: int, of_a_key: bool) -> "Schema":
        return cls()

    def needs_batch(self, settings: Settings) -> bool:
        return bool(settings.unique)

    @property
    def is_quiet(self) -> bool:
        """Whether no fault is open or about to be."""
        return not (self.opened or self.pending)

    def copy(self) -> "Schema":
        tallies, appeared = {check: each.copy() for check, each in self.tallies.items()}, dict(self.appeared)
        return Schema(tallies, dict(self.opened), list(self.pending), list(self.others), appeared, copy.copy(self.ids))

    def count(
        self, usual: UsualFaults, labels: Sequence[Hashable], faults: Faults, size: int, kinds: Callable[[str], bool]
    ) -> list[tuple[int, Finding]]:
        """Run the tests of some `kinds` over `size` rows, and return each finding with its row's index.

        A finding's `onset` holds the fault's age in rows, until `defer` converts it.
        """
        findings = []
        for check in sorted({each for each in (*self.tallies, *faults.flags) if kinds(each[0])}, key=str):
            flags, start = faults.flags[check] if check in faults.flags else np.zeros(size, bool), 0
            tally = self.tallies.setdefault(check, np.zeros(FIELDS))
            while (taken := follow_share(flags[start:], usual.allowance(check), usual.limit(check), tally)) >= 0:
                start += taken + 1
                column = place_of(check[1], labels, self.others)
                finding = Finding(f"{self.name}: {check[0]}", BACK, 0, int(tally[ROWS]), column, BREAK)
                if tally[UNDER]:
                    tally[:] = 0
                else:
                    share, words = (
                        tally[HITS] / tally[ROWS],
                        _words(check, usual, tally, faults.details(check, start - 1)),
                    )
                    state = WORSE if check[0] == RENAMED else OFF
                    finding = replace(finding, state=state, distance=2 * share**0.5, words=words, explained=True)
                    tally[[ROWS, HITS, UNDER]] = 0, 0, max(usual.allowance(check), share / _RARER)
                findings.append((start - 1, finding))
            if not tally[LEVEL]:
                del self.tallies[check]
        return sorted(findings, key=lambda pair: pair[0])

    def take(
        self, usual: UsualFaults, labels: Sequence[Hashable], faults: Faults, size: int, start: int, first: int
    ) -> None:
        """Process `size` rows from the stream's row `start`. Monitoring began at the row `first`."""
        for place, finding in self.count(usual, labels, faults, size, lambda kind: kind != SKIPPED):
            self.defer(finding, start + place, first)

    def take_skips(
        self, usual: UsualFaults, labels: Sequence[Hashable], skips: Sequence[InputError], size: int
    ) -> list[tuple[int, Finding]]:
        """Process `size` rows, of which the `skips` were bad. Each finding comes with the count of good rows so far."""
        flags, causes, bad = dict[Check, Array](), np.empty(size if skips else 0, object), np.zeros(size, bool)
        for skip in skips:
            rows, check = (
                [row for row in skip.rows if row >= 0],
                (SKIPPED, None if skip.column is None else str(skip.column)),
            )
            flags.setdefault(check, np.zeros(size, bool))[rows] = bad[rows] = True
            causes[rows] = skip.cause.partition(". ")[0]
        found = self.count(
            usual, labels, Faults(flags, lambda _, place: causes[place]), size, lambda kind: kind == SKIPPED
        )
        return [(int(np.count_nonzero(~bad[: place + 1])), finding) for place, finding in found]

    def defer(self, finding: Finding, row: int, first: int) -> None:
        """Keep a finding of this row for the end of its stride."""
        onset = max(row + 1 - finding.onset, first)
        self.pending.append(replace(finding, row=first + whole_strides(row + 1 - first) - 1, onset=min(onset, row)))

    def note(self, finding: Finding, slot: int) -> None:
        """Record in `opened` that a fault has begun or ended."""
        check = finding.signal, finding.column
        if finding.state == BACK:
            self.opened.pop(check, None)
        else:
            self.opened[check] = finding.row + 1, slot

    def judge(self, feed: Feed) -> list[Finding]:
        baseline, arrival, faults = feed.baseline, feed.arrival, NO_FAULTS
        if arrival.batch is not None:
            horizon = min(baseline.faults.horizon, HORIZON_OF_KEYS if feed.of_a_key else HORIZON)
            checks = Checks(arrival.batch, baseline, feed.settings)
            faults = checks.faults(self, slice(None), arrival.start - feed.first, horizon)
        if faults.flags or self.tallies:
            self.take(baseline.faults, baseline.encoder.sources, faults, arrival.count, arrival.start, feed.first)
        return [] if self.is_quiet else self._due(feed)

    def _due(self, feed: Feed) -> list[Finding]:
        """The findings whose strides have ended, and the faults that have lasted long enough to settle."""
        findings = list[Finding]()
        due = sorted((each for each in self.pending if each.row < feed.end), key=lambda each: each.row)
        self.pending = [each for each in self.pending if each.row >= feed.end]
        for finding in [*due, None]:
            for (signal, column), opened in self.opened.items():
                row = opened and feed.settles_at(*opened, settling_rows(feed.baseline))
                if opened and row and row <= (finding.row if finding else feed.end):
                    self.opened[signal, column] = None
                    findings.append(Finding(signal, SETTLED, row - 1, opened[0] - 1, column, BREAK))
            if finding:
                self.note(finding, feed.before(finding.row + 1).slot)
                findings.append(replace(finding, hold=STRIDE * (finding.state == BACK)))
        return findings


def _words(check: Check, usual: UsualFaults, tally: Array, details: str) -> str:
    kind, name = check
    if kind == RENAMED:
        return f"{column_name(name)} is gone, and {details} is new"
    known = check in usual.shares or (kind, None) in usual.shares
    rule = f", against {percent(usual.share(check))} in the reference" * known
    share = f"{tally[HITS]:,.0f} of the last {tally[ROWS]:,.0f} rows{rule}{',' * known}"
    return (
        f"{'rows' if name is None else column_name(name)}: {share} {_PREDICATES[kind]}{f' ({details})' * bool(details)}"
    )
