"""Keys that fall silent."""

import time
from datetime import timedelta

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamot
from streamot import DriftMonitor, KeyedMonitor
from streamot.connectors.keyed_step import KeyedStep

START = 1_767_571_200


@pytest.mark.filterwarnings("error:skipped")
@pytest.mark.parametrize("size", [50, 6000])
def test_short_lived_keys_stay_within_the_limit(size, random):
    count = np.arange(6000)
    times = START + 60 * count + 10**8 * (count == 3001)
    rows = pa.table({"k": np.where(count % 2, count // 100, -1), "t": times, "a": random.normal(size=6000)})
    monitor = KeyedMonitor(
        "k", {"a": random.normal(size=1000)}, max_keys=6, expire_after=timedelta(hours=1), time_column="t"
    )
    for start in range(0, 6000, size):
        monitor.update_many(rows[start : start + size])
        monitor = streamot.from_bytes(streamot.to_bytes(monitor))
    assert monitor.monitors["-1"].n == 3000 and "59" in monitor.monitors and "50" not in monitor.monitors


def test_without_a_time_column_silence_is_by_arrival(random, monkeypatch):
    monitor = KeyedMonitor("k", {"a": random.normal(size=1000)}, expire_after="1h")
    for hour, keys in ((0, "ab"), (0.9, "a"), (1.8, "a")):
        monkeypatch.setattr(time, "time", lambda hour=hour: START + 3600 * hour)
        monitor.update_many({"k": list(keys) * 40, "a": random.normal(size=40 * len(keys))})
    assert {key: each.n for key, each in monitor.monitors.items()} == {"a": 120}
    with pytest.raises(streamot.InputError, match="expire_after must be a duration"):
        KeyedMonitor("k", expire_after=1000)


def test_an_engines_state_from_a_monitor_that_watched_the_key_carries_on(random):
    """The first release gave each key the monitor as it was, which took one key's rows for drift."""
    monitor = DriftMonitor({"k": random.choice(["a", "b"], 2000), "a": random.normal(size=2000)}, seed=0)
    rows = pa.table({"k": ["a"] * 300, "a": random.normal(size=300) + 5 * (np.arange(300) >= 200)})
    stored, [event] = KeyedStep(monitor).advance("a", None, rows[:100])
    assert event["columns"] == ["k"]
    _, [event] = KeyedStep(monitor, ("k",)).advance("a", stored, rows[100:])
    assert event["columns"] == ["a"] and 200 <= event["row"] < 216


@pytest.mark.slow
def test_a_key_that_speaks_in_time_outlasts_a_change_of_pace(random):
    minutes = np.sort(np.concatenate([np.arange(0, 1440, 60), np.arange(1440, 6100)]))
    rows = pa.table(
        {"k": np.where(minutes % 1200 == 0, "a", "b"), "t": START + 60 * minutes, "x": random.normal(size=len(minutes))}
    )
    monitor = KeyedMonitor("k", {"x": random.normal(size=1000)}, expire_after="1d", time_column="t")
    for start in range(0, len(rows), 10):
        monitor.update_many(rows[start : start + 10])
    assert monitor.monitors["a"].n == 6


def test_a_keyed_monitor_shows_its_settings():
    assert "key='k'\n  max_keys=3\n" in repr(KeyedMonitor("k", max_keys=3))


def test_under_skip_a_batch_without_the_key_is_skipped(cli, tmp_path, random):
    for name, keys in (("1", {"k": ["a"] * 700}), ("2", {}), ("3", {"k": ["a"] * 700})):
        pq.write_table(pa.table(keys | {"x": random.normal(size=700)}), tmp_path / f"{name}.parquet")
    result = cli("monitor", tmp_path, "--key", "k", "--warm-up", 500, "--on-error", "skip")
    assert (result.summary["skipped"], result.summary["keys"]) == (700, 1)
