"""One entropic problem between two clouds, solved, and its potentials at any other points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...kernels.jit import Array
from ..costs import Cost
from ..sinkhorn import STAGE_TOL, Point, SemiDual, anneal_carefully, iterate, sinkhorn, symmetric
from ..targets import Targets, c_transform
from .sample import Cloud

#: A solution has at most this marginal error, and its value has gained under this share of ε in the last few passes.
_TOL, _LEAST_GAIN = 5e-3, 1e-4
#: An estimate must come within seconds, so a plan that needs more passes is left unfinished, and says so.
_MOST_PASSES = 200


@dataclass(frozen=True)
class Plan:
    """`shortfall` is about how far the `value` is under that of the two `clouds`, for the solver's stopping early."""

    cost: Cost
    epsilon: float
    clouds: tuple[Cloud, Cloud]
    potentials: tuple[Array, Array]
    value: float
    marginal_error: float
    shortfall: float

    @classmethod
    def between(cls, cost: Cost, epsilon: float, x: Cloud, y: Cloud, start: "Plan | None" = None) -> "Plan":
        """From the potentials of a like problem; or else from those between the clouds' cells."""
        if start is None and (coarse := (x.coarse(not callable(cost)), y.coarse(not callable(cost)))) != (x, y):
            start = cls.between(cost, epsilon, *coarse)
        problem = SemiDual(Targets(cost, y, x.points), x)
        ground = problem.ground
        blur = epsilon / ground.unit
        v = (start.potential(1, y) - ground.shift) / ground.unit if start else anneal_carefully(problem, blur)
        most, point = problem.passes + _MOST_PASSES, problem.at(v, blur)
        steps = sinkhorn(problem, point, blur)
        point = iterate(problem, steps, point, lambda at: at.error < _TOL and at.gain < _LEAST_GAIN * blur, most)
        # Mass that is still astray might have to cross the whole range of the potential.
        astray = np.abs(point.received - y.masses) @ np.abs(point.v) if point.error >= _TOL else 0
        return cls._at(problem, point, epsilon, (x, y), abs(point.gain) + astray)

    @classmethod
    def within(cls, cost: Cost, epsilon: float, x: Cloud, y: Cloud) -> "Plan":
        """Between two clouds of one stream, which may be the same one."""
        if callable(cost):
            return cls.between(cost, epsilon, x, y)
        problem = SemiDual(Targets(cost, x, x.points), x)
        blur = epsilon / problem.ground.unit
        point = problem.at(-problem.ground.shift / problem.ground.unit, blur)
        point = iterate(problem, symmetric(problem, point, blur), point, lambda at: at.error < _TOL, _MOST_PASSES)
        own = cls._at(problem, point, epsilon, (x, x), point.error**2 * blur)
        return own if y is x else cls.between(cost, epsilon, x, y, own)

    @classmethod
    def _at(cls, problem: SemiDual, point: Point, epsilon: float, clouds: tuple[Cloud, Cloud], gap: float) -> "Plan":
        ground, (x, y) = problem.ground, clouds
        u, v = problem.potentials(point)
        value = float(x.masses @ u + y.masses @ v)
        # A point of next to no mass can be far off without its showing in the value.
        if (off := np.abs(point.received / y.masses - 1) > STAGE_TOL).any():
            v[off] = c_transform(ground.cost, epsilon, 1, y.points[off], x, u)
        # Each potential gets half of the value, so that those of like problems can be compared.
        level = y.masses @ v - value / 2
        return cls(ground.cost, epsilon, clouds, (u + level, v - level), value, point.error, float(gap * ground.unit))

    def potential(self, side: int, cloud: Cloud) -> Array:
        if cloud is self.clouds[side]:
            return self.potentials[side]
        return c_transform(
            self.cost, self.epsilon, side, cloud.points, self.clouds[1 - side], self.potentials[1 - side]
        )

    @cached_property
    def _holds(self) -> Array:
        """For each point of x, the share that it has of the points of y to which it goes."""
        (x, y), (u, v) = self.clouds, self.potentials
        sharper = c_transform(self.cost, self.epsilon / 2, 0, x.points, y, v)
        return np.exp(np.minimum(2 * (u - sharper) / self.epsilon + np.log(x.masses), 0))

    @property
    def places(self) -> float:
        """The mean of the plan's density under the plan, which is about how many places the problem tells apart."""
        return float(self._holds.sum())

    @property
    def crowding(self) -> float:
        """Near 0 if each point's mass is spread over many points, and 1 if each has a partner of its own."""
        return float(self.clouds[0].masses @ self._holds)
