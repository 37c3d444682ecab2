"""streamot solve, transform and route."""

import json
import signal
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from conftest import run_example
from helpers import table, wait_until
from routes import route_through_kills

import streamot
from streamot.storage.store import checkpoint_files

DEPOTS = pd.DataFrame({"name": [*"pqr"], "a": [-1.0, 0.0, 2.0], "b": [0.0, 1.0, -1.0], "quota": [1, 2, 3]})
ROUTE = "--support", "depots.csv", "--weights", "quota"
READERS = {
    "csv": lambda path: pd.read_csv(path, dtype={"order_id": str}),
    "tsv": lambda path: pd.read_csv(path, dtype={"order_id": str}, sep="\t"),
    "jsonl": lambda path: pd.read_json(path, lines=True, dtype={"order_id": str}),
    "parquet": pd.read_parquet,
    "arrow": pd.read_feather,
}


@pytest.fixture
def orders(tmp_path, monkeypatch, random):
    """They are in orders.csv and orders.parquet, in the current folder, beside depots.csv."""
    monkeypatch.chdir(tmp_path)
    rows = pd.DataFrame(random.normal(size=(3000, 2)).round(3), columns=[*"ab"])
    rows = rows.assign(order_id=[f"{n:05}" for n in range(3000)], note='a "b",\nc')
    rows.to_csv("orders.csv", index=False)
    rows.to_parquet("orders.parquet")
    DEPOTS.to_csv("depots.csv", index=False)
    return rows


def routes_of(rows):
    return streamot.Router(DEPOTS[[*"ab"]], DEPOTS.quota).route_many(rows[[*"ab"]]).tolist()


@pytest.mark.parametrize("form", READERS)
@pytest.mark.parametrize("source", ["orders.csv", "orders.parquet"])
def test_routes_are_the_routers_and_other_columns_pass_through(cli, orders, source, form):
    result = cli("route", source, *ROUTE, "-o", f"out.{form}")
    found = READERS[form](f"out.{form}")
    assert found["index"].tolist() == routes_of(orders) and result.summary["loads"] == [*np.bincount(found["index"])]
    assert found[["order_id", "note"]].equals(orders[["order_id", "note"]])
    np.testing.assert_allclose(found.a.astype(float), orders.a)


@pytest.mark.parametrize("form", ["csv", "jsonl", "parquet"])
def test_columns_of_any_type_pass_through(cli, orders, form):
    others = {"at": [datetime(2026, 1, 2, tzinfo=UTC)], "sum": [Decimal("1.10")], "tags": [["x"]], "raw": [b"\xff"]}
    pyarrow.parquet.write_table(pa.table({"a": [0.0], "b": [1.0], "none": [None], **others}), "odd.parquet")
    assert cli("route", "odd.parquet", *ROUTE, "-o", f"out.{form}").status == 0
    [row] = READERS[form](f"out.{form}").to_dict("records")
    assert pd.Timestamp(row["at"]) == others["at"][0] and float(row["sum"]) == 1.1 and pd.isna(row["none"])
    assert "x" in row["tags"] and row["raw"] in (b"\xff", "/w==")


@pytest.mark.parametrize(
    ("flags", "make"),
    [
        ([*ROUTE, "--epsilon", 0], lambda: streamot.SemiDiscreteOT(DEPOTS[[*"ab"]], DEPOTS.quota, 0)),
        ([*ROUTE, "--mass", 0.8], lambda: streamot.SemiDiscreteOT(DEPOTS[[*"ab"]], DEPOTS.quota, mass=0.8)),
        (["--points", 4], lambda: streamot.Quantizer(4)),
    ],
)
def test_solve_fits_what_python_does_and_transform_applies_it(cli, orders, flags, make):
    (expected := make()).learn_many(points := orders[[*"ab"]])
    assert cli("solve", "orders.csv", *flags, "-o", "model").summary["value"] == expected.estimate().value
    assert cli("transform", "orders.csv", "--model", "model", "-o", "out.parquet").summary["rows"] == 3000
    found = pd.read_parquet("out.parquet")
    np.testing.assert_allclose(found[[*"ab"]], expected.transform_many(points), atol=1e-6)
    assert list(found) == list(orders) and found.order_id.equals(orders.order_id)
    cli("transform", "orders.csv", "--model", "model", "--match", "--index-column", "point", "-o", "out.csv")
    shares = [np.bincount(each) / 3000 for each in (pd.read_csv("out.csv").point, expected.match_many(points))]
    np.testing.assert_allclose(*shares, atol=0.02)


def test_two_tables_give_a_solution(cli, orders):
    result = cli("solve", "orders.csv", "depots.csv", "--weights", "quota", "--unbalanced", "1,inf", "-o", "model")
    expected = streamot.solve_discrete(orders[[*"ab"]], DEPOTS[[*"ab"]], None, DEPOTS.quota, unbalanced=(1, np.inf))
    assert streamot.load("model").value == result.summary["value"] == expected.value
    assert cli("inspect", "model").lines[0]["mass"] == pytest.approx(6)


def test_rows_on_standard_output_are_apart_from_the_summary(orders, spawn):
    lines = orders[:5].to_json(orient="records", lines=True).encode()
    out, errors = spawn("route", "-", *ROUTE, "-o", "-").communicate(lines)
    assert [json.loads(line)["index"] for line in out.splitlines()] == routes_of(orders[:5]) and b"summary" in errors


def test_a_bad_row_stops_the_run_or_is_counted(cli, orders, tmp_path):
    orders.astype({"b": object}).assign(b=lambda rows: rows.b.mask(rows.index == 70, "oops")).to_csv(
        "bad.csv", index=False
    )
    cli("solve", "orders.csv", "--points", 3, "-o", "model")
    for command in (["route", *ROUTE], ["transform", "--model", "model"], ["solve", "--points", 3]):
        command += ["bad.csv", "-o", output := tmp_path / f"{command[0]}.csv"]
        assert cli(*command).fails_with("bad.csv, row 70", "'b'", "oops") and not output.exists()
        summary = cli(*command, "--on-error", "skip").summary
        assert (summary["rows"], summary["skipped"]) == (2999, 1) and output.exists()
    assert pd.read_csv("route.csv")["index"].tolist() == routes_of(orders.drop(70))


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_run_resumes_on_a_file_that_has_grown(cli, orders, form):
    cli("solve", "orders.csv", *ROUTE, "-o", "model")
    for command in (["route", *ROUTE], ["transform", "--model", "model", "--match"]):
        cli(*command, "orders.csv", "-o", f"whole.{form}")
        for count in (1001, 3000, 3000):
            orders[:count].to_csv("growing.csv", index=False)
            result = cli(*command, "growing.csv", "-o", f"{command[0]}.{form}", "--checkpoint", command[0])
            assert result.summary["rows"] == count
        assert READERS[form](f"{command[0]}.{form}").equals(READERS[form](f"whole.{form}"))


@pytest.mark.parametrize("flags", [ROUTE, ("--points", 5)])
def test_a_fit_resumes_exactly(cli, orders, flags):
    whole = cli("solve", "orders.csv", *flags, "-o", "whole").summary
    for count in (1001, 3000):
        orders[:count].to_csv("growing.csv", index=False)
        resumed = cli("solve", "growing.csv", *flags, "-o", "model", "--checkpoint", "state").summary
    assert resumed == whole


def test_quotas_may_change_when_a_run_resumes(cli, orders):
    for count, quotas in ((1000, [1, 1, 1]), (3000, [0, 1, 1])):
        orders[:count].to_csv("growing.csv", index=False)
        DEPOTS.assign(quota=quotas).to_csv("depots.csv", index=False)
        cli("route", "growing.csv", *ROUTE, "-o", "out.csv", "--checkpoint", "state")
    chosen = pd.read_csv("out.csv")["index"]
    assert set(chosen[:1000]) == {0, 1, 2} and set(chosen[1000:]) == {1, 2}


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_an_output_that_was_cut_short_does_not_look_whole(cli, orders, spawn, tmp_path, random, stop):
    pyarrow.parquet.write_table(rows := table(random.normal(size=(400_000, 2))), "many.parquet")
    command = "route", "many.parquet", *ROUTE, "-o", "out.jsonl", "--checkpoint", "state"
    process = spawn(*command, "--checkpoint-rows", 100)
    wait_until(lambda: len(checkpoint_files(tmp_path / "state")) > 2)
    process.send_signal(stop)
    assert process.wait() and not (tmp_path / "out.jsonl").exists()
    assert cli(*command).summary["rows"] == 400_000 and not (tmp_path / "out.jsonl.partial").exists()
    assert pd.read_json("out.jsonl", lines=True)["index"].tolist() == routes_of(rows.to_pandas())


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("solve orders.csv -o m", "just one of"),
        ("solve orders.csv --points 3 --epsilon 1 -o m", "--epsilon cannot be used with --points"),
        ("solve orders.csv --points 3 -o missing/m", "cannot write"),
        ("solve orders.csv --points 3 -o orders.csv", "orders.csv"),
        ("route orders.csv --support depots.csv --weights quota -o orders.csv", "it is the source"),
        ("route orders.csv --support depots.csv --weights quota -o depots.csv", "depots.csv"),
        ("route orders.csv --support depots.csv --weights size -o out.csv", "'size'"),
        ("route orders.csv --support depots.csv -o out.csv", "'quota'"),
        ("route orders.csv --support depots.csv --weights quota -o out.txt", "cannot tell the format"),
        ("route orders.csv --support depots.csv --weights quota --index-column note -o out.csv", "--index-column"),
        ("transform orders.csv --model depots.csv -o out.csv", "depots.csv"),
    ],
)
def test_mistakes_are_named_and_change_no_input(cli, orders, command, words):
    assert cli(*command.split()).fails_with(words)
    assert pd.read_csv("depots.csv").equals(DEPOTS) and len(pd.read_csv("orders.csv")) == 3000


@pytest.mark.kafka
@pytest.mark.xdist_group("kafka")
@pytest.mark.slow
def test_routing_between_topics_survives_kills(broker, tmp_path):
    unbroken, killed, rows_at_last_kill = route_through_kills(broker, tmp_path, kills=5, rows=20_000)
    assert killed == unbroken and len(unbroken) == 20_000 and 0 < rows_at_last_kill < 20_000


@pytest.mark.slow
def test_the_palette_example():
    assert "16 colours" in run_example("palette.py")
