"""Averaged SGD for large supports: a multilevel step after each large batch of rows."""

import math
from functools import cached_property

import numpy as np

from ...kernels import tally
from ...kernels.jit import Array
from ...kernels.semidiscrete import AVERAGE, BLOCK, INHERITED, ITERATE, SEEN
from ...threads import one_blas_thread
from ..costs import Cost, median_row
from .assignment import Assignment, Geometry
from .levels import Levels
from .shape import Shape
from .state import Iterates

#: Further rows of `vectors`. RECEIVED is the mass of the batch so far. The two CHECKED are independent running sums of
#: the mass that the averaged potential gives.
CHECKED, RECEIVED = 2, 4
#: One block in _CHECKED_EVERY is also scored under the averaged potential.
_CHECKED_EVERY = 8
#: The learning rate is about constant for the first _STEADY rows per target, and then falls as 1/√k.
_STEADY = 12
#: In averages row k weighs k**(_POWER − 1), which forgets the start. The effective sample size is _EFFICIENCY times the
#: number of rows.
_POWER = 4.0
_EFFICIENCY = (2 * _POWER - 1) / _POWER**2


def batch_rows(targets: int) -> int:
    """Rows per step. A step's time is proportional to the number of targets, so it takes one row per four targets."""
    return -(-targets // (4 * BLOCK)) * BLOCK


def first_rows(targets: int) -> int:
    """The number of rows that estimate the stream's mean and spread: enough for a good start in any dimension."""
    return min(max(batch_rows(targets), 4 * BLOCK), 32 * BLOCK)


class Multilevel:
    """Multilevel SGD. Its iterates have `probes`."""

    def __init__(self, ground: Geometry, probes: Array, epsilon: float) -> None:
        self.ground, self.probes, self.blur = ground, probes, epsilon / ground.unit
        self._assignments: dict[int, Assignment] = {}

    @staticmethod
    def centre_of(cost: Cost, rows: Array) -> Array:
        """The rows on which the ground cost is centred: a clipped mean, or real rows for a user's cost."""
        gaps = rows - (median := median_row(rows))
        bound = 5 * np.quantile(np.abs(gaps), 0.9, axis=0)
        return rows[:64].copy() if callable(cost) else (median + gaps.clip(-bound, bound).mean(axis=0))[None]

    def start(self, centre: Array, rows: Array, v: Array | None = None) -> Iterates:
        """From the potential v, or else from the best first guess."""
        shape, masses = Shape(self.ground, self.probes), self.ground.masses
        vectors = np.zeros((RECEIVED + 1, len(masses)))
        vectors[[ITERATE, AVERAGE]] = shape.first_potential(rows, self.blur) if v is None else v
        self.levels = self._levels_of(shape)
        spread = float(np.linalg.norm(shape.points[:: len(masses) // 1024 + 1].std(axis=0)))
        counters, trends = np.array([0.0, spread, 0.0]), np.zeros((2, len(self.levels.masses)))
        return Iterates(centre, vectors, counters, np.zeros(tally.SIZE), self.probes, trends)

    @cached_property
    def levels(self) -> Levels:
        with one_blas_thread():
            return self._levels_of(Shape(self.ground, self.probes))

    def _levels_of(self, shape: Shape) -> Levels:
        return Levels(shape, self.ground.masses)

    def assignment(self, iterates: Iterates, which: int = AVERAGE) -> Assignment:
        if which not in self._assignments:
            self._assignments[which] = Assignment(self.ground, iterates.vectors[which], self.blur)
        return self._assignments[which]

    def climb(self, iterates: Iterates, rows: Array, half_life: float) -> None:
        """Learn from whole blocks. A final partial block is scored, but triggers no step."""
        batch = batch_rows(len(self.ground.masses))
        while len(rows):
            part, rows = np.split(rows, [batch - iterates.due])
            self._score(iterates, part, half_life)
            if iterates.due == batch:
                self._step(iterates, half_life)

    def _score(self, iterates: Iterates, rows: Array, half_life: float) -> None:
        vectors, counters = iterates.vectors, iterates.counters
        values, own = self._receive(iterates, ITERATE, rows, vectors[RECEIVED]), counters[SEEN] - counters[INHERITED]
        for first in range(0, len(rows), BLOCK):
            block, (turn, rest) = values[first : first + BLOCK], divmod(int(own + first) // BLOCK, _CHECKED_EVERY)
            if not rest:
                checked = self._receive(iterates, AVERAGE, rows[first : first + BLOCK], vectors[CHECKED + turn % 2])
                # What averaging gains on this block stands for its gain on the next few too.
                block += min(_CHECKED_EVERY, 1 + turn * _CHECKED_EVERY) * (checked - block)
            tally.add_batch(
                iterates.tally, block, len(block), tally.batch_weight(own + first, len(block), 2.0, half_life)
            )
        counters[SEEN] += len(rows)
        iterates.due += len(rows)

    def _receive(self, iterates: Iterates, which: int, rows: Array, received: Array) -> Array:
        """Add the rows to what the targets have `received` under one of the potentials, and return their scores."""
        return self.assignment(iterates, which).receive(rows, received)

    def wanted(self, iterates: Iterates, which: int = AVERAGE) -> Array:
        """The mass that each target is to get."""
        return self.ground.masses

    def _after_step(self, iterates: Iterates, share: float) -> None:
        """A hook that runs after each step. `share` is the step's weight in the average."""

    def _step(self, iterates: Iterates, half_life: float) -> None:
        vectors, masses, rows = iterates.vectors, self.ground.masses, iterates.due
        before = iterates.counters[SEEN] - rows
        size = min(rows / len(masses), 0.25) / math.sqrt(
            1 + min(before, half_life) / (_STEADY * max(len(masses), rows))
        )
        lack = self.wanted(iterates, ITERATE) - vectors[RECEIVED] / rows
        vectors[ITERATE] += size * self.levels.step(lack, rows, self.blur, iterates.trends)
        self._after_step(iterates, share := tally.batch_weight(before, rows, _POWER, half_life / 3))
        vectors[ITERATE] -= np.einsum("i,i", masses, vectors[ITERATE])
        vectors[AVERAGE] += share * (vectors[ITERATE] - vectors[AVERAGE])
        vectors[CHECKED:RECEIVED] *= 1 - share
        vectors[RECEIVED], iterates.due, self._assignments = 0, 0, {}

    def fit(self, iterates: Iterates, half_life: float) -> tuple[Array, float, float]:
        """The averaged potential's marginal, the number of rows behind it, and its χ²."""
        masses, halves = self.ground.masses, iterates.vectors[CHECKED:RECEIVED]
        if not (counts := halves.sum(axis=1)).all():
            return self.wanted(iterates), 1.0, math.inf
        # The halves have independent noise, so their product measures the persistent error, and their gap the noise.
        first, second = halves / counts[:, None] - self.wanted(iterates)
        lasting, rows = float((first * second / masses).sum()), _POWER * _EFFICIENCY * counts
        noise = float((np.square(first - second) / masses).sum() / (1 / rows).sum())
        # The potential also carries the noise of the rows that it learned from, which changes too fast to show here.
        learned = _EFFICIENCY * min(iterates.counters[SEEN], half_life)
        return halves.sum(axis=0) / counts.sum(), float(rows.sum()), max(lasting, 0.0) + float(noise / learned)
