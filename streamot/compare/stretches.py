"""The rows on which a verdict rests, and the schedule on which two tracked streams are tested."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels.jit import Array
from ..solvers.continuous.transport import Transport
from ..solvers.intake.clock import PERIODS, SLOTS, slots_per_period
from ..solvers.intake.two_streams import X, Y
from ..solvers.settings import StreamSettings
from ..solvers.sketches.sample import Cloud

#: Serial dependence is measured between `BLOCKS` blocks of stretches, and again with blocks `SHORTER` times shorter.
BLOCKS, SHORTER = 48, 4
#: Detecting clusters takes at least `_FEWEST` stretches, or an oldest stretch whose weight has decayed to `_OLD`.
_FEWEST, _OLD = 32, 0.5


@dataclass(frozen=True)
class Stretches:
    """Both streams' `rows` in order, cut into paired stretches with these `counts` of x and of y, none of them 0.

    `faded` is each pair's weight after decay. If the pairs are `simultaneous`, variation that both streams share does
    not count as noise. `before` has the row count of both streams before each stretch and then at the end, and `times`
    has the same boundaries in seconds. `tracked` means that these are only the streams' latest rows.
    """

    rows: list[Array]
    counts: Array
    faded: Array
    before: Array
    times: Array | None = None
    tracked: bool = True

    @classmethod
    def by_place(cls, rows: list[Array], end: int, tracked: bool) -> "Stretches":
        """Pair the stretches by their relative position in each stream."""
        count = min(BLOCKS * SHORTER, *map(len, rows))
        edges = np.array([np.arange(count + 1) * len(each) // count for each in rows])
        before = (end - sum(map(len, rows)) + edges.sum(axis=0)).clip(0)
        return cls(rows, np.diff(edges), np.ones(count), before, None, tracked)

    @property
    def simultaneous(self) -> bool:
        return self.times is not None

    @property
    def is_long_enough(self) -> bool:
        """Whether there are enough stretches to detect clusters of rows. Coarse times, such as dates, give few."""
        count = len(self.faded)
        return count >= _FEWEST or bool(count >= SHORTER and self.faded[0] <= _OLD)

    @cached_property
    def sizes(self) -> Array:
        """The effective sample size of each pair's difference in means."""
        return self.counts.prod(axis=0) / self.counts.sum(axis=0)

    def clouds(self, first: int | None = None) -> list[Cloud]:
        """The rows with their decayed weights, or the rows from the stretch `first` on without decay."""
        masses = self.sizes * (self.faded if first is None else np.arange(len(self.faded)) >= first)
        own = [np.repeat(masses / masses.sum() / counts, counts) for counts in self.counts]
        kept = [(rows[each > 0], each[each > 0]) for rows, each in zip(self.rows, own, strict=True)]
        return [Cloud(rows, each, rows, np.arange(len(rows))) for rows, each in kept]


def stretches_of(transport: Transport) -> Stretches:
    """Cut stretches from the clock's recent time slots, or a uniform sample of all rows, or else the latest rows."""
    intake, settings = transport.intake, transport.settings
    if (clock := intake.clock) and settings.seconds:
        both, rows = clock.recent, sum(queue.used for queue in intake.queues)
        (slots, x), (_, y) = (np.unique(each.slots, return_counts=True) for each in both)
        given = sum(np.bincount(np.searchsorted(slots, each.slots) + 1, each.rows) for each in both)
        before, times = np.cumsum(given).astype(int), np.append(slots, clock.latest + 1) * settings.seconds / SLOTS
        faded = 2 ** ((slots - clock.latest) / SLOTS)
        return Stretches([each.points for each in both], np.array([x, y]), faded, before + rows - before[-1], times)
    if intake.reservoirs and all(each.seen for each in intake.reservoirs):
        return Stretches.by_place([each.sample() for each in intake.reservoirs], intake.rows, tracked=False)
    return Stretches.by_place([transport.sgd.sample(side) for side in (X, Y)], intake.rows, settings.tracks)


def stretches_to_look_at(transport: Transport) -> Stretches | None:
    """After a step of the solver: the recent rows, if a test is due."""
    settings, ascent = transport.settings, transport.state.ascent
    if settings.seconds:
        return stretches_of(transport)
    if not (settings.tracks and ascent.fitted) or ascent.turns % _blocks_per_test(settings):
        return None
    end = sum(queue.used for queue in transport.intake.queues)
    return Stretches.by_place([ascent.sample(side) for side in (X, Y)], end, tracked=True)


def pace(settings: StreamSettings, stretches: Stretches) -> tuple[float, float]:
    """The rows, and the seconds, from one test to the next."""
    if not settings.seconds:
        return 2 * _blocks_per_test(settings) * settings.block, 0
    slots, rows_per_slot = (
        slots_per_period(settings.seconds),
        (stretches.before[-1] - stretches.before[0]) / len(stretches.faded),
    )
    return slots * rows_per_slot, slots * settings.seconds / SLOTS


def _blocks_per_test(settings: StreamSettings) -> int:
    return int(max(settings.half_life_rows // settings.block, settings.most_blocks) // PERIODS)
