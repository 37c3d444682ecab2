"""Bytes, merging and keys: what the engine adapters are built on."""

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from helpers import ar1, table
from oracles import MIXTURES, Gaussian

import streamot
from streamot import (
    CheckpointError,
    ContinuousOT,
    DriftMonitor,
    InputError,
    KeyedMonitor,
    SemiDiscreteOT,
    StreamotWarning,
)
from streamot.storage.model import core_of


@pytest.mark.parametrize("after_drift", ["keep", "relearn"])
@pytest.mark.slow
def test_running_state_is_small_and_carries_on_exactly(random, after_drift):
    rows = ar1(random, 9000, 8, 0.8)
    rows[6000:, 3] += 4
    fitted = DriftMonitor(rows[:4000], seed=0, after_drift=after_drift)
    stored, events = streamot.to_bytes(fitted.clone(), shared=fitted), []
    for part in np.array_split(rows[4000:], 37):
        assert len(stored) <= 36_000 or (after_drift == "relearn" and events)
        monitor = streamot.from_bytes(stored, shared=fitted)
        events += monitor.update_many(part)
        stored = streamot.to_bytes(monitor, shared=fitted)
    assert events == fitted.clone().update_many(rows[4000:]) != []
    for other in (None, DriftMonitor(rows[:3000], seed=0, after_drift=after_drift), fitted.clone({"min_distance": 1})):
        with pytest.raises(CheckpointError, match="shared"):
            streamot.from_bytes(stored, shared=other)


def learned(solver, *rows):
    solver.learn_many(*rows)
    return solver


@pytest.mark.parametrize("cost", ["sqeuclidean", "l1"])
def test_merged_semidiscrete_shards_are_as_one_stream(random, cost):
    stderr_ratios = []
    for _ in range(5):
        rows, support = random.normal(size=(400_003, 3)), random.normal(0.5, 1, (50, 3))
        whole = learned(SemiDiscreteOT(support, cost=cost), rows)
        parts = [learned(whole.clone(), shard) for shard in np.array_split(rows, 8)]
        merged = streamot.merge([whole.clone(), *parts])
        assert merged.estimate().n == len(rows)
        assert merged.estimate().value == pytest.approx(whole.estimate().value, rel=0.01)
        stderr_ratios.append(merged.estimate().stderr / whole.estimate().stderr)
        errors = [np.std(each.potential - whole.potential) for each in (merged, *parts)]
        assert errors[0] < 0.7 * np.mean(errors[1:])
        assert learned(merged, rows).estimate().value == pytest.approx(whole.estimate().value, rel=0.01)
    # The same rows give the same sampling error. Its estimate is noisy, since it includes an estimate of the bias.
    assert np.median(stderr_ratios) == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("laws", [MIXTURES[2], (Gaussian([0, 0], np.eye(2)), Gaussian([1, 2], np.diag([2, 1])))])
@pytest.mark.parametrize("size", [16_000, 300_000])
@pytest.mark.slow
def test_merged_continuous_shards_are_as_one_stream(random, laws, size):
    x, y = (law.sample(random, size) for law in laws)
    whole = learned(ContinuousOT(1, seed=0, debias=size < 10**5), x, y)
    merged = streamot.merge(learned(whole.clone({"seed": i}), x[i::8], y[i::8]) for i in range(8))
    assert merged.estimate().n == size
    assert merged.estimate().value == pytest.approx(whole.estimate().value, rel=0.01 if size > 10**5 else 0.03)
    assert np.std(merged.u(x[:999]) - whole.u(x[:999])) < 0.3 * whole.u(x[:999]).std()
    assert learned(merged, x, y).estimate().value == pytest.approx(whole.estimate().value, rel=0.02)


def test_what_cannot_be_merged(random):
    rows = random.normal(size=(2, 3000, 2))
    cases = {
        "differ in epsilon": [SemiDiscreteOT(rows[0, :5], epsilon=epsilon) for epsilon in (1, 2)],
        "differ in support": [SemiDiscreteOT(part[:5]) for part in rows],
        "differ in cost": [ContinuousOT(1, cost) for cost in ("l1", "euclidean")],
        "with a ContinuousOT": [SemiDiscreteOT(rows[0, :5]), ContinuousOT()],
        "own epsilon": [learned(ContinuousOT(), part, part) for part in rows],
        "columns differ": [learned(SemiDiscreteOT(rows[0, :5]), table(rows[0], names)) for names in ("ab", "ba")],
        "half_life": [ContinuousOT(half_life=9)],
        "one or more": [DriftMonitor()],
    }
    for words, solvers in cases.items():
        with pytest.raises(InputError, match=words):
            streamot.merge(solvers)
    with pytest.warns(StreamotWarning, match="not alike"):
        streamot.merge([learned(SemiDiscreteOT(rows[0, :20]), rows[1] + shift) for shift in (-1, 1)])


@pytest.fixture
def shops(random):
    keys, rows = random.integers(5, size=15_000), random.normal(size=(15_000, 2))
    rows[9000:, 1] += 3 * (keys[9000:] % 2)
    return table(rows).append_column("shop", pa.array([f"s{key}" for key in keys]))


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("after_drift", ["keep", "relearn"])
@pytest.mark.slow
def test_each_key_gets_the_events_of_a_monitor_of_its_own(shops, shared, after_drift):
    options = {"seed": 0, "after_drift": after_drift}
    keyed, events = KeyedMonitor("shop", shops[:3000] if shared else None, **options), []
    whole = keyed.clone().update_many(shops)
    for start in range(0, len(shops), 1999):
        keyed = streamot.from_bytes(streamot.to_bytes(keyed))
        events += keyed.update_many(shops[start : start + 1999])
    assert events == whole and {event.key for event in events} >= {"s1", "s3"}
    for key in keyed.monitors:
        alone = DriftMonitor(shops[:3000] if shared else None, ignore="shop", **options)
        own = alone.update_many(shops.filter(pa.compute.equal(shops["shop"], key)))
        assert [event.to_dict() | {"key": key} for event in own] == [e.to_dict() for e in events if e.key == key]


def test_a_keyed_reference_need_not_have_the_time_column(shops):
    timed = shops.append_column("at", pa.array(np.arange(len(shops))))
    events = KeyedMonitor("shop", shops[:3000], seed=0, time_column="at").update_many(timed)
    assert events and all(event.time > 9000 for event in events)


def test_resuming_a_keyed_clone_leaves_the_original_alone(shops, tmp_path):
    streamot.run(shops, KeyedMonitor("shop", shops[:3000], seed=0), checkpoint=tmp_path)
    original = KeyedMonitor("shop", seed=0)
    streamot.run(shops, original.clone(), checkpoint=tmp_path)
    assert original.update_many(shops) == KeyedMonitor("shop", seed=0).update_many(shops)
    assert original.monitors["s0"].potential.size and core_of(original).shared.potential.size == 0


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.slow
def test_one_keys_bad_rows_do_not_stop_the_others(cli, shops, tmp_path, shared):
    pyarrow.csv.write_csv(shops, path := tmp_path / "shops.csv")
    pyarrow.csv.write_csv(shops[:3000], reference := tmp_path / "reference.csv")
    arguments = ["monitor", path, "--key", "shop", *["--reference", reference] * shared]
    clean, lines = cli(*arguments), path.read_text().splitlines(keepends=True)
    lines[500:500] = ["oops,1,s0\n", "1,1,\n", "1,1,s9\n"]
    path.write_text("".join([*lines, "1,oops,s2\n"]))
    result = cli(*arguments, "--max-keys", 5, "--checkpoint", tmp_path / "saved")
    assert [e for e in result.events if e["key"] != "s0"] == [e for e in clean.events if e["key"] != "s0"] != []
    assert result.summary == clean.summary | {"skipped": 4} and "limit of 5 keys" in result.errors
    assert cli("inspect", tmp_path / "saved").lines[0]["keys"] == 5
    assert cli(*arguments, "--on-error", "stop").fails_with("shops.csv")


@pytest.mark.parametrize("difference", ["level", "memory"])
def test_keys_that_differ_in_the_reference_each_get_their_own(random, difference):
    values = random.normal([0, 2, 4], 1, (9000, 3)) if difference == "level" else ar1(random, 9000, 3, 0.95)
    values[7000:, 1] += 5
    rows = pa.table({"sensor": ["a", "b", "c"] * 9000, "value": values.ravel()})
    with pytest.warns(StreamotWarning, match="not alike"):
        keyed = KeyedMonitor("sensor", rows[:9000], seed=0, false_alarm_every=10**7)
    assert not keyed.update_many(rows[9000:15_000])
    loaded = streamot.from_bytes(streamot.to_bytes(keyed))
    for events in (loaded.update_many(rows[15_000:]), loaded.clone().update_many(rows[9000:])):
        assert [(event.key, event.row // 100) for event in events] == [("b", 40)]
