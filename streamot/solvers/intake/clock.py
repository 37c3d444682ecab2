"""Two streams paired by their rows' own times.

Time is cut into slots, and a slot is closed once both streams have passed it. It then gives both the same mass, so
neither their rates nor their lags matter. Rows that have no partner in their slot are dropped.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...kernels.jit import Array
from ...storage.schemas import saved

#: Slots in a half-life; and a row may come so many slots after its time.
SLOTS, LATENESS = 64, 4
#: A stream's time is the median of so many of its last rows' times, so that a few wrong ones do not move it.
LAST_TIMES = 9
#: A slot is known by a sample of so many rows of each stream, which makes 47,000 effective rows.
_SLOT_ROWS = 256
#: So many values of a stream may wait for the other, and so many rows however wide.
_WAITING_VALUES, _WAITING_ROWS = 2**22, SLOTS * _SLOT_ROWS
#: The recent rows that are kept: of how many half-lives, how many values a stream, and the fewest and most rows.
HALF_LIVES, _KEPT_VALUES, _KEPT_ROWS = 6, 2**20, (4096, 16_384)
#: Lists of arrays are joined when they grow longer than this.
_MOST_PARTS = 32
#: Its multiples are spread evenly, modulo 1, and follow no period of the rows.
_GOLDEN = (5**0.5 - 1) / 2
#: Slots are closed in periods, this many to a half-life, and at least one in _LONGEST_PERIOD seconds.
PERIODS, _LONGEST_PERIOD = 4, 12 * 3600
_NEVER = -(2**62)


def slots_a_period(half_life: float) -> int:
    """Under a half-life in seconds."""
    return int(np.clip(_LONGEST_PERIOD * SLOTS // half_life, 1, SLOTS // PERIODS))


@saved("SlottedRows")
@dataclass(frozen=True)
class SlottedRows:
    """`points` with their `slots`. Each stands for so many `rows`, and has a rank by which samples are drawn."""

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
        """By slot, and then in their order: each slot's rows of least rank. The first of those stands for the rest."""
        order = np.lexsort([self.ranks, self.slots])
        firsts = np.searchsorted(self.slots[order], self.slots[order])
        stays, rows = np.arange(len(order)) - firsts < most, self.rows.copy()
        np.add.at(rows, order[firsts[~stays]], rows[order[~stays]])
        kept = np.sort(order[stays])
        return replace(self, rows=rows)[kept[np.argsort(self.slots[kept], kind="stable")]]


@saved("Lane")
@dataclass
class Lane:
    """One stream, which has sent so many rows, and `reached` some slot by its `last` rows' slots.

    Its `waiting` rows have yet to meet the other's, and the `recent` ones have.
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
        """Return how many rows were too late."""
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
        """The waiting rows before a slot."""
        due = [part.slots < end for part in self.waiting]
        taken = SlottedRows.joined([part[own] for part, own in zip(self.waiting, due, strict=True)])
        left = [part[~own] if own.any() else part for part, own in zip(self.waiting, due, strict=True)]
        self.waiting = [part for part in left if len(part)] or left[:1]
        return taken.thinned(_SLOT_ROWS)

    def bound(self) -> int:
        """Keep the waiting rows within their limit, and return how many of the oldest that cost."""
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


@saved("PairingClock")
@dataclass
class Clock:
    """Slots before `closed` have been paired, and the `latest` of them that had rows of both streams is known.

    `marks` are the rows in the streams' sketches as they were in the half of a half-life that is `marked`.
    """

    lanes: list[Lane] = field(default_factory=lambda: [Lane(), Lane()])
    closed: int = _NEVER
    latest: int = _NEVER
    marks: list[int] | None = None
    marked: int = _NEVER

    def copy(self) -> "Clock":
        """One that can go on apart from this. Lanes replace their lists, and never change them."""
        return replace(self, lanes=[replace(lane) for lane in self.lanes])

    @property
    def recent(self) -> list[SlottedRows]:
        """A sample of each stream's rows in the last few half-lives."""
        both = [SlottedRows.joined(lane.recent) for lane in self.lanes]
        return [each[each.slots > self.latest - HALF_LIVES * SLOTS] for each in both]

    @property
    def lead(self) -> int:
        """The slots by which x is ahead of y; 0 until both have a time."""
        x, y = (lane.reached for lane in self.lanes)
        return x - y if min(x, y) > _NEVER else 0

    def close(self, period: int, everything: bool) -> Iterator[tuple[int, list[SlottedRows]]]:
        """Both streams' rows in the slots that can be closed, a period at a time, after the slot that ends it.

        The last may end early. With `everything`, no row that has a partner waits for late ones.
        """
        end = min(lane.reached for lane in self.lanes) - LATENESS
        if everything and all(lane.waiting for lane in self.lanes):
            end = 1 + min(
                max(int(part.slots.max(initial=each.reached)) for part in each.waiting) for each in self.lanes
            )
        if end <= self.closed:
            return
        both, begun = [lane.take(end) for lane in self.lanes], self.closed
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
            for lane, rows in zip(self.lanes, both, strict=True):
                lane.remember(rows)
        # A pair of samples is worth x·y/(x + y) rows.
        shares = np.repeat(y / (x + y), x), np.repeat(x / (x + y), y)
        return [(own, own.slots / SLOTS + np.log2(each)) for own, each in zip(both, shares, strict=True)]
