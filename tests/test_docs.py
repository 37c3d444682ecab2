"""The manual's code and the examples run."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from broker import START, free_ports
from conftest import run_example
from helpers import serving

from streamot.cli import config

ROOT = Path(__file__).parents[1]
#: The tutorial on monitoring has a test of its own.
PAGES = {
    name: page.read_text()
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if (name := str(page.relative_to(ROOT))) != "docs/tutorials/monitoring.md"
}
WORDS = ["card", "lost", "refund", "late", "order", "password", "reset", "thanks", "parcel", "broken"]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.S)


def commands(page, kafka):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [line for line in lines if ("kafka://" in line) == kafka]


def orders(seed, start):
    """Rows with every column that the manual's commands name, ten minutes apart."""
    random, times = np.random.default_rng(seed), pd.date_range(start, periods=1000, freq="10min")
    numbers = {name: random.random(len(times)) for name in ("price", "lon", "lat", "score")}
    labels = {"shop": random.integers(2, size=len(times)), "label": random.random(len(times)) < numbers["score"]}
    return pd.DataFrame({"ts": times.astype(str)} | numbers | labels)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working folder with every file that the manual's commands name."""
    monkeypatch.chdir(tmp_path)
    Path("incoming").mkdir()
    orders(0, "2026-01-05").to_csv("good.csv", index=False)
    for name in ("today.csv", "orders.csv", "control.csv", "incoming/1.csv"):
        orders(1, "2026-01-12").to_csv(name, index=False)
    orders(2, "2026-01-12").to_csv("canary.csv", index=False)
    Path("depots.csv").write_text("lon,lat,capacity\n0,0,1\n1,1,2\n")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_python_runs(page, tmp_path, monkeypatch):
    """The blocks carry their own assertions."""
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page, kafka=False)])
def test_the_commands_run(page, cli, folder, random):
    for path in map(Path, ("good.csv", "today.csv") if page.endswith("text.md") else ()):
        texts = [" ".join(words) for words in random.choice(WORDS, (1000, 4))]
        pd.read_csv(path).assign(message=texts).to_csv(path, index=False)
    for line in commands(page, kafka=False):
        program, *arguments = shlex.split(line, comments=True)
        assert program == "streamot" and (result := cli(*arguments)).status == 0, (line, result.errors)


@pytest.mark.kafka
@pytest.mark.xdist_group("kafka")
@pytest.mark.parametrize("page", [page for page in PAGES if commands(page, kafka=True)])
def test_the_commands_for_kafka_run(page, cli, folder, broker):
    """Each address is replaced by one on loopback, and each command stops at the end of its topics."""
    urls = {name: broker.url(broker.topic()) for name in ("orders", "control", "canary", "routed", "alerts")}
    rows = orders(0, "2026-01-05").to_dict("records")
    first = pd.Timestamp("2026-01-05").value // 10**6 - START
    for name in ("orders", "control", "canary"):
        broker.send(urls[name].rpartition("/")[2], rows, time=lambda i: first + 600_000 * i)
    with serving(lambda request: (200, {})) as server:
        for line in commands(page, kafka=True):
            line = re.sub(r"kafka://broker:9092/(\w+)", lambda found: urls[found[1]], line)
            line = re.sub(r"https://[\w.:]+", server, line).replace("9464", str(free_ports(1)[0]))
            assert (result := cli(*shlex.split(line)[1:], "--no-follow")).status == 0, (line, result.errors)
            assert result.summary["rows"] >= len(rows)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml")])
def test_the_files_of_options_are_accepted(page, tmp_path):
    for block in blocks(page, "toml"):
        (path := tmp_path / "options.toml").write_text(block)
        options = config.parse(["monitor", "-", "--config", str(path)])
        assert options.given & {"rules", "alerts"}


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md"])
def test_links_outside_the_manual_lead_somewhere(name):
    """`make docs` checks those within it."""
    links = re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", (ROOT / name).read_text())
    assert links
    for target, anchor in links:
        assert (ROOT / target).exists(), target
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in (ROOT / target).read_text().lower(), anchor


@pytest.mark.slow
def test_the_demo():
    paired, compared, monitored = re.split(r"\n\d\. ", run_example("demo.py"))[1:]
    ours, by_chance = map(float, re.search(r"a pair: ([\d.]+), against ([\d.]+)", paired).groups())
    assert ours < by_chance / 10 and 0 < float(paired.split()[-1]) <= 25
    verdicts = [line.split("  ")[-1] for line in compared.splitlines() if line.startswith("2013")]
    assert verdicts[0] == verdicts[-1] == "alike" and "they differ in dep_delay" in verdicts
    assert "from miles to km\n    probable cost to the model: accuracy" in monitored and "recovered" in monitored


@pytest.mark.parametrize("name", ["discrete", "semidiscrete", "continuous"])
@pytest.mark.slow
def test_the_papers_experiments(name):
    assert f"wrote {name}.png" in run_example(f"paper_{name}.py", "--quick")


@pytest.mark.slow
def test_the_river_example():
    assert "retrained after the alarm" in run_example("river_pipeline.py")


@pytest.mark.slow
def test_colour_transfer_keeps_the_spread():
    assert int(re.search(r"has (\d+)% of", run_example("colour_transfer.py"))[1]) >= 97
