"""All the rows of one stream in bounded memory: as they are while they are few, and then as cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...kernels.jit import Array
from ...storage.schemas import saved
from ..costs import row_hashes
from ..intake.weights import Block, joined_weights
from .cells import Cells
from .sample import PARTS, Cloud, Sample

#: Up to _MOST_EXACT distinct rows are held exactly. A problem between two such sets takes a fraction of a second.
_MOST_EXACT = 4096
#: Cells blur wide rows, which matters when rows repeat, as word vectors do. So the limit is doubled for rows with more
#: than _BLURRED columns, while at most the share _MOST_DISTINCT of the rows seen are distinct.
_BLURRED, _MOST_DISTINCT = 32, 0.75
#: Problems are solved between parts of _PART rows. With a half-life up to _SHORT rows, half as many are as good.
_PART, _SHORT = 1536, 4096
#: A batch, and the sample of the cells, hold _VALUES numbers, within the range of _FEWEST_KEPT to _MOST_KEPT rows.
_VALUES, _FEWEST_KEPT, _MOST_KEPT = 2**19, PARTS * _PART, 16_384
#: Up to _FEW rows are solved as fast without a warm start from their cells.
_FEW = 640
#: Mass that has faded to _FADED of a new row's, which takes twenty half-lives, is forgotten.
_FADED = 1e-6
#: Serial dependence is estimated from the means of batches of _STRETCH consecutive rows.
_STRETCH = 64
#: Pending arrays are joined when there are more than this.
_MOST_PARTS = 256


@saved("Sketch")
@dataclass(frozen=True)
class Sketch:
    """Without `cells`, the `sample` is every distinct row, with its count as its weight.

    `seen` counts the rows taken in, and `pending` ones wait for a whole batch. With a half-life, a row's mass falls
    from 1; `squares` is the sum of the squared masses. `steps` holds the squared steps between the means of stretches
    of rows, and what independent rows would make them. A `stale` sketch only stands in until its stream sends more.
    `outgrown` is roughly the row count at which it switched from exact rows to cells, or 0.

    Rows that fade by their times come with the binary `logs` of their masses, and `level` is the greatest of these so
    far. `weights` are those of the pending rows, and are empty if all are 1.
    """

    seed: int
    half_life: float
    seen: int = 0
    sample: Sample | None = None
    cells: Cells | None = None
    squares: float = 0.0
    steps: Array = field(default_factory=lambda: np.zeros(2))
    pending: list[Array] = field(default_factory=list)
    stale: bool = False
    outgrown: float = 0.0
    logs: Array = field(default_factory=lambda: np.empty(0))
    level: float = -math.inf
    weights: Array = field(default_factory=lambda: np.empty(0))

    @property
    def count(self) -> int:
        return self.seen + sum(map(len, self.pending))

    def extended(self, rows: Array, logs: Array | None = None, weights: Array | None = None) -> "Sketch":
        sketch = Sketch(self.seed, self.half_life) if self.stale else self
        parts, size = [*sketch.pending, rows], batch_rows(rows.shape[1])
        parts = [np.concatenate(parts)] if len(parts) > _MOST_PARTS else parts
        logs = sketch.logs if logs is None else np.append(sketch.logs, logs)
        weights = joined_weights(sketch.weights, sketch.count - sketch.seen, weights, len(rows))
        sketch = replace(sketch, pending=parts, logs=logs, weights=weights)
        while sketch.count - sketch.seen >= size:
            rows, logs, weights = np.concatenate(sketch.pending), sketch.logs, sketch.weights
            taken = sketch._with(rows[:size], logs[:size], weights[:size])  # noqa: SLF001 - of this class
            sketch = replace(
                taken, pending=[rows[size:].copy()], logs=logs[size:].copy(), weights=weights[size:].copy()
            )
        return sketch

    def with_block(self, block: Block) -> "Sketch":
        return self.extended(block.points, weights=block.weights)

    def up_to(self, count: int) -> "Sketch":
        """As it was after `count` rows, of which the later ones must be pending."""
        if count >= self.count:
            return self
        kept = slice(count - self.seen)
        return replace(
            self, pending=[np.concatenate(self.pending)[kept]], logs=self.logs[kept], weights=self.weights[kept]
        )

    def restarted(self, block: Block) -> "Sketch":
        """A stale sketch that holds only this block, until the next rows replace it."""
        return Sketch(self.seed, self.half_life, pending=[block.points], stale=True, weights=block.weights)

    def settled(self) -> "Sketch":
        """This sketch with its pending rows taken in."""
        return self._with(np.concatenate(self.pending), self.logs, self.weights) if self.count > self.seen else self

    def _with(self, rows: Array, logs: Array, weights: Array) -> "Sketch":
        random, level = np.random.default_rng([self.seed, self.seen]), float(logs.max(initial=self.level))
        masses = 2 ** (logs - level) if len(logs) else 0.5 ** (np.arange(len(rows))[::-1] / self.half_life)
        keep = max(2 ** (self.level - level) if len(logs) else 0.5 ** (len(rows) / self.half_life), _FADED**2)
        fresh, usual = slice(int(np.argmax(masses >= _FADED)), None), 1.0
        if len(weights):
            masses, usual = masses * weights, float(np.median(weights))
        squares, steps = keep**2 * self.squares + masses @ masses, keep * self.steps + _steps(rows)
        new, seen, outgrown = Sample.of(rows[fresh], masses[fresh], random), self.seen + len(rows), self.outgrown
        sample, cells = self.sample and self.sample.faded(keep), self.cells and self.cells.faded(keep)
        if cells and sample:
            sample, cells = _into_cells(*_without_faded(sample, cells, usual), new, random)
        else:
            sample, cells, fullness = _held(sample + new if sample else new, usual, random)
            outgrown = seen / fullness if cells else 0.0
        return Sketch(
            self.seed, self.half_life, seen, sample, cells, float(squares), steps, [], False, outgrown, level=level
        )

    @property
    def exactness(self) -> float:
        """For a sketch that has just become cells: 1 at first, and 0 once its rows have doubled."""
        return max(2 - self.seen / self.outgrown, 0) if self.outgrown else 0.0

    def as_held(self, moved: bool) -> "Sketch":
        """An exact sketch of as many sampled rows as one can hold. If `moved`, they are shifted to the true mean."""
        assert self.sample and self.cells
        sample, most = self.sample, _MOST_EXACT
        order = np.argsort(-sample.priorities, kind="stable")
        kept, dropped = sample[order[:most]], sample.priorities[order[most : most + 1]].sum()
        weights = np.maximum(kept.weights, dropped)
        move = np.average(self.cells.means, 0, self.cells.masses) - np.average(kept.rows, 0, weights)
        return replace(
            self, sample=Sample(kept.rows + moved * move, weights, weights, np.arange(len(kept))), cells=None
        )

    @classmethod
    def merged(cls, sketches: Sequence["Sketch"]) -> "Sketch":
        whole, *others = (each for each in (sketch.settled() for sketch in sketches) if each.sample)
        for other in others:
            first, second = sorted([whole, other], key=lambda each: each.cells is None)
            assert first.sample and second.sample
            seen, random = first.seen + second.seen, np.random.default_rng([whole.seed, whole.seen, other.seen])
            both = first.sample + second.sample
            if first.cells and second.cells:
                cells, labels = (first.cells + second.cells).reduced()
                both = first.sample + replace(second.sample, cell_ids=second.sample.cell_ids + len(first.cells))
                parts = (
                    replace(both, cell_ids=labels[both.cell_ids]).thinned(cells, batch_rows(cells.means.shape[1])),
                    cells,
                )
            else:
                parts = (
                    _into_cells(first.sample, first.cells, second.sample, random)
                    if first.cells
                    else _held(both, min(both.weights.min(), 1), random)[:2]  # type: ignore[assignment]
                )
            whole = cls(whole.seed, math.inf, seen, *parts, first.squares + second.squares, first.steps + second.steps)
        return whole

    @property
    def effective_rows(self) -> float:
        """The effective sample size, allowing for unequal masses and serial dependence."""
        assert self.sample
        mass, (found, if_independent) = (self.cells.masses if self.cells else self.sample.weights).sum(), self.steps
        return float(mass**2 / self.squares / max(found / (if_independent or 1), 1))

    @property
    def variances(self) -> Array:
        assert self.sample
        cells = self.cells or Cells.of(self.sample.rows, self.sample.weights)
        whole = cells.grouped(np.zeros(len(cells), int))
        return (whole.scatter.diagonal() if whole.scatter.ndim == 2 else whole.scatter) / whole.masses

    @property
    def part_rows(self) -> int:
        return _PART if self.half_life > _SHORT else _PART // 2

    def cloud(self, moved: bool) -> Cloud:
        """All the rows that are kept. They may be `moved` to match their cells."""
        assert self.sample
        if self.cells:
            return self.sample.cloud(self.cells, moved)
        rows, masses, cell_ids = self.sample.rows, self.sample.weights, self.sample.cell_ids
        # Cells serve here only to give the solver its start.
        if len(rows) > _FEW:
            cell_ids = Cells.of(rows[:0], masses[:0]).with_rows(rows, masses, np.random.default_rng(self.seed))[1]
        return Cloud(rows, masses / masses.sum(), rows, cell_ids)

    def parts(self, moved: bool) -> list[Cloud]:
        """Smaller clouds, which differ by what the cells leave unknown."""
        assert self.sample and self.cells
        return [
            part.cloud(self.cells, moved) for part in self.sample.thinned(self.cells, PARTS * self.part_rows).parts()
        ]


def batch_rows(width: int) -> int:
    return min(max(_VALUES // width, _FEWEST_KEPT), _MOST_KEPT)


def _held(sample: Sample, usual: float, random: np.random.Generator) -> tuple[Sample, Cells | None, float]:
    """The sample's distinct rows, or cells if they are too many; and their number as a fraction of the limit.

    Whether a mass has faded is measured against the `usual` weight of a new row.
    """
    _, first, places = np.unique(row_hashes(sample.rows), return_index=True, return_inverse=True)
    masses = np.bincount(places, sample.weights)
    distinct = Sample.of(sample.rows[first[kept := masses >= _FADED * usual]], masses[kept], random)
    repeated = sample.rows.shape[1] > _BLURRED and len(distinct) <= _MOST_DISTINCT * masses.sum() / usual
    if (fullness := len(distinct) / _MOST_EXACT / (2 if repeated else 1)) <= 1:
        return distinct, None, fullness
    return *_into_cells(distinct[:0], Cells.of(distinct.rows[:0], masses[:0]), distinct, random), fullness


def _into_cells(sample: Sample, cells: Cells, new: Sample, random: np.random.Generator) -> tuple[Sample, Cells]:
    grown, labels = cells.with_rows(new.rows, new.weights, random)
    both = replace(sample, cell_ids=labels[sample.cell_ids]) + replace(new, cell_ids=labels[len(cells) :])
    return both.thinned(grown, batch_rows(new.rows.shape[1])), grown


def _without_faded(sample: Sample, cells: Cells, usual: float) -> tuple[Sample, Cells]:
    if not (gone := cells.masses < _FADED * usual).any():
        return sample, cells
    sample = sample[~gone[sample.cell_ids]]
    return replace(sample, cell_ids=np.cumsum(~gone)[sample.cell_ids] - 1), cells.without(gone)


def _steps(rows: Array) -> Array:
    """Squared differences of successive batch means, and their i.i.d. expectation. Slow drift hardly inflates them."""
    count = len(rows) // _STRETCH
    if count < _STRETCH // 4:
        return np.zeros(2)
    local = rows[: count * _STRETCH] - rows[0]
    means = np.ones(_STRETCH) @ local.reshape(count, _STRETCH, -1) / _STRETCH
    variance = np.vdot(local, local) / len(local) - np.square(means.mean(axis=0)).sum()
    return np.array([np.square(np.diff(means, axis=0)).sum() / 2, (count - 1) * max(variance, 0) / _STRETCH])
