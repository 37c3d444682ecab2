import gzip
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import table, write_csv
from river import datasets

import streamot
from streamot import InputError
from streamot.connectors.kafka.properties import read_properties
from streamot.tables.points import read_points

ROWS = np.random.default_rng(0).normal(size=(900, 3)).round(5)


def write(path, rows):
    content, kind = table(rows), path.suffix
    if kind == ".csv":
        write_csv(path, rows)
    elif kind == ".parquet":
        pq.write_table(content, path, row_group_size=250)
    elif kind == ".jsonl":
        path.write_text("".join(json.dumps(row) + "\n" for row in content.to_pylist()))
    elif kind == ".gz":
        path.write_bytes(gzip.compress(write(path.with_suffix(""), rows).read_bytes()))
        path.with_suffix("").unlink()
    else:
        with (pa.ipc.new_file if kind == ".arrow" else pa.ipc.new_stream)(path, content.schema) as writer:
            writer.write_table(content, 250)
    return path


def values(source, **options):
    return np.vstack([read_points(part, None)[0] for part in streamot.read(source, **options)])


FORMATS = ["csv", "parquet", "jsonl", "arrow", "arrows", "csv.gz", "parquet.gz"]


@pytest.mark.parametrize("kind", FORMATS)
def test_each_format_resumes_from_any_row(tmp_path, kind):
    path, position, parts = write(tmp_path / f"data.{kind}", ROWS), None, []
    while sum(map(len, parts)) < len(ROWS):
        source = streamot.read(path)
        source.open(position)
        while not len(part := source.read(111, 0)):
            pass
        parts.append(read_points(part, None)[0])
        position = json.loads(json.dumps(source.position()))
        source.close()
    np.testing.assert_array_equal(np.vstack(parts), ROWS)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.slow
def test_standard_input(tmp_path, spawn, kind):
    process = spawn("monitor", "-", "--warm-up", 500)
    out, errors = process.communicate(write(tmp_path / f"data.{kind}", ROWS).read_bytes())
    assert process.returncode == 0, errors
    assert json.loads(out.splitlines()[-1])["rows"] == 900


def test_folders_and_globs_are_read_in_natural_order(tmp_path):
    for number, kind, rows in zip([1, 2, 10], FORMATS, np.split(ROWS, 3), strict=False):
        write(tmp_path / f"part-{number}.{kind}", rows)
    for name in ("_SUCCESS", ".hidden", "part-3.csv.tmp", "README.md"):
        (tmp_path / name).write_text("not data")
    np.testing.assert_array_equal(values(tmp_path), ROWS)
    np.testing.assert_array_equal(values(f"{tmp_path}/part-*"), ROWS)


def test_python_objects():
    def refilled():
        row = {}
        for a, b, c in ROWS:
            row.update(a=a, b=b, c=c)
            yield row

    for source in (ROWS, iter(ROWS), ROWS.tolist(), np.split(ROWS, 3), table(ROWS).to_batches(70), refilled()):
        np.testing.assert_array_equal(values(source), ROWS)
    assert values(datasets.Phishing()).shape == (1250, 9)


@pytest.mark.parametrize(
    ("name", "words"), [("nothing.csv", "no such file"), ("*.csv", "no files match"), ("", "no files in")]
)
def test_a_missing_source_is_named(tmp_path, name, words):
    with pytest.raises(InputError, match=words):
        streamot.read(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_kafka_properties_as_windows_saves_them(tmp_path, encoding):
    lines = [
        "security.protocol=sasl_plaintext",
        "sasl.mechanism=PLAIN",
        "sasl.username=José",
        "sasl.password=a\\",
        " b",
    ]
    (path := tmp_path / "client.properties").write_bytes("\r\n".join(lines).encode(encoding))
    assert list(read_properties(path).client.values()) == ["SASL_PLAINTEXT", "PLAIN", "José", "ab"]
    path.write_bytes("# nothing yet".encode(encoding))
    with pytest.raises(InputError, match="no properties"):
        read_properties(path)
