"""What users stored with a release carries on: folders of runs, pickles, and the state that engines hold."""

import hashlib
import json
import pickle
import pickletools
import shutil
import struct
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import stored

import streamot
from streamot.drift.reference import baseline

FOLDERS = sorted((Path(__file__).parents[1] / "checkpoints").glob("v*/stored"))
pytestmark = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.parent.name)


def expected(folder, name):
    return json.loads((folder / "expected.json").read_text())[name]


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def assert_alike(found, wanted):
    """The same events or numbers, give or take what a later release's thresholds and solvers may move."""
    assert len(found) == len(wanted) > 0
    for mine, theirs in zip(found, wanted, strict=True):
        if not isinstance(mine, dict):
            assert mine == pytest.approx(theirs, rel=1e-3)
        elif mine["event"] == "estimate":
            assert (mine["rows"], mine["value"]) == (theirs["rows"], pytest.approx(theirs["value"], rel=1e-3))
        else:
            assert all(mine.get(name) == theirs.get(name) for name in ("event", "columns", "key"))
            assert mine["row"] == pytest.approx(theirs["row"], abs=24 if mine["event"] == "drift" else 400)


def relocate(checkpoint, folder):
    """Put this folder in place of the one where the run was recorded, in a copy of its checkpoint."""
    data = checkpoint.read_bytes()[:-32]
    [length] = struct.unpack_from("<Q", data, 12)
    header = data[20 : 20 + length].replace(str(stored.RECORDED_AT).encode(), str(folder).encode())
    data = data[:12] + struct.pack("<Q", len(header)) + header + data[20 + length :]
    checkpoint.write_bytes(data + hashlib.sha256(data).digest())


@pytest.mark.parametrize("when", stored.STOPS)
@pytest.mark.parametrize("name", stored.COMMANDS)
@pytest.mark.slow
def test_the_same_command_resumes_and_repeats_no_event(folder, name, when, cli, tmp_path, monkeypatch):
    shutil.copytree(folder / f"{name}-{when}", here := tmp_path.resolve() / "run")
    monkeypatch.chdir(here)
    relocate(*(here / "state").iterdir(), here)
    stored.write_sources(here, stored.END)
    before, result = lines(here / "events.jsonl"), cli(*stored.arguments(name))
    assert "resuming" in result.errors and result.summary["rows"] == stored.END * (1 + (name == "compare"))
    assert lines(here / "events.jsonl") == before + result.events
    found, wanted = (
        sorted(lines(here / file), key=lambda event: event.get("key", ""))
        for file in ("events.jsonl", "all-events.jsonl")
    )
    assert_alike(found, wanted)


@pytest.mark.parametrize("name", stored.models())
@pytest.mark.slow
def test_a_pickle_opens_and_carries_on(folder, name):
    model = pickle.loads((folder / f"{name}.pickle").read_bytes())
    assert name != "subclass" or (type(model), model.label) == (stored.Labelled, "mine")
    again = pickle.dumps(model)
    named = {text for _, text, _ in pickletools.genops(again) if isinstance(text, str) and text.startswith("streamot")}
    assert named <= {"streamot", "streamot.connectors.river"}
    wanted = expected(folder, f"{name}.pickle")
    for each in (model, pickle.loads(again)):
        assert type(each) is type(model) and vars(each).keys() == vars(model).keys()
        found = stored.feed(each, stored.STOPS["in-drift"], stored.END)
        if name == "keyed":
            found, wanted = (sorted(events, key=lambda event: event["key"]) for events in (found, wanted))
        assert_alike(found, wanted)


@pytest.mark.slow
def test_a_pickle_needs_no_import_beforehand(folder):
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).in_drift)"
    given = (folder / "monitor.pickle").read_bytes()
    assert subprocess.run([sys.executable, "-c", script], input=given, capture_output=True).stdout.strip() == b"True"


def test_pickled_results_open(folder):
    old, new = pickle.loads((folder / "results.pickle").read_bytes()), stored.results()
    assert all(type(old[name]) is type(new[name]) for name in new)
    np.testing.assert_allclose(old["solution"].plan(), new["solution"].plan(), atol=1e-3)
    assert old["event"].to_dict()["columns"] == ["a"] and old["estimate"].n == 300


@pytest.mark.parametrize("another_fit", [False, True])
@pytest.mark.parametrize("when", stored.STOPS)
@pytest.mark.parametrize("name", stored.ENGINE_MONITORS)
@pytest.mark.slow
def test_an_upgraded_job_carries_on_from_its_state(folder, name, when, another_fit, monkeypatch):
    if another_fit:
        # Other clusters, and tables of other shapes, as a later release may fit.
        fit = baseline.fit_features
        monkeypatch.setattr(baseline, "fit_features", lambda *given: fit(*given[:-1], np.random.default_rng(99)))
        monkeypatch.setattr("streamot.drift.signals.shift.fit.features.fit_autoregressions", lambda x: 0 * x[:3] + 0.01)
    key = stored.Key(stored.ENGINE_MONITORS[name](), (folder / f"{name}-{when}.bytes").read_bytes())
    rest = stored.STREAM[stored.STOPS[when] :]
    events = [event for start in range(0, len(rest), 301) for event in key.send(rest[start : start + 301])]
    assert_alike(events, expected(folder, f"{name}-{when}.bytes"))


def test_state_is_still_refused_for_another_reference(folder):
    other = streamot.DriftMonitor(stored.OTHER, 10**7, 0, ignore=["shop"])
    with pytest.raises(streamot.CheckpointError, match="another reference"):
        streamot.from_bytes((folder / "shared-midway.bytes").read_bytes(), shared=other)


def test_a_first_fit_without_its_reference_goes_on_and_says_so(folder):
    [path] = (folder / "monitor-in-drift" / "state").iterdir()
    with warnings.catch_warnings(record=True, action="always") as caught:
        monitor = streamot.load(path)
    outdated = folder.parent.name == "v1"
    assert any("earlier release" in str(each.message) for each in caught) == outdated and monitor.in_drift
    again = streamot.from_bytes(streamot.to_bytes(monitor))
    assert any("earlier release" in notice for notice in again.notices) == outdated
    assert [event.kind for event in again.update_many(stored.STREAM[again.n :])] == ["recovered", "drift"]


@pytest.mark.parametrize("name", ["monitor", "keyed"])
def test_with_its_reference_at_hand_a_run_gets_todays_fit(folder, name, cli, tmp_path, monkeypatch):
    shutil.copytree(folder / f"{name}-in-drift", here := tmp_path.resolve() / "run")
    monkeypatch.chdir(here)
    relocate(*(here / "state").iterdir(), here)
    stored.write_sources(here, stored.END)
    assert "earlier release" not in cli(*stored.arguments(name)).errors
    model = streamot.load(here / "state")
    assert (model if name == "monitor" else model.monitors["x"]).notices == []


def test_state_outlives_a_column_that_is_now_treated_otherwise(folder):
    # As a flag that the first release took for a counter, and left out.
    reference = stored.REFERENCE.append_column("flag", [np.arange(1000) == 700])
    monitor = streamot.DriftMonitor(reference, 10**7, 0, ignore=["shop"])
    data, rest = (folder / "shared-in-drift.bytes").read_bytes(), stored.STREAM[stored.STOPS["in-drift"] :]
    if folder.parent.name != "v1":
        pytest.skip("only the first format left such a flag out")
    with pytest.warns(streamot.StreamotWarning, match="treats some columns differently"):
        running = streamot.from_bytes(data, shared=monitor)
    events = running.update_many(rest.append_column("flag", [np.zeros(len(rest), bool)]))
    assert [(event.kind, event.columns[0]) for event in events] == [("recovered", "a"), ("drift", "b")]
    assert running.n == stored.END


def test_the_report_of_a_stored_run_has_its_incident(folder, tmp_path):
    streamot.write_report(streamot.load(folder / "monitor-in-drift" / "state"), tmp_path / "report")
    page = (tmp_path / "report").read_text()
    assert "1 incident." in page and "still going on" in page and "<h3>a</h3>" in page
