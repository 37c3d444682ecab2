"""All the rows of one stream in bounded memory: as they are while they are few, and then as cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ....kernels.jit import Array
from ....storage.state import saved
from .cells import Cells
from .sample import PARTS, Cloud, Sample

#: Up to this many distinct rows are held as they are. A problem between two such sets takes a fraction of a second.
_MOST_EXACT = 4096
#: Cells blur wide rows, which matters when the same ones return, as the vectors of words do. So twice as many are
#: held of rows over this width, while at most this share of those seen are distinct.
_BLURRED, _MOST_DISTINCT = 32, 0.75
#: Rows in each of the parts between which problems are solved. With a short half-life, half as many are as good.
_PART, _SHORT = 1536, 4096
#: Rows that are taken in at once, and that are kept of the cells: so many values, within these bounds.
_VALUES, _FEWEST_KEPT, _MOST_KEPT = 2**19, PARTS * _PART, 16_384
#: So few rows are solved as fast without a start from their cells.
_FEW = 640
#: What has faded to this share of a new row, in twenty half-lives, is forgotten.
_FADED = 1e-6
#: Means of so many rows show how far rows depend on each other.
_STRETCH = 64


@saved("Sketch")
@dataclass(frozen=True)
class Sketch:
    """Without `cells`, the `sample` is every distinct row, with its count as its weight.

    `seen` counts the rows taken in, and `pending` ones wait for a whole batch. With a half-life, a
    row's mass falls from 1; `squares` is the sum of the squared masses. `steps` holds the squared
    steps between the means of stretches of rows, and what independent rows would make them. A
    `stale` sketch only stands in until its stream sends more.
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

    def extended(self, rows: Array) -> "Sketch":
        sketch = Sketch(self.seed, self.half_life) if self.stale else self
        sketch = replace(sketch, pending=[*sketch.pending, rows])
        size = _kept(rows)
        while sum(map(len, sketch.pending)) >= size:
            rows = np.concatenate(sketch.pending)
            sketch = replace(sketch._with(rows[:size]), pending=[rows[size:].copy()])  # noqa: SLF001 - of this class
        return sketch

    def restarted(self, rows: Array) -> "Sketch":
        """One that has forgotten all, and has only these rows until the next come."""
        return Sketch(self.seed, self.half_life, pending=[rows], stale=True)

    def settled(self) -> "Sketch":
        """This sketch with its pending rows taken in."""
        return self._with(np.concatenate(self.pending)) if sum(map(len, self.pending)) else self

    def _with(self, rows: Array) -> "Sketch":
        random = np.random.default_rng([self.seed, self.seen])
        masses = 0.5 ** (np.arange(len(rows))[::-1] / self.half_life)
        keep = max(0.5 ** (len(rows) / self.half_life), _FADED**2)
        squares, steps = keep**2 * self.squares + masses @ masses, keep * self.steps + _steps(rows)
        fresh = np.count_nonzero(masses >= _FADED)
        new = Sample.of(rows[-fresh:], masses[-fresh:], random)
        sample, cells = self.sample and self.sample.faded(keep), self.cells and self.cells.faded(keep)
        if cells and sample:
            sample, cells = _into_cells(*_without_faded(sample, cells), new, random)
        else:
            sample, cells = _held(sample + new if sample else new, random)
        return Sketch(self.seed, self.half_life, self.seen + len(rows), sample, cells, float(squares), steps)

    @classmethod
    def merged(cls, sketches: Sequence["Sketch"]) -> "Sketch":
        whole, *others = (each for each in (sketch.settled() for sketch in sketches) if each.sample)
        for other in others:
            first, second = sorted([whole, other], key=lambda each: each.cells is None)
            assert first.sample and second.sample
            seen, random = first.seen + second.seen, np.random.default_rng([whole.seed, whole.seen, other.seen])
            if first.cells and second.cells:
                cells, labels = (first.cells + second.cells).reduced()
                both = first.sample + replace(second.sample, homes=second.sample.homes + len(first.cells))
                parts = replace(both, homes=labels[both.homes]).thinned(cells, _kept(cells.means)), cells
            else:
                parts = (
                    _into_cells(first.sample, first.cells, second.sample, random)
                    if first.cells
                    else _held(first.sample + second.sample, random)  # type: ignore[assignment]
                )
            whole = cls(whole.seed, math.inf, seen, *parts, first.squares + second.squares, first.steps + second.steps)
        return whole

    @property
    def effective_rows(self) -> float:
        """How many independent rows of equal mass would tell as much."""
        assert self.sample
        mass, (found, by_chance) = (self.cells.masses if self.cells else self.sample.weights).sum(), self.steps
        return float(mass**2 / self.squares / max(found / (by_chance or 1), 1))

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
        rows, masses, homes = self.sample.rows, self.sample.weights, self.sample.homes
        # Cells serve here only to give the solver its start.
        if len(rows) > _FEW:
            homes = Cells.of(rows[:0], masses[:0]).with_rows(rows, masses, np.random.default_rng(self.seed))[1]
        return Cloud(rows, masses / masses.sum(), rows, homes)

    def parts(self, moved: bool) -> list[Cloud]:
        """Smaller clouds, which differ by what the cells leave unknown."""
        assert self.sample and self.cells
        return [
            part.cloud(self.cells, moved) for part in self.sample.thinned(self.cells, PARTS * self.part_rows).parts()
        ]


def _kept(rows: Array) -> int:
    return min(max(_VALUES // rows.shape[1], _FEWEST_KEPT), _MOST_KEPT)


def _held(sample: Sample, random: np.random.Generator) -> tuple[Sample, Cells | None]:
    """The distinct rows of a whole sample; or cells, if they are too many."""
    bits = np.ascontiguousarray(sample.rows + 0.0).view(np.uint64)
    factors = np.random.default_rng(0).integers(2**63, size=bits.shape[1], dtype=np.uint64) * 2 + 1
    # Round numbers differ only in their high bits, which a product would push out.
    _, first, places = np.unique((bits ^ bits >> 32) @ factors, return_index=True, return_inverse=True)
    masses = np.bincount(places, sample.weights)
    distinct = Sample.of(sample.rows[first[masses >= _FADED]], masses[masses >= _FADED], random)
    repeated = bits.shape[1] > _BLURRED and len(distinct) <= _MOST_DISTINCT * masses.sum()
    if len(distinct) <= _MOST_EXACT * (2 if repeated else 1):
        return distinct, None
    return _into_cells(distinct[:0], Cells.of(distinct.rows[:0], masses[:0]), distinct, random)


def _into_cells(sample: Sample, cells: Cells, new: Sample, random: np.random.Generator) -> tuple[Sample, Cells]:
    grown, labels = cells.with_rows(new.rows, new.weights, random)
    both = replace(sample, homes=labels[sample.homes]) + replace(new, homes=labels[len(cells) :])
    return both.thinned(grown, _kept(new.rows)), grown


def _without_faded(sample: Sample, cells: Cells) -> tuple[Sample, Cells]:
    if not (gone := cells.masses < _FADED).any():
        return sample, cells
    sample = sample[~gone[sample.homes]]
    return replace(sample, homes=np.cumsum(~gone)[sample.homes] - 1), cells.without(gone)


def _steps(rows: Array) -> Array:
    """Steps, unlike a variance, are small for a stream that is sorted or drifts."""
    count = len(rows) // _STRETCH
    if count < _STRETCH // 4:
        return np.zeros(2)
    local = rows[: count * _STRETCH] - rows[0]
    means = np.ones(_STRETCH) @ local.reshape(count, _STRETCH, -1) / _STRETCH
    variance = np.vdot(local, local) / len(local) - np.square(means.mean(axis=0)).sum()
    return np.array([np.square(np.diff(means, axis=0)).sum() / 2, (count - 1) * max(variance, 0) / _STRETCH])
