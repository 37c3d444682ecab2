"""The settings of a solver between two streams, and the sizes that follow from them."""

import math
from dataclasses import dataclass
from functools import cached_property

from ..costs import Cost


@dataclass(frozen=True)
class Settings:
    """The `half_life` is in rows, and infinite if rows fade by their times: then it is so many `seconds`."""

    cost: Cost
    epsilon: float | None
    chi2: bool
    half_life: float
    debias: bool
    n_features: int
    seconds: float | None = None

    @property
    def tracks(self) -> bool:
        """Whether old rows fade."""
        return bool(self.seconds) or math.isfinite(self.half_life)

    @cached_property
    def block(self) -> int:
        return 256 if self.half_life >= 2048 else 128 if self.half_life >= 512 else 64

    @cached_property
    def first_fit(self) -> int:
        """Rows a side on which the potentials are first fitted."""
        return int(min(max(self.half_life, 256), 4096))

    @cached_property
    def most_blocks(self) -> int:
        return int(min(max(2 * self.half_life, 1024), 8192)) // self.block

    def kept_blocks(self, width: int) -> int:
        return self.most_blocks if width <= 128 else min(self.most_blocks, 4096 // self.block)
