"""The order in which partitions' messages are given out, however they are fetched."""

from collections import namedtuple

import numpy as np
import pytest

from streamot.connectors.kafka.merge import Merger

Record = namedtuple("Record", "timestamp offset value key")


def merged(times, places, random):
    """The messages' numbers, when each fetch brings a random count of a random partition."""
    left = {n: [Record(int(times[i]), i, b"", None) for i in np.flatnonzero(places == n).tolist()] for n in range(3)}
    merger, found = Merger(), []
    for number in left:
        merger.start(number, -1, 0)
    while unread := [number for number in left if left[number]]:
        number, count = int(random.choice(unread)), random.integers(1, 700)
        merger.add(number, left[number][:count])
        del left[number][:count]
        found += merger.release([number for number in left if left[number]])
    return np.array([message.offset for message in found])


@pytest.mark.parametrize("seed", range(10))
def test_the_order_does_not_depend_on_the_fetches(seed):
    random = np.random.default_rng(seed)
    places, count = random.choice(3, 5000, p=[0.7, 0.28, 0.02]), np.arange(5000)
    times = 10**7 + count // random.integers(1, 9) + random.integers(0, 1 + seed % 3 * 20, 5000)
    times[random.integers(5000, size=20)] += random.choice([-3_000_000, 3_000_000], 20)
    first, second = (merged(times, places, random) for _ in range(2))
    assert first.tolist() == second.tolist() and sorted(first) == count.tolist()
    assert all(np.all(np.diff(first[places[first] == number]) > 0) for number in range(3))


@pytest.mark.parametrize("wrong", [slice(900, 901), slice(900, 1100), slice(0, 4000, 7)])
def test_timestamps_far_ahead_hold_up_no_partition(wrong, random):
    places, times = np.arange(6000) % 3, np.arange(6000)
    times[wrong] += 3_000_000 * (places[wrong] == 0)
    assert np.abs(merged(times, places, random) - np.arange(6000)).max() <= (200 if wrong.stop == 1100 else 3)
