"""Cells: clusters of nearby rows, each with its exact mass, mean and spread."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...kernels.jit import Array
from ...storage.schemas import saved
from ..costs import GroundCost
from ..gaussian import RANK

#: The number of cells, for narrow rows and for wide ones. In many dimensions, more cells would hardly be smaller.
_CELLS, _WIDE_CELLS = 320, 96
#: Cells are merged only once there are _SLACK times the limit, so that most batches need no merging.
_SLACK = 1.25
#: The most rounds of opening cells per batch. Each round can split clusters that the previous round found.
_ROUNDS = 4


@saved("Cells")
@dataclass(frozen=True)
class Cells:
    """`spreads` are each cell's sum of squared distances from its mean.

    `scatter` is the sum of the outer products of those differences over all cells; for wide rows, its diagonal.
    """

    masses: Array
    means: Array
    spreads: Array
    scatter: Array

    @classmethod
    def of(cls, rows: Array, masses: Array) -> "Cells":
        """A cell for each row."""
        d = rows.shape[1]
        return cls(masses, rows, np.zeros(len(rows)), np.zeros((d, d) if d <= RANK else d))

    def __len__(self) -> int:
        return len(self.masses)

    def __add__(self, other: "Cells") -> "Cells":
        parts = zip((self.masses, self.means, self.spreads), (other.masses, other.means, other.spreads), strict=True)
        masses, means, spreads = map(np.concatenate, parts)
        return Cells(masses, means, spreads, self.scatter + other.scatter)

    @property
    def most(self) -> int:
        return _CELLS if self.means.shape[1] <= RANK else _WIDE_CELLS

    def faded(self, keep: float) -> "Cells":
        return Cells(keep * self.masses, self.means, keep * self.spreads, keep * self.scatter)

    def grouped(self, labels: Array) -> "Cells":
        """Merge the cells that have the same label. Labels run from 0 without a gap."""
        masses = np.bincount(labels, self.masses)
        # Differences from one member are exact where all members agree, as on a flag.
        members = np.empty(len(masses), int)
        members[labels] = np.arange(len(labels))
        gaps = self.means - self.means[members].take(labels, axis=0)
        moves = group_sums(labels, self.masses / masses[labels], gaps)
        gaps -= moves.take(labels, axis=0)
        gaps *= np.sqrt(self.masses)[:, None]
        spreads = np.bincount(labels, self.spreads + np.einsum("ij,ij->i", gaps, gaps))
        return Cells(masses, self.means[members] + moves, spreads, self.scatter + scatter_of(gaps))

    def with_rows(self, rows: Array, masses: Array, random: np.random.Generator) -> tuple["Cells", Array]:
        """These cells with more rows; and the new cell of each old cell, and then of each row."""
        cell_ids, squares = _nearest(self.means, rows) if len(self) else _nearest(rows[:1], rows)
        count = max(len(self), 1)
        for turn in range(_ROUNDS):
            # A row opens a cell with a probability proportional to its cost, and always if it costs as much as a whole
            # cell does (Meyerson 2001).
            costs = masses * squares
            price = max((self.spreads.sum() + costs.sum()) / self.most, 2 * costs.sum() / self.most)
            if not (seeds := np.flatnonzero(random.random(len(rows)) * price < costs)).size:
                break
            nearest, distances = _nearest(rows[seeds], rows)
            cell_ids, count = np.where(distances < squares, count + nearest, cell_ids), count + len(seeds)
            squares = np.minimum(distances, squares)
            if (turn or len(self)) and masses @ squares > costs.sum() / 2:
                break
        labels = _renumbered(np.concatenate([np.arange(len(self)), cell_ids]))
        cells, joined = (self + Cells.of(rows, masses)).grouped(labels).reduced()
        return cells, joined[labels]

    def reduced(self) -> tuple["Cells", Array]:
        """Merge cells down to the limit by Ward's criterion. Also return each old cell's new label."""
        cells, labels = self, np.arange(len(self))
        while len(cells) > self.most * (_SLACK if cells is self else 1):
            lightness = (cells.masses.max() / cells.masses).clip(None, 1e30).astype(np.float32)
            distances = GroundCost("euclidean", cells.means).core(cells.means)[0][:, : len(cells)]
            costs = np.square(distances) / np.add.outer(lightness, lightness)
            np.fill_diagonal(costs, np.inf)
            partners, joined, taken = costs.argmin(axis=1), np.arange(len(cells)), set[int]()
            # Merge only the cheaper half, so that a rare, far cell is never merged because better partners are taken.
            for cell in np.argsort(costs[joined, partners], kind="stable")[: len(cells) // 2].tolist():
                if len(taken) < 2 * (len(cells) - self.most) and not taken & (pair := {cell, int(partners[cell])}):
                    joined[cell] = partners[cell]
                    taken |= pair
            joined = _renumbered(joined)
            cells, labels = cells.grouped(joined), joined[labels]
        return cells, labels

    def without(self, gone: Array) -> "Cells":
        return replace(self, masses=self.masses[~gone], means=self.means[~gone], spreads=self.spreads[~gone])


def group_sums(labels: Array, weights: Array, rows: Array) -> Array:
    """For each label, the weighted sum of its rows."""
    return sparse.csc_array((weights, labels, np.arange(len(labels) + 1))) @ rows


def scatter_of(gaps: Array) -> Array:
    return gaps.T @ gaps if gaps.shape[1] <= RANK else np.einsum("ij,ij->j", gaps, gaps)


def _renumbered(labels: Array) -> Array:
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


def _nearest(centres: Array, rows: Array) -> tuple[Array, Array]:
    """Each row's nearest centre, and its squared distance from it."""
    ground, cell_ids, distances = GroundCost("euclidean", centres), np.empty(len(rows), int), np.empty(len(rows))
    for block in ground.blocks(rows):
        core = ground.core(rows[block])[0]
        core[:, len(centres) :] = np.inf
        cell_ids[block] = core.argmin(axis=1)
        distances[block] = core[np.arange(len(core)), cell_ids[block]]
    return cell_ids, np.square(ground.unit * distances)
