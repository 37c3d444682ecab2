"""How each column differs between two streams: its distance in the monitor's unit, and the change in words."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels.distance import SWAP
from ..kernels.jit import Array
from ..solvers.intake.two_streams import X, Y
from ..solvers.sketches.sample import Cloud
from ..tables.distribution import Distribution
from ..tables.embedding import Embedding
from ..tables.points import Layout
from ..tables.wording import Units, change_of_labels, change_of_numbers, change_of_share, change_of_topics
from .stretches import Stretches
from .verdict import Verdict, judge

#: A difference between two shares is significant beyond this number of standard errors.
_SIGNIFICANT = 3.0
#: The lower threshold, in standard errors, for a column that is already known to differ.
_SUGGESTIVE = 1.0
#: A column has plainly shifted if this share of its rows has crossed its median.
_CROSSED = 0.2


@dataclass(frozen=True)
class Channel:
    """One number or label of each row, in both streams' samples.

    `values` are in standard deviations of x, or are indices into `labels`, with NaN for blanks. `means` (of the number,
    or of each label's share) and the shares of `blanks` describe the whole streams, not the samples.
    """

    column: Hashable
    place: int | None
    values: list[Array]
    means: list[Array]
    blanks: list[float]
    units: Units
    labels: list[str] | None = None
    #: Whether x never varied, so that the values only say whether a row is above or below it.
    constant: bool = False
    are_topics: bool = False

    @property
    def name(self) -> str:
        return _named(self.column) + ("" if self.place is None else f"[{self.place}]")


@dataclass(frozen=True)
class ColumnChange:
    """A column's change. `before` and `after` are the distributions in x and y of its most changed `channel`."""

    column: Hashable
    distance: float
    channel: Channel
    before: Distribution
    after: Distribution
    #: The part of the squared distance that is due to blanks.
    of_blanks: float

    @property
    def name(self) -> str:
        return _named(self.column)

    @property
    def words(self) -> str:
        before, after, channel = self.before, self.after, self.channel
        if not self.distance:
            return "no difference beyond chance"
        if not (before.values.size and after.values.size) or self.of_blanks > self.distance**2 / 2:
            return f"blanks {change_of_share(before.blanks, after.blanks)}"
        if channel.labels and channel.are_topics:
            return change_of_topics(channel.labels, before.weights, after.weights)
        if channel.labels:
            return change_of_labels(channel.labels, before, after, {})
        if channel.constant:
            sides = {"above": np.sqrt(SWAP), "below": -np.sqrt(SWAP)}
            shares = {side: [each.atoms.get(value, 0) for each in (before, after)] for side, value in sides.items()}
            side = max(shares, key=lambda side: np.ptp(shares[side]))
            return f"share {side} {channel.units.exact(0)} {change_of_share(*shares[side])}"
        text, medians = (
            change_of_numbers(before, after, channel.units),
            [each.quantiles(0.5) for each in (before, after)],
        )
        # In a small sample, one end of the range can stay put by chance although most rows have moved.
        if "middle" in text and abs(before.share_up_to(medians[X]) - after.share_up_to(medians[X])) > _CROSSED:
            text = "median {} → {}".format(*channel.units(np.array(medians), np.ptp(medians)))
        return text if channel.place is None else f"dimension {channel.place} moved most, {text}"


class Differences:
    """The differences between two non-empty streams. `stretches` decide what is significant, and `clouds` its size.

    `rows` has each stream's effective sample size. Pass the `verdict` if it has been computed already.
    """

    def __init__(
        self,
        columns: Embedding | Layout,
        stretches: Stretches,
        clouds: list[Cloud],
        rows: Sequence[float] | None = None,
        verdict: Verdict | None = None,
    ) -> None:
        self._columns, self.clouds = columns, clouds
        self.verdict = verdict or judge(stretches, columns_of(columns)[1], columns)
        # The variance of a share scales as 1 / rows over the whole streams, and is larger in their samples.
        sampled = np.array([each.masses @ each.masses for each in clouds])
        whole = sampled if rows is None else 1 / np.array(rows)
        sampled *= [each.points is not each.rows for each in clouds]
        self.variance, self.sample_variance = float(whole.sum()), float(np.maximum(whole, sampled).sum())
        self._named = dict(zip(columns_of(columns)[0], self.verdict.named().tolist(), strict=True))

    @cached_property
    def channels(self) -> list[Channel]:
        columns = self._columns
        return list(_embedded(columns, self.clouds) if isinstance(columns, Embedding) else _plain(columns, self.clouds))

    @cached_property
    def costs(self) -> Array:
        """Each channel's squared distance; 0 in a column whose difference chance explains."""
        costs = np.array([self._cost(each) if self._named[each.column] else 0 for each in self.channels], float)
        # A column can differ significantly although no single part of its mass has moved significantly.
        sure = {each.column for each, cost in zip(self.channels, costs, strict=True) if cost}
        for place, each in enumerate(self.channels):
            if self._named[each.column] and each.column not in sure:
                costs[place] = self._cost(each, _SUGGESTIVE)
        return costs

    def name(self, columns: Sequence[Hashable]) -> None:
        """Treat exactly these columns as differing. Call this before `costs` is first read."""
        self._named = {column: column in columns for column in self._named}

    @property
    def relation(self) -> list[str]:
        """A line of text on two columns whose relation has changed, if neither has changed by itself."""
        columns, related = list(self._named), self.verdict.related
        if not (related and self.verdict.differs) or any(self._named[columns[place]] for place in related):
            return []
        first, second = (_named(columns[place]) for place in related)
        return [f"{first}: its relation to {second} changed"]

    @cached_property
    def changes(self) -> list[ColumnChange]:
        """In the order of the columns."""
        places: dict[Hashable, list[int]] = {}
        for place, channel in enumerate(self.channels):
            places.setdefault(channel.column, []).append(place)
        most = {column: self.channels[max(own, key=self.costs.__getitem__)] for column, own in places.items()}
        changes = []
        for column, own in places.items():
            (before, after), distance = self._distributions(most[column]), float(np.sqrt(self.costs[own].sum()))
            changes.append(ColumnChange(column, distance, most[column], before, after, self._of_blanks(most[column])))
        return changes

    def _distributions(self, channel: Channel) -> list[Distribution]:
        found = []
        for values, means, blanks, cloud in zip(
            channel.values, channel.means, channel.blanks, self.clouds, strict=True
        ):
            order = np.argsort(values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
            places = np.arange(len(means) * bool(order.size), dtype=float)
            own, weights = (
                (places, means[: len(places)].clip(0)) if channel.labels else (values[order], cloud.masses[order])
            )
            found.append(Distribution(own, weights / (weights.sum() or 1), float(np.clip(blanks, 0, 1))))
        return found

    def _of_blanks(self, channel: Channel) -> float:
        return SWAP * float(_beyond_chance(channel.blanks[X], channel.blanks[Y], self.variance))

    def _cost(self, channel: Channel, errors: float = _SIGNIFICANT) -> float:
        """The 1-D transport cost, counting only the mass whose move is significant."""
        before, after = self._distributions(channel)
        # A vector is blank as a whole.
        blanks = 0 if channel.place else self._of_blanks(channel)
        if not (before.values.size and after.values.size):
            return blanks
        if channel.labels:
            # A significant gain in a few labels may be spread as small losses over many, or the reverse.
            moves = _beyond_chance(before.weights, after.weights, self.variance, errors)
            moves *= np.sign(after.weights - before.weights)
            cost = SWAP * max(moves.clip(0).sum(), -moves.clip(None, 0).sum())
        else:
            levels = np.union1d(before.cumulative, after.cumulative)
            was, now = (each.quantiles((levels[1:] + levels[:-1]) / 2) for each in (before, after))
            middles = (was + now) / 2
            shares = before.share_up_to(middles), after.share_up_to(middles)
            crossing = _beyond_chance(*shares, self.sample_variance, errors)
            cost = np.diff(levels) @ (np.square(now - was) * (crossing > 0))
            # The means are exact, and show a slighter shift than the samples can.
            shift = np.square(channel.means[Y] - channel.means[X]).item()
            spread = max(np.cov(each.values, aweights=each.weights, ddof=0) for each in (before, after))
            cost = max(cost, shift * (shift > errors**2 * self.variance * spread) * (not blanks))
        return float(cost * (1 - max(before.blanks, after.blanks)) + blanks)


def columns_of(columns: Embedding | Layout) -> tuple[list[Hashable], Array]:
    """The compared columns, and for each coordinate the index of its column."""
    if isinstance(columns, Embedding):
        widths = [run.stop + 1 - run.start for run in columns.runs]
        return list(columns.encoder.labels), np.repeat(np.arange(len(widths)), widths)
    labels = columns.labels
    places: dict[Hashable, int] = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    return list(places), np.array([places[label] for label in labels])


def _named(column: Hashable) -> str:
    return column if isinstance(column, str) else f"column {column}"


def _beyond_chance(first: Array | float, second: Array | float, variance: float, errors: float = _SIGNIFICANT) -> Array:
    """The gap between two shares, or 0 if chance explains it."""
    gap, share = np.abs(np.subtract(first, second)), np.add(first, second) / 2
    return gap * (gap > errors * np.sqrt(variance * (share * (1 - share)).clip(0)) + 1e-9)


def _embedded(embedding: Embedding, clouds: list[Cloud]) -> Iterator[Channel]:
    encoder = embedding.encoder
    for index, (name, column) in enumerate(zip(encoder.labels, encoder.columns, strict=True)):
        rows = [embedding.shares(index, cloud.rows) for cloud in clouds]
        means, blanks = zip(*(embedding.shares(index, cloud.masses @ cloud.points) for cloud in clouds), strict=True)
        for place, channel in enumerate(np.flatnonzero(encoder.owners == index)):
            labelled = column.is_labelled
            yield Channel(
                name,
                place if column.width > 1 else None,
                [
                    np.where(blank > 0.5, np.nan, own.argmax(axis=1) if labelled else own[:, place])
                    for own, blank in rows
                ],
                [each if labelled else each[place : place + 1] for each in means],
                list(blanks),
                Units(float(encoder.centre[channel]), float(encoder.scale[channel])),
                embedding.labels(index) if labelled else None,
                bool(embedding.constant[channel]),
                any(index == each.first for each in encoder.summaries),
            )


def _plain(layout: Layout, clouds: list[Cloud]) -> Iterator[Channel]:
    x = clouds[X]
    centres = x.rows[x.masses.argmax()]
    means = [cloud.masses @ (cloud.points - centres) for cloud in clouds]
    scales, labels = np.sqrt(x.masses @ np.square(x.points - centres - means[X])), layout.labels
    for index, (centre, scale) in enumerate(zip(centres.tolist(), scales.tolist(), strict=True)):
        gaps, constant = [cloud.rows[:, index] - centre for cloud in clouds], scale <= 1e-14 * abs(centre)
        values = [np.sqrt(SWAP) * np.sign(each) if constant else each / scale for each in gaps]
        own = [np.array([0.0 if constant else each[index] / scale]) for each in means]
        name = labels[index]
        place = index - labels.index(name) if labels.count(name) > 1 else None
        yield Channel(name, place, values, own, [0.0, 0.0], Units(centre, scale or 1), None, constant)
