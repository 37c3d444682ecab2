"""Optimal transport from a stream to a fixed set of points."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..errors import InputError, check_optional
from ..kernels import semidiscrete as kernel
from ..kernels import tally
from ..kernels.jit import Array
from ..kernels.softmin import sweep
from ..rows import Row, Rows
from ..state import saved
from .base import Solver, without_wild
from .costs import ROUNDING, Cost, Ground, embed, typical_rows
from .estimate import NOTHING_YET, Estimate, is_precise, standard_error
from .merging import check_agreement, merge_tallies
from .points import Layout, one_point, read_points, read_weights
from .steps import choose_steps


@saved
@dataclass
class Ascent:
    """The arrays that `kernels.semidiscrete.learn` updates, and the rows on which costs are centred."""

    centre: Array
    vectors: Array
    counters: Array
    tally: Array


@saved
@dataclass
class SemiDiscreteState:
    epsilon: float
    layout: Layout
    probe: Array
    #: Rows are learned in whole blocks, so results do not depend on how the stream is cut into calls.
    pending: Array
    ascent: Ascent | None = None


class SemiDiscreteOT(Solver):
    """Transport from a stream μ to weighted points ν, in constant memory.

    Maximises the semi-dual of min ⟨c, π⟩ + ε·KL(π | μ⊗ν) by averaged SGD: Algorithm 2 of Genevay,
    Cuturi, Peyré and Bach, "Stochastic Optimization for Large-scale Optimal Transport" (2016).

    Parameters
    ----------
    support
        The points of ν, shape (m, d).
    weights
        Their masses, shape (m,), normalised to sum to 1. Equal by default.
    epsilon
        The regularisation, in the units of the cost; 0 for none. By default a tenth of the spread
        of the costs among the support. `epsilon_` holds the value in use.
    cost
        "sqeuclidean", "euclidean", "l1", "cosine", or a function from arrays of shapes (n, d) and
        (m, d) to one of shape (n, m).
    half_life
        Rows after which a row counts half as much. None converges on a stationary stream.
    seed
        Accepted as by every model. This solver draws no random numbers.
    step
        C in the paper's rule: one row at a time from v = 0, steps of C/√k and a plain average.
        By default the steps follow the data.

    Examples
    --------
    >>> import numpy as np
    >>> ot = SemiDiscreteOT([[-1.0], [1.0]], weights=[0.25, 0.75], epsilon=0)
    >>> ot.learn_many(np.random.default_rng(0).uniform(-1, 1, (100_000, 1)))
    >>> ot.transform_many([[-0.6], [-0.4]]).ravel()
    array([-1.,  1.])
    >>> round(ot.estimate().value, 2)
    0.58
    """

    _state: SemiDiscreteState
    _ground: Ground | None
    _settled: tuple[Ascent, Ground] | None

    def __init__(
        self,
        support: Rows,
        weights: Any = None,
        epsilon: float | None = None,
        cost: Cost = "sqeuclidean",
        half_life: float | None = None,
        seed: int | None = None,
        *,
        step: float | None = None,
    ) -> None:
        check_optional("epsilon", epsilon)
        check_optional("half_life", half_life, 1)
        check_optional("seed", seed, whole=True)
        check_optional("step", step, above=True)
        points, layout = read_points(support, None)
        if not len(points):
            raise InputError("the support is empty")
        masses = read_weights("weights", weights, len(points))
        self.support = points.copy()
        self.weights = None if weights is None else np.array(weights, float)
        self.epsilon, self.cost, self.half_life, self.seed, self.step = epsilon, cost, half_life, seed, step

        self._held = masses > 0
        self._masses = masses[self._held]
        self._targets = embed(cost, self.support)[self._held]
        spans = np.ptp(self._targets, axis=0)
        self._extent = float(np.where(spans > ROUNDING * np.abs(self._targets[0]), spans, 0).max())
        self._steps = choose_steps(Ground(cost, self._targets), self._masses)
        chosen = 0.1 * self._steps.spread if epsilon is None else float(epsilon)
        self._restore(SemiDiscreteState(chosen, layout, self._probe_cost(points), points[:0].copy()))

    def learn_one(self, x: Row) -> None:
        self.learn_many(one_point(x, self._state.layout))

    def learn_many(self, rows: Rows) -> None:
        state = self._state
        points, layout = read_points(rows, state.layout)
        points = embed(self.cost, points)
        self._try_cost(points, self._targets)
        points = without_wild(points, self._targets[0], self._extent)
        state.layout, self._settled = layout, None
        lacking = -len(state.pending) % kernel.BLOCK
        state.pending, points = np.concatenate([state.pending, points[:lacking]]), points[lacking:]
        if len(state.pending) % kernel.BLOCK:
            return
        whole = len(points) - len(points) % kernel.BLOCK
        for part in (state.pending, points[:whole]):
            if len(part):
                if state.ascent is None or self._ground is None:
                    state.ascent, self._ground = self._start(part[: kernel.BLOCK])
                self._climb(state.ascent, self._ground, part)
        state.pending = points[whole:].copy()

    @property
    def epsilon_(self) -> float:
        """The ε in use."""
        return self._state.epsilon

    @property
    def potential(self) -> Array:
        """The averaged dual potential v, one number per support point, with Σ ν·v = 0."""
        if (settled := self._settle()) is None:
            return np.zeros(len(self.support))
        ascent, ground = settled
        held = ground.shift + ground.unit * ascent.vectors[kernel.AVERAGE]
        potential = np.zeros(len(self.support))
        potential[self._held] = held - self._masses @ held
        return potential

    def estimate(self) -> Estimate:
        if (settled := self._settle()) is None:
            return NOTHING_YET
        ascent, ground = settled
        value = float(ascent.tally[tally.MEAN] + self._masses @ ground.shift)
        error = float(np.abs(ascent.vectors[kernel.MARGINAL] - self._masses).sum())
        if not (seen := int(ascent.counters[kernel.SEEN] - ascent.counters[kernel.INHERITED])):
            return NOTHING_YET
        stderr = standard_error(ascent.tally)
        converged = error < 0.1 and seen >= 4 * kernel.BLOCK and is_precise(value, stderr, self.epsilon_)
        return Estimate(value, stderr, error, seen, converged)

    def assign_many(self, rows: Rows) -> Array:
        """The share of each row that goes to each support point: shape (n, m), rows summing to 1."""
        points, _ = read_points(rows, self._state.layout)
        shares = np.zeros((len(points), len(self.support)))
        for block, part in self._shares(points):
            shares[block, self._held] = part
        return shares

    def transform_many(self, rows: Rows) -> Array:
        """The barycentric map: the mean of the support points to which each row goes, shape (n, d)."""
        points, _ = read_points(rows, self._state.layout)
        targets, moved = self.support[self._held], np.empty_like(points)
        for block, shares in self._shares(points):
            moved[block] = targets[0] + shares @ (targets - targets[0])
        return moved

    def clone(self, new_params: dict[str, Any] | None = None, include_attributes: bool = False) -> Self:
        clone = super().clone(new_params, include_attributes)
        if "support" not in (new_params or {}):
            clone._state.layout = self._state.layout
        if not new_params:
            clone._state.epsilon = self.epsilon_
        return clone

    @property
    def _layout(self) -> Layout:
        return self._state.layout

    def _branch(self, count: int) -> Self:
        """A start for each of `count` shards: this solver's potential, with no rows to its name."""
        branch = self.clone()
        if settled := self._settle():
            ascent = copy.deepcopy(settled[0])
            ascent.counters[kernel.INHERITED], ascent.tally[:] = ascent.counters[kernel.SEEN], 0
            branch._restore(replace(branch._state, ascent=ascent))
        return branch

    def _merged(self, parts: list["SemiDiscreteOT"]) -> Self:
        settled = [each for part in parts if (each := part._settle())]
        rows = np.array([part.estimate().n for part in parts])
        shares, (ascent, ground) = rows / rows.sum(), settled[0]
        potentials = np.array([part.potential[self._held] for part in parts])
        check_agreement(potentials, shares, ascent.counters[kernel.SPREAD] * ground.unit + self.epsilon_)
        # Each part centred its costs on its own first rows, so all are brought to the first one's terms.
        potential = (shares @ potentials - ground.shift) / ground.unit
        vectors = np.average([each.vectors for each, _ in settled], axis=0, weights=shares)
        vectors[[kernel.ITERATE, kernel.AVERAGE]] = potential - self._masses @ potential
        vectors[kernel.TYPICAL] = ascent.vectors[kernel.TYPICAL]
        running = merge_tallies([each.tally for each, _ in settled], shares)
        running[tally.MEAN] = shares @ [part.estimate().value for part in parts] - self._masses @ ground.shift
        counters = np.array([rows.sum(), ascent.counters[kernel.SPREAD], 0.0])
        merged = self.clone()
        merged._restore(replace(merged._state, ascent=Ascent(ascent.centre, vectors, counters, running)))
        return merged

    def _shares(self, points: Array) -> Iterator[tuple[slice, Array]]:
        if (settled := self._settle()) is None:
            ground = Ground(self.cost, self._targets)
            potential = -ground.shift / ground.unit
        else:
            ground, potential = settled[1], settled[0].vectors[kernel.AVERAGE]
        points = embed(self.cost, points)
        for block in ground.blocks(points):
            core, _ = ground.core(points[block])
            yield block, ground.assign(core, potential, self._masses, self.epsilon_ / ground.unit)[0]

    def _start(self, rows: Array) -> tuple[Ascent, Ground]:
        """Centre the costs on the first rows, and balance the potential on them, coarsely."""
        centre = typical_rows(self.cost, rows)
        ground = Ground(self.cost, self._targets, centre)
        core, _ = ground.core(rows)
        spread, typical = ground.spread(core)
        spread = spread or self._steps.spread / ground.unit or 1.0
        potential = -ground.shift / ground.unit
        if self.step is None:
            potential, shares = typical.astype(float), np.full(len(rows), 1 / len(rows))
            for blur in np.maximum(spread * np.geomspace(2, 0.3, 12), self.epsilon_ / ground.unit):
                received, _ = sweep(core, shares, ground.scores(potential, self._masses, blur), blur)
                potential += blur * np.clip(np.log(self._masses / received[: len(potential)]), -3, 3)
        potential -= self._masses @ potential
        vectors = np.array([potential, potential, self._masses, typical])
        return Ascent(centre, vectors, np.array([0.0, spread, 0.0]), np.zeros(tally.SIZE)), ground

    def _climb(self, ascent: Ascent, ground: Ground, rows: Array) -> None:
        half_life = float(self.half_life or math.inf)
        batch = 1 if self.step else 2 ** int(math.log2(min(max(half_life / 64, 1), 32)))
        # Between kernel calls Python can take a signal, and a user's costs take bounded memory.
        size = kernel.BLOCK * (1 if callable(self.cost) else 1024)
        for start in range(0, len(rows), size):
            kernel.learn(
                ground.kernel_rows(rows[start : start + size]),
                *(ground.kind, ground.centres, ground.factor, ground.panels, ground.unit),
                *(self._masses, self.epsilon_ / ground.unit, (self.step or 0) / ground.unit, half_life, batch),
                *(self._steps.gap, self._steps.modes, ascent.vectors, ascent.counters, ascent.tally),
            )

    def _settle(self) -> tuple[Ascent, Ground] | None:
        """The state as it would be with the pending rows learned."""
        if self._settled is None:
            state = self._state
            if state.ascent is not None and self._ground is not None:
                self._settled = copy.deepcopy(state.ascent), self._ground
            elif len(state.pending):
                self._settled = self._start(state.pending)
            else:
                return None
            self._climb(*self._settled, state.pending)
        return self._settled

    def _restore(self, state: SemiDiscreteState) -> None:
        self._check_cost(self.support, state.probe)
        self._state = state
        self._ground = Ground(self.cost, self._targets, state.ascent.centre) if state.ascent else None
        self._settled = None
