"""A weighted sample of each cell's rows, and the points that stand for the cells in a transport problem."""

from dataclasses import dataclass, replace

import numpy as np

from ...kernels.jit import Array
from ...storage.schemas import saved
from ..marginal import Marginal
from .cells import Cells, group_sums, scatter_of

#: A sample is split into PARTS parts. Each gets at least two rows of every cell, the fewest that have a spread.
PARTS = 4
_FEWEST = 2 * PARTS
#: Directions under _ROUNDING of the largest variance are ignored. A sample is stretched by at most _MOST_STRETCH.
_ROUNDING, _MOST_STRETCH = 1e-9, 2.0
#: No row is stretched to more than _FARTHEST of its cell's standard deviations from the cell's mean.
_FARTHEST = 4.0


@dataclass(frozen=True, eq=False)
class Cloud(Marginal):
    """Weighted points that stand for a stream. Point i comes from the real row `rows[i]`, in cell `cell_ids[i]`."""

    rows: Array
    cell_ids: Array

    @classmethod
    def even(cls, rows: Array) -> "Cloud":
        return cls(rows, np.full(len(rows), 1 / len(rows)), rows, np.arange(len(rows)))

    def coarse(self, moved: bool) -> "Cloud":
        """A point for each cell: its mean, or one of its rows if they may not be `moved`."""
        masses = np.bincount(self.cell_ids, self.masses)
        if len(masses) == len(self.masses):
            return self
        if moved:
            points = group_sums(self.cell_ids, self.masses / masses[self.cell_ids], self.points)
        else:
            points = self.rows[np.unique(self.cell_ids, return_index=True)[1]]
        return Cloud(points, masses, points, np.arange(len(masses)), constraint=self.constraint)


@saved("CellSample", cell_ids="homes")
@dataclass(frozen=True)
class Sample:
    """A priority sample (Duffield, Lund and Thorup 2007) within each cell.

    A row's priority is its mass over a uniform number. Those of highest priority are kept, and each
    then stands for at least the highest priority that was dropped: that is its weight.
    """

    rows: Array
    weights: Array
    priorities: Array
    cell_ids: Array

    @classmethod
    def of(cls, rows: Array, masses: Array, random: np.random.Generator) -> "Sample":
        return cls(rows, masses, masses / (1 - random.random(len(rows))), np.arange(len(rows)))

    def __len__(self) -> int:
        return len(self.rows)

    def __add__(self, other: "Sample") -> "Sample":
        return Sample(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def __getitem__(self, places: Array | slice) -> "Sample":
        return Sample(self.rows[places], self.weights[places], self.priorities[places], self.cell_ids[places])

    def faded(self, keep: float) -> "Sample":
        return replace(self, weights=keep * self.weights, priorities=keep * self.priorities)

    def thinned(self, cells: Cells, size: int) -> "Sample":
        """About `size` rows, by cell and then by falling priority. Heavy and wide cells get the most (Neyman)."""
        widths = np.sqrt(cells.spreads * cells.masses)
        shares = (cells.masses / cells.masses.sum() + 3 * widths / (widths.sum() or 1)) / 4
        quotas = _FEWEST + PARTS * np.rint(shares * (size - _FEWEST * len(cells)) / PARTS).clip(0)
        logs = np.log(self.priorities)
        order = np.argsort(self.cell_ids + (logs.max() - logs) / (np.ptp(logs) + 1), kind="stable")
        cell_ids = self.cell_ids[order]
        beyond = np.arange(len(order)) - np.searchsorted(cell_ids, np.arange(len(cells)))[cell_ids] - quotas[cell_ids]
        dropped = np.zeros(len(cells))
        dropped[cell_ids[beyond == 0]] = self.priorities[order[beyond == 0]]
        kept = self[order[beyond < 0]]
        return replace(kept, weights=np.maximum(kept.weights, dropped[kept.cell_ids]))

    def parts(self) -> list["Sample"]:
        """The rows of a thinned sample, dealt out in turn. A cell with too few to go round is whole in every part."""
        few = np.bincount(self.cell_ids)[self.cell_ids] < _FEWEST
        return [self[few | (np.arange(len(self)) % PARTS == part)] for part in range(PARTS)]

    def cloud(self, cells: Cells, moved: bool) -> Cloud:
        """The rows with their cells' masses. If `moved`, they also get their means, spreads and pooled covariance."""
        cell_ids = self.cell_ids
        shares = self.weights / np.bincount(cell_ids, self.weights)[cell_ids]
        masses = shares * cells.masses[cell_ids]
        if not moved:
            return Cloud(self.rows, masses / masses.sum(), self.rows, cell_ids)
        gaps = self.rows - cells.means[cell_ids]
        gaps -= group_sums(cell_ids, shares, gaps)[cell_ids]
        squares = np.einsum("ij,ij->i", gaps, gaps)
        spreads, farthest = np.bincount(cell_ids, masses * squares), np.zeros(len(cells))
        np.maximum.at(farthest, cell_ids, squares)
        # Where one row has nearly all the weight, the whole spread would fall to the light ones, and fling them far.
        spreads = np.maximum(spreads, np.minimum(cells.spreads, farthest * cells.masses / _FARTHEST**2))
        alike = spreads <= _ROUNDING * cells.spreads
        gaps *= np.sqrt(cells.spreads / np.where(alike, np.inf, spreads))[cell_ids, None]
        gaps = _with_scatter(gaps, scatter_of(gaps * np.sqrt(masses)[:, None]), cells.scatter)
        return Cloud(cells.means[cell_ids] + gaps, masses / masses.sum(), self.rows, cell_ids)


def _with_scatter(gaps: Array, own: Array, wanted: Array) -> Array:
    """Gaps under the linear map that gives them the `wanted` scatter in place of their `own`."""
    if own.ndim == 1:
        return gaps * np.sqrt(wanted / np.where(own > 0, own, np.inf)).clip(None, _MOST_STRETCH)
    variances, axes = np.linalg.eigh(wanted)
    real = variances > _ROUNDING * variances[-1]
    white, root = axes[:, real] / np.sqrt(variances[real]), axes[:, real] * np.sqrt(variances[real])
    ratios, turn = np.linalg.eigh(white.T @ own @ white)
    return gaps @ (white @ (turn / np.sqrt(ratios.clip(_MOST_STRETCH**-2))) @ turn.T @ root.T)
