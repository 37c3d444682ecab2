"""Many keys in one kernel call give what each would by itself."""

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
def test_an_engines_short_cut_changes_no_event(random, options):
    reference, stream = rows(random, 0, 6000).drop_columns("k"), rows(random, 6000, 6000, new=0.0005)
    steps = np.arange(len(stream))
    stream = stream.set_column(0, "k", pa.array(np.full(len(stream), 2)))
    stream = stream.set_column(3, "b", pa.array(stream["b"].to_numpy() + 2 * (steps // 500 == 2)))
    stream = stream.filter(pa.array(steps // 1000 != 4))
    monitor = KeyedMonitor("k", reference, seed=0, **options)
    step, stored, found, quiet = KeyedStep(monitor), None, [], []
    for start in range(0, len(stream), 7):
        stored, events = step.advance("2", stored, stream[start : start + 7])
        found += [event | {"key": "2"} for event in events]
        quiet += [stored] * (b"QuietState" in stored)
    assert found == [event.to_dict() for event in monitor.update_many(stream)] != [] and len(quiet) > 20
    with pytest.raises(streamot.CheckpointError, match="damaged"):
        step.advance("2", quiet[-1][:-100] + b"x" + quiet[-1][-99:], stream[:7])
