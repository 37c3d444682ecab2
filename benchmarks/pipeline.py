"""The whole pipeline beside a loop that only decodes Kafka messages, and beside arrays in memory."""

import io
import json
import tempfile
from contextlib import closing
from functools import partial

import common
import confluent_kafka
import fastavro
import numpy as np
import orjson
import pyarrow as pa
import pyarrow.parquet
from broker import Broker
from helpers import as_arrow, serving, table
from kafka import KafkaConsumer, TopicPartition

import streamot

RANDOM = np.random.default_rng(0)
PARTITIONS = 4
AVRO = {"type": "record", "name": "Row", "fields": [{"name": name, "type": "double"} for name in "abcdefgh"]}
SCHEMA = fastavro.parse_schema(AVRO)
MONITOR = streamot.DriftMonitor(table(RANDOM.normal(size=(5000, 8))), seed=0)


def pipeline(source, rows):
    with tempfile.TemporaryDirectory() as folder:
        assert streamot.run(source, MONITOR.clone(), f"{folder}/events", checkpoint=folder).rows == rows


def bare(broker, topic, count, decode):
    with closing(KafkaConsumer(bootstrap_servers=broker.address, auto_offset_reset="earliest")) as consumer:
        consumer.assign([TopicPartition(topic, number) for number in range(PARTITIONS)])
        while count:
            for records in consumer.poll(1000).values():
                count -= len(records)
                for record in records:
                    decode(record.value)


def bare_confluent(broker, topic, count, decode):
    settings = {"bootstrap.servers": broker.address, "group.id": topic, "enable.auto.commit": False}
    with closing(
        confluent_kafka.Consumer(settings | {"fetch.queue.backoff.ms": 10, "fetch.wait.max.ms": 50})
    ) as consumer:
        consumer.assign([confluent_kafka.TopicPartition(topic, number, 0) for number in range(PARTITIONS)])
        while count:
            messages = consumer.consume(min(count, 2000), 1)
            count -= len(messages)
            for message in messages:
                decode(message.value())


def as_avro(row):
    (out := io.BytesIO()).write(b"\0\0\0\0\1")
    fastavro.schemaless_writer(out, SCHEMA, row)
    return out.getvalue()


def from_avro(value):
    return fastavro.schemaless_reader(io.BytesIO(value[5:]), SCHEMA)


def from_arrow(value):
    return pa.ipc.open_stream(value).read_all()


def lines():
    rows = RANDOM.normal(size=(10**7, 8))
    with tempfile.TemporaryDirectory() as folder:
        pyarrow.parquet.write_table(table(rows), path := f"{folder}/rows.parquet")
        ours, theirs = common.in_turns(partial(pipeline, path, len(rows)), lambda: MONITOR.clone().update_many(rows))
        yield "Parquet, against `update_many`", len(rows) / ours, len(rows) / theirs, f"{theirs / ours:.0%}"
        with Broker(folder) as broker, serving(lambda _: (200, {"schema": json.dumps(AVRO)})) as registry:
            cases = [
                ("JSON, against confluent-kafka with orjson", 600_000, None, bare_confluent, orjson.loads),
                ("Avro, against confluent-kafka with fastavro", 600_000, as_avro, bare_confluent, from_avro),
                ("Arrow, 100 rows a message, against kafka-python", 3 * 10**6, 100, bare, from_arrow),
                ("Arrow, 1,000 rows a message, against kafka-python", 10**7, 1000, bare, from_arrow),
            ]
            for name, count, form, baseline, decode in cases:
                data, topic = table(rows[:count]), broker.topic(PARTITIONS)
                if isinstance(form, int):
                    values = [as_arrow(data[start : start + form]) for start in range(0, count, form)]
                else:
                    values = list(map(form or orjson.dumps, data.to_pylist()))
                broker.send(topic, values, lambda i: i % PARTITIONS)
                source = streamot.read(broker.url(topic), follow=False, schema_registry=registry)
                works = partial(pipeline, source, count), partial(baseline, broker, topic, len(values), decode)
                ours, theirs = common.in_turns(*works, turns=3)
                yield f"Kafka, {name}", count / ours, count / theirs, f"{theirs / ours:.0%}"


if __name__ == "__main__":
    common.use_cores(None)
    common.show_machine("kafka-python", "confluent-kafka", "pyarrow")
    common.show(
        "Rows a second, d = 8, all cores shared with the broker", ["Source", "Pipeline", "Baseline", "Share"], lines()
    )
