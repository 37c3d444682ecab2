"""The transport distance from recent rows to the reference, in reference standard deviations."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...kernels import distance as kernel
from ...kernels.features import MOST_PAIRED
from ...kernels.jit import Array
from ...storage.schemas import saved

#: Rows kept for the running distance, and for explaining an event.
RECENT = 512
#: Fewer rows than this say little about a distribution.
FEWEST_MEASURED = 8
_LENGTHS = np.array([FEWEST_MEASURED, 16, 32, 64, 128, 256, RECENT])
_QUANTILES = 256


@saved("Ruler")
@dataclass(frozen=True)
class Wasserstein:
    """Measures W₂ as the columns' exact 1-D costs plus the Gaussian (Bures) cost of their correlations.

    `quantiles` has a row per channel (one number of an encoded row), and `steps` has each channel's mean absolute
    change from row to row. `root` is the square root of the correlation matrix, and is empty for wide data. `bias` is
    the mean of each cost, and `noise` the standard deviation of their sum, on reference windows of several lengths.
    """

    quantiles: Array
    blanks: Array
    steps: Array
    discrete: Array
    root: Array
    bias: Array
    noise: Array

    def costs(self, rows: Array) -> Array:
        """Each channel's squared distance, then that of the correlations, with sampling noise left in."""
        costs = np.zeros(len(self.blanks) + 1)
        kernel.marginal_costs(_by_channel(rows), self.quantiles, self.blanks, self.discrete, costs)
        if len(self.root):
            moved = self.root @ kernel.correlations(rows, self.discrete) @ self.root
            costs[-1] = 2 * (len(moved) - np.sqrt(np.maximum(np.linalg.eigvalsh(moved), 0)).sum())
        return costs

    def excess(self, rows: Array) -> Array:
        """`costs`, minus their sampling bias for this number of rows."""
        return self.costs(rows) - _at_length(self.bias, len(rows))

    def distance(self, rows: Array) -> float:
        return float(np.sqrt(max(self.excess(rows).sum(), 0))) if len(rows) >= FEWEST_MEASURED else 0.0

    def is_beyond(self, rows: Array, distance: float, deviations: float = 3) -> bool:
        """Whether the rows are farther than `distance` by a margin of `deviations` standard errors, which is capped."""
        noise = float(_at_length(self.noise, len(rows)))
        spread = np.hypot(noise, distance * np.sqrt(noise))
        return bool(self.excess(rows).sum() > distance**2 + min(deviations * spread, max(distance**2 / 4, 5 * noise)))

    def is_within(self, rows: Array, distance: float) -> bool:
        """Whether the rows are nearer than `distance` by more than two standard errors."""
        return bool(self.excess(rows).sum() + 2 * _at_length(self.noise, len(rows)) < distance**2)


def _by_channel(rows: Array) -> Array:
    """Each channel's values, sorted. They are always in C order, so that the kernel is compiled only once."""
    (ordered := np.array(rows.T, order="C")).sort(axis=1)
    return ordered


def _at_length(table: Array, length: int) -> Array:
    place = min(math.log2(max(length / FEWEST_MEASURED, 1)), len(_LENGTHS) - 1.001)
    below, part = int(place), place % 1
    return table[below] ** (1 - part) * table[below + 1] ** part


def mean_steps(rows: Array) -> Array:
    steps = np.minimum(np.abs(np.diff(rows, axis=0)), 1e3)
    return np.nansum(steps, axis=0, dtype=float) / np.maximum(np.count_nonzero(~np.isnan(steps), axis=0), 1)


def fit_wasserstein(rows: Array, categorical: Array, expect: Callable[[Array, slice], Array]) -> Wasserstein:
    """`expect` turns the reference's quantiles into those that are expected of a stretch of its rows."""
    ordered = _by_channel(rows)
    present = np.count_nonzero(~np.isnan(ordered), axis=1)
    ranks = ((np.arange(_QUANTILES) + 0.5) / _QUANTILES * present[:, None]).astype(int)
    quantiles = np.nan_to_num(np.take_along_axis(ordered, ranks, axis=1))
    # A constant has no scale, so it counts like a category: by how many rows differ.
    discrete = categorical | (ordered[:, 0] == ordered[np.arange(len(ordered)), present - 1]) | (present == 0)
    root = np.empty((0, 0))
    if 1 < rows.shape[1] <= MOST_PAIRED:
        variances, axes = np.linalg.eigh(kernel.correlations(rows, discrete))
        root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
    wasserstein = Wasserstein(
        quantiles, 1 - present / len(rows), mean_steps(rows), discrete, root, np.empty(0), np.empty(0)
    )

    bias, noise = [], []
    for wanted in _LENGTHS:
        length = min(wanted, len(rows) // 3)
        starts = np.linspace(0, len(rows) - length, 24).astype(int)
        parts = [slice(start, start + length) for start in starts]
        costs = np.array([replace(wasserstein, quantiles=expect(quantiles, part)).costs(rows[part]) for part in parts])
        costs = costs.clip(1e-12)
        # Stretches of the reference are nearer to it than new rows are.
        costs = np.minimum(costs, 10 * np.quantile(costs, 0.75, axis=0))
        costs *= (length / wanted + length / len(rows)) / (1 - length / len(rows))
        bias.append(costs.mean(axis=0))
        noise.append(costs.sum(axis=1).std() + 1e-12)
    return replace(wasserstein, bias=np.array(bias), noise=np.array(noise))
