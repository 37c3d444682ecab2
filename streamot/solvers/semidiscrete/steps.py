"""The default steps of semi-discrete SGD, from the geometry of the support."""

from dataclasses import dataclass

import numpy as np

from ...kernels.costs import aligned
from ...kernels.jit import Array
from ..costs import GroundCost

_LANDMARKS = 256
_RANK = 48


@dataclass(frozen=True)
class Steps:
    """An approximate inverse Hessian: spread·(gap·diag(1/ν) + modesᵀ·modes).

    The semi-dual's Hessian is a Laplacian over neighbouring support points. Where they are dense, a step that settles
    broad modes destabilises the fine ones, so each gets its own size. `gap` is the cost between near neighbours.
    `modes` sums heat kernels over the coarser scales, as the inverse of a Laplacian does. Both are relative to
    `spread`, the spread of the costs among the support.
    """

    spread: float
    gap: float
    modes: Array


def choose_steps(ground: GroundCost, masses: Array) -> Steps:
    """Steps for a ground that is centred on its own targets."""
    count = len(masses)
    # Multiples of the golden ratio spread every prefix of the landmarks evenly over the mass.
    draws = np.searchsorted(np.cumsum(masses), np.arange(1, 4 * _LANDMARKS) * 0.6180339887498949 % 1)
    landmarks = np.array(list(dict.fromkeys(np.minimum(draws, count - 1)))[:_LANDMARKS])
    core, _ = ground.core(ground.targets[landmarks])
    spread, _ = ground.spread(core)
    if spread < 1e-6:
        return Steps(0.0, 1.0, np.zeros((0, ground.width), np.float32))
    costs = core[:, :count] + ground.shift / ground.unit
    costs = (costs - costs.min(axis=1, keepdims=True)) / spread
    nearest = np.where(costs > 1e-6, costs, np.inf)
    rank = min(1, count - 2)
    gap = float(np.clip(np.median(np.partition(nearest, rank, axis=1)[:, rank]), 1e-5, 1))

    factors, scale, used = list[Array](), 1.0, 16
    while scale > gap or not factors:
        near = costs[:used]
        shares = np.exp((near.min(axis=0) - near) / scale)
        shares /= shares.sum(axis=0)
        received = shares @ masses + 1e-12
        factors.append((shares - received[:, None]) * np.sqrt(scale / np.maximum(received, 0.1 / used))[:, None])
        scale, used = scale / 4, min(2 * used, 64)
    stack = np.concatenate(factors)
    _, vectors = np.linalg.eigh((stack * masses) @ stack.T)
    modes = np.zeros((min(_RANK, len(stack)), ground.width))
    modes[:, :count] = vectors[:, -_RANK:].T @ stack
    return Steps(spread * ground.unit, gap, aligned(modes))
