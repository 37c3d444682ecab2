"""The whole pipeline beside a loop that only decodes Kafka messages, and beside arrays in memory."""

import io
import json
import tempfile
from contextlib import closing
from functools import partial

import common
import numpy as np
import pyarrow as pa
import pyarrow.parquet
from broker import Broker
from helpers import table
from kafka import KafkaConsumer, TopicPartition

import streamot

RANDOM = np.random.default_rng(0)
MONITOR = streamot.DriftMonitor(table(RANDOM.normal(size=(5000, 8))), seed=0)


def pipeline(source, rows):
    with tempfile.TemporaryDirectory() as folder:
        assert streamot.run(source, MONITOR.clone(), f"{folder}/events", checkpoint=folder).rows == rows


def bare(broker, topic, count, decode):
    with closing(KafkaConsumer(bootstrap_servers=broker.address, auto_offset_reset="earliest")) as consumer:
        consumer.assign([TopicPartition(topic, number) for number in range(3)])
        while count:
            for records in consumer.poll(1000).values():
                count -= len(records)
                for record in records:
                    decode(record.value)


def as_arrow(rows):
    with pa.ipc.new_stream(out := io.BytesIO(), rows.schema) as writer:
        writer.write_table(rows)
    return out.getvalue()


def from_arrow(value):
    return pa.ipc.open_stream(value).read_all()


def lines():
    rows = RANDOM.normal(size=(10**7, 8))
    with tempfile.TemporaryDirectory() as folder:
        pyarrow.parquet.write_table(table(rows), path := f"{folder}/rows.parquet")
        ours, theirs = common.in_turns(partial(pipeline, path, len(rows)), lambda: MONITOR.clone().update_many(rows))
        yield "Parquet, against `update_many`", len(rows) / ours, len(rows) / theirs, f"{theirs / ours:.0%}"
        with Broker(folder) as broker:
            cases = [
                ("JSON", 150_000, 1),
                ("Arrow, 100 rows a message", 3 * 10**6, 100),
                ("Arrow, 1,000 rows a message", 10**7, 1000),
            ]
            for name, count, size in cases:
                data, topic = table(rows[:count]), broker.topic(3)
                values = (
                    data.to_pylist() if size == 1 else [as_arrow(data[i : i + size]) for i in range(0, count, size)]
                )
                broker.send(topic, values, lambda i: i % 3)
                url, decode = f"{broker.url(topic)}?end=now", json.loads if size == 1 else from_arrow
                works = partial(pipeline, url, count), partial(bare, broker, topic, len(values), decode)
                ours, theirs = common.in_turns(*works)
                yield f"Kafka, {name}", count / ours, count / theirs, f"{theirs / ours:.0%}"


if __name__ == "__main__":
    common.use_cores(None)
    common.show_machine("kafka-python", "pyarrow")
    common.show(
        "Rows a second, d = 8, all cores shared with the broker", ["Source", "Pipeline", "Baseline", "Share"], lines()
    )
