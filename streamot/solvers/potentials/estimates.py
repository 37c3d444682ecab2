"""The running estimates of a solver between two streams."""

import copy
import math
from dataclasses import dataclass, field

import numpy as np

from ...kernels import tally
from ...kernels.jit import Array
from ...storage.schemas import saved
from ..estimate import Estimate, is_precise, standard_error
from ..merging import merge_tallies
from .dual import Outcome

VALUE, DIVERGENCE = range(2)
#: The size of the ring buffer of block weights: at least the number of blocks that a stream's window keeps.
_SLOTS = 64


@saved("Ledger")
@dataclass
class RunningEstimates:
    """A tally of the value and one of the divergence, each with the variance of both sides' scores.

    A block that stands in for a slow stream is scored many times, so the standard error needs each
    block's total weight; `weights` and `numbers` are the arrays of `tally.credit_blocks`.
    """

    rows: int = 0
    tallies: Array = field(default_factory=lambda: np.zeros((2, tally.SIZE)))
    variances: Array = field(default_factory=lambda: np.zeros((2, 2)))
    squared_error: float = 0.0
    error_variance: float = 0.0
    noisy_error: float = 0.0
    weights: Array = field(default_factory=lambda: np.zeros((2, _SLOTS + 1)))
    numbers: Array = field(default_factory=lambda: np.zeros((2, _SLOTS), np.int64))
    #: The squared and the noisy error of each stream against itself.
    own_errors: Array = field(default_factory=lambda: np.zeros((2, 2)))

    def copy(self) -> "RunningEstimates":
        return RunningEstimates(**{name: copy.copy(value) for name, value in vars(self).items()})

    def add(self, pair: tuple[int, int], outcomes: list[Outcome], power: float, half_life: float) -> None:
        cross = outcomes[0]
        count = max(map(len, cross.scores))
        weight = tally.batch_weight(float(self.rows), count, power, half_life)
        self.rows += count
        series = [cross.scores]
        if len(outcomes) > 1:
            x, y = (_less(scores, own) for scores, own in zip(cross.scores, outcomes[1:], strict=True))
            series.append((x, y))
        for kind, scores in enumerate(series):
            tally.add_pair(self.tallies[kind], self.variances[kind], *scores, weight)
        # Errors are forgotten faster than values: they are wanted for the potentials as they are now.
        share = tally.batch_weight(float(self.rows - count), count, 2 * power - 1, half_life)
        self.squared_error += share * (cross.squared_error - self.squared_error)
        self.noisy_error += share * (cross.noisy_error - self.noisy_error)
        self.error_variance = (1 - share) ** 2 * self.error_variance + share**2 * cross.error_variance
        for errors, own in zip(self.own_errors, outcomes[1:], strict=False):
            errors += share * ([own.squared_error, own.noisy_error] - errors)
        sizes = len(cross.scores[0]), len(cross.scores[1])
        tally.credit_blocks(self.weights, self.numbers, pair, sizes, weight)

    @classmethod
    def merged(cls, parts: list["RunningEstimates"]) -> "RunningEstimates":
        rows = np.array([each.rows for each in parts])
        shares = rows / rows.sum()
        return cls(
            int(rows.sum()),
            merge_tallies([each.tallies for each in parts], shares),
            np.average([each.variances for each in parts], axis=0, weights=shares),
            float(shares @ [each.squared_error for each in parts]),
            float(shares**2 @ [each.error_variance for each in parts]),
            float(shares @ [each.noisy_error for each in parts]),
            np.pad(np.sqrt(shares**2 @ [each.squared_weights() for each in parts])[:, None], [(0, 0), (_SLOTS, 0)]),
            own_errors=np.average([each.own_errors for each in parts], axis=0, weights=shares),
        )

    def squared_weights(self) -> Array:
        return np.square(self.weights).sum(axis=1)

    def shows_error(self, half_life: float) -> bool:
        """Whether the marginal error exceeds what noise, and a base potential fitted to few rows, would explain."""
        return bool(self.squared_error > 0.01 + 80 / half_life + 3 * math.sqrt(self.error_variance))

    def estimate(self, kind: int, n: int, epsilon: float, settled: bool, method: str) -> Estimate:
        variances, running = self.variances[kind], self.tallies[kind]
        # What the batches show beyond independent rows: dependence in time, and the noise of pairs.
        excess = max(standard_error(running) ** 2 - variances.sum() * running[tally.SQUARED_WEIGHTS], 0)
        problems = [(self.squared_error, self.noisy_error), *self.own_errors.tolist() * (kind == DIVERGENCE)]
        # The mean size of a normal error with this mean square. That overstates an error confined
        # to a few points, as the plain mean, noise included, does not.
        error_sd = math.sqrt(self.error_variance)
        error = max(
            min(math.sqrt(2 / math.pi * (max(squared, 0) + error_sd)), noisy, 2.0) for squared, noisy in problems
        )
        value, stderr = float(running[tally.MEAN]), math.sqrt(excess + variances @ self.squared_weights())
        converged = settled and error < 0.2 and n >= 2048 and is_precise(value, stderr, epsilon)
        # No stream is at a negative cost from itself, so a divergence above the value shows that a problem has failed.
        converged &= kind == VALUE or value <= self.tallies[VALUE][tally.MEAN] + 2 * stderr
        return Estimate(value, stderr, error, n, bool(converged), method=method)


def mean_score(outcomes: list[list[Outcome]], kind: int) -> float:
    """The value or the divergence on some pairs of blocks, from each dual's outcome for each pair."""
    values = np.average(
        [[dual.value for dual in each] for each in outcomes], 0, [len(each[0].scores[0]) for each in outcomes]
    )
    return float(values[0] - values[1:].sum() / 2 * (kind == DIVERGENCE))


def _less(scores: Array, own: Outcome) -> Array:
    """A side's scores less half the value of its stream against itself, row by row where the rows are the same."""
    return scores - (own.scores[0] if len(own.scores[0]) == len(scores) else own.value / 2)
