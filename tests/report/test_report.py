import json
import os
import re
import subprocess
from html import escape
from types import SimpleNamespace
from urllib.parse import unquote
from xml.etree import ElementTree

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


def in_browser(page, folder, width):
    """The page as Chromium has built it in a frame of this width: its text, and what sticks out or is too small."""
    require("chromium")
    (outer := folder / "outer.html").write_text(
        f"""<iframe style="width: {width}px" srcdoc="{escape(page)}"></iframe>
    <script>onload = () => {{
      const page = frames[0].document, all = name => [...page.querySelectorAll(name)];
      all("details").forEach(each => each.open = true);
      const heights = all("svg text").map(each => each.getBoundingClientRect().height).filter(height => height);
      document.body.textContent = encodeURIComponent(JSON.stringify({{
        text: page.body.innerText, title: page.title, tags: all("*").map(each => each.localName),
        overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
        smallest: Math.min(99, ...heights),
        figures: all("svg").filter(each => each.getBoundingClientRect().width).length,
      }}));
    }}</script>""",
        "utf-8-sig",
    )
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    command = [
        "chromium",
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={folder}/profile",
        outer.as_uri(),
    ]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return SimpleNamespace(**json.loads(unquote(re.search(r"<body>(.*)</body>", shown)[1])))


@pytest.mark.parametrize("width", [1100, 360])
@pytest.mark.parametrize("keyed", [False, True])
@pytest.mark.slow
def test_a_browser_shows_users_text_as_text_at_any_width(rows, tmp_path, width, keyed):
    rows = rows.append_column("shop", [[TAG * 3, "b"] * 2000]) if keyed else rows
    monitor = (
        streamot.KeyedMonitor("shop", rows[:2000], seed=0) if keyed else streamot.DriftMonitor(rows[:2000], seed=0)
    )
    monitor.update_many(rows[2000:])
    streamot.write_report(monitor, page := tmp_path / "report.html")
    shown = in_browser(page.read_text(), tmp_path, width)
    assert shown.title == "Drift report" and not {"img", "script"} & set(shown.tags)
    assert (
        TAG in shown.text
        and "blanks 0% → 100%" in shown.text
        and ("in drift" if keyed else "broken") in shown.text.splitlines()[0].lower()
    )
    assert shown.overflow == 0 and shown.smallest >= 9
    assert keyed or (LABEL in shown.text and shown.figures >= 5)
    assert not re.search(r'(src|href)="[^#]', page.read_text())


def test_a_notebook_shows_the_report(rows):
    (monitor := streamot.DriftMonitor(seed=0)).update_many(rows)
    [frame] = ElementTree.fromstring(f"<p>{monitor._repr_html_().replace(' sandbox ', ' ')}</p>")
    assert frame.tag == "iframe" and "Broken" in frame.get("srcdoc")


@pytest.mark.slow
def test_a_long_run_keeps_its_largest_incident_in_real_time_and_in_bounded_memory(random, tmp_path):
    def part(start, count):
        minutes = np.arange(start, start + count)
        values = random.normal(size=count) + 3 * (minutes % 1500 < 100) * (minutes > 5000) + 9 * (minutes // 400 == 20)
        return pa.table({"t": np.datetime64("2026-01-05T00:00:00") + 60 * minutes, "a": values})

    monitor, sizes = streamot.DriftMonitor(part(0, 2000), 2000, 0, time_column="t"), []
    for start in (2000, 402_000):
        monitor.update_many(part(start, 400_000))
        sizes.append(len(streamot.to_bytes(monitor)))
    streamot.write_report(monitor, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert re.search(r"1\. Sat 10 Jan 2026, 13:[12]\d</b>.{0,40}to Sat 10 Jan 2026, (19:[45]|20:[01])", page), page[
        2000:3500
    ]
    assert re.search(r"The 100 largest of [3-9]\d\d incidents", page) and sizes[1] < 1.3 * sizes[0]


@pytest.mark.slow
def test_the_flights_year_keeps_all_of_its_events(data, tmp_path):
    flights = pyarrow.parquet.read_table(data / "flights.parquet")
    monitor = streamot.DriftMonitor(flights[:52_000], seed=0, time_column="ts")
    count = sum(event.kind == "drift" for event in monitor.update_many(flights[52_000:]))
    streamot.write_report(monitor, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.count('class="incident"') == count + 5 and ">Jul<" in page and ">row " not in page


def test_the_command_and_a_checkpoint_give_the_same_page(cli, rows, tmp_path):
    pyarrow.parquet.write_table(rows, source := tmp_path / "rows.parquet")
    cli("monitor", source, "--checkpoint", tmp_path / "saved", "--report", tmp_path / "run.html")
    cli("inspect", tmp_path / "saved", "--report", tmp_path / "saved.html")
    first, second = (re.sub(r"[pm][0-9a-f]{10}", "", (tmp_path / f"{n}.html").read_text()) for n in ("run", "saved"))
    assert first == second and "The columns that moved" in first
    assert cli("monitor", source, "--report", tmp_path / "no/such.html").fails_with("folder is missing")


@pytest.mark.parametrize("seen", [0, 500, 1002, 2000])
def test_a_monitor_has_a_report_at_any_age(rows, tmp_path, seen):
    monitor = streamot.DriftMonitor(seed=0)
    monitor.update_many(rows[:seen])
    streamot.write_report(monitor, tmp_path / "report.html")
    assert f"{seen:,} rows" in (tmp_path / "report.html").read_text()
