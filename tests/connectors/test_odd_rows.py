"""One odd cell changes no other, and no file is left out by a guess or read past a limit."""

import bz2
import gzip
import json
import logging
import re
import signal
import zipfile
from datetime import datetime, time, timedelta

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt
from helpers import wait_until
from openpyxl.styles import PatternFill
from spoiling import ODD_CELLS, ODD_JSON, as_read, decoded, from_file, records, spoilt_json
from test_formats import cells, workbook

import streamot
from streamot import StreamotWarning


def others(rows, place):
    return [*rows[:place], *rows[place + 1 :]]


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.slow
def test_a_spoilt_json_record_changes_no_other(seed):
    random = np.random.default_rng(seed)
    sound = records(random, 40)
    lines = [json.dumps(each).encode() for each in sound]
    wanted, place = from_file(b"\n".join(lines)), int(random.integers(40))
    assert wanted[7]["n"] == str(2**53 + 15)
    lines[place] = spoilt_json(random, sound[place])
    for size in (1, 7, 40):
        found = as_read(decoded(lines, size))
        assert others(found, place) == others(wanted, place), lines[place]
        if lines[place].isascii():
            assert others(from_file(b"\n".join(lines), 150 * size), place) == others(wanted, place), lines[place]
            assert others(from_file(b"[" + b",".join(lines) + b"]", 150 * size), place) == others(wanted, place)


@pytest.mark.parametrize("odd", ODD_JSON)
def test_the_fast_path_reads_what_the_slow_one_does(odd):
    lines = [b'{"a":%s,"b":1}' % odd] * 40
    # The sample that is read slowly passes over the second record.
    fast = as_read(decoded([b'{"b":1}', lines[0], *[b'{"b":1}'] * 40]))[1]
    assert as_read(decoded(lines))[0] == fast == as_read(decoded([lines[0], b"junk"]))[0]


@pytest.mark.parametrize("seed", range(40))
def test_a_spoilt_cell_changes_no_other_row(seed):
    random, (delimiter, mark) = np.random.default_rng(seed), [",.", ";.", ";,", "\t."][seed % 4]
    rows = [[f"{random.uniform(1, 2):.3f}".replace(".", mark), str(n), "a"] for n in range(60)]

    def saved():
        return "\n".join(map(delimiter.join, [["price", "count", "kind"], *rows])).encode()

    wanted, place = from_file(saved()), int(random.integers(60))
    assert 1 <= float(wanted[0]["price"]) <= 2
    for odd in ODD_CELLS:
        row = rows[place].copy()
        rows[place][random.integers(3)] = odd
        for size in (80, 2**20):
            assert others(from_file(saved(), size), place) == others(wanted, place), rows[place]
        rows[place] = row


def test_thousands_follow_a_firm_decimal_comma():
    assert from_file(b"a;b\n1.459;3,4\n2.000;5,25\n7;1-\n")[0] == {"a": "1459", "b": "3.4"}
    assert streamot.DriftMonitor({"x": ["5-", "3", "1.5-"] * 40}).update({"x": "4-"}) is None


def test_a_flat_and_a_nested_key_are_one_column():
    assert from_file(b'{"user.id": 1}\n{"user": {"id": 2}}\n{"user": {"id": "x"}}') == [{"user.id": n} for n in "12x"]
    assert from_file(b'{"user.id": 1}\n{"user": {"id": 2}}') == [{"user.id": n} for n in "12"]


def test_half_a_surrogate_in_a_key_is_one_bad_row(tmp_path):
    (path := tmp_path / "rows").write_text(
        "".join('{"\\ud83d": 1}\n' if n == 2500 else f'{{"a": {n % 7}}}\n' for n in range(3000))
    )
    summary = streamot.run(path, streamot.DriftMonitor(), on_error="skip")
    assert (summary.rows, summary.skipped) == (2999, 1)


def test_keys_that_never_repeat_take_bounded_memory():
    items = decoded([b'{"a":1,"tags":{"k%d":1}}' % n for n in range(5000)])
    assert sum(map(len, items)) == 5000 and sum(item.nbytes for item in items) < 5000 * 3000


def test_names_decide_nothing_that_content_can(tmp_path, caplog):
    (folder := tmp_path / "rows").mkdir()
    pq.write_table(pa.table({"n": [0]}), folder / "license-sales.parquet")
    (folder / "readme-views.csv").write_text("n,page\n1,a\n")
    (folder / "README").write_text("Rows of sales, by day.\nAsk the owner, or anyone, for more.\nThat is all.\n")
    (tmp_path / "elsewhere").mkdir()
    pq.write_table(pa.table({"n": [2]}), tmp_path / "elsewhere" / "0.parquet")
    for name, target in {"shop=b": "../elsewhere", "shop=c": "../elsewhere", "up": "."}.items():
        (folder / name).symlink_to(target)
    with caplog.at_level(logging.INFO, "streamot"):
        assert [int(n) for table in streamot.read(folder) for n in table["n"].to_pylist()] == [0, 1, 2]
    assert "leaving out 'README'" in caplog.text


def test_a_far_timestamp_of_the_old_kind(tmp_path):
    far = pa.table({"t": [datetime(9999, 12, 31), datetime(2026, 1, 5)]})
    pq.write_table(far, tmp_path / "rows", use_deprecated_int96_timestamps=True)
    assert next(iter(streamot.read(tmp_path / "rows"))) == far


@pytest.mark.parametrize("name", ["Total Wine & More", "Total"])
def test_a_shop_that_is_called_total_is_kept(tmp_path, name):
    pq.write_table(pa.table({"shop": ["a"] * 50 + [name], "sales": [*range(50), 900]}), tmp_path / "rows")
    assert sum(map(len, streamot.read(tmp_path / "rows"))) == 51


def test_bzip2_of_any_level_and_partitions_without_a_header(tmp_path, cli, random):
    for shop, shift in {"a": 0, "b": 3}.items():
        (tmp_path / "rows" / f"shop={shop}").mkdir(parents=True)
        lines = "".join(f"{x:.2f},{y:.2f}\n" for x, y in random.normal([0, shift], 1, (500, 2)))
        (tmp_path / "rows" / f"shop={shop}" / "0").write_bytes(bz2.compress(lines.encode(), 1))
    run = "monitor", tmp_path / "rows", "--reference", tmp_path / "rows" / "shop=a"
    assert [(each["key"], each["columns"]) for each in cli(*run, "--key", "shop").events] == [("b", [1])]
    assert cli(*run).events[0]["columns"] == [1] and cli(*run[:3], tmp_path / "rows").summary["rows"] == 1000


TABLE = [[n, n + 0.5, n * 2, "ab"[n % 2]] for n in range(1, 61)]
AS_TEXT = [list(map(str, row)) for row in TABLE]
LAYOUTS = {
    "notes": [["n", "net", "gross", "kind", None, "Notes"], [*TABLE[0], None, "check, please"], *TABLE[1:]],
    "notes that touch": [["n", "net", "gross", "kind"], *TABLE[:5], [*TABLE[5], "odd?", "yes"], *TABLE[6:]],
    "a gap": [[*row[:2], None, *row[2:]] for row in [["n", "net", "gross", "kind"], *TABLE]],
    "merged": [["Sales"], ["n", "price", None, "kind"], [None, "net", "gross", None], *TABLE],
    "grouped": [["order", "price", None, "other"], ["n", "net", "gross", "kind"], *TABLE],
}


@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_table_is_found_in_a_sheet(tmp_path, layout, suffix):
    path = workbook(tmp_path / f"book.{suffix}", rows=LAYOUTS[layout])
    [table] = streamot.read(path)
    assert table.column_names == ["n", "net", "gross", "kind"] and cells(path) == AS_TEXT


def test_colours_formulas_and_hidden_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["cover"])
    (sheet := book.create_sheet("raw")).sheet_state = "hidden"
    for number, row in enumerate([["n", "net", "gross", "kind"], *TABLE], 1):
        sheet.append(row)
        sheet.cell(number, 7).fill = PatternFill("solid", "FFFF00")
    book.save(path := tmp_path / "book.xlsx")
    assert cells(path, sheet="raw") == AS_TEXT
    sheet["C5"] = "=B5*4"
    book.save(path)
    with pytest.warns(StreamotWarning, match="formulas with no saved value"):
        assert sum(map(len, streamot.read(path, sheet="raw"))) == 60


def test_durations_and_times_of_day_in_an_old_workbook(tmp_path):
    sheet = (book := xlwt.Workbook()).add_sheet("rows")
    for column, (name, shown) in enumerate({"took": "[h]:mm:ss", "at": "[$-409]h:mm"}.items()):
        sheet.write(0, column, name)
        for row in range(1, 5):
            sheet.write(row, column, [1.5, 0.25][column], xlwt.easyxf(num_format_str=shown))
    book.save(tmp_path / "book.xls")
    first = next(iter(streamot.read(tmp_path / "book.xls"))).to_pylist()[0]
    assert first == {"took": str(timedelta(1.5).total_seconds()), "at": str(time(6))}


def far_row(path):
    with zipfile.ZipFile(workbook(path.with_suffix(".xlsx"), rows=TABLE)) as book, zipfile.ZipFile(path, "w") as out:
        for name in book.namelist():
            out.writestr(name, re.sub(rb'(r="[A-D]?)60"', rb'\g<1>2000000000"', book.read(name)))


def repeated_text(path, size):
    column = pa.DictionaryArray.from_arrays(np.zeros(10_000, np.int32), ["x" * size])
    pq.write_table(pa.table({"a": column}), path, store_schema=False, dictionary_pagesize_limit=2**30)


PAST_A_LIMIT = {
    "blank lines": lambda path: path.write_bytes(gzip.compress(b"\n" * 2**24) * 200),
    "a far row": far_row,
    "wide Parquet": lambda path: pq.write_table(pa.table([[1]] * 20_001, list(map(str, range(20_001)))), path),
    "wide JSON": lambda path: path.write_text((json.dumps({"a": dict.fromkeys(range(20_001), 1)}) + "\n") * 3),
    "long lists": lambda path: pq.write_table(pa.table({"a": [[0] * 10**5]}), path),
    "a huge text": lambda path: repeated_text(path, 2**25),
    "a huge record": lambda path: path.write_text('[{"a":[' + "1," * 2**24 + "1]}]"),
}


@pytest.mark.parametrize("name", PAST_A_LIMIT)
@pytest.mark.slow
def test_a_limit_is_named(tmp_path, cli, name):
    PAST_A_LIMIT[name](tmp_path / "rows")
    assert cli("monitor", tmp_path / "rows").fails_with("limit")


def test_a_long_text_that_repeats_is_read_in_pieces(tmp_path):
    repeated_text(tmp_path / "rows", 20_000)
    sizes = [(len(table), table.nbytes) for table in streamot.read(tmp_path / "rows")]
    assert sum(rows for rows, _ in sizes) == 10_000 and max(size for _, size in sizes) < 1e8


@pytest.mark.slow
def test_a_signal_stops_a_read_that_never_returns(tmp_path, spawn):
    (tmp_path / "rows").write_text("a\n1\n2\n")
    process = spawn("monitor", tmp_path / "rows", "--reference", "-")
    process.stdin.write(b"a\n" + b"1\n" * 10**5)
    process.stdin.flush()
    process.terminate()
    wait_until(lambda: process.poll() is not None, 30)
    assert process.returncode == -signal.SIGTERM


@pytest.mark.parametrize("others", [[], [b"junk"], [b'{"a": 1}']])
def test_a_record_of_nothing_but_an_empty_object_is_a_blank_row(others):
    rows = as_read(decoded([b'{"n": {}}', *others]))
    assert len(rows) == 1 + len(others) and rows[0] == {}
