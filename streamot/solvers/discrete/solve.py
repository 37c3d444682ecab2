"""Optimal transport between two finite clouds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError, check_number, check_optional, warn
from ...kernels.jit import Array
from ...tables.points import LARGEST, read_points, read_weights
from ...tables.rows import Rows
from ..costs import Cost, Ground, embed, mirrored
from ..marginal import Marginal
from ..settings import check_epsilon
from ..sinkhorn import Point, SemiDual, anneal, iterate, sinkhorn
from .forbidden import forbidden_pairs, with_stand_ins
from .sag import sag

#: Passes that Sinkhorn gets before "auto" tries SAG against it.
_RACE = 40
#: The default ε, as a share of the spread of the costs.
_DEFAULT_BLUR = 0.1


@dataclass(frozen=True)
class Settings:
    epsilon: float | None
    method: str
    tol: float
    seed: int | None
    max_passes: int
    step: float | None

    def __post_init__(self) -> None:
        check_epsilon(self.epsilon)
        check_number("tol", self.tol, above=True)
        check_number("max_passes", self.max_passes, 1, whole=True)
        check_optional("seed", self.seed, whole=True)
        check_optional("step", self.step, above=True)
        if self.method not in ("auto", "sag", "sinkhorn") or (self.step and self.method != "sag"):
            raise InputError(
                f"method must be 'auto', 'sag' or 'sinkhorn', and 'sag' to take a step; got {self.method!r}"
            )


@dataclass(frozen=True, eq=False)
class Solution:
    """`value` is min ⟨c, π⟩ + ε·KL(π | μ⊗ν), and π = μ⊗ν·exp((u ⊕ v − c)/ε).

    `marginal_error` is the L1 error of π's second marginal; its first is exact. `passes` counts
    sweeps over the costs, and `method` names the one that made the last.
    """

    value: float
    u: Array
    v: Array
    marginal_error: float
    converged: bool
    passes: int
    method: str
    epsilon: float
    _plan: Callable[[], Array] = field(repr=False)

    def plan(self) -> Array:
        """π, of shape (len(x), len(y))."""
        return self._plan()


def solve_discrete(
    x: Rows = None,
    y: Rows = None,
    x_weights: Any = None,
    y_weights: Any = None,
    epsilon: float | None = None,
    cost: Cost | Array = "sqeuclidean",
    method: str = "auto",
    tol: float = 1e-3,
    seed: int | None = None,
    *,
    max_passes: int = 10_000,
    step: float | None = None,
) -> Solution:
    """Solve min ⟨c, π⟩ + ε·KL(π | μ⊗ν) between weighted points.

    By SAG (Algorithm 1 of Genevay, Cuturi, Peyré and Bach, 2016) or by stabilised Sinkhorn.

    Parameters
    ----------
    x, y
        Points of shapes (n, d) and (m, d). Leave them out if `cost` is a matrix.
    x_weights, y_weights
        Their masses, each normalised to sum to 1. Equal by default.
    epsilon
        The regularisation, above 0. By default a tenth of the spread of the costs.
    cost
        As for `SemiDiscreteOT`, or a matrix of shape (n, m), in which infinity forbids a pair.
    method
        "sag", "sinkhorn", or "auto": Sinkhorn, unless it is slow and SAG then measures faster.
    tol
        The marginal error at which to stop. Rounding puts a floor near 1e-6; the solver warns if it stalls there.
    seed
        For the mini-batches of SAG.
    step
        SAG's step as a multiple of the paper's 1/L, from v = 0 and with no safeguard.

    Examples
    --------
    >>> solution = solve_discrete([[0.0], [1.0]], [[1.0], [2.0]], epsilon=0.01)
    >>> round(solution.value, 2), solution.converged
    (1.01, True)
    >>> solution.plan().round(2)
    array([[0.5, 0. ],
           [0. , 0.5]])
    """
    solve = partial(_solve, Settings(epsilon, method, tol, seed, max_passes, step), x_weights, y_weights)
    if isinstance(cost, str) or callable(cost):
        return solve(epsilon, *_read_points(x, y, cost))
    matrix = _read_matrix(x, y, cost)
    if (forbidden := forbidden_pairs(matrix)).any():
        if forbidden.all():
            raise InputError("the cost matrix forbids every pair")
        blur = epsilon or _DEFAULT_BLUR * (float(matrix[~forbidden].std()) or 1)
        solution = solve(blur, *_by_number(with_stand_ins(matrix, forbidden, blur)))
        if (strayed := solution.plan()[forbidden].sum()) <= tol:
            return solution
        if np.isinf(matrix).any():
            raise InputError(f"the cost matrix allows no plan: {strayed:.2g} of the mass has only forbidden pairs left")
    return solve(epsilon, *_by_number(matrix))


def _solve(
    settings: Settings, x_weights: Any, y_weights: Any, epsilon: float | None, x: Array, y: Array, cost: Cost
) -> Solution:
    method, tol, max_passes, step = settings.method, settings.tol, settings.max_passes, settings.step
    mu, nu = read_weights("x_weights", x_weights, len(x)), read_weights("y_weights", y_weights, len(y))
    random = np.random.default_rng(settings.seed or 0)
    order, held = random.permutation(np.flatnonzero(mu)), nu > 0
    rows = x[order]
    problem = SemiDual(Ground(cost, y[held], rows), Marginal(rows, mu[order]), Marginal(y[held], nu[held]), 24)
    ground = problem.ground
    spread, typical = ground.spread(ground.core(rows[:64])[0])
    epsilon = float(epsilon or _DEFAULT_BLUR * (spread or 1) * ground.unit)
    blur = epsilon / ground.unit

    if step:
        point, problem.passes = problem.at(-ground.shift / ground.unit, blur), 0
    else:
        point = problem.at(anneal(problem, typical.astype(float), spread, blur, max_passes // 2), blur)
    steps = {
        "sinkhorn": lambda start: sinkhorn(problem, start, blur),
        "sag": lambda start: sag(problem, start, blur, random, step),
    }

    def done(point: Point) -> bool:
        return point.error <= tol

    if method == "auto":
        method, point, points = _race(problem, steps, point, done, settings)
    else:
        points = steps[method](point)
    point = iterate(problem, points, point, done, max_passes)
    if point.error > tol and problem.passes < max_passes:
        warn(f"the marginal error stalled at {point.error:.1g}, above tol={tol:g}: that is the limit of float32 here")

    v = np.zeros(len(y))
    v[held] = ground.shift + ground.unit * point.v
    v[held] -= nu[held] @ v[held]
    u = np.zeros(len(x))
    u[order] = point.minima * ground.unit + problem.offsets + nu[held] @ ground.shift
    if len(order) < len(x):
        u[mu == 0] = ground.soft_minima(x[mu == 0], v[held], nu[held], epsilon)
    if not held.all():
        v[~held] = Ground(mirrored(cost), rows, y[held]).soft_minima(y[~held], u[order], mu[order], epsilon)

    plan = partial(_plan, ground, rows, order, mu, nu, point.v, blur)
    value = float(mu @ u)
    converged = bool(point.error <= tol and np.isfinite(value))
    return Solution(value, u, v, point.error, converged, int(problem.passes), method, epsilon, plan)


def _plan(ground: Ground, rows: Array, order: Array, mu: Array, nu: Array, v: Array, blur: float) -> Array:
    """`rows` are x[order], and the ground's targets are the points of y that have mass."""
    matrix, held = np.zeros((len(mu), len(nu))), nu > 0
    for block in ground.blocks(rows):
        shares, _ = ground.assign(ground.core(rows[block])[0], v, nu[held], blur)
        matrix[np.ix_(order[block], held)] = mu[order[block], None] * shares
    return matrix


def _look_up(matrix: Array, i: Array, j: Array) -> Array:
    return matrix[i[:, 0].astype(int)][:, j[:, 0].astype(int)]


def _read_points(x: Rows, y: Rows, cost: Cost) -> tuple[Array, Array, Cost]:
    if x is None or y is None:
        raise InputError("give both x and y, or a matrix as cost")
    first, layout = read_points(x, None)
    second, _ = read_points(y, layout if len(first) else None)
    _check_filled(len(first), len(second))
    return embed(cost, first), embed(cost, second), cost


def _read_matrix(x: Rows, y: Rows, cost: Array) -> Array:
    given = np.asarray(cost)
    # Infinity, and the largest floats that stand for it, are no fault in a matrix of costs.
    endless = given >= np.float64(LARGEST) if given.dtype.kind == "f" and given.ndim == 2 else np.False_
    matrix, _ = read_points(np.where(endless, 0, given) if endless.any() else given, None)
    if any(side is not None and len(side) != count for side, count in zip((x, y), matrix.shape, strict=True)):
        raise InputError(f"the cost matrix has shape {matrix.shape}, which does not match x and y")
    _check_filled(*matrix.shape)
    return np.where(endless, np.inf, matrix) if endless.any() else matrix


def _check_filled(first: int, second: int) -> None:
    if not first or not second:
        raise InputError(f"{'y' if first else 'x'} is empty")


def _by_number(matrix: Array) -> tuple[Array, Array, Cost]:
    """A matrix as points that are row and column numbers, and a cost that looks them up."""
    first, second = (np.arange(count, dtype=float)[:, None] for count in matrix.shape)
    return first, second, partial(_look_up, matrix)


def _race(
    problem: SemiDual,
    steps: dict[str, Callable[[Point], Iterator[Point]]],
    point: Point,
    done: Callable[[Point], bool],
    settings: Settings,
) -> tuple[str, Point, Iterator[Point]]:
    """Give both methods the same start and passes, and keep the one that gains more."""

    def run(points: Iterator[Point], start: Point, passes: float) -> Point:
        return iterate(problem, points, start, done, min(problem.passes + passes, settings.max_passes))

    start = run(points := steps["sinkhorn"](point), point, _RACE)
    if (ours := run(points, start, _RACE / 2)).error > 3 * settings.tol:
        theirs = run(rivals := steps["sag"](start), start, _RACE / 2)
        if theirs.value > ours.value and theirs.error < ours.error:
            return "sag", theirs, rivals
    return "sinkhorn", ours, points
