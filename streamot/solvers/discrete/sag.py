"""The stochastic average gradient (SAG) method."""

from collections.abc import Iterator

import numpy as np

from ..sinkhorn import DualPoint, SemiDual, no_worse


def sag(
    problem: SemiDual, point: DualPoint, epsilon: float, random: np.random.Generator, fixed: float | None
) -> Iterator[DualPoint]:
    """Algorithm 1 of Genevay et al. (2016) on mini-batches; one point every few passes.

    A step of 1 is the paper's 1/L: over a pass it moves v about as far as one Sinkhorn step. Unless
    `fixed`, the step grows while the value rises, and is halved, from the best point, when it falls.
    """
    weights, count = problem.y.masses, len(problem.blocks)
    shares = [problem.x.masses[block].sum() for block in problem.blocks]
    step, v = fixed or 1.5, point.v.copy()
    stored, total = np.zeros((count, len(v))), np.zeros(len(v))
    while True:
        for _ in range(1 if fixed else 5):
            for index in random.permutation(count):
                received, _ = problem.sweeper(v, epsilon, problem.x.masses)(index)
                gradient = shares[index] * weights - received[: len(v)]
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
        elif no_worse(trial, point, epsilon):
            point, step = trial, min(1.3 * step, 3)
        else:
            step, v = max(step / 2, 0.1), point.v + point.step
            stored[:], total[:] = 0, 0
            point = problem.at(v, epsilon)
        yield point
