"""Transport that need not keep its mass: with KL penalties, and partial."""

import math
import warnings

import numpy as np
import ot as pot
import pytest
from scipy import special
from scipy.spatial.distance import cdist

import streamot
from streamot import ContinuousOT, InputError, SemiDiscreteOT, solve_discrete

RELAXED = [{"mass": 0.8}, {"unbalanced": 2.0}, {"unbalanced": (1.0, math.inf)}, {"unbalanced": (math.inf, 1.0)}]


def clouds(seed, totals=(1, 1)):
    random = np.random.default_rng(seed)
    x, y = random.normal(size=(70, 2)), random.normal(0.7, 1.2, (50, 2))
    a, b = (total * random.dirichlet(np.full(len(each), 3)) for total, each in zip(totals, (x, y), strict=True))
    return x, y, a, b, cdist(x, y, "sqeuclidean")


def with_outliers(random, count, d, shift=0.0):
    """One row in twenty is some thirty deviations away."""
    rows, foreign = random.normal(shift, 1, (count, d)), np.arange(count) % 20 == 7
    rows[foreign] = random.normal(30, 5, (foreign.sum(), d)) * random.choice([-1, 1], (foreign.sum(), d))
    return rows, foreign


@pytest.mark.parametrize("totals", [(1, 1), (0.4, 3)])
@pytest.mark.parametrize("penalties", [0.1, 1, 30, (1, math.inf), (math.inf, 0.5), (0.2, 5)])
@pytest.mark.parametrize("epsilon", [0.07, 0.5, 5])
def test_unbalanced_plans_are_pots(epsilon, penalties, totals):
    x, y, a, b, costs = clouds(0, totals)
    plan = pot.solve(costs, a, b, reg=epsilon, unbalanced=penalties, max_iter=10**5, tol=1e-10).plan
    solution = solve_discrete(x, y, a, b, epsilon, unbalanced=penalties)
    assert solution.converged and np.abs(solution.plan() - plan).sum() < 1e-3
    sides = zip(np.broadcast_to(penalties, 2), (plan.sum(axis=1), plan.sum(axis=0)), (a, b), strict=True)
    value = (plan * costs).sum() + epsilon * special.kl_div(plan, np.outer(a, b)).sum()
    value += sum(penalty * special.kl_div(own, given).sum() for penalty, own, given in sides if penalty < math.inf)
    assert (solution.value, solution.mass) == pytest.approx((value, plan.sum()), rel=1e-4)
    assert solution.transport_cost == pytest.approx((plan * costs).sum(), rel=2e-3)
    np.testing.assert_allclose(solution.left_behind()[0], 1 - plan.sum(axis=1) / a, atol=0.01, rtol=0.01)


@pytest.mark.parametrize("totals", [(1, 1), (2, 0.7)])
@pytest.mark.parametrize("mass", [0.2, 0.7, 0.95, 1])
@pytest.mark.parametrize("epsilon", [0.25, 1, 5])
def test_partial_plans_are_pots(epsilon, mass, totals):
    x, y, a, b, costs = clouds(1, totals)
    moved = mass * min(a.sum(), b.sum())
    plan = pot.partial.entropic_partial_wasserstein(a, b, costs, epsilon, moved, numItermax=4000, stopThr=0)
    solution = solve_discrete(x, y, a, b, epsilon, mass=mass)
    assert solution.converged and np.abs(solution.plan() - plan).sum() < 1e-3
    np.testing.assert_allclose(solution.left_behind()[1], 1 - plan.sum(axis=0) / b, atol=0.02)


@pytest.mark.parametrize("options", RELAXED)
def test_a_solution_has_its_potentials_and_gradient_and_can_be_saved(options):
    x, y, a, b, costs = clouds(2, (2, 3))
    a[3] = b[4] = 0
    solution = streamot.from_bytes(streamot.to_bytes(solve_discrete(x, y, a, b, 0.5, tol=1e-5, **options)))
    plan = np.outer(a, b) * np.exp((solution.u[:, None] + solution.v - costs) / 0.5)
    np.testing.assert_allclose(solution.plan(), plan, atol=1e-5)
    np.testing.assert_allclose(solve_discrete(None, None, a, b, 0.5, costs, **options).plan(), plan, atol=1e-3)
    move = 0.01 * np.random.default_rng(0).normal(size=x.shape)
    up, down = (solve_discrete(x + each, y, a, b, 0.5, tol=1e-5, **options).value for each in (move, -move))
    assert (up - down) / 2 == pytest.approx(np.vdot(solution.gradient()[0], move), rel=0.02, abs=2e-5)


@pytest.mark.parametrize("far", [30, 1e5])
@pytest.mark.parametrize("options", [{"mass": 0.9}, {"unbalanced": 3}])
def test_outliers_on_both_sides_stay_behind_and_do_not_set_epsilon(random, options, far):
    x, y = random.normal(size=(2, 400, 2))
    clean = solve_discrete(x, y).epsilon
    x[:20], y[:12] = x[:20] + far, y[:12] - far
    solution = solve_discrete(x, y, **options)
    in_x, in_y = solution.left_behind()
    assert solution.converged and solution.epsilon == pytest.approx(clean, rel=0.25)
    assert min(in_x[:20].min(), in_y[:12].min()) > 0.999 and solution.transport_cost < 1


@pytest.mark.parametrize("options", RELAXED)
@pytest.mark.parametrize(("points", "epsilon"), [(1, 0.3), (12, 0.3), (12, 0), (400, 0.1)])
@pytest.mark.slow
def test_a_stream_against_points_agrees_with_the_discrete_solver(random, options, points, epsilon):
    gaps = []
    for _ in range(3):
        x, y = with_outliers(random, 4000, 2)[0], random.normal(0.5, 1, (points, 2))
        # Far points that must be filled from a few rows are beyond SGD, and have a test of their own.
        y[1::11] += 12 * (options != RELAXED[2])
        exact = solve_discrete(x, y, epsilon=epsilon or 0.004, **options)
        # The value is nearly linear in a small ε, so two values give that at 0.
        value = exact.value if epsilon else 2 * exact.value - solve_discrete(x, y, epsilon=0.008, **options).value
        solver = SemiDiscreteOT(y, epsilon=epsilon, **options)
        solver.learn_many(x[random.integers(4000, size=150_000)])
        found = solver.estimate()
        assert found.converged and found.value == pytest.approx(value, rel=0.02, abs=3 * found.stderr)
        assert found.mass == pytest.approx(exact.mass, rel=0.01)
        gaps.append(np.abs(solver.left_behind(x) - exact.left_behind()[0]).mean())
    # A row's share rests on a level that is fitted to 4,096 rows, which leaves it a sampling error of a few per cent.
    assert np.median(gaps) < 0.04


@pytest.mark.parametrize("options", RELAXED)
@pytest.mark.slow
def test_two_streams_agree_with_the_discrete_solver(random, options):
    x, y = random.normal(size=(2500, 2)), random.normal(0.8, 1.3, (2500, 2))
    exact, solver = solve_discrete(x, y, epsilon=0.4, **options), ContinuousOT(0.4, seed=0, **options)
    # Slight noise keeps the rows from repeating, so that the sketches cannot hold them.
    solver.learn_many(*(random.normal(each[random.integers(2500, size=60_000)], 0.005) for each in (x, y)))
    found = solver.estimate()
    assert found.converged and (found.value, found.mass) == pytest.approx((exact.value, exact.mass), rel=0.025)
    for side, rows, left in zip("xy", (x, y), exact.left_behind(), strict=True):
        assert np.abs(solver.left_behind(rows, side) - left).mean() < 0.03


@pytest.mark.parametrize("options", RELAXED)
@pytest.mark.parametrize("count", [1500, 20_000])
@pytest.mark.slow
def test_the_divergence_of_equal_streams_is_zero(random, options, count):
    rows, solver = random.normal(size=(count, 3)), ContinuousOT(seed=0, debias=True, **options)
    solver.learn_many(rows, rows if count < 2000 else random.normal(size=rows.shape))
    assert solver.divergence().value < (1e-3 if count < 2000 else 0.01) and not solver.divergence().differs


@pytest.mark.parametrize(("seed", "side"), [(0, "x"), (1, "y")])
@pytest.mark.slow
def test_outliers_are_left_behind_and_spare_the_map(seed, side):
    random, solver = np.random.default_rng(seed), ContinuousOT(seed=0, mass=0.95)
    (dirty, foreign), clean = with_outliers(random, 20_000, 2, side == "y"), random.normal(side == "x", 1, (20_000, 2))
    solver.learn_many(*((dirty, clean) if side == "x" else (clean, dirty)))
    (plain := ContinuousOT(seed=0)).learn_many(random.normal(size=(20_000, 2)), random.normal(1, 1, (20_000, 2)))
    rows = random.normal(size=(2000, 2))
    ours, best = (np.linalg.norm(each.transform_many(rows) - rows - 1, axis=1).mean() for each in (solver, plain))
    left = solver.left_behind(dirty, side)
    assert ours < 2 * best and np.mean(left[foreign] > 0.5) > 0.97 and np.mean(left[~foreign] > 0.5) < 0.003


@pytest.mark.parametrize("points", [12, 400])
@pytest.mark.parametrize("seed", range(3))
def test_a_plan_that_rests_on_a_few_rare_rows_is_not_called_converged(seed, points):
    random = np.random.default_rng(seed)
    x, y = with_outliers(random, 4000, 2)[0], random.normal(0.5, 1, (points, 2))
    y[1::11] += 12
    solver = SemiDiscreteOT(y, epsilon=0.1, **RELAXED[2])
    solver.learn_many(x[random.integers(4000, size=60_000)])
    found, exact = solver.estimate(), solve_discrete(x, y, epsilon=0.1, **RELAXED[2]).value
    assert not found.converged or found.value == pytest.approx(exact, rel=0.02, abs=3 * found.stderr)


def test_shards_merge(random):
    y, shards = random.normal(size=(9, 2)), with_outliers(random, 60_000, 2)[0].reshape(3, -1, 2)
    *parts, whole = (SemiDiscreteOT(y, epsilon=0.2, unbalanced=2) for _ in range(4))
    for part, rows in zip(parts, shards, strict=True):
        part.learn_many(rows)
        whole.learn_many(rows)
    with warnings.catch_warnings(action="error"):
        merged = streamot.merge(parts)
    assert merged.estimate().value == pytest.approx(whole.estimate().value, rel=0.02)
    np.testing.assert_allclose(merged.left_behind(shards[0]), whole.left_behind(shards[0]), atol=0.1)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: solve_discrete([[0]], [[1]], method="sag", mass=0.5), "'sag' cannot solve with mass"),
        (lambda: SemiDiscreteOT([[0]], step=1, unbalanced=1), "steps cannot solve with unbalanced"),
        (lambda: ContinuousOT(method="features", mass=0.5), "'features' cannot solve with mass"),
        (lambda: ContinuousOT(regulariser="chi2", unbalanced=1), "'chi2' cannot solve with unbalanced"),
        (lambda: ContinuousOT(mass=0.5, unbalanced=1), "not both"),
        (lambda: ContinuousOT(mass=95), "at most 1"),
        (lambda: ContinuousOT(unbalanced=(1, 2, 3)), "one for each side"),
        (lambda: ContinuousOT(unbalanced=(1, math.nan)), "unbalanced must be"),
        (lambda: SemiDiscreteOT([[0]], mass=0.5).left_behind([[1]]), "some rows first"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(make, words):
    with pytest.raises(InputError, match=words):
        make()
