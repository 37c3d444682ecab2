"""Kernel SGD from a warm start, in mini-batches."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ...kernels.jit import Array
from ...storage.schemas import saved
from ..estimate import Estimate
from ..gaussian import Moments
from ..intake.two_streams import X, Y
from ..potentials.dual import Dual, Objective, Outcome, warm_dual
from ..potentials.estimates import RunningEstimates, mean_score
from ..settings import StreamSettings
from .expansion import Expansion
from .settings import BLOCK, KernelSettings

#: C in the steps C/√k. They stay at 1, the largest stable size, for the first 4,096 pairs.
_STEP = 4


@saved("WarmExpansion")
@dataclass(kw_only=True)
class WarmExpansion(Expansion):
    """The potentials are those of the `base`, which is fitted to the first rows, plus an expansion.

    The paper's step rests on one pair, whose density is too noisy to improve on a good start. Here a step uses all
    pairs of two blocks, so each side has its own row of `alphas`. Steps fall as 1/√k.
    """

    base: Dual
    estimates: RunningEstimates = field(default_factory=RunningEstimates)

    @classmethod
    def fitted(cls, settings: KernelSettings, seed: int, x: Array, y: Array) -> "WarmExpansion":
        empty = replace(Expansion.start(settings, x, y), alphas=np.empty((2, 0), np.float32))
        objective, moments = Objective(settings.cost, empty.epsilon, settings.chi2), [Moments.of(x), Moments.of(y)]
        return cls(**vars(empty), base=warm_dual(objective, moments, [x, y], settings.n_features, seed, _blocks(x, y)))

    def preview(self) -> "WarmExpansion":
        return replace(self, alphas=self.alphas.copy(), estimates=self.estimates.copy())

    def sample(self, side: int) -> Array:
        """Rows spread evenly over the whole stream, as many as `Expansion.sample` returns."""
        return self.points[side, np.linspace(0, self.count - 1, len(super().sample(side))).astype(int)]

    @property
    def moments(self) -> list[Moments]:
        return [Moments.of(rows) for rows in self.points[:, : self.count]]

    def potential(self, settings: StreamSettings, side: int, points: Array) -> Array:
        base = self.base.potential(Objective(settings.cost, self.epsilon, settings.chi2), side, points)
        return base + self.epsilon * self.kernel_sum(side, points, self.alphas[side])

    def learn(self, settings: StreamSettings, x: Array, y: Array) -> None:
        for blocks in _blocks(x, y):
            outcome, number = self._evaluate(settings, *blocks), self.count // BLOCK
            self.estimates.add((number, number), [outcome], 1.0, math.inf)
            places, step = self.make_room(*blocks), len(blocks[X]) / BLOCK * min(_STEP / math.sqrt(number + 1), 1)
            for side, rows in enumerate(blocks):
                self.centres[side, :, places], self.alphas[side, places] = (
                    self.scaled(side, rows).T,
                    step * outcome.pulls[side],
                )
            self.count = places.stop

    def estimate(self, settings: StreamSettings, kind: int, n: int) -> Estimate:
        return self.estimates.estimate(kind, self.count, self.epsilon, True, "kernel")

    def score(self, settings: StreamSettings, kind: int) -> float:
        return mean_score([[self._evaluate(settings, *each)] for each in _blocks(self.sample(X), self.sample(Y))], kind)

    def _evaluate(self, settings: StreamSettings, x: Array, y: Array) -> Outcome:
        added = [self.kernel_sum(side, rows, self.alphas[side]) for side, rows in enumerate((x, y))]
        return self.base.evaluate(Objective(settings.cost, self.epsilon, settings.chi2), x, y, added)


def _blocks(x: Array, y: Array) -> list[tuple[Array, Array]]:
    return list(zip(*(np.array_split(rows, -(-len(rows) // BLOCK)) for rows in (x, y)), strict=True))
