"""A weighted sample of a stream, in which old rows may fade."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ...kernels.jit import Array
from ...storage.schemas import saved
from ..marginal import Marginal

#: Rows older than _OLDEST half-lives, which have under a thousandth of their weight left, are forgotten.
_OLDEST = 10
#: Marks are _BETWEEN_MARKS·min(rows so far, four half-lives) rows apart, and at least _CLOSEST.
_BETWEEN_MARKS, _CLOSEST = 1 / 32, 16


@saved("PrioritySample")
@dataclass
class PrioritySample:
    """A priority sample (Duffield, Lund and Thorup 2007): the rows of highest priority, kept in stream order.

    A row's priority is its weight over a uniform number that follows from its place in the stream. Each kept row
    stands for at least the highest priority that was dropped, whose logarithm is the `threshold`.

    Rows are dropped only at marks, which are fixed row counts. The first of the `parts` is the sample at the last mark,
    and the others have arrived since. Their columns are a row's position, log weight, log priority and values.
    """

    seed: int
    size: int
    half_life: float
    seen: int = 0
    mark: int = 0
    threshold: float = -math.inf
    log_total: float = -math.inf
    parts: list[Array] = field(default_factory=list)

    @property
    def room(self) -> int:
        """The rows until the next mark."""
        return self.mark + max(int(_BETWEEN_MARKS * min(self.mark, 4 * self.half_life)), _CLOSEST) - self.seen

    def add(self, points: Array, weights: Array) -> None:
        """Add at most `room` rows, with positive weights. Instead of fading old rows, new ones are weighted up."""
        places, random = self.seen + np.arange(len(points)), np.random.PCG64(self.seed).advance(self.seen)
        logs = np.log(weights) + places * math.log(2) / self.half_life
        priorities = logs - np.log1p(-np.random.Generator(random).random(len(points)))
        rows = np.column_stack([places, logs, priorities, points])[priorities > self.threshold]
        self.parts += [rows] * bool(len(rows)) if self.parts else [rows[:0], rows]
        self.seen += len(points)
        if self.room:
            return
        rows = np.concatenate(self.parts)
        rows = rows[np.searchsorted(rows[:, 0], rows[-1, 0] - _OLDEST * self.half_life) :]
        if len(rows) > self.size:
            self.threshold = float(np.partition(rows[:, 2], -self.size - 1)[-self.size - 1])
        self.parts, self.mark = [rows[rows[:, 2] > self.threshold]], self.seen
        self.log_total = float(special.logsumexp(np.maximum(self.parts[0][:, 1], self.threshold)))

    def marginal(self, latest: bool) -> Marginal:
        """The sample at the last mark; or with the `latest` rows too."""
        rows = np.concatenate(self.parts if latest else self.parts[:1])
        logs = np.maximum(rows[:, 1], self.threshold)
        masses = np.exp(logs - logs.max())
        return Marginal(np.ascontiguousarray(rows[:, 3:]), masses / masses.sum())

    def latest(self) -> tuple[Array, Array]:
        """The rows since the last mark, and their masses relative to the sample at that mark."""
        rows = np.concatenate([self.parts[0][:0], *self.parts[1:]])
        logs = np.maximum(rows[:, 1], self.threshold) - self.log_total
        return np.ascontiguousarray(rows[:, 3:]), np.exp(np.minimum(logs, 0))
