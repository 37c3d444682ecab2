"""Weights of rows. A row of weight k is given to a solver k times, so no kernel needs to know of weights."""

from collections.abc import Sized
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import InputError, warn
from ...kernels.jit import Array
from ...kernels.weights import ROWS, TOTAL, UNIT, count_copies
from ...storage.schemas import saved
from ...tables.points import LARGEST, check_weights

#: The unit weight normally settles in the first few rows. A change after _SETTLED rows leaves the earlier rows with too
#: much weight, and gets a warning.
_SETTLED = 1000


def is_sequence(weights: Any) -> bool:
    return isinstance(weights, Sized) and not isinstance(weights, str) and getattr(weights, "shape", None) != ()


def one_weight(weight: Any) -> Any:
    """A single row's weight, for `row_weights`. Here None means a missing value, and not the default weight."""
    return np.nan if weight is None else weight


def row_weights(name: str, weights: Any, count: int) -> Array | None:
    """A weight for each row, from a sequence or from one number for all. None stands for weights of 1."""
    if weights is None or (type(weights) in (int, float) and weights == 1):
        return None
    values = check_weights(name, weights if is_sequence(weights) else [weights] * count, count)
    if (faulty := np.flatnonzero(values >= LARGEST)).size:
        raise InputError(f"{name} must be below {LARGEST:g}, got {values[faulty[0]]}", faulty.tolist())
    # The squares of smaller weights would underflow.
    values[values < 1 / LARGEST] = 0
    return values


@saved("Resampler")
@dataclass
class Resampler:
    """Turns a stream's weights into numbers of copies. Its `state` is that of `count_copies`.

    The last `plain` rows had no weights, and are not in it yet.
    """

    state: Array = field(default_factory=lambda: np.array([1.0, 0.0, 0.0, 0.5]))
    plain: int = 0

    def copies(self, weights: Array | None, count: int, exact: bool = False) -> Array | None:
        """Copies for `count` rows, or None for one of each. An `exact` solver also keeps the weights themselves."""
        if weights is None and self.state[UNIT] == 1:
            self.plain += count
            return None
        self.state, copies = self.state.copy(), np.empty(count, np.int64)
        self.state[[TOTAL, ROWS]] += self.plain
        self.plain = 0
        if count_copies(np.ones(count) if weights is None else weights, self.state, copies) > _SETTLED and not exact:
            warn(
                "some weights are so much larger than those before them that they count for too little; "
                "shuffle the rows"
            )
        return copies


def repeated(rows: Array, copies: Array | None) -> Array:
    return rows if copies is None else rows.repeat(copies, axis=0)


def joined_weights(first: Array, rows: int, second: Array | None, more: int) -> Array:
    """Concatenate the weights of `rows` and of `more` rows. An empty array means weights of 1, in the result too."""
    if not len(first) and (second is None or not len(second)):
        return first
    return np.append(
        first if len(first) else np.ones(rows), second if second is not None and len(second) else np.ones(more)
    )


@dataclass(frozen=True)
class Block:
    """Points with their weights, which are empty if all are 1."""

    points: Array
    weights: Array

    @property
    def drawn(self) -> Array:
        """The points resampled to equal weights, for SGD."""
        if not len(self.weights):
            return self.points
        sums, count = np.cumsum(self.weights), len(self.points)
        return self.points[np.searchsorted(sums, (np.arange(count) + 0.5) / count * sums[-1])]
