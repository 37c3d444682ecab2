"""Columns as they come, and words about them that are true."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import drifts, most_by_chance

import streamot
from streamot import DriftMonitor, InputError, StreamotWarning


def quiet(reference, **options):
    return DriftMonitor(reference, 10**7, 0, **options)


def first_change(reference, rows, **options):
    """The words of the one event that these values of one column raise."""
    [event] = quiet({"x": reference}, **options).update_many({"x": rows})
    return event.changes[0]


def figures(text):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", text)]


@pytest.mark.parametrize(("labels", "skew"), [(35, 0), (100, 0), (400, 0), (1000, 0), (100, 1), (5000, 1.1)])
@pytest.mark.slow
def test_many_labels_keep_the_promise(labels, skew):
    shares, alarms = np.arange(1.0, labels + 1) ** -skew, 0
    for seed in range(6):
        values = np.char.add(
            "v", np.random.default_rng(seed).choice(labels, 33_000, p=shares / shares.sum()).astype(str)
        )
        monitor = DriftMonitor({"x": values[:3000]}, 10_000, seed)
        alarms += len(drifts(monitor.update_many({"x": values[3000:]})))
    assert alarms <= 2 * 18


@pytest.mark.parametrize("labels", [100, 1000])
def test_one_of_many_labels_that_grows_is_named(random, labels):
    values = np.char.add("v", random.integers(labels, size=5000).astype(str))
    assert "'v7'" in first_change(values[:3000], np.where(random.random(2000) < 0.2, "v7", values[3000:]))


@pytest.mark.parametrize(("count", "rows", "later", "usual"), [(6, 3000, 0.2, "0.2%"), (30, 20_000, 0.05, "0.15%")])
def test_a_rare_flag_is_monitored_and_told_by_its_share(random, count, rows, later, usual):
    words = first_change(random.permutation(rows) < count, random.random(3000) < later)
    assert f"share of 1 {usual} → " in words and later / 2 < figures(words)[-1] / 100 < 3 * later


@pytest.mark.parametrize("declared", ["text", "numbers", "by name"])
def test_coded_categories(random, declared):
    codes = random.choice([200, 404, 500], 6000, p=[0.9, 0.07, 0.03])
    codes[3000:][codes[3000:] == 404] = 403
    form = {"text": lambda c: pd.Categorical(c.astype(str)), "numbers": pd.Categorical, "by name": np.array}[declared]
    monitor = quiet(
        pd.DataFrame({"status": form(codes[:3000])}), categories=["status"] if declared == "by name" else None
    )
    # A blank turns whole numbers into floats, which are the same labels.
    assert not monitor.clone().update_many({"status": [*map("{:.1f}".format, codes[:3000]), None]})
    [event] = monitor.update_many(pd.DataFrame({"status": form(codes[3000:])}))
    assert "new value '403'" in event.changes[0]


def test_the_command_takes_categories(cli, tmp_path, random):
    codes = random.choice([200, 404], 4000, p=[0.9, 0.1])
    pd.DataFrame({"status": np.where((np.arange(4000) > 2000) & (codes == 404), 403, codes)}).to_csv(
        tmp_path / "a", index=False
    )
    assert "new value '403'" in cli("monitor", tmp_path / "a", "--categories", "status").events[0]["changes"][0]
    assert cli("monitor", tmp_path / "a", "--categories", "state").fails_with("'state'", "missing")


def test_a_long_tail_that_triples_is_told_by_its_median():
    ratios = []
    for seed in range(8):
        values = np.random.default_rng(seed).lognormal(5, 2.5, 8000)
        before, after = figures(re.fullmatch(r"x: median (.*)", first_change(values[:5000], 3 * values[5000:]))[1])[:2]
        ratios.append(after / before)
    assert 2.4 < np.median(ratios) < 5


def test_mostly_zeros_are_told_by_their_share(random):
    values = random.lognormal(size=8000) * (random.random(8000) < np.repeat([0.05, 0.15], 4000))
    assert re.search(r"share of zeros.* 9[456]% → [78]\d%", first_change(values[:4000], values[4000:]))


def test_scores_rounded_to_zero(random):
    scores = random.beta(0.1, 0.9, 8000)
    assert re.search(r"exactly 0.* → [2-6]\d%", first_change(scores[:5000], scores[5000:].round(4)))


@pytest.mark.parametrize(("shift", "events"), [(0.1, 0), (0.4, 1)])
@pytest.mark.slow
def test_min_distance_holds_at_every_scale(shift, events):
    for seed, rows in enumerate([3000, 5000, 20_000, 200_000]):
        values = np.random.default_rng(seed).normal(size=(rows + 100_000, 3))
        values[rows:, 0] += shift
        assert len(DriftMonitor(values[:rows], seed=seed, min_distance=0.2).update_many(values[rows:])) == events


@pytest.mark.parametrize("rows", [4000, 100_000])
@pytest.mark.parametrize("by", ["price", "kind", "member"])
@pytest.mark.slow
def test_a_sorted_reference_is_noticed_and_raises_no_alarm(random, by, rows):
    price, kind = random.normal(40, 4, rows), random.integers(3, size=rows)
    frame = pd.DataFrame(
        {"price": price, "tax": price / 5 + kind + random.normal(size=rows), "kind": np.array([*"abc"])[kind]}
    )
    frame["member"] = price + random.normal(size=rows) > 42
    with pytest.warns(StreamotWarning, match=f"sorted by '{by}'"):
        monitor = quiet(frame.sort_values(by, ascending=by != "kind"))
    assert not monitor.update_many(frame) and len(monitor.column_distances) == 4


def test_a_counter_is_not_taken_for_a_sort(random):
    with pytest.warns(StreamotWarning, match="counter"):
        monitor = quiet({"total": random.exponential(size=3000).cumsum(), "x": random.normal(size=3000)})
    assert "sorted" not in " ".join(monitor.notices)


def test_lists_of_varying_length_are_left_out(random):
    rows = {"items": [[1.0] * n for n in random.integers(1, 5, 2000)], "x": random.normal(size=2000)}
    with pytest.warns(StreamotWarning, match="'items': lists of varying length"):
        assert list(quiet(rows).column_distances) == ["x"]


def test_all_missing_columns_are_named_with_the_way_out(random):
    monitor = quiet({name: random.normal(size=1000) for name in ("x", "label", "weight")})
    with pytest.raises(InputError, match=r"'label'.*missing.*'weight'.*--ignore"):
        monitor.update_many({"x": [1.0]})


def test_a_report_gives_the_figure_that_moved(random, tmp_path):
    values = random.poisson(2, 7000).astype(float)
    values[5000:] *= np.where(values[5000:] > 3, 4, 1)
    monitor = quiet({"x": values[:5000]})
    monitor.update_many({"x": values[5000:]})
    streamot.write_report(monitor, tmp_path / "page")
    assert re.search(r"window ending at row [\d,]+: 9[05]th percentile [45] → (16|20)", (tmp_path / "page").read_text())


def test_bad_rows_outside_the_sample_of_a_long_reference_are_counted(random):
    values = random.normal(size=150_000).astype(str)
    values[2048 + 5] = "oops"
    with pytest.warns(StreamotWarning, match="left out 1 bad row"):
        quiet(iter(pa.table({"x": values}).to_batches(7000)))


@pytest.mark.parametrize("repeats", [2, 8])
@pytest.mark.slow
def test_repeated_rows_keep_the_promise(repeats):
    alarms = 0
    for seed in range(4):
        random = np.random.default_rng(seed)
        rows = pd.DataFrame(
            {"x": random.normal(size=80_000), "kind": random.choice([*"abcd"], 80_000, p=[0.6, 0.3, 0.08, 0.02])}
        )
        rows = rows.loc[rows.index.repeat(random.geometric(1 / repeats, len(rows)))]
        alarms += len(drifts(DriftMonitor(rows[:10_000], 20_000, seed).update_many(rows[10_000:110_000])))
    assert alarms <= 2 * 20


@pytest.mark.parametrize("code", [-999, np.inf])
@pytest.mark.slow
def test_a_code_for_unknown_is_shown_as_it_is(code):
    told = 0
    for seed in range(10):
        random = np.random.default_rng(seed)
        monitor = quiet({"x": random.normal(50, 5, 5000)})
        events = monitor.update_many({"x": np.where(random.random(3000) < 0.03, code, random.normal(50, 5, 3000))})
        told += f" {code}" in events[0].changes[0]
    assert told >= 8


def test_measurements_declared_as_labels_are_warned_of(random):
    with pytest.warns(StreamotWarning, match="'x' hardly ever repeats a value"):
        quiet({"x": random.normal(size=2000)}, categories=["x"])


@pytest.mark.parametrize("size", [1, 100])
def test_a_key_that_a_dict_leaves_out_is_a_blank(random, size):
    monitor, values = quiet({name: random.normal(size=1000) for name in "ab"}), random.normal(size=200)
    blank = monitor.clone().update_many([{"a": each, "b": None} for each in values])
    rows = [{"a": each} for each in values]
    events = [each for start in range(0, 200, size) for each in monitor.update_many(rows[start : start + size])]
    assert events == blank and events[0].columns == ["b"]


def test_a_decimal_is_the_label_that_its_float_was(random):
    prices = random.choice(["4.70", "5.00", "12.25"], 2000)
    monitor = quiet({"price": prices[:1000].astype(float), "x": random.normal(size=1000)}, categories=["price"])
    decimals = pa.array(prices[1000:]).cast(pa.decimal128(5, 2))
    assert monitor.update_many(pa.table({"price": decimals, "x": random.normal(size=1000)})) == []


@pytest.mark.parametrize("kind", [object, "category"])
def test_na_among_codes_is_a_label_and_is_missed_when_it_goes_blank(kind):
    false_alarms, seeds = 0, 8
    for seed in range(seeds):
        countries = pd.Series(np.random.default_rng(seed).choice(["DE", "FR", "NA"], 6000)).astype(kind)
        monitor = DriftMonitor({"country": countries[:3000]}, seed=seed)
        false_alarms += bool(monitor.clone().update_many({"country": countries[3000:]}))
        [event] = monitor.update_many({"country": countries.mask(countries == "NA")[3000:4000]})
        assert event.columns == ["country"]
    assert false_alarms <= most_by_chance(seeds * 3000 / monitor.false_alarm_every)


def test_a_whole_number_is_one_key_however_it_is_written(random):
    monitor = streamot.KeyedMonitor("shop", {"a": random.normal(size=1000)}, seed=0)
    for keys in ([1, 10**15], [1.0, 1e15], ["1.0", "1000000000000000"], [Decimal("1.00"), Decimal(10**15)]):
        monitor.update_many({"shop": keys, "a": [0.0, 0.0]})
    assert {key: each.n for key, each in monitor.monitors.items()} == {"1": 4, "1000000000000000": 4}
