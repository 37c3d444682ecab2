import json
import signal
import subprocess
import threading
import time
from contextlib import closing
from itertools import count
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from broker import START, free_ports
from conftest import require, run_example
from helpers import as_arrow, numbered, numbers, read_more, table, wait_until
from kafka import KafkaConsumer, TopicPartition
from kafka.admin import NewPartitions

import streamot
from streamot.storage.store import checkpoint_files

pytestmark = [pytest.mark.kafka, pytest.mark.xdist_group("kafka")]


def committed(broker, group, topic, partitions):
    with closing(KafkaConsumer(bootstrap_servers=broker.address, group_id=group)) as consumer:
        return sum(consumer.committed(TopicPartition(topic, number)) or 0 for number in range(partitions))


@pytest.mark.parametrize("compression", [None, "gzip", "lz4", "snappy", "zstd"])
@pytest.mark.slow
def test_a_backlog_is_read_in_timestamp_order(broker, random, compression):
    topic, places = broker.topic(4), random.choice(3, 30_000, p=[0.7, 0.25, 0.05]).tolist()
    count = 3000 if compression else 30_000
    broker.send(topic, numbered(0, count), places.__getitem__, compression_type=compression)
    assert numbers(broker.url(topic)) == list(range(count))


def test_ranges(broker):
    broker.send(topic := broker.topic(2), numbered(0, 3000), lambda i: i % 2)
    url = broker.url(topic)
    assert numbers(f"{url}?start=2023-11-14T22:13:21Z&end=2023-11-14T23:13:22+01:00") == list(range(1000, 2000))
    assert numbers(f"{url}?start=100&end=200") == list(range(200, 400))
    assert numbers(url, start="latest") == numbers(url, start="2030-01-01") == []


def test_json_arrow_and_a_decoder(broker):
    batch = pa.table({"n": [2, 3]})
    values = [
        {"n": 0, "user": {"age": 30}},
        {"n": 1},
        as_arrow(batch),
        as_arrow(batch, pa.ipc.new_file),
        b' {"n": 4}\n',
    ]
    broker.send(topic := broker.topic(), values)
    assert numbers(broker.url(topic)) == [0, 1, 2, 3, 2, 3, 4]
    assert next(iter(streamot.read(broker.url(topic))))["user.age"].to_pylist() == [30, None]
    broker.send(topic := broker.topic(), [b"1", b"", b"2 3"])

    def decoder(value):
        return [{"n": int(word)} for word in value.split()] if b" " in value else {"n": int(value)} if value else None

    assert numbers(broker.url(topic), decoder=decoder) == [1, 2, 3]


@pytest.mark.parametrize("bad", [b"{oops", None, b"", b"\xff\xff\xff\xffoops", {"a": "text"}, b'{"a": 1}{"a": 2}'])
@pytest.mark.slow
def test_an_undecodable_message_is_named_or_skipped(broker, cli, random, bad):
    values = [{"a": value} for value in random.normal(size=400)]
    values[301] = bad
    broker.send(topic := broker.topic(2), values, lambda i: i % 2)
    arguments = "monitor", broker.url(topic), "--no-follow", "--warm-up", 200
    assert cli(*arguments).fails_with("partition 1, offset 150")
    summary = cli(*arguments, "--on-error", "skip").summary
    assert (summary["rows"], summary["skipped"]) == (399, 1)


@pytest.mark.slow
def test_killed_it_counts_each_message_once(broker, cli, spawn, tmp_path, random):
    customers = random.integers(3, size=30_000)
    rows = random.normal(size=(30_000, 2)) + np.column_stack([3 * customers, np.arange(30_000) // 5000 % 2 * 2])
    topic, alerts = broker.topic(3), broker.topic()
    broker.send(topic, table(rows).to_pylist(), lambda i: int(customers[i]))
    arguments = ["monitor", f"{broker.url(topic)}?end=now&group=g", "--reference", f"{broker.url(topic)}?end=1000"]
    unbroken = cli(*arguments)
    assert [(e["event"], e["columns"][0]) for e in unbroken.events] == ([("drift", "b"), ("recovered", "b")] * 3)[:5]
    saved = tmp_path / "saved"
    arguments += [
        "--checkpoint",
        saved,
        "--checkpoint-rows",
        900,
        "--events",
        tmp_path / "e",
        "--events",
        broker.url(alerts),
    ]
    for _ in range(4):
        before, process = checkpoint_files(saved)[-1:], spawn(*arguments)
        wait_until(lambda before=before: checkpoint_files(saved)[-3:-2] > before)
        process.kill()
        assert process.wait() == -signal.SIGKILL
    assert cli(*arguments).summary == unbroken.summary
    assert (tmp_path / "e").read_text().splitlines() == unbroken.out.splitlines()[:-1]
    sent = {
        row["id"]: row["row"] for part in streamot.read(broker.url(alerts), follow=False) for row in part.to_pylist()
    }
    assert list(sent.values()) == [event["row"] for event in unbroken.events]
    assert committed(broker, "g", topic, 3) == 30_000


def test_expired_offsets_need_a_flag(broker, cli, tmp_path, random):
    topic = broker.topic()
    broker.send(topic, table(random.normal(size=(300, 2))).to_pylist())
    arguments = "monitor", broker.url(topic), "--no-follow", "--checkpoint", tmp_path, "--warm-up", 200
    assert cli(*arguments).summary["rows"] == 300
    broker.send(topic, table(random.normal(size=(300, 2))).to_pylist())
    broker.admin.delete_records({TopicPartition(topic, 0): 423})
    assert cli(*arguments).fails_with("123 messages expired", "--accept-gaps")
    accepted = cli(*arguments, "--accept-gaps")
    assert accepted.summary["rows"] == 477 and "123 messages expired" in accepted.errors


def test_added_and_idle_partitions(broker):
    broker.send(topic := broker.topic(2), numbered(0, 100))
    with closing(streamot.read(broker.url(topic), start="latest")) as source:
        source.open(None)
        broker.admin.create_partitions({topic: NewPartitions(3)})
        broker.send(topic, numbered(100, 200), lambda i: 2 * (i % 2), 100, metadata_max_age_ms=200)
        read_more(source, seen := [], 100)
        position = json.loads(json.dumps(source.position()))
    broker.admin.create_partitions({topic: NewPartitions(4)})
    broker.send(topic, numbered(200, 300), lambda i: 2 + i % 2, 200, metadata_max_age_ms=200)
    with closing(streamot.read(broker.url(topic), start="latest")) as source:
        source.open(position)
        read_more(source, seen, 200)
    assert sorted(seen) == list(range(100, 300))


def test_only_committed_messages_count(broker):
    topic = broker.topic(2)
    with closing(broker.producer(transactional_id=topic)) as producer:
        producer.init_transactions()
        for first in range(0, 400, 100):
            producer.begin_transaction()
            for row in numbered(first, first + 100):
                producer.send(topic, json.dumps(row).encode(), partition=row["n"] % 2)
            producer.flush()
            producer.abort_transaction() if first % 200 else producer.commit_transaction()
    assert sorted(numbers(broker.url(topic))) == [*range(100), *range(200, 300)]


def test_a_number_that_is_meant_as_a_time_is_named(broker, cli):
    broker.send(topic := broker.topic(), numbered(0, 10))
    for query in ("start=20231114", "start=1700000000000", "end=1700000000"):
        assert cli("monitor", f"{broker.url(topic)}?{query}").fails_with("is an offset", "2026-01-31")
    with pytest.warns(streamot.StreamotWarning, match="only new messages"):
        assert numbers(broker.url(topic), start=5000) == []


@pytest.mark.parametrize("error", [3_000_000, -3_000_000])
@pytest.mark.slow
def test_a_wrong_timestamp_moves_no_other_message(broker, error):
    topic = broker.topic(2)
    broker.send(topic, numbered(0, 12_000), lambda i: i % 2, time=lambda i: i + error * (i == 3001))
    found = numbers(broker.url(topic))
    assert sorted(found) == list(range(12_000)) and np.abs(found - np.arange(12_000)).max() <= 2
    time = "2023-11-14T22:13:28Z"
    assert sorted(numbers(broker.url(topic), end=time)) == list(range(8000))
    assert numbers(broker.url(topic), start=time) == list(range(8000, 12_000))


def test_a_burst_on_a_live_topic_is_merged(broker):
    topic = broker.topic(2)
    with (
        closing(streamot.read(broker.url(topic))) as source,
        closing(broker.producer(transactional_id=topic)) as producer,
    ):
        source.open(None)
        producer.init_transactions()
        # The last message before the burst has a wrong timestamp, which nothing contradicts at first.
        broker.send(topic, numbered(-1, 0), time=lambda i: 3_000_000)
        read_more(source, seen := [], 1)
        producer.begin_transaction()
        for n in range(12_000):
            producer.send(topic, json.dumps({"n": n}).encode(), partition=n % 2, timestamp_ms=START + n)
        producer.commit_transaction()
        read_more(source, seen, 12_001)
    assert seen == list(range(-1, 12_000))


def test_a_message_gives_its_key_and_its_time(broker, cli, random):
    keys = [b"north", "süd".encode(), b"\0\0\0\0\0\0\0\7"]
    values = random.normal(size=(1800, 2)) + 4 * (np.arange(1800)[:, None] > 1500) * (np.arange(1800)[:, None] % 3 == 1)
    broker.send(topic := broker.topic(3), table(values).to_pylist(), lambda i: i % 3, key=lambda i: keys[i % 3])
    url = f"{broker.url(topic)}?end=now&key=shop&timestamp=ts"
    result = cli("monitor", url, "--key", "shop", "--time-column", "ts", "--warm-up", 400)
    assert [(event["key"], event["time"][:19]) for event in result.events] == [("süd", "2023-11-14 22:13:21")]
    broker.send(topic := broker.topic(), [as_arrow(pa.table({"n": [0, 1]}))] * 3, key=keys.__getitem__)
    [rows] = streamot.read(broker.url(topic), follow=False, key="k", timestamp="t")
    assert rows["k"].to_pylist()[::2] == ["north", "süd", "0x0000000000000007"]
    assert rows["t"].cast(pa.int64()).to_pylist() == [START + i // 2 for i in range(6)]


def test_a_bad_row_inside_a_message_is_where_the_run_resumes(broker, cli, tmp_path, random):
    cells = random.normal(size=900).astype(str)
    cells[750] = "oops"
    broker.send(
        topic := broker.topic(2), [as_arrow(pa.table({"a": part})) for part in np.split(cells, 9)], lambda i: i % 2
    )
    arguments = "monitor", f"{broker.url(topic)}?end=now", "--warm-up", 300, "--checkpoint"
    for _ in range(2):
        assert cli(*arguments, tmp_path / "a").fails_with("partition 1, offset 3, row 50")
        assert streamot.load(tmp_path / "a").n == 750
    summaries = [cli(*arguments, tmp_path / name, "--on-error", "skip").summary for name in "ab"]
    assert summaries[0] == summaries[1] and summaries[0]["rows"] == 899


@pytest.mark.slow
def test_a_compacted_topic_after_a_transaction_of_the_java_client(broker):
    require("javac")
    quick = {"segment.ms": 100, "delete.retention.ms": 0, "min.cleanable.dirty.ratio": 0, "cleanup.policy": "compact"}
    topic = broker.topic(configs={name: str(value) for name, value in quick.items()})
    subprocess.run([*broker.java, Path(__file__).with_name("Transaction.java"), broker.address, topic], check=True)
    sent = count(1)

    def plain_client_fails():
        broker.send(topic, [{"n": (n := next(sent))}], time=lambda _: int(1000 * time.time()) - START)
        with closing(KafkaConsumer(bootstrap_servers=broker.address, isolation_level="read_committed")) as consumer:
            consumer.assign([TopicPartition(topic, 0)])
            consumer.seek_to_beginning()
            try:
                while consumer.poll(500):
                    pass
            except RuntimeError:
                return n

    assert wait_until(plain_client_fails, 60) == numbers(broker.url(topic))[-1]


@pytest.mark.slow
def test_a_wrong_address_or_topic_is_named(broker, cli):
    [port] = free_ports(1)
    assert cli("monitor", f"kafka://127.0.0.1:{port}/t").fails_with(f"127.0.0.1:{port}")
    assert cli("monitor", broker.url("nowhere")).fails_with("'nowhere'")
    assert cli("monitor", broker.url(broker.topic()), "--events", broker.url("nowhere")).fails_with("'nowhere'")
    assert "nowhere" not in broker.admin.list_topics()
    refused = cli("monitor", f"kafka://me:hunter2@{broker.address}/t")
    assert refused.fails_with("--kafka-config") and "hunter2" not in refused.errors


@pytest.mark.slow
def test_compare_two_topics_at_unequal_rates(broker, tmp_path, random):
    fast, slow = broker.topic(2), broker.topic()
    for turn in range(1, 3):
        broker.send(fast, [as_arrow(table(random.normal(size=(1000, 2)))) for _ in range(100)], lambda i: i % 2)
        broker.send(slow, table(random.normal([2, 0], 1, (2500, 2))).to_pylist())
        solver, stop = streamot.ContinuousOT(debias=True, seed=0), threading.Event()

        def stop_when_read(summary, stop=stop):
            if summary.lag == 0:
                stop.set()

        streamot.run(
            [broker.url(fast), broker.url(slow)], solver, checkpoint=tmp_path, progress=stop_when_read, stop=stop
        )
        assert [each.used + each.waiting + each.dropped for each in solver.usage] == [100_000 * turn, 2500 * turn]
    assert solver.divergence().value == pytest.approx(4, rel=0.1)


@pytest.mark.slow
def test_the_example(broker):
    assert "price: median" in run_example("kafka_end_to_end.py", broker.address)


@pytest.mark.slow
def test_the_canary_example(broker):
    start, drift, recovery, last = run_example("canary.py", broker.address, "--days", "70").splitlines()
    assert start.endswith("02-05 00:00:00") and "2013-02-05" < drift < "2013-02-08" and "_delay: " in drift
    assert "recovered" in recovery and "the same events" in last
