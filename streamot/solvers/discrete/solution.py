"""A solved problem between two finite clouds, and what can be asked of it without its dense plan."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ...errors import InputError, check_number, check_optional, warn
from ...kernels.jit import Array
from ...kernels.softmin import draw, largest_shares
from ...storage.model import Result
from ...storage.older.formats import INCOMPLETE_SOLUTION
from ...storage.schemas import saved
from ...tables.points import Layout, read_points
from ...tables.rows import Rows
from ..costs import Cost, check_probe, embed, exact_costs, is_cosine, probe_cost
from ..marginal import Marginal
from ..targets import Targets
from .gradient import gradient_of
from .matrix import CostMatrix


@saved("DiscreteProblem")
@dataclass(frozen=True, eq=False)
class Problem:
    """The points as they were given, and their masses. There is no `layout` if they only number a matrix's rows."""

    cost: Cost
    x: Array
    y: Array
    x_masses: Array
    y_masses: Array
    layout: Layout | None
    probe: Array

    @cached_property
    def sources(self) -> Array:
        """x as the cost sees it."""
        return embed(self.cost, self.x)

    @cached_property
    def held(self) -> Array:
        """The places of the points of y that have mass. Only those are targets."""
        return np.flatnonzero(self.y_masses)

    @cached_property
    def targets(self) -> Targets:
        y = Marginal(embed(self.cost, self.y)[self.held], self.y_masses[self.held])
        return Targets(self.cost, y, self.sources[self.x_masses > 0])


@saved("MovedMass")
@dataclass(frozen=True, eq=False)
class Moved:
    """Where mass need not be kept: what each point has `sent` or `received`, and the total masses of x and of y."""

    sent: Array
    received: Array
    x_total: float
    y_total: float


@saved("Solution", _problem="problem", _potential="potential", _moved="moved")
@dataclass(frozen=True, eq=False)
class Solution(Result):
    """The result of `solve_discrete` between n points x and m points y.

    The plan is π = μ⊗ν·exp((u ⊕ v − c)/ε), and only `plan` builds it whole. The other methods compute it a few rows at
    a time, which takes one pass over the costs. A solution keeps a copy of its points, and can be pickled or written
    with `save`.

    Attributes
    ----------
    value
        min ⟨c, π⟩ + ε·KL(π | μ⊗ν).
    u
        The dual potential on x, shape (n,).
    v
        The dual potential on y, shape (m,).
    marginal_error
        The L1 error of the plan's second marginal. Its first marginal is exact.
    converged
        Whether that error is within the tolerance, and rounding cannot have spoilt the value.
    passes
        The number of passes over the costs.
    method
        The method that made the last pass: "sinkhorn" or "sag".
    epsilon
        The regularisation that was used.
    mass
        The plan's total mass, which is 1 unless the problem is unbalanced or partial.

    Examples
    --------
    >>> import streamot
    >>> solution = streamot.solve_discrete([[0.0], [1.0]], [[2.0], [1.0]], epsilon=0.01)
    >>> round(solution.transport_cost, 2), solution.match(), solution.top(1)[0].ravel()
    (1.0, array([1, 0]), array([1, 0]))
    >>> solution.transform_many([[0.1]]).round(2)
    array([[1.]])
    >>> solution.gradient()[0].round(2).ravel()
    array([-1., -1.])
    """

    value: float
    u: Array
    v: Array
    marginal_error: float
    converged: bool
    passes: int
    method: str
    epsilon: float
    _problem: Problem = field(repr=False)
    #: v on the targets, up to a constant. Giving it a mean of 0 would round away the near points beside a far one.
    _potential: Array = field(repr=False)
    mass: float = 1.0
    _moved: Moved | None = field(default=None, repr=False)

    def plan(self) -> Array:
        """Return the dense plan π, of shape (n, m)."""
        problem = self._problem
        matrix = np.zeros((len(problem.x), len(problem.y)))
        for block, part in self._plan_blocks():
            matrix[block, problem.held] = part
        return matrix

    def _plan_blocks(self) -> Iterator[tuple[slice, Array]]:
        problem = self._problem
        sent = self._moved.sent if self._moved else problem.x_masses
        for block, shares in problem.targets.shares(problem.sources, self._potential, self.epsilon):
            shares *= sent[block, None]
            yield block, shares

    def left_behind(self) -> tuple[Array, Array]:
        """Score the points by how much of them unbalanced or partial transport does not move.

        Returns
        -------
        in_x, in_y : ndarrays of shapes (n,) and (m,)
            The share of each point's mass that is not moved. A point near 1 is an outlier. Under `unbalanced` the share
            is negative for a point that gives or gets more than its mass. It is 0 for a point without mass.
        """
        problem, moved = self._problem, self._moved
        if moved is None:
            return np.zeros(len(problem.x)), np.zeros(len(problem.y))
        sides = (moved.sent, moved.x_total * problem.x_masses), (moved.received, moved.y_total * problem.y_masses)
        x, y = (1 - np.divide(part, whole, np.ones(len(part)), where=whole > 0) for part, whole in sides)
        return x, y

    @cached_property
    def transport_cost(self) -> float:
        """⟨c, π⟩: what the plan costs, without the regulariser."""
        problem, total = self._problem, 0.0
        targets = problem.targets
        for block, part in self._plan_blocks():
            if len(targets.far):
                total += np.einsum(
                    "ij,ij", part, exact_costs(problem.cost, problem.sources[block], targets.marginal.points)
                )
            else:
                core, offsets = targets.core(problem.sources[block])
                total += targets.unit * np.einsum("ij,ij", part, core[:, : part.shape[1]], dtype=float)
                total += part.sum(axis=1) @ offsets + part.sum(axis=0) @ targets.shift
        return float(total)

    def transform_many(self, rows: Rows) -> Array:
        """Apply the barycentric map, also to rows that the solver has not seen.

        Parameters
        ----------
        rows
            Shape (k, d).

        Returns
        -------
        ndarray of shape (k, d)
            For each row, the mean of the points of y to which its mass goes.
        """
        problem = self._with_points("map")
        points, y = embed(problem.cost, read_points(rows, problem.layout)[0]), problem.y[problem.held]
        moved, origin = np.empty_like(points), np.median(y, axis=0)
        y -= origin
        for block, shares in problem.targets.shares(points, self._potential, self.epsilon):
            moved[block] = origin + shares @ y
        return moved

    def match(self, seed: int | None = 0) -> Array:
        """Pair each row of x with a row of y, which is drawn at random by the row's shares.

        Parameters
        ----------
        seed
            The same seed gives the same result. With None, each call draws anew.

        Returns
        -------
        ndarray of shape (n,)
            Indices into y. Two rows may get the same one.
        """
        check_optional("seed", seed, whole=True)
        return self._drawn(self._problem.sources, np.random.default_rng(seed).random(len(self._problem.x)))

    def _drawn(self, points: Array, uniforms: Array) -> Array:
        problem, targets = self._problem, self._problem.targets
        blocks = targets.reduced(points, self._potential, self.epsilon)
        chosen = [draw(core, scores, self.epsilon / targets.unit, uniforms[block]) for block, core, scores, _ in blocks]
        return problem.held[np.concatenate(chosen)]

    def top(self, k: int) -> tuple[Array, Array]:
        """Find the k points of y that get most of each row of x.

        Parameters
        ----------
        k
            How many points to return for each row.

        Returns
        -------
        indices, shares : ndarray of shape (n, k)
            Indices into y, and the share of the row that each point gets.
        """
        check_number("k", k, 1, whole=True)
        problem = self._problem
        if k > len(problem.held):
            raise InputError(f"k is {k}, but only {len(problem.held)} points of y have mass")
        targets, places, shares = (
            problem.targets,
            np.zeros((len(problem.x), k), np.int64),
            np.empty((len(problem.x), k)),
        )
        for block, core, scores, _ in targets.reduced(problem.sources, self._potential, self.epsilon):
            largest_shares(core, scores, self.epsilon / targets.unit, places[block], shares[block])
        return problem.held[places], shares

    def gradient(self) -> tuple[Array, Array]:
        """Differentiate `value` with respect to the points, at a fixed ε.

        Returns
        -------
        in_x, in_y : ndarrays of shapes (n, d) and (m, d)
            The gradients with respect to x and to y.
        """
        problem = self._with_points("gradient")
        in_y = np.zeros(problem.y.shape)
        in_x, in_y[problem.held] = gradient_of(problem.cost, problem.x, problem.y[problem.held], self._plan_blocks())
        return in_x, in_y

    def _with_points(self, wanted: str) -> Problem:
        if self._problem.layout is None:
            raise InputError(f"a solution for a cost matrix has no points, and so no {wanted}")
        return self._problem

    def _stored(self) -> tuple[dict[str, Any], "Solution"]:
        """A user's function goes with the settings, since no state can hold it."""
        if isinstance(cost := self._problem.cost, CostMatrix):
            return {"cost": "matrix"}, self
        return {"cost": cost}, replace(self, _problem=replace(self._problem, cost=""))

    def _restored(self, settings: dict[str, Any]) -> "Solution":
        if isinstance((problem := self._problem).cost, CostMatrix):
            return self
        check_probe(settings["cost"], problem.x, problem.probe)
        return replace(self, _problem=replace(problem, cost=settings["cost"]))

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """Until format 4, a pickle held the attributes, among them a function that made the plan."""
        ground, rows, order, x_masses, y_masses, v, _ = attributes.pop("_plan").args
        cost, layout = ground.cost, cast(Layout | None, Layout(rows.shape[1]))
        x, y = np.tile(rows[0], (len(x_masses), 1)), np.tile(ground.targets[0], (len(y_masses), 1))
        x[order], y[y_masses > 0] = rows, ground.targets
        if getattr(getattr(cost, "func", None), "stored_as", None) == "_look_up":
            cost = CostMatrix.read(*cost.args)
            (x, y), layout = cost.points, None
        elif is_cosine(cost) or len(order) < len(x):
            warn(INCOMPLETE_SOLUTION)
        problem = Problem(cost, x, y, x_masses, y_masses, layout, probe_cost(cost, x))
        vars(self).update(attributes, _problem=problem, _potential=ground.shift + ground.unit * v)


def layout_of(solution: Solution) -> Layout | None:
    return solution._problem.layout  # noqa: SLF001 - of this module


def draw_for(solution: Solution, rows: Rows, uniforms: Array) -> Array:
    """As `Solution.match`, for any rows."""
    problem = solution._with_points("match")  # noqa: SLF001
    return solution._drawn(embed(problem.cost, read_points(rows, problem.layout)[0]), uniforms)  # noqa: SLF001
