"""The support as the solver sees it: its distinct points that have mass."""

from functools import cached_property

import numpy as np

from ...kernels.jit import Array
from ...tables.points import read_weights
from ..costs import ROUNDING, embed, is_cosine, row_hashes, runs_of
from .state import Settings


class Support:
    """`targets` and their `masses`. Where a point is given several times, its copies share its rows by their weights.

    `held` are the indices of the given points that have weight. For each of them, `homes` is the index of its target
    and `shares` its share of that target's mass.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, given = settings, settings.support
        weights = read_weights("weights", settings.weights, len(given))
        self.size, self.held = len(given), np.flatnonzero(weights)
        points = embed(settings.cost, given.astype(float)) if is_cosine(settings.cost) else given
        _, firsts, homes = np.unique(_hashes(points)[self.held], return_index=True, return_inverse=True)
        self.homes = np.argsort(np.argsort(firsts))[homes]
        self.targets = points if len(firsts) == len(given) else points[self.held[np.sort(firsts)]]
        self.masses = np.bincount(self.homes, weights[self.held])
        self.shares = weights[self.held] / self.masses[self.homes]
        low, high = (np.asarray(each(axis=0), float) for each in (self.targets.min, self.targets.max))
        self.extent = float(np.where(high - low > ROUNDING * np.abs(high), high - low, 0).max())

    @property
    def has_copies(self) -> bool:
        return len(self.masses) < len(self.held)

    def spread_out(self, values: Array) -> Array:
        """From a value for each target to one for each given point, which is 0 if it has no weight."""
        out = np.zeros((*values.shape[:-1], self.size))
        out[..., self.held] = values[..., self.homes]
        return out

    @cached_property
    def images(self) -> Array:
        """For each target, where the map takes its rows. Under the cosine cost, that is not the target itself."""
        if not is_cosine(self._settings.cost):
            return self.targets
        images = np.zeros(self.targets.shape)
        np.add.at(images, self.homes, self.shares[:, None] * self._settings.support[self.held])
        return images

    @cached_property
    def _copies(self) -> tuple[Array, Array]:
        """The held points' indices, sorted by target and then by falling weight; and where each target's run begins."""
        order = np.lexsort([-self.shares, self.homes])
        return order, np.searchsorted(self.homes[order], np.arange(len(self.masses) + 1))

    def draw(self, targets: Array, uniforms: Array) -> Array:
        """For each of these targets, the place of one of its copies in the given support."""
        if not self.has_copies:
            return self.held[targets]
        order, edges = self._copies
        # Each target's shares sum to 1, so those of target t end at t + 1.
        places = np.searchsorted(self._running_shares, targets + uniforms, side="right")
        return self.held[order[places.clip(edges[targets], edges[targets + 1] - 1)]]

    @cached_property
    def _running_shares(self) -> Array:
        return np.cumsum(self.shares[self._copies[0]])

    def top(self, targets: Array, shares: Array, k: int) -> tuple[Array, Array]:
        """Convert each row's best targets and shares into its k best points of the given support, and their shares."""
        if not self.has_copies:
            return self.held[targets], shares
        (order, edges), count = self._copies, len(targets)
        places = edges[targets][..., None] + np.arange(min(k, np.diff(edges).max()))
        real, places = places < edges[targets + 1][..., None], order[places.clip(None, len(order) - 1)]
        width = real.shape[1] * real.shape[2]
        own = np.where(real, shares[..., None] * self.shares[places], -1).reshape(count, width)
        best = np.argsort(-own, axis=1, kind="stable")[:, :k]
        return self.held[np.take_along_axis(places.reshape(count, width), best, 1)], np.take_along_axis(own, best, 1)


def _hashes(points: Array) -> Array:
    return np.concatenate([row_hashes(points[run]) for run in runs_of(points)])
