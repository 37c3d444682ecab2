"""The signal that checks each row against the user's rules.

A single row beyond a bound, or with a label that is not allowed, raises an alarm. The share of blanks is tested by
CUSUM (Page's test). A broken rule never settles.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ....kernels.features import STRIDE
from ....kernels.jit import Array
from ....storage.schemas import saved
from ....tables.values import as_text
from ....tables.wording import column_name, counted, percent
from ...events import BREAK, LONGEST_VALUE
from ...reference.baseline import Baseline
from ...settings import Settings
from ..base import BACK, OFF, Feed, Finding, Signal, whole_strides
from ..schema.kernel import FIELDS, HITS, ROWS, UNDER, follow_share
from .settings import LABELS, MAX, MAX_BLANK, MIN, violations

#: The CUSUM threshold for `max_blank`, in blanks beyond the allowed share. A stream at 80% of the allowed share reaches
#: it about once in a million rows.
_EXCESS_BLANKS = 10
#: An incident ends after at most _QUIET_ROWS rows that obey the rule.
_QUIET_ROWS = 500


@saved("Rulebook")
@dataclass
class Rulebook(Signal):
    """`tallies` has the CUSUM state of each column and kind of rule. Findings are `pending` until their stride ends."""

    name = "rules"

    tallies: dict[tuple[str, str], Array] = field(default_factory=dict)
    pending: list[Finding] = field(default_factory=list)

    @classmethod
    def start(cls, baseline: Baseline, first: int, of_a_key: bool) -> "Rulebook":
        return cls()

    def needs_batch(self, settings: Settings) -> bool:
        return bool(settings.rules or self.tallies)

    @property
    def is_quiet(self) -> bool:
        return not (self.tallies or self.pending)

    def judge(self, feed: Feed) -> list[Finding]:
        if not (feed.settings.rules or self.tallies or self.pending):
            return []
        rules = {(name, kind): own[kind] for name, own in (feed.settings.rules or {}).items() for kind in own}
        for name, kind in [key for key in self.tallies if key not in rules]:
            del self.tallies[name, kind]
            self.pending.append(self._finding(feed, name, kind, BACK, 0, 1))
        if (batch := feed.arrival.batch) is not None:
            for (name, kind), bound in rules.items():
                self._test(feed, batch.column(name), name, kind, bound)
        due = [each for each in self.pending if each.row < feed.end]
        self.pending = [each for each in self.pending if each.row >= feed.end]
        return sorted(due, key=lambda each: (each.row, each.column, each.signal))

    def _test(self, feed: Feed, column: pa.Array, name: str, kind: str, bound: Any) -> None:
        broken, tally = violations(column, kind, bound), self.tallies.setdefault((name, kind), np.zeros(FIELDS))
        allowed, start = bound if kind == MAX_BLANK else 0.0, 0
        limit = float(_EXCESS_BLANKS if allowed else 1)
        while (taken := follow_share(broken[start:], allowed, limit, tally)) >= 0:
            start += taken + 1
            if tally[UNDER]:
                self.pending.append(self._finding(feed, name, kind, BACK, start - 1, int(tally[ROWS])))
                tally[:] = 0
                continue
            found, share = self._finding(feed, name, kind, OFF, start - 1, int(tally[ROWS])), tally[HITS] / tally[ROWS]
            value = _shown(column[start - 1].as_py())
            words = f"{column_name(name)}: {_words(kind, bound, value, int(tally[HITS]), int(tally[ROWS]))}"
            example = {"row": feed.arrival.start + start - 1, "values": {name: value}}
            self.pending.append(replace(found, distance=2 * share**0.5, words=words, examples=[example]))
            tally[[ROWS, HITS, UNDER]] = 0, 0, max(allowed, min(limit / _QUIET_ROWS, share / 2))

    def _finding(self, feed: Feed, name: str, kind: str, state: str, place: int, age: int) -> Finding:
        row = feed.arrival.start + place
        due, onset = feed.first + whole_strides(row + 1 - feed.first) - 1, max(row + 1 - age, feed.first)
        found = Finding(f"{self.name}: {kind}", state, due, min(onset, row), feed.place_of(name), BREAK)
        return replace(found, hold=STRIDE * (state == BACK), explained=True, is_fault=True)


def _shown(value: Any) -> Any:
    is_plain = isinstance(value, int) or (isinstance(value, float) and np.isfinite(value))
    return value if is_plain else (text := as_text(value)) and text[:LONGEST_VALUE]


def _words(kind: str, bound: Any, value: Any, hits: int, rows: int) -> str:
    if kind == MAX_BLANK:
        return f"{hits:,} of the last {counted(rows, 'row')} are blank, where the rules allow {percent(bound)}"
    if kind == LABELS:
        return f"{value!r} is none of the labels that the rules allow"
    return f"{value!r} breaks the rule that it be at {({MIN: 'least', MAX: 'most'})[kind]} {bound:.12g}"
