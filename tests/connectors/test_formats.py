"""Workbooks, JSON arrays, Arrow's rarer types, and rows of totals."""

import json
import sys
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xlwt
from helpers import without_origins
from test_sources import values

import streamot
from streamot import InputError, StreamotWarning
from streamot.connectors.files import text, workbooks

RANDOM = np.random.default_rng(0)
HEADER = ["price", "count", "city", "paid", "at"]
ROWS = [
    [
        round(RANDOM.normal(40, 4), 2),
        int(RANDOM.integers(9)) or None,
        f"Köln, {i % 3}",
        i % 2 == 0,
        datetime(2026, 1, 5, i % 24),
    ]
    for i in range(300)
]


def cells(path, **options):
    return [list(row.values()) for part in streamot.read(path, **options) for row in part.to_pylist()]


def workbook(path, **sheets):
    if path.suffix == ".xls":
        book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm")
        for name, rows in sheets.items():
            sheet = book.add_sheet(name)
            for i, row in enumerate(rows):
                for j, cell in enumerate(row):
                    sheet.write(i, j, cell, *[dated] * isinstance(cell, datetime))
    else:
        book = openpyxl.Workbook(write_only=True)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
def test_a_workbook_as_people_lay_it_out(tmp_path, suffix):
    total = [sum(row[0] for row in ROWS), None, "Total"]
    sales = [[None, *row] for row in [["Sales"], [], HEADER, *ROWS, total]]
    path = workbook(
        tmp_path / f"book.{suffix}", empty=[], other=[["a"], [1.5]], sales=sales, text=[["a", "b"], ["1,5", 2.25]]
    )
    with pytest.warns(StreamotWarning) as caught:
        found = cells(path)
    assert all(any(word in str(each.message) for each in caught) for word in ("--sheet", "title", "totals"))
    assert [[float(a), b and int(b), c, d == "true", datetime.fromisoformat(e)] for a, b, c, d, e in found] == ROWS
    assert cells(path, sheet="other") == [["1.5"]]
    assert cells(path, sheet="text") == [["1.5", "2.25"]]
    with pytest.raises(InputError, match=r"no sheet 'x'.*'sales'"):
        cells(path, sheet="x")
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(InputError, match="damaged"):
        cells(path, sheet="sales")


def test_workbooks_that_are_refused(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "archive", "w") as archive:
        archive.writestr("rows.csv", "a\n1\n")
    with pytest.raises(InputError, match="zip archive"):
        cells(tmp_path / "archive")
    path = workbook(tmp_path / "book.xlsx", sales=[HEADER, *ROWS])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"pip install 'streamot\[excel\]'"):
        cells(path)
    monkeypatch.setattr(workbooks, "MOST_BYTES", 30_000)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        cells(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.slow
def test_a_json_array(tmp_path, indent, encoding):
    records = [{"a": i / 2, "user": {"city": "Köln"}} for i in range(20_000)]
    (path := tmp_path / "rows").write_text(text := json.dumps(records, indent=indent, ensure_ascii=False), encoding)
    assert cells(path) == [[i / 2, "Köln"] for i in range(20_000)]
    path.write_text(text[:-9], encoding)
    with pytest.raises(InputError, match="cut short"):
        cells(path)


def test_a_json_array_is_read_in_pieces(tmp_path, monkeypatch):
    (path := tmp_path / "rows").write_text(json.dumps([{"a": 1, "note": "x" * 2**20}] * 17 + [7]))
    assert streamot.run(path, streamot.DriftMonitor(), on_error="skip").skipped == 1
    monkeypatch.setattr(text, "_CHUNK", 7)
    path.write_text(json.dumps(rows := [{"a": [n, 1], "note": '\\"],{' * n} for n in range(30)]))
    assert [row for table in streamot.read(path) for row in table.to_pylist()] == rows


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("// exported on Monday", "allows no comments"),
        ('{"a": 1} # mended', "allows no comments"),
        ('{"a":' * 5000 + "1" + "}" * 5000, "nested deeper"),
        ("{'a': 1}", "double quotes at character 2$"),
        ('{"a": "x', "cut short"),
        ('{"a": tru', "cut short"),
    ],
    ids=range(6),
)
def test_a_line_that_is_no_json_gets_its_true_cause(tmp_path, line, words):
    for before in (0, 1):
        (path := tmp_path / "rows").write_text('{"a": 1}\n' * before + f"{line}\n" + '{"a": 1}\n' * 2)
        with pytest.raises(InputError, match=f"row {before}.*{words}"):
            cells(path)


@pytest.mark.slow
def test_views_and_runs_with_a_key_and_a_bad_row(cli, tmp_path, random):
    prices = (random.normal(size=1600) + 4 * (np.arange(1600) > 1400)).astype(str)
    prices[1300] = "oops"
    frame = pl.DataFrame({"price": prices, "shop": ["a", "b"] * 800, "tags": [["x"]] * 1600, "raw": [b"x"] * 1600})
    frame.write_parquet(tmp_path / "plain")
    frame.write_ipc(tmp_path / "views", compat_level=pl.CompatLevel.newest())
    runs = frame.to_arrow().set_column(1, "shop", pa.compute.run_end_encode(frame["shop"].to_arrow()))
    with pa.ipc.new_file(tmp_path / "runs", runs.schema) as writer:
        writer.write_table(runs, 700)
    options = "--warm-up", 500, "--on-error", "skip", "--columns", "price"
    for more in ([], ["--key", "shop"]):
        plain, *others = (cli("monitor", tmp_path / name, *options, *more) for name in ("plain", "views", "runs"))
        assert (
            plain.events
            and plain.summary["skipped"] == 1
            and all(without_origins(each.lines) == without_origins(plain.lines) for each in others)
        )


@pytest.mark.parametrize("form", ["labelled", "bare", "in a number's place", "with an average", "parquet"])
def test_totals_under_a_table_are_left_out(tmp_path, form, random):
    frame = pd.DataFrame({"a": random.normal(40, 4, 500).round(2), "b": random.poisson(3, 500), "note": "x"})
    foot = [[frame.a.sum(), frame.b.sum(), "Zusammen" if form in ("bare", "parquet") else "Grand total"]]
    foot = [["Total", frame.b.sum(), None]] if "place" in form else foot + [[40, 3, "Average"]] * ("average" in form)
    whole = pd.concat([frame, pd.DataFrame(foot, columns=frame.columns)], ignore_index=True)
    (whole.to_parquet if form == "parquet" else whole.to_csv)(tmp_path / "rows", index=False)
    with pytest.warns(StreamotWarning, match=f"{len(foot)} row.s. of totals"):
        assert [float(row[0]) for row in cells(tmp_path / "rows")] == frame.a.tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_ordinary_last_rows_are_no_totals(tmp_path, random):
    laws = [
        lambda n: random.choice([-1, 0, 1], n),
        lambda n: random.lognormal(0, 3, n),
        lambda n: random.normal(size=n),
    ]
    for trial in range(300):
        rows = laws[trial % 3]((int(random.integers(5, 60)), 1 + trial % 2))
        np.savetxt(tmp_path / "rows", rows, delimiter=",")
        assert len(values(tmp_path / "rows")) == len(rows)
    (tmp_path / "rows").write_text("kind,n\n" + "part,1\npart,2\ntotal,3\n" * 20 + "total,4\n")
    assert len(cells(tmp_path / "rows")) == 61
    (tmp_path / "rows").write_text(
        "id,firm\n" + "".join(f"{i},Shell\n" for i in range(50)) + "50,Total Energies\n51,Max Mara\n"
    )
    assert len(cells(tmp_path / "rows")) == 52
