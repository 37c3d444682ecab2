"""Avro as its writers may write it, against a stand-in for the registry. No broker is needed."""

import json
import struct
import uuid
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import serving
from spoiling import as_read, decoded, framed

import streamot
from streamot import InputError
from streamot.connectors.kafka.properties import read_properties
from streamot.connectors.kafka.registry import Registry


def record(name="Row", **fields):
    return {"type": "record", "name": name, "fields": [{"name": each, "type": kind} for each, kind in fields.items()]}


@pytest.fixture
def registry():
    """It gives its `answers` by path, and those in a list in turn."""
    state = SimpleNamespace(answers={}, asked=[])

    def answer(request):
        state.asked.append(request.path)
        found = state.answers.get(request.path, (404, {"error_code": 40403}))
        return found.pop(0) if isinstance(found, list) else found

    def hold(schema, path="/schemas/ids/1", **entry):
        state.answers[path] = 200, {"schema": json.dumps(schema), **entry}

    with serving(answer) as url:
        client, state.hold = Registry(url, read_properties(None)), hold
        state.read = lambda values, *size, **options: as_read(decoded(values, *size, registry=client, **options))
        yield state


@pytest.mark.parametrize("size", [1, 9])
def test_logical_types_and_defaults(registry, size):
    value = uuid.uuid4()
    kinds = {
        "text": ({"type": "string"}, "uuid", str(value)),
        "fixed": ({"type": "fixed", "name": "Id", "size": 16}, "uuid", value.bytes),
        "never": ({"type": "long"}, "timestamp-millis", 2**63 - 1),
        "when": ({"type": "long"}, "timestamp-millis", 86_400_000),
        "invalid": ({"type": "bytes", "precision": 2, "scale": 5}, "decimal", b"ab"),
    }
    schema = record(**{name: kind | {"logicalType": logical} for name, (kind, logical, _) in kinds.items()})
    schema["fields"][0]["default"] = None
    registry.hold(schema)
    message = framed(record(**{name: each[0] for name, each in kinds.items()}), {n: e[2] for n, e in kinds.items()})
    [first, _] = registry.read([message] * 2, size)
    assert first.pop("when").startswith("1970-01-02") and first == {
        "text": str(value),
        "fixed": str(value),
        "invalid": "ab",
    }


def test_nanoseconds_and_big_decimals(registry):
    kinds = {"when": ("long", "timestamp-nanos"), "amount": ("bytes", "big-decimal")}
    registry.hold(record(**{name: {"type": kind, "logicalType": logical} for name, (kind, logical) in kinds.items()}))
    # The two bytes of -1234 after their count, and then a scale of 2. Avro writes a count doubled.
    values = {"when": 86_400 * 10**9, "amount": b"\x04\xfb\x2e\x04"}
    [row] = registry.read([framed(record(when="long", amount="bytes"), values)])
    assert row["when"].startswith("1970-01-02") and float(row["amount"]) == -12.34


def test_a_union_of_references_of_which_one_was_deleted(registry):
    kinds = [record("shop.Sale", price="double"), record("shop.Refund", why="string")]
    references = [{"name": each["name"], "subject": each["name"], "version": 1} for each in kinds]
    registry.hold([each["name"] for each in kinds], references=references)
    for each in kinds:
        registry.hold(each, f"/subjects/{each['name']}/versions/1?deleted=true")
    assert registry.read([framed(kinds, {"price": 2.5}), framed(kinds, {"why": "torn"})]) == [
        {"price": "2.5"},
        {"why": "torn"},
    ]


def test_an_answer_that_is_cut_short_is_asked_for_again(registry):
    registry.hold(schema := record(n="long"))
    registry.answers["/schemas/ids/1"] = [
        (200, b'{"schema": "{', ("Content-Length", "99")),
        registry.answers["/schemas/ids/1"],
    ]
    assert registry.read([framed(schema, {"n": 1})]) == [{"n": "1"}]


def test_framing_by_guid(registry):
    registry.hold(schema := record(n="long"), f"/schemas/guids/{(guid := uuid.uuid4())}")
    messages = [framed(schema, {"n": n}, b"\1" + guid.bytes) for n in (1, 2)]
    assert registry.read(messages) == [{"n": "1"}, {"n": "2"}]
    assert "--schema-registry" in str(decoded(messages)[0])


def test_keys_that_are_longs_and_ids_that_are_unknown(registry):
    registry.hold("string")
    keys = [struct.pack(">q", 2**24 + 0x046162), struct.pack(">q", 9 * 2**24), framed("string", "north")] * 20
    found = registry.read([b'{"a":1}'] * 60, 3, keys=keys, key="k")
    assert [row["k"] for row in found[:3]] == ["0x0000000001046162", "0x0000000009000000", "north"]
    assert registry.read([b"\0\0\0\0\7x"] * 50) == [None] * 50 and len(set(registry.asked)) == len(registry.asked)
    registry.hold("string", "/schemas/ids/2")
    registry.answers["/schemas/ids/2/versions"] = 200, b'[{"subject": "orders-key", "version": 1}]'
    assert registry.read([b'{"a":1}'], keys=[framed("string", "ab", b"\0\0\0\0\2")], key="k")[0]["k"] == "ab"


def test_maps_whose_keys_never_repeat(registry):
    registry.hold(schema := record(tags={"type": "map", "values": "long"}))
    rows = registry.read([framed(schema, {"tags": {f"k{n}": 1}}) for n in range(1500)])
    assert rows == [{f"tags.k{n}": "1"} for n in range(1500)]


@pytest.mark.parametrize("seed", range(10))
def test_a_spoilt_message_changes_no_other(registry, seed):
    random, lists = np.random.default_rng(seed), {"type": "array", "items": "long"}
    registry.hold(
        schema := record(n=["long", "double", "string"], user=["null", record("User", age="long"), "string", lists])
    )
    rows = [{"n": 2**53 + 1 + 2 * n, "user": {"age": n}} for n in range(30)]
    messages, place = [framed(schema, row) for row in rows], int(random.integers(30))
    wanted = registry.read(messages)
    odd = [{"user": ""}, {"user": []}, {"user": None}, {"n": 0.5}, {"n": "x"}]
    for message in [
        *(framed(schema, rows[place] | each) for each in odd),
        messages[place][:-1],
        messages[place] + b"x",
    ]:
        for size in (1, 7, 30):
            found = registry.read([*messages[:place], message, *messages[place + 1 :]], size)
            assert [*found[:place], *found[place + 1 :]] == [*wanted[:place], *wanted[place + 1 :]]


@pytest.mark.parametrize("login", ["me:12/hunter2", "me:hun/ter2", "john.doe:/hunter2"])
def test_a_password_with_a_slash_is_refused_unsaid(login):
    with pytest.raises(InputError, match="%2F") as caught:
        streamot.read("kafka://127.0.0.1:9/t", schema_registry=f"http://{login}@127.0.0.1:9")
    assert "ter2" not in str(caught.value)
