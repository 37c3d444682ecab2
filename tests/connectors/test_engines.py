import json
import os
from importlib import import_module
from operator import itemgetter

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
from cluster import spark_cluster
from conftest import require, run_example
from helpers import run_doctests, table
from oracles import MIXTURES
from supports import chi2_of, support_of, towns

import streamot
from streamot import ContinuousOT, DriftMonitor, KeyedMonitor, SemiDiscreteOT

pytestmark = [pytest.mark.engines, pytest.mark.xdist_group("kafka")]
FIELDS = ("key", "event", "row", "onset", "distance", "columns", "changes", "severity", "where")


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
    return sorted([*map(event.get, FIELDS)] for event in events if event["event"] != "skipped")


def skipped(events):
    return [(event["key"], event["count"]) for event in events if event["event"] == "skipped"]


@pytest.mark.slow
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


def on_spark(spark, folder, parts, *arguments, **options):
    """Events from a job that is started once for each table of rows."""
    from streamot.connectors.spark import drift_events

    (folder / "in").mkdir(parents=True, exist_ok=True)
    for part in parts:
        pyarrow.parquet.write_table(part, folder / "in" / f"{len(os.listdir(folder / 'in'))}.parquet")
        stream = spark.readStream.schema(spark.read.parquet(str(folder / "in")).schema).parquet(str(folder / "in"))
        writer = drift_events(stream, *arguments, **options).writeStream.format("json")
        query = (
            writer.option("checkpointLocation", str(folder / "state"))
            .trigger(availableNow=True)
            .start(str(folder / "out"))
        )
        assert query.awaitTermination(200)
    return [json.loads(line) for path in (folder / "out").glob("*.json") for line in path.read_text().splitlines()]


@pytest.mark.slow
def test_spark_names_a_segment(spark, tmp_path, random):
    kind, price = random.choice([*"abcd"], 6000), random.lognormal(3, 0.3, 6000)
    rows = pa.table({"kind": kind, "price": price * np.where((kind == "c") & (np.arange(6000) > 5000), 100, 1)})
    stream = rows[4000:5600].append_column("key", [["k"] * 1600]).append_column("n", [np.arange(1600)])
    [event] = on_spark(spark, tmp_path, [stream], "key", "n", DriftMonitor(rows[:4000], seed=0, alerts="breaks"))
    assert (event["severity"], event["where"], event["columns"]) == ("break", {"kind": "c"}, ["price"])


def on_quix(broker, folder, parts, monitor, topic=None):
    """Events from an application that is started once for each list of messages, which are keys with values."""
    from quixstreams import Application

    from streamot.connectors.quix import drift_events

    topic, found = topic or broker.topic(2), []
    for part in parts:
        app = Application(broker.address, consumer_group=topic, auto_offset_reset="earliest", state_dir=folder)
        with app.get_producer() as producer:
            for key, value in part:
                producer.produce(topic, json.dumps(value), key)
        events = drift_events(app.dataframe(app.topic(topic, key_deserializer="str")), monitor)
        events.update(lambda event, key, *_: found.append({"key": key} | event), metadata=True)
        app.run(timeout=4)
    return found


def shops(random, start, hours):
    """Rows each quarter of an hour from three shops, each with a level and a daily cycle of its own."""
    steps, shop = np.divmod(np.arange(start * 12, (start + hours) * 12), 3)
    price = random.normal(10 * shop + 3 * np.sin(2 * np.pi * (steps / 96 + shop / 3)))
    age = [
        None if blank else {"age": age}
        for age, blank in zip(random.normal(size=len(shop)), random.random(len(shop)) < 0.5, strict=True)
    ]
    times = pa.array((1_767_571_200 + 900 * steps) * 10**6, pa.timestamp("us", "UTC"))
    return pa.table({"shop": np.array(["a", "b", "c"])[shop], "ts": times, "price": price, "user": age})


@pytest.mark.slow
def test_the_same_rows_give_the_same_events_on_one_machine_on_spark_and_on_quix(spark, broker, tmp_path, random):
    """With a reference for each key, cycles, a key that expires, and a struct that is null in a whole micro-batch."""
    reference, rows = shops(random, 0, 24 * 21), shops(random, 24 * 21, 24 * 9).to_pylist()
    for place, row in enumerate(rows):
        row["price"] += 5 * (row["shop"] == "b" and 300 < place < 900) + 5 * (row["shop"] == "c" and place > 200)
        row["user"] = None if 1200 <= place < 1206 else row["user"]
    rows = pa.Table.from_pylist(
        [row for i, row in enumerate(rows) if row["shop"] != "c" or not 1300 < i < 2000], reference.schema
    )
    parts = rows[:1200], rows[1200:1206], rows[1206:]
    monitor = KeyedMonitor("shop", reference, expire_after="1d", time_column="ts", seed=0)
    expected = [event.to_dict() for event in monitor.clone().update_many(rows)]
    assert [(event["key"], event["event"]) for event in expected] == [
        ("c", "drift"),
        ("b", "drift"),
        ("b", "recovered"),
        ("c", "drift"),
    ]
    assert expected[-1]["row"] < 20

    def whole(events):
        return sorted(
            [event.get("key", event.get("shop")), event["time"], *map(event.get, FIELDS[1:])] for event in events
        )

    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    spark.conf.set("spark.sql.streaming.noDataMicroBatches.enabled", "false")
    try:
        assert whole(on_spark(spark, tmp_path / "keyed", parts, "shop", "ts", monitor)) == whole(expected)
        # A plain monitor, whose reference has the key column.
        plain = DriftMonitor(reference, time_column="ts", seed=0)
        first = [event.to_dict() for event in monitor.clone().update_many(parts[0])]
        assert whole(on_spark(spark, tmp_path / "plain", parts[:1], "shop", "ts", plain)) == whole(first) != []
    finally:
        spark.conf.unset("spark.sql.session.timeZone")
    records = rows.set_column(1, "ts", rows["ts"].cast(pa.string())).to_pylist()
    messages = [(row["shop"], row) for row in records]
    assert whole(on_quix(broker, tmp_path / "quix", [messages[:1203], messages[1203:]], monitor)) == whole(expected)


@pytest.mark.slow
def test_spark_orders_by_dates_and_refuses_what_it_cannot_do(spark, tmp_path, random):
    from streamot.connectors.spark import drift_events

    days = np.datetime64("2026-01-01") + random.permutation(400)
    shifted = random.normal(size=400) + 5 * (days > np.datetime64("2026-10-28"))
    rows = pa.table({"shop": ["a"] * 399 + [None], "day": days, "text": days.astype(str), "a": shifted})
    monitor = DriftMonitor({"a": random.normal(size=1000)}, seed=0)
    events = on_spark(spark, tmp_path, [rows], "shop", "day", monitor, lateness=86_400)
    assert [(each["event"], abs(each["onset"] - 300) < 5) for each in events if "shop" in each] == [("drift", True)]
    stream = spark.createDataFrame(rows)
    with pytest.raises(streamot.InputError, match=r"'text'.*lateness needs times or numbers"):
        drift_events(stream, "shop", "text", monitor, lateness=1)
    loaded = streamot.from_bytes(streamot.to_bytes(DriftMonitor(shops(random, 0, 100))))
    with pytest.raises(streamot.InputError, match=r"'shop'.*pass a KeyedMonitor"):
        drift_events(stream, "shop", "day", loaded)


@pytest.mark.slow
def test_spark_fits_to_ml_vectors(spark, random):
    from pyspark.ml.linalg import Vectors

    from streamot.connectors.spark import fit

    rows = random.normal(size=(3000, 2))
    vectors = [(Vectors.dense(row) if i % 2 else Vectors.sparse(2, [0, 1], row),) for i, row in enumerate(rows)]
    fitted = fit(SemiDiscreteOT(rows[:5]), spark.createDataFrame(vectors, ["features"]), shards=1, rounds=1)
    (alone := fitted.clone()).learn_many(rows)
    assert fitted.estimate().value == pytest.approx(alone.estimate().value, rel=0.1) and fitted.estimate().n == 3000


@pytest.mark.slow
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


@pytest.mark.slow
def test_quix_streams_with_a_restart(broker, case, tmp_path):
    monitor, rows, expected = case
    messages = [(row["key"], row) for row in rows]
    found = on_quix(broker, tmp_path, [messages[:2401], messages[2401:]], monitor)
    assert comparable(found) == expected and skipped(found) == [("k0", 1)] * 2


@pytest.mark.slow
def test_quix_recovers_wide_state_from_its_changelog(broker, tmp_path, random):
    rows = (random.normal(size=(1300, 384)) + 2 * (np.arange(1300) >= 1200)[:, None]).round(3)
    messages, topic = [("k", part.tolist()) for part in np.split(rows, 26)], broker.topic()
    # The second start has no local store.
    found = [
        event
        for name, part in (("a", messages[:18]), ("b", messages[18:]))
        for event in on_quix(broker, tmp_path / name, [part], DriftMonitor(seed=0), topic)
    ]
    assert [each["row"] for each in found] == [event.row for event in DriftMonitor(seed=0).update_many(rows)] != []


@pytest.mark.parametrize("name", ["drift_events", "fit", "transform"])
def test_the_docstrings_for_spark(spark, name):
    run_doctests(getattr(import_module("streamot.connectors.spark"), name), spark=spark)


@pytest.mark.parametrize("name", ["drift_events", "route", "transform"])
def test_the_docstrings_for_quix(broker, name, tmp_path):
    from quixstreams import Application

    broker.send(topic := broker.topic(), [{"price": 60}] * 100)
    app = Application(broker.address, consumer_group=topic, auto_offset_reset="earliest", state_dir=tmp_path)
    run_doctests(getattr(import_module("streamot.connectors.quix"), name), app=app, orders=app.topic(topic))


@pytest.mark.slow
def test_the_quix_example(broker):
    assert "south drift" in run_example("quix_monitor.py", broker.address)


@pytest.mark.slow
def test_the_spark_example():
    require("java")
    assert "south" in run_example("spark_monitor.py")


@pytest.mark.slow
def test_spark_fits_towns_nearly_as_well_as_one_process_and_applies_the_model(spark, data, random, tmp_path):
    from streamot.connectors.spark import fit, transform

    support, rows = support_of(towns(data), 1000), table(random.normal(size=(400_000, 2)))
    pyarrow.parquet.write_table(rows.append_column("id", [np.arange(len(rows))]), tmp_path / "rows")
    frame = spark.read.parquet(str(tmp_path / "rows")).repartition(4)
    fitted = fit(SemiDiscreteOT(table(support), epsilon=0), frame.drop("id"), shards=4)
    (alone := fitted.clone()).learn_many(rows)
    assert chi2_of(fitted.match_many, support, 1000) < 2 * chi2_of(alone.match_many, support, 1000)

    some, expected = frame.where("id < 500"), fitted.match_many(rows[:500])
    matched, moved = (transform(some, fitted, match).toArrow().sort_by("id") for match in (True, False))
    assert matched.to_pydict() == rows[:500].to_pydict() | {"id": [*range(500)], "index": expected.tolist()}
    np.testing.assert_array_equal(np.column_stack([moved["a"], moved["b"]]), support[expected])


def through_quix(broker, folder, parts, step):
    """The values that come out of a step, in an application that is started once for each list of them."""
    from quixstreams import Application

    topic, found = broker.topic(2), []
    for part in parts:
        app = Application(broker.address, consumer_group=topic, auto_offset_reset="earliest", state_dir=folder)
        with app.get_producer() as producer:
            for place, value in enumerate(part):
                producer.produce(topic, json.dumps(value), partition=place % 2)
        step(app.dataframe(app.topic(topic))).update(found.append)
        app.run(timeout=4)
    return found


@pytest.mark.slow
def test_quix_maps_rows_and_marks_bad_ones(broker, tmp_path, random):
    from streamot.connectors.quix import transform

    x = table(random.normal(size=(50, 2)))
    solution = streamot.solve_discrete(x, table(random.normal(3, 1, (40, 2))))
    rows = [row | {"id": f"{n:03}"} for n, row in enumerate(x.to_pylist())]
    values = [rows[:49], rows[49], {"id": "bad", "a": "oops", "b": 0}]
    found = through_quix(broker, tmp_path, [values], lambda stream: transform(stream, solution))
    *good, bad = sorted(
        (r for each in found for r in (each if isinstance(each, list) else [each])), key=itemgetter("id")
    )
    np.testing.assert_allclose([[row["a"], row["b"]] for row in good], solution.transform_many(x), atol=1e-5)
    assert bad["a"] == "oops" and "'a'" in bad["error"] and [row["id"] for row in good] == [row["id"] for row in rows]


@pytest.mark.slow
def test_quix_keeps_the_quotas_over_all_partitions_and_across_a_restart(broker, tmp_path, random):
    from streamot.connectors.quix import route

    # Every row is nearest to the first depot, so each lane uses as much of its slack as it can.
    router, rows = streamot.Router({"a": [0.0, 5.0, 9.0]}, [1, 1, 2], slack=9), table(random.normal(size=(600, 1)))
    parts = [rows[:301].to_pylist(), rows[301:].to_pylist()]
    found = through_quix(broker, tmp_path, parts, lambda stream: route(stream, router, lanes=3))
    leads = np.cumsum(np.eye(3)[[row["index"] for row in found]] - [0.25, 0.25, 0.5], axis=0)
    assert sorted(row["a"] for row in found) == sorted(rows["a"].to_pylist()) and 4 < leads.max() <= 9
