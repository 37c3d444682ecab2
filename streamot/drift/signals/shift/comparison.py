"""Each channel (one number of an encoded row) as it was expected to be, and as it has been since a change."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....kernels.jit import Array
from ....tables.distribution import Distribution
from ...reference.baseline import Baseline
from ...reference.distance import FEWEST_MEASURED, Wasserstein
from .fit import features as kind


@dataclass(frozen=True)
class Comparison:
    """`rows` came since the change, at these time `slots`.

    If the change is older than the rows that are kept, `shift` says how far each feature's mean has moved since, and
    the distributions come from that. Cycles are then removed from the rows, instead of being included in the
    expectation.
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
        """The distance to the reference as it is at the hours of these rows."""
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
