"""Two streams of real tables against POT, and the sketches that hold them."""

import math

import numpy as np
import pairs
import pytest
from oracles import Gaussian, divergence_and_map
from scipy.spatial.distance import cdist

import streamot
from streamot import ContinuousOT
from streamot.solvers.sketches.sketch import Sketch
from streamot.storage.model import core_of

pytestmark = pytest.mark.filterwarnings("ignore:the columns are on very different scales")


def fitted(x, y, *arguments, **options):
    solver = ContinuousOT(*arguments, **{"seed": 0, "debias": True} | options)
    solver.learn_many(x, y)
    return solver


def small(name):
    """Few enough rows for POT to be quick."""
    return pairs.Pair([pairs.standardised(*pairs.SHIPPED[name](), most=700)])


def far_rows(random, count):
    x, y = random.normal(size=(2, count, 1))
    return x, y + 40 * (random.random((count, 1)) < 0.001)


@pytest.mark.parametrize("name", pairs.SHIPPED)
@pytest.mark.slow
def test_real_pairs_match_pot(name):
    pair = small(name)
    for share, tolerance in ((1, 0.03), (0.1, 0.1)):
        value, rows, images, spread = pair.truth(epsilon := share * pair.epsilon)
        for seed, stream in enumerate((pair, pair.blurred())):
            solver = fitted(*stream.sample(np.random.default_rng(seed), 100_000), epsilon)
            found = solver.divergence()
            assert found.converged or (share < 1 and stream.blur)
            assert not found.converged or abs(found.value - value) < max(tolerance * value, 3 * found.stderr)
            if share == 1 and not stream.blur:
                assert np.sqrt(np.square(solver.transform_many(rows) - images).sum(axis=1).mean()) < 0.1 * spread


@pytest.mark.parametrize("name", ["tumours", "digits"])
@pytest.mark.slow
def test_wide_real_rows_that_never_repeat(random, name):
    pair = pairs.column_by_column(*pairs.SHIPPED[name]())
    value, rows, images, spread = pair.truth(pair.epsilon)
    solver = fitted(*pair.sample(random, 100_000), pair.epsilon)
    assert solver.divergence().value == pytest.approx(value, rel=0.03) and solver.divergence().converged
    assert np.sqrt(np.square(solver.transform_many(rows) - images).sum(axis=1).mean()) < 0.1 * spread


@pytest.mark.slow
def test_the_divergences_interval_covers_the_truth():
    pair, covered = small("flares").blurred(), 0
    value = pair.truth(pair.epsilon)[0]
    for seed in range(40):
        found = fitted(*pair.sample(np.random.default_rng(seed), 8000), pair.epsilon, seed=seed).divergence()
        covered += abs(found.value - value) < 2 * found.stderr < 0.2 * value
    assert covered >= 34


@pytest.mark.slow
def test_one_far_row_in_a_thousand():
    grid = np.linspace(-4, 4, 161)
    bulk = np.repeat(grid, np.rint(np.exp(-(grid**2) / 2) * 2e4).astype(int))[:, None]
    value, _ = divergence_and_map(bulk, np.vstack([bulk[np.arange(len(bulk)) % 1000 > 0], bulk[500::1000] + 40]), 0.2)
    for seed in range(3):
        found = fitted(*far_rows(np.random.default_rng(seed), 200_000), 0.2).divergence()
        assert abs(found.value - value) < 3 * found.stderr < 0.3 * value and found.converged


@pytest.mark.parametrize("count", [7, 300])
def test_short_streams_are_solved_exactly(random, count):
    x, y = random.normal(size=(count, 5)), random.exponential(size=(count + 50, 5))
    value, images = divergence_and_map(x, y, 0.5)
    (solver := fitted(x, y, 0.5)).flush()
    assert solver.divergence().value == pytest.approx(value, rel=1e-3) and solver.divergence().converged
    np.testing.assert_allclose(solver.transform_many(x), images, atol=0.03)


@pytest.mark.slow
def test_rows_that_nearly_repeat_in_many_dimensions_are_not_claimed(random):
    """Cells blur such rows, and the result is too low. Its error must say so."""
    pair = pairs.Pair([[random.standard_t(5, (900, 50)) for _ in range(2)]]).blurred()
    value, found = pair.truth(pair.epsilon)[0], fitted(*pair.sample(random, 50_000), pair.epsilon).divergence()
    assert abs(found.value - value) < (0.1 * value if found.converged else 3 * found.stderr)


@pytest.mark.parametrize("blur", [0, 0.01])
@pytest.mark.slow
def test_the_potentials_are_those_of_the_estimate(random, blur):
    pair = pairs.Pair(small("shuttle").blocks, blur)
    solver, (x, y) = fitted(*pair.sample(random, 100_000), pair.epsilon), pair.blocks[0]
    x, y = (np.pad(rows, [(0, 0), (0, int(blur > 0))]) for rows in (x, y))
    u, v = solver.u(x), solver.v(y)
    density = np.exp((u[:, None] + v - cdist(x, y, "sqeuclidean")) / pair.epsilon)
    assert max(np.abs(density.mean(axis=axis) - 1).mean() for axis in (0, 1)) < 0.05
    assert abs(u.mean() + v.mean() - solver.estimate().value) < 3 * solver.estimate().stderr


@pytest.mark.slow
def test_equal_streams_are_within_their_error_of_zero():
    law, covered = Gaussian.drawn(np.random.default_rng(0), 6), 0
    for seed, random in enumerate(map(np.random.default_rng, range(12))):
        found = fitted(law.sample(random, 3000 * (1 + seed % 3)), law.sample(random, 9000), seed=seed).divergence()
        covered += found.value < 2 * found.stderr < 0.2 and found.converged
    assert covered >= 10


def test_the_features_learn_only_where_the_sketches_cannot_resolve(random):
    x, y = random.normal(size=(2, 40_000, 8))
    assert [bool(core_of(fitted(x, y + 1, epsilon)).state.transport.ascent.duals) for epsilon in (None, 0.3)] == [
        False,
        True,
    ]


@pytest.mark.parametrize("blur", [0, 0.01])
@pytest.mark.slow
def test_unlike_shards_merge_to_the_whole(random, blur):
    pair = pairs.Pair(small("segments").blocks, blur)
    x, y = (rows[rows[:, 0].argsort()] for rows in pair.sample(random, 40_000))
    shards = zip(np.split(x, [1000, 15_000]), np.split(y, [1000, 15_000]), strict=True)
    merged = streamot.merge(fitted(*each, pair.epsilon) for each in shards).divergence()
    assert merged.n == 40_000 and merged.value == pytest.approx(fitted(x, y, pair.epsilon).divergence().value, rel=0.01)


def test_a_half_life_weighs_rows_by_their_age(random):
    x, y = np.zeros((30_720, 1)), (random.random((30_720, 1)) < np.linspace(0.45, 0.5, 30_720)[:, None]).astype(float)
    share = np.average(y[:, 0], weights=0.5 ** (np.arange(len(y))[::-1] / 8000))
    assert fitted(x, y, 0.01, half_life=8000).estimate().value == pytest.approx(share, rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_a_sketch_keeps_its_streams_moments_however_it_is_cut(seed):
    random = np.random.default_rng(seed)
    width, half_life = random.choice([1, 6, 70]), random.choice([math.inf, 20_000])
    rows = random.standard_t(3, (50_000, width)) * 10.0 ** random.integers(-3, 4) + 10.0 ** random.integers(7)
    whole, cut = Sketch(seed, half_life).extended(rows).settled(), Sketch(seed, half_life)
    for part in np.split(rows, np.sort(random.integers(1, len(rows), 20))):
        cut = cut.extended(part)
    np.testing.assert_array_equal(cut.settled().sample.rows, whole.sample.rows)
    weights = 0.5 ** (np.arange(len(rows))[::-1] / half_life)
    mean = np.average(rows, axis=0, weights=weights)
    variance = np.average(np.square(rows - mean), axis=0, weights=weights)
    assert len(whole.cells) <= 400 and len(whole.sample) < 17_500
    for cloud in whole.parts(moved=True):
        assert np.abs(cloud.masses @ cloud.points - mean).max() < 1e-3 * np.sqrt(variance.min())
        np.testing.assert_allclose(cloud.masses @ np.square(cloud.points - mean), variance, rtol=0.01)
