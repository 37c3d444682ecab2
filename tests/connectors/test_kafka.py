import io
import json
import logging
import signal
import threading
from contextlib import closing

import numpy as np
import pyarrow as pa
import pytest
from broker import PASSWORD, USER, free_ports
from conftest import run_example
from helpers import table, wait_until
from kafka import KafkaConsumer, TopicPartition
from kafka.admin import NewPartitions

import streamot
from streamot.storage.store import checkpoint_files

pytestmark = [pytest.mark.kafka, pytest.mark.xdist_group("kafka")]


def numbered(start, end):
    return [{"n": n} for n in range(start, end)]


def numbers(source, **options):
    return [n for part in streamot.read(source, **{"follow": False} | options) for n in part["n"].to_pylist()]


def read_more(source, seen, count):
    """Read until `seen` has `count` numbers."""

    def enough():
        if part := source.read(500, 0.1):
            seen.extend(part["n"].to_pylist())
        return len(seen) >= count

    wait_until(enough)


def as_arrow(rows, writer=pa.ipc.new_stream):
    with writer(out := io.BytesIO(), rows.schema) as stream:
        stream.write_table(rows)
    return out.getvalue()


def committed(broker, group, topic, partitions):
    with closing(KafkaConsumer(bootstrap_servers=broker.address, group_id=group)) as consumer:
        return sum(consumer.committed(TopicPartition(topic, number)) or 0 for number in range(partitions))


@pytest.mark.parametrize("compression", [None, "gzip", "lz4", "zstd"])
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
def test_an_undecodable_message_is_named_or_skipped(broker, cli, random, bad):
    values = [{"a": value} for value in random.normal(size=400)]
    values[301] = bad
    broker.send(topic := broker.topic(2), values, lambda i: i % 2)
    arguments = "monitor", broker.url(topic), "--no-follow", "--warm-up", 200
    assert cli(*arguments).fails_with("partition 1, offset 150")
    summary = cli(*arguments, "--on-error", "skip").summary
    assert (summary["rows"], summary["skipped"]) == (399, 1)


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


def test_a_broker_restart_in_mid_stream(broker, caplog):
    broker.send(topic := broker.topic(2), numbered(0, 5000), lambda i: i % 2)
    with closing(streamot.read(broker.url(topic))) as source, caplog.at_level(logging.INFO, "streamot"):
        source.open(None)
        read_more(source, seen := [], 1000)
        broker.stop()
        try:
            wait_until(lambda: read_more(source, seen, 0) or "not answering" in caplog.text)
        finally:
            broker.start()
        broker.send(topic, numbered(5000, 6000), lambda i: i % 2, 5000)
        read_more(source, seen, 6000)
        wait_until(lambda: read_more(source, seen, 0) or "is back" in caplog.text)
    assert sorted(seen) == list(range(6000))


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


def test_sasl_over_tls_keeps_its_secret(broker, cli, tmp_path, caplog, random):
    topic, alerts = broker.topic(), broker.topic()
    broker.send(topic, table(random.normal(size=(900, 2)) + 3 * (np.arange(900) > 700)[:, None]).to_pylist())
    config, saved, secure = tmp_path / "client.properties", tmp_path / "saved", f"kafka://{broker.secure_address}"
    saved.mkdir()
    text = (
        f"# a comment\nsecurity.protocol=SASL_SSL\nsasl.mechanism=PLAIN\nssl.truststore.location={broker.certificate}\n"
        f'sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required \\\n  username="{USER}" '
        f'password="{PASSWORD}";\n'
    )
    arguments = ["monitor", f"{secure}/{topic}", "--no-follow", "--warm-up", 500, "--kafka-config", config]
    config.write_text(text)
    with caplog.at_level(logging.DEBUG):
        result = cli(*arguments, "--checkpoint", saved, "--report", saved / "r.html", "--events", f"{secure}/{alerts}")
    assert (result.summary["rows"], result.summary["drifts"]) == (900, 1)
    written = b"".join(path.read_bytes() for path in saved.iterdir()).decode(errors="replace")
    assert PASSWORD not in result.out + result.errors + caplog.text + written

    config.write_text(text.replace(PASSWORD, "wrong-secret"))
    refused = cli(*arguments)
    assert refused.fails_with("password", USER) and "wrong-secret" not in refused.errors
    config.write_text(text.replace("ssl.truststore.location", "#"))
    assert cli(*arguments).fails_with("certificate")


def test_a_wrong_address_or_topic_is_named(broker, cli):
    [port] = free_ports(1)
    assert cli("monitor", f"kafka://127.0.0.1:{port}/t").fails_with(f"127.0.0.1:{port}")
    assert cli("monitor", broker.url("nowhere")).fails_with("'nowhere'")
    assert cli("monitor", broker.url(broker.topic()), "--events", broker.url("nowhere")).fails_with("'nowhere'")
    assert "nowhere" not in broker.admin.list_topics()
    refused = cli("monitor", f"kafka://me:hunter2@{broker.address}/t")
    assert refused.fails_with("--kafka-config") and "hunter2" not in refused.errors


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


def test_the_example(broker):
    assert "price: median" in run_example("kafka_end_to_end.py", broker.address)
