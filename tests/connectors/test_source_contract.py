"""What `Source` promises, of every built-in source and of the example of a user's own."""

import json
import runpy
import sqlite3
from contextlib import closing
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from helpers import as_arrow, numbered

import streamot
from streamot.connectors.kafka import client

COUNT = 300
ROWS = pa.Table.from_pylist(numbered(0, COUNT))
FILES = {
    "parquet": lambda path: pq.write_table(ROWS, path),
    "arrow": lambda path: path.write_bytes(as_arrow(ROWS)),
    "csv": lambda path: path.write_text("n\n" + "".join(f"{n}\n" for n in range(COUNT))),
    "jsonl": lambda path: path.write_text("".join(json.dumps(row) + "\n" for row in ROWS.to_pylist())),
    "delta": lambda path: write_deltalake(path, ROWS),
}
ON_KAFKA = [pytest.mark.kafka, pytest.mark.xdist_group("kafka")]


@pytest.fixture(
    params=[*FILES, "table", "generator", "own", *(pytest.param(each, marks=ON_KAFKA) for each in ("kafka", "public"))]
)
def make(request, tmp_path, monkeypatch):
    """A function that gives a new source of the same rows."""
    kind, path = request.param, tmp_path / f"rows.{request.param}"
    if kind in FILES:
        FILES[kind](path)
        return lambda: streamot.read(path)
    if kind == "own":
        with closing(sqlite3.connect(path)) as database, database:
            database.execute("CREATE TABLE readings (n)")
            database.executemany("INSERT INTO readings VALUES (:n)", ROWS.to_pylist())
        return lambda: runpy.run_path(str(Path(__file__).parents[2] / "examples" / "own_source.py"))["Readings"](path)
    if kind in ("table", "generator"):
        return lambda: streamot.read(ROWS if kind == "table" else iter(ROWS.to_pylist()))
    if kind == "public":
        monkeypatch.setattr(client, "fetched_records", lambda: None)
        monkeypatch.setattr(client, "_metadata", lambda _: None)
    (broker := request.getfixturevalue("broker")).send(topic := broker.topic(2), ROWS.to_pylist(), lambda i: i % 2)
    return lambda: streamot.read(broker.url(topic), follow=False)


def next_rows(source, limit):
    while (table := source.read(limit, 0.1)) is not None and not len(table):
        pass
    return list(map(int, table["n"].to_pylist())) if table else []


def rest(source, position):
    with closing(source):
        source.open(json.loads(json.dumps(position)))
        return [n for rows in iter(lambda: next_rows(source, 1000), []) for n in rows]


@pytest.mark.filterwarnings("ignore:this release of kafka-python")
def test_the_contract(make, tmp_path):
    with closing(source := make()):
        source.open(None)
        first = next_rows(source, 50)
        position, before, origins = source.position(), source.position_before(len(first) // 2), source.origins()
        assert first and source.identity == make().identity and isinstance(source.locate(0), str)
        assert source.is_up() and not source.reads_path(str(tmp_path / "out"))
        origin = origins(0)
        next_rows(source, 50)
        assert origins(0) == origin
    assert first + rest(make(), position) == list(range(COUNT))
    assert before is None or rest(make(), before) == list(range(len(first) // 2, COUNT))
    assert not source.is_finite or rest(source, None) == list(range(COUNT))
    assert make().content_if(b"no such start") is None


def test_private_parts_of_the_kafka_client_that_have_changed_are_not_used(monkeypatch):
    assert client.fetched_records.__wrapped__()
    monkeypatch.delattr("kafka.record.default_records.DefaultRecordBatch._maybe_uncompress")
    assert client.fetched_records.__wrapped__() is None
