"""Rows of two streams, waiting for each other."""

from dataclasses import dataclass, field

import numpy as np

from ..kernels.jit import Array
from ..state import saved


@dataclass(frozen=True)
class Usage:
    """What became of one stream's rows. Rows are taken in order, so `waiting` are the newest."""

    used: int
    waiting: int
    dropped: int


@saved
@dataclass
class Queue:
    parts: list[Array] = field(default_factory=list)
    waiting: int = 0
    used: int = 0
    dropped: int = 0

    @property
    def usage(self) -> Usage:
        return Usage(self.used, self.waiting, self.dropped)

    def add(self, points: Array) -> None:
        """Queue the caller's own array; `detach` must follow before the call returns."""
        if len(points):
            self.parts.append(points)
            self.waiting += len(points)

    def detach(self) -> None:
        if self.parts and (last := self.parts.pop()) is not None:
            # Small parts are merged, which keeps the list short when rows come one at a time.
            merge = self.parts and len(self.parts[-1]) < 256
            self.parts.append(np.concatenate([self.parts.pop(), last]) if merge else last.copy())

    def peek(self, count: int) -> Array:
        if len(self.parts[0]) >= count:
            return self.parts[0][:count].copy()
        found, parts = 0, []
        for part in self.parts:
            parts.append(part[: count - found])
            if (found := found + len(part)) >= count:
                break
        return np.concatenate(parts)

    def take(self, count: int) -> Array:
        points = self.peek(count)
        self._remove(len(points))
        self.used += len(points)
        return points

    def drop_to(self, most: int) -> None:
        """Keep the newest rows."""
        count = max(self.waiting - most, 0)
        self._remove(count)
        self.dropped += count

    def _remove(self, count: int) -> None:
        self.waiting -= count
        while count and len(self.parts[0]) <= count:
            count -= len(self.parts.pop(0))
        if count:
            self.parts[0] = self.parts[0][count:]


def queue_limit(width: int) -> int:
    """How many rows may wait."""
    return int(np.clip(2**19 // width, 4096, 32_768)) // 256 * 256
