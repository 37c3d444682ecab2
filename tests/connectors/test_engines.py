import json
import os

import numpy as np
import pyarrow.parquet
import pytest
from cluster import spark_cluster
from conftest import require, run_example
from helpers import table
from oracles import MIXTURES

import streamot
from streamot import ContinuousOT, DriftMonitor, KeyedMonitor, SemiDiscreteOT

pytestmark = [pytest.mark.engines, pytest.mark.xdist_group("kafka")]
FIELDS = ("key", "event", "row", "onset", "distance", "columns", "changes")


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    require("java", "mvn")
    environment = dict(os.environ)
    session = spark_cluster(2, tmp_path_factory.mktemp("spark"), kafka=True)
    yield session
    session.stop()
    os.environ.clear()
    os.environ.update(environment)


@pytest.fixture
def case(random):
    """A reference; rows of four keys, two of which drift and recover, and one has bad rows; and their events."""
    reference, values = table(random.normal(size=(2000, 2))), random.normal(size=(4800, 2))
    values[1600:3200, 1] += 3 * (np.arange(1600) % 2)
    rows = [row | {"key": f"k{n % 4}", "n": n} for n, row in enumerate(table(values).to_pylist())]
    for n in (400, 3000):
        rows[n]["a"] = "oops"
    with pytest.warns(streamot.StreamotWarning, match="skipped"):
        events = KeyedMonitor("key", reference, seed=0).update_many(rows)
    assert [event.kind for event in events] == ["drift", "drift", "recovered", "recovered"]
    return DriftMonitor(reference, seed=0), rows, comparable(event.to_dict() for event in events)


def comparable(events):
    return sorted([event[name] for name in FIELDS] for event in events if event["event"] != "skipped")


def skipped(events):
    return [(event["key"], event["count"]) for event in events if event["event"] == "skipped"]


def test_spark_from_kafka_with_a_restart(spark, broker, case, tmp_path, random):
    from pyspark.sql import functions

    from streamot.connectors.spark import drift_events

    (monitor, rows, expected), topic = case, broker.topic(3)
    # Out of order within and across micro-batches, by less than the lateness.
    rows = [rows[i] for i in np.argsort(np.arange(len(rows)) + random.uniform(0, 60, len(rows)))]
    options = {"kafka.bootstrap.servers": broker.address, "subscribe": topic, "startingOffsets": "earliest"}
    for part in (rows[:2401], rows[2401:]):
        broker.send(topic, part, lambda i: i % 3)
        messages = spark.readStream.format("kafka").options(maxOffsetsPerTrigger=1500, **options).load()
        parsed = functions.from_json(messages.value.cast("string"), "key string, n long, a string, b double")
        events = drift_events(messages.select(parsed.alias("row")).select("row.*"), "key", "n", monitor, lateness=80)
        writer = events.writeStream.format("json").option("checkpointLocation", str(tmp_path / "state"))
        assert writer.trigger(availableNow=True).start(str(tmp_path / "out")).awaitTermination(200)
    found = [json.loads(line) for path in (tmp_path / "out").glob("*.json") for line in path.read_text().splitlines()]
    assert comparable(found) == expected and skipped(found) == [("k0", 1)] * 2
    assert spark.sparkContext.defaultParallelism == 2


def test_spark_fits_over_eight_shards(spark, random, tmp_path):
    from streamot.connectors.spark import fit

    x, y = (law.sample(random, 200_000) for law in MIXTURES[2])
    frames = []
    for name, rows in (("x", x), ("y", y)):
        # Stored in order, so that the frames' own partitions are not alike.
        pyarrow.parquet.write_table(table(rows[np.argsort(rows[:, 0])]), tmp_path / name)
        frames.append(spark.read.parquet(str(tmp_path / name)))
    for solver, count in ((SemiDiscreteOT(table(y[:60])), 1), (ContinuousOT(seed=0), 2)):
        fitted = fit(solver, *frames[:count], shards=8)
        (alone := fitted.clone()).learn_many(*(table(x), table(y))[:count])
        assert fitted.estimate().value == pytest.approx(alone.estimate().value, rel=0.01)
        assert fitted.estimate().n == 200_000
    fitted = fit(ContinuousOT(seed=0, standardize=True), *frames, shards=2, rounds=1)
    (alone := fitted.clone()).learn_many(table(x), table(y))
    assert fitted.column_distances == pytest.approx(alone.column_distances, rel=0.1) and fitted.estimate().n == 200_000


def test_quix_streams_with_a_restart(broker, case, tmp_path):
    from quixstreams import Application

    from streamot.connectors.quix import drift_events

    (monitor, rows, expected), topic, found = case, broker.topic(2), []
    for part in (rows[:2401], rows[2401:]):
        app = Application(broker.address, consumer_group=topic, auto_offset_reset="earliest", state_dir=tmp_path)
        with app.get_producer() as producer:
            for row in part:
                producer.produce(topic, json.dumps(row), row["key"])
        events = drift_events(app.dataframe(app.topic(topic, key_deserializer="str")), monitor)
        events.update(lambda event, key, *_: found.append(event | {"key": key}), metadata=True)
        app.run(timeout=4)
    assert comparable(found) == expected and skipped(found) == [("k0", 1)] * 2


def test_the_quix_example(broker):
    assert "south drift" in run_example("quix_monitor.py", broker.address)


def test_the_spark_example():
    require("java")
    assert "south" in run_example("spark_monitor.py")
