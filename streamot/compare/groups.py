"""Groups of rows that gained or lost mass between two streams, and where the transport plan takes that mass."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..kernels.jit import Array
from ..solvers.intake.two_streams import X, Y
from ..solvers.mapping import Coupling
from .differences import Channel, Differences

#: The most groups, and the most conditions in a group's rule, so that the result stays readable.
_MOST_GROUPS, _MOST_CONDITIONS = 6, 3
#: Splits are tried on this number of the most changed channels, at these quantiles.
_MOST_CHANNELS, _LEVELS = 16, np.array([0.002, 0.01, 0.03, *np.arange(1, 10) / 10, 0.97, 0.99, 0.998])
#: A split must gain this much χ², which chance is unlikely to give in a thousand tries, and also this share of the
#: total gain so far.
_SIGNIFICANT, _WORTHWHILE = 25, 0.08
#: The number of rows of x that are followed through the transport plan.
_FOLLOWED = 2048
#: Moves smaller than this share of the largest are not reported.
_LEAST_MOVE = 0.1


@dataclass(frozen=True)
class Group:
    """The rows that meet all the `conditions`. For each stream, `members` masks its sample and `shares` sums it."""

    conditions: tuple[str, ...]
    members: list[Array]
    shares: Array

    @property
    def rule(self) -> str:
        return " and ".join(self.conditions)

    @property
    def contrast(self) -> float:
        return float(np.square(self.shares[X] - self.shares[Y]) / self.shares.sum())


@dataclass(frozen=True)
class Move:
    """The `share` of all rows that the plan takes from one group to another, less what it takes back."""

    source: Group
    target: Group
    share: float


def find_groups(differences: Differences) -> list[Group]:
    """The leaves of a small tree that separates x from y, largest loss first; empty if no split is significant."""
    if not differences.verdict.differs:
        return []
    channels = [differences.channels[i] for i in np.argsort(-differences.costs, kind="stable")[:_MOST_CHANNELS]]
    masses = [cloud.masses for cloud in differences.clouds]
    groups, gained = [Group((), [np.ones(len(each), bool) for each in masses], np.ones(2))], 0.0
    variance = max(differences.sample_variance, differences.variance * differences.verdict.inflation)
    best = [_best_split(groups[0], channels, masses)]
    while len(groups) < _MOST_GROUPS:
        place = max(range(len(groups)), key=lambda place: best[place][0])
        gain, halves = best[place]
        if gain < max(_SIGNIFICANT * variance / 2, _WORTHWHILE * gained):
            break
        groups[place : place + 1], gained = halves, gained + gain
        best[place : place + 1] = [_best_split(half, channels, masses) for half in halves]
    return sorted(groups, key=lambda group: group.shares[Y] - group.shares[X]) if gained else []


def _best_split(group: Group, channels: list[Channel], masses: list[Array]) -> tuple[float, list[Group]]:
    best: tuple[float, list[Group]] = 0.0, []
    for channel in channels if len(group.conditions) < _MOST_CONDITIONS else ():
        for texts, meets in _conditions(channel, group, masses):
            halves = []
            for text, wanted in zip(texts, (True, False), strict=True):
                members = [inside & (each == wanted) for inside, each in zip(group.members, meets, strict=True)]
                others = [each for each in group.conditions if not _follows_from(each, text, channel)]
                shares = np.array([mass @ inside for mass, inside in zip(masses, members, strict=True)])
                halves.append(Group((*others, text), members, shares))
            if all(half.shares.any() for half in halves):
                gain = sum(half.contrast for half in halves) - group.contrast
                best = (gain, halves) if gain > best[0] else best
    return best


def _follows_from(earlier: str, later: str, channel: Channel) -> bool:
    """Whether `later` makes `earlier` redundant, by a tighter bound on the same side or by naming the label."""
    name = channel.name
    if later.startswith((f"{name} is '", f'{name} is "')):
        return earlier.startswith(f"{name} is not ")
    return any(all(each.startswith(f"{name} {sign} ") for each in (earlier, later)) for sign in "≤>")


def _conditions(channel: Channel, group: Group, masses: list[Array]) -> Iterator[tuple[tuple[str, str], list[Array]]]:
    """Ways to split a group: the words for a condition and its opposite, and each stream's rows that meet it."""
    name, values = channel.name, channel.values
    own, weights = (
        np.concatenate([each[inside] for each, inside in zip(both, group.members, strict=True)])
        for both in (values, masses)
    )
    if (blank := np.isnan(own)).any():
        yield (f"{name} is blank", f"{name} is not blank"), [np.isnan(each) for each in values]
    if channel.labels:
        for code in np.unique(own[~blank]).astype(int).tolist():
            label = repr(channel.labels[code][:60])
            yield (f"{name} is {label}", f"{name} is not {label}"), [each == code for each in values]
    elif channel.constant:
        usual = channel.units.exact(0)
        yield (f"{name} is {usual}", f"{name} is not {usual}"), [each == 0 for each in values]
    elif not blank.all():
        order = np.argsort(own[~blank], kind="stable")
        ranks = np.searchsorted(np.cumsum(weights[~blank][order]), _LEVELS * weights[~blank].sum())
        # Bounds are rounded as they are written, so that the words are true of the rows.
        for text in dict.fromkeys(channel.units(own[~blank][order[ranks]], 0.1)):
            bound = (float(text) - channel.units.centre) / channel.units.scale
            at_most = f"{name} ≤ {text}" + " (or blank)" * bool(blank.any())
            yield (f"{name} > {text}", at_most), [each > bound + 1e-6 * abs(bound) + 1e-12 for each in values]


def find_moves(differences: Differences, groups: list[Group], coupling: Coupling) -> list[Move]:
    """The net moves of mass between the groups, largest first."""
    if not groups:
        return []
    x, places = differences.clouds[X], np.arange(_FOLLOWED)
    followed = np.searchsorted(np.cumsum(x.masses), (places + 0.5) / _FOLLOWED)
    sources, targets = (np.column_stack([group.members[side] for group in groups]).astype(float) for side in (X, Y))
    flows = (
        sources[followed].T @ replace(coupling, targets=differences.clouds[Y]).means(x.points[followed], targets) + 1e-9
    )
    # The followed rows match the groups' known shares only roughly, so Sinkhorn scaling corrects the marginals.
    shares = np.array([group.shares for group in groups]) + 1e-12
    for _ in range(200):
        flows *= shares[:, Y] / flows.sum(axis=0)
        flows *= (shares[:, X] / flows.sum(axis=1))[:, None]
    net = flows - flows.T
    moves = [Move(groups[i], groups[j], float(net[i, j])) for i, j in np.argwhere(net > _LEAST_MOVE * net.max())]
    return sorted(moves, key=lambda move: -move.share)
