import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

# The test workers already use both cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A JVM that lives for minutes spends more on its optimising compiler and its parallel collector than they give back.
os.environ.setdefault("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC")
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"

COMMAND = [sys.executable, "-m", "streamot"]


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("STREAMOT_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        _absent("the public data sets are absent; point STREAMOT_DATA at them (see CONTRIBUTING.md)")
    return folder


def _absent(why):
    """Skip; in CI, fail."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(why)


def require(*programs):
    if missing := [name for name in programs if not shutil.which(name)]:
        _absent(f"not installed: {', '.join(missing)}")


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    require("java", "mvn", "openssl")
    from broker import Broker

    with Broker(tmp_path_factory.mktemp("kafka")) as running:
        yield running


def run_example(name, *arguments):
    """The example's output."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, Path(__file__).parents[1] / "examples" / name, *arguments]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


class Result:
    def __init__(self, status, out, errors):
        self.status, self.out, self.errors = status, out, errors
        self.lines = [json.loads(line) for line in out.splitlines()]
        self.events = [line for line in self.lines if line["event"] != "summary"]

    @property
    def summary(self):
        assert self.lines and self.lines[-1]["event"] == "summary", self.errors
        return self.lines[-1]

    def fails_with(self, *words):
        last = self.errors.splitlines()[-1] if self.errors else ""
        assert self.status == 2 and "Traceback" not in self.errors, self.errors
        assert all(word in last for word in words), last
        return True


@pytest.fixture
def cli(capsys):
    """Runs the command in this process."""
    from streamot.cli.main import main

    def call(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return Result(status, *capsys.readouterr())

    return call


@pytest.fixture
def spawn():
    """Starts the command as a process, which is killed if the test leaves it running."""
    started = []

    def start(*arguments, **options):
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        started.append(subprocess.Popen([*COMMAND, *map(str, arguments)], **pipes | options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
