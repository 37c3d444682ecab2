"""The rows on which a verdict rests, and when two tracked streams are looked at."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels.jit import Array
from ..solvers.continuous.transport import Transport
from ..solvers.intake.clock import PERIODS, SLOTS, slots_a_period
from ..solvers.intake.two_streams import X, Y
from ..solvers.settings import StreamSettings
from ..solvers.sketches.sample import Cloud

#: Dependence is measured between so many blocks of stretches, and between blocks that are so many times shorter.
BLOCKS, SHORTER = 48, 4
#: It takes so many stretches, or ones that have faded to this share, to show clusters at all.
_FEWEST, _OLD = 32, 0.5


@dataclass(frozen=True)
class Stretches:
    """Both streams' `rows` in their order, cut into stretches with these `counts` of x and of y, none of them 0.

    Each pair of stretches has `faded` to some share. If its rows are `simultaneous`, what they share is no noise.
    The streams together had given so many rows `before` each stretch and, last, after all; and likewise for `times`.
    The streams are `tracked` if these are just their latest rows.
    """

    rows: list[Array]
    counts: Array
    faded: Array
    before: Array
    times: Array | None = None
    tracked: bool = True

    @classmethod
    def by_place(cls, rows: list[Array], end: int, tracked: bool) -> "Stretches":
        """Stretches at the same share of the way through each stream."""
        count = min(BLOCKS * SHORTER, *map(len, rows))
        edges = np.array([np.arange(count + 1) * len(each) // count for each in rows])
        before = (end - sum(map(len, rows)) + edges.sum(axis=0)).clip(0)
        return cls(rows, np.diff(edges), np.ones(count), before, None, tracked)

    @property
    def simultaneous(self) -> bool:
        return self.times is not None

    @property
    def is_long_enough(self) -> bool:
        """Whether these show if their rows come in clusters. Coarse times, such as dates, make only a few."""
        count = len(self.faded)
        return count >= _FEWEST or bool(count >= SHORTER and self.faded[0] <= _OLD)

    @cached_property
    def sizes(self) -> Array:
        """The rows that a pair's difference is worth."""
        return self.counts.prod(axis=0) / self.counts.sum(axis=0)

    def clouds(self, first: int | None = None) -> list[Cloud]:
        """The rows as they have faded; or those from the `first` stretch on, unfaded."""
        masses = self.sizes * (self.faded if first is None else np.arange(len(self.faded)) >= first)
        own = [np.repeat(masses / masses.sum() / counts, counts) for counts in self.counts]
        kept = [(rows[each > 0], each[each > 0]) for rows, each in zip(self.rows, own, strict=True)]
        return [Cloud(rows, each, rows, np.arange(len(rows))) for rows, each in kept]


def stretches_of(transport: Transport) -> Stretches:
    """The recent slots of a clock, an even sample of all rows, or else the latest rows."""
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
    """After a step of the solver: the recent rows, if a look is due."""
    settings, ascent = transport.settings, transport.state.ascent
    if settings.seconds:
        return stretches_of(transport)
    if not (settings.tracks and ascent.fitted) or ascent.turns % _blocks_a_look(settings):
        return None
    end = sum(queue.used for queue in transport.intake.queues)
    return Stretches.by_place([ascent.sample(side) for side in (X, Y)], end, tracked=True)


def pace(settings: StreamSettings, stretches: Stretches) -> tuple[float, float]:
    """The rows, and the seconds, from one look to the next."""
    if not settings.seconds:
        return 2 * _blocks_a_look(settings) * settings.block, 0
    slots, rows_a_slot = (
        slots_a_period(settings.seconds),
        (stretches.before[-1] - stretches.before[0]) / len(stretches.faded),
    )
    return slots * rows_a_slot, slots * settings.seconds / SLOTS


def _blocks_a_look(settings: StreamSettings) -> int:
    return int(max(settings.half_life_rows // settings.block, settings.most_blocks) // PERIODS)
