"""Optimal transport between two finite clouds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError, check_number, check_optional, warn
from ...kernels.jit import Array
from ...storage.older.modules import former_names
from ...tables.points import Layout, read_points, read_weights
from ...tables.rows import Rows, count_rows
from ..costs import Cost, embed, probe_cost
from ..marginal import Marginal
from ..settings import check_epsilon
from ..sinkhorn import Point, SemiDual, iterate, sinkhorn
from ..targets import Targets, c_transform
from .matrix import CostMatrix
from .sag import sag
from .solution import Problem, Solution
from .start import cold_start, warm_start

__getattr__ = former_names(__name__)

#: Passes that Sinkhorn gets before "auto" tries SAG against it.
_RACE = 40
#: The fewest mini-batches in a pass of SAG.
_BATCHES = 24
#: The default ε, as a share of the spread of the costs.
_DEFAULT_BLUR = 0.1
#: A value has converged only if rounding, and the mass that far points lack, can change it by under this share.
_MOST_DOUBT = 0.01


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
    init: Solution | Array | None = None,
) -> Solution:
    """Solve min ⟨c, π⟩ + ε·KL(π | μ⊗ν) between weighted points.

    By SAG (Algorithm 1 of Genevay, Cuturi, Peyré and Bach, 2016) or by stabilised Sinkhorn.

    Parameters
    ----------
    x, y
        Points of shapes (n, d) and (m, d), or sources from `read`. Leave them out if `cost` is a matrix.
    x_weights, y_weights
        Their masses, each normalised to sum to 1. Equal by default.
    epsilon
        The regularisation, above 0. By default a tenth of the spread of the costs.
    cost
        As for `SemiDiscreteOT`, or a matrix of shape (n, m), in which infinity forbids a pair. So does
        the absence of a pair from a SciPy sparse matrix.
    method
        "sag", "sinkhorn", or "auto": Sinkhorn, unless it is slow and SAG then measures faster.
    tol
        The marginal error at which to stop. Rounding puts a floor near 1e-6; the solver warns if it stalls there.
    seed
        For the mini-batches of SAG.
    step
        SAG's step as a multiple of the paper's 1/L, from v = 0 and with no safeguard.
    init
        A warm start: the `Solution` of a similar problem, or a potential on y of shape (m,).

    Examples
    --------
    >>> solution = solve_discrete([[0.0], [1.0]], [[1.0], [2.0]], epsilon=0.01)
    >>> round(solution.value, 2), solution.converged
    (1.01, True)
    >>> solution.plan().round(2)
    array([[0.5, 0. ],
           [0. , 0.5]])
    """
    settings = Settings(epsilon, method, tol, seed, max_passes, step)
    if isinstance(cost, str) or callable(cost):
        if x is None or y is None:
            raise InputError("give both x and y, or a matrix as cost")
        first, layout = read_points(x, None)
        second, _ = read_points(y, layout if len(first) else None)
        return _solve(settings, _problem(cost, first.copy(), second.copy(), x_weights, y_weights, layout), init)
    rows, columns = (matrix := CostMatrix.read(cost)).points
    if any(side is not None and count_rows(side) != count for side, count in zip((x, y), matrix.shape, strict=True)):
        raise InputError(f"the cost matrix has shape {matrix.shape}, which does not match x and y")
    return _solve_matrix(settings, _problem(matrix, rows, columns, x_weights, y_weights, None), matrix, init)


def _problem(cost: Cost, x: Array, y: Array, x_weights: Any, y_weights: Any, layout: Layout | None) -> Problem:
    if not len(x) or not len(y):
        raise InputError(f"{'y' if len(x) else 'x'} is empty")
    masses = read_weights("x_weights", x_weights, len(x)), read_weights("y_weights", y_weights, len(y))
    return Problem(cost, x, y, *masses, layout, probe_cost(cost, x) if layout else np.empty(0))


def _solve_matrix(settings: Settings, problem: Problem, matrix: CostMatrix, init: Solution | Array | None) -> Solution:
    """Forbidden pairs get a finite cost that no plan should want to pay. If one does, they were not to be avoided."""
    if (allowed := matrix.allowed_costs()) is not None:
        epsilon = settings.epsilon or _DEFAULT_BLUR * (float(allowed.std()) or 1)
        bounded = replace(problem, cost=(costs := matrix.with_stand_ins(allowed, epsilon)))
        solution, dearest = _solve(replace(settings, epsilon=epsilon), bounded, init), allowed.max()
        blocks = bounded.targets.shares(problem.x, solution.v[problem.held], epsilon)
        strayed = sum(
            problem.x_masses[block]
            @ (shares * (costs(problem.x[block], problem.y[problem.held]) > dearest)).sum(axis=1)
            for block, shares in blocks
        )
        if strayed <= settings.tol:
            return solution
        if not matrix.is_finite:
            raise InputError(f"the cost matrix allows no plan: {strayed:.2g} of the mass has only forbidden pairs left")
    return _solve(settings, problem, init)


def _solve(settings: Settings, problem: Problem, init: Solution | Array | None) -> Solution:
    random, mu, nu = np.random.default_rng(settings.seed or 0), problem.x_masses, problem.y_masses
    order, y = random.permutation(np.flatnonzero(mu)), embed(problem.cost, problem.y)
    x = Marginal(problem.sources[order], mu[order])
    dual = SemiDual(ground := Targets(problem.cost, Marginal(y[problem.held], nu[problem.held]), x.points), x, _BATCHES)
    spread, typical = ground.spread(ground.core(x.points[:64])[0])
    epsilon = float(settings.epsilon or _DEFAULT_BLUR * (spread or 1) * ground.unit)
    blur = epsilon / ground.unit

    if init is not None:
        start, _ = ground.in_core_units(warm_start(init, problem, dual))
    elif settings.step:
        # The paper does not count the pass that measures its start.
        start, dual.passes = -ground.shift / ground.unit, -1
    else:
        start = cold_start(dual, typical.astype(float), spread, blur, settings.max_passes // 2)
    method, point = _maximise(settings, dual, dual.at(start, blur), blur, random)

    u, v, (on_rows, potential) = np.zeros(len(mu)), np.zeros(len(nu)), dual.potentials(point)
    u[order], v[problem.held] = on_rows, potential
    if len(order) < len(mu):
        u[mu == 0] = ground.soft_minima(problem.sources[mu == 0], potential, epsilon)
    if not nu.all():
        v[nu == 0] = c_transform(problem.cost, epsilon, 1, y[nu == 0], x, on_rows)
    level = dual.y.value(potential)
    value = x.value(on_rows) + level
    converged = _has_converged(settings, dual, point, abs(value) + epsilon)
    passes = round(dual.passes)
    return Solution(value, u + level, v - level, point.error, converged, passes, method, epsilon, problem, potential)


def _maximise(
    settings: Settings, dual: SemiDual, point: Point, blur: float, random: np.random.Generator
) -> tuple[str, Point]:
    """The method that took the last step, and where it ended."""
    steps = {
        "sinkhorn": lambda start: sinkhorn(dual, start, blur),
        "sag": lambda start: sag(dual, start, blur, random, settings.step),
    }

    def done(point: Point) -> bool:
        return point.error <= settings.tol and dual.astray(point) <= settings.tol * (abs(point.value) + blur + 1)

    if (method := settings.method) == "auto":
        method, point, points = _race(dual, steps, point, done, settings)
    else:
        points = steps[method](point)
    return method, iterate(dual, points, point, done, settings.max_passes)


def _has_converged(settings: Settings, dual: SemiDual, point: Point, scale: float) -> bool:
    """Warn of what more passes cannot mend."""
    if point.error > settings.tol:
        if dual.passes < settings.max_passes:
            warn(
                f"the marginal error stalled at {point.error:.1g}, above tol={settings.tol:g}: "
                f"that is the limit of float32 here"
            )
        return False
    if (doubt := dual.ground.unit * (dual.astray(point) + dual.rounding(point))) <= _MOST_DOUBT * scale:
        return True
    warn(
        f"the value may be off by {doubt:.2g}, because some points lie so far from the others; "
        "leave those out, or raise epsilon"
    )
    return False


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
