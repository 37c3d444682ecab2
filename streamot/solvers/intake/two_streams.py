"""The rows of two streams on their way to a solver: checked, queued, and given out in pairs of blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from ...errors import InputError, warn
from ...kernels.jit import Array
from ...storage.schemas import saved
from ...tables.points import Layout, read_points
from ...tables.rows import Rows
from ...tables.times import shown_duration
from ..costs import ROUNDING, embed, median_row, mirrored, probe_cost, try_cost
from ..settings import StreamSettings
from .clock import LATENESS, SLOTS, Clock, slots_per_period
from .outliers import are_extreme
from .queue import Queue, Usage
from .reservoir import Reservoir
from .weights import Block, Resampler, repeated, row_weights

X, Y = 0, 1
_FOR_PIPELINES = (
    ". A river pipeline gives a step only x, so call learn_many(y=rows) beforehand, or use SemiDiscreteOT(rows)"
)
#: A block of each stream, or None for a stream that has fallen behind.
Blocks: TypeAlias = list[Block | None]


def drawn(blocks: Blocks) -> list[Array | None]:
    return [None if block is None else block.drawn for block in blocks]


@saved("Intake", reservoirs="surveys")
@dataclass
class Intake:
    """`anchors` holds, for each stream, a typical row and the data's extent around it.

    Only a solver that answers for all rows so far keeps `reservoirs`. With a `clock`, rows wait there, and the queues
    only count them. The `probe` is a few points and their costs, a fingerprint of a user's cost function.
    """

    layout: Layout | None = None
    queues: list[Queue] = field(default_factory=lambda: [Queue(), Queue()])
    anchors: list[tuple[Array, float] | None] = field(default_factory=lambda: [None, None])
    probe: tuple[Array, Array] | None = None
    reservoirs: list[Reservoir] = field(default_factory=list)
    clock: Clock | None = None
    resamplers: list[Resampler] = field(default_factory=lambda: [Resampler(), Resampler()])

    @property
    def width(self) -> int:
        assert self.layout is not None
        return self.layout.width

    @property
    def empty_side(self) -> str | None:
        """The name of a stream that has yet to give a row."""
        return next((name for name, each in zip("xy", self.queues, strict=True) if not each.used + each.waiting), None)

    @property
    def usage(self) -> tuple[Usage, Usage]:
        x, y = (queue.usage for queue in self.queues)
        if self.clock:
            pairs = zip((x, y), self.clock.buffers, strict=True)
            x, y = (replace(each, waiting=buffer.sent - each.used - each.dropped) for each, buffer in pairs)
        return x, y

    @property
    def rows(self) -> int:
        """The total number of rows that both streams have sent."""
        return sum(each.used + each.waiting + each.dropped for each in self.usage)

    def copy(self) -> "Intake":
        """A copy that can be consumed independently. The arrays, which never change, are shared."""
        queues, clock = [queue.copy() for queue in self.queues], self.clock and self.clock.copy()
        return replace(
            self,
            queues=queues,
            anchors=list(self.anchors),
            reservoirs=list(self.reservoirs),
            clock=clock,
            resamplers=[replace(each) for each in self.resamplers],
        )

    def check_rows(self) -> None:
        if (clock := self.clock) and self.empty_side and all(buffer.sent for buffer in clock.buffers):
            raise InputError("x and y have no rows from the same time so far")
        if empty := self.empty_side:
            empty = "xy"[bool(clock.buffers[X].sent)] if clock else empty
            raise InputError(f"{empty} is empty so far: both streams need rows first" + _FOR_PIPELINES * (empty == "y"))

    def admit(
        self,
        settings: StreamSettings,
        both: Sequence[Rows],
        weights: Sequence[Any],
        times: Sequence[Array | None],
        exact: bool,
    ) -> list[int]:
        """Queue all the rows or, on an error, none. Return the sides that had any; their queues must be detached.

        For a solver that is `exact` about weights, every row with weight is queued, and its copies share that weight.
        """
        layout, cost, arrivals = self.layout, settings.cost, {}
        for side, rows in enumerate(both):
            try:
                points, found = (np.empty((0, 0)), layout) if rows is None else read_points(rows, layout)
                own = row_weights(f"w{'xy'[side]}", weights[side], len(points))
                if len(points):
                    arrivals[side], layout = (embed(cost, points), own), found
                    try_cost(mirrored(cost) if side else cost, points, self.probe[0] if self.probe else points[:4])
            except InputError as error:
                raise InputError(f"{error.cause} (in {'xy'[side]})", error.rows, error.column) from None
        self.layout = layout
        for side, (points, own) in arrivals.items():
            self.probe = self.probe or (points[:4].copy(), probe_cost(cost, points[:4]))
            copies = self.resamplers[side].copies(own, len(points), exact and not self.clock)
            if (moments := times[side]) is not None:
                self._admit_by_time(settings, side, repeated(points, copies), repeated(moments, copies))
            else:
                self._admit_in_order(side, points, copies, own, exact)
        return list(arrivals)

    def _admit_in_order(
        self, side: int, points: Array, copies: Array | None, weights: Array | None, exact: bool
    ) -> None:
        copied, shares = repeated(points, copies), None
        if self.reservoirs and len(copied):
            self.reservoirs[side] = self.reservoirs[side].extended(copied)
        if (
            exact
            and copies is not None
            and (copies != (given := np.ones(len(points)) if weights is None else weights)).any()
        ):
            copies = np.maximum(copies, given > 0)
            copied, shares = repeated(points, copies), repeated(given / np.maximum(copies, 1), copies)
        self.queues[side].add(copied, shares)

    def _admit_by_time(self, settings: StreamSettings, side: int, points: Array, times: Array) -> None:
        assert self.clock and settings.seconds
        slot = settings.seconds / SLOTS
        if late := len(points) and self.clock.buffers[side].add(
            points, (times // slot).astype(np.int64), self.clock.closed
        ):
            self.queues[side].dropped += late
            warn(
                f"left out rows of {'xy'[side]} that came over {shown_duration(LATENESS * slot)} after later ones; "
                "sort the rows by their times, or give a longer half-life"
            )

    def lead_limit(self, settings: StreamSettings) -> int:
        """How many rows of one stream may wait for the other."""
        most = min(max(2**19 // self.width, 4096), 32_768) // 256 * 256
        return int(min(most, max(settings.half_life_rows, 2 * settings.block)))

    def blocks(self, settings: StreamSettings, everything: bool, alone: Callable[[], bool] = bool) -> Iterator[Blocks]:
        """Pairs of whole blocks; then, if a stream may go on `alone`, what it has beyond its limit. Or `everything`."""
        block, (x, y) = settings.block, self.queues
        while not everything and min(x.waiting, y.waiting) >= block:
            yield [self.take(X, block), self.take(Y, block)]
        while max(x.waiting, y.waiting) > (0 if everything else self.lead_limit(settings)) and (everything or alone()):
            sizes = [queue.waiting if queue.waiting < 1.25 * block else block for queue in self.queues]
            yield [self.take(side, n) if n >= (1 if everything else block) else None for side, n in enumerate(sizes)]

    def periods(
        self, settings: StreamSettings, everything: bool
    ) -> Iterator[tuple[list[tuple[Array, Array]], int | None]]:
        """For each period: both streams' paired points with their log masses, and its end slot if it is complete."""
        clock = self.clock
        assert clock and settings.seconds
        for end, both in clock.close(period := slots_per_period(settings.seconds), everything):
            paired = clock.pair(
                [each[self._are_valid(s, each.points)] if each else each for s, each in enumerate(both)]
            )
            for queue, given, (rows, _) in zip(self.queues, both, paired, strict=True):
                queue.used += (used := int(rows.rows.sum()))
                queue.dropped += int(given.rows.sum()) - used
            yield (
                [(rows.points, logs) for rows, logs in paired],
                None if end % period or clock.latest < end - period else end,
            )
        for side, buffer in enumerate(clock.buffers):
            if lost := buffer.bound():
                self.queues[side].dropped += lost
                warn(f"{'yx'[side]} is so far behind that the oldest waiting rows of {'xy'[side]} are left out")

    def take(self, side: int, count: int) -> Block:
        """The next rows of a queue, without extreme values such as a lone 1e30."""
        block = self.queues[side].take(count)
        if not (valid := self._are_valid(side, block.points)).all():
            self.queues[side].discount(int(np.count_nonzero(~valid)))
            return Block(block.points[valid], block.weights[valid[: len(block.weights)]])
        return block

    def take_pairs(self, count: int) -> tuple[Array, Array]:
        """As many rows of one stream as of the other."""
        x, y = self.take(X, count).drawn, self.take(Y, count).drawn
        count = min(len(x), len(y))
        for queue, rows in zip(self.queues, (x, y), strict=True):
            queue.discount(len(rows) - count)
        return x[:count], y[:count]

    def _are_valid(self, side: int, points: Array) -> Array:
        if (anchor := self.anchors[side]) is None:
            centre = median_row(points)
            gaps = np.abs(points - centre).max(axis=1)
            # Flags and counts mostly equal their median, so ignore zero gaps. One or two others could all be extreme.
            gaps = gaps[gaps > ROUNDING * np.abs(centre).max()]
            anchor = centre, float(median_row(gaps)) if len(gaps) > 2 else 0.0
            self.anchors[side] = anchor if anchor[1] else None
        if (extreme := are_extreme(points, *anchor)).all():
            # If every row is extreme, they are not outliers: the stream has moved.
            self.anchors[side] = None
            return extreme
        return ~extreme
