"""Comparing tables as they are, and saying what differs."""

import pickle

import numpy as np
import pandas as pd
import pytest

import streamot
from streamot import ContinuousOT, InputError, StreamotWarning

pytestmark = pytest.mark.filterwarnings("ignore:not comparing", "ignore:.*never varied")


def orders(random, count):
    return pd.DataFrame(
        {
            "order_id": np.arange(count),
            "ts": pd.Timestamp("2026-01-05") + pd.to_timedelta(np.arange(count), "min"),
            "amount": random.normal(5000, 1000, count),
            "score": random.normal(0.5, 0.01, count),
            "country": random.choice(["DE", "US", "FR"], count, p=[0.5, 0.3, 0.2]),
            "vector": list(random.normal(size=(count, 3))),
            "version": 7,
        }
    )


def some(rows, share):
    return np.random.default_rng(1).random(len(rows)) < share


def compared(x, y, **options):
    solver = ContinuousOT(**{"seed": 0, "debias": True, "standardize": True} | options)
    solver.learn_many(x, y)
    return solver


def saved(folder, **tables):
    for name, rows in tables.items():
        rows.to_parquet(folder / f"{name}.parquet")
    return [folder / f"{name}.parquet" for name in tables]


CHANGES = {
    "shift": ("score", 1, "median 0.5 → 0.5", lambda rows: rows.score + 0.01),
    "new label": ("country", 1, "'BR' 0% → 25%", lambda rows: rows.country.mask(some(rows, 0.25), "BR")),
    "blanks": ("amount", 0.6, "blanks 0% → 9%", lambda rows: rows.amount.mask(some(rows, 0.09))),
    "vectors": ("vector", 3**0.5, "moved most, median", lambda rows: rows.vector + 1),
    "constant": ("version", 1, "above 7 0% → 25%", lambda rows: rows.version + 5 * some(rows, 0.25)),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.slow
def test_a_change_has_the_monitors_unit_and_true_words(cli, tmp_path, random, change):
    (column, distance, words, changed), x, y = CHANGES[change], orders(random, 9000), orders(random, 9000)
    result = cli("compare", *saved(tmp_path, x=x, y=y.assign(**{column: changed(y)})), "--standardize")
    distances = result.summary["columns"]
    assert distances.pop(column) == pytest.approx(distance, rel=0.06) and max(distances.values()) < 0.05
    assert result.summary["changes"][0].startswith(column) and words in result.summary["changes"][0]
    assert result.summary["converged"] and result.summary["divergence"] > 3 * result.summary["divergence_stderr"]
    assert "not comparing 'ts'" in result.errors and "not comparing 'order_id'" in result.errors


def test_a_shift_of_one_deviation_is_a_divergence_of_one(random):
    x, y = orders(random, 20_000), orders(random, 20_000)
    solver = compared(x, y.assign(score=y.score + 0.01))
    assert solver.divergence().value == pytest.approx(1, abs=0.1)
    moved = solver.transform_one(x.iloc[0].to_dict() | {"score": 0.5, "country": "US"})
    assert moved["score"] == pytest.approx(0.51, abs=0.002) and moved["country"] == "US" and len(moved["vector"]) == 3


def test_unscaled_columns_keep_their_meaning_and_get_a_warning(random):
    x, y = (orders(random, 3000)[["amount", "score"]] for _ in range(2))
    solver = compared(x, x.assign(amount=x.amount + 500, score=y.score + 0.02), standardize=False)
    with pytest.warns(StreamotWarning, match="comes from 'amount', so a change in 'score'"):
        assert solver.divergence().value == pytest.approx(500**2, rel=0.01)
    assert solver.column_distances == pytest.approx({"amount": 0.5, "score": 2}, rel=0.05)
    assert ContinuousOT().column_distances == {}


def test_equal_tables_differ_in_nothing(cli, tmp_path):
    found = 0
    for random in map(np.random.default_rng, range(6)):
        summary = cli(
            "compare", *saved(tmp_path, x=orders(random, 800), y=orders(random, 1500)), "--standardize"
        ).summary
        found += bool(summary["groups"]) + (max(summary["columns"].values()) > 0.2)
    assert found <= 1


@pytest.mark.slow
def test_the_plan_says_where_a_lost_group_went(cli, tmp_path, random):
    def shop(shares):
        kind = random.choice(3, 12_000, p=shares)
        return pd.DataFrame({"plan": np.array(["<b>free", "basic", "pro"])[kind], "use": random.normal(3.0 * kind)})

    files, page = saved(tmp_path, x=shop([0.3, 0.3, 0.4]), y=shop([0.1, 0.5, 0.4])), tmp_path / "page.html"
    summary = cli("compare", *files, "--standardize", "--report", page, "--checkpoint", tmp_path / "saved").summary
    lost, *_, gained = summary["groups"]
    assert lost["rows"] == "plan is '<b>free'" and (lost["x"], lost["y"]) == pytest.approx((0.3, 0.1), abs=0.02)
    assert summary["moves"][0] == {"from": lost["rows"], "to": gained["rows"], "share": pytest.approx(0.2, abs=0.03)}
    text = page.read_text()
    assert "&lt;b&gt;free" in text and "<b>free" not in text and "as the rows arrived" in text
    assert (
        cli("inspect", tmp_path / "saved", "--report", page).status == 0 and "as the rows arrived" in page.read_text()
    )


@pytest.mark.parametrize("count", [300, 5000])
def test_results_do_not_depend_on_cuts_queries_or_pickles(random, count):
    x, y = orders(random, count), orders(random, count).assign(country=lambda rows: rows.country.replace("FR", "BR"))
    whole, cut = compared(x, y), ContinuousOT(seed=0, debias=True, standardize=True)
    cut.learn_many(y=y[:100])
    for row in x[:30].to_dict("records"):
        cut.learn_one(x=row)
    for start in range(0, count, count // 4):
        cut.learn_many(x[30:][start : start + count // 4], y[100:][start : start + count // 4])
        cut.estimate()
        cut = pickle.loads(pickle.dumps(cut))
    assert (cut.divergence(), cut.column_distances) == (whole.divergence(), whole.column_distances)


@pytest.mark.parametrize("count", [300, 3000])
def test_a_bad_row_is_named_and_changes_nothing(random, count):
    solver, bad = compared(orders(random, count), orders(random, count)), orders(random, 100).astype({"amount": object})
    bad.loc[40, "amount"], before = "oops", solver.divergence()
    with pytest.raises(InputError, match=r"row 40, column 'amount'.*\(in y\)"):
        solver.learn_many(orders(random, 100), bad)
    with pytest.raises(InputError, match="'score'"):
        solver.learn_many(y=orders(random, 100).drop(columns="score"))
    assert solver.divergence() == before


def test_a_short_x_does_not_hold_up_a_long_y(random):
    with pytest.warns(StreamotWarning, match="estimated from only 200 rows"):
        solver = compared(orders(random, 200), orders(random, 40_000))
    solver.learn_many(y=orders(random, 40_000))
    assert solver.usage[1].waiting <= 32_768 and solver.estimate().n == 200


def test_what_cannot_be_standardised_is_refused(random):
    with pytest.raises(InputError, match="cosine"):
        ContinuousOT(cost="cosine", standardize=True)
    with pytest.raises(InputError, match="own first rows"):
        streamot.merge(compared(orders(random, 300), orders(random, 300), epsilon=1) for _ in range(2))


@pytest.mark.slow
def test_a_warmer_office_is_named_although_light_drowns_it(cli, data, tmp_path):
    rows = pd.read_csv(data / "occupancy.csv").drop(columns=["part", "date"])
    result = cli("compare", *saved(tmp_path, x=rows, y=rows.assign(Temperature=rows.Temperature + 5)))
    assert result.summary["changes"] == ["Temperature: median 20.7 → 25.7"] and "--standardize" in result.errors


def test_the_first_rows_are_checked_however_few(cli, tmp_path, random):
    solver = compared({"a": random.normal(size=100)}, {"a": random.normal(size=100)})
    for row in ({"b": 1.0}, {"a": "oops"}):
        with pytest.raises(InputError, match="'a'"):
            solver.learn_one(x=row)
    with pytest.raises(InputError, match=r"row 0.*finite"):
        solver.u({"a": [np.inf, 0]})
    assert solver.divergence().n == 100 and solver.u({"a": [1e20, 0]})[1] == pytest.approx(solver.u({"a": [0]})[0])
    with pytest.raises(InputError, match="'z'"):
        compared(None, {"z": random.normal(size=100)}).learn_many(*[{"a": random.normal(size=3000)}] * 2)
    (path := tmp_path / "x.csv").write_text("a\n" + "1.5\n0.5\n" * 15 + "oops\n")
    assert cli("compare", path, path, "--standardize").fails_with("row 30", "oops")


def test_a_y_that_cannot_wait_for_x_is_warned_of(random):
    with pytest.warns(StreamotWarning, match="only the last 32,768 rows of y"):
        solver = compared(None, random.normal(size=(40_000, 1)))
    assert solver.usage[1].dropped == 40_000 - 32_768
    with pytest.warns(StreamotWarning, match="estimated from only 3 rows"):
        solver.learn_many(random.normal(size=(3, 1)), random.normal(size=(10, 1)))
