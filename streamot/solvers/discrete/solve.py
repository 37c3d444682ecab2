"""Optimal transport between two finite clouds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError, check_number, check_optional, warn
from ...kernels.jit import Array
from ...storage.older.modules import former_names
from ...tables.points import Layout, check_weights, read_points, read_weights
from ...tables.rows import Rows, count_rows
from ..constraint import EXACT, Capped, MarginalConstraint, Relaxation
from ..costs import Cost, embed, probe_cost, usual_spread
from ..marginal import Marginal
from ..settings import check_epsilon
from ..sinkhorn import DualPoint, SemiDual, iterate, sinkhorn
from ..targets import Targets, c_transform
from .matrix import CostMatrix
from .sag import sag
from .solution import Moved, Problem, Solution
from .start import cold_start, warm_start

__getattr__ = former_names(__name__)

#: Passes that Sinkhorn gets before "auto" tries SAG against it.
_RACE = 40
#: The fewest mini-batches in a pass of SAG.
_BATCHES = 24
#: The default ε, as a share of the spread of the costs.
_DEFAULT_BLUR = 0.1
#: A value has converged only if rounding, and the mass that far points lack, can change it by under this share.
_MOST_UNCERTAINTY = 0.01
#: A plan whose marginals are free is several times farther off than its marginal error. So it is solved to this share
#: of the tolerance, but no closer than float32 readily allows.
_RELAXED_TOL, _FINEST_TOL = 0.1, 1e-5


@dataclass(frozen=True)
class Settings:
    epsilon: float | None
    method: str
    tol: float
    seed: int | None
    max_passes: int
    step: float | None
    relaxation: Relaxation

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
        if self.method == "sag" and self.relaxation.name:
            raise InputError(f"the method 'sag' cannot solve with {self.relaxation.name}; use 'sinkhorn'")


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
    unbalanced: float | tuple[float, float] | None = None,
    mass: float | None = None,
) -> Solution:
    """Solve optimal transport between two finite sets of weighted points.

    It solves min ⟨c, π⟩ + ε·KL(π | μ⊗ν) over the plans π with marginals μ and ν, by stabilised Sinkhorn or by the
    stochastic average gradient method (SAG).

    Parameters
    ----------
    x, y
        Points of shapes (n, d) and (m, d), or sources from `read`. Leave them out if `cost` is a matrix.
    x_weights, y_weights
        Their masses, of shapes (n,) and (m,). They are equal by default. They are normalised to sum to 1, except in
        unbalanced and partial transport.
    epsilon
        The regularisation, above 0. By default a tenth of the spread of the costs.
    cost
        The ground cost: "sqeuclidean", "euclidean", "l1", "cosine", "dot" for minus the inner product, or a function
        from arrays of shapes (n, d) and (m, d) to one of shape (n, m). It may also be a matrix of shape (n, m).
        Infinity in it forbids a pair, and so does the absence of a pair from a SciPy sparse matrix.
    method
        "sag", "sinkhorn", or "auto", which uses Sinkhorn unless that is slow and SAG proves faster.
    tol
        The marginal error at which to stop. Rounding puts a floor near 1e-6; the solver warns if it stalls there.
    seed
        Seeds the mini-batches of SAG.
    max_passes
        The most passes over the costs. A solver that runs out of them has not `converged`.
    step
        SAG's step size as a multiple of the paper's 1/L, from v = 0 and with no safeguard.
    init
        A warm start: the `Solution` of a similar problem, or a potential on y of shape (m,).
    unbalanced
        The weight ρ of the penalties ρ·KL(π₁ | μ) and ρ·KL(π₂ | ν) that replace the constraints on the marginals, in
        the units of the cost. A pair gives one for each side, and infinity keeps that side exact.
    mass
        For partial transport: the share of the lighter side that is moved. No point gives or gets more than its mass.

    Returns
    -------
    Solution
        The value and the potentials, from which it computes the plan, the map, pairs and gradients on demand.

    References
    ----------
    Genevay, Cuturi, Peyré and Bach, "Stochastic Optimization for Large-scale Optimal Transport", 2016, Algorithm 1.

    Examples
    --------
    >>> solution = solve_discrete([[0.0], [1.0]], [[1.0], [2.0]], epsilon=0.01)
    >>> round(solution.value, 2), solution.converged
    (1.01, True)
    >>> solution.plan().round(2)
    array([[0.5, 0. ],
           [0. , 0.5]])
    """
    settings = Settings(epsilon, method, tol, seed, max_passes, step, Relaxation.of(unbalanced, mass))
    if isinstance(cost, str) or callable(cost):
        if x is None or y is None:
            raise InputError("give both x and y, or a matrix as cost")
        first, layout = read_points(x, None)
        second, _ = read_points(y, layout if len(first) else None)
        problem = _problem(cost, first.copy(), second.copy(), x_weights, y_weights, layout)
        return _solve(_with_totals(settings, x_weights, y_weights), problem, init)
    rows, columns = (matrix := CostMatrix.read(cost)).points
    if any(side is not None and count_rows(side) != count for side, count in zip((x, y), matrix.shape, strict=True)):
        raise InputError(f"the cost matrix has shape {matrix.shape}, which does not match x and y")
    problem = _problem(matrix, rows, columns, x_weights, y_weights, None)
    return _solve_matrix(_with_totals(settings, x_weights, y_weights), problem, matrix, init)


def _with_totals(settings: Settings, *weights: Any) -> Settings:
    if not settings.relaxation.name:
        return settings
    x, y = (1.0 if each is None else float(check_weights("weights", each, len(each)).sum()) for each in weights)
    return replace(settings, relaxation=replace(settings.relaxation, totals=(x, y)))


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
        solution, highest = _solve(replace(settings, epsilon=epsilon), bounded, init), allowed.max()
        strayed = sum(
            part[costs(problem.x[block], problem.y[problem.held]) > highest].sum()
            for block, part in solution._plan_blocks()  # noqa: SLF001 - of this package
        )
        if strayed <= settings.tol * solution.mass:
            return solution
        if not matrix.is_finite:
            raise InputError(f"the cost matrix allows no plan: {strayed:.2g} of the mass has only forbidden pairs left")
    return _solve(settings, problem, init)


def _solve(settings: Settings, problem: Problem, init: Solution | Array | None) -> Solution:
    random, mu, nu = np.random.default_rng(settings.seed or 0), problem.x_masses, problem.y_masses
    order, (first, second) = random.permutation(np.flatnonzero(mu)), settings.relaxation.sides
    x = _marginal(problem.sources[order], mu[order], first)
    y = _marginal(embed(problem.cost, problem.y)[problem.held], nu[problem.held], second)
    dual = SemiDual(ground := Targets(problem.cost, y, x.points), x, _BATCHES)
    spread, typical = ground.spread(ground.core(x.points[:64])[0])
    epsilon = float(settings.epsilon or _DEFAULT_BLUR * (spread or 1) * ground.unit)
    if settings.relaxation.name and not settings.epsilon:
        epsilon = _DEFAULT_BLUR * usual_spread(problem.cost, x.points, y.points) or epsilon
    blur = epsilon / ground.unit

    if init is not None:
        start, _ = ground.in_core_units(warm_start(init, problem, dual))
    elif settings.step:
        # The paper does not count the pass that measures its start.
        start, dual.passes = -ground.shift / ground.unit, -1
    else:
        start = cold_start(dual, typical.astype(float), spread, blur, settings.max_passes // 2)
    method, point = _maximise(settings, dual, dual.at(start, blur), blur, random)

    minima, potential = dual.potentials(point)
    rows, level = x.response(minima, epsilon), y.mean(potential)
    shape = point.value * ground.unit + x.mean(dual.offsets) + y.mean(ground.shift)
    value, mass = settings.relaxation.whole(x.mean(minima) + level if first is second is EXACT else shape, epsilon)
    converged = _has_converged(settings, dual, point, blur, abs(shape) + epsilon)

    u, v = np.zeros(len(mu)), np.zeros(len(nu))
    u[order], v[problem.held] = rows.potential(minima), potential
    # Points without mass get the potentials at which they would keep all of theirs.
    if len(order) < len(mu):
        u[mu == 0] = ground.soft_minima(problem.sources[mu == 0], potential, epsilon)
    if not nu.all():
        v[nu == 0] = c_transform(problem.cost, epsilon, 1, embed(problem.cost, problem.y)[nu == 0], x, u[order])
    moved = None
    if settings.relaxation.name:
        totals, sent, received = settings.relaxation.totals, np.zeros(len(mu)), np.zeros(len(nu))
        sent[order], received[problem.held] = mass * dual.sent(point.minima, blur)[0], mass * point.received
        moved = Moved(sent, received, *totals)
        # From the masses that the solver had, and a plan of mass 1, to the masses that were given.
        u[order] += epsilon * np.log(max(mass, 1e-300) * x.masses / (mu[order] * totals[0] * totals[1]))
        v[problem.held] += (gaps := epsilon * np.log(y.masses / nu[problem.held]))
        potential = potential + gaps
    found = point.error, converged, round(dual.passes), method, epsilon
    return Solution(value, u + level, v - level, *found, problem, potential, mass, moved)


def _marginal(points: Array, masses: Array, constraint: MarginalConstraint) -> Marginal:
    """In POT's partial transport the masses are only caps, and the regulariser is the plan's own entropy."""
    if isinstance(constraint, Capped):
        return replace(Marginal.even(points), constraint=Capped(constraint.cap * masses * len(masses)))
    return Marginal(points, masses, constraint=constraint)


def _maximise(
    settings: Settings, dual: SemiDual, point: DualPoint, blur: float, random: np.random.Generator
) -> tuple[str, DualPoint]:
    """The method that took the last step, and where it ended."""
    steps = {
        "sinkhorn": lambda start: sinkhorn(dual, start, blur),
        "sag": lambda start: sag(dual, start, blur, random, settings.step),
    }

    tol = settings.tol * (_RELAXED_TOL / max(*settings.relaxation.totals, 1) if settings.relaxation.name else 1)
    tol = max(tol, min(settings.tol, _FINEST_TOL))

    def done(point: DualPoint) -> bool:
        return point.error <= tol and dual.misplaced_cost(point) <= tol * (abs(point.value) + blur + 1)

    if (method := "sinkhorn" if settings.relaxation.name else settings.method) == "auto":
        method, point, points = _race(dual, steps, point, done, settings)
    else:
        points = steps[method](point)
    return method, iterate(dual, points, point, done, settings.max_passes)


def _has_converged(settings: Settings, dual: SemiDual, point: DualPoint, blur: float, scale: float) -> bool:
    """Warn of what more passes cannot fix."""
    if point.error > settings.tol:
        if dual.passes < settings.max_passes:
            warn(
                f"the marginal error stalled at {point.error:.1g}, above tol={settings.tol:g}: "
                f"that is the limit of float32 here"
            )
        return False
    if (
        uncertainty := dual.ground.unit * (dual.misplaced_cost(point) + dual.rounding(point, blur))
    ) <= _MOST_UNCERTAINTY * scale:
        return True
    warn(
        f"the value may be off by {uncertainty:.2g}, because some points lie so far from the others; "
        "leave those out, or raise epsilon"
    )
    return False


def _race(
    problem: SemiDual,
    steps: dict[str, Callable[[DualPoint], Iterator[DualPoint]]],
    point: DualPoint,
    done: Callable[[DualPoint], bool],
    settings: Settings,
) -> tuple[str, DualPoint, Iterator[DualPoint]]:
    """Give both methods the same start and passes, and keep the one that gains more."""

    def run(points: Iterator[DualPoint], start: DualPoint, passes: float) -> DualPoint:
        return iterate(problem, points, start, done, min(problem.passes + passes, settings.max_passes))

    start = run(points := steps["sinkhorn"](point), point, _RACE)
    if (ours := run(points, start, _RACE / 2)).error > 3 * settings.tol:
        theirs = run(rivals := steps["sag"](start), start, _RACE / 2)
        if theirs.value > ours.value and theirs.error < ours.error:
            return "sag", theirs, rivals
    return "sinkhorn", ours, points
