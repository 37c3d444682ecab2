"""One row, one type or one column does not spoil a comparison."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamot


@pytest.fixture
def files(tmp_path):
    def write(x, y):
        for name, rows in (("x", x), ("y", y)):
            pq.write_table(pa.table(rows), tmp_path / name)
        return tmp_path / "x", tmp_path / "y"

    return write


@pytest.mark.parametrize("start", [0, 3000])
def test_times_far_ahead_are_bad_rows(cli, files, random, start):
    x, y = ({"ts": 1.7e9 + np.arange(6000.0), "a": random.normal(size=6000)} for _ in "xy")
    x["ts"][start : start + 5] = 4e9
    arguments = "compare", *files(x, y), "--time-column", "ts", "--half-life", "10m", "--on-error", "skip"
    summary = cli(*arguments).summary
    assert summary["skipped"] == 5 and summary["x"]["used"] > 5900
    assert cli(*arguments[:-2]).fails_with("366 days after")


def test_a_copy_in_float32_does_not_differ(random):
    x = pa.table({"price": random.choice([9.99, 19.99, 24.5, 49.9], 4000), "size": random.normal(size=4000)})
    solver = streamot.ContinuousOT(debias=True, standardize=True, seed=0)
    solver.learn_many(x, x.cast(pa.schema({name: pa.float32() for name in x.column_names})))
    assert not solver.divergence().differs


@pytest.mark.parametrize("flags", [[], ["--standardize"]])
def test_a_column_that_only_x_has_is_left_out(cli, files, random, flags):
    a, extra, b = random.normal(size=(3, 3000))
    result = cli("compare", *files({"extra": extra, "a": a}, {"a": b + 1}), *flags)
    assert list(result.summary["columns"]) == ["a"] and "y has no 'extra'" in result.errors
