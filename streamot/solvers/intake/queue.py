"""Rows of two streams, waiting for each other."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...kernels.jit import Array
from ...storage.schemas import saved
from .weights import Block, joined_weights


@dataclass(frozen=True)
class Usage:
    """What became of one stream's rows. Rows are taken in order, so `waiting` are the newest."""

    used: int
    waiting: int
    dropped: int


@saved("Queue")
@dataclass
class Queue:
    """One stream's waiting rows. `weights` are their weights, and are empty if all are 1."""

    parts: list[Array] = field(default_factory=list)
    waiting: int = 0
    used: int = 0
    dropped: int = 0
    weights: Array = field(default_factory=lambda: np.empty(0))

    @property
    def usage(self) -> Usage:
        return Usage(self.used, self.waiting, self.dropped)

    def copy(self) -> "Queue":
        return replace(self, parts=list(self.parts))

    def add(self, points: Array, weights: Array | None) -> None:
        """Queue the caller's own array; `detach` must follow before the call returns."""
        if len(points):
            self.weights = joined_weights(self.weights, self.waiting, weights, len(points))
            self.parts.append(points)
            self.waiting += len(points)

    def detach(self) -> None:
        if self.parts:
            last = self.parts.pop()
            # Small parts are merged, which keeps the list short when rows come one at a time.
            merge = self.parts and len(self.parts[-1]) < 256
            self.parts.append(np.concatenate([self.parts.pop(), last]) if merge else last.copy())

    def take(self, count: int) -> Block:
        """A copy of the oldest rows."""
        weights, parts = self.weights[:count], self._remove(count)
        self.used += count
        return Block(parts[0].copy() if len(parts) == 1 else np.concatenate(parts), weights)

    def discount(self, count: int) -> None:
        """Reclassify `count` used rows as dropped."""
        self.used -= count
        self.dropped += count

    def drop(self, count: int) -> None:
        """Drop the oldest rows."""
        self._remove(count)
        self.dropped += count

    def _remove(self, count: int) -> list[Array]:
        self.waiting, self.weights = self.waiting - count, self.weights[count:]
        removed = []
        while count and len(self.parts[0]) <= count:
            removed.append(self.parts.pop(0))
            count -= len(removed[-1])
        if count:
            removed.append(self.parts[0][:count])
            self.parts[0] = self.parts[0][count:]
        return removed
