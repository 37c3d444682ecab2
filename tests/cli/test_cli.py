import json
import os
import pty
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from conftest import COMMAND
from helpers import wait_until, write_csv

from streamot.storage.store import checkpoint_files


@pytest.fixture
def files(tmp_path, random):
    rows = random.normal(size=(9000, 3))
    rows[5000:7000, 1] += 2
    return (
        write_csv(tmp_path / "stream.csv", rows[2000:]),
        "--reference",
        write_csv(tmp_path / "reference.csv", rows[:2000]),
    )


@pytest.mark.slow
def test_demo(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = cli("demo")
    assert "<svg" in (tmp_path / "streamot-demo.html").read_text() and "daily cycle" in result.errors
    assert [(event["event"], event["columns"], event["time"][5:13]) for event in result.events[::2]] == [
        ("drift", ["amount"], "02-05 12"),
        ("volume", [], "02-12 12"),
    ]
    assert [event["event"] for event in result.events[1::2]] == ["recovered", "volume_recovered"]


def test_monitor_reports_a_drift_and_its_end(cli, files, tmp_path):
    result = cli("monitor", *files, "--events", tmp_path / "events", "--fail-on-drift")
    assert [(e["event"], e["columns"]) for e in result.events] == [("drift", ["b"]), ("recovered", ["b"])]
    assert (result.status, result.summary["rows"]) == (1, 7000)
    assert (tmp_path / "events").read_text().splitlines() == result.out.splitlines()[:-1]


@pytest.mark.slow
def test_tennessee_eastman(cli, data):
    result = cli("monitor", data / "tep/d01_te.csv", "--reference", data / "tep/d00_te.csv")
    assert 160 <= result.events[0]["row"] < 180


@pytest.mark.slow
def test_an_events_file_is_neither_overwritten_nor_repeated(cli, files, tmp_path):
    events = tmp_path / "events"
    first = cli("monitor", *files, "--events", events).out.splitlines()[:-1]
    cli("monitor", *files, "--events", events)
    assert events.read_text().splitlines() == first
    events.write_text("mine")
    cli("monitor", *files, "--events", events)
    assert events.read_text().splitlines() == ["mine", *first]


@pytest.mark.slow
def test_resume_and_inspect(cli, files, tmp_path):
    whole, text, saved = cli("monitor", *files), files[0].read_text(), ("--checkpoint", tmp_path / "saved")
    files[0].write_text("".join(text.splitlines(keepends=True)[:4002]))
    first = cli("monitor", *files, *saved)
    [facts] = cli("inspect", saved[1]).lines
    assert (facts["rows"], facts["in_drift"], facts["columns"]) == (4001, True, ["a", "b", "c"])
    assert [line["rows"] for line in cli("inspect", saved[1], "--history").lines] == [0, 4001]

    assert cli("monitor", *files, *saved, "--seed", 5).fails_with("another seed")
    assert cli("monitor", files[2], *files[1:], *saved).fails_with("another source")
    assert cli("monitor", files[0], *saved).fails_with("another reference")
    files[0].write_text(text)
    second = cli("monitor", *files, *saved)
    assert (first.events + second.events, second.summary) == (whole.events, whole.summary)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "COMMAND"),
        (["monitor", "nothing.csv"], "nothing.csv"),
        (["monitor", "-", "--false-alarm-every", "soon"], "--false-alarm-every"),
        (["monitor", "-", "--false-alarm-every", "0"], "false_alarm_every"),
        (["monitor", "ftp://127.0.0.1/x"], "ftp://"),
        (["inspect", __file__], "not a streamot checkpoint"),
    ],
)
def test_bad_usage_is_one_line(cli, arguments, words):
    result = cli(*arguments)
    assert result.fails_with(words) and result.errors.count("\n") == 1


@pytest.mark.slow
def test_a_terminal_gets_words_and_no_ones_escape_codes(files):
    for path in (files[0], files[2]):
        path.write_text(path.read_text().replace("b", "[bold]\x1b]0;x\x07", 1))
    ours, theirs = pty.openpty()
    process = subprocess.Popen([*COMMAND, "monitor", *files], stdout=theirs, stderr=theirs)
    os.close(theirs)
    shown = b""
    with open(ours, "rb", buffering=0) as terminal, pytest.raises(OSError):
        while True:
            shown += terminal.read(4096)
    assert process.wait() == 0
    assert b"DRIFT" in shown and rb"[bold]\x1b]0;x\x07: median" in shown and b"\x1b]0" not in shown


def test_help_imports_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "streamot", "monitor", "--help"], capture_output=True
    )
    assert b"--reference" in result.stdout
    assert not any(name in result.stderr for name in (b"numba", b"river", b"numpy", b"pyarrow"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_signal_saves_and_stops_while_the_input_is_silent(cli, spawn, files, tmp_path, number):
    process = spawn("monitor", "-", *files[1:], "--checkpoint", tmp_path / "saved")
    process.stdin.write(b"".join(files[0].read_bytes().splitlines(keepends=True)[:3100]))
    process.stdin.flush()
    assert json.loads(process.stdout.readline())["event"] == "drift"
    assert cli("monitor", "-", *files[1:], "--checkpoint", tmp_path / "saved").fails_with("in use")
    process.send_signal(number)
    summary = json.loads(process.stdout.readline())
    assert process.wait() == 0 and not summary["finished"]
    assert cli("inspect", tmp_path / "saved").lines[0]["rows"] == summary["rows"] > 3000


@pytest.mark.slow
def test_killed_twenty_times_it_leaves_the_same_events(cli, spawn, tmp_path, random):
    rows = random.normal(size=(400_000, 3)) + 2 * (np.arange(400_000) // 1500 % 2)[:, None]
    arguments = ["monitor", write_csv(tmp_path / "stream.csv", rows)]
    cli(*arguments, "--events", tmp_path / "unbroken")
    saved = tmp_path / "saved"
    arguments += ["--events", tmp_path / "broken", "--checkpoint", saved, "--checkpoint-rows", 701]
    for _ in range(20):
        before = checkpoint_files(saved)[-1:]
        process = spawn(*arguments, stdout=subprocess.DEVNULL)
        wait_until(lambda before=before: checkpoint_files(saved)[-2:-1] > before)
        time.sleep(random.uniform(0, 0.03))
        process.kill()
        assert process.wait() == -signal.SIGKILL
    assert cli(*arguments).summary["rows"] == len(rows)
    assert (tmp_path / "broken").read_text() == (tmp_path / "unbroken").read_text()
    assert (tmp_path / "broken").read_text().count("\n") > 200


def test_outputs_never_land_among_the_inputs(cli, tmp_path, random):
    (folder := tmp_path / "data").mkdir()
    stream, reference = (
        write_csv(path, random.normal(size=(600, 2))) for path in (folder / "a.csv", tmp_path / "r.csv")
    )
    before = stream.read_bytes(), reference.read_bytes()
    for flag, path in [("--report", reference), ("--events", stream), ("--report", folder / "page.html")]:
        assert cli("monitor", folder, "--reference", reference, flag, path).fails_with("would be read")
    assert cli("compare", folder / "*.csv", reference, "--events", stream).fails_with("would be read")
    assert cli("monitor", folder, "--checkpoint", folder / "state").fails_with("would be read")
    assert cli("monitor", folder, "--checkpoint", folder / "_state").status == 0
    assert (stream.read_bytes(), reference.read_bytes()) == before


def test_a_gate_does_not_pass_when_every_row_was_skipped(cli, tmp_path, random):
    reference = write_csv(tmp_path / "r.csv", random.normal(size=(600, 2)))
    (stream := tmp_path / "s.csv").write_text("a,b\n" + "1 USD,2\n" * 50)
    arguments = "monitor", stream, "--reference", reference, "--on-error", "skip", "--fail-on-drift"
    assert cli(*arguments).fails_with("all 50 rows were bad")
    assert cli("compare", reference, stream).fails_with("--ignore")
