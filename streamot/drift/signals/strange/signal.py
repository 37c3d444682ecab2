"""The signal that asks whether a few of the rows hold values that their column has hardly ever held.

Quantiles of a window cannot see 5% of its rows. A count of strange values can, and it knows which rows they are.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ....kernels.features import STRIDE
from ....kernels.jit import Array
from ....storage.schemas import saved
from ...events import BREAK
from ...recent import View
from ...reference.baseline import Baseline
from ..base import BACK, OFF, SETTLED, SUSPECT, WORSE, Feed, Finding, Signal, settling_rows
from . import kernel
from .fit import HASHES_OF_A_KEY, RISE, StrangeFit
from .kernel import ALERT, BLOCK, FEW, HISTORY, PEAK, PHASE, RECORD, SPAN, VALUE
from .words import StrangeRows

#: Recovery is tested on as many blocks as would hold _EXPECTED_HITS faulty rows, and on at least _FEWEST_BLOCKS.
_EXPECTED_HITS, _FEWEST_BLOCKS = 16, 2
#: A fault is over when its excess share of rows has fallen by this factor.
_RARER = 4
#: After a break has settled, its column's records go on rising for two of the longest windows.
_RELEARNING = 2 * HISTORY * BLOCK
#: An alarm about one value multiplies the limits by this, as a break does.
_BACK_OFF = 1.5
_NAMES = {VALUE: "value", kernel.BLANK: "blank", kernel.FAR: "far", kernel.SETTLED_VALUE: "value"}


@saved("StrangeValues")
@dataclass
class StrangeValues(Signal):
    """The arrays that `kernel.count` updates. A tally is indexed by its line (a column, or whole rows) and its kind.

    `opened` has the row and the time slot of each open fault, and `segments` the segment of each one that has not
    ended. A column that breaks as a whole gets new values, so it is `relearning` which are strange, up to some row.
    """

    name = "strange"

    values: Array
    tallies: Array
    seen: Array
    opened: dict[tuple[int, int], tuple[int, int]] = field(default_factory=dict)
    segments: dict[tuple[int, int], dict[str, str] | None] = field(default_factory=dict)
    relearning: dict[int, float] = field(default_factory=dict)

    @classmethod
    def start(cls, baseline: Baseline, first: int, of_a_key: bool) -> "StrangeValues | None":
        return cls(*baseline.strange.start(of_a_key)) if baseline.strange else None

    @property
    def is_quiet(self) -> bool:
        return not self.opened

    def of_a_key(self) -> "StrangeValues":
        return (
            self if len(self.seen) == HASHES_OF_A_KEY else replace(self, seen=np.full(HASHES_OF_A_KEY, -1, np.float32))
        )

    def judge(self, feed: Feed) -> list[Finding]:
        findings: list[Finding] = []
        row, end = feed.start, feed.start + len(feed.rows)
        arrays: tuple[Any, ...] = *_fit(feed).tables, self.values, self.tallies, self.seen
        breaks = feed.findings and [each for each in feed.findings if each.severity == BREAK and each.signal != SUSPECT]
        while row < end:
            settling, stops = self._stops(feed, row, breaks) if self.opened or breaks else ({}, [])
            taken, has_alerts = kernel.count(*feed.until(row, stops), *arrays)
            row += taken
            for found in breaks:
                if found.row == row - 1:
                    self._follow_break(feed, found)
            for line, kind in np.argwhere(self.tallies[..., ALERT]).tolist() if has_alerts else ():
                findings += self._on_alert(feed, line, kind, row)
            for (line, kind), due in settling.items():
                if due <= row and (line, kind) in self.opened and not self._is_recovering(line, kind):
                    findings.append(self._finding(feed, line, kind, SETTLED, row, self.opened[line, kind][0] - 1))
                    self._settle(line, kind)
                elif due <= row and (line, kind) in self.opened:
                    self.opened[line, kind] = row, feed.before(row).slot
        return findings

    def _stops(self, feed: Feed, row: int, breaks: list[Finding]) -> tuple[dict[tuple[int, int], int], list[int]]:
        """The row at which each open fault settles; and all stops, which include the row after each coming break."""
        settling = {key: feed.settles_at(*at, settling_rows(feed.baseline)) for key, at in self.opened.items()}
        return settling, [*settling.values(), *(each.row + 1 for each in breaks if each.row >= row)]

    def _follow_break(self, feed: Feed, found: Finding) -> None:
        if found.column not in (columns := _fit(feed).columns):
            return
        if found.state != BACK:
            self.relearning[found.column] = found.row + _RELEARNING if found.state == SETTLED else np.inf
            return
        self.relearning.pop(found.column, None)
        line = columns.index(found.column)
        for key in ((line, VALUE), (line, kernel.FAR), (len(columns), kernel.REPEATED)):
            if (tally := self.tallies[key])[PHASE] == kernel.CALM:
                tally[RECORD:PEAK], tally[PEAK:] = _fit(feed).records[key], 0
                tally[:HISTORY] *= key[1] == kernel.FAR

    def _on_alert(self, feed: Feed, line: int, kind: int, row: int) -> list[Finding]:
        tally, columns = self.tallies[line, kind], _fit(feed).columns
        alert, tally[ALERT] = int(tally[ALERT]), 0
        if alert == kernel.RECOVERED:
            return [self._end(feed, line, kind, row)]
        # A break in any column can make whole rows alike.
        own = self.relearning.get(columns[line], 0) if line < len(columns) else max(self.relearning.values(), default=0)
        relearning = own if kind != kernel.BLANK else 0
        if relearning == np.inf and kind == kernel.FAR:
            # The open break accounts for this, so it is not news. But it keeps the incident open while far values come.
            return [replace(self._open(feed, line, kind, alert, row, None), memory=row)]
        if row < relearning:
            _raise_records(tally, tally[: 4 * kernel.QUARTERS[alert - 1]].mean())
            return []
        if line < len(columns) and kind == VALUE:
            own, share = self.values[line], tally[: 4 * kernel.QUARTERS[alert - 1]].mean() / BLOCK
            is_usual = share < RISE * _fit(feed).share_of(line, own[kernel.CANDIDATE])
            if is_usual or self._strange_rows(feed, line, kind, alert, row).are_among_many:
                self._take_as_normal(line, is_followed=False)
                return []
        found = self._open(feed, line, kind, alert, row, self._strange_rows(feed, line, kind, alert, row).segment)
        if kind == VALUE:
            # A value may be a new price or a season's weather. Each alarm raises the limits, so that such alarms die
            # out.
            limits = _BACK_OFF * np.maximum(tally[RECORD:PEAK], _fit(feed).least[line, kind] / 2)
            tally[RECORD:PEAK] = np.minimum(np.ceil(limits), kernel.QUARTERS * BLOCK)
        return [found]

    def _finding(self, feed: Feed, line: int, kind: int, state: str, row: int, onset: int) -> Finding:
        columns = _fit(feed).columns
        column = columns[line] if line < len(columns) else feed.place_of(None)
        signal, where = f"{self.name}: {_NAMES[kind]}", self.segments.get((line, kind))
        return Finding(signal, state, row - 1, max(onset, feed.first), column, BREAK, where)

    def _strange_rows(self, feed: Feed, line: int, kind: int, alert: int, row: int) -> StrangeRows:
        own, rows = self.values[min(line, len(self.values) - 1)], 4 * int(kernel.QUARTERS[alert - 1]) * BLOCK
        return StrangeRows(feed.before(row), line, kind, own, rows)

    def _open(self, feed: Feed, line: int, kind: int, alert: int, row: int, where: dict[str, str] | None) -> Finding:
        tally, fit, blocks = self.tallies[line, kind], _fit(feed), 4 * int(kernel.QUARTERS[alert - 1])
        share, usual, was_settled = tally[:blocks].mean() / BLOCK, fit.usual[line, kind], tally[PHASE] == kernel.SETTLED
        tally[SPAN] = span = np.clip(np.ceil(_EXPECTED_HITS / (share * BLOCK)), _FEWEST_BLOCKS, HISTORY)
        # Until the span is full of the fault's own blocks, it must not look recovered.
        tally[blocks:HISTORY] = np.ceil(share * BLOCK)
        tally[FEW], tally[PHASE] = span * BLOCK * (usual + max(share - usual, 0) / _RARER), kernel.OPEN
        strange_rows, self.opened[line, kind] = (
            self._strange_rows(feed, line, kind, alert, row),
            (row, feed.before(row).slot),
        )
        self.segments.setdefault((line, kind), where)
        found = self._finding(feed, line, kind, WORSE if was_settled else OFF, row, row - blocks * BLOCK)
        words, examples = strange_rows.words(int(tally[:blocks].sum()), found.where), strange_rows.examples()
        return replace(found, distance=2 * share**0.5, words=words, examples=examples, memory=HISTORY * BLOCK)

    def _is_recovering(self, line: int, kind: int) -> bool:
        tally = self.tallies[line, kind]
        return not tally[: max(tally[SPAN] // 2, 1)].any()

    def _settle(self, line: int, kind: int) -> None:
        """Take the fault's share, or its value, as normal. The kernel still tests for recovery."""
        tally, _ = self.tallies[line, kind], self.opened.pop((line, kind))
        tally[PHASE] = kernel.SETTLED
        if kind != VALUE or line == len(self.values):
            _raise_records(tally, tally[: tally[SPAN]].mean())
            return
        self.tallies[line, kernel.SETTLED_VALUE] = tally
        self.segments[line, kernel.SETTLED_VALUE] = self.segments.pop((line, kind))
        self._take_as_normal(line, is_followed=True)

    def _take_as_normal(self, line: int, is_followed: bool) -> None:
        """Move the candidate to the accepted values. Only the first of them is tested for recovery."""
        own, tally = self.values[line], self.tallies[line, VALUE]
        first = kernel.ACCEPTED + (not is_followed and not np.isnan(own[kernel.ACCEPTED]))
        own[first : kernel.CANDIDATE] = own[kernel.CANDIDATE], *own[first : kernel.CANDIDATE - 1]
        own[kernel.CANDIDATE] = np.nan
        tally[:RECORD] = tally[PEAK:] = 0

    def _end(self, feed: Feed, line: int, kind: int, row: int) -> Finding:
        tally = self.tallies[line, kind]
        hit = np.flatnonzero(tally[:HISTORY])
        found = self._finding(feed, line, kind, BACK, row, row - 1 - BLOCK * int(hit[0] if hit.size else 0))
        if tally[PHASE] == kernel.SETTLED:
            tally[RECORD:PEAK] = _fit(feed).records[line, kind]
        # A label that has lasted until it settled stays known, as a season's does. A number may be a default again.
        if kind == kernel.SETTLED_VALUE and not feed.baseline.encoder.columns[found.column or 0].is_labelled:
            accepted = self.values[line, kernel.ACCEPTED : kernel.CANDIDATE]
            accepted[:] = *accepted[1:], np.nan
        tally[:RECORD] = tally[PEAK:] = 0
        self.opened.pop((line, kind), None)
        self.segments.pop((line, kind), None)
        return replace(found, hold=STRIDE)

    def accept(self, view: View, column: int) -> None:
        columns = _fit(view).columns
        line = columns.index(column) if column in columns else len(columns)
        if column in self.relearning:
            self.relearning[column] = view.end + _RELEARNING
        if column in columns or column >= len(view.baseline.encoder.columns):
            for key in [key for key in self.opened if key[0] == line]:
                self._settle(*key)


def _raise_records(tally: Array, hits_a_block: float) -> None:
    tally[RECORD:PEAK] = np.maximum(tally[RECORD:PEAK], np.ceil(hits_a_block * kernel.QUARTERS))


def _fit(view: View) -> StrangeFit:
    assert view.baseline.strange is not None
    return view.baseline.strange
