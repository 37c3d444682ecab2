"""Which rows a break touches: all of them or one segment's, and since when."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ....kernels.features import MOST_LABELS
from ....kernels.jit import Array
from ....tables.distribution import Distribution
from ...reference.baseline import Baseline
from . import track_kernel as kernel
from .kernel import ALIKE

#: A change is confined to a segment if the other rows moved by less than this share of the segment's move.
_CONTAINED = 1 / 3
#: The number of standard errors by which that comparison must be decided, or else more rows are awaited.
_SURE = 2
#: A segment is a candidate if there are _FEWEST_ROWS rows both inside and outside it, and it moved at least _AS_FAR
#: times as far as the group that raised the alarm.
_FEWEST_ROWS, _AS_FAR = 4, 0.5
#: A change of this share of a limit will pass it, with the help of noise.
_NEARLY = 0.8
#: The number of rows before a break that are needed to describe the earlier values. With fewer, the reference is used.
_ENOUGH_BEFORE = 64


def statistic(summary: Array, past: Array, kind: int) -> Array:
    """The kernel's statistics for two mean row summaries."""
    out = np.zeros(kernel.STATISTICS, np.float32)
    kernel.compare(summary.astype(np.float32), past.astype(np.float32), kind == kernel.LABELS, out)
    return out


@dataclass(frozen=True)
class Change:
    """A column passed its limit for a `cause`, in a `group`.

    Of the latest `rows`, the last `since` came after the alarm.

    `pasts` has the column's mean row summary before the change, for each group that follows it, and `records` each
    group's. No earlier break has touched the last `steady` rows. `novel` names unseen labels.
    """

    baseline: Baseline
    column: int
    group: int
    cause: int
    pasts: dict[int, Array]
    rows: Array
    slots: Array
    since: int
    records: Array
    steady: int
    novel: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def foreseen(cls, baseline: Baseline, column: int, rows: Array, slots: Array, age: int) -> "Change | None":
        """The break that the last `age` rows will be if they go on like this, by the reference's limits."""
        fit, age = baseline.tracks, min(age, len(rows))
        state, kind, summaries = (
            fit.start[column],
            fit.kind(column),
            fit.summaries(column, rows[:, fit.channel(column)], slots),
        )
        known = len(rows) - age >= _ENOUGH_BEFORE
        past = summaries[: len(rows) - age].mean(axis=0) if known else state[kernel.NORMAL : kernel.BROKEN]
        causes = np.arange(kernel.STATISTICS, kernel.STUCK)
        limits = np.array([kernel.limit(state, cause, kind, baseline.alarm_interval) for cause in causes.tolist()])
        limits = limits if known else np.hypot(limits, fit.far[column, causes])
        reached = statistic(summaries[-age:].mean(axis=0), past, kind)[causes % kernel.STATISTICS] / limits
        if reached.max() < _NEARLY:
            return None
        records, cause = state[None, kernel.RECORD : kernel.PEAK], int(causes[reached.argmax()])
        return cls(
            baseline,
            column,
            0,
            cause % kernel.STATISTICS + kernel.STATISTICS,
            {0: past},
            rows,
            slots,
            age - 1,
            records,
            len(rows),
        )

    @cached_property
    def values(self) -> Array:
        return self.rows[:, self.baseline.tracks.channel(self.column)]

    @cached_property
    def kind(self) -> int:
        return self.baseline.tracks.kind(self.column)

    @property
    def is_of_blanks(self) -> bool:
        return self.cause == kernel.EMPTY or self.cause % kernel.STATISTICS == kernel.BLANKS

    @cached_property
    def own(self) -> Array:
        """The indices of the group's rows."""
        return np.flatnonzero(self.baseline.tracks.members(self.group, self.rows))

    def summaries(self, places: Array, values: Array | None = None) -> Array:
        return self.baseline.tracks.summaries(
            self.column, self.values[places] if values is None else values, self.slots[places]
        )

    def _in_run(self, places: Array) -> Array:
        """Whether each of these rows holds the value (or the blank) of the run that raised the alarm."""
        if self.cause == kernel.EMPTY:
            return np.isnan(self.values[places])
        earlier = self.values[self.own[self.own < len(self.rows) - self.since]]
        value = earlier[~np.isnan(earlier)][-1:].sum()
        return np.abs(self.values[places] - value) <= self.baseline.tracks.columns[ALIKE, self.column]

    def _size(self, places: Array, past: Array) -> float:
        """How far these rows are from a past, by the statistic that raised the alarm."""
        if not len(places):
            return 0.0
        if self.cause >= kernel.STUCK:
            usual = 1 - past[kernel.PRESENT] if self.cause == kernel.EMPTY else past[kernel.REPEAT]
            return max(float(self._in_run(places).mean() - usual), 0) / max(1 - usual, 0.01)
        return float(statistic(self.summaries(places).mean(axis=0), past, self.kind)[self.cause % kernel.STATISTICS])

    @property
    def _stretch(self) -> Array:
        """The indices of all rows from the first changed one to the last."""
        if not len(self.changed):
            return np.arange(len(self.rows) - self.since, len(self.rows))
        return np.arange(self.changed[0], self.changed[-1] + 1)

    @property
    def is_large(self) -> bool:
        """Whether the group's rows since the alarm have moved by enough for a break, whatever its limits."""
        later = self.own[self.own >= len(self.rows) - self.since]
        floor = (
            1 - _CONTAINED if self.cause >= kernel.STUCK else kernel.FLOORS[self.kind, self.cause % kernel.STATISTICS]
        )
        return bool(self._size(later, self.pasts[self.group]) >= floor)

    def located(self) -> "tuple[Change, bool]":
        """The change in the group that explains most of it, and whether more rows would say the same.

        That group is a segment only if other rows show no change.
        """
        fit, stretch = self.baseline.tracks, self._stretch
        evidence = {0: len(stretch) * self._size(stretch, self.pasts[0]) ** 2}
        least, spread, sure = _AS_FAR * self._size(self.changed, self.pasts[self.group]), self._spread(stretch), True
        for group in (group for group in self.pasts if group):
            inside, share = fit.members(group, self.rows[stretch]), fit.shares[group]
            size = self._size(stretch[inside], self.pasts[group])
            rest = self._size(stretch[~inside], (self.pasts[0] - share * self.pasts[group]) / (1 - share))
            is_candidate = min(inside.sum(), (~inside).sum()) >= _FEWEST_ROWS and size >= least
            if is_candidate and inside.sum() * size**2 > evidence[0] and not self._could_be_everywhere(group, stretch):
                noise = spread * np.sqrt(1 / (~inside).sum() + _CONTAINED**2 / inside.sum())
                sure &= abs(rest - _CONTAINED * size) > _SURE * noise
                if rest <= _CONTAINED * size:
                    evidence[group] = inside.sum() * size**2
        return replace(self, group=max(evidence, key=lambda group: evidence[group])), bool(sure)

    def _spread(self, places: Array) -> float:
        """The standard deviation that one of these rows gives the statistic."""
        summaries = self.summaries(places)[:, self._entries_of_cause].sum(axis=1)[~np.isnan(self.values[places])]
        return float(summaries.std()) if len(summaries) and self.cause < kernel.STUCK else 0.0

    @property
    def _entries_of_cause(self) -> slice | list[int]:
        bins = slice(kernel.BINS + (self.kind == kernel.LABELS))
        return (bins, [kernel.SIZE], [kernel.REPEAT], [kernel.PRESENT])[self.cause % kernel.STATISTICS]

    def _could_be_everywhere(self, group: int, stretch: Array) -> bool:
        """Whether other rows share the segment's run, have the labels that it gained, or lack the one that it lost."""
        inside = self.baseline.tracks.members(group, self.rows[stretch])
        if self.cause >= kernel.STUCK and self._in_run(stretch[~inside]).all():
            return True
        if self.kind != kernel.LABELS or self.is_of_blanks:
            return False
        values, others = self.values[stretch[inside]], self.values[stretch[~inside]]
        lost = (self.pasts[group] - self.summaries(stretch[inside]).mean(axis=0))[: kernel.BINS].clip(0)
        if lost.max() > lost.sum() / 2 and lost.argmax() not in np.minimum(
            others[others < MOST_LABELS], kernel.BINS - 1
        ):
            return True
        unseen = values[values >= MOST_LABELS]
        return bool(np.isin(unseen, others).sum() > len(unseen) / 2)

    @cached_property
    def changed(self) -> Array:
        """The indices of the group's rows in the likeliest stretch of change, which began before the alarm."""
        untouched = self.own >= len(self.rows) - max(self.steady, self.since + _ENOUGH_BEFORE)
        own, past = self.own[untouched | (self.cause >= kernel.STUCK)], self.pasts[self.group]
        if len(own) < 2:
            return own
        before = max(int(np.count_nonzero(own < len(self.rows) - self.since)), 1)
        if self.cause >= kernel.STUCK:
            scores = np.where(self._in_run(own), 1, np.where(np.isnan(self.values[own]), 0, -len(own)))
        else:
            summaries, which = self.summaries(own), self.cause % kernel.STATISTICS
            weights = summaries[:, [kernel.ROWS if which == kernel.BLANKS else kernel.PRESENT]]
            usual = past / max(past[kernel.ROWS if which == kernel.BLANKS else kernel.PRESENT], 1e-9)
            residuals = (summaries - weights * usual)[:, self._entries_of_cause]
            lately = np.exp((np.arange(before) - before) / kernel.SPANS[self.cause // kernel.STATISTICS])
            scores = residuals @ np.sign(lately @ residuals[:before])
            sums = np.cumsum(scores[:before][::-1])
            best = int(np.argmax(sums / np.sqrt(np.arange(1, before + 1))))
            level = sums[best] / (best + 1)
            lasts = scores[before:].sum() > level * (len(own) - before) / 4
            scores = scores - (scores[before - best - 1 :].mean() if lasts else level) / 2
            if lasts:
                return own[before - 1 - int(np.argmax(np.cumsum(scores[:before][::-1]))) :]
        start = before - 1 - int(np.argmax(np.cumsum(scores[:before][::-1])))
        return own[start : before + int(np.argmax(np.cumsum(np.append(0, scores[before:]))))]

    @cached_property
    def age(self) -> int:
        """How many rows ago the change began. If that is before the buffered rows, the window's span estimates it."""
        seen = len(self.rows) - int(self.changed[0]) if len(self.changed) else self.since
        if self.cause >= kernel.STUCK or len(self.own) - len(self.changed) > _FEWEST_ROWS:
            return seen
        span = kernel.SPANS[self.cause // kernel.STATISTICS] / self.baseline.tracks.shares[self.group]
        return max(seen, int(span) + self.since)

    @property
    def _before(self) -> Array:
        """The group's buffered values from before the change."""
        return self.values[
            self.own[(self.own < len(self.rows) - self.age) & (self.own >= len(self.rows) - self.steady)]
        ]

    @property
    def earlier_blanks(self) -> float:
        """The group's share of blanks before the change: lately, if that is known, or else in the reference."""
        if len(self._before) >= _ENOUGH_BEFORE:
            return float(np.isnan(self._before).mean())
        fit = self.baseline.tracks
        usual = fit.start[fit.places[self.group, self.column], kernel.NORMAL : kernel.BROKEN]
        usual = usual if usual[kernel.ROWS] else self.pasts[self.group]
        return max(1 - float(usual[kernel.PRESENT]), 0)

    @cached_property
    def earlier(self) -> Array:
        """The group's values before the change: the latest, if there are enough, or else the reference's."""
        fit, values = self.baseline.tracks, self._before
        if np.count_nonzero(~np.isnan(values)) >= _ENOUGH_BEFORE:
            return values[~np.isnan(values)]
        quantiles = fit.quantiles[fit.places[self.group, self.column]]
        return quantiles if self.group and not np.isnan(quantiles[0]) else self.usual

    @cached_property
    def usual(self) -> Array:
        """The column's quantiles in the reference."""
        return self.baseline.wasserstein.quantiles[self.baseline.tracks.channel(self.column)]

    @cached_property
    def distance(self) -> float:
        """The distance, in standard deviations, from the changed rows to the reference, or to the segment as it was."""
        if not self.group or not len(self.changed):
            rows, slots = self.rows[self.changed], self.slots[self.changed]
            costs = self.baseline.wasserstein_at(slots).costs(rows)[:-1] if len(rows) else np.zeros(self.rows.shape[1])
            return float(np.sqrt(costs[self.baseline.encoder.owners == self.column].sum()))
        before = Distribution.of(self.earlier, 1 - float(self.pasts[self.group][kernel.PRESENT]))
        return float(np.sqrt(before.cost_to(Distribution.of(self.values[self.changed]), self.kind == kernel.LABELS)))

    @property
    def is_return(self) -> bool:
        """Whether the column has come back to its reference from well outside it."""
        return self.leads_back_to(self.baseline.tracks.start[self.column, kernel.NORMAL : kernel.BROKEN], _CONTAINED)

    def undoes(self, normal: Array, cause: int) -> bool:
        """Whether the change ends an earlier break from this `normal`: as a whole, or in the break's own statistic."""
        if self.leads_back_to(normal) or self.cause >= kernel.STUCK or not len(self.changed):
            return self.leads_back_to(normal)
        which = {kernel.STUCK: kernel.REPEATS, kernel.EMPTY: kernel.BLANKS}.get(cause, cause % kernel.STATISTICS)
        pair = self.summaries(self.changed).mean(axis=0), self.pasts[self.group]
        now, before = (statistic(each, normal, self.kind)[which] for each in pair)
        return bool(now < _CONTAINED * before)

    def leads_back_to(self, normal: Array, share: float = 1) -> bool:
        """Whether the changed rows are nearer to an earlier `normal` than this `share` of the past's distance."""
        if self.cause >= kernel.STUCK or not len(self.changed):
            return False
        now, floors = self.summaries(self.changed).mean(axis=0), kernel.FLOORS[self.kind]
        distances = [(statistic(each, normal, self.kind) / floors).max() for each in (now, self.pasts[self.group])]
        return bool(distances[0] < share * distances[1])
