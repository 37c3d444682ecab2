"""One entropic problem between two clouds, solved, and its potentials at any other points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...kernels.jit import Array
from ..constraint import Response
from ..costs import Cost
from ..sinkhorn import STAGE_TOL, DualPoint, SemiDual, anneal_carefully, iterate, sinkhorn, symmetric
from ..targets import Targets, c_transform
from .sample import Cloud

#: A plan has converged when its marginal error is under _TOL and the last few passes gained under _LEAST_GAIN·ε.
_TOL, _LEAST_GAIN = 5e-3, 1e-4
#: An estimate must come within seconds, so a plan that needs more passes is left unfinished, and says so.
_MOST_PASSES = 200


@dataclass(frozen=True)
class Plan:
    """A solved problem between two `clouds`. `shortfall` estimates how much too low `value` is from stopping early.

    `minima` are, on each cloud, the c-transform of the other's potential: its own potential, if its constraint is
    exact.
    """

    cost: Cost
    epsilon: float
    clouds: tuple[Cloud, Cloud]
    minima: tuple[Array, Array]
    value: float
    marginal_error: float
    shortfall: float

    @classmethod
    def between(cls, cost: Cost, epsilon: float, x: Cloud, y: Cloud, start: "Plan | None" = None) -> "Plan":
        """Solve, warm-started from the plan of a similar problem, or else from the plan between the clouds' cells."""
        if start is None and (coarse := (x.coarse(not callable(cost)), y.coarse(not callable(cost)))) != (x, y):
            start = cls.between(cost, epsilon, *coarse)
        problem = SemiDual(Targets(cost, y, x.points), x)
        ground = problem.ground
        blur = epsilon / ground.unit
        v = (start.potential(1, y) - ground.shift) / ground.unit if start else anneal_carefully(problem, blur)
        most, point = problem.passes + _MOST_PASSES, problem.at(v, blur)
        steps = sinkhorn(problem, point, blur)
        point = iterate(problem, steps, point, lambda at: at.error < _TOL and at.gain < _LEAST_GAIN * blur, most)
        # Mass that is still misplaced might have to cross the whole range of the potential.
        misplaced = np.abs(point.lack) @ np.abs(point.v) if point.error >= _TOL else 0
        return cls._at(problem, point, epsilon, (x, y), abs(point.gain) + misplaced)

    @classmethod
    def within(cls, cost: Cost, epsilon: float, x: Cloud, y: Cloud) -> "Plan":
        """Between two clouds of one stream, which may be the same one."""
        if callable(cost) or not (x.constraint.is_exact and y.constraint.is_exact):
            return cls.between(cost, epsilon, x, y)
        problem = SemiDual(Targets(cost, x, x.points), x)
        blur = epsilon / problem.ground.unit
        point = problem.at(-problem.ground.shift / problem.ground.unit, blur)
        point = iterate(problem, symmetric(problem, point, blur), point, lambda at: at.error < _TOL, _MOST_PASSES)
        own = cls._at(problem, point, epsilon, (x, x), point.error**2 * blur)
        return own if y is x else cls.between(cost, epsilon, x, y, own)

    @classmethod
    def _at(
        cls, problem: SemiDual, point: DualPoint, epsilon: float, clouds: tuple[Cloud, Cloud], gap: float
    ) -> "Plan":
        ground, (x, y) = problem.ground, clouds
        u, v = problem.potentials(point)
        rows, value = x.response(u, epsilon), y.mean(v)
        # The potential of a very light point can be far off without affecting the value.
        if (off := (np.abs(point.lack / y.masses) > STAGE_TOL) | (not y.constraint.is_exact)).any():
            v[off] = c_transform(ground.cost, epsilon, 1, y.points[off], x, rows.potential(u))
        own = y.mean(y.response(v, epsilon).score(v))
        value = x.mean(rows.score(u)) + (value if y.constraint.is_exact else own)
        # Each potential gets half of the value, so that those of similar problems can be compared.
        level = own - value / 2
        return cls(ground.cost, epsilon, clouds, (u + level, v - level), value, point.error, float(gap * ground.unit))

    @cached_property
    def responses(self) -> list[Response]:
        return [cloud.response(own, self.epsilon) for cloud, own in zip(self.clouds, self.minima, strict=True)]

    def minima_at(self, side: int, cloud: Cloud) -> Array:
        if cloud.points is self.clouds[side].points:
            return self.minima[side]
        other = self.clouds[1 - side]
        return c_transform(self.cost, self.epsilon, side, cloud.points, other, self.potential(1 - side, other))

    def potential(self, side: int, cloud: Cloud) -> Array:
        return self.responses[side].potential(self.minima_at(side, cloud))

    def influence(self, side: int, cloud: Cloud) -> Array:
        """The influence function: the derivative of the value with respect to the mass at each point."""
        return self.responses[side].score(self.minima_at(side, cloud))

    @cached_property
    def _sent(self) -> Array:
        return self.clouds[0].masses * np.exp(self.responses[0].log_density(self.minima[0]))

    @cached_property
    def _target_shares(self) -> Array:
        """For each point of x, its mean share of the mass received by the points of y that it is sent to."""
        (x, y), (u, v) = self.clouds, self.minima
        # A target's share of a row goes with its potential, and the row's share of the target with its soft minimum.
        sharper = c_transform(self.cost, self.epsilon / 2, 0, x.points, y, (v + self.potential(1, y)) / 2)
        return np.exp(np.minimum(2 * (u - sharper) / self.epsilon + np.log(self._sent + 1e-300), 0))

    @property
    def places(self) -> float:
        """The mean of the plan's density under the plan: roughly the number of regions that ε can tell apart."""
        return float(self._target_shares.sum())

    @property
    def crowding(self) -> float:
        """Near 0 if each point's mass is spread over many points, and 1 if each has a partner of its own."""
        return float(self._sent @ self._target_shares)
