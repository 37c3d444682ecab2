"""Marginal constraints: exact (balanced transport), a KL penalty (unbalanced), or an upper bound (partial).

Every solver works on a plan of mass 1. With the other side's potential fixed, a point whose soft minimum of cost less
that potential is s gets the density min(cap, exp((level − s) / (penalty + ε))) with respect to its own mass, at the
level that makes the whole 1. The plan's shape does not depend on its total mass, which `Relaxation` works out last.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from ..errors import InputError, check_number
from ..kernels.jit import Array
from .estimate import Estimate

#: Without a penalty or ε, soft minima this close, as a share of their size, are a tie and share the mass.
_TIE = 1e-10
#: Log densities are capped at this, so that sums stay finite at points that the level was not fitted to.
_MOST_LOG_DENSITY = 50.0


class Response:
    """A marginal's best response to its soft minima (the c-transform). Under an exact constraint, no mass changes."""

    def log_density(self, minima: Array) -> Array:
        return np.zeros(len(minima))

    def potential(self, minima: Array) -> Array:
        return minima

    def score(self, minima: Array) -> Array:
        """Each point's term in the semi-dual, which is also the value's derivative in that point's mass."""
        return minima

    def left_behind(self, minima: Array, mass: float) -> Array:
        """The share of each point that stays, if the plan moves this share of its whole side."""
        return 1 - mass * np.exp(self.log_density(minima))


@dataclass(frozen=True, eq=False)
class _RelaxedResponse(Response):
    level: float
    softness: float
    log_cap: Array | float
    epsilon: float

    def log_density(self, minima: Array) -> Array:
        return np.minimum((self.level - minima) / self.softness, self.log_cap)

    def potential(self, minima: Array) -> Array:
        return minima + self.epsilon * self.log_density(minima)

    def score(self, minima: Array) -> Array:
        logs = self.log_density(minima)
        return self.level + self.softness + np.exp(logs) * (minima - self.level + self.softness * (logs - 1))


class MarginalConstraint:
    """The exact constraint: the plan's marginal must equal the masses. Subclasses relax it."""

    is_exact = True

    def in_units(self, unit: float) -> Self:
        """The same constraint for costs that are divided by `unit`."""
        return self

    def response(self, minima: Array, masses: Array, epsilon: float) -> Response:
        return Response()


@dataclass(frozen=True)
class Penalised(MarginalConstraint):
    """The plan's marginal may differ from the masses, at a cost of `penalty` times the KL divergence between them."""

    penalty: float
    is_exact = False

    def in_units(self, unit: float) -> Self:
        return replace(self, penalty=self.penalty / unit)

    def response(self, minima: Array, masses: Array, epsilon: float) -> Response:
        softness, least = self.penalty + epsilon, minima.min()
        gaps = (least - minima) / softness
        # Under a large penalty the mean of the exponentials is nearly 1, and its logarithm would lose the level.
        near = np.einsum("i,i", masses, np.expm1(gaps))
        log_mean = math.log1p(near) if near > -0.5 else special.logsumexp(gaps, b=masses)
        return _RelaxedResponse(least - softness * log_mean, softness, _MOST_LOG_DENSITY, epsilon)


@dataclass(frozen=True, eq=False)
class Capped(MarginalConstraint):
    """No point gets more than `cap` times its mass. That is one number, or one for each point."""

    cap: Array | float
    is_exact = False

    def response(self, minima: Array, masses: Array, epsilon: float) -> Response:
        # A point is full once the level reaches its knee. Points fill in that order, up to about the pivot.
        knees = minima + epsilon * np.log(self.cap)
        room = (masses * self.cap)[order := np.argsort(knees)]
        filled = np.cumsum(room) - room
        count = int(np.searchsorted(filled, 1))
        softness = max(epsilon, _TIE * abs(pivot := knees[order[count - 1]]), 1e-100)
        rests = np.logaddexp.accumulate((np.log(room) + (pivot - knees[order]) / softness)[::-1])[::-1]
        # A wrong guess of how many points are full overstates the mass, so the right guess gives the highest level.
        level = pivot + softness * (np.log1p(-filled[:count]) - rests[:count]).max()
        return _RelaxedResponse(level, softness, np.log(self.cap), epsilon)


EXACT = MarginalConstraint()


@dataclass(frozen=True)
class Relaxation:
    """The settings `unbalanced` and `mass`, between marginals of these `totals`."""

    penalties: tuple[float, float] = math.inf, math.inf
    share: float | None = None
    totals: tuple[float, float] = 1.0, 1.0

    @classmethod
    def of(cls, unbalanced: Any, mass: float | None) -> Self:
        if unbalanced is not None and mass is not None:
            raise InputError("give either unbalanced or mass, not both")
        if mass is not None:
            check_number("mass", mass, above=True)
            if mass > 1:
                raise InputError(f"mass is the share of the lighter side that is moved, so at most 1; got {mass!r}")
            return cls(share=float(mass))
        if unbalanced is None:
            return cls()
        pair = list(unbalanced) if isinstance(unbalanced, list | tuple | np.ndarray) else [unbalanced] * 2
        if len(pair) != 2:
            raise InputError(f"unbalanced must be one penalty, or one for each side; got {unbalanced!r}")
        for penalty in (each for each in pair if each != math.inf):
            check_number("unbalanced", penalty, above=True)
        return cls((float(pair[0]), float(pair[1])))

    @property
    def name(self) -> str | None:
        """The name of the setting that relaxes the problem, or None if the problem is balanced."""
        return "mass" if self.share is not None else "unbalanced" if min(self.penalties) < math.inf else None

    @property
    def sides(self) -> tuple[MarginalConstraint, MarginalConstraint]:
        def side(penalty: float, total: float) -> MarginalConstraint:
            if self.share is not None and (cap := total / (self.share * min(self.totals))) > 1 + _TIE:
                return Capped(cap)
            return Penalised(penalty) if penalty < math.inf else EXACT

        return side(self.penalties[0], self.totals[0]), side(self.penalties[1], self.totals[1])

    def whole(self, value: float, epsilon: float) -> tuple[float, float]:
        """Convert the value of the plan of mass 1 into the problem's value and the mass that it moves."""
        if not self.name:
            return value, 1.0
        sides = list(zip(self.penalties, self.totals, strict=True))
        # Each KL term has a weight, and a total mass at which it would be least.
        terms = [(epsilon, math.prod(self.totals)), *(each for each in sides if each[0] < math.inf)]
        if len(terms) < 3:
            mass = (self.share or 1) * min(total for penalty, total in sides if penalty == math.inf)
            return mass * value + sum(weight * float(special.kl_div(mass, total)) for weight, total in terms), mass
        log_mass = (sum(weight * math.log(total) for weight, total in terms) - value) / (epsilon + sum(self.penalties))
        if log_mass > _MOST_LOG_DENSITY + math.log(max(self.totals)):
            raise InputError("the costs are so negative that the plan's mass would overflow; increase unbalanced")
        value = -sum(weight * total * math.expm1(log_mass - math.log(total)) for weight, total in terms)
        return value, math.exp(log_mass)

    def applied(self, estimate: Estimate, epsilon: float) -> Estimate:
        """Convert the estimate for the plan of mass 1 into the estimate for the problem."""
        if not self.name:
            return estimate
        value, mass = self.whole(estimate.value, epsilon)
        return replace(estimate, value=value, stderr=mass * estimate.stderr if mass else 0.0, mass=mass)


BALANCED = Relaxation()


def stored_penalties(unbalanced: Any) -> Any:
    """A checked `unbalanced`, in the one form that a checkpoint keeps."""
    return tuple(map(float, unbalanced)) if isinstance(unbalanced, list | tuple | np.ndarray) else unbalanced
