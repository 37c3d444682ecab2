"""What SGD keeps of each stream: recent blocks, moments, and a jump detector."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ...kernels.jit import Array
from ...storage.schemas import saved
from ..gaussian import Moments


@saved("Side")
@dataclass
class Window:
    """A stream's recent blocks, numbered from 0. `count` have arrived, the last `fresh` of them since a restart.

    The last `unsummed` blocks are not yet in `moments`. `watch` is the jump detector's state: the mean block summary at
    the last restart, the latest summary, and the mean squared difference between successive summaries.
    """

    blocks: list[Array] = field(default_factory=list)
    count: int = 0
    fresh: int = 0
    unsummed: int = 0
    moments: Moments | None = None
    watch: Array | None = None

    def copy(self) -> "Window":
        moments, watch = self.moments and replace(self.moments), None if self.watch is None else self.watch.copy()
        return replace(self, blocks=list(self.blocks), moments=moments, watch=watch)

    def push(self, block: Array, kept: int) -> None:
        self.blocks.append(block)
        del self.blocks[:-kept]
        self.count += 1
        self.fresh += 1

    @property
    def oldest(self) -> int:
        return self.count - len(self.blocks)

    def block(self, number: int) -> Array:
        return self.blocks[number - self.count]

    def stand_in(self, turn: int) -> int:
        """The number of a recent block to reuse for a stream that is behind. It varies with `turn`."""
        return self.count - 1 - turn * 7919 % len(self.blocks)

    def opposite(self, number: int) -> int:
        """A block's partner in its own stream: half the window away, so that their rows are nearly independent."""
        return self.oldest + (number - self.oldest + len(self.blocks) // 2) % len(self.blocks)

    def sample(self) -> Array:
        return np.concatenate(self.blocks)

    def restart(self, half_life: float) -> None:
        """Forget all but the fresh blocks, if there are any."""
        self.blocks, self.unsummed = self.blocks[-self.fresh :], 0
        self.moments = Moments.of(self.sample())
        if math.isfinite(half_life):
            summaries = np.array([_summary(self.moments, block) for block in self.blocks[-16:]])
            jitter = np.square(np.diff(summaries, axis=0)).sum(axis=0) / max(len(summaries) - 1, 1)
            self.watch = np.array([summaries.mean(axis=0), summaries[-1], jitter])

    def sum_up(self, half_life: float) -> None:
        assert self.moments is not None
        rows, self.unsummed = np.concatenate(self.blocks[-self.unsummed :]), 0
        self.moments.add(rows, 0.5 ** (len(rows) / half_life))

    def has_jumped(self, block: Array) -> bool:
        """Whether a block is far from where the forms were fitted, and by more than blocks usually vary."""
        assert self.moments is not None and self.watch is not None
        home, last, jitter = self.watch
        summary = _summary(self.moments, block)
        scale = np.square(home[len(home) // 2 :]).sum()
        gaps, step = np.square(summary - home), np.square(summary - last)
        usual = max(jitter.sum(), 3 * scale / len(block))
        jitter += 0.1 * (step - jitter)
        last[:] = summary
        return bool(gaps.sum() > 0.03 * scale + (3 + 12 / np.sqrt(len(home))) * usual)


def _summary(moments: Moments, block: Array) -> Array:
    """A block's mean and spread in each coordinate."""
    local = moments.clipped(block)
    return np.concatenate([local.mean(axis=0), 1.5 * np.abs(local).mean(axis=0)])
