"""A weighted sample of a stream, in which old rows may fade."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ...kernels.jit import Array
from ...storage.schemas import saved
from ..marginal import Marginal

#: Rows that are more half-lives old than this, which have a thousandth of the weight, are forgotten.
_OLDEST = 10
#: Marks are this share of the rows apart, or of four half-lives, and at least _CLOSEST rows.
_BETWEEN_MARKS, _CLOSEST = 1 / 32, 16


@saved("PrioritySample")
@dataclass
class PrioritySample:
    """The rows of highest priority (Duffield, Lund and Thorup 2007), in their order, whatever that order is.

    A row's priority is its weight over a uniform number that follows from its place in the stream. Each kept row
    stands for at least the highest priority that was dropped, whose logarithm is the `threshold`.

    Rows are dropped only at marks. The first of the `parts` is the sample at the last one, and the others have come
    since. Each has a row's place, the logarithms of its weight and of its priority, and then its values.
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
        """No more rows than there is room for, with weights above 0. In place of fading old rows, new ones grow."""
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
        """The rows since the last mark, and their masses beside those of the sample at that mark."""
        rows = np.concatenate([self.parts[0][:0], *self.parts[1:]])
        logs = np.maximum(rows[:, 1], self.threshold) - self.log_total
        return np.ascontiguousarray(rows[:, 3:]), np.exp(np.minimum(logs, 0))
