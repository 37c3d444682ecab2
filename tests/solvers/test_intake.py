"""What every solver on streams takes: weights, sources, rows in some order, and new settings."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import table, write_csv
from river import linear_model
from scipy.spatial.distance import cdist
from sklearn.datasets import load_sample_image

import streamot
from streamot import ContinuousOT, InputError, KernelSGD, SemiDiscreteOT, StreamotWarning
from streamot.connectors.river import DriftCorrector
from streamot.solvers.intake import sources

SUPPORT = np.random.default_rng(5).normal(1, 1, (30, 2))
MAKERS = {
    "semi-discrete": partial(SemiDiscreteOT, SUPPORT),
    "sketches": partial(ContinuousOT, seed=0),
    "tracking": partial(ContinuousOT, seed=0, half_life=3000),
    "tables": partial(ContinuousOT, seed=0, standardize=True),
    "features": partial(ContinuousOT, seed=0, method="features", n_features=16),
    "kernel": partial(KernelSGD, seed=0, budget=4500, n_features=16),
}
solvers = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def learn(solver, x, y, w=None):
    """The weights are those of x."""
    solver.learn_many(x, w=w) if isinstance(solver, SemiDiscreteOT) else solver.learn_many(x, y, wx=w)
    return solver


def result(solver):
    return solver.estimate(), *solver.transform_many(SUPPORT[:3]).ravel()


@solvers
@pytest.mark.parametrize("count", [300, 5000])
@pytest.mark.slow
def test_a_weight_of_two_is_the_row_sent_twice(make, count, random):
    (x, y), w = random.normal(size=(2, count, 2)), random.integers(4, size=count)
    weighted, twice = learn(make(), x, y + 1, w), learn(make(), x.repeat(w, axis=0), y + 1)
    for solver in (weighted, twice):
        getattr(solver, "flush", bool)()
    assert result(weighted) == result(twice)


@solvers
@pytest.mark.parametrize("scale", [1e-9, 1, 1e6])
@pytest.mark.slow
def test_weights_on_any_scale_tilt_the_stream(make, scale, random):
    """Weights of exp(a/2) turn N(0, 1) into N(1/2, 1)."""
    x, y = random.normal(size=(2, 30_000, 2))
    weighted = learn(make(epsilon=0.5), x, y + 1, scale * np.exp(x[:, 0] / 2)).estimate()
    plain = learn(make(epsilon=0.5), x + np.array([0.5, 0]), y + 1).estimate()
    assert abs(weighted.value - plain.value) < 3 * np.hypot(weighted.stderr, plain.stderr) < 0.4


@pytest.mark.parametrize("seed", range(5))
def test_held_rows_keep_any_weights_exactly(seed):
    random = np.random.default_rng(seed)
    (x, y), (a, b) = random.normal(size=(2, 400, 3)), random.lognormal(random.uniform(-20, 20), 2, (2, 400))
    (solver := ContinuousOT(0.5)).learn_many(x, y, wx=a, wy=b)
    solver.flush()
    assert solver.estimate().value == pytest.approx(streamot.solve_discrete(x, y, a, b, 0.5).value, rel=1e-3)


@solvers
@pytest.mark.slow
def test_weighted_results_depend_on_neither_cuts_nor_saves(make, random):
    (x, y), w = random.normal(size=(2, 6000, 2)), random.exponential(size=6000)
    w[:1000], cut = 1, make()
    for row, other in zip(x[:20], y, strict=False):
        cut.learn_one(row, w=1) if isinstance(cut, SemiDiscreteOT) else cut.learn_one(row, other, wx=1)
    learn(cut, x[20:1000], y[20:1000])
    for part in np.split(np.arange(1000, 6000), np.sort(random.integers(5000, size=9))):
        cut = streamot.from_bytes(streamot.to_bytes(learn(cut, x[part], y[part], w[part])))
    assert result(cut) == result(learn(make(), x, y, w))


def test_weights_by_the_clock(random):
    x = pd.DataFrame({"a": random.random(9000) < 0.5, "ts": 1.8e9 + np.arange(9000)})
    (solver := ContinuousOT(0.01, half_life="1h", time_column="ts")).learn_many(x, x.assign(a=False), wx=0.5 + x.a)
    assert solver.estimate().value == pytest.approx(0.75, abs=0.03)


def test_weights_that_outgrow_all_before_them_get_a_warning(random):
    solver = learn(SemiDiscreteOT(SUPPORT), rows := random.normal(size=(2000, 2)), None)
    with pytest.warns(StreamotWarning, match="count for too little"):
        solver.learn_many(rows, w=1e9)


@solvers
@pytest.mark.parametrize("bad", [-1, np.nan, None, np.inf, "oops", pd.NA])
def test_a_bad_weight_names_its_row_and_changes_nothing(make, bad, random):
    x, y = random.normal(size=(2, 50, 2))
    before = streamot.to_bytes(solver := learn(make(), x, y))
    with pytest.raises(InputError, match="row 7") as caught:
        learn(solver, x, y, [bad if row == 7 else 1 for row in range(50)])
    assert caught.value.row == 7
    with pytest.raises(InputError, match="row 0"):
        solver.learn_one(x[0], **{"w" if isinstance(solver, SemiDiscreteOT) else "wx": bad})
    with pytest.raises(InputError, match=r"shape \(50,\)"):
        learn(solver, x, y, [1, 2])
    assert result(solver) == result(streamot.from_bytes(before))


@solvers
@pytest.mark.slow
def test_sources_serve_as_rows(make, random, tmp_path):
    x, y, w = random.normal(size=(9000, 2)).round(5), random.normal(1, 1, (6000, 2)), random.integers(3, size=9000)
    read = learn(make(), streamot.read(iter([table(x[:10]), table(x[10:])])), table(y), w)
    assert read.estimate().value == pytest.approx(learn(make(), table(x), table(y), w).estimate().value, rel=1e-6)
    path, before = write_csv(tmp_path / "x.csv", x), result(read)
    np.testing.assert_array_equal(read.transform_many(streamot.read(path)), read.transform_many(x))
    (lines := path.read_text().splitlines())[8001] = "1,oops"
    path.write_text("\n".join(lines))
    with pytest.raises(InputError, match="row 8000, column 'b'"):
        learn(read, streamot.read(path), table(y))
    with pytest.raises(InputError, match="9,000 weights, but there are 10 rows"):
        learn(read, streamot.read(table(x[:10])), None, w)
    assert result(read) == before


def test_a_source_is_a_support_a_reference_and_a_monitors_rows(tmp_path):
    source, rows = streamot.read(write_csv(tmp_path / "s.csv", SUPPORT)), table(SUPPORT.round(5))
    np.testing.assert_array_equal(SemiDiscreteOT(source).support, SUPPORT.round(5))
    assert DriftCorrector(source).transform_one(row := {"a": 0, "b": 1}) == DriftCorrector(rows).transform_one(row)
    (monitor := streamot.DriftMonitor(seed=0)).update_many(source)
    assert monitor.n == 30


@pytest.mark.parametrize("seed", range(5))
def test_shuffling_keeps_every_row_and_no_order(seed, monkeypatch):
    monkeypatch.setattr(sources, "_RUN_BYTES", 8000)
    rows = np.arange(2 * (count := 9000 + 77 * seed), dtype=float).reshape(-1, 2)
    parts = list(sources.shuffled(np.array_split(rows, 50), 2, seed))
    assert max(part.nbytes for part in parts) < 2 * 8000
    np.testing.assert_array_equal(np.sort(found := np.concatenate(parts), axis=0), rows)
    assert abs(np.corrcoef(found[:, 0], np.arange(count))[0, 1]) < 0.05


@pytest.mark.slow
def test_pixels_in_raster_order(tmp_path):
    pixels = load_sample_image("china.jpg")[::2, ::2].reshape(-1, 3).astype(float)
    palette, path = load_sample_image("flower.jpg").reshape(-1, 3)[::4001], write_csv(tmp_path / "pixels.csv", pixels)
    ordered, read, ran = (SemiDiscreteOT(palette) for _ in range(3))

    def marginal_error(solver):
        return np.abs(solver.assign_many(pixels).mean(axis=0) - 1 / len(palette)).sum()

    ordered.learn_many(pixels)
    with pytest.warns(StreamotWarning, match="not in random order"):
        assert not ordered.estimate().converged and marginal_error(ordered) > 0.3
    with warnings.catch_warnings(action="error"):
        read.learn_many(streamot.read(path))
        path.write_text(path.read_text() + "1,oops,2\n")
        assert streamot.run(path, ran, checkpoint=tmp_path / "state", on_error="skip").skipped == 1
        for solver in (read, ran, streamot.load(tmp_path / "state")):
            assert solver.estimate().converged and marginal_error(solver) < 0.03


@solvers
def test_a_setting_changes_before_the_first_row_and_is_refused_after(make, random):
    (x, y), solver = random.normal(size=(2, 300, 2)), make()
    with pytest.raises(InputError, match="epsilon"):
        solver.epsilon = -3
    solver.epsilon, solver.cost = 2, "l1"
    assert result(learn(solver, x, y)) == (expected := result(learn(make(epsilon=2, cost="l1"), x, y)))
    solver.epsilon = 2
    for name, value in {"epsilon": 50, "cost": "euclidean"}.items():
        with pytest.raises(InputError, match=f"{name} cannot change.*clone"):
            setattr(solver, name, value)
    assert solver.epsilon == 2 and result(solver) == result(streamot.from_bytes(streamot.to_bytes(solver))) == expected


def test_settings_on_which_nothing_rests_may_change_at_any_time(random):
    x, y = random.normal(size=(2, 600, 2))
    semidiscrete, both = learn(SemiDiscreteOT(table(SUPPORT)), x, y), learn(ContinuousOT(seed=0), x, y)
    semidiscrete.half_life, both.debias, both.min_distance = 50, True, 1
    twin = streamot.from_bytes(streamot.to_bytes(semidiscrete))
    assert result(learn(semidiscrete, x + 3, y)) == result(learn(twin, x + 3, y)) and twin.half_life == 50
    assert semidiscrete.transform_one({"a": 0, "b": 0}).keys() == {"a", "b"}
    assert both.divergence() == learn(ContinuousOT(seed=0, debias=True), x, y).divergence()
    with pytest.raises(InputError, match="weights cannot change"):
        semidiscrete.weights = np.arange(30)


def test_a_constant_in_the_cost_changes_only_the_value(random):
    x, y = random.normal(size=(2, 500, 2))
    plain, raised = (learn(ContinuousOT(cost=lambda a, b, c=c: cdist(a, b) + c, seed=0), x, y + 1) for c in (0, 1000))
    assert raised.epsilon_ == pytest.approx(plain.epsilon_)
    assert raised.estimate().value - 1000 == pytest.approx(plain.estimate().value, rel=1e-4)
    np.testing.assert_allclose(raised.transform_many(x), plain.transform_many(x), atol=1e-3)


@pytest.mark.filterwarnings("ignore:left out")
def test_one_code_does_not_set_a_standardised_columns_scale(random):
    x, y = random.normal(size=(2, 3000, 2))
    clean = learn(MAKERS["tables"](), x, y + 1).estimate().value
    x[5, 0] = 1e30
    assert learn(MAKERS["tables"](), x, y + 1).estimate().value == pytest.approx(clean, rel=0.02)


def test_one_far_point_sets_neither_epsilon_nor_the_precision_on_streams(random):
    (x, y), far = random.normal(size=(2, 1000, 2)), [[99_999, 99_999]]
    clean, solver = learn(ContinuousOT(), x, y + 1), learn(ContinuousOT(), np.vstack([x, far]), np.vstack([y + 1, far]))
    for each in (clean, solver):
        each.flush()
    assert solver.estimate().value == pytest.approx(clean.estimate().value, rel=0.02) and solver.estimate().converged
    np.testing.assert_allclose(solver.transform_many(x), clean.transform_many(x), atol=0.05)
    assert SemiDiscreteOT(np.vstack([y, far])).epsilon_ == pytest.approx(SemiDiscreteOT(y).epsilon_, rel=0.15)


def test_a_river_pipeline_is_told_what_it_lacks():
    pipeline = ContinuousOT(seed=0) | linear_model.LinearRegression()
    with pytest.raises(InputError, match=r"learn_many\(y=rows\).*SemiDiscreteOT"):
        pipeline.learn_one({"a": 1.0, "b": 0.0}, 2.0)
    pipeline[0].learn_many(y=table(SUPPORT))
    pipeline.learn_one({"a": 1.0, "b": 0.0}, 2.0)
    assert pipeline.predict_one({"a": 1.0, "b": 0.0}) > 0
