"""Input that a format's specification allows, though few writers produce it."""

import json
import zipfile
from datetime import UTC, datetime

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt
from deltalake import DeltaTable, write_deltalake

import streamot
from streamot.tables.time_column import TimeColumn


def rows_of(path):
    return [row for table in streamot.read(path) for row in table.to_pylist()]


@pytest.mark.parametrize(("mode", "stored"), [("id", "other"), ("name", "col-1"), ("none", "price"), ("name", "x")])
def test_deltas_column_mapping(tmp_path, mode, stored):
    field = pa.field(stored, pa.int64(), metadata={"PARQUET:field_id": "1"})
    pq.write_table(pa.table([[4, 5]], pa.schema([field])), tmp_path / "a.parquet")
    mapping = {"delta.columnMapping.id": 1, "delta.columnMapping.physicalName": "col-1"}
    schema = {"type": "struct", "fields": [{"name": "price", "type": "long", "nullable": True, "metadata": mapping}]}
    described = {"id": "t", "format": {"provider": "parquet", "options": {}}, "partitionColumns": []}
    added = {"path": "a.parquet", "partitionValues": {}, "size": 1, "modificationTime": 1, "dataChange": True}
    actions = [
        {"protocol": {"minReaderVersion": 2, "minWriterVersion": 5}},
        {
            "metaData": described
            | {"schemaString": json.dumps(schema), "configuration": {"delta.columnMapping.mode": mode}}
        },
        {"add": added},
    ]
    (tmp_path / "_delta_log").mkdir()
    (tmp_path / "_delta_log" / f"{0:020}.json").write_text("\n".join(map(json.dumps, actions)))
    if stored == "x":
        with pytest.raises(streamot.InputError, match="none of the table's columns"):
            rows_of(tmp_path)
    else:
        assert rows_of(tmp_path) == [{"price": 4}, {"price": 5}]


def test_an_emptied_delta_table_has_no_rows(tmp_path):
    write_deltalake(tmp_path, pa.table({"ts": [1.8e9], "x": [1.0]}))
    DeltaTable(tmp_path).delete()
    (source := streamot.read(tmp_path)).use_time(TimeColumn.checked("ts", None, None))
    assert list(source) == []


def test_a_strict_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (["name", "size"], ["a", 1], ["b", 2]):
        book.active.append(row)
    book.save(tmp_path / "usual.xlsx")
    with zipfile.ZipFile(tmp_path / "usual.xlsx") as usual, zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as strict:
        for name in usual.namelist():
            text = usual.read(name).decode()
            for part in ("spreadsheetml", "officeDocument", "drawingml"):
                text = text.replace(f"schemas.openxmlformats.org/{part}/2006/", f"purl.oclc.org/ooxml/{part}/")
            strict.writestr(name, text)
    assert rows_of(tmp_path / "strict.xlsx") == [{"name": "a", "size": "1"}, {"name": "b", "size": "2"}]


def test_old_workbooks_cells_that_show_only_the_time_of_day(tmp_path):
    sheet, moment = (book := xlwt.Workbook()).add_sheet("rows"), datetime(2026, 1, 5, 9, 30)
    for place, (name, value) in enumerate({"dated": moment, "bare": moment.time()}.items()):
        sheet.write(0, place, name)
        sheet.write(1, place, value, xlwt.easyxf(num_format_str="hh:mm"))
    book.save(tmp_path / "old.xls")
    assert [str(each) for each in rows_of(tmp_path / "old.xls")[0].values()] == ["2026-01-05 09:30:00", "09:30:00"]


@pytest.mark.parametrize(
    ("texts", "spelling", "zone"),
    [
        (["2026-01-05T09:30:00Z", "2026-01-05T10:30:00+01:00"], None, None),
        (["05/01/2026 09:30:00Z", "05/01/2026 10:30:00+01:00"], "%d/%m/%Y %H:%M:%S%z", None),
        (["05/01/2026 09:30:00Z"], "%d/%m/%Y %H:%M:%SZ", "Asia/Tokyo"),
        (["5 Jan 2026 01:30:00 PST", "5 Jan 2026 10:30:00 CET"], None, None),
        (["Mon Jan  5 09:30:00 2026"], "%c", None),
        (["2026-02-1 09:30"], "%G-%V-%u %H:%M", None),
    ],
)
def test_times_are_the_instants_written(texts, spelling, zone):
    wall = TimeColumn.checked("ts", spelling, zone).reading(column := pa.array(texts)).wall
    assert wall.instants(column).tolist() == [datetime(2026, 1, 5, 9, 30, tzinfo=UTC).timestamp()] * len(texts)


def test_a_map_with_endless_keys_is_refused_quickly(tmp_path, cli, random):
    lines = (json.dumps({"a": random.random(), "tags": {f"k{n}": 1}}) for n in range(19_000))
    (path := tmp_path / "rows.jsonl").write_text("\n".join(lines))
    assert cli("fit", path, "-o", tmp_path / "profile").fails_with("different keys")


def test_a_huge_cell_is_cut_short_in_events(random):
    huge, values = "k" * 10**6, np.append(random.normal(size=8), np.full(24, 50.0))
    monitor = streamot.KeyedMonitor("key", {"x": random.normal(size=2000)}, seed=0)
    [event] = monitor.update_many({"key": [huge] * 32, "x": values})
    assert len(json.dumps(event.to_dict())) < 3000


def test_the_command_runs_with_standard_output_closed(tmp_path, cli, random, monkeypatch):
    pq.write_table(pa.table({"x": np.append(random.normal(size=1500), np.full(99, 9.0))}), path := tmp_path / "rows")
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdout", None)
        status = cli("monitor", path, "--fail-on-drift", "--events", tmp_path / "events.jsonl").status
    assert status == 1 and '"drift"' in (tmp_path / "events.jsonl").read_text()
