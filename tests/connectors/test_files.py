"""Files as people save them, and as they break."""

import gzip
import threading
import time
import unicodedata
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import wait_until
from test_sources import FORMATS, ROWS, values, write

import streamot
from streamot import InputError
from streamot.connectors.files import arrivals, text

RANDOM = np.random.default_rng(0)
HEADER = ["unit price", "Größe", "city", "day", "paid"]
CELLS = [
    [
        f"{RANDOM.normal(1200 + 400 * (i >= 900), 150):.2f}",
        "" if i % 17 == 3 else str(RANDOM.integers(50)),
        str(RANDOM.choice(["Köln", "São Paulo", "Zürich"])),
        f"2026-{1 + i // 100:02}-{1 + i % 28:02}",
        str(RANDOM.choice(["true", "false"])),
    ]
    for i in range(1200)
]


def saved(rows, header=HEADER, delimiter=",", end="\n", cell=lambda column, value: value, top=""):
    lines = [delimiter.join(header)] * bool(header)
    return top + "".join(
        line + end for line in lines + [delimiter.join(cell(*c) for c in enumerate(row)) for row in rows]
    )


def respelt(column, spell):
    return lambda place, value: spell(value) if place == column else value


def grouped(value):
    return f"{float(value):,.2f}"


def european(value):
    return grouped(value).translate(str.maketrans(",.", ".,"))


STREAM = CELLS[600:]
VARIANTS = {
    "utf-8 mark": saved(STREAM).encode("utf-8-sig"),
    "utf-16": saved(STREAM, delimiter="\t", end="\r\n").encode("utf-16"),
    "utf-16 unmarked": saved(STREAM).encode("utf-16-be"),
    "windows": saved(STREAM, end="\r\n").encode("cp1252"),
    "separate accents": unicodedata.normalize("NFD", saved(STREAM)).encode(),
    "old mac": saved(STREAM, end="\r").encode(),
    "decimal commas": saved(STREAM, delimiter=";", cell=respelt(0, lambda v: v.replace(".", ","))).encode(),
    "european groups": saved(STREAM, delimiter="\t", cell=respelt(0, european)).encode(),
    "quoted decimal commas": saved(STREAM, cell=respelt(0, lambda v: f'"{european(v)}"')).encode(),
    "money": saved(STREAM, cell=respelt(0, lambda v: f'"${grouped(v)}"')).encode(),
    "sep line": saved(STREAM, delimiter="|", top="sep=|\n").encode(),
    "titles": saved(STREAM, top="Sales, all of them\nExported today,,,,\n\n").encode(),
    "empty rows": saved(STREAM, end="\n\n,,,,\n").encode(),
    "no header": saved(STREAM, header=[]).encode(),
    "padded": saved(STREAM, delimiter=" , ").encode(),
    "all quoted": saved(STREAM, delimiter=", ", cell=lambda _, value: f'"{value}"').encode(),
    "trailing delimiter": saved(STREAM, end=",\n").encode(),
    "blanks": saved(
        STREAM, cell=respelt(1, lambda v: v or str(RANDOM.choice(["NA", "#N/A", "null", "-", "\\N"])))
    ).encode(),
    "booleans": saved(STREAM, cell=respelt(4, {"true": "YES", "false": "No"}.get)).encode(),
    "dates": saved(STREAM, cell=respelt(3, lambda v: "/".join(v.split("-")[::-1]))).encode(),
    "names": saved([row[::-1] for row in STREAM], ["PAID", "Day", " City", "größe", "Unit_Price"]).encode(),
    "gzip": gzip.compress(saved(STREAM).encode()),
    "zstd": pa.compress(saved(STREAM).encode(), "zstd", asbytes=True),
}


@pytest.fixture
def monitor(cli, tmp_path):
    (reference := tmp_path / "reference.csv").write_text(saved(CELLS[:600]), "utf-8")

    def run(content, *options):
        (tmp_path / "stream").write_bytes(content)
        return cli("monitor", tmp_path / "stream", "--reference", reference, *options)

    return run


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.slow
def test_a_variant_gives_the_same_result(monitor, name, monkeypatch):
    clean = monitor(saved(STREAM).encode())
    assert clean.events[0]["columns"] == ["unit price"]
    monkeypatch.setattr(text, "_CHUNK", 1001)
    assert monitor(VARIANTS[name]).lines == clean.lines


def test_arrow_dictionaries_decimals_and_nulls(monitor, tmp_path):
    price, size, city, day, paid = zip(*STREAM, strict=True)
    columns = [
        pa.array(map(Decimal, price), pa.decimal128(9, 2)),
        pa.array([int(value) if value else None for value in size], pa.int8()),
        pa.array(city, pa.large_string()).dictionary_encode(),
        pa.array(day).cast(pa.date32()),
        pa.array([value == "true" for value in paid]),
    ]
    pq.write_table(pa.table(columns, HEADER), tmp_path / "typed")
    assert monitor((tmp_path / "typed").read_bytes()).lines == monitor(saved(STREAM).encode()).lines


@pytest.mark.parametrize("kind", ["csv", "jsonl"])
def test_a_decimal_after_100_000_integers(tmp_path, kind):
    lines = ["a"] * (kind == "csv") + [
        str(n) if kind == "csv" else f'{{"a": {n}}}' for n in [123456789] * 150_000 + [0.5]
    ]
    (path := tmp_path / "data").write_text("\n".join(lines))
    assert values(path)[-2:, 0].tolist() == [123456789, 0.5]


def test_quoted_cells_may_span_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK", 64)
    notes = [f'line\n"{i}",\n' * (i % 9) + "end" for i in range(200)]
    (path := tmp_path / "data").write_text(
        "n,note\n1,a\n2,b\n" + "".join(f'1,"{n.replace(chr(34), chr(34) * 2)}"\n' for n in notes)
    )
    assert [note for part in streamot.read(path) for note in part["note"].to_pylist()][2:] == notes


def test_what_is_ambiguous_is_named_and_has_an_option(tmp_path):
    (path := tmp_path / "data").write_text("a\tb\n1,234\t5\n2,000\t6\n")
    with pytest.raises(InputError, match=r"'1,234'.*--decimal"):
        values(path)
    assert (values(path, decimal=",")[0, 0], values(path, decimal=".")[0, 0]) == (1.234, 1234)
    path.write_bytes("цена,b\n1,2\n".encode("cp1251"))
    with pytest.raises(InputError, match="--encoding"):
        values(path)
    assert next(iter(streamot.read(path, encoding="cp1251"))).column_names == ["цена", "b"]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (["oops", *STREAM[0][1:]], "'unit price': wanted a number, got 'oops'"),
        (["1", "2"], "'city'"),
        ([*STREAM[0], "x"], "6 fields"),
    ],
)
@pytest.mark.slow
def test_a_bad_row_is_named_or_skipped(monitor, row, words):
    content = saved([*STREAM[:450], row, *STREAM[450:]]).encode()
    stopped, skipped = monitor(content), monitor(content, "--on-error", "skip")
    assert stopped.fails_with("stream, row 450", words) and len(stopped.events) == 1
    assert "row 450" in skipped.errors
    assert skipped.summary == monitor(saved(STREAM).encode()).summary | {"skipped": 1}


def test_bad_rows_of_a_reference_or_a_warm_up(cli, tmp_path):
    (path := tmp_path / "rows.csv").write_text(saved([*CELLS[:70], ["oops", *CELLS[0][1:]], *CELLS[70:]]), "utf-8")
    for options in (["--reference", path], ["--warm-up", 600], ["--warm-up", 600, "--checkpoint-rows", 50]):
        assert cli("monitor", path, *options).fails_with("rows.csv, row 70", "'unit price'")
        summary = cli("monitor", path, *options, "--on-error", "skip").summary
        assert (summary["rows"], summary["skipped"]) == (1200, 1)


def test_a_missing_column_is_named(monitor):
    content = saved([row[1:] for row in STREAM], HEADER[1:]).encode()
    assert monitor(content, "--on-error", "skip").fails_with("stream", "'unit price'", "missing")


@pytest.mark.parametrize("kind", FORMATS)
def test_a_truncated_file_is_named(tmp_path, kind):
    path = write(tmp_path / f"data.{kind}", ROWS)
    path.write_bytes(path.read_bytes()[:-15])
    with pytest.raises(InputError, match=rf"data\.{kind}.*(truncated|cut short)"):
        values(path)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda: "a,b\n1,2\n" + "9" * 2**25, "longer than the limit"),
        (lambda: (",".join(map("c{}".format, range(30_000))) + "\n") * 2, "30,000 columns"),
        (lambda: "".join(f'{{"k{i}": 1}}\n' for i in range(30_000)), "different keys"),
        (lambda: '{"a":' * 100_000 + "1" + "}" * 100_000, "nested"),
        (lambda: "a,a\n1,2\n", "two columns"),
        (lambda: '{\n"rows": [{"a": 1}]\n}', "array of records"),
    ],
)
def test_limits_and_wrong_forms_are_refused(tmp_path, content, words):
    (tmp_path / "data").write_text(content())
    with pytest.raises(InputError, match=words):
        list(streamot.read(tmp_path / "data"))


@pytest.mark.filterwarnings("ignore::streamot.StreamotWarning")
@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.slow
def test_a_mangled_file_is_read_or_refused_and_never_crashes(tmp_path, kind, random):
    path = write(tmp_path / f"data.{kind}", ROWS[:120])
    whole, fitted, refused = path.read_bytes(), streamot.DriftMonitor(dict(zip("abc", ROWS.T, strict=True))), 0
    for _ in range(150):
        data = bytearray(whole)
        for _ in range(random.integers(1, 4)):
            at = int(len(data) * random.beta(0.4, 0.6))
            piece = [random.bytes(random.integers(1, 9)), b"", b'"', b"\n", b",", b"\0" * 8, b"\xff" * 4][
                random.integers(7)
            ]
            data[at : at + random.choice([0, len(piece), 40])] = piece
        path.write_bytes(data)
        for on_error in ("stop", "skip"):
            try:
                summary = streamot.run(path, fitted.clone(), on_error=on_error)
            except InputError as error:
                assert "data." in str(error)
                refused += 1
            else:
                assert summary.skipped == 0 or on_error == "skip"
    assert refused > 20


@pytest.mark.parametrize("kind", ["csv", "parquet", "csv.gz"])
@pytest.mark.slow
def test_following_a_folder_reads_each_row_once(tmp_path, kind, monkeypatch):
    monkeypatch.setattr(arrivals, "_QUIET", 0.1)
    (folder := tmp_path / "in").mkdir()
    contents = [write(tmp_path / f"{n}.{kind}", rows).read_bytes() for n, rows in enumerate(np.split(ROWS, 3))]
    solver, stop, rows = streamot.SemiDiscreteOT(ROWS[:5]), threading.Event(), [0]
    options = {"stop": stop, "progress": lambda summary: rows.append(summary.rows)}
    reader = threading.Thread(target=streamot.run, args=(streamot.read(folder, follow=True), solver), kwargs=options)
    reader.start()
    try:
        (folder / "b").write_bytes(contents[0])
        wait_until(lambda: rows[-1] == 300)
        # One writer keeps its file open, and another closes it in between.
        with (folder / "a").open("wb", buffering=0) as slow:
            slow.write(contents[1][: contents[1].find(b"\n", 999) + 1 or 999])
            (folder / "c").write_bytes(contents[2][:-3])
            time.sleep(1.5)
            assert rows[-1] == 300
            slow.write(contents[1][slow.tell() :])
        wait_until(lambda: rows[-1] == 600)
        with (folder / "c").open("ab") as file:
            file.write(contents[2][-3:])
        wait_until(lambda: rows[-1] == 900)
    finally:
        stop.set()
        reader.join()
    (whole := solver.clone()).learn_many(ROWS)
    assert solver.estimate() == whole.estimate()


@pytest.mark.parametrize("options", [[], ["--key", "paid"]])
@pytest.mark.parametrize("bad", [["oops", *STREAM[0][1:]], ["1", "2"]])
@pytest.mark.slow
def test_a_run_stopped_by_a_bad_row_has_saved_all_before_it(monitor, tmp_path, bad, options):
    options = [*options, "--on-error", "stop", "--events", tmp_path / "events", "--checkpoint"]
    for _ in range(2):
        stopped = monitor(saved([*STREAM[:450], bad, *STREAM[451:]]).encode(), *options, tmp_path / "a")
        assert stopped.fails_with("row 450")
    assert "resuming after 450 rows" in stopped.errors
    mended, events = monitor(saved(STREAM).encode(), *options, tmp_path / "a"), (tmp_path / "events").read_text()
    unbroken = monitor(saved(STREAM).encode(), *options, tmp_path / "b")
    assert mended.summary == unbroken.summary and events.splitlines() == unbroken.out.splitlines()[:-1] != []


def test_a_stream_that_was_not_judged_does_not_pass_for_one_without_drift(monitor, cli, tmp_path):
    for content in (b"", saved([]).encode()):
        assert monitor(content, "--fail-on-drift").fails_with("no rows")
    assert cli("monitor", tmp_path / "reference.csv", "--fail-on-drift").fails_with("before a reference was learned")


def test_a_crash_has_a_status_of_its_own(monitor, monkeypatch):
    monkeypatch.setattr(streamot.DriftMonitor, "update_many", lambda *_: next(iter(())))
    crashed = monitor(saved(STREAM).encode())
    assert crashed.status == 3 and "StopIteration" in crashed.errors


def test_a_table_that_lacks_a_chosen_column_is_read_again_once_mended(cli, tmp_path):
    (folder := tmp_path / "in").mkdir()
    whole, second = write(tmp_path / "y.csv", ROWS), write(folder / "2.csv", ROWS[600:])
    write(folder / "1.csv", ROWS[:600])
    second.write_text((sound := second.read_text()).replace("a,b", "x,b"))
    arguments = "compare", folder, whole, "--columns", "a,b", "--checkpoint", tmp_path / "saved"
    assert cli(*arguments).fails_with("2.csv, row 0") and cli(*arguments).fails_with("2.csv, row 0")
    second.write_text(sound)
    assert cli(*arguments).summary["rows"] == 1800
