"""The semi-dual between two finite clouds, and the two methods that maximise it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...kernels.jit import Array
from ...kernels.softmin import sweep
from ...threads import side_by_side
from ..costs import Ground

#: Costs beyond this many bytes are computed again in each pass.
CACHE_BYTES = 256 * 2**20
_MEMORY = 12


@dataclass(frozen=True)
class Point:
    """A potential v in core units, the semi-dual's value there, each row's soft minimum and each target's mass."""

    v: Array
    value: float
    minima: Array
    received: Array
    error: float


class SemiDual:
    """Rows come in blocks, which are also the mini-batches of SAG."""

    def __init__(self, ground: Ground, rows: Array, masses: Array, weights: Array, fewest_blocks: int = 24) -> None:
        self.ground, self.rows, self.masses, self.weights = ground, rows, masses, weights
        size = min(-(-len(rows) // fewest_blocks), max(200, 2**19 // ground.width))
        self.blocks = [slice(start, start + size) for start in range(0, len(rows), size)]
        self.passes, self.offsets = 0.0, np.zeros(len(rows))
        self._cache: dict[int, Array] = {}
        self._threaded = len(rows) * ground.width > 2**21 and not callable(ground.cost)

    def core(self, index: int) -> Array:
        if (found := self._cache.get(index)) is None:
            found, self.offsets[self.blocks[index]] = self.ground.core(self.rows[self.blocks[index]])
            if self.blocks[index].stop * self.ground.width * 4 <= CACHE_BYTES:
                self._cache[index] = found
        return found

    def block(self, index: int, scores: Array, epsilon: float) -> tuple[Array, Array]:
        received, minima = sweep(self.core(index), self.masses[self.blocks[index]], scores, epsilon)
        return received[: len(self.weights)], minima

    def at(self, v: Array, epsilon: float) -> Point:
        """One pass over all the costs."""
        v = v - _dot(self.weights, v)
        scores = self.ground.scores(v, self.weights, epsilon)
        parts = side_by_side([partial(self.block, i, scores, epsilon) for i in range(len(self.blocks))], self._threaded)
        received = sum((part[0] for part in parts), np.zeros(len(v)))
        minima = np.concatenate([part[1] for part in parts])
        value = _dot(self.masses, minima)
        self.passes += 1
        return Point(v, value, minima, received, float(np.abs(received - self.weights).sum()))

    def correction(self, point: Point, epsilon: float) -> Array:
        """Sinkhorn's step, which gives every target its mass."""
        return epsilon * np.log(self.weights / np.maximum(point.received, 1e-300))


def sinkhorn(problem: SemiDual, point: Point, epsilon: float) -> Iterator[Point]:
    """Sinkhorn in the log domain, accelerated by L-BFGS; one point for each pass.

    Sinkhorn's step serves as the first guess of the inverse Hessian. A step that lowers the value is
    shortened, and at last replaced by the plain one, which never does.
    """
    past: list[tuple[Array, Array, float]] = []
    step_size = 1.0
    while True:
        direction = problem.weights - point.received
        scale = epsilon / problem.weights
        np.divide(problem.correction(point, epsilon), direction, scale, where=abs(direction) > 1e-6 * problem.weights)
        shares = []
        for move, turn, curvature in reversed(past):
            shares.append(_dot(move, direction) / curvature)
            direction -= shares[-1] * turn
        direction *= scale * (np.clip(past[-1][2] / _dot(past[-1][1], scale * past[-1][1]), 1, 100) if past else 1)
        for move, turn, curvature in past:
            direction += (shares.pop() - _dot(turn, direction) / curvature) * move
        trial = problem.at(point.v + step_size * direction, epsilon)
        if past and not _no_worse(trial, point, epsilon):
            past, step_size = (past, step_size / 3) if step_size > 0.1 else ([], 1.0)
        else:
            move, turn = trial.v - point.v, trial.received - point.received
            if (curvature := _dot(move, turn)) > 0:
                past = [*past[-_MEMORY:], (move, turn, curvature)]
            point, step_size = trial, min(3 * step_size, 1.0)
        yield point


def _no_worse(trial: Point, point: Point, epsilon: float) -> bool:
    # The allowance is float32's rounding in the value.
    return trial.value >= point.value - 3e-8 * (abs(point.value) + epsilon)


def _dot(a: Array, b: Array) -> float:
    """Without BLAS, whose threads would compete with ours."""
    return float(np.einsum("i,i", a, b))


def sag(
    problem: SemiDual, point: Point, epsilon: float, random: np.random.Generator, fixed: float | None
) -> Iterator[Point]:
    """Algorithm 1 of Genevay et al. (2016) on mini-batches; one point every few passes.

    A step of 1 is the paper's 1/L: over a pass it moves v about as far as one Sinkhorn step. Unless
    `fixed`, the step grows while the value rises, and is halved, from the best point, when it falls.
    """
    weights, count = problem.weights, len(problem.blocks)
    shares = [problem.masses[block].sum() for block in problem.blocks]
    step, v = fixed or 1.5, point.v.copy()
    stored, total = np.zeros((count, len(v))), np.zeros(len(v))
    while True:
        for _ in range(1 if fixed else 5):
            for index in random.permutation(count):
                received, _ = problem.block(index, problem.ground.scores(v, weights, epsilon), epsilon)
                gradient = shares[index] * weights - received
                total += gradient - stored[index]
                stored[index] = gradient
                # Far from the solution a target can get thousands of times its mass.
                v += step * epsilon / count * np.maximum(total / weights, -10)
            problem.passes += 1
        trial = problem.at(v, epsilon)
        if fixed:
            # This pass only measures, which the paper does not count.
            problem.passes -= 1
            point = trial
        elif _no_worse(trial, point, epsilon):
            point, step = trial, min(1.3 * step, 3)
        else:
            step, v = max(step / 2, 0.1), point.v + problem.correction(point, epsilon)
            stored[:], total[:] = 0, 0
            point = problem.at(v, epsilon)
        yield point
