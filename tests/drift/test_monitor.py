"""What the monitor detects, and what it says."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest
from helpers import ar1, drifts, table
from streams import CHANGES, STEADY, changed

import streamot
from streamot import DriftMonitor, InputError, StreamotWarning
from streamot.storage import state
from streamot.storage.model import core_of


def quiet(reference, seed=0, **options):
    return DriftMonitor(reference, 10**7, seed, **options)


@pytest.mark.filterwarnings("ignore::streamot.StreamotWarning")
@pytest.mark.parametrize("every", [1000, 10_000])
@pytest.mark.parametrize("kind", STEADY)
@pytest.mark.slow
def test_false_alarms_come_at_the_promised_rate(kind, every):
    alarms, length = 0, 30_000 if every == 1000 else 150_000
    for seed in range(5):
        random = np.random.default_rng(seed + 100)
        monitor = DriftMonitor(STEADY[kind](random, 4000), every, seed)
        alarms += len(drifts(monitor.update_many(STEADY[kind](random, length))))
    # At least 75 alarms are expected, so the count is good to about 12%. The limits are the factors by which a
    # reference of this length may miss. Slow counts lie at the lower one, and fall under it with some other seeds.
    assert 0.5 <= 5 * length / alarms / every <= 3


@pytest.mark.parametrize(("change", "most"), list(zip(CHANGES, [91, 38, 48, 96, 122, 100], strict=True)))
@pytest.mark.slow
def test_changes_are_caught_soon(change, most):
    delays = []
    for seed in range(4):
        random = np.random.default_rng(seed)
        monitor = DriftMonitor(random.normal(size=(2000, 8)), 1000, seed)
        delays += [monitor.clone().update_many(changed(change, random, 1000))[0].row for _ in range(20)]
    assert np.mean(delays) < most


@pytest.mark.parametrize("coefficient", [0, 0.9])
@pytest.mark.parametrize("size", [0.5, 1, 4, 1000])
@pytest.mark.parametrize("columns", [1, 8])
@pytest.mark.slow
def test_one_lasting_shift_is_one_event_and_its_end_another(coefficient, size, columns):
    right = 0
    for seed in range(10):
        rows = ar1(np.random.default_rng(seed), 24_000, 8, coefficient)
        rows[5000:20_000, :columns] += size * (1 + 2 * coefficient)
        events = quiet(rows[:4000], seed).update_many(rows[4000:])
        if [event.kind for event in events] == ["drift", "recovered"]:
            right += 1000 <= events[0].row < 16_000 < events[1].row
    assert right >= 9


def test_a_slow_ramp_is_one_event(random):
    rows = random.normal(size=(50_000, 8))
    rows[:, 3] += np.linspace(0, 3, len(rows))
    [event] = quiet(random.normal(size=(4000, 8))).update_many(rows)
    assert event.columns == [3] and event.row < 8000


def test_a_second_change_is_a_new_event(random):
    rows = random.normal(size=(9000, 8))
    rows[1000:, 2] += 1
    rows[3000:, 5] += 1.5
    rows[6000:, 2] += 3
    events = quiet(random.normal(size=(4000, 8))).update_many(rows)
    assert [(event.kind, event.columns[0]) for event in events] == [("drift", 2), ("drift", 5), ("drift", 2)]
    assert [event.onset for event in events] == pytest.approx([1000, 3000, 6000], abs=25)


@pytest.mark.parametrize("gap", [30, 50, 100])
@pytest.mark.parametrize("value", [10, np.nan])
def test_a_fault_just_after_another_is_named(random, gap, value):
    rows = random.normal(size=(3000, 4))
    rows[1000:, 0] += 3
    rows[1000 + gap :, 1] += value
    assert [event.columns for event in quiet(random.normal(size=(4000, 4))).update_many(rows)] == [[0], [1]]


def test_a_swing_to_the_other_side_is_a_new_event(random):
    rows = random.normal(size=(20_000, 4))
    rows[1000:, 0] += 3
    rows[10_000:, 0] -= 7
    first, second = quiet(random.normal(size=(4000, 4))).update_many(rows)
    assert first.columns == second.columns == [0] and 10_000 <= second.row < 10_100
    assert float(second.changes[0].split(" → ")[1].split(",")[0]) == pytest.approx(-4, abs=1)


@pytest.mark.parametrize("change", [lambda x: x + 1, lambda x: 2 * x])
@pytest.mark.slow
def test_the_changed_column_of_twenty_is_named_first(change):
    right = 0
    for seed in range(10):
        random = np.random.default_rng(seed)
        fitted = DriftMonitor(random.normal(size=(2000, 20)), seed=seed)
        for column in random.integers(20, size=10):
            rows = random.normal(size=(700, 20))
            rows[100:, column] = change(rows[100:, column])
            right += fitted.clone().update_many(rows)[0].columns[0] == column
    assert right >= 95


@pytest.mark.parametrize("columns", [1, 50])
def test_one_column_of_fifty_or_all(random, columns):
    rows = random.normal(size=(1500, 50))
    rows[500:, :columns] += 0.8 / np.sqrt(columns)
    assert 500 < DriftMonitor(random.normal(size=(3000, 50)), seed=0).update_many(rows)[0].row < 800


@pytest.mark.parametrize("change", ["none", "shift", "topic"])
@pytest.mark.slow
def test_embeddings(random, change):
    topics, mixing = random.normal(size=(11, 768)), random.normal(size=(40, 768)) / 6

    def embeddings(n, new=0.0, shift=0.0):
        chosen = np.where(random.random(n) < new, 10, random.integers(10, size=n))
        vectors = topics[chosen] + random.normal(size=(n, 40)) @ mixing + random.normal(size=(n, 768)) + shift
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        return pa.table({"text": pa.FixedSizeListArray.from_arrays(vectors.ravel(), 768), "n": random.random(n)})

    monitor = DriftMonitor(embeddings(3000), seed=0)
    assert not monitor.update_many(embeddings(2000))
    events = monitor.update_many(embeddings(500, 0.15 * (change == "topic"), 0.15 * topics[10] * (change == "shift")))
    assert [event.columns for event in events] == [["text"]] * (change != "none")


def shop(random, n, **changes):
    columns = {
        "id": np.arange(n) + random.integers(10**6),
        "at": np.datetime64("2026-01-01") + np.arange(n) * np.timedelta64(60, "s"),
        "epoch": 1.7e9 + np.arange(n) + random.normal(size=n),
        "token": [f"{value:x}" for value in random.integers(2**60, size=n)],
        "price": random.normal(41, 4, n),
        "age": pa.array(random.normal(40, 9, n), mask=random.random(n) < 0.01),
        "country": random.choice(["DE", "FR", "US"], n),
        "member": random.random(n) < 0.3,
        "version": np.full(n, 7.0),
        "note": pa.nulls(n),
    }
    return pa.table(columns | changes)


@pytest.mark.parametrize(
    ("column", "values", "words"),
    [
        ("price", lambda r, n: r.normal(47, 4, n), r"price: median 4[01](\.\d+)? → 4[5-9]"),
        ("price", lambda r, n: r.normal(41, 9, n), r"price: (wider|.*outside)"),
        ("age", lambda r, n: pa.array(r.normal(40, 9, n), mask=r.random(n) < 0.2), r"age: blanks [01].*% → \d\d%"),
        (
            "country",
            lambda r, n: r.choice(["DE", "FR", "US", "BR"], n, p=[0.3, 0.3, 0.28, 0.12]),
            r"new value 'BR', \d+%",
        ),
        ("country", lambda r, n: r.choice(["DE", "FR", "US"], n, p=[0.7, 0.15, 0.15]), r"'DE' 3\d% → [5-9]\d%"),
        ("member", lambda r, n: r.random(n) < 0.7, r"member: share of 1 [23]\d% → [5-9]\d%"),
        ("version", lambda r, n: r.normal(7, 1e-6, n), r"version: was constant at 7, now"),
    ],
)
def test_a_real_table_is_explained_in_its_own_units(random, column, values, words):
    with pytest.warns(StreamotWarning):
        monitor = quiet(shop(random, 3000), time_column="at")
    assert all(name in " ".join(monitor.notices) for name in ("'id'", "'epoch'", "'token'", "'note': blank"))
    assert not monitor.update_many(shop(random, 2000))
    [event] = monitor.update_many(rows := shop(random, 2000, **{column: values(random, 2000)}))
    assert event.columns == [column] and re.search(words, event.changes[0]), event
    assert event.time == str(rows["at"][event.row - 2000].as_py()) and 0 < event.distance < 5
    assert max(monitor.column_distances, key=monitor.column_distances.get) == column


def test_a_change_of_correlation_names_both_columns(random):
    [event] = quiet(table(random.normal(size=(3000, 8)))).update_many(table(changed("corr", random, 2000)))
    assert sorted(event.columns) == ["a", "b"] and "correlation with" in event.changes[0]


def test_options_pick_columns(random):
    rows = random.normal(size=(2000, 3))
    for options in ({"columns": ["A", "c"]}, {"ignore": "b"}):
        assert not quiet(table(rows), **options).update_many(table(rows + np.array([0, 9, 0])))
    with pytest.raises(InputError, match=r"'z'.*missing"):
        quiet(table(rows), ignore=["z"])


@pytest.mark.parametrize("shift", [0, 0.5, 3])
def test_distance_is_in_standard_deviations(random, shift):
    monitor = quiet(random.normal(size=(5000, 4)) * [1, 50, 1, 1])
    monitor.update_many((random.normal(size=(1000, 4)) + np.array([0, shift, 0, 0])) * [1, 50, 1, 1])
    assert monitor.distance == pytest.approx(shift, abs=0.2)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
def test_min_distance_ignores_small_shifts(seed):
    random = np.random.default_rng(seed)
    reference, rows = random.normal(size=(4000, 8)), random.normal(size=(30_000, 8))
    rows[:, 0] += 0.4
    rows[20_000:24_000, 0] += 1.6
    assert quiet(reference).update_many(rows)[0].row < 1000
    drift, recovered = quiet(reference, min_distance=1).update_many(rows)
    assert 20_000 < drift.row < 20_300 and drift.distance > 1 and 24_000 < recovered.row < 25_000


def test_relearning_takes_the_new_normal(random):
    rows = random.normal(size=(12_000, 3))
    rows[3000:8000, 1] += 2
    monitor = quiet(None, after_drift="relearn")
    events = monitor.update_many(rows)
    assert [(event.kind, event.row // 100) for event in events] == [
        ("drift", 30),
        ("drift", 80),
    ] and not monitor.in_drift


@pytest.mark.parametrize(("scale", "shift"), [(0.01, 0), (100, 0), (1, 1e9)])
def test_units_do_not_change_the_alarms(random, scale, shift):
    rows = ar1(random, 30_000, 4, 0.7)
    plain, other = (DriftMonitor(x[:3000], 3000, 0).update_many(x[3000:]) for x in (rows, rows * scale + shift))
    assert [(e.row, e.columns) for e in plain] == [(e.row, e.columns) for e in other] != []


@pytest.mark.parametrize("coefficient", [0, 0.95])
@pytest.mark.parametrize("value", [1e30, -np.inf])
def test_one_huge_value_does_no_harm(random, coefficient, value):
    rows = ar1(random, 9000, 4, coefficient)
    rows[[700, 5000], [0, 1]] = value
    monitor = quiet(rows[:4000])
    assert not monitor.update_many(rows[4000:5100]) and monitor.distance < 1.5
    assert not monitor.update_many(rows[5100:])
    assert monitor.update_many(rows[5100:] + np.array([3, 0, 0, 0]))[0].columns[0] == 0


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_identical_rows():
    monitor = DriftMonitor(np.ones((600, 2)), 1000)
    assert not monitor.update_many(np.ones((5000, 2))) and monitor.distance == 0
    assert monitor.update_many(np.tile([1, 2], (20, 1)))[0].columns == [1]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda r: r.normal(size=(200, 2)), "too short.*at least"),
        (lambda r: ar1(r, 600, 4, 0.99), "too short for|drifting"),
        (lambda r: r.normal(size=(3000, 2)) + np.outer(np.linspace(0, 1.5, 3000), [0, 1]), "drifting in column 1:"),
        (lambda r: r.normal(size=(3000, 2)) * np.repeat([[1, 1], [2, 1]], 1500, axis=0), "drifting in column 0:"),
    ],
)
def test_a_poor_reference_is_called_out(random, make, words):
    with pytest.warns(StreamotWarning, match=words):
        DriftMonitor(make(random))


@pytest.mark.filterwarnings("error::streamot.StreamotWarning")
@pytest.mark.parametrize("kind", STEADY)
def test_a_sound_reference_is_not(random, kind):
    assert DriftMonitor(STEADY[kind](random, 4000), 1000).notices == []


@pytest.mark.slow
def test_a_long_reference_is_used_from_end_to_end(random):
    def reference():
        return (random.normal(size=(50_000, 2)) for _ in range(40))

    monitor = quiet(reference())
    assert core_of(monitor).state.baseline.rows == 2_000_000 and len(streamot.to_bytes(monitor)) < 100_000
    with pytest.warns(StreamotWarning, match="drifting"):
        quiet(rows + (i > 30) for i, rows in enumerate(reference()))
    with pytest.raises(InputError, match="too short"):
        DriftMonitor(np.ones((10, 2)))


@pytest.mark.slow
def test_state_stops_growing(random):
    monitor, sizes = DriftMonitor(random.normal(size=(2000, 2)), 300, 0), []
    for rows in (100_000, 500_000):
        for part in np.split(random.normal(size=(rows, 2)), 20):
            monitor.update_many(part)
        sizes.append(len(state.encode(core_of(monitor).snapshot())))
    assert sizes[1] < 1.15 * sizes[0]


@pytest.mark.filterwarnings("ignore::streamot.StreamotWarning")
@pytest.mark.slow
def test_tennessee_eastman(data):
    def read(name):
        return pyarrow.csv.read_csv(data / "tep" / f"{name}.csv")

    for seed in range(3):
        monitor = DriftMonitor(read("d00_te"), 10_000, seed)
        assert not monitor.clone().update_many(read("d00"))
        rows = {n: [e.row for e in drifts(monitor.clone().update_many(read(f"d{n:02}_te")))] for n in range(1, 22, 2)}
        assert sum(any(row < 160 for row in found) for found in rows.values()) <= 1
        for fault, most in {1: 60, 5: 60, 7: 60, 11: 60, 13: 60, 17: 60, 19: 200}.items():
            assert any(160 <= row < 160 + most for row in rows[fault])


@pytest.mark.filterwarnings("ignore::streamot.StreamotWarning")
@pytest.mark.parametrize("every", [1000, 10_000, 100_000])
def test_elec2_names_the_columns_that_wake(data, every):
    rows = pyarrow.csv.read_csv(data / "elec2.csv")
    events = DriftMonitor(rows[:10_000], every, 0).update_many(rows[10_000:])
    event = next(event for event in drifts(events) if event.row >= 7424)
    assert event.row < 7524 and {"vicprice", "vicdemand", "transfer"} <= set(event.columns)


def test_labels_of_mixed_types_do_not_depend_on_their_batch(random):
    values = [True, 2.0, "unknown", b"\xff"]
    rows = [{"c": values[i]} for i in random.integers(4, size=2400)]
    monitor = quiet(rows[:2000])
    assert not any(monitor.update(row) for row in rows[2000:])


def test_pandas_habits(random, tmp_path):
    frame = pd.DataFrame(
        {"took": pd.to_timedelta(random.gamma(3, 30, 9000), "s"), "band": pd.cut(random.random(9000), 3)}
    )
    assert quiet(frame).notices == []
    frame[["took"]].sample(2000, random_state=0).to_parquet(tmp_path / "reference")
    frame.to_csv(tmp_path / "stream", index=False)
    monitor = quiet(streamot.read(tmp_path / "reference"))
    assert streamot.run(tmp_path / "stream", monitor).drifts == 0 and list(monitor.column_distances) == ["took"]


@pytest.mark.parametrize("size", [100, 5000])
def test_an_outage_while_relearning_loses_no_event(random, size):
    rows = random.normal(size=(5000, 3))
    rows[500:2000] = np.nan
    monitor = quiet(random.normal(size=(2000, 3)), after_drift="relearn")
    with pytest.warns(StreamotWarning, match="could not relearn"):
        events = [event for start in range(0, 5000, size) for event in monitor.update_many(rows[start : start + size])]
    assert 500 < events[0].row < 520 and monitor.n == 5000


def test_rows_that_a_relearned_reference_refuses_change_nothing(random):
    monitor = quiet({"code": random.choice(["a", "b"], 2000)}, after_drift="relearn")
    codes = [*random.choice(["1", "2"], 1500), "a"]
    with pytest.raises(InputError, match="row 1500"):
        monitor.update_many({"code": codes})
    assert monitor.n == 0 and len(monitor.update_many({"code": codes[:-1]})) == 1


@pytest.mark.parametrize("labels", [["yes", "no", "maybe"], ["1", "2", "A"]])
def test_a_few_labels_that_mostly_look_like_numbers_are_a_category(random, labels):
    monitor = quiet({"answer": random.choice(labels, 3000, p=[0.5, 0.47, 0.03])})
    [event] = monitor.update_many({"answer": random.choice(labels, 1000, p=[0.3, 0.3, 0.4])})
    assert repr(labels[2]) in event.changes[0]


@pytest.mark.parametrize("types", [(np.float32, np.float64), (np.float64, np.float32)])
def test_a_constant_is_the_same_in_float32(types):
    monitor = quiet(np.full((3000, 1), 0.1, types[0]))
    assert not monitor.update_many(np.full(500, 0.1, types[1]))
    assert monitor.update_many(np.full(500, 0.1000001))
