import os
import re
import subprocess

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
from conftest import require

import streamot

TAG = "<img src=x onerror=\"document.title='hit'\">"
LABEL = "$<b>x_^$"


@pytest.fixture
def rows(random):
    after = np.arange(4000) >= 3000
    return pa.table(
        {
            TAG: random.normal(size=4000) + 2 * after,
            "kind": np.where(after & (random.random(4000) < 0.3), LABEL, random.choice(["a", "b"], 4000)),
            "gone": pa.array(random.normal(size=4000), mask=after),
            "fixed": np.ones(4000),
            "vector": list(random.normal(size=(4000, 3))),
        }
    )


def test_a_browser_shows_users_text_as_text(rows, tmp_path):
    require("chromium")
    monitor = streamot.DriftMonitor(rows[:2000], seed=0)
    monitor.update_many(rows[2000:])
    streamot.write_report(monitor, page := tmp_path / "report.html")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    command = [
        "chromium",
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path}/profile",
        page.as_uri(),
    ]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<title>Drift report</title>" in shown and "<img" not in shown and "<b>x_" not in shown
    assert "&lt;img src=x" in shown and "$&lt;b&gt;x_^$" in shown
    assert shown.count("<svg") == 6 and "In drift" in shown and "blanks 0% → 100%" in shown
    assert not re.search(r'(src|href)="[^#]', page.read_text())


def test_the_command_and_a_checkpoint_give_the_same_page(cli, rows, tmp_path):
    pyarrow.parquet.write_table(rows, source := tmp_path / "rows.parquet")
    cli("monitor", source, "--checkpoint", tmp_path / "saved", "--report", tmp_path / "run.html")
    cli("inspect", tmp_path / "saved", "--report", tmp_path / "saved.html")
    first, second = (re.sub(r"[pm][0-9a-f]{10}", "", (tmp_path / f"{n}.html").read_text()) for n in ("run", "saved"))
    assert first == second and "What moved" in first
    assert cli("monitor", source, "--report", tmp_path / "no/such.html").fails_with("folder is missing")


@pytest.mark.parametrize("seen", [0, 500, 1002, 2000])
def test_a_monitor_has_a_report_at_any_age(rows, tmp_path, seen):
    monitor = streamot.DriftMonitor(seed=0)
    monitor.update_many(rows[:seen])
    streamot.write_report(monitor, tmp_path / "report.html")
    assert f"{seen:,} rows" in (tmp_path / "report.html").read_text()
