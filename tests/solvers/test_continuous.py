from functools import partial

import numpy as np
import pytest
from helpers import ar1, write_csv
from oracles import MIXTURES, Gaussian, on_grids
from scipy.spatial.distance import cdist

import streamot
from streamot import ContinuousOT, InputError, KernelSGD, StreamotWarning
from streamot.kernels import forms
from streamot.kernels.continuous import climb
from streamot.kernels.costs import DOT
from streamot.solvers.gaussian import gaussian_potentials
from streamot.storage import state
from streamot.storage.model import core_of


def fitted(x, y, *arguments, **options):
    solver = ContinuousOT(*arguments, **{"seed": 0} | options)
    solver.learn_many(x=x, y=y)
    return solver


def size(solver):
    return len(state.encode(core_of(solver).snapshot()))


def lopsided(x, y):
    return cdist(x, y, "euclidean") ** 1.5 + 0.3 * x[:, :1]


@pytest.mark.parametrize(("d", "scale", "shift"), [(1, 1, 0), (2, 1e4, 0), (8, 1e-4, 0), (16, 1, 1e9), (32, 1, 0)])
@pytest.mark.slow
def test_within_one_percent_of_the_gaussian_closed_form(d, scale, shift):
    random = np.random.default_rng(d)
    a, b = Gaussian.drawn(random, d), Gaussian.drawn(random, d)
    epsilon = 0.1 * a.mean_cost(b)
    x, y = (law.sample(random, 500_000) * scale + shift for law in (a, b))
    estimate = fitted(x, y, epsilon * scale**2).estimate()
    assert estimate.value / scale**2 == pytest.approx(a.value(b, epsilon), rel=0.01)
    assert estimate.converged and estimate.marginal_error < 0.1


@pytest.mark.parametrize(("d", "epsilon"), [(1, 0.1), (2, 0.5), (8, 0.5)])
@pytest.mark.slow
def test_within_two_percent_at_small_epsilon(random, d, epsilon):
    a, b = Gaussian.drawn(random, d, 1), Gaussian.drawn(random, d, 1)
    solver = fitted(a.sample(random, 500_000), b.sample(random, 500_000), epsilon)
    assert solver.estimate().value == pytest.approx(a.value(b, epsilon), rel=0.02)


@pytest.mark.parametrize(
    ("d", "epsilon", "cost"),
    [(1, 0.3, "sqeuclidean"), (2, 1, "sqeuclidean"), (2, 0.3, "euclidean"), (2, 0.4, "cityblock"), (1, 0.3, lopsided)],
)
@pytest.mark.slow
def test_mixtures_match_sinkhorn_on_a_fine_grid(random, d, epsilon, cost):
    x, a, y, b, value, plan, u, v = on_grids(*MIXTURES[d], epsilon, cost)
    solver = fitted(*(law.sample(random, 300_000) for law in MIXTURES[d]), epsilon, cost)
    assert solver.estimate().value == pytest.approx(value, rel=0.02)
    for mass, got, exact in [(a, solver.u(x), u), (b, solver.v(y), v)]:
        assert np.cov(got - exact, aweights=mass) < 0.1**2 * np.cov(exact, aweights=mass)
    assert a @ solver.u(x) + b @ solver.v(y) == pytest.approx(value, rel=0.02)
    assert a @ np.square(solver.transform_many(x) - plan @ y / a[:, None]).sum(axis=1) < 0.1**2


def test_cosine_cost(random):
    x, y = random.normal(1, 1, (30_000, 4)), random.normal(0.2, 1, (30_000, 4))
    exact = streamot.solve_discrete(x[:8000], y[:8000], epsilon=0.1, cost="cosine").value
    assert fitted(x, y, 0.1, "cosine").estimate().value == pytest.approx(exact, rel=0.02)


@pytest.mark.slow
def test_the_interval_covers_the_truth():
    a, b, covered = Gaussian([0, 0], np.eye(2)), Gaussian([1, 0], 2 * np.eye(2)), 0
    for seed in range(100):
        random = np.random.default_rng(seed)
        estimate = fitted(a.sample(random, 24_000), b.sample(random, 24_000), 0.7).estimate()
        covered += abs(estimate.value - a.value(b, 0.7)) < 1.96 * estimate.stderr
    assert 88 <= covered < 100


def test_it_says_when_it_has_not_converged(random):
    assert not ContinuousOT().estimate().converged
    assert not fitted(random.normal(size=(50, 2)), random.normal(size=(50, 2))).estimate().converged
    solver = fitted(*random.normal(size=(2, 10_000, 12)), 0.05, debias=True)
    assert not solver.estimate().converged and not solver.divergence().converged


def test_divergence(random):
    a, b = Gaussian.drawn(random, 4), Gaussian.drawn(random, 4)
    exact = a.value(b, 1) - (a.value(a, 1) + b.value(b, 1)) / 2
    solver = fitted(a.sample(random, 100_000), b.sample(random, 100_000), 1, debias=True)
    assert solver.divergence().value == pytest.approx(exact, rel=0.03)
    for law in (a, MIXTURES[2][1]):
        solver = fitted(law.sample(random, 100_000), law.sample(random, 100_000), debias=True)
        assert solver.divergence().value < 0.005 * solver.estimate().value
    with pytest.raises(InputError, match="debias=True"):
        ContinuousOT().divergence()


@pytest.mark.parametrize(("x_rows", "y_rows", "calls"), [(10_000, 100, 100), (60_000, 60_000, 2), (7, 300, 2000)])
def test_uneven_arrivals(random, x_rows, y_rows, calls):
    a, b, solver = Gaussian([0, 0], np.eye(2)), Gaussian([1, 0], 2 * np.eye(2)), ContinuousOT(0.7, seed=0)
    for _ in range(calls):
        solver.learn_many(x=a.sample(random, x_rows))
        solver.learn_many(y=b.sample(random, y_rows))
    estimate = solver.estimate()
    assert abs(estimate.value - a.value(b, 0.7)) < 3.5 * estimate.stderr < 0.08 * estimate.value
    for usage, rows in zip(solver.usage, (x_rows, y_rows), strict=True):
        assert usage.used + usage.waiting + usage.dropped == rows * calls and usage.waiting <= 32_768


def test_a_stalled_stream_leaves_memory_bounded(random):
    solver, sizes = ContinuousOT(seed=0), []
    for calls in range(6):
        solver.learn_many(x=random.normal(size=(100_000, 2)), y=random.normal(size=(9000 * (calls == 2), 2)))
        sizes.append(size(solver))
    # A sketch takes rows in by the batch, so up to one batch of them waits in it.
    batch = 16_384 * 2 * 8
    assert sizes[1] < sizes[0] + batch and max(sizes[4:]) < sizes[3] + batch
    assert solver.usage[0].dropped == 0 and solver.usage[0].used + solver.usage[0].waiting == 600_000
    # Rows that stand in many times are still only 9,000 rows.
    assert solver.estimate().stderr > 3 * fitted(*random.normal(size=(2, 400_000, 2))).estimate().stderr


@pytest.mark.parametrize("half_life", [500, 5000])
@pytest.mark.parametrize(("before", "after", "both"), [(0, 3, 0), (5, 1, 0), (1, 1.3, 0), (1, 2, 1e4)])
@pytest.mark.slow
def test_tracking_settles_within_five_half_lives(random, half_life, before, after, both):
    def law(shift, origin):
        return Gaussian(np.array([shift, 0, 0]) + origin, np.diag([1 + shift / 2, 1, 1]))

    solver = fitted(law(0, 0).sample(random, 40_100), law(before, 0).sample(random, 40_100), 1, half_life=half_life)
    solver.learn_many(law(0, both).sample(random, 5 * half_life), law(after, both).sample(random, 5 * half_life))
    estimate, exact = solver.estimate(), law(0, 0).value(law(after, 0), 1)
    assert abs(estimate.value - exact) < 0.02 * exact + 3 * estimate.stderr < 0.15 * exact
    np.testing.assert_allclose(solver.transform_many([[both] * 3])[0] - both, [after, 0, 0], atol=0.4)


@pytest.mark.parametrize("half_life", [500, 2000])
@pytest.mark.slow
def test_tracking_a_steady_stream_stays_converged_until_an_outlier_dominates(random, half_life):
    solver, flags = ContinuousOT(half_life=half_life, debias=True, seed=0), []
    for call in range(31):
        x, y = random.normal(size=(2, 2560, 2))
        x[0, 0] += 99_999 * (call == 30)
        solver.learn_many(x, y + 1)
        flags.append(solver.divergence().converged)
    assert np.mean(flags[:-1]) > 0.9 and not flags[-1]


def test_tracking_follows_a_long_slow_walk_of_both_streams(random):
    path = np.linspace(0, 40, 400_000)[:, None]
    solver = fitted(
        ar1(random, 400_000, 2, 0.5) + path, ar1(random, 400_000, 2, 0.5) + path + [2, 0], 1, half_life=2000
    )
    assert solver.estimate().value == pytest.approx(
        Gaussian([0, 0], np.eye(2)).value(Gaussian([2, 0], np.eye(2)), 1), rel=0.1
    )


@pytest.mark.parametrize("make", [lambda: ContinuousOT(debias=True), lambda: ContinuousOT(cost="l1"), KernelSGD])
@pytest.mark.parametrize("freedom", [1, 3])
@pytest.mark.slow
def test_heavy_tails_never_give_nan(random, make, freedom):
    solver, (x, y) = make(), random.standard_t(freedom, (2, 40_000, 3))
    solver.learn_many(x, y + 1)
    estimate = solver.estimate()
    assert np.isfinite([estimate.value, estimate.stderr, estimate.marginal_error]).all()
    assert np.isfinite([solver.u(x), solver.v(y), solver.transform_many(x)[:, 0]]).all()


def test_one_huge_value_poisons_nothing(random):
    x, y = random.normal(size=(2, 20_000, 2))
    clean = fitted(x, y).estimate().value
    x[[3, 9000], 0] = 1e30
    with pytest.warns(StreamotWarning):
        solver = fitted(x, y)
    assert solver.estimate().value == pytest.approx(clean, rel=0.01) and solver.usage[0].dropped == 2


@pytest.mark.parametrize("make", [ContinuousOT, KernelSGD, lambda: ContinuousOT(cost="l1", debias=True)])
@pytest.mark.parametrize("rows", [1, 40_000])
def test_identical_points_cost_nothing(make, rows):
    solver = make()
    solver.learn_many(np.full((rows, 2), 3.0), np.full((rows, 2), 3.0))
    assert solver.estimate().value == pytest.approx(0, abs=1e-5)


@pytest.mark.slow
def test_memory_is_linear_in_the_dimension(random):
    sizes = []
    for d in (384, 768):
        a, b = Gaussian(np.zeros(d), np.diag(np.arange(1.0, d + 1) ** -0.5)), Gaussian(np.full(d, 0.1), np.eye(d) / 10)
        solver = fitted(a.sample(random, 40_000), b.sample(random, 40_000), epsilon := 0.1 * a.mean_cost(b))
        assert solver.estimate().value == pytest.approx(a.value(b, epsilon), rel=0.01)
        sizes.append(size(solver))
    assert sizes[1] < 2.1 * sizes[0]


def test_threads_do_not_change_the_result(random, monkeypatch):
    x, y = (law.sample(random, 60_000) for law in MIXTURES[2])
    several = fitted(x, y).estimate()
    monkeypatch.setenv("STREAMOT_THREADS", "1")
    assert fitted(x, y).estimate() == several


@pytest.mark.parametrize("make", [ContinuousOT, KernelSGD])
def test_bad_input_is_named(make):
    with pytest.raises(InputError, match="epsilon above 0"):
        make(epsilon=0)
    solver = make()
    with pytest.raises(InputError, match=r"\(n, 2\).*\(4, 3\)"):
        solver.learn_many(np.ones((4, 2)), np.ones((4, 3)))
    solver.learn_many(x=np.ones((4, 3)))
    with pytest.raises(InputError, match="y is empty"):
        solver.u(np.ones((1, 3)))


def test_gaussian_potentials_give_the_right_marginals(random):
    a, b = Gaussian.drawn(random, 3).covariance, Gaussian.drawn(random, 3).covariance
    p, q, constant = gaussian_potentials(a, b)
    joint = np.linalg.inv(np.block([[np.linalg.inv(a) - 2 * p, -np.eye(3)], [-np.eye(3), np.linalg.inv(b) - 2 * q]]))
    np.testing.assert_allclose([joint[:3, :3], joint[3:, 3:]], [a, b])
    assert 2 * constant == pytest.approx(np.log(np.linalg.det(a) * np.linalg.det(b) / np.linalg.det(joint)))


@pytest.mark.parametrize("d", [1, 5, 20, 70])
def test_the_kernels_against_numpy(random, d):
    x, y = random.normal(size=(2, 900, d))
    solver = fitted(x, y, float(d), regulariser="chi2", n_features=21)
    view = core_of(solver).transport.sgd
    dual, objective, x, y = view.duals[0], view.objective(core_of(solver).config), x[:101], y[:77]
    form = dual.forms[0]

    def dense(panels, columns):
        return panels.transpose(1, 0, 2).reshape(panels.shape[1], -1)[:, :columns]

    t = (x - form.centre) * form.numbers[forms.FACTOR] @ dense(form.basis, len(form.scales))
    z, lead = np.clip(t * form.scales, -6, 6), min(d, forms.LEADING)
    a, b = np.triu_indices(lead, 1)
    waves = np.cos(2 * np.pi * (t[:, :lead] @ dense(form.waves, 21) + form.phases))
    features = form.expand(objective.cost, objective.epsilon, x)[0]
    np.testing.assert_allclose(features[:, 3 : form.used], np.hstack([z, z**2, z[:, a] * z[:, b], waves]), atol=2e-4)

    dual.coefficients[0] = dual.coefficients[1]
    u, v = solver.u(x), solver.v(y)
    density = np.maximum(u[:, None] + v - cdist(x, y, "sqeuclidean"), 0) / (2 * d)
    outcome = dual.evaluate(objective, x, y)
    assert outcome.value == pytest.approx(u.mean() + v.mean() - d * (np.square(density).mean() + 1), abs=1e-3 * d)
    pulls = np.maximum(1 - density.mean(axis=1), -2)
    np.testing.assert_allclose(outcome.gradients[0], pulls @ features / 101, atol=1e-3)


@pytest.mark.slow
def test_compare_resumes_both_sources(cli, tmp_path, random):
    x, y = random.normal(size=(30_000, 2)), random.normal([2, 0], 1, (21_000, 2))
    files = write_csv(tmp_path / "x.csv", x), write_csv(tmp_path / "y.csv", y)
    whole = cli("compare", *files)
    assert [event["rows"] for event in whole.events] == [10_000, 20_000, 30_000, 40_000, 50_000]
    assert whole.summary["divergence"] == pytest.approx(4, rel=0.05)
    assert (whole.summary["x"]["used"], whole.summary["y"]["used"]) == (30_000, 21_000)

    saving = "--checkpoint", tmp_path / "saved", "--checkpoint-rows", 7001, "--events", tmp_path / "events"
    text = files[1].read_text()
    lines = text.splitlines(keepends=True)
    files[1].write_text("".join([*lines[:15_001], "1,oops\n", *lines[15_002:]]))
    assert cli("compare", *files, *saving).fails_with("y.csv, row 15000", "column 'b'")
    files[1].write_text(text)
    assert cli("compare", *files, *saving).summary == whole.summary
    assert (tmp_path / "events").read_text().splitlines() == whole.out.splitlines()[:-1]


def test_compare_names_what_is_wrong(cli, tmp_path, random):
    two, three = (
        write_csv(tmp_path / "2.csv", random.normal(size=(9, 2))),
        write_csv(tmp_path / "3.csv", np.ones((9, 3))),
    )
    assert cli("compare", two, three).fails_with("3.csv", "(n, 2)")
    assert cli("compare", two, three, "--ignore", "c").summary["n"] == 9
    assert cli("compare", two, write_csv(tmp_path / "0.csv", np.ones((0, 2)))).fails_with("y is empty")
    assert cli("compare", two, two, "--epsilon", 0).fails_with("above 0")


@pytest.mark.parametrize(
    ("width", "debias", "regulariser"), [(3, True, "chi2"), (20, False, "chi2"), (3, True, "entropy")]
)
@pytest.mark.slow
def test_estimates_between_long_steps_change_nothing(random, width, debias, regulariser):
    x, y = random.normal(size=(2, 200_000, width))
    whole, watched = (ContinuousOT(seed=0, debias=debias, n_features=16, regulariser=regulariser) for _ in range(2))
    whole.learn_many(x, y)
    for start in range(0, len(x), 1700):
        watched.learn_many(x[start : start + 1700], y[start : start + 1700])
        watched.estimate()
    assert watched.estimate() == whole.estimate()
    assert not debias or watched.divergence() == whole.divergence()


@pytest.mark.parametrize("make", [ContinuousOT, streamot.KernelSGD, partial(streamot.KernelSGD, budget=256)])
def test_a_cost_that_fails_on_one_pair_changes_nothing(random, make):
    def cost(a, b):
        return np.where((a[:, :1] == 7) & (b[:, 0] == 7), np.inf, cdist(a, b))

    x, y = random.normal(size=(2, 6000, 2))
    solver, twin = make(1, seed=0, cost=cost), make(1, seed=0, cost=cost)
    for each in (solver, twin):
        each.learn_many(x[:300], y[:300])
    marked = np.where(np.arange(6000)[:, None] == 5000, 7.0, [x, y])
    with pytest.raises(InputError, match=r"^the cost function gave"):
        solver.learn_many(*marked)
    for each in (solver, twin):
        each.learn_many(x[300:600], y[300:600])
    assert solver.estimate() == twin.estimate()


def test_a_wild_value_among_flags_is_left_out(random):
    x, y = (random.random((2, 5000, 1)) < 0.3).astype(float)
    x[2000] = 1e30
    with pytest.warns(streamot.StreamotWarning, match="left out"):
        (solver := ContinuousOT(0.5, seed=0)).learn_many(x, y)
    assert solver.estimate().value < 1


def test_a_jump_in_a_much_slower_stream_is_followed(random):
    solver = ContinuousOT(1, half_life=2048, seed=0)
    solver.learn_many(*random.normal(size=(2, 5000, 2)))
    for shift in (0, 0, 5, 5, 5):
        solver.learn_many(random.normal(size=(10_240, 2)), random.normal(shift, 1, (256, 2)))
    truth = Gaussian([0, 0], np.eye(2)).value(Gaussian([5, 5], np.eye(2)), 1)
    assert solver.estimate().value == pytest.approx(truth, rel=0.1)


def test_one_row_left_for_a_flush_weighs_as_one_row():
    gaps = []
    for random in map(np.random.default_rng, range(10)):
        x, y, values = random.normal(size=(5121, 3)), random.normal(1, 1, (20_000, 3)), []
        for rows in (x[:-1], x):
            (solver := ContinuousOT(1, seed=0)).learn_many(rows, y)
            solver.flush()
            values.append(solver.estimate().value)
        gaps.append(values[1] - values[0])
        assert solver.usage[0].used == len(x)
    assert np.abs(gaps).max() < 0.03


def test_the_name_of_a_cost_may_have_capitals(random):
    x, y = random.normal(1, 1, (2, 500, 3))
    solvers = [ContinuousOT(cost=name, seed=0) for name in ("cosine", "Cosine")]
    for solver in solvers:
        solver.learn_many(x, y)
    np.testing.assert_array_equal(*(solver.transform_many(x) for solver in solvers))


@pytest.mark.parametrize("order", ["changes late", "spreads", "sorted"])
@pytest.mark.slow
def test_without_a_half_life_the_order_of_rows_does_not_matter(random, order):
    x, y = random.normal(size=(2, 60_000, 2))
    y[45_000:] = y[45_000:] * 3 if order == "spreads" else y[45_000:] + 3
    y = y[y[:, 0].argsort()] if order == "sorted" else y
    whole, cut = ContinuousOT(1, seed=0), ContinuousOT(1, seed=0)
    whole.learn_many(x, y)
    for parts in zip(np.array_split(x, 97), np.array_split(y, 97), strict=True):
        cut.learn_many(*parts)
    truth = streamot.solve_discrete(x[::12], y[::12], epsilon=1).value
    assert whole.estimate().value == pytest.approx(truth, rel=0.05)
    assert streamot.from_bytes(streamot.to_bytes(cut)).estimate() == whole.estimate()


@pytest.mark.slow
def test_compare_tells_of_a_change_and_thins_its_estimates(cli, tmp_path, random):
    x, y = random.normal(size=(2, 30_000, 1))
    y[6000:] += 4
    files = write_csv(tmp_path / "x.csv", x), write_csv(tmp_path / "y.csv", y)
    result = cli("compare", *files, "--every", 1000, "--epsilon", 2)
    assert result.summary["divergence"] == pytest.approx(np.square(np.sort(x.T) - np.sort(y.T)).mean(), rel=0.05)
    assert "has changed" in result.errors and 15 < len(result.events) < 40


def test_rare_values_in_a_narrow_column_do_not_upset_the_estimate(data):
    """elec2's prices are near 0.003 but for spikes up to 1."""
    rows = np.loadtxt(data / "elec2.csv", delimiter=",", skiprows=1)
    truth = streamot.solve_discrete(rows[:20_000:5], rows[20_000::5], epsilon=0.08).value
    for seed, random in enumerate(map(np.random.default_rng, range(6))):
        solver = ContinuousOT(0.08, seed=seed)
        solver.learn_many(random.permutation(rows[:20_000]), random.permutation(rows[20_000:]))
        assert solver.estimate().value == pytest.approx(truth, rel=0.06) and solver.estimate().converged


def test_one_potential_far_too_high_costs_little(random):
    x, y = random.uniform(-1, 1, (2, 256, 2))
    x[7] = 0
    state = core_of(solver := ContinuousOT(1.0, seed=0)).state.transport
    state.ascent.idle = False
    solver.learn_many(x, y)
    view = core_of(solver).transport.sgd
    [dual], guides = view.duals, np.zeros((2, 256))
    guides[1, 7] = 15
    sides = [(x, dual.forms[0].tables, guide, y, dual.forms[1].tables, np.zeros(256)) for guide in guides]
    scores = [climb(DOT, np.empty((0, 0)), 1.0, False, dual.coefficients, *each, 0.0)[:2] for each in sides]
    assert np.sum(scores[1]) / 256 == pytest.approx(np.sum(scores[0]) / 256, abs=0.01)


def test_the_features_give_the_value_where_the_sketches_cannot():
    random = np.random.default_rng(8)
    a, b = Gaussian.drawn(random, 8), Gaussian.drawn(random, 8)
    (solver := ContinuousOT(0.5, seed=0)).learn_many(a.sample(random, 200_000), b.sample(random, 200_000))
    assert solver.estimate().value == pytest.approx(a.value(b, 0.5), rel=0.01)
