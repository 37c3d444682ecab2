"""SGD between two streams, on features and on kernels, and whether every solver's `converged` is true."""

from functools import partial

import honesty
import numpy as np
import pairs
import pytest
from helpers import write_csv
from oracles import MIXTURES, Gaussian, on_grids, value_between

import streamot
from streamot import ContinuousOT, InputError, KernelSGD, StreamotWarning

FEATURES = partial(ContinuousOT, method="features")
both = pytest.mark.parametrize("make", [FEATURES, KernelSGD], ids=["features", "kernel"])
pytestmark = pytest.mark.slow


def fitted(solver, a, b, count, random):
    solver.learn_many(a.sample(random, count), b.sample(random, count))
    return solver


@both
@pytest.mark.parametrize("d", [1, 2, 5, 10])
def test_gaussians_with_the_defaults(make, d, random):
    a, b = honesty.gaussians(d)
    found = (solver := fitted(make(seed=0), a, b, 25_000, random)).estimate()
    assert found.converged and found.method == "features"
    # In one dimension the rows' own chance is 1% of the value.
    assert (
        abs(found.value - (exact := a.value(b, solver.epsilon_))) < max(0.02 * exact, 3 * found.stderr) < 0.04 * exact
    )
    gaps = fitted(solver, a, b, 175_000, random).transform_many(rows := a.sample(random, 1000)) - a.map(
        b, solver.epsilon_, rows
    )
    assert np.square(gaps).sum(axis=1).mean() < 0.03**2 * b.covariance.trace()


@both
@pytest.mark.parametrize("name", ["flares", "segments", "phishing"])
def test_real_pairs_match_pot(make, name, random):
    pair = pairs.Pair([pairs.standardised(*pairs.SHIPPED[name](), 700)])
    (solver := make(pair.epsilon, seed=0)).learn_many(*pair.sample(random, 200_000))
    assert solver.estimate().value == pytest.approx(value_between(*pair.blocks[0], pair.epsilon), rel=0.02)


@pytest.mark.parametrize("solver", honesty.SOLVERS)
@pytest.mark.filterwarnings("ignore::streamot.StreamotWarning")
def test_converged_is_true(solver):
    """A fifth of the runs of benchmarks/honesty_of_solvers.py."""
    runs = [honesty.run(solver, problem, n, 7) for problem in (1, 5, "segments", "phishing") for n in honesty.LENGTHS]
    assert sum(run.converged and not run.is_right for run in runs) <= 0.05 * len(runs)
    assert all(run.converged for run in runs if run.length == honesty.LENGTHS[-1])


def test_the_papers_rule_is_not_taken_for_converged_after_a_compression():
    """Its value is then some 9% low."""
    a, b = Gaussian([0], [[1]]), Gaussian([1], [[2]])
    for seed, random in enumerate(map(np.random.default_rng, range(5))):
        found = fitted(KernelSGD(0.3, seed, step=0.3, budget=6000), a, b, 7000, random).estimate()
        assert abs(found.value - a.value(b, 0.3)) < 3 * found.stderr or not found.converged


@pytest.mark.slow
def test_kernel_sgd_converges_before_and_through_each_compression(random):
    x, a, _, _, value, _, u, _ = on_grids(*MIXTURES[1], 0.3)
    errors = []
    for seed in range(5):
        solver = KernelSGD(0.3, seed=seed, budget=12_000, n_features=128)
        for count, method in [(10_000, "kernel"), (15_000, "features"), (100_000, "features")]:
            found = fitted(solver, *MIXTURES[1], count, random).estimate()
            assert found.converged and found.method == method
            assert abs(found.value - value) < 3 * found.stderr < 0.1 * value
            errors.append(np.sqrt(np.cov(solver.u(x) - u, aweights=a) / np.cov(u, aweights=a)))
            solver = solver.compress(64) if count == 15_000 else solver
    # The potential's error comes from sampling, and varies several times over between seeds. The paper's steps leave
    # over 0.2 after 10,000 pairs, which the default must clearly beat.
    first, _, last = np.median(np.reshape(errors, (-1, 3)), axis=0)
    assert last < first < 0.15


def test_the_expansion_improves_on_its_start(random):
    """The first rows are a little off, so the start is too."""
    (a, b), gaps = honesty.gaussians(2), []
    solver = fitted(KernelSGD(1, seed=0), a, Gaussian(b.mean + 0.2, b.covariance), 4096, random)
    exact = streamot.solve_discrete(rows := a.sample(random, 4000), b.sample(random, 20_000), epsilon=1).u
    for count in (0, 15_000):
        gaps.append((fitted(solver, a, b, count, random).u(rows) - exact).std())
    assert gaps[1] < 0.7 * gaps[0]


def test_kernel_sgd_flushes(random):
    (solver := KernelSGD(1, seed=0)).learn_many(random.normal(size=(700, 2)), random.normal(size=(650, 2)))
    before = solver.estimate()
    solver.flush()
    assert solver.estimate() == before and [(each.used, each.waiting) for each in solver.usage] == [(650, 50), (650, 0)]


def test_the_result_says_which_method_ran(random, cli, tmp_path):
    x, y = random.normal(size=(2, 30_000, 8))
    found = {}
    for method, epsilon in [("auto", None), ("auto", 0.3), ("sketches", 0.3), ("features", None)]:
        (solver := ContinuousOT(epsilon, seed=0, method=method)).learn_many(x, y + 1)
        found[method, epsilon] = solver.estimate().method
    assert list(found.values()) == ["sketches", "features", "sketches", "features"]
    files = write_csv(tmp_path / "x.csv", x[:5000, :2]), write_csv(tmp_path / "y.csv", y[:5000, :2] + 1)
    summary = cli("compare", *files, "--method", "features").summary
    assert summary["method"] == "features" and summary["differs"] and summary["divergence"] == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("epsilon", [0.03, 30])
def test_features_learn_at_any_epsilon_in_constant_memory(epsilon, random):
    x, y = (law.sample(random, 100_000) for law in MIXTURES[1])
    few, many, sizes = FEATURES(epsilon, seed=0, n_features=2), FEATURES(epsilon, seed=0), []
    few.learn_many(x, y)
    for half in (slice(50_000), slice(50_000, None)):
        many.learn_many(x[half], y[half])
        sizes.append(len(streamot.to_bytes(many)))
    assert few.estimate().value != many.estimate().value and sizes[1] < 1.05 * sizes[0]
    grid, a, other, b = *MIXTURES[1][0].on_grid(), *MIXTURES[1][1].on_grid()
    assert many.estimate().value == pytest.approx(streamot.solve_discrete(grid, other, a, b, epsilon).value, rel=0.03)


@both
def test_sorted_streams_give_the_value_of_all_their_rows(make, random):
    a, b = honesty.gaussians(2)
    (solver := make(1, seed=0)).learn_many(
        *(rows[rows[:, 0].argsort()] for rows in (a.sample(random, 40_000), b.sample(random, 40_000)))
    )
    assert solver.estimate().value == pytest.approx(a.value(b, 1), rel=0.04)


def test_merged_features_are_as_good_as_one_solver(random):
    a, b = honesty.gaussians(2)
    found = streamot.merge(fitted(FEATURES(1, seed=seed), a, b, 15_000, random) for seed in range(3)).estimate()
    assert found.n == 45_000 and found.converged and found.value == pytest.approx(a.value(b, 1), rel=0.02)


def test_a_noisy_map_says_so(random):
    (solver := FEATURES(0.3, seed=0)).learn_many(random.normal(size=(9000, 8)), random.exponential(size=(9000, 8)))
    with pytest.warns(StreamotWarning, match="larger epsilon"):
        solver.transform_many(np.zeros((1, 8)))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"method": "kernel"}, "method must be"),
        ({"method": "sketches", "regulariser": "chi2"}, "needs the regulariser"),
        ({"method": "features", "half_life": "1h", "time_column": "t"}, "half_life in rows"),
    ],
)
def test_what_a_method_cannot_do_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        ContinuousOT(**settings)
