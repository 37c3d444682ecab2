"""The order in which partitions' messages are given out, however they are fetched."""

import numpy as np
import pytest
from kafka import TopicPartition
from kafka.errors import CorruptRecordError
from kafka.record.memory_records import MemoryRecords, MemoryRecordsBuilder

from streamot.connectors.kafka.client import fetched_records
from streamot.connectors.kafka.merge import Merger
from streamot.connectors.kafka.messages import OFFSET, TIMESTAMP, Messages, unpack


def merged(times, places, random):
    """The messages' numbers, when each fetch brings a random count of a random partition."""
    merger, found, left = Merger(), [], {}
    for number in range(3):
        own = np.flatnonzero(places == number)
        left[number] = Messages.of(number, own, times[own], [None] * len(own), [b""] * len(own))
        merger.start(number, -1, 0)
    while unread := [number for number in left if left[number]]:
        number, count = int(random.choice(unread)), int(random.integers(1, 700))
        merger.add(number, left[number][:count])
        left[number] = left[number][count:]
        found.append(merger.release([number for number in left if left[number]]))
    return Messages.joined(found).facts[:, OFFSET]


def fetched(data, **options):
    return fetched_records()(0, TopicPartition("t", 0), MemoryRecords(data), **options).take()


@pytest.mark.parametrize(("magic", "compression"), [(2, 0), (2, 1), (2, 3), (1, 0)])
def test_batches_are_taken_apart_as_kafka_python_does(magic, compression, random):
    builder = MemoryRecordsBuilder(magic, compression, 10**7)
    for _ in range(300):
        key, value = (random.choice([None, random.bytes(random.choice([0, 3, 200, 20_000]))]) for _ in range(2))
        builder.append(int(random.integers(2**42)), key, value, [("a", b"b")] * (magic == 2))
    builder.close()
    data = bytes(builder.buffer())
    found = unpack(0, fetched(data))
    ours = zip(
        *found.facts[:, [OFFSET, TIMESTAMP]].T.tolist(), found.keys.to_pylist(), found.values.to_pylist(), strict=True
    )
    assert list(ours) == [
        (each.offset, each.timestamp, each.key, each.value) for batch in MemoryRecords(data) for each in batch
    ]


def test_a_damaged_batch_is_refused_or_stays_within_its_bytes(random):
    builder, refused = MemoryRecordsBuilder(2, 0, 10**6), 0
    for n in range(20):
        builder.append(n, b"k", b"v" * n)
    builder.close()
    for _ in range(300):
        data = bytearray(builder.buffer())
        data[random.integers(57, len(data))] = random.integers(256)
        try:
            unpack(0, fetched(bytes(data), check_crcs=False)).values.validate(full=True)
        except CorruptRecordError:
            refused += 1
    assert refused > 30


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
