"""The buffer of a stream's latest rows, which signals, events, the report log and the report all read."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ..kernels.features import MOST_LABELS, STRIDE
from ..kernels.jit import Array
from ..kernels.recent import remember
from ..storage.schemas import saved
from .reference.baseline import Baseline
from .reference.distance import RECENT


@saved("Recent")
@dataclass
class Recent:
    """A ring buffer of encoded `rows` and their half-hour `slots`, which are empty without a clock.

    Monitoring began at the stream's row `first`, and `seen` rows have been evaluated since. Rows are evaluated in whole
    strides, so a few may be `waiting`. `novel` maps the hashes of unseen labels to their text.
    """

    first: int
    seen: int
    rows: Array
    slots: Array
    waiting: Array
    waiting_slots: Array
    novel: dict[int, str] = field(default_factory=dict)

    @classmethod
    def start(cls, baseline: Baseline, first: int, size: int) -> Self:
        rows = np.zeros((size, baseline.features.count), np.float32)
        slots = np.zeros(size * bool(baseline.clock), np.int32)
        return cls(first, 0, rows, slots, rows[:0].copy(), slots[:0].copy())

    @property
    def end(self) -> int:
        """The stream's row after the last one evaluated."""
        return self.first + self.seen

    def whole_strides(self, rows: Array, slots: Array) -> tuple[Array, Array]:
        """Return the rows and slots of the strides that these rows complete. The remainder waits for the next call."""
        if len(self.waiting):
            rows, slots = np.concatenate([self.waiting, rows]), np.concatenate([self.waiting_slots, slots])
        elif not len(rows) % STRIDE:
            return rows, slots
        whole = len(rows) // STRIDE * STRIDE
        self.waiting, self.waiting_slots = rows[whole:].copy(), slots[whole:].copy()
        return rows[:whole], slots[:whole]

    def remember(self, rows: Array, slots: Array) -> None:
        remember(rows, slots, self.seen, self.rows, self.slots)
        self.seen += len(rows)

    def latest(self, count: int = RECENT) -> tuple[Array, Array]:
        """The last rows evaluated, oldest first, and their slots."""
        places = np.arange(self.seen - min(count, self.seen, len(self.rows)), self.seen) % len(self.rows)
        slots = self.slots[places] if len(self.slots) else np.full(len(places), -1, np.int32)
        return self.rows.take(places, axis=0), slots

    def forget_labels(self, baseline: Baseline) -> None:
        """Drop the names of unseen labels that no recent row holds."""
        codes = np.concatenate([self.latest()[0], self.waiting])[:, baseline.encoder.categorical]
        self.novel = {code: self.novel[code] for code in np.unique(codes[codes >= MOST_LABELS]).astype(int).tolist()}

    def view(self, baseline: Baseline) -> "View":
        return View(baseline, self, self.rows[:0], self.slots[:0])


@dataclass(slots=True)
class View:
    """A stream as it was at some row: the `recent` rows, followed by newer `rows` that are still being evaluated."""

    baseline: Baseline
    recent: Recent
    rows: Array
    slots: Array

    @property
    def end(self) -> int:
        return self.recent.end + len(self.rows)

    def before(self, end: int) -> "View":
        """The stream as it was before its row `end`, which must be among the newer rows."""
        count = end - self.recent.end
        return View(self.baseline, self.recent, self.rows[:count], self.slots[:count])

    def latest(self, count: int = RECENT, most: int = RECENT) -> tuple[Array, Array]:
        """The last `count` rows, at most `most`, oldest first, and their slots.

        `most` must not exceed the size of the ring buffer, or the result would depend on how the rows were batched.
        """
        start = len(self.rows) - min(count, most)
        if start >= 0:
            return self.rows[start:].copy(), self.slots[start:].copy()
        rows, slots = self.recent.latest(-start)
        return np.concatenate([rows, self.rows]), np.concatenate([slots, self.slots])

    @property
    def slot(self) -> int:
        """The median time slot of the last rows, or -1. One wrong time among them does not move it."""
        known = sorted(slot for slot in self.latest(2 * STRIDE)[1].tolist() if slot >= 0) if self.baseline.clock else []
        return known[len(known) // 2] if known else -1

    def distance_since(self, row: int) -> float:
        return self.baseline.distance(*self.latest(self.end - row))
