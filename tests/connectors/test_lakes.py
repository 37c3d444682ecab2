"""Hive folders and Delta tables, on disk and on a stand-in for S3."""

import io
import json
import logging
import shutil
import sys
from contextlib import closing
from types import SimpleNamespace

import boto3
import numpy as np
import pyarrow as pa
import pyarrow.fs
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from helpers import numbers, read_more, table
from moto.server import ThreadedMotoServer

import streamot
from streamot import InputError
from streamot.connectors.files import arrivals, remote
from streamot.connectors.files.storage import Disk


@pytest.fixture(scope="module")
def s3():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    (server := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    settings = {"ENDPOINT_URL": endpoint, "REGION": "us-east-1", "EC2_METADATA_DISABLED": "true", "ALLOW_HTTP": "true"}
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (settings | {"ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test"}).items():
            patch.setenv(f"AWS_{name}", value)
        system = pyarrow.fs.S3FileSystem(endpoint_override=endpoint, region="us-east-1", allow_bucket_creation=True)
        system.create_dir("lake")
        yield system
    server.stop()


@pytest.fixture(params=["disk", "s3"])
def lake(request, tmp_path, monkeypatch):
    """An empty folder's `url`, and a way to `put` a table or bytes below it."""
    for storage in (Disk, remote.Remote):
        monkeypatch.setattr(storage, "pause", 0.05)
    monkeypatch.setattr(arrivals, "_QUIET", 0.05)
    on_disk = request.param == "disk"
    system = pyarrow.fs.LocalFileSystem() if on_disk else request.getfixturevalue("s3")
    root = str(tmp_path / "lake") if on_disk else f"lake/{tmp_path.name}"

    def put(name, content):
        if on_disk:
            system.create_dir(f"{root}/{name}".rpartition("/")[0])
        if isinstance(content, pa.Table):
            pq.write_table(content, buffer := io.BytesIO(), row_group_size=100)
            content = buffer.getvalue()
        with system.open_output_stream(f"{root}/{name}", compression=None) as file:
            file.write(content)

    (tmp_path / "lake").mkdir()
    return SimpleNamespace(url=root if on_disk else f"s3://{root}", put=put)


def test_keys_with_an_empty_part(s3):
    for n, key in enumerate(["odd//a.jsonl", "odd/b.jsonl", "odd/d//c.jsonl"]):
        boto3.client("s3").put_object(Bucket="lake", Key=key, Body=f'{{"n": {n}}}'.encode())
    assert sorted(numbers("s3://lake/odd")) == [0, 1, 2] and numbers("s3://lake/odd/d//c.jsonl") == [2]


def span(start, end, **others):
    return pa.table({"n": np.arange(start, end)} | {name: [value] * (end - start) for name, value in others.items()})


def resumed(url, position=None, limit=None, **options):
    """The numbers after a position, and the position after them."""
    with closing(streamot.read(url, **options)) as source:
        source.open(position)
        seen = []
        while len(seen) != limit and (part := source.read((limit or 10**6) - len(seen), 0)) is not None:
            seen += part["n"].to_pylist() if part else []
        return seen, json.loads(json.dumps(source.position()))


def test_files_globs_and_resuming(lake):
    for name, start in {"a/part-1": 0, "a/part-2": 300, "a/part-10": 600, "b/deep/part-1": 900}.items():
        lake.put(f"{name}.parquet", span(start, start + 300))
    for name in ("_SUCCESS", "a/_temporary/0/part-3.parquet"):
        lake.put(name, span(0, 5))
    assert numbers(lake.url) == numbers(f"{lake.url}/**/*.parquet") == list(range(1200))
    assert numbers(f"{lake.url}/[ab]/part-?.parquet") == list(range(600))
    assert numbers(f"{lake.url}/a/part-2.parquet") == list(range(300, 600))
    first, position = resumed(lake.url, limit=450)
    assert first + resumed(lake.url, position)[0] == list(range(1200))
    with pytest.raises(InputError, match=r"no files|no such"):
        streamot.read(f"{lake.url}/c")


def test_following(lake):
    with closing(streamot.read(lake.url, follow=True)) as source:
        source.open(None)
        lake.put("b.parquet", span(0, 100))
        read_more(source, seen := [], 100)
        lake.put("a.jsonl", b'{"n": 100}\n{"n": 101}\n')
        read_more(source, seen, 102)
    assert seen == list(range(102))


@pytest.mark.slow
def test_hive_partitions_are_columns(lake, cli, random):
    for shop, shift in (("a", 0), ("b%2Fc", 4)):
        lake.put(f"good/day=1/shop={shop}/0.parquet", table(random.normal(size=(600, 2))))
        lake.put(f"today/day=2/shop={shop}/0.parquet", table(random.normal(shift, 1, (300, 2))))
    lake.put("today/day=2/shop=__HIVE_DEFAULT_PARTITION__/0.parquet", table(random.normal(size=(7, 2))))
    good, today = f"{lake.url}/good", f"{lake.url}/today"
    result = cli("monitor", today, "--reference", good, "--key", "shop")
    assert [(event["key"], sorted(event["columns"])) for event in result.events] == [("b/c", ["a", "b"])]
    assert (result.summary["skipped"], result.summary["keys"]) == (0, 3)
    # Unless they are named, models leave them out.
    unkeyed = cli("monitor", good, "--reference", good)
    assert not unkeyed.events and "folders' names" in unkeyed.errors
    assert not cli("monitor", good, "--warm-up", 500).events
    assert cli("compare", good, today).summary["columns"].keys() == {"a", "b"}
    assert cli("monitor", today, "--reference", good, "--columns", "a,shop").events[0]["columns"] == ["shop"]


@pytest.mark.slow
def test_a_delta_table_gives_its_live_rows_and_then_each_new_one_once(lake):
    for start in (0, 100, 200):
        write_deltalake(lake.url, span(start, start + 100, shop="x y"), mode="append", partition_by=["shop"])
    first, position = resumed(lake.url, limit=150)
    DeltaTable(lake.url).optimize.compact()
    assert sorted(numbers(lake.url)) == sorted(numbers(f"{lake.url}/*/*.parquet")) == list(range(300))
    write_deltalake(lake.url, span(300, 400, shop="z", tip=1.5), mode="append", schema_mode="merge")
    DeltaTable(lake.url).delete("n = 7")
    DeltaTable(lake.url).update({"n": "-1"}, predicate="n = 8")
    rest, position = resumed(lake.url, position)
    assert sorted(first + rest) == list(range(400))
    rows = [row for part in streamot.read(lake.url) for row in part.to_pylist()]
    assert len(rows) == 399 and {(row["shop"], row["tip"]) for row in rows} == {("x y", None), ("z", 1.5)}
    with closing(streamot.read(lake.url, follow=True)) as source:
        source.open(position)
        assert not source.read(100, 0)
        write_deltalake(lake.url, span(400, 500, shop="z", tip=1.5), mode="overwrite")
        read_more(source, seen := [], 100)
    assert seen == numbers(lake.url) == list(range(400, 500))


def test_what_a_delta_table_cannot_tell_is_refused(tmp_path, monkeypatch):
    write_deltalake(path := tmp_path / "t", span(0, 100))
    _, position = resumed(path)
    merge = DeltaTable(path).merge(span(90, 110), "a.n = b.n", source_alias="a", target_alias="b")
    merge.when_matched_update_all().when_not_matched_insert_all().execute()
    with pytest.raises(InputError, match=r"MERGE.*--accept-gaps"):
        resumed(path, position)
    seen, position = resumed(path, position, accept_gaps=True)
    write_deltalake(path, span(110, 120), mode="append")
    DeltaTable(path).optimize.compact()
    DeltaTable(path).vacuum(0, dry_run=False, enforce_retention_duration=False)
    with pytest.raises(InputError, match=r"VACUUM.*--accept-gaps"):
        resumed(path, position)
    with pytest.raises(InputError, match="name it alone"):
        numbers(tmp_path)
    shutil.rmtree(path)
    write_deltalake(path, span(0, 500))
    with pytest.raises(streamot.CheckpointError, match="another Delta table"):
        resumed(path, position)
    log = path / "_delta_log" / f"{0:020}.json"
    features = '"minReaderVersion":3,"minWriterVersion":7,"readerFeatures":["newThing"],"writerFeatures":["newThing"]'
    log.write_text(log.read_text().replace('"minReaderVersion":1,"minWriterVersion":2', features))
    with pytest.raises(InputError, match=r"(?i)cannot read the Delta table.*newThing"):
        numbers(path)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"pip install 'streamot\[delta\]'"):
        numbers(path)
    assert seen == []


def test_a_delta_table_that_was_read_as_a_plain_folder_carries_on(tmp_path):
    """As the first release read it."""
    for start in (0, 100):
        write_deltalake(tmp_path, span(start, start + 100), mode="append")
    (tmp_path / "_delta_log").rename(tmp_path / "_hidden")
    first, position = resumed(tmp_path, limit=130)
    (tmp_path / "_hidden").rename(tmp_path / "_delta_log")
    write_deltalake(tmp_path, span(200, 300), mode="append")
    DeltaTable(tmp_path).optimize.compact()
    assert sorted(first + resumed(tmp_path, position)[0]) == list(range(300))


@pytest.mark.parametrize(("marker", "kind"), [("metadata/00001-a.metadata.json", "Iceberg"), (".hoodie/x", "Hudi")])
def test_other_kinds_of_table_are_refused(lake, marker, kind):
    lake.put("db/t/data/0.parquet", span(0, 10))
    lake.put(f"db/t/{marker}", b"{}")
    for below in ("db", "db/t", "db/t/data", "db/t/data/*.parquet"):
        with pytest.raises(InputError, match=kind):
            numbers(f"{lake.url}/{below}")


def test_a_store_that_fails_in_mid_file_loses_no_row(s3, monkeypatch, caplog):
    with s3.open_output_stream("lake/long.jsonl") as file:
        file.write("".join(f'{{"n": {n}}}\n' for n in range(300_000)).encode())
    real, reads = remote.Remote.open, iter(range(100))

    def failing(storage, key):
        raw = real(storage, key).detach()
        file = vars(raw)["_file"]

        def readinto(buffer):
            if next(reads) == 3:
                raise OSError("AWS Error NETWORK_CONNECTION: curlCode: 56")
            return file.readinto(buffer)

        vars(raw)["_file"] = SimpleNamespace(readinto=readinto)
        return io.BufferedReader(raw)

    monkeypatch.setattr(remote.Remote, "open", failing)
    assert numbers("s3://lake/long.jsonl") == list(range(300_000)) and "not answering" in caplog.text


def test_a_login_in_the_address_is_kept_out_of_everything(s3, cli, tmp_path, random):
    pq.write_table(table(random.normal(size=(600, 2))), "lake/rows.parquet", filesystem=s3)
    url = "s3://test:hunter2@lake/rows.parquet?region=us-east-1"
    results = [cli("monitor", url, "--reference", url, "--checkpoint", tmp_path) for _ in range(2)]
    assert [result.summary["rows"] for result in results] == [600, 600]
    missing = cli("monitor", url.replace("lake", "nowhere"))
    assert missing.fails_with("s3://nowhere/rows.parquet")
    written = b"".join(path.read_bytes() for path in tmp_path.iterdir()).decode(errors="replace")
    assert "hunter2" not in written + "".join(each.out + each.errors for each in (*results, missing))


def test_a_delta_table_that_is_partly_overwritten_or_made_anew(tmp_path):
    day = pa.scalar(1_767_261_600 * 10**6, pa.timestamp("us", "UTC")).as_py()
    write_deltalake(path := tmp_path / "t", span(0, 100, day=day), partition_by=["day"])
    with closing(streamot.read(path, follow=True)) as source:
        source.open(None)
        first = source.read(100, 0)
        write_deltalake(path, span(100, 110, day=day), mode="append")
        assert source.read(100, 0)["day"][0] == first["day"][0]
        position = source.position()
        write_deltalake(path, span(90, 95, day=day), mode="overwrite", predicate="n >= 90")
        with pytest.raises(InputError, match="new rows and earlier ones"):
            resumed(path, position)
        shutil.rmtree(path)
        for _ in range(3):
            write_deltalake(path, span(0, 10), mode="append")
        with pytest.raises(InputError, match="made anew"):
            source.read(100, 0)


def test_a_partition_is_data_whatever_its_name(lake):
    for start, folder in enumerate(["_day=1", "license=MIT", "site=a.md"]):
        lake.put(f"{folder}/0.parquet", span(start, start + 1))
    assert numbers(lake.url) == numbers(f"{lake.url}/*/*.parquet") == [0, 1, 2]


def test_nothing_is_written_to_an_address(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pq.write_table(span(0, 10), "rows")
    for flag in ("--checkpoint", "--report"):
        result = cli("monitor", "rows", flag, "s3://me:hunter2@lake/x")
        assert result.fails_with("s3:// address") and "hunter2" not in result.errors
    assert [path.name for path in tmp_path.iterdir()] == ["rows"]
