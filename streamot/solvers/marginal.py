"""One side of a transport problem."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ..kernels.jit import Array
from .constraint import EXACT, MarginalConstraint, Response


@dataclass(frozen=True, eq=False)
class Marginal:
    """`points` with `masses` that sum to 1, and the constraint that they put on a plan's marginal."""

    points: Array
    masses: Array
    constraint: MarginalConstraint = field(default=EXACT, kw_only=True)

    @classmethod
    def even(cls, points: Array) -> Self:
        return cls(points, np.full(len(points), 1 / len(points)))

    def levelled(self, potential: Array) -> Array:
        """The equivalent potential whose mean is 0."""
        return potential - self.mean(potential)

    def mean(self, values: Array) -> float:
        return dot(self.masses, values)

    def response(self, minima: Array, epsilon: float, unit: float = 1.0) -> Response:
        """The best response to the points' soft minima. The minima and ε are in multiples of `unit`."""
        return self.constraint.in_units(unit).response(minima, self.masses, epsilon)


def dot(a: Array, b: Array) -> float:
    """An inner product without BLAS, whose threads would compete with ours."""
    return float(np.einsum("i,i", a, b))
