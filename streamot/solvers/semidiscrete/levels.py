"""Multilevel steps for the semi-dual.

A step that moves one target's potential at a time carries mass across a clustered support as slowly as diffusion. So
the targets are grouped, four groups to a larger one, up to a few for the whole. Each group steps by its own relative
error of mass, and passes that step smoothly down to its members, as in a multigrid method.
"""

from itertools import accumulate

import numpy as np
from scipy import sparse

from ...kernels.jit import Array
from ...kernels.tree import halving_order, nearest_among
from .shape import Shape

#: Each group tracks its _NEAR nearest groups. Its gain is set by the distance to the nearest _GAIN_NEIGHBOURS, and it
#: interpolates the steps of _BLENDED groups of the next coarser level.
_NEAR, _GAIN_NEIGHBOURS, _BLENDED = 8, 3, 6
#: Power iterations for the direction in which a group is split.
_TURNS = 4
#: The learning rate is _RATE + _RATE_IN_FEW / dimension. In many dimensions a cell borders on most others, so a small
#: change of potential moves much of its mass.
_RATE, _RATE_IN_FEW = 0.25, 2.8
#: A group's excess is clipped to _MOST_EXCESS times its mass, or to _MOST_EXCESS rows if that is more.
_MOST_EXCESS = 2
#: A group's trend is an EWMA of its error, over about _TREND_ROWS of its rows and at least 1 / _NEWEST batches.
_TREND_ROWS, _NEWEST = 6, 0.3
#: An error is significant beyond _Z_THRESHOLD standard deviations of sampling noise.
_Z_THRESHOLD = 2
#: The change in a group's log boost over the span of the EWMA: _GROWTH while the trend is significant, _OPPOSED while
#: the error opposes the trend, and _DECAY otherwise. The log boost is capped at _MOST_BOOST.
_GROWTH, _DECAY, _OPPOSED, _MOST_BOOST = 1.0, -0.5, -2.5, 4.0


class Levels:
    """The targets themselves, in their `order`, and then ever larger groups. Arrays hold one level after another.

    A group's gain is how far its potential must move to change its mass by a fixed share. `blends` have a row for each
    group of one level, and its shares in those of the next.
    """

    def __init__(self, shape: Shape, masses: Array) -> None:
        count = len(masses)
        deepest = max(int(np.log2(count / 1.5)), 0)
        self.order = halving_order(shape.points, deepest, _TURNS)
        points, masses = shape.points[self.order], masses[self.order]
        bounds = [np.arange(2**depth + 1) * count >> depth for depth in range(2 - deepest % 2, deepest + 1, 2)]
        # From the top down, a group's nearest are sought among the members of its parent's nearest.
        near, parents, above = np.zeros((1, 1), np.int32), points[:1], np.array([0, count])
        spacings, self.blends = list[Array](), list[sparse.csr_array]()
        for edges in [*bounds, np.arange(count + 1)]:
            centres = points if len(edges) > count else _means(points, edges)
            groups, members = np.searchsorted(above, edges[:-1], side="right") - 1, np.searchsorted(edges, above)
            if len(parents) > 1:
                self.blends.insert(0, _blend(centres, parents, groups, near))
            near, distances = nearest_among(centres, centres, groups, near, members, min(_NEAR, len(centres)))
            spacings.insert(0, distances[:, min(1, len(centres) - 1) : _GAIN_NEIGHBOURS + 1].mean(axis=1, dtype=float))
            parents, above = centres, edges
        self.edges = np.cumsum([0, *map(len, spacings)])
        self._gathers = [blend.T for blend in self.blends]
        self.masses = self._gathered(masses)
        # Without a floor, one row would eject a group of next to no mass.
        self.masses = np.maximum(self.masses, np.repeat(0.1 / np.diff(self.edges), np.diff(self.edges)))
        # The distance to its neighbours, times the width of its cell in the stream's deviations.
        widths = self.masses ** (1 / shape.dimension)
        self.gains = (_RATE + _RATE_IN_FEW / shape.dimension) * np.concatenate(spacings) * widths

    def _gathered(self, values: Array) -> Array:
        """From a value for each target, the sums for all groups."""
        return np.concatenate(list(accumulate(self._gathers, lambda sums, gather: gather @ sums, initial=values)))

    def step(self, lack: Array, rows: int, blur: float, trends: Array) -> Array:
        """The change in v for the mass that each target lacked in a batch of `rows`, scaled to one row per target.

        Gains from geometry can be far too small, as at the end of a thin arm of the support. So a group whose error
        keeps its sign gets a growing boost. `trends` holds each group's mean error, and the logarithm of its boost.
        """
        expected, (trend, boost) = rows * self.masses, trends
        errors = np.maximum(self._gathered(lack[self.order]) / self.masses, -_MOST_EXCESS * np.maximum(1, 1 / expected))
        share = np.minimum(expected / _TREND_ROWS, _NEWEST)
        # A significant overshoot halves the boost at once, which keeps boosted groups from oscillating.
        boost -= np.log(2) * ((errors * trend < 0) & (np.square(errors) * expected > _Z_THRESHOLD**2 + 1 / expected))
        trend += share * (errors - trend)
        significant = np.square(trend) * expected * (2 - share) > _Z_THRESHOLD**2 * share
        boost += share * np.where(errors * trend < 0, _OPPOSED, np.where(significant, _GROWTH, _DECAY))
        changes = self.gains * errors * np.exp(np.clip(boost, 0, _MOST_BOOST, out=boost))
        for level in reversed(range(len(self.blends))):
            own, above = (slice(*self.edges[each : each + 2]) for each in (level, level + 1))
            changes[own] += self.blends[level] @ changes[above]
        # ε blurs every scale alike, so Sinkhorn's step on the targets serves for all.
        step = np.empty(len(lack))
        step[self.order] = changes[: len(lack)] + blur * errors[: len(lack)]
        return step


def _means(points: Array, edges: Array) -> Array:
    weights = (1 / np.diff(edges)).repeat(np.diff(edges)).astype(np.float32)
    return sparse.csr_array((weights, np.arange(len(points)), edges)) @ points


def _blend(points: Array, parents: Array, groups: Array, near: Array) -> sparse.csr_array:
    """Each point's shares in the nearest groups, by a Gaussian as wide as the distance to the second of them."""
    count = min(_BLENDED, near.shape[1])
    places, distances = nearest_among(points, parents, groups, near, np.arange(len(parents) + 1), count)
    shares = np.exp(-np.square(np.minimum(distances / (distances[:, 1:2] + 1e-30), 10)), dtype=float)
    shares /= shares.sum(axis=1, keepdims=True)
    starts = np.arange(len(points) + 1, dtype=np.int32) * count
    return sparse.csr_array((shares.ravel(), places.ravel(), starts), shape=(len(points), len(parents)))
