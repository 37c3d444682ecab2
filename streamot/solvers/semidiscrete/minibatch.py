"""Averaged SGD in mini-batches of a few rows, all in one kernel. It suits small supports, and follows fast changes."""

import math

import numpy as np

from ...kernels import semidiscrete as kernel
from ...kernels import tally
from ...kernels.jit import Array
from ..marginal import Marginal
from ..sinkhorn import SemiDual
from .assignment import Assignment, Geometry
from .state import Iterates
from .steps import Steps


class MiniBatches:
    """Mini-batch SGD. Given a `step`, it uses the update rule of Genevay et al. (2016)."""

    def __init__(self, ground: Geometry, steps: Steps, epsilon: float, step: float | None) -> None:
        self.ground, self.steps, self.blur, self.step = ground, steps, epsilon / ground.unit, step

    def start(self, centre: Array, rows: Array) -> Iterates:
        """Balance the potential on the first rows, coarsely."""
        ground, y = self.ground, self.ground.marginal
        spread, typical = ground.spread(ground.core(rows)[0])
        spread, potential = spread or self.steps.spread / ground.unit or 1.0, -ground.shift / ground.unit
        if self.step is None:
            potential, problem = typical.astype(float), SemiDual(ground, Marginal.even(rows))
            for blur in np.maximum(spread * np.geomspace(2, 0.3, 12), self.blur):
                potential += problem.at(potential, blur).step.clip(-3 * blur, 3 * blur)
        vectors = np.array([y.levelled(potential), y.levelled(potential), y.masses, typical])
        return Iterates(centre, vectors, np.array([0.0, spread, 0.0]), np.zeros(tally.SIZE))

    def assignment(self, iterates: Iterates) -> Assignment:
        return Assignment(self.ground, iterates.vectors[kernel.AVERAGE], self.blur)

    def climb(self, iterates: Iterates, rows: Array, half_life: float) -> None:
        ground, batch = self.ground, 1 if self.step else 2 ** int(math.log2(min(max(half_life / 64, 1), 32)))
        # Between kernel calls Python can take a signal, and a user's costs take bounded memory.
        size = kernel.BLOCK * (1 if callable(ground.cost) else 1024)
        for start in range(0, len(rows), size):
            kernel.learn(
                ground.kernel_rows(rows[start : start + size]),
                *(ground.kind, ground.centres, ground.factor, ground.panels, ground.unit),
                *(ground.masses, self.blur, (self.step or 0) / ground.unit, half_life, batch),
                *(self.steps.gap, self.steps.modes, iterates.vectors, iterates.counters, iterates.tally),
            )

    def fit(self, iterates: Iterates, half_life: float) -> tuple[Array, float, float]:
        """The averaged potential's marginal, the number of rows behind it, and its χ².

        SGD learned from the same rows, so their sampling noise is in the potential too, and is not subtracted from χ².
        """
        marginal, masses = iterates.vectors[kernel.MARGINAL], self.ground.masses
        rows = min(iterates.counters[kernel.SEEN] - iterates.counters[kernel.INHERITED], half_life)
        return marginal, rows, float((np.square(marginal - masses) / masses).sum())
