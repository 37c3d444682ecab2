"""Each kernel against plain NumPy."""

import numba
import numpy as np
import pytest
from helpers import ar1
from helpers import table as as_table
from scipy import signal, special
from scipy.spatial.distance import cdist

from streamot import DriftMonitor, SemiDiscreteOT
from streamot.drift.signals.shift import scan_kernel as scan
from streamot.drift.signals.shift.fit import features as kind
from streamot.drift.signals.shift.fit.thresholds import crossed_once
from streamot.kernels import assignment, distance, features, history, reservoir, simd, tally
from streamot.kernels.clock import WEEK
from streamot.solvers.costs import GroundCost, embed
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
@pytest.mark.slow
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
    ground = GroundCost(cost, embed(cost, y), embed(cost, x)[:1])
    core, offsets = ground.core(embed(cost, x))
    exact = cdist(x, y, cost)
    np.testing.assert_allclose(
        offsets[:, None] + ground.shift + ground.unit * core[:, :m], exact, atol=1e-5 * exact.max()
    )

    potential, weights = random.normal(size=m), random.dirichlet(np.ones(m))
    shares, minima = ground.softmax(core, ground.scores(potential, weights, 0.3), 0.3)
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
    joint = table[features.JOINT]
    past, e = np.zeros((order + 900, width)), np.zeros((900, width))
    for t in range(900):
        guess = (past[t : t + order][::-1] * fitted.lags).sum(axis=0)
        u[t] = np.where(np.isnan(u[t]), guess, u[t])
        jump = table[features.JUMP] if t >= order else np.inf
        e[t] = (u[t] - guess) * table[features.GAIN]
        past[t + order] = np.where(abs(e[t]) > table[features.TAIL], guess + np.clip(u[t] - guess, -jump, jump), u[t])
    r = np.clip(1.08 * e / np.sqrt(e**2 + 1.4), -1, 1)
    z = (joint * np.clip(e, -4, 4) @ fitted.projection[:width])[:, : len(fitted.cells) - 1]
    scores = z @ fitted.cells[:-1] + fitted.cells[-1]
    paired = joint * r if width <= features.MOST_PAIRED else z / np.sqrt(z**2 + 1.4)
    a, b = np.triu_indices(paired.shape[1], 1)
    nearest = cdist(paired, fitted.support[:-1].T / 2, "sqeuclidean").min(axis=1, keepdims=True)
    shares = [
        (np.searchsorted(fitted.bins.edges[:, c], rows[:, c])[:, None] == np.arange(own)) & ~np.isnan(rows[:, [c]])
        for c, _, own, _, _ in fitted.bins.table
    ]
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
        kind.ALL_SPREAD: (joint * np.minimum(e**2, 6)).mean(axis=1, keepdims=True),
        kind.COST: np.sqrt(np.clip((z**2).sum(axis=1) - scores.max(axis=1), 0, 2 * z.shape[1] + 16))[:, None],
        kind.NOVELTY: np.clip((nearest - fitted.ramp[0]) * fitted.ramp[1], 0, 1),
        kind.SHARE: np.hstack([np.empty((900, 0)), *shares]),
    }
    got = fitted(rows, np.full(900, -1))
    for name, values in expected.items():
        np.testing.assert_allclose(got[:, fitted.legend[0] == name], values[order:], atol=2e-3, err_msg=str(name))


def test_labels_go_to_their_own_bin_a_bucket_or_the_novel_one(random):
    labels = np.char.add("v", random.geometric(0.05, 2000).astype(str))
    fitted = core_of(DriftMonitor({"x": labels}, 1000, seed=0)).state.baseline.features
    [(_, first, own, buckets, novel)] = fitted.bins.table
    codes = np.array([0, own - 1, own, own + 1, own + buckets, 20_000, np.nan], np.float32)
    got = fitted(codes[:, None], np.full(7, -1))[:, first : novel + 1]
    wanted = [0, own - 1, own + own % buckets, own + (own + 1) % buckets, own + own % buckets, own + buckets]
    assert buckets == 16 and [row.nonzero()[0].tolist() for row in got] == [*([each] for each in wanted), []]


def moving_averages(residuals, spans):
    """By window, tick and feature. The slow windows move once in a stride."""
    windows = []
    for window, rate in enumerate(scan.rates_for(spans)):
        every = 1 if window < scan.QUICK else scan.SLOW_STRIDES
        steps = residuals.reshape(-1, every * features.STRIDE, residuals.shape[1]).mean(axis=1)
        moved = np.repeat(signal.lfilter([rate], [1, rate - 1], steps, axis=0), every, axis=0)
        windows.append(np.vstack([np.zeros((every - 1, moved.shape[1])), moved])[: len(moved)])
    return np.array(windows)


def test_the_averages_their_peaks_and_the_first_alarm(random):
    times = np.datetime64("2026-01-05") + np.arange(9600) * np.timedelta64(5, "m")
    values = random.normal(size=(9600, 3)) + np.sin(np.arange(9600) * 2 * np.pi / 288)[:, None]
    values[9000:, 1] += 0.6
    rows = as_table(values).append_column("t", [times.astype("M8[s]")])
    monitor = DriftMonitor(rows[:8000], 10**6, 0, time_column="t")
    baseline = core_of(monitor).state.baseline
    fit, bounds, slots = baseline.calibration, baseline.features.bounds, (np.arange(8000, 9600) // 6).astype(np.int32)
    found = baseline.features(baseline.encoder.standardise(values[8000:]), slots)
    residuals = (found - baseline.expectation.centres[slots % WEEK]) * baseline.expectation.weights[slots % WEEK]
    np.testing.assert_array_equal(baseline.expectation.residuals(found, slots), residuals)

    m, rates = moving_averages(residuals, fit.spans), scan.rates_for(fit.spans)
    squares = np.square(m * np.where(m < 0, fit.scales[1][:, None], fit.scales[0][:, None]))
    groups = np.split(squares, bounds[1:-1], axis=2)
    statistics = np.stack([*(g.max(axis=2) for g in groups), *(g.sum(axis=2) for g in groups[: scan.SUMS])], axis=2)
    averages, order = np.zeros((2, len(rates) + 1, bounds[-1]), np.float32), np.arange(1600, dtype=np.int32)
    [peaks] = scan.peaks(residuals, order[None], rates, fit.scales, bounds, averages[0])
    np.testing.assert_allclose(peaks, statistics.max(axis=1), rtol=1e-3, atol=1e-6)
    scan.follow_extremes(residuals, order, rates, averages[1], extremes := np.zeros_like(fit.scales))
    np.testing.assert_allclose(extremes, np.maximum([m.max(axis=1), -m.min(axis=1)], 0), atol=1e-5)
    over = (squares.max(axis=2) > 1) | (statistics[..., -scan.SUMS :] > fit.sum_limits[:, None]).any(axis=2)
    assert len(rates) == 5 and monitor.update_many(rows[8000:])[0].row == 4 * over.any(axis=0).argmax() + 3


def test_sums_over_a_history(random):
    rows, cells = random.normal(size=(256, 5)).astype(np.float32), random.integers(3, size=256, dtype=np.int32)
    history.add_by_cell(rows, cells, sums := np.zeros((3, 5)))
    np.testing.assert_allclose(sums, np.equal.outer(np.arange(3), cells) @ rows.astype(float))
    blocks, higher = np.zeros((3, 6, 5)), np.zeros((2, 5))
    for start, end in [(0, 77), (77, 256)]:
        history.add_blocks(rows[start:end], start, blocks, higher, np.zeros(5))
    np.testing.assert_allclose(higher, [(rows.astype(float) ** power).sum(axis=0) for power in (3, 4)])
    for octave in range(6):
        each = rows.reshape(-1, 2**octave, 5).sum(axis=1, dtype=float)
        np.testing.assert_allclose(blocks[:2, octave], [(each * each).sum(axis=0), (each[1:] * each[:-1]).sum(axis=0)])


def test_crossings_of_a_normal_average(random):
    spans, noise = np.array([10.0, 32, 100, 400, 1600]), random.normal(size=(320_000, 16))
    m = moving_averages(noise, spans)[:, 2000:]
    z = (m / m.std(axis=(1, 2), keepdims=True)).reshape(5, 13, -1, 16)
    # A level that is crossed once in so many rows on average stays uncrossed in 1/e of such stretches.
    clear = (z.max(axis=2) < crossed_once(24_000, spans)[:, None, None]).mean(axis=(1, 2))
    np.testing.assert_allclose(clear, np.exp(-1), atol=0.15)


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
