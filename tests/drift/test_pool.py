"""Many keys in one kernel call give what each would by itself."""

import copy
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pyarrow as pa
import pytest

import streamot
from streamot import KeyedMonitor
from streamot.connectors.keyed_step import KeyedStep
from streamot.drift.watching import keys


def rows(random, start, count, new=0.0):
    steps = np.arange(start, start + count)
    key = np.minimum(random.zipf(1.1, count), 40 + steps // 500)
    moved = (key == 2) * (steps % 9000 > 6000) + (key > 4) * (key < 12) * (steps > 20_000)
    value = random.normal(np.sin(steps / 229.2), 1) + 3 * moved * (new > 0)
    label = np.where(
        random.random(count) < new * (1 + 50 * (key == 3)), np.char.add("n", (steps % 7).astype(str)), "old"
    )
    return pa.table(
        {
            "k": key,
            "t": 1_767_571_200 + 60 * steps,
            "a": value,
            "b": np.convolve(random.normal(size=count), [1, 0.8], "same"),
            "c": label,
        }
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{}, {"time_column": "t", "expire_after": "9h"}, {"min_distance": 0.1}])
@pytest.mark.slow
def test_the_pool_changes_no_event_and_no_state(random, options, monkeypatch):
    reference, stream = rows(random, 0, 6000).drop_columns("k"), rows(random, 6000, 24_000, new=0.002)
    fitted, results = KeyedMonitor("k", reference, seed=0, false_alarm_every=3000, **options), []
    for fewest in (10**9, 2):
        monkeypatch.setattr(keys, "_FEWEST_POOLED", fewest)
        monitor, events = fitted.clone(), []
        for turn, start in enumerate(range(0, len(stream), 601)):
            events += monitor.update_many(stream[start : start + 601])
            # Users look at keys, feed them, drop them and save them, between batches.
            events += filter(None, [monitor.monitors["1"].update(stream[start : start + 1].to_pylist()[0])])
            monitor.monitors.pop(str(turn % 9 + 4), None)
            monitor = streamot.from_bytes(streamot.to_bytes(monitor)) if turn == 25 else monitor
        states = {
            key: (each.n, each.distance, each.drift_detected, each.update_many(stream[:300]))
            for key, each in monitor.monitors.items()
        }
        results.append((events, states))
    assert results[0] == results[1] and len(results[0][0]) > 5


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{}, {"time_column": "t", "expire_after": "9h"}])
@pytest.mark.slow
def test_an_engines_stored_state_changes_no_event(random, options):
    reference, stream = rows(random, 0, 6000).drop_columns("k"), rows(random, 6000, 6000, new=0.0005)
    steps = np.arange(len(stream))
    stream = stream.set_column(0, "k", pa.array(np.full(len(stream), 2)))
    stream = stream.set_column(3, "b", pa.array(stream["b"].to_numpy() + 2 * (steps // 500 == 2)))
    stream = stream.filter(pa.array(steps // 1000 != 4))
    monitor = KeyedMonitor("k", reference, seed=0, **options)
    step, stored, found = KeyedStep(monitor), None, []
    for start in range(0, len(stream), 7):
        stored, events = step.advance("2", stored, stream[start : start + 7])
        found += [event | {"key": "2"} for event in events]
    assert found == [event.to_dict() for event in monitor.update_many(stream)] != []
    with pytest.raises(streamot.CheckpointError, match="damaged"):
        step.advance("2", stored[:-100] + b"x" + stored[-99:], stream[:7])


def even(random, count, keys=20):
    return {"k": np.arange(count) % keys, "a": random.normal(size=count)}


@pytest.fixture
def fitted(random):
    return KeyedMonitor("k", {"a": random.normal(size=3000)}, seed=0)


def test_a_look_from_another_thread_loses_no_row(fitted, random):
    fitted.update_many(even(random, 200))
    with ThreadPoolExecutor(1) as executor:
        feeding = executor.submit(lambda: [fitted.update_many(even(random, 200)) for _ in range(200)])
        while not wait([feeding], 0.0005).done:
            assert all(each.n for each in fitted.monitors.values())
    assert sum(each.n for each in copy.deepcopy(fitted).monitors.values()) == 200 * (1 + len(feeding.result()))


def test_the_rows_of_other_keys_leave_drift_detected_alone(fitted, random):
    events = fitted.update_many({"k": ["x"] * 3100, "a": random.normal(5 * (np.arange(3100) < 100))})
    fitted.update_many(even(random, 20))
    assert [event.kind for event in events] == ["drift", "recovered"] and fitted.monitors["x"].drift_detected


def test_a_key_can_move_between_monitors(fitted, random):
    first, second = fitted.clone(), fitted.clone()
    first.update_many(even(random, 20))
    for giver, taker in [(first, second), (second, first)] * 2:
        taker.monitors["0"] = giver.monitors.pop("0")
        taker.update_many(even(random, 20))
    assert first.monitors["0"].n == 5
