import pickle

import numpy as np
import pytest
from oracles import sinkhorn
from scipy.spatial.distance import cdist

from streamot import InputError, StreamotWarning, solve_discrete

METHODS = ["auto", "sinkhorn", "sag"]


def problem(seed, n=90, m=70, d=None):
    random = np.random.default_rng(seed)
    d = d or [2, 5, 30][seed % 3]
    return (
        random.normal(size=(n, d)),
        random.normal(0.5, 1.3, (m, d)),
        *(random.dirichlet(np.full(k, 3)) for k in (n, m)),
    )


@pytest.mark.parametrize("fraction", [0.1, 1e-2, 1e-3])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_value_matches_pot(fraction, seed):
    x, y, a, b = problem(seed)
    costs = cdist(x, y, "sqeuclidean")
    epsilon = fraction * np.median(costs)
    value = sinkhorn(costs, a, b, epsilon, "sinkhorn_log")[0]
    for method in METHODS:
        solution = solve_discrete(x, y, a, b, epsilon, method=method, seed=seed)
        assert solution.converged and solution.value == pytest.approx(value, rel=1e-4), method
        assert np.abs(solution.plan().sum(axis=0) - b).sum() == pytest.approx(solution.marginal_error, abs=1e-5)


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean", "cityblock", "cosine", "matrix", "function"])
def test_plan_and_potentials_match_pot_with_zero_weights(cost):
    x, y, a, b = problem(1)
    a[::7], b[::5] = 0, 0
    a, b = a / a.sum(), b / b.sum()

    def function(x, y):
        return cdist(x, y, "chebyshev") - x[:, :1] * y[:, 1]

    costs = function(x, y) if cost in ("matrix", "function") else cdist(x, y, cost)
    epsilon, given = 0.2 * costs.std(), {"matrix": costs, "function": function}.get(cost, cost)
    solution = solve_discrete(*[None, None] if cost == "matrix" else [x, y], a, b, epsilon, given, tol=1e-6)
    value, plan, _, _ = sinkhorn(costs[a > 0][:, b > 0], a[a > 0], b[b > 0], epsilon)
    assert solution.value == pytest.approx(value, rel=1e-5)
    np.testing.assert_allclose(solution.plan()[a > 0][:, b > 0], plan, atol=1e-6)
    density = np.exp((solution.u[:, None] + solution.v - costs) / epsilon)
    np.testing.assert_allclose([*density @ b, *a @ density], 1, atol=1e-3)


@pytest.mark.parametrize(("scale", "shift"), [(0.01, 0), (100, 0), (1, 1e9)])
def test_units_do_not_matter(scale, shift):
    x, y, a, b = problem(0)
    plain, other = solve_discrete(x, y, a, b), solve_discrete(x * scale + shift, y * scale + shift, a, b)
    assert other.value == pytest.approx(plain.value * scale**2, rel=1e-5)
    np.testing.assert_allclose(other.plan(), plain.plan(), atol=1e-5)


def test_costs_computed_in_blocks_and_on_threads_change_nothing(monkeypatch):
    x, y, a, b = problem(1, 2000, 1500)
    whole = solve_discrete(x, y, a, b)
    monkeypatch.setattr("streamot.solvers.sinkhorn.CACHE_BYTES", 2**20)
    monkeypatch.setenv("STREAMOT_THREADS", "1")
    np.testing.assert_array_equal(solve_discrete(x, y, a, b).v, whole.v)


@pytest.mark.parametrize("method", METHODS)
def test_awkward_clouds(method):
    x, y, _, _ = problem(0, 70_000, 40)
    many = solve_discrete(x, y, epsilon=0.01, method=method)
    assert many.converged and np.isfinite([*many.u, *many.v]).all()
    assert solve_discrete(np.ones((9, 2)), np.ones((4, 2)), method=method).value == pytest.approx(0, abs=1e-9)
    assert solve_discrete([[0.0]], [[2.0]], method=method).value == pytest.approx(4)
    assert not solve_discrete(x[:500], y, epsilon=1e-4, method=method, max_passes=3).converged


def test_a_fixed_step_is_algorithm_1():
    x, y, _, _ = problem(1, 24, 24)
    random, costs = np.random.default_rng(3), cdist(x, y, "sqeuclidean")
    order, v, gradients = random.permutation(24), np.zeros(24), np.zeros((24, 24))
    for i in np.concatenate([random.permutation(24) for _ in range(4)]):
        chi = np.exp((v - costs[order[i]]) / 5)
        gradients[i] = (1 / 24 - chi / chi.sum()) / 24
        v += 2 * 5 * gradients.sum(axis=0)
    solution = solve_discrete(x, y, epsilon=5, method="sag", seed=3, step=2, max_passes=4, tol=1e-9)
    np.testing.assert_allclose(solution.v, v - v.mean(), atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"y": np.ones((3, 5))}, r"\(n, 2\).*\(3, 5\)"),
        ({"x_weights": [1, -1, 1]}, "not negative"),
        ({"x": np.ones((0, 2))}, "x is empty"),
        ({"y": []}, "y is empty"),
        ({"epsilon": 0}, "above 0"),
        ({"x": [[1, 2], [3, np.nan]]}, "row 1, column 1"),
        ({"cost": np.ones((2, 2))}, "does not match"),
        ({"method": "simplex"}, "method must be"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(InputError, match=words):
        solve_discrete(**{"x": np.ones((3, 2)), "y": np.ones((3, 2))} | changes)


def test_a_solution_pickles_with_its_plan(random):
    x, y = random.normal(size=(2, 20, 2))
    for solution in (solve_discrete(x, y), solve_discrete(cost=x @ y.T)):
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(solution)).plan(), solution.plan())


@pytest.mark.parametrize("share", [0.02, 0.3, 0.8])
@pytest.mark.parametrize("barrier", [1e3, 1e6, 1e12, 1e30, np.finfo(float).max, np.inf])
def test_forbidden_pairs(random, barrier, share):
    costs, forbidden = random.random((60, 50)), random.random((60, 50)) < share
    value, plan, _, _ = sinkhorn(np.where(forbidden, 30, costs), np.full(60, 1 / 60), np.full(50, 1 / 50), 0.05)
    solution = solve_discrete(cost=np.where(forbidden, barrier, costs), epsilon=0.05)
    assert solution.converged and solution.value == pytest.approx(value, rel=2e-3)
    assert np.abs(solution.plan() - plan).sum() < 5e-3 and solution.plan()[forbidden].sum() < 1e-12


def test_mass_that_has_only_forbidden_pairs(random):
    costs = random.random((10, 10))
    costs[:3, 1:] = np.inf
    with pytest.raises(InputError, match=r"allows no plan: 0\.2 of the mass"):
        solve_discrete(cost=costs)
    # A finite cost is paid if it must be.
    assert solve_discrete(cost=np.minimum(costs, 1e6), epsilon=1e3).value == pytest.approx(2e5, rel=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_it_stops_and_warns_when_it_stalls(method):
    x, y, a, b = problem(0)
    with pytest.warns(StreamotWarning, match="stalled at"):
        solution = solve_discrete(x, y, a, b, method=method, tol=1e-10)
    assert not solution.converged and solution.passes < 1000 and solution.marginal_error < 1e-5
