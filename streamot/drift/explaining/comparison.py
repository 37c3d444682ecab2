"""Each channel as it was expected to be, and as it has been since a change."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...kernels.distance import SWAP
from ...kernels.jit import Array
from ..reference import features as kind
from ..reference.baseline import Baseline
from .distance import FEWEST_MEASURED, Wasserstein


@dataclass(frozen=True)
class Distribution:
    """Sorted values with weights that sum to 1, and the share of rows that are blank."""

    values: Array
    weights: Array
    blanks: float

    @classmethod
    def of(cls, values: Array, blanks: float | None = None) -> "Distribution":
        present = np.sort(values[~np.isnan(values)]).astype(float)
        blanks = 1 - len(present) / max(len(values), 1) if blanks is None else blanks
        return cls(present, np.full(len(present), 1 / max(len(present), 1)), blanks)

    @cached_property
    def cumulative(self) -> Array:
        return np.append(0, np.cumsum(self.weights))

    @cached_property
    def atoms(self) -> dict[float, float]:
        """The share of each value."""
        values, places = np.unique(self.values, return_inverse=True)
        return dict(zip(values.tolist(), np.bincount(places, self.weights).tolist(), strict=True))

    def quantiles(self, levels: Array | float) -> Array:
        return self.values[np.searchsorted(self.cumulative[1:], levels).clip(0, len(self.values) - 1)]

    def share_up_to(self, values: Array) -> Array:
        return self.cumulative[np.searchsorted(self.values, values, "right")]

    def share_above(self, value: float) -> float:
        return float(self.weights[self.values > value].sum())

    def cost_to(self, other: "Distribution", labels: bool) -> float:
        """The squared 1-D transport cost, as `kernels.distance` has it."""
        if labels:
            cost = SWAP * (1 - sum(min(share, other.atoms.get(value, 0)) for value, share in self.atoms.items()))
        else:
            levels = np.union1d(self.cumulative, other.cumulative)
            middles = (levels[1:] + levels[:-1]) / 2
            cost = float(np.diff(levels) @ np.square(self.quantiles(middles) - other.quantiles(middles)))
        return max(cost, 0) + SWAP * abs(self.blanks - other.blanks)


@dataclass(frozen=True)
class Comparison:
    """`rows` came since the change, at these `slots`.

    If the change is older than the rows that are kept, `shift` says how far each feature's mean has moved
    since, and the distributions come from that. Cycles are then taken out, in place of being expected.
    """

    baseline: Baseline
    rows: Array
    slots: Array
    shift: Array | None = None

    def before(self, channel: int) -> Distribution:
        expected = self.baseline.expectation.at(self.slots if self.shift is None else self.slots[:0])
        return self._from_features(channel, expected, 0.0)

    def after(self, channel: int) -> Distribution:
        if self.shift is None:
            return Distribution.of(self.rows[:, channel])
        level = float(self.shift[self._feature(kind.LEVEL, channel)])
        return self._from_features(channel, self.baseline.expectation.means + self.shift, level)

    def by_the_clock(self, channel: int) -> bool:
        """Whether `before` is for the hour, and not for the whole reference."""
        return self.shift is None and bool(self.baseline.cyclic[channel]) and bool((self.slots >= 0).any())

    @cached_property
    def wasserstein(self) -> Wasserstein:
        """Measures from the reference as it is at the hours of these rows."""
        return self.baseline.wasserstein_at(self.slots)

    @cached_property
    def excess(self) -> Array:
        """Each channel's squared distance on the rows, then that of the correlations, less sampling noise."""
        if len(self.rows) < FEWEST_MEASURED:
            return np.zeros(self.rows.shape[1] + 1)
        return self.wasserstein.excess(self.rows)

    def distance(self, columns: list[int], alone: bool) -> float:
        """The distance of a change in these columns: theirs `alone`, or that of the whole row if it is larger."""
        baseline, named = self.baseline, np.isin(self.baseline.encoder.owners, columns)
        if self.shift is not None:
            labels, channels = baseline.encoder.categorical, np.flatnonzero(named).tolist()
            return float(np.sqrt(sum(self.before(c).cost_to(self.after(c), labels[c]) for c in channels)))
        # Over few rows, the noise of all the other columns can hide the cost of those that moved.
        noisy = self.wasserstein.costs(self.rows)[:-1][named].sum()
        return float(np.sqrt(max(0 if alone else self.excess.sum(), self.excess[:-1][named].sum(), noisy / 4)))

    def _feature(self, which: int, channel: int) -> int:
        kinds, first, _ = self.baseline.features.legend
        return int(np.flatnonzero((kinds == which) & (first == channel))[0])

    def _from_features(self, channel: int, means: Array, level: float) -> Distribution:
        """From the shares of a channel's bins, or else from the reference's values moved by `level` deviations."""
        quantiles, bins = self.baseline.wasserstein.quantiles[channel], self.baseline.features.bins
        blanks = float(np.clip(means[self._feature(kind.BLANK, channel)], 0, 1))
        if len(features := bins.features_of(channel)):
            return Distribution(*bins.spread(channel, quantiles, means[features]), blanks)
        return Distribution.of(quantiles + level, blanks)
