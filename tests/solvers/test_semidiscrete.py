from functools import partial

import numpy as np
import ot as pot
import pairs
import pytest
from helpers import ar1, true_marginal_error
from scipy import special, stats
from scipy.spatial.distance import cdist

import streamot
from streamot import InputError, SemiDiscreteOT, StreamotWarning


def fitted(rows, *arguments, **options):
    solver = SemiDiscreteOT(*arguments, **options)
    solver.learn_many(rows)
    return solver


def quartic(x, y):
    return cdist(x, y, "sqeuclidean") ** 2 / 10


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean", "l1", "cosine", quartic])
def test_value_potential_and_map_agree_with_sinkhorn(random, cost):
    x, y, weights = random.normal(size=(60_000, 3)), random.normal(0.5, 1, (20, 3)), random.dirichlet(np.full(20, 4))
    costs = cost(x, y) if callable(cost) else cdist(x, y, cost.replace("l1", "cityblock"))
    epsilon = 0.15 * costs.std()
    plan, log = pot.sinkhorn(np.full(len(x), 1 / len(x)), weights, costs, epsilon, log=True, stopThr=1e-7)
    potential = epsilon * np.log(log["v"] / weights)
    value = (plan * costs).sum() + epsilon * special.rel_entr(plan, weights / len(x)).sum()

    solver = fitted(np.vstack([x, x]), y, weights, epsilon, cost)
    assert solver.estimate().value == pytest.approx(value, rel=0.01)
    assert solver.estimate().converged
    np.testing.assert_allclose(solver.potential, potential - weights @ potential, atol=0.03 * costs.std())
    np.testing.assert_allclose(solver.assign_many(x[:200]), plan[:200] * len(x), atol=0.03)
    np.testing.assert_allclose(solver.transform_many(x[:200]), plan[:200] @ y * len(x), atol=0.05)


def normal_to_points(y):
    """The exact cost and potential from N(0, 1) to sorted points of equal weight."""
    edges = stats.norm.ppf(np.linspace(0, 1, len(y) + 1))
    potential = np.cumsum([0, *((edges[1:-1] - y[1:]) ** 2 - (edges[1:-1] - y[:-1]) ** 2)])
    return 1 + np.mean(y**2) + 2 * y @ np.diff(stats.norm.pdf(edges)), potential - potential.mean()


@pytest.mark.parametrize("points", [3, 50])
def test_unregularised_agrees_with_the_closed_form(random, points):
    y = np.sort(random.uniform(-1, 3, points))
    value, potential = normal_to_points(y)
    solver = fitted(random.normal(size=(500_000, 1)), y[:, None], epsilon=0)
    assert solver.estimate().value == pytest.approx(value, rel=0.01)
    np.testing.assert_allclose(solver.potential, potential, atol=0.02)
    assert set(np.unique(solver.assign_many(random.normal(size=(100, 1))).round(9))) == {0, 1}


@pytest.mark.parametrize(("epsilon", "coefficient"), [(0, 0), (0.3, 0), (0.3, 0.8)])
def test_the_interval_covers_the_truth(epsilon, coefficient):
    y = np.linspace(-1, 2, 12)
    truth = normal_to_points(y)[0]
    if epsilon:
        grid = np.linspace(-7, 7, 2001)
        mass, costs = special.softmax(-(grid**2) / 2), (grid[:, None] - y) ** 2
        plan = pot.sinkhorn(mass, np.full(12, 1 / 12), costs, epsilon, stopThr=1e-11)
        truth = (plan * costs).sum() + epsilon * special.rel_entr(plan, mass[:, None] / 12).sum()
    covered = 0
    for seed in range(100):
        estimate = fitted(
            ar1(np.random.default_rng(seed), 50_000, 1, coefficient), y[:, None], epsilon=epsilon
        ).estimate()
        covered += abs(estimate.value - truth) < 1.96 * estimate.stderr
    assert 88 <= covered < 100


@pytest.mark.parametrize("epsilon", [0.8, 0.08])
@pytest.mark.slow
def test_marginal_error_is_below_pots_in_any_units(random, epsilon):
    fresh, ours, theirs = random.normal(size=(400_000, 8)), [], []
    for _ in range(3):
        x, y = random.normal(size=(200_000, 8)), random.normal(0.5, 1, (256, 8))
        draw = partial(lambda batches, _: next(batches), iter(x.reshape(-1, 32, 8)))
        potential = pot.semidiscrete.solve_semidiscrete(y, draw, reg=epsilon, max_iter=len(x) // 32)
        solver = fitted(x, y, epsilon=epsilon)
        ours.append(true_marginal_error(solver.potential, fresh, y, epsilon))
        theirs.append(true_marginal_error(potential, fresh, y, epsilon))
        assert solver.estimate().marginal_error == pytest.approx(ours[-1], rel=0.5)
    # Most of either error is the sampling noise of the rows, so a single draw can go either way.
    assert np.mean(ours) < np.mean(theirs)
    for scale, shift in [(1e-4, 0), (1e4, 0), (1, 1e9)]:
        other = fitted(x * scale + shift, y * scale + shift, epsilon=epsilon * scale**2)
        np.testing.assert_allclose(other.potential / scale**2, solver.potential, atol=1e-4)


def test_accuracy_keeps_improving(random):
    y = np.linspace(-1, 2, 12)
    solver, errors = SemiDiscreteOT(y[:, None], epsilon=0), []
    for calls in (1, 399):
        for _ in range(calls):
            solver.learn_many(random.normal(size=(50_000, 1)))
        errors.append(np.abs(solver.potential - normal_to_points(y)[1]).max())
    assert errors[1] < min(errors[0] / 4, 3e-3)


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize("jump", [1, 30])
def test_half_life_tracks_a_jump(random, cost, jump):
    y, after = random.normal(size=(30, 2)), random.normal(jump, 1.5, (40_000, 2))
    solver = fitted(random.normal(size=(40_000, 2)), y, epsilon=0.2, cost=cost, half_life=2000)
    solver.learn_many(after[:20_000])
    assert solver.estimate().value == pytest.approx(fitted(after, y, epsilon=0.2, cost=cost).estimate().value, rel=0.05)
    assert np.abs(solver.assign_many(after).mean(axis=0) - 1 / 30).sum() < 0.2


def test_tiny_epsilon_stays_finite(random):
    x, y = random.normal(size=(70_000, 5)), random.normal(size=(100, 5))
    solver = fitted(x, y, epsilon=1e-3 * np.median(cdist(x[:500], y, "sqeuclidean")))
    assert np.isfinite(solver.potential).all() and solver.estimate().marginal_error < 0.1


def test_zero_weights_are_as_if_removed(random):
    x, y, weights = random.normal(size=(3000, 2)), random.normal(size=(9, 2)), np.array([0, 1, 2] * 3)
    solver, without = fitted(x, y, weights), fitted(x, y[weights > 0], weights[weights > 0])
    assert solver.estimate() == without.estimate()
    assert not solver.assign_many(x)[:, weights == 0].any()


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean", "l1", "cosine"])
def test_identical_points_cost_nothing(cost):
    solver = fitted(np.full((2000, 3), 7.0), np.full((5, 3), 7.0), cost=cost)
    assert solver.estimate().value == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(solver.transform_many([[7, 7, 7]]), 7)


@pytest.mark.parametrize("row", [0, 5000])
def test_one_huge_value_poisons_nothing(random, row):
    x, y = random.normal(size=(20_000, 2)), random.normal(size=(9, 2))
    clean = fitted(np.delete(x, row, axis=0), y)
    x[row, 1] = 1e30
    with pytest.warns(StreamotWarning, match="left out"):
        assert fitted(x, y).estimate() == clean.estimate()
    x[row, 1] = 1e8
    np.testing.assert_allclose(fitted(x, y).potential, clean.potential, atol=0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": [1, -1]}, "not negative"),
        ({"weights": [0, 0]}, "all zero"),
        ({"weights": [1]}, r"shape \(2,\)"),
        ({"epsilon": -1}, "epsilon"),
        ({"half_life": 0}, "half_life"),
        ({"cost": "taxi"}, "cost must be"),
        ({"cost": lambda x, y: 1.0}, "cost function must map"),
        ({"support": []}, "empty"),
    ],
)
def test_bad_settings_are_named(options, words):
    with pytest.raises(InputError, match=words):
        SemiDiscreteOT(**{"support": [[0.0], [1.0]]} | options)


def test_a_failing_cost_function_changes_nothing(random):
    solver = SemiDiscreteOT([[0.0], [1.0]], cost=lambda x, y: np.where(x > 50, np.inf, abs(x - y.T)))
    x = random.normal(size=(900, 1))
    x[700] = 99
    with pytest.raises(InputError, match="row 700"):
        solver.learn_many(x)
    assert solver.estimate().n == 0


def test_a_support_that_differs_only_by_rounding_is_one_point(random):
    (solver := SemiDiscreteOT([[0.3], [0.1 + 0.2]])).learn_many(rows := random.normal(size=(5000, 1)))
    assert solver.estimate().value == pytest.approx(np.square(rows - 0.3).mean(), rel=0.05)


def test_a_huge_epsilon_gives_the_mean_cost(random):
    rows, support = random.normal(size=(50_000, 3)), random.normal(size=(40, 3))
    (solver := SemiDiscreteOT(support, epsilon=1e6)).learn_many(rows)
    assert solver.estimate().value == pytest.approx(cdist(rows, support, "sqeuclidean").mean(), rel=0.02)


@pytest.mark.parametrize("points", [200, 3000])
@pytest.mark.slow
def test_rare_far_rows_leave_it_right_or_not_converged(points):
    [(x, y)] = pairs.whole(*pairs.shuttle()).blocks
    solver = SemiDiscreteOT(y[:points])
    truth = streamot.solve_discrete(x, y[:points], epsilon=solver.epsilon_, method="sinkhorn").value
    for seed in range(2):
        (solver := solver.clone()).learn_many(np.random.default_rng(seed).choice(x, 200_000))
        estimate = solver.estimate()
        assert abs(estimate.value - truth) < 3 * estimate.stderr and estimate.converged == (points == 200)
