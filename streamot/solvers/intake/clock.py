"""Two streams paired by their rows' own times.

Time is cut into equal time slots, and a slot is closed once both streams have passed it. It then gives both the same
mass, so neither their rates nor their lags matter. Rows that have no partner in their slot are dropped.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...kernels.jit import Array
from ...storage.schemas import saved

#: A half-life has SLOTS time slots. A row may arrive up to LATENESS slots late.
SLOTS, LATENESS = 64, 4
#: A stream's time is the median of its last LAST_TIMES timestamps, so that a few wrong ones do not move it.
LAST_TIMES = 9
#: Each slot keeps a sample of at most _SLOT_ROWS rows per stream, which gives an effective sample size of 47,000.
_SLOT_ROWS = 256
#: A stream may buffer _WAITING_VALUES numbers while it waits for the other, or _WAITING_ROWS rows if that is more.
_WAITING_VALUES, _WAITING_ROWS = 2**22, SLOTS * _SLOT_ROWS
#: Recent rows are sampled from the last HALF_LIVES half-lives. A stream keeps up to _KEPT_VALUES numbers, with the
#: number of rows clipped to the range _KEPT_ROWS.
HALF_LIVES, _KEPT_VALUES, _KEPT_ROWS = 6, 2**20, (4096, 16_384)
#: Lists of arrays are joined when they grow longer than this.
_MOST_PARTS = 32
#: Multiples of the golden ratio are evenly spread modulo 1, and do not line up with any period in the rows.
_GOLDEN = (5**0.5 - 1) / 2
#: Slots are closed a period at a time: PERIODS per half-life, or more if a period would exceed _LONGEST_PERIOD seconds.
PERIODS, _LONGEST_PERIOD = 4, 12 * 3600
_NEVER = -(2**62)


def slots_per_period(half_life: float) -> int:
    """The number of slots in a period, for a half-life in seconds."""
    return int(np.clip(_LONGEST_PERIOD * SLOTS // half_life, 1, SLOTS // PERIODS))


@saved("SlottedRows")
@dataclass(frozen=True)
class SlottedRows:
    """`points` with their time `slots`. Point i stands for `rows[i]` rows, and samples keep the lowest `ranks`."""

    points: Array
    slots: Array
    ranks: Array
    rows: Array

    def __len__(self) -> int:
        return len(self.slots)

    def __getitem__(self, places: Array | slice) -> "SlottedRows":
        return SlottedRows(self.points[places], self.slots[places], self.ranks[places], self.rows[places])

    @classmethod
    def joined(cls, parts: "list[SlottedRows]") -> "SlottedRows":
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, fields))

    def thinned(self, most: int) -> "SlottedRows":
        """Keep each slot's `most` rows of lowest rank, sorted by slot. The lowest also counts for the dropped rows."""
        order = np.lexsort([self.ranks, self.slots])
        firsts = np.searchsorted(self.slots[order], self.slots[order])
        stays, rows = np.arange(len(order)) - firsts < most, self.rows.copy()
        np.add.at(rows, order[firsts[~stays]], rows[order[~stays]])
        kept = np.sort(order[stays])
        return replace(self, rows=rows)[kept[np.argsort(self.slots[kept], kind="stable")]]


@saved("Lane")
@dataclass
class StreamBuffer:
    """The buffer of one stream. It has `sent` rows, and its time has `reached` a slot, judged by the `last` rows.

    The `waiting` rows have yet to be paired with the other stream's, and the `recent` ones have been.
    """

    sent: int = 0
    reached: int = _NEVER
    last: Array = field(default_factory=lambda: np.full(LAST_TIMES - 1, _NEVER))
    waiting: list[SlottedRows] = field(default_factory=list)
    recent: list[SlottedRows] = field(default_factory=list)

    @property
    def has_time(self) -> bool:
        return self.reached > _NEVER

    def add(self, points: Array, slots: Array, closed: int) -> int:
        """Buffer the rows, and return how many were dropped for being late."""
        known = np.concatenate([self.last, slots])
        medians = np.sort(sliding_window_view(known, LAST_TIMES), axis=1)[:, LAST_TIMES // 2]
        reached = np.maximum.accumulate(np.append(self.reached, medians))
        timely, ranks = slots >= np.maximum(reached[:-1] - LATENESS, closed), self.sent + np.arange(len(slots))
        self.waiting = [
            *self.waiting,
            SlottedRows(points, slots, ranks * _GOLDEN % 1, np.ones(len(slots), int))[timely],
        ]
        self.sent, self.reached, self.last = self.sent + len(slots), int(reached[-1]), known[1 - LAST_TIMES :].copy()
        return int(np.count_nonzero(~timely))

    def take(self, end: int) -> SlottedRows:
        """Remove and return the waiting rows in the slots before `end`."""
        due = [part.slots < end for part in self.waiting]
        taken = SlottedRows.joined([part[own] for part, own in zip(self.waiting, due, strict=True)])
        left = [part[~own] if own.any() else part for part, own in zip(self.waiting, due, strict=True)]
        self.waiting = [part for part in left if len(part)] or left[:1]
        return taken.thinned(_SLOT_ROWS)

    def bound(self) -> int:
        """Drop the oldest waiting rows if the buffer is over its limit, and return how many were dropped."""
        if not self.waiting:
            return 0
        most = max(_WAITING_VALUES // self.waiting[0].points.shape[1], _WAITING_ROWS)
        if len(self.waiting) > _MOST_PARTS:
            self.waiting = [self.waiting[0], SlottedRows.joined(self.waiting[1:]).thinned(_SLOT_ROWS)]
        if sum(map(len, self.waiting)) <= 1.25 * most:
            return 0
        whole = SlottedRows.joined(self.waiting).thinned(_SLOT_ROWS)
        kept = whole.slots >= whole.slots[max(len(whole) - most, 0)]
        self.waiting = [whole[kept]]
        return int(whole.rows[~kept].sum())

    def remember(self, rows: SlottedRows) -> None:
        most = int(np.clip(_KEPT_VALUES // rows.points.shape[1], *_KEPT_ROWS)) // (HALF_LIVES * SLOTS)
        oldest = rows.slots[-1] - HALF_LIVES * SLOTS
        parts = [part for part in self.recent if part.slots[-1] > oldest] + [rows.thinned(most)]
        whole = SlottedRows.joined(parts) if len(parts) > _MOST_PARTS else None
        self.recent = [whole[whole.slots > oldest]] if whole else parts


@saved("PairingClock", buffers="lanes")
@dataclass
class Clock:
    """Slots before `closed` have been paired, and `latest` is the last of them that had rows of both streams.

    `marks` are the sketches' row counts at the last milestone. Milestones come every half of a half-life, and `marked`
    is the number of the last one.
    """

    buffers: list[StreamBuffer] = field(default_factory=lambda: [StreamBuffer(), StreamBuffer()])
    closed: int = _NEVER
    latest: int = _NEVER
    marks: list[int] | None = None
    marked: int = _NEVER

    def copy(self) -> "Clock":
        """An independent copy. The buffers replace their lists and never mutate them, so shallow copies are enough."""
        return replace(self, buffers=[replace(buffer) for buffer in self.buffers])

    @property
    def recent(self) -> list[SlottedRows]:
        """A sample of each stream's rows in the last few half-lives."""
        both = [SlottedRows.joined(buffer.recent) for buffer in self.buffers]
        return [each[each.slots > self.latest - HALF_LIVES * SLOTS] for each in both]

    @property
    def lead(self) -> int:
        """The slots by which x is ahead of y; 0 until both have a time."""
        x, y = (buffer.reached for buffer in self.buffers)
        return x - y if min(x, y) > _NEVER else 0

    def close(self, period: int, everything: bool) -> Iterator[tuple[int, list[SlottedRows]]]:
        """Close the slots that both streams have passed. For each period, yield its end slot and both streams' rows.

        The last period may be incomplete. With `everything`, rows that have a partner do not wait for late arrivals.
        """
        end = min(buffer.reached for buffer in self.buffers) - LATENESS
        if everything and all(buffer.waiting for buffer in self.buffers):
            end = 1 + min(
                max(int(part.slots.max(initial=each.reached)) for part in each.waiting) for each in self.buffers
            )
        if end <= self.closed:
            return
        both, begun = [buffer.take(end) for buffer in self.buffers], self.closed
        ends = (np.concatenate([each.slots for each in both]) // period + 1) * period
        # A period that an earlier call began must end too, even if it has no more rows.
        for last in np.unique(np.append(ends, [-(-begun // period) * period] * bool(begun > _NEVER))).astype(int):
            if (stop := min(int(last), end)) > self.closed:
                own = [each[slice(*np.searchsorted(each.slots, [self.closed, stop]))] for each in both]
                self.closed = stop
                yield stop, own
        self.closed = end

    def pair(self, both: list[SlottedRows]) -> list[tuple[SlottedRows, Array]]:
        """For each stream: the rows that have partners, and the binary logarithms of their masses."""
        both = [own[np.isin(own.slots, other.slots)] for own, other in (both, both[::-1])]
        x, y = (np.unique(each.slots, return_counts=True)[1] for each in both)
        if len(x):
            self.latest = int(both[0].slots[-1])
            for buffer, rows in zip(self.buffers, both, strict=True):
                buffer.remember(rows)
        # A pair of samples is worth x·y/(x + y) rows.
        shares = np.repeat(y / (x + y), x), np.repeat(x / (x + y), y)
        return [(own, own.slots / SLOTS + np.log2(each)) for own, each in zip(both, shares, strict=True)]
