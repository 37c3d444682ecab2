"""Brokers that go away, and topics that are deleted."""

import json
import logging
import signal
from contextlib import ExitStack, closing

import numpy as np
import pytest
from broker import Broker, free_ports
from helpers import numbered, read_more, scrape, table, wait_until

import streamot

pytestmark = [pytest.mark.kafka, pytest.mark.xdist_group("kafka")]


def delete(broker, topic):
    broker.admin.delete_topics([topic])
    wait_until(lambda: topic not in broker.admin.list_topics())


def shifting(random, count=900):
    return table(random.normal(size=(count, 2)) + 4 * (np.arange(count) > 700)[:, None]).to_pylist()


def as_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows).encode()


@pytest.mark.slow
def test_an_outage_shows_and_loses_nothing(broker, cli, spawn, tmp_path, random):
    """One monitor is held still while a backlog builds up in its topic. Another is stopped with an event to send."""
    customers, topic, alerts, [port] = np.arange(16_000) % 2, broker.topic(2), broker.topic(), free_ports(1)
    rows = random.normal(size=(16_000, 2)) + np.column_stack([3 * customers, 3 * (np.arange(16_000) > 15_000)])
    rows = table(rows).to_pylist()
    broker.send(topic, rows[:2000], lambda i: i % 2)
    reader = spawn("monitor", broker.url(topic), "--metrics-port", port)
    writing = "monitor", "--warm-up", 500, "--events", broker.url(alerts), "--checkpoint", tmp_path / "saved"
    writer = spawn(*writing, "-")
    wait_until(lambda: scrape(port).get("streamot_rows_total") == 2000 and any((tmp_path / "saved").glob("*.streamot")))
    assert scrape(port)["streamot_source_up"] == 1
    broker.stop()
    try:
        writer.stdin.write(as_lines(shifting(random)))
        writer.stdin.flush()
        event = json.loads(writer.stdout.readline())
        wait_until(lambda: scrape(port)["streamot_source_up"] == 0)
        reader.send_signal(signal.SIGSTOP)
        writer.terminate()
        assert writer.wait(30) == 0 and b"kept in the checkpoint" in writer.stderr.read()
    finally:
        broker.start()
    broker.send(topic, rows[2000:], lambda i: i % 2, 2000)
    reader.send_signal(signal.SIGCONT)
    wait_until(lambda: scrape(port)["streamot_rows_total"] == 16_000 and scrape(port)["streamot_source_up"])
    reader.terminate()
    out, errors = reader.communicate()
    fresh = cli("monitor", broker.url(topic), "--no-follow")
    assert [json.loads(line) for line in out.splitlines()[:-1]] == fresh.events and len(fresh.events) == 1
    assert b"not answering" in errors and b"is back" in errors

    spawn(*writing, "-").communicate(b"")
    [sent] = streamot.read(broker.url(alerts), follow=False)
    assert sent["row"].to_pylist() == [event["row"]]


def test_a_recreated_topic_is_refused(broker, cli, tmp_path, random):
    broker.send(topic := broker.topic(), table(random.normal(size=(2000, 2))).to_pylist())
    arguments = "monitor", broker.url(topic), "--no-follow", "--checkpoint", tmp_path
    assert cli(*arguments).summary["rows"] == 2000
    with closing(streamot.read(broker.url(topic), start="latest")) as live:
        live.open(None)
        delete(broker, topic)
        broker.send(broker.topic(name=topic), table(random.normal(size=(2500, 2))).to_pylist())
        assert cli(*arguments).fails_with("recreated")
        with pytest.raises(streamot.InputError, match="recreated"):
            wait_until(lambda: live.read(1000, 0.1) is None)


@pytest.mark.slow
def test_a_deleted_topic_stops_the_run_with_its_cause(broker, spawn, tmp_path, random):
    topic, alerts, [port] = broker.topic(), broker.topic(), free_ports(1)
    broker.send(topic, shifting(random, 600))
    reader = spawn("monitor", broker.url(topic), "--checkpoint", tmp_path / "reader", "--metrics-port", port)
    writer = spawn(
        "monitor", "-", "--warm-up", 500, "--events", broker.url(alerts), "--checkpoint", tmp_path / "writer"
    )
    wait_until(lambda: scrape(port).get("streamot_rows_total") == 600 and any(tmp_path.glob("writer/*.streamot")))
    delete(broker, topic)
    delete(broker, alerts)
    writer.stdin.write(as_lines(shifting(random)))
    writer.stdin.flush()
    for process, name, rows in ((reader, "reader", 600), (writer, "writer", 900)):
        assert process.wait(90) == 2 and b"was deleted" in process.stderr.read().splitlines()[-1]
        assert streamot.load(tmp_path / name).n == rows
    assert not {topic, alerts} & set(broker.admin.list_topics())


@pytest.mark.slow
def test_the_loss_of_a_leader_among_three_brokers(broker, tmp_path, caplog):
    with ExitStack() as stack, caplog.at_level(logging.INFO, "streamot"):
        second, third = (stack.enter_context(Broker(tmp_path / str(n), first=broker, node=n)) for n in (2, 3))
        wait_until(lambda: sum(not each["is_fenced"] for each in broker.admin.describe_cluster()["brokers"]) == 3)
        topic = broker.topic(3, replicas=lambda number: [[2, 3, 1], [3, 1, 2], [1, 2, 3]][number])
        broker.send(topic, numbered(0, 30_000), lambda i: i % 3)
        source = stack.enter_context(closing(streamot.read(f"kafka://{second.address}/{topic}?group=none")))
        source.open(None)
        read_more(source, seen := [], 1000)
        second.stop(signal.SIGKILL)
        wait_until(
            lambda: all(2 not in each["isr_nodes"] for each in broker.admin.describe_topics([topic])[0]["partitions"])
        )
        broker.send(topic, numbered(30_000, 33_000), lambda i: i % 3, 30_000)
        read_more(source, seen, 33_000)
        third.stop()
        broker.send(topic, numbered(33_000, 34_000), lambda i: i % 3, 33_000)
        read_more(source, seen, 34_000)
    assert seen[:33_000] == list(range(33_000)) and sorted(seen) == list(range(34_000))
    delete(broker, topic)
