"""Matching rows to large supports: the exact search, the steps on every scale, and χ²."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
import ot as pot
import pytest
from conftest import run_example
from scipy import special
from scipy.spatial.distance import cdist
from supports import REAL, chi2_of, support_of

import streamot
from streamot import InputError, SemiDiscreteOT


def fitted(rows, *arguments, **options):
    solver = SemiDiscreteOT(*arguments, **options)
    solver.learn_many(rows)
    return solver


def costs_of(cost, x, y):
    return -x @ y.T if cost == "dot" else cdist(x, y, cost)


def clustered(random, count, d):
    return random.normal(size=(8, d))[random.integers(8, size=count)] + 0.1 * random.normal(size=(count, d))


# These widths reach the tree, float32, bytes, and bytes in several segments.
@pytest.mark.parametrize("d", [1, 2, 3, 7, 33, 301])
@pytest.mark.parametrize("cost", ["sqeuclidean", "dot", "cosine"])
def test_a_match_is_the_exact_best_point(random, cost, d):
    if (cost, d) == ("cosine", 1):
        d = 4
    support = clustered(random, 701, d) * random.lognormal(size=d) + 1000 * (cost == "sqeuclidean")
    rows = (random.standard_t(2, size=(4001, d)) + support.mean(axis=0)).clip(-1e4, 1e4)
    solver = fitted(rows, support, epsilon=0, cost=cost)
    scores = costs_of(cost, rows, support) - solver.potential
    chosen = solver.match_many(rows)
    np.testing.assert_allclose(scores[np.arange(len(rows)), chosen], scores.min(axis=1), rtol=1e-12, atol=1e-9)
    assert [solver.match_one(row) for row in rows[:20]] == chosen[:20].tolist()
    assert (solver.top_many(rows, 3)[0][:, 0] == chosen).all()
    np.testing.assert_allclose(solver.transform_many(rows), support[chosen])


def test_points_that_rounding_cannot_tell_apart_are_still_matched_exactly(random):
    support = random.normal(size=(5, 64)).repeat(200, axis=0) + 1e-6 * random.normal(size=(1000, 64))
    rows = random.normal(size=(500, 64))
    assert (SemiDiscreteOT(support, epsilon=0).match_many(rows) == cdist(rows, support).argmin(axis=1)).all()


@pytest.mark.slow
def test_the_portable_kernels_find_the_same_points():
    script = (
        "import numpy as np, streamot\n"
        "from streamot.kernels.simd import FEATURES\n"
        "x, y = np.random.default_rng(0).normal(size=(2, 500, 40))\n"
        "found = streamot.SemiDiscreteOT(y, epsilon=0, cost='dot').match_many(x)\n"
        "assert '+avx2' not in FEATURES and (found == (x @ y.T).argmax(axis=1)).all()"
    )
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"NUMBA_ENABLE_AVX": "0"}, check=True)


@pytest.mark.parametrize("count", [12, 400])
def test_draws_and_the_largest_shares_follow_the_softmax(random, count):
    support, weights = random.normal(size=(count, 3)), random.dirichlet(np.full(count, 3))
    solver, rows = fitted(random.normal(size=(20_000, 3)), support, weights, epsilon=0.1), random.normal(size=(50, 3))
    shares = special.softmax((solver.potential - cdist(rows, support, "sqeuclidean")) / 0.1 + np.log(weights), axis=1)
    places, largest = solver.top_many(rows, 4)
    np.testing.assert_allclose(largest, -np.sort(-shares, axis=1)[:, :4], atol=1e-4)
    np.testing.assert_allclose(largest, np.take_along_axis(shares, places, 1), atol=1e-4)
    drawn = np.bincount(solver.match_many(rows[:1].repeat(20_000, axis=0)), minlength=count) / 20_000
    np.testing.assert_allclose(drawn, shares[0], atol=0.015)
    assert (solver.match_many(rows, seed=3) == solver.match_many(rows, seed=3)).all()


@pytest.mark.parametrize("epsilon", [0, None])
def test_matches_keep_the_weights_and_identical_points_share_by_theirs(random, epsilon):
    support, weights = random.normal(size=(10, 2))[[*range(10), 0, 0, 3]], np.array([*range(1, 11), 5, 0, 2]) / 62
    solver = fitted(random.normal(size=(200_000, 2)), support, weights, epsilon)
    counts = np.bincount(solver.match_many(random.normal(size=(300_000, 2))), minlength=13)
    np.testing.assert_allclose(counts / 300_000, weights, rtol=0.08)
    with pytest.raises(InputError, match="only 12 points"):
        solver.top_many(support, 13)


def test_the_inner_product_has_the_value_that_pot_finds(random):
    x, y = random.normal(size=(3000, 4)), random.normal(0.5, 1, (30, 4))
    solver = fitted(x[random.integers(3000, size=200_000)], y, epsilon=0, cost="dot")
    assert solver.estimate().value == pytest.approx(pot.emd2([], [], -x @ y.T), rel=0.01)


@pytest.mark.parametrize("name", REAL)
@pytest.mark.slow
def test_real_supports_converge_and_say_how_well(data, name):
    support, random = support_of(REAL[name](data), 2000), np.random.default_rng(2)
    solver = fitted(random.normal(size=(2 * len(support), support.shape[1])), support, epsilon=0)
    assert not solver.estimate().converged
    for _ in range(200):
        solver.learn_many(random.normal(size=support.shape))
    found, truth = solver.estimate(), chi2_of(solver.match_many, support, 100)
    assert truth < 0.04 and found.converged
    assert truth / 2 < found.chi2 < 2 * truth


@pytest.mark.parametrize(("spread", "epsilon", "cost"), [(1e-3, 0, "sqeuclidean"), (50, 0, "dot"), (1, 0.02, "l1")])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_nothing_needs_tuning_for_unequal_weights_or_a_stream_of_any_spread(seed, spread, epsilon, cost):
    random = np.random.default_rng(seed)
    support, weights = clustered(random, 600, 3), random.dirichlet(np.full(600, 2))
    rows = 7 + spread * random.normal(size=(300_000, 3))
    counts = np.bincount(fitted(rows[:200_000], support, weights, epsilon, cost).match_many(rows[200_000:]), None, 600)
    assert (np.square(counts / 100_000 - weights) / weights).sum() < 0.05


def test_results_do_not_depend_on_the_cores(random, monkeypatch):
    support, rows, found = random.normal(size=(3000, 40)), random.normal(size=(9000, 40)), []
    for threads in "12":
        monkeypatch.setenv("STREAMOT_THREADS", threads)
        found.append([fitted(rows, support, epsilon=epsilon).potential.tolist() for epsilon in (0, 0.1)])
    assert found[0] == found[1]


def test_a_mapped_support_is_not_copied(random, tmp_path):
    np.save(tmp_path / "points.npy", random.normal(size=(40_000, 768)).astype(np.float32))
    support, rows = np.load(tmp_path / "points.npy", mmap_mode="r"), random.normal(size=(100, 768))
    SemiDiscreteOT(support[:300], epsilon=0).match_many(rows)
    tracemalloc.start()
    chosen = SemiDiscreteOT(support, epsilon=0, cost="dot").match_many(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.8 * support.nbytes and (chosen == (rows @ support.T).argmax(axis=1)).all()


def test_a_support_in_float32_is_saved_as_that(random):
    solver = fitted(rows := random.normal(size=(3000, 30)), random.normal(size=(500, 30)).astype(np.float32), epsilon=0)
    twin = streamot.from_bytes(streamot.to_bytes(solver))
    assert twin.support.dtype == np.float32 and (twin.match_many(rows) == solver.match_many(rows)).all()


@pytest.mark.slow
def test_paths_are_straighter_with_our_pairs():
    random_pairs, ours = (float(line.split()[-1]) for line in run_example("flow_matching.py").splitlines())
    assert ours < random_pairs / 10
