"""Which of the latest rows hold a strange value, and what an event says of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....kernels.jit import Array
from ....tables.wording import Units, column_name, percent, segment_name
from ...events import Example
from ...evidence import decoded, examples_at
from ...recent import View
from . import kernel
from .fit import StrangeFit

#: A fault is confined to a segment that has all but this share of the faulty rows, and far fewer of all rows. At least
#: half of the segment's rows must be faulty.
_ELSEWHERE = 0.1
#: A column has left its common values if they had over this share of its rows, and have lost over this share of that.
_MOSTLY = 2 / 3


@dataclass(frozen=True)
class StrangeRows:
    """The rows among the last `window` that the tally of this `line` and `kind` counts.

    `own` is that line of the kernel's `values`.
    """

    view: View
    line: int
    kind: int
    own: Array
    window: int

    @property
    def _fit(self) -> StrangeFit:
        assert self.view.baseline.strange is not None
        return self.view.baseline.strange

    @property
    def _column(self) -> int | None:
        return self._fit.columns[self.line] if self.line < len(self._fit.columns) else None

    @cached_property
    def _rows(self) -> Array:
        return self.view.latest(self.window)[0]

    @cached_property
    def _values(self) -> Array:
        return self._rows[:, int(self._fit.table[self.line, kernel.CHANNEL])]

    @cached_property
    def _are_strange(self) -> Array:
        if self._column is None:
            keys = np.column_stack([self._rows.view(np.int32), self.view.latest(self.window)[1]])
            return ~np.isin(np.arange(len(keys)), np.unique(keys, axis=0, return_index=True)[1])
        if self.kind == kernel.BLANK:
            return np.isnan(self._values)
        if self.kind == kernel.VALUE:
            return self._values == self.own[kernel.CANDIDATE]
        low, high = self._fit.table[self.line, [kernel.LOW, kernel.HIGH]]
        return (self._values < low) | (self._values > high)

    @property
    def segment(self) -> dict[str, str] | None:
        tracks, strange, shares = self.view.baseline.tracks, self._are_strange, {}
        for group in range(1, len(tracks.places)) if self._column is not None and strange.any() else ():
            inside = tracks.members(group, self._rows)
            is_contained = inside[strange].mean() >= 1 - _ELSEWHERE and inside.mean() < 1 - 4 * _ELSEWHERE
            if is_contained and tracks.places[group, self._column] >= 0:
                shares[group] = strange[inside].mean()
        best = max(shares, key=shares.__getitem__, default=0)
        return self.view.baseline.segment(best) if best and shares[best] >= 0.5 else None

    @property
    def are_among_many(self) -> bool:
        """Whether the column's other rows have left its common values too, as when all are scaled."""
        first, end = self._fit.table[self.line, [kernel.FIRST, kernel.END]].astype(int)
        others = self._values[~(self._are_strange | np.isnan(self._values))]
        if not (len(others) and self._fit.common_shares[self.line] > _MOSTLY):
            return False
        kept = np.isclose(others[:, None], self._fit.common[first:end], kernel.SAME, kernel.SAME).any(axis=1).mean()
        return bool(kept < (1 - _MOSTLY) * self._fit.common_shares[self.line])

    def examples(self) -> list[Example]:
        return examples_at(self.view, len(self._rows) - np.flatnonzero(self._are_strange), self._column)

    def words(self, hits: int, where: dict[str, str] | None) -> str:
        """The kernel's `hits` serve for repeated rows, whose first copies may be older than the buffered rows."""
        if (column := self._column) is None:
            usual = percent(self._fit.usual[self.line, self.kind])
            return f"rows: {hits:,} of the last {self.window:,} repeat an earlier row, against {usual} in the reference"
        channel = int(self._fit.table[self.line, kernel.CHANNEL])
        encoder, values = self.view.baseline.encoder, self._values[self._are_strange]
        latest = decoded(self.view, column, values[-1]) if len(values) else None
        if self.kind == kernel.BLANK:
            what = f"are blank, against {percent(self.view.baseline.wasserstein.blanks[channel])} in the reference"
        elif len(np.unique(values)) == 1:
            what = f"are {latest!r}, a value that the reference hardly ever had"
        elif encoder.columns[column].is_labelled:
            what = f"have labels that the reference lacks, such as {latest!r}"
        else:
            ends = self.view.baseline.wasserstein.quantiles[channel, [0, -1]]
            low, high = Units(float(encoder.centre[channel]), float(encoder.scale[channel]))(ends, np.ptp(ends) / 10)
            what = f"are far outside the usual {low} to {high}, such as {latest!r}"
        mostly = f", nearly all where {segment_name(where)}" if where else ""
        name = column_name(encoder.labels[column])
        return f"{name}: {len(values):,} of the last {len(self._rows):,} rows {what}{mostly}"
