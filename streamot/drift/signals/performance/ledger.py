"""Predictions that wait for their labels, and labels that wait for their predictions."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ....kernels.jit import Array
from ....storage.schemas import saved

#: No prediction waits for more rows than this.
_OLDEST = 2**30
#: The golden ratio's bits, which spread hashes that are alike.
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_no_ids, _no_values = partial(np.empty, 0, np.uint64), partial(np.empty, 0)


@saved("EarlyLabels")
@dataclass
class EarlyLabels:
    """The latest `labels` whose `ids` were not known."""

    ids: Array = field(default_factory=_no_ids)
    labels: Array = field(default_factory=_no_values)

    def add(self, ids: Array, labels: Array, most: int) -> None:
        self.ids, self.labels = np.append(self.ids, ids)[-most:].copy(), np.append(self.labels, labels)[-most:].copy()

    def claim(self, ids: Array) -> Array:
        """Remove and return the label of each id, or NaN."""
        found, used = _look_up(ids, self.ids, self.labels)
        if used.any():
            self.ids, self.labels = self.ids[~used], self.labels[~used]
        return found


@saved("LabelLedger")
@dataclass
class Ledger:
    """The stream's `rows` with their hashed `ids`, `predictions`, `expected` terms of the first metric, and `labels`.

    All of the last `whole` rows wait. Of the rows that are k times as old, one in k still does, chosen by its id. So
    labels that come weeks late still meet a fair sample, and the memory grows only as the logarithm of the rows. The
    last `measured` rows that have their labels stay too. `fresh` holds pieces that are not yet in the arrays.
    """

    whole: int
    measured: int
    rows: Array = field(default_factory=partial(np.empty, 0, np.int64))
    ids: Array = field(default_factory=_no_ids)
    predictions: Array | None = None
    expected: Array = field(default_factory=partial(np.empty, 0, np.float32))
    labels: Array = field(default_factory=_no_values)
    early: EarlyLabels = field(default_factory=EarlyLabels)
    fresh: list[tuple[Array, Array, Array]] = field(default_factory=list)

    def enter(self, start: int, ids: Array, predictions: Array) -> None:
        """Take the rows from the stream's row `start`. Those without an id or a prediction cannot be measured."""
        own = np.flatnonzero((ids != 0) & ~np.isnan(predictions[:, 0]))
        self.fresh.append((start + own, ids[own], predictions[own]))

    def _gather(self) -> None:
        if self.fresh:
            rows, ids, predictions = (np.concatenate(each) for each in zip(*self.fresh, strict=True))
            self.rows, self.ids, self.fresh = np.append(self.rows, rows), np.append(self.ids, ids), []
            self.predictions = predictions if self.predictions is None else np.vstack([self.predictions, predictions])
            self.expected = np.append(self.expected, np.full(len(rows), np.nan, np.float32))
            self.labels = np.append(self.labels, self.early.claim(ids))

    def _waiting(self, end: int) -> Array:
        ages = end - self.rows
        return ((self.ids * _MIXER >> np.uint64(32)) / 2**32 * ages < self.whole) & (ages < _OLDEST)

    def expect(self, end: int, parts: Array) -> None:
        """Store the expected metric terms (`parts`) of the rows just before `end`, where they are not NaN."""
        self._gather()
        own = slice(*np.searchsorted(self.rows, [end - len(parts), end]))
        found = parts[self.rows[own] - (end - len(parts))]
        self.expected[own] = np.where(np.isnan(found), self.expected[own], found)

    def prune(self, end: int) -> None:
        kept = self._waiting(end)
        kept[self.latest(end)] = True
        if self.predictions is not None:
            self.rows, self.ids, self.predictions = self.rows[kept], self.ids[kept], self.predictions[kept]
            self.expected, self.labels = self.expected[kept], self.labels[kept]

    def holds(self, ids: Array) -> Array:
        """Whether each id is that of a row here."""
        self._gather()
        return np.isin(ids, self.ids)

    def join(self, ids: Array, labels: Array) -> None:
        """A later label for an id replaces an earlier one."""
        self._gather()
        found = _look_up(self.ids, ids, labels)[0]
        self.labels = np.where(np.isnan(found), self.labels, found)

    def latest(self, end: int) -> Array:
        """The indices of the last rows before `end` that have their labels."""
        self._gather()
        return np.flatnonzero(~np.isnan(self.labels) & (self.rows < end))[-self.measured :]


def _look_up(wanted: Array, ids: Array, labels: Array) -> tuple[Array, Array]:
    """The last label of each wanted id, or NaN; and which of the ids were wanted."""
    if not len(ids):
        return np.full(len(wanted), np.nan), np.zeros(0, bool)
    order = np.argsort(ids, kind="stable")
    places = order[np.searchsorted(ids[order], wanted, "right") - 1]
    found = ids[places] == wanted
    return np.where(found, labels[places], np.nan), np.isin(ids, wanted[found])
