"""One side of a transport problem."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..kernels.jit import Array


@dataclass(frozen=True, eq=False)
class Marginal:
    """`points` with `masses` that sum to 1, each of which a plan must deliver exactly.

    The methods are all that a solver may assume about how mass is kept. `received` is what a plan gives each point.
    """

    points: Array
    masses: Array

    @classmethod
    def even(cls, points: Array) -> Self:
        return cls(points, np.full(len(points), 1 / len(points)))

    def levelled(self, potential: Array) -> Array:
        """The equivalent potential whose term in the dual objective is 0."""
        return potential - self.value(potential)

    def value(self, potential: Array) -> float:
        """This side's term in the dual objective."""
        return dot(self.masses, potential)

    def gradient(self, received: Array) -> Array:
        """That of the dual objective in this side's potential."""
        return self.masses - received

    def error(self, received: Array) -> float:
        return float(np.abs(self.gradient(received)).sum())

    def sinkhorn_step(self, received: Array, epsilon: float) -> Array:
        """The change of potential that gives every point its mass, if the other side's stays as it is."""
        return epsilon * np.log(self.masses / np.maximum(received, 1e-300))


def dot(a: Array, b: Array) -> float:
    """Without BLAS, whose threads would compete with ours."""
    return float(np.einsum("i,i", a, b))
