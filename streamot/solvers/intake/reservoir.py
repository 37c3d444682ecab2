"""A uniform sample of a whole stream, for use if its rows turn out not to be in random order."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...kernels.jit import Array
from ...kernels.reservoir import chosen_rows, trend
from ...storage.schemas import saved
from ..gaussian import Moments


@saved("Survey")
@dataclass(frozen=True)
class Reservoir:
    """The rows whose pseudo-random rank in [0, 1) is under size / `seen`, in stream order.

    A row's rank follows from its number alone, so the sample does not depend on how the stream was cut.
    Rows that have fallen out of the sample stay among the parts until those are next joined.
    Without a `size`, the width of the rows sets it.
    """

    seen: int = 0
    parts: list[Array] = field(default_factory=list)
    ranks: list[Array] = field(default_factory=list)
    size: int | None = None

    def extended(self, points: Array) -> "Reservoir":
        seen, size = self.seen + len(points), self.size or _size(points)
        rows, ranks = chosen_rows(points, self.seen, size / seen)
        if not len(rows):
            return Reservoir(seen, self.parts, self.ranks, self.size)
        grown = Reservoir(seen, [*self.parts, rows], [*self.ranks, ranks], self.size)
        return grown.joined() if len(grown.parts) > 64 or sum(map(len, grown.ranks)) > 1.1 * size else grown

    def sample(self) -> Array:
        return self.joined().parts[0]

    def shows_change(self, moments: Moments) -> bool:
        """Whether stretches of the stream differ in mean or spread by more than chance, and enough to matter."""
        rows = self.sample()
        return len(rows) >= 256 and trend(rows, moments.origin, moments.radius, 16) > 0.005 + 45 / len(rows)

    @classmethod
    def merged(cls, reservoirs: Sequence["Reservoir"]) -> "Reservoir":
        parts = [part for each in reservoirs for part in each.parts]
        ranks = [part for each in reservoirs for part in each.ranks]
        return cls(sum(each.seen for each in reservoirs), parts, ranks).joined()

    def joined(self) -> "Reservoir":
        share = (self.size or _size(self.parts[0])) / self.seen
        if len(self.parts) == 1 and share >= 1:
            return self
        ranks = np.concatenate(self.ranks)
        return Reservoir(self.seen, [np.concatenate(self.parts)[ranks < share]], [ranks[ranks < share]], self.size)


def _size(points: Array) -> int:
    return min(max(2**18 // points.shape[1], 4096), 16_384)
