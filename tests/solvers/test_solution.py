"""What can be asked of a `Solution`, against its dense plan, POT and finite differences."""

import dataclasses
import pickle
import tracemalloc

import numpy as np
import ot as pot
import pytest
from helpers import write_csv
from oracles import sinkhorn
from scipy import sparse, special
from scipy.spatial.distance import cdist

import streamot
from streamot import CheckpointError, InputError, StreamotWarning, solve_discrete

COSTS = ["sqeuclidean", "euclidean", "cityblock", "cosine", lambda x, y: cdist(x, y) ** 3 + x[:, :1] * y[:, 1]]


def costs_of(cost, x, y):
    return cost(x, y) if callable(cost) else cdist(x, y, cost)


def weighted(seed, n=60, m=45):
    """Some of the weights are 0."""
    random = np.random.default_rng(seed)
    return (
        random.normal(size=(n, 3)),
        random.normal(0.5, 1.2, (m, 3)),
        random.integers(4, size=n),
        random.integers(4, size=m),
    )


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("seed", range(3))
def test_cost_map_and_top_are_those_of_the_plan(cost, seed):
    x, y, a, b = weighted(seed)
    solution, costs = solve_discrete(x, y, a, b, cost=cost, tol=1e-5), costs_of(cost, x, y)
    theirs = sinkhorn(costs[a > 0][:, b > 0], a[a > 0] / a.sum(), b[b > 0] / b.sum(), solution.epsilon, "sinkhorn_log")[
        1
    ]
    assert solution.transport_cost == pytest.approx((theirs * costs[a > 0][:, b > 0]).sum(), rel=1e-4)

    def shares_of(rows):
        logs = (solution.v - costs_of(cost, rows, y)) / solution.epsilon
        return special.softmax(np.where(b > 0, logs + np.log(np.maximum(b, 1)), -np.inf), axis=1)

    np.testing.assert_allclose(solution.transform_many(-x), shares_of(-x) @ y, atol=1e-3)
    places, shares = solution.top(5)
    np.testing.assert_allclose(shares, -np.sort(-shares_of(x))[:, :5], atol=1e-4)
    np.testing.assert_allclose(shares, np.take_along_axis(shares_of(x), places, axis=1), atol=1e-4)


def test_top_ranks_targets_whose_shares_are_all_but_nothing(random):
    x = random.permutation(40)[:, None] + 0.1
    places, shares = solve_discrete(x, np.arange(40.0)[:, None], epsilon=1e-3).top(40)
    assert (places[:, 0] == x[:, 0].astype(int)).all() and (np.sort(places) == np.arange(40)).all()
    assert shares[:, 0] == pytest.approx(1, abs=0.05) and not shares[:, 5:].any()
    with pytest.raises(InputError, match="only 2 points"):
        solve_discrete(x, x[:3], None, [1, 0, 1]).top(3)


def test_matches_are_drawn_by_the_shares():
    x, y, _, b = weighted(0, 8, 70)
    solution = solve_discrete(np.tile(x, (5000, 1)), y, None, b, epsilon=1)
    counts = np.array([np.bincount(each, minlength=70) for each in solution.match(seed=1).reshape(-1, 8).T])
    expected = 5000 * 40_000 * solution.plan()[:8]
    assert (np.abs(counts - expected) <= 5 * np.sqrt(expected) + 1).all() and not counts[:, b == 0].any()
    assert (solution.match(1) == solution.match(1)).all() and (solution.match(1) != solution.match(2)).any()


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("seed", range(2))
def test_the_gradient_agrees_with_finite_differences(cost, seed, random):
    x, y, a, b = weighted(seed, 25, 20)
    solution = solve_discrete(x, y, a, b, cost=cost, tol=1e-6)

    def value(x, y):
        costs = costs_of(cost, x[a > 0], y[b > 0])
        return sinkhorn(costs, a[a > 0] / a.sum(), b[b > 0] / b.sum(), solution.epsilon, "sinkhorn_log")[0]

    for side, gradient in enumerate(solution.gradient()):
        step = 1e-4 * random.normal(size=gradient.shape)
        ahead, behind = (value(*((x, y + move) if side else (x + move, y))) for move in (step, -step))
        assert (ahead - behind) / 2 == pytest.approx(np.vdot(gradient, step), abs=1e-7 * np.linalg.norm(gradient))
        assert not gradient[(a, b)[side] == 0].any()


@pytest.mark.parametrize("cost", [*COSTS, "dense", "sparse"])
def test_a_saved_solution_answers_as_before(cost, tmp_path, cli):
    x, y, a, b = weighted(0)
    matrices = {"dense": cdist(x, y), "sparse": sparse.coo_array(np.triu(cdist(x, y), -30))}
    solution = solve_discrete(x, y, a, b, cost=matrices.get(cost, cost))
    x[:], y[:] = 1, 1
    streamot.save(solution, path := tmp_path / "solution")
    for twin in [streamot.load(path, cost=cost), *([] if callable(cost) else [pickle.loads(pickle.dumps(solution))])]:
        for field in dataclasses.fields(solution)[:8]:
            np.testing.assert_array_equal(getattr(twin, field.name), getattr(solution, field.name))
        assert (twin.transport_cost, *twin.match()) == (solution.transport_cost, *solution.match())
    assert solution.transport_cost == pytest.approx(
        solve_discrete(*weighted(0), cost=matrices.get(cost, cost)).transport_cost
    )
    if callable(cost):
        for other, words in ((None, "pass it again"), (cdist, "not the one")):
            with pytest.raises(CheckpointError, match=words):
                streamot.load(path, cost=other)
    else:
        assert cli("inspect", path).lines[0]["value"] == solution.value


def test_a_matrix_has_no_map_and_no_gradient(random):
    solution = solve_discrete(cost=random.random((5, 4)))
    for ask in (solution.gradient, lambda: solution.transform_many([[0.0]])):
        with pytest.raises(InputError, match="cost matrix has no points"):
            ask()


def test_a_warm_start_after_a_small_move_takes_under_a_third_of_the_passes():
    passes = []
    for random in map(np.random.default_rng, range(10)):
        x, y = random.normal(size=(800, 4)), random.normal(0.5, 1.2, (700, 4))
        moved = [each + 0.01 * random.normal(size=each.shape) for each in (x, y)]
        earlier, cold = solve_discrete(x, y), solve_discrete(*moved)
        warm = [solve_discrete(*moved, init=init) for init in (earlier, earlier.v)]
        assert all(each.converged and each.value == pytest.approx(cold.value, rel=1e-4) for each in warm)
        passes.append([each.passes / cold.passes for each in warm])
    assert (np.mean(passes, axis=0) < 1 / 3).all()


def test_a_warm_start_follows_points_that_are_new_or_in_another_order(random):
    x, y = random.normal(size=(2, 600, 3))
    earlier = solve_discrete(x, y, epsilon=0.1)
    assert solve_discrete(x, y[::-1], epsilon=0.1, init=earlier).passes <= 3
    warm, cold = (solve_discrete(x, y[5:], epsilon=0.1, init=init) for init in (earlier, None))
    assert warm.passes < cold.passes and warm.value == pytest.approx(cold.value, rel=1e-4)
    for init, words in [(np.ones(3), "shape"), ([np.nan] * 600, "row 0"), (solve_discrete([[0]], [[1]]), "1 values")]:
        with pytest.raises(InputError, match=words):
            solve_discrete(x, y, init=init)


@pytest.mark.slow
def test_nothing_but_plan_builds_the_plan(random):
    x, y = random.normal(size=(2, 8000, 2))
    solution = solve_discrete(x, y, tol=0.1)
    asks = [solution.match, solution.gradient, lambda: solution.top(3), lambda: solution.transform_many(x)]
    for ask in [*asks, lambda: solution.transport_cost, lambda: streamot.to_bytes(solution)]:
        ask()
        tracemalloc.start()
        ask()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 8000 * 8000 * 4 / 10


def test_sources_serve_as_rows(tmp_path, random):
    x, y = random.normal(size=(2, 300, 2)).round(5)
    first, second = (
        streamot.read(write_csv(tmp_path / f"{name}.csv", rows)) for name, rows in zip("xy", (x, y), strict=True)
    )
    solution = solve_discrete(first, second)
    assert solution.value == solve_discrete(x, y).value
    np.testing.assert_array_equal(solution.transform_many(first), solution.transform_many({"b": x[:, 1], "a": x[:, 0]}))
    assert solve_discrete(first, second, cost=cdist(x, y)).converged


@pytest.mark.parametrize("distance", [1e3, 99_999, 1e9])
@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean", lambda x, y: cdist(x, y, "sqeuclidean")])
def test_a_far_point_in_each_cloud_costs_the_others_nothing(distance, cost, random):
    x, y, far = random.normal(size=(500, 2)), random.normal(1, 1, (500, 2)), [[distance, distance]]
    clean, both = solve_discrete(x, y, cost=cost, tol=1e-5), (np.vstack([x, far]), np.vstack([y, far]))
    assert solve_discrete(*both, cost=cost).epsilon == pytest.approx(clean.epsilon, rel=0.25)
    solution = solve_discrete(*both, epsilon=clean.epsilon, cost=cost, tol=1e-5)
    # The far pair adds nothing to the cost, and the entropy of telling it from the rest to the regulariser.
    exact = 500 / 501 * clean.value + clean.epsilon * special.entr([1 / 501, 500 / 501]).sum()
    assert solution.converged and solution.value == pytest.approx(exact, rel=1e-4)
    assert solution.transport_cost == pytest.approx(500 / 501 * clean.transport_cost, rel=1e-3)
    np.testing.assert_allclose(solution.transform_many(x), clean.transform_many(x), atol=2e-3)
    assert solution.match()[-1] == solution.top(1)[0][-1, 0] == 500


@pytest.mark.parametrize(("n", "m", "paired"), [(400, 399, False), (399, 400, True), (400, 300, True)])
def test_mass_that_must_reach_a_far_point_is_paid_for(n, m, paired, random):
    far = np.full((1, 2), 99_999.0)
    x, y = np.vstack([random.normal(size=(n, 2)), far[: int(paired)]]), np.vstack([random.normal(1, 1, (m, 2)), far])
    solution = solve_discrete(x, y, epsilon=0.3)
    assert solution.converged and solution.value == pytest.approx(
        pot.emd2([], [], cdist(x, y, "sqeuclidean")), rel=5e-3
    )


def test_a_value_that_rounding_spoils_has_not_converged(random):
    x, y = random.normal(size=(2, 400, 2)) + 1e5 * (np.arange(400) % 2)[:, None]
    with pytest.warns(StreamotWarning, match="may be off|stalled"):
        assert not solve_discrete(x, y, epsilon=0.3, tol=0.9, init=np.zeros(400)).converged


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.coo_matrix, sparse.csc_array])
def test_a_sparse_matrix_forbids_the_pairs_that_it_lacks(form, random):
    costs, allowed = random.random((60, 50)), random.random((60, 50)) < 0.3
    costs[:, ::7] = 0
    solution = solve_discrete(cost=form((costs[allowed], np.nonzero(allowed)), shape=(60, 50)), epsilon=0.05)
    value, plan, _, _ = sinkhorn(np.where(allowed, costs, 30), np.full(60, 1 / 60), np.full(50, 1 / 50), 0.05)
    assert solution.value == pytest.approx(value, rel=2e-3) and np.abs(solution.plan() - plan).sum() < 5e-3
    assert allowed[np.arange(60), solution.match()].all()
    with pytest.raises(InputError, match="allows no plan"):
        solve_discrete(cost=form(np.triu(costs + 1, 20)))
    with pytest.raises(InputError, match="row 1, column 0"):
        solve_discrete(cost=form(np.array([[1, 0], [np.nan, 1]])))
