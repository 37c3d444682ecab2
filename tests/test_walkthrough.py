"""The manual's tutorial on monitoring, followed step by step."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from broker import free_ports


@pytest.mark.slow
def test_the_walk_through(tmp_path):
    [port], page = free_ports(1), (Path(__file__).parents[1] / "docs" / "tutorials" / "monitoring.md").read_text()
    blocks = re.findall(r"```(\w+)\n(.*?)```", page.replace("8099", str(port)), re.S)
    for text in (text for language, text in blocks if language in ("python", "toml")):
        (tmp_path / text.split()[1]).write_text(text)
    settings = {
        "cwd": tmp_path,
        "text": True,
        "env": os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.defpath}"},
    }
    with subprocess.Popen([sys.executable, "chat.py"], stdout=subprocess.PIPE, **settings) as chat:
        try:
            for line in "".join(text for language, text in blocks if language == "sh").splitlines():
                done = subprocess.run(line, shell=True, capture_output=True, **settings)
                assert done.returncode == 0 and line.partition("# prints ")[2] in done.stdout, (
                    line,
                    done.stdout,
                    done.stderr,
                )
        finally:
            chat.kill()
        [alert] = [text for language, text in blocks if language == "text"]
        assert re.sub(r"\d[\d,:]*", "", chat.stdout.readline()) == re.sub(r"\d[\d,:]*", "", alert)
    report = (tmp_path / "report.html").read_text()
    assert "No break now" in report and "25 Feb 2013" in report and "when it was accepted" in report
