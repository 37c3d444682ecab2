"""Each kernel against plain NumPy."""

import numba
import numpy as np
import pytest
from helpers import ar1
from scipy import signal, special
from scipy.spatial.distance import cdist

from streamot import DriftMonitor, SemiDiscreteOT
from streamot.drift.reference import features as kind
from streamot.kernels import assignment, distance, features, reservoir, scan, simd, tally
from streamot.solvers.costs import Ground, embed
from streamot.solvers.estimate import standard_error
from streamot.storage.model import core_of


def applied(function, values):
    @numba.njit
    def apply(values):
        for i in range(0, len(values), simd.LANES):
            simd.store(values, i, function(simd.load(values, i)))
        return values

    return apply(values.copy())


@pytest.mark.parametrize("exp2", dict.fromkeys([simd.exp2, simd._exp2_portable]))
def test_exp2(random, exp2):
    x = np.concatenate([random.uniform(-80, 125, 4090), [-1e-30, 0, 1, -np.inf, -200, 200]]).astype(np.float32)
    got = applied(exp2, x)
    np.testing.assert_allclose(got[:-1], np.exp2(x[:-1].clip(-80), dtype=float), rtol=4e-6)
    assert got[-1] >= 2.0**126


def test_log2(random):
    x = np.exp2(random.uniform(-1, 1, 4096) ** 5 * 79).astype(np.float32)
    np.testing.assert_allclose(applied(simd.log2, x), np.log2(x, dtype=float), rtol=2e-7, atol=2e-7)


@pytest.mark.parametrize("epsilon", [0, 0.01, 0.3, 5])
@pytest.mark.parametrize("count", [1, 7, 37, 64])
def test_assignment_under_two_potentials(random, epsilon, count):
    costs, scores = random.normal(size=(70, 96)).astype(np.float32), random.normal(size=96).astype(np.float32)
    # Rows far above and below those that choose the common level.
    costs[20:24] += np.float32([[12], [-12], [300], [-300]])
    tilt = np.exp2(random.uniform(-25, 25, 96)).astype(np.float32)
    scratch = np.zeros((assignment.TILE + 1, 96), np.float32)
    (tops, sums), (mass, tilted) = np.zeros((2, 128), np.float32), np.zeros((2, 96), np.float32)
    assignment.assign(costs, 3, count, scores, epsilon, tilt, scratch, tops, sums, mass, tilted)
    blur = max(epsilon, 1e-12)
    exponents = (scores - costs[3 : 3 + count]).astype(float) / blur
    np.testing.assert_allclose(mass, special.softmax(exponents, axis=1).sum(axis=0), atol=1e-4)
    np.testing.assert_allclose(tilted, special.softmax(exponents + np.log(tilt), axis=1).sum(axis=0), atol=2e-4)
    maxima = blur * special.logsumexp(exponents, axis=1, b=tilt)
    np.testing.assert_allclose(tops[:count] + blur * np.log(sums[:count]), maxima, atol=1e-4)


@pytest.mark.parametrize("cost", ["sqeuclidean", "euclidean", "cityblock", "cosine"])
@pytest.mark.parametrize("seed", range(5))
def test_costs_and_soft_assignments(cost, seed):
    random = np.random.default_rng(seed)
    n, m, d = random.integers(2, 90, 3)
    x, y = random.normal(3, 2, (n, d)), random.normal(2, 1, (m, d))
    ground = Ground(cost, embed(cost, y), embed(cost, x)[0])
    core, offsets = ground.core(embed(cost, x))
    exact = cdist(x, y, cost)
    np.testing.assert_allclose(
        offsets[:, None] + ground.shift + ground.unit * core[:, :m], exact, atol=1e-5 * exact.max()
    )

    potential, weights = random.normal(size=m), random.dirichlet(np.ones(m))
    shares, minima = ground.assign(core, potential, weights, 0.3)
    scores = (potential - core[:, :m]) / 0.3 + np.log(weights)
    np.testing.assert_allclose(shares, special.softmax(scores, axis=1), atol=2e-5)
    np.testing.assert_allclose(minima, -0.3 * special.logsumexp(scores, axis=1), atol=2e-5)


@pytest.mark.parametrize("epsilon", [0, 0.5])
def test_the_papers_rule_is_algorithm_2(random, epsilon):
    x, y, weights = random.normal(size=(700, 3)), random.normal(size=(9, 3)), random.dirichlet(np.ones(9))
    iterate, average = np.zeros(9), np.zeros(9)
    for k, costs in enumerate(cdist(x, y, "sqeuclidean"), 1):
        scores = iterate - costs
        chi = special.softmax(scores / epsilon + np.log(weights)) if epsilon else np.arange(9) == scores.argmax()
        iterate += 0.7 / np.sqrt(k) * (weights - chi)
        average += (iterate - average) / k
    ot = SemiDiscreteOT(y, weights, epsilon, step=0.7)
    ot.learn_many(x)
    np.testing.assert_allclose(ot.potential, average - weights @ average, atol=1e-4)


def test_tally_is_a_weighted_mean_with_its_error(random):
    values, state = random.normal(5, 2, (2000, 16)), np.zeros(tally.SIZE)
    for i, batch in enumerate(values):
        tally.add_batch(state, batch, 16, tally.batch_weight(16.0 * i, 16, 2.0, np.inf))
    weights = np.diff(np.arange(2001) ** 2) / 2000**2
    assert state[tally.MEAN] == pytest.approx(weights @ values.mean(axis=1))
    assert standard_error(state) == pytest.approx(2 * np.sqrt(weights @ weights / 16), rel=0.1)


@pytest.mark.parametrize("width", [1, 3, 8, 17, 70])
def test_features(random, width):
    rows = ar1(random, 900, width, 0.6).astype(np.float32)
    fitted = core_of(DriftMonitor(rows[:600], 1000, seed=0)).state.baseline.features
    rows[random.random(rows.shape) < 0.02] = np.nan
    table, order = fitted.channels[:, :width].astype(float), len(fitted.lags)

    knots = table[: features.SLOPES]
    pieces = np.clip(rows[:, None], knots[:-1], knots[1:]) - knots[:-1]
    u = table[features.START] + (pieces * table[features.SLOPES : features.START]).sum(axis=1)
    past, e = np.zeros((order + 900, width)), np.zeros((900, width))
    for t in range(900):
        guess = (past[t : t + order][::-1] * fitted.lags).sum(axis=0)
        u[t] = np.where(np.isnan(u[t]), guess, u[t])
        jump = table[features.JUMP] if t >= order else np.inf
        past[t + order], e[t] = guess + np.clip(u[t] - guess, -jump, jump), (u[t] - guess) * table[features.GAIN]
    r = np.clip(1.08 * e / np.sqrt(e**2 + 1.4), -1, 1)
    z = (np.clip(e, -4, 4) @ fitted.projection[:width])[:, : len(fitted.cells) - 1]
    scores = z @ fitted.cells[:-1] + fitted.cells[-1]
    paired = r if width <= features.MOST_PAIRED else z / np.sqrt(z**2 + 1.4)
    a, b = np.triu_indices(paired.shape[1], 1)
    expected = {
        kind.MEAN: np.clip(e, -3, 3),
        kind.SPREAD: np.minimum(e**2, 6),
        kind.SKEW: special.eval_legendre(3, r),
        kind.SHAPE: special.eval_legendre(4, r),
        kind.TAIL: np.clip(np.abs(e) - table[features.TAIL], 0, 1),
        kind.BLANK: np.isnan(rows),
        kind.LEVEL: np.clip(u, -table[features.LEVEL_CAP], table[features.LEVEL_CAP]),
        kind.PAIR: paired[:, a] * paired[:, b],
        kind.CELL: special.softmax(scores * np.log(2), axis=1),
        kind.ALL_SPREAD: np.minimum(e**2, 6).mean(axis=1, keepdims=True),
        kind.COST: np.sqrt(np.clip((z**2).sum(axis=1) - scores.max(axis=1), 0, 2 * z.shape[1] + 16))[:, None],
    }
    got = fitted(rows)
    for name, values in expected.items():
        np.testing.assert_allclose(got[:, fitted.legend[0] == name], values[order:], atol=2e-3, err_msg=str(name))


def test_scan_statistics(random):
    baseline = core_of(DriftMonitor(random.normal(size=(800, 5)), 1000, seed=0)).state.baseline
    scales, bounds = baseline.calibration.scales, baseline.features.bounds
    rows = baseline.features(random.normal(size=(900, 5)).astype(np.float32))
    draws = random.integers(len(rows), size=(60, 4), dtype=np.int32)
    got = scan.simulate(rows, draws, scales, bounds, np.zeros((scan.WINDOWS, bounds[-1]), np.float32))
    for window, rate in enumerate(scan.RATES):
        m = signal.lfilter([rate], [1, rate - 1], rows[draws].mean(axis=1) - scales[scan.CENTRE], axis=0)
        squares = np.split((m * np.where(m < 0, scales[scan.DOWN + window], scales[window])) ** 2, bounds[1:-1], axis=1)
        expected = [group.max(axis=1) for group in squares] + [group.sum(axis=1) for group in squares[: scan.SUMS]]
        np.testing.assert_allclose(got[:, window], np.transpose(expected), rtol=1e-3, atol=1e-5)


def test_distance_parts(random):
    a, b = np.sort(random.normal(size=(2, 2, 256)), axis=2)
    a[1], b[1] = np.arange(256) >= 64, np.arange(256) >= 128
    costs = np.zeros(2)
    distance.marginal_costs(a, b, np.zeros(2), np.array([False, True]), costs)
    np.testing.assert_allclose(costs, [np.mean((a[0] - b[0]) ** 2), distance.SWAP / 4])
    rows = random.normal(size=(100, 4))
    np.testing.assert_allclose(distance.correlations(rows, np.zeros(4, bool)), np.corrcoef(rows.T), atol=1e-9)


def test_the_survey(random):
    rows = random.normal(size=(1600, 3)) * np.linspace(1, 2, 1600)[:, None]
    ranks = np.arange(50, 1650) * (np.sqrt(5) - 1) / 2 % 1
    chosen, found = reservoir.chosen_rows(rows, 50, 0.3)
    np.testing.assert_array_equal(chosen, rows[ranks < 0.3])
    np.testing.assert_allclose(found, ranks[ranks < 0.3], atol=1e-9)
    for shifted in (rows, rows + np.linspace(0, 3, 1600)[:, None]):
        lengths = np.linalg.norm(shifted - 1, axis=1, keepdims=True)
        parts = (shifted - 1) * np.minimum(5 / lengths, 1), np.minimum(lengths, 5)
        shares = [part.reshape(16, 100, -1).mean(axis=1).var(axis=0).sum() / part.var(axis=0).sum() for part in parts]
        assert reservoir.trend(shifted, np.ones(3), 5.0, 16) == pytest.approx(max(shares))
