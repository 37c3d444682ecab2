"""The promised false alarms, for drift and breaks together, on rows that depend on each other."""

import numpy as np
import pandas as pd
import pytest
from helpers import ar1, drifts
from scipy import signal

from streamot import DriftMonitor

pytestmark = pytest.mark.filterwarnings("ignore::streamot.StreamotWarning")


def sent_thrice(random, count):
    return random.normal(size=(count // 3 + 1, 4)).repeat(3, axis=0)[:count]


def sent_twice(random, count):
    return random.normal(size=(count // 2 + 1, 8)).repeat(2, axis=0)[:count]


def sent_again(random, count):
    return random.lognormal(size=(count, 3)).repeat(random.geometric(0.3, count), axis=0)[:count]


def volatile(random, count):
    moods = signal.lfilter([0.1], [1, -0.98], random.normal(size=(count, 2)), axis=0)
    return random.normal(size=(count, 2)) * np.exp(moods)


def queued(random, count):
    """Lindley's recursion for the waits at a server that is busy 80% of the time."""
    service = random.exponential(0.8, count)
    walk = np.cumsum(service - random.exponential(1, count))
    return pd.DataFrame({"service": service, "wait": walk - np.minimum.accumulate(walk.clip(None, 0))})


def few_levels(random, count):
    return (32 + 0.8 * ar1(random, count, 2, 0.97)).round()


@pytest.mark.parametrize("kind", [sent_twice, sent_thrice, sent_again, volatile, queued, few_levels])
@pytest.mark.parametrize(("reference", "every"), [(5000, 10_000), (20_000, 100_000)])
@pytest.mark.slow
def test_false_alarms_are_within_twice_the_promise(kind, reference, every):
    alarms, seeds, promises = 0, 6, 4
    for seed in range(seeds):
        rows = kind(np.random.default_rng(seed), reference + promises * every)
        alarms += len(drifts(DriftMonitor(rows[:reference], every, seed).update_many(rows[reference:])))
    assert alarms <= 2 * seeds * promises


@pytest.mark.parametrize(("kind", "change"), [(sent_thrice, 0.3), (volatile, 0.5)])
@pytest.mark.slow
def test_the_allowance_leaves_a_lasting_shift_in_sight(kind, change):
    for seed in range(5):
        rows = kind(np.random.default_rng(seed), 23_000)
        rows[20_000:, 0] += change
        assert any(0 in event.columns for event in DriftMonitor(rows[:20_000], seed=seed).update_many(rows[20_000:]))
