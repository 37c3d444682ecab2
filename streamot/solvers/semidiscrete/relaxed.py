"""Multilevel SGD for unbalanced and partial transport.

The mass that a row sends follows from its soft minimum, by the best response fitted to recent rows. After each step, a
proximal step applies the targets' constraint: any change that it denies to their potentials becomes a change in the
mass that they should receive.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...kernels.jit import Array
from ...kernels.semidiscrete import AVERAGE, BLOCK, ITERATE, SPREAD
from ..constraint import Relaxation, Response
from ..marginal import Marginal
from ..sinkhorn import SemiDual, anneal_carefully, iterate, sinkhorn
from ..targets import Targets
from .assignment import Geometry
from .levels import Levels
from .multilevel import Multilevel
from .shape import Shape
from .state import Iterates, RelaxedState

#: The rows' response is fitted to the last _RECENT rows, which gets the mass left behind right to about 0.3%.
_RECENT = 4096
#: If the effective number of recent rows that send mass is under _FEWEST_SENDING, the fit cannot be assessed.
_FEWEST_SENDING = 100
#: In the proximal step a target keeps at least _LEAST_DENSITY of its mass, so that a dropped target can soon return.
_LEAST_DENSITY = 1e-3
#: Up to _MOST_SOLVED targets start from a solution on _SOLVED_ROWS rows, which anneals for at most _MOST_PASSES.
_MOST_SOLVED, _SOLVED_ROWS, _MOST_PASSES = 4096, 1024, 200


class Relaxed(Multilevel):
    """Multilevel SGD with relaxed marginals. Its iterates have a `RelaxedState`."""

    def __init__(self, ground: Geometry, probes: Array, epsilon: float, relaxation: Relaxation) -> None:
        super().__init__(ground, probes, epsilon)
        self._penalty = (relaxation.penalties[0] + epsilon) / ground.unit
        self._epsilon, (self._rows, self._targets) = epsilon, relaxation.sides

    def start(self, centre: Array, rows: Array, v: Array | None = None) -> Iterates:
        iterates = super().start(centre, rows, v)
        ground = self.ground
        iterates.relaxed_state = RelaxedState(np.tile(ground.masses, (2, 1)), np.empty(0))
        if len(ground.masses) <= _MOST_SOLVED:
            point = self._solved_on(rows[:_SOLVED_ROWS], iterates.counters[SPREAD])
            iterates.vectors[ITERATE], iterates.relaxed_state.masses[:] = point
        self._after_step(iterates, 1.0)
        iterates.vectors[[ITERATE, AVERAGE]] = (
            iterates.vectors[ITERATE] - self.ground.masses @ iterates.vectors[ITERATE]
        )
        return iterates

    def _solved_on(self, rows: Array, spread: float) -> tuple[Array, Array]:
        """A warm start for the potential and the targets' masses, solved on a few rows at a larger ε."""
        ground, x = self.ground, replace(Marginal.even(rows), constraint=self._rows)
        y = Marginal(np.asarray(ground.targets, float), ground.masses, constraint=self._targets)
        dual, epsilon = SemiDual(own := Targets(ground.cost, y, rows), x), self._epsilon + 0.1 * spread * ground.unit
        blur = (epsilon or own.unit) / own.unit
        point = dual.at(anneal_carefully(dual, blur, _MOST_PASSES), blur)
        point = iterate(dual, sinkhorn(dual, point, blur), point, lambda at: at.error < 0.01, 2 * _MOST_PASSES)
        return (dual.potentials(point)[1] - ground.shift) / ground.unit, point.received + point.lack

    def _levels_of(self, shape: Shape) -> Levels:
        """Damp the gains: under a KL penalty, rows send e times more for each `_penalty` of added potential."""
        levels = super()._levels_of(shape)
        levels.gains /= 1 + levels.gains / self._penalty
        return levels

    def wanted(self, iterates: Iterates, which: int = AVERAGE) -> Array:
        return _relaxed_state(iterates).masses[which]

    def response(self, minima: Array) -> Response:
        return self._rows.response(minima, np.full(len(minima), 1 / len(minima)), self._epsilon)

    def fit(self, iterates: Iterates, half_life: float) -> tuple[Array, float, float]:
        marginal, rows, chi2 = super().fit(iterates, half_life)
        minima = _relaxed_state(iterates).minima
        sent = np.exp(self.response(minima).log_density(minima))
        # Unequal masses lower the effective sample size.
        sending = float(sent.sum() ** 2 / np.square(sent).sum())
        return marginal, rows * sending / len(sent), chi2 if sending >= _FEWEST_SENDING else math.inf

    def _score(self, iterates: Iterates, rows: Array, half_life: float) -> None:
        """A block at a time, since each changes the response."""
        for first in range(0, len(rows), BLOCK):
            super()._score(iterates, rows[first : first + BLOCK], half_life)

    def _receive(self, iterates: Iterates, which: int, rows: Array, received: Array) -> Array:
        ground, relaxed_state, response = self.ground, _relaxed_state(iterates), Response()

        def weigh(minima: Array) -> Array:
            nonlocal response
            recent = np.append(relaxed_state.minima[len(minima) - _RECENT :], minima)
            relaxed_state.minima, response = recent if which == ITERATE else relaxed_state.minima, self.response(recent)
            return np.exp(response.log_density(minima))

        minima = self.assignment(iterates, which).receive(rows, received, weigh)
        # The running value leaves out the mean shift, which is all of the targets' term if they keep their mass.
        potential = ground.shift + ground.unit * iterates.vectors[which]
        own = self._targets.response(potential, ground.masses, 0.0).score(potential)
        return response.score(minima) + np.einsum("i,i", ground.masses, own - ground.shift)

    @cached_property
    def _stiffness(self) -> float:
        """The change of potential, in core units, that changes a usual target's mass by about itself."""
        return float(np.median(self.levels.gains[: len(self.ground.masses)])) + self.blur or 1.0

    def _after_step(self, iterates: Iterates, share: float) -> None:
        ground, v, wanted = self.ground, iterates.vectors[ITERATE], _relaxed_state(iterates).masses
        before = np.log(np.maximum(wanted[ITERATE] / ground.masses, _LEAST_DENSITY))
        minima = v + ground.shift / ground.unit - self._stiffness * before
        logs = self._targets.in_units(ground.unit).response(minima, ground.masses, self._stiffness).log_density(minima)
        v += self._stiffness * (logs - before)
        wanted[ITERATE] = ground.masses * np.exp(logs)
        wanted[AVERAGE] += share * (wanted[ITERATE] - wanted[AVERAGE])


def _relaxed_state(iterates: Iterates) -> RelaxedState:
    assert iterates.relaxed_state
    return iterates.relaxed_state
