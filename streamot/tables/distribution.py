"""The empirical distribution of one channel, which is one number of an encoded row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels.distance import SWAP
from ..kernels.jit import Array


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
        if not (self.values.size and other.values.size):
            cost = 0.0
        elif labels:
            cost = SWAP * (1 - sum(min(share, other.atoms.get(value, 0)) for value, share in self.atoms.items()))
        else:
            levels = np.union1d(self.cumulative, other.cumulative)
            middles = (levels[1:] + levels[:-1]) / 2
            cost = float(np.diff(levels) @ np.square(self.quantiles(middles) - other.quantiles(middles)))
        return max(cost, 0) + SWAP * abs(self.blanks - other.blanks)
