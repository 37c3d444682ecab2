"""Lakes that are rewritten, cleaned up or left half written while they are read."""

import json
import struct
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from helpers import numbers, read_more
from test_lakes import lake, resumed, s3, span  # noqa: F401 - fixtures

import streamot
from streamot import InputError, StreamotWarning
from streamot.connectors.files import ordering, remote
from streamot.connectors.outage import UnavailableError
from streamot.tables.time_column import TimeColumn

# ruff: noqa: F811


def test_an_unfinished_folder_and_a_spark_streams_strays_are_left_out(lake):
    for number, name in enumerate(["a.parquet", "k=1/b c.parquet", "stray.parquet", "batch.tmp/d.parquet"]):
        lake.put(name, span(number, number + 1))
    assert sorted(numbers(lake.url)) == [0, 1, 2]
    for batch, name in {"0": "stray.parquet", "9.compact": "a.parquet", "10": "k=1/b%20c.parquet"}.items():
        entry = json.dumps({"path": f"file:///moved/{name}", "action": "add"})
        lake.put(f"_spark_metadata/{batch}", f"v1\n{entry}".encode())
    assert numbers(lake.url) == [0, 1]


def test_an_empty_object_with_the_name_of_a_prefix(s3):
    s3.open_output_stream("lake/marked").close()
    pq.write_table(span(0, 5), "lake/marked/0.parquet", filesystem=s3)
    assert numbers("s3://lake/marked") == list(range(5))


def test_an_object_that_is_overwritten_in_mid_read(s3, monkeypatch):
    def put(digit):
        with s3.open_output_stream("lake/changing") as file:
            file.write(b'{"n": %d}\n' % digit * 400_000)

    monkeypatch.setattr(remote, "_PIECE", 2**20)
    put(1)
    tables = iter(streamot.read("s3://lake/changing"))
    seen = set(next(tables)["n"].to_pylist())
    put(2)
    with pytest.raises(InputError, match="overwritten"):
        for table in tables:
            seen.update(table["n"].to_pylist())
    assert seen == {1}


@pytest.mark.parametrize(
    ("answer", "error"),
    [
        ("SLOW_DOWN", UnavailableError),
        ("UNKNOWN (HTTP status 503)", UnavailableError),
        ("SIGNATURE_DOES_NOT_MATCH", InputError),
    ],
)
def test_a_stores_answer_decides_and_not_the_objects_name(s3, answer, error):
    def fail(*_):
        raise OSError(f"When reading key 'signatures/it's forbidden' in bucket 'lake': AWS Error {answer} during Get")

    vars(storage := remote.Remote("s3://lake/signatures"))["_system"] = type("", (), {"open_input_file": fail})
    with pytest.raises(error):
        storage.open("s3://lake/signatures/0")


def clean_up(path):
    DeltaTable(path).create_checkpoint()
    for entry in sorted((path / "_delta_log").glob("*.json"))[:-1]:
        entry.unlink()


def test_a_log_that_is_cleaned_up_between_polls(tmp_path, monkeypatch):
    write_deltalake(tmp_path, span(0, 10))
    strict, lenient = sources = [streamot.read(tmp_path, follow=True, accept_gaps=each) for each in (False, True)]
    for source in sources:
        source.open(None)
        read_more(source, [], 10)
    for start in (10, 20):
        write_deltalake(tmp_path, span(start, start + 10), mode="append")
    clean_up(tmp_path)
    with pytest.raises(InputError, match=r"no longer has version 1.*--accept-gaps"):
        read_more(strict, [], 1)
    read_more(lenient, seen := [], 10)
    assert seen == list(range(20, 30))


def test_a_resume_in_a_snapshot_that_was_cleaned_up(tmp_path):
    for start in (0, 100):
        write_deltalake(tmp_path, span(start, start + 100), mode="append")
    first, position = resumed(tmp_path, limit=130)
    write_deltalake(tmp_path, span(200, 300), mode="append")
    clean_up(tmp_path)
    with pytest.raises(InputError, match="--accept-gaps"):
        resumed(tmp_path, position)
    assert first + resumed(tmp_path, position, accept_gaps=True)[0] == list(range(300))


def test_a_rewritten_table_is_read_in_time_order(tmp_path, monkeypatch):
    monkeypatch.setattr(ordering, "_RUN_BYTES", 5000)
    for start in range(0, 3000, 500):
        n = np.arange(start, start + 500)
        write_deltalake(tmp_path, pa.table({"n": n, "t": 10**9 + n, "k": n % 2}), mode="append", partition_by=["k"])
    DeltaTable(tmp_path).delete("n = 7")
    DeltaTable(tmp_path).optimize.compact()
    with pytest.warns(StreamotWarning, match="out of order"):
        numbers(tmp_path)
    seen, position = [], None
    for count in (1000, 2999):
        with closing(streamot.read(tmp_path)) as source:
            source.use_time(TimeColumn("t"))
            source.open(position)
            read_more(source, seen, count)
            position = source.position()
    assert seen == [n for n in range(3000) if n != 7]
    assert streamot.run(tmp_path, monitor := streamot.DriftMonitor(time_column="t", columns="n", warm_up=10**4)).rows
    assert monitor.n == 2999


@pytest.mark.parametrize("mapping", ["none", "name"])
def test_partitions_and_nested_columns_have_one_spelling(tmp_path, mapping):
    def rows(**user):
        return pa.table({"user": [user], "rate": pa.array([0.1], pa.float32())})

    write_deltalake(tmp_path, rows(age=1), partition_by=["rate"], configuration={"delta.columnMapping.mode": mapping})
    merging = {"schema_mode": "merge"} if mapping == "none" else {}
    write_deltalake(tmp_path, rows(age=2, **{"size": 5} if merging else {}), mode="append", **merging)
    with closing(streamot.read(tmp_path, follow=True)) as source:
        source.open(None)
        found = [source.read(9, 0).to_pylist()[0] for _ in range(2)]
        write_deltalake(tmp_path, rows(age=3, **{"size": 5} if merging else {}), mode="append")
        found += source.read(9, 0).to_pylist()
    assert [(row["user.age"], row["rate"]) for row in found] == [(1, "0.1"), (2, "0.1"), (3, "0.1")]
    assert not merging or [row["user.size"] for row in found] == [None, 5, 5]


def deletion_vector(rows):
    """An inline one, as Delta's protocol gives it: a portable Roaring bitmap in Z85."""
    data = struct.pack(f"<IQIIIHHI{len(rows)}H", 1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16, *rows)
    digits = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    words = struct.unpack(f">{len(data) // 4}I", data)
    text = "".join(digits[word // 85**power % 85] for word in words for power in range(4, -1, -1))
    return {"storageType": "i", "pathOrInlineDv": text, "sizeInBytes": len(data), "cardinality": len(rows)}


def test_deletion_vectors(tmp_path):
    write_deltalake(tmp_path, span(0, 10), configuration={"delta.enableDeletionVectors": "true"})
    _, position = resumed(tmp_path)
    lines = (tmp_path / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    [add] = [each["add"] for each in map(json.loads, lines) if "add" in each]
    actions = [
        {"commitInfo": {"operation": "DELETE"}},
        {"remove": {"path": add["path"], "dataChange": True}},
        {"add": add | {"deletionVector": deletion_vector([2, 5])}},
    ]
    (tmp_path / "_delta_log" / f"{1:020}.json").write_text("\n".join(map(json.dumps, actions)))
    write_deltalake(tmp_path, span(10, 12), mode="append")
    assert numbers(tmp_path) == [n for n in range(12) if n not in (2, 5)]
    assert resumed(tmp_path, position)[0] == [10, 11]
