"""The manual's code and the examples run."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from conftest import run_example
from helpers import write_csv

from streamot.cli import parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
#: The walk-through has a test of its own.
SNIPPETS = [page for page in PAGES if page.name != "walkthrough.md"]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


@pytest.mark.parametrize("page", [page for page in SNIPPETS if blocks(page, "python")], ids=lambda page: page.name)
def test_the_python_runs(page, tmp_path, monkeypatch):
    """The blocks carry their own assertions."""
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})


def test_the_commands_run(cli, tmp_path, monkeypatch, random):
    monkeypatch.chdir(tmp_path)
    for name in ("today", "good", "orders"):
        columns = random.normal(size=600), random.integers(2, size=600), 1.8e9 + 600 * np.arange(600)
        path = write_csv(tmp_path / f"{name}.csv", np.column_stack(columns))
        path.write_text(path.read_text().replace("a,b,c", "price,shop,ts"))
    text = "".join(block for page in SNIPPETS for block in blocks(page, "sh")).replace("\\\n", "")
    commands = [shlex.split(line, comments=True)[1:] for line in text.splitlines() if line.startswith("streamot ")]
    assert len(commands) > 5
    for command in commands:
        if any("://" in word or word in ("--metrics-port", "--text", "--target") for word in command):
            parser.build().parse_args(command)
        else:
            assert cli(*command).status == 0, command


@pages
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text()):
        assert (page.parent / target).exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in (page.parent / target).read_text().lower()


def test_the_list_of_the_api_is_whole():
    page = (ROOT / "docs" / "api.md").read_text()
    names = {re.split(r"[( ]", line)[0] for line in json.loads((ROOT / "tests" / "interface.json").read_text())}
    assert [name for name in sorted(names) if not re.search(rf"`(\w+\.)*{name.split('.')[-1]}\b", page)] == []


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
