"""Messages from confluent-kafka's own serialisers, on a real broker. The registry is a stand-in."""

import base64
import json
import logging
import sys
from contextlib import closing
from datetime import UTC, datetime
from decimal import Decimal
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from conftest import run_example
from helpers import numbered, numbers, read_more, serving, wait_until

import streamot

pytestmark = [pytest.mark.kafka, pytest.mark.xdist_group("kafka")]
LOGIN = "reader:s3cr%t"
N = {"name": "n", "type": "long"}


def record(*fields, name="Order"):
    return json.dumps({"type": "record", "name": name, "fields": fields})


@pytest.fixture
def registry():
    state = SimpleNamespace(schemas=[], asked=[], status=200, login=None)

    def answer(request):
        _, kind, name, *rest = urlsplit(request.path).path.split("/")
        if request.command == "POST":
            state.schemas.append(
                json.loads(request.body) | {"subject": name, "version": 1, "id": len(state.schemas) + 1}
            )
            return 200, state.schemas[-1]
        state.asked.append(request.path)
        if (
            state.login
            and request.headers["Authorization"] != f"Basic {base64.b64encode(state.login.encode()).decode()}"
        ):
            return 401, {"error_code": 401}
        found = [
            each
            for each in state.schemas
            if (each["subject"] == name if kind == "subjects" else [str(each["id"])] == rest)
        ]
        return (state.status, found[0]) if found else (404, {"error_code": 40403})

    with serving(answer) as state.url:
        state.client = SchemaRegistryClient({"url": state.url})

        def serialised(schema, rows, serialiser=AvroSerializer):
            arguments = (state.client, schema) if serialiser is AvroSerializer else (schema, state.client)
            write = serialiser(*arguments)
            return [write(row, SerializationContext("t", MessageField.VALUE)) for row in rows]

        state.serialised = serialised
        yield state


def test_avro_with_a_field_added_midway(broker, registry):
    fields = [
        N,
        {"name": "price", "type": {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}},
        {"name": "at", "type": {"type": "long", "logicalType": "timestamp-micros"}},
        {"name": "age", "type": ["null", "int"]},
        {"name": "user", "type": ["null", json.loads(record({"name": "city", "type": "string"}, name="User"))]},
    ]
    at = datetime(2026, 1, 5, 9, 30, tzinfo=UTC)
    rows = [
        {
            "n": n,
            "price": Decimal(n * 101) / 100,
            "at": at,
            "age": n or None,
            "user": {"city": "Köln"} if n % 2 else None,
        }
        for n in range(6)
    ]
    later = record(*fields, {"name": "tip", "type": ["null", "double"], "default": None})
    values = registry.serialised(record(*fields), rows[:3]) + registry.serialised(
        later, [row | {"tip": 0.5} for row in rows[3:]]
    )
    broker.send(topic := broker.topic(), values * 2)
    registry.asked.clear()
    [found] = streamot.read(broker.url(topic), follow=False, schema_registry=registry.url)
    flat = [
        {"user.city": (row.pop("user") or {}).get("city"), "tip": 0.5 if row["n"] > 2 else None} | row for row in rows
    ]
    assert found.to_pylist() == flat * 2 and registry.asked == ["/schemas/ids/1", "/schemas/ids/2"]


def test_references_keys_and_json_schema(broker, registry):
    registry.client.register_schema("users", Schema(record({"name": "age", "type": "int"}, name="User")))
    schema = Schema(record(N, {"name": "user", "type": "User"}), "AVRO", [SchemaReference("User", "users", 1)])
    values = registry.serialised(schema, [{"n": 0, "user": {"age": 30}}])
    values += registry.serialised(json.dumps({"title": "Order", "type": "object"}), numbered(1, 3), JSONSerializer)
    keys = registry.serialised('"string"', ["a", "b", "c"])
    broker.send(topic := broker.topic(), values, key=keys.__getitem__)
    parts = streamot.read(broker.url(topic), follow=False, schema_registry=registry.url, key="shop")
    rows = [(row["n"], row["user.age"], row["shop"]) for part in parts for row in part.to_pylist()]
    assert rows == [(0, 30, "a"), (1, None, "b"), (2, None, "c")]
    assert numbers(broker.url(topic), start=1) == [1, 2]
    with pytest.raises(streamot.InputError, match=r"offset 0.*--schema-registry"):
        numbers(broker.url(topic))


def test_a_registry_that_is_away_is_waited_for(broker, registry, caplog):
    broker.send(topic := broker.topic(), registry.serialised(record(N), numbered(0, 50)))
    registry.status = 503
    with closing(streamot.read(broker.url(topic), schema_registry=registry.url)) as source:
        source.open(None)
        wait_until(lambda: not source.read(100, 0.1) and not source.is_up())
        assert source.position()["offsets"][0][1] == 0
        registry.status = 200
        read_more(source, seen := [], 50)
        assert seen == list(range(50)) and source.is_up() and "status 503" in caplog.text


def test_bad_messages_and_the_login(broker, registry, cli, tmp_path, caplog, random, monkeypatch):
    values = registry.serialised(record({"name": "a", "type": "double"}), [{"a": a} for a in random.normal(size=400)])
    values[300:303] = values[300][:-1], values[301] + b"x", b"\0\0\0\0\x63abc"
    broker.send(topic := broker.topic(), values)
    registry.login, url = LOGIN, registry.url.replace("//", "//reader:s3cr%25t@")
    arguments = "monitor", broker.url(topic), "--no-follow", "--warm-up", 200, "--on-error", "skip"
    with caplog.at_level(logging.DEBUG):
        result = cli(*arguments, "--schema-registry", url, "--checkpoint", tmp_path, "--report", tmp_path / "r.html")
    assert (result.summary["rows"], result.summary["skipped"]) == (397, 3) and "has no schema 99" in result.errors
    written = b"".join(path.read_bytes() for path in tmp_path.iterdir()).decode(errors="replace")
    refused = cli(*arguments, "--schema-registry", url.replace("reader", "other"))
    assert refused.fails_with("refused the login")
    assert "s3cr" not in result.out + result.errors + caplog.text + written + refused.errors
    (config := tmp_path / "config").write_text(f"schema.registry.url={registry.url}\nbasic.auth.user.info={LOGIN}")
    assert cli(*arguments, "--kafka-config", config).summary == result.summary
    monkeypatch.setitem(sys.modules, "fastavro", None)
    assert cli(*arguments, "--kafka-config", config).fails_with("pip install 'streamot[avro]'")


@pytest.mark.slow
def test_the_protobuf_example(broker):
    assert "price: median" in run_example("protobuf_decoder.py", broker.address)
