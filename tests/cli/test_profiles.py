"""streamot fit, and files of options."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import without_origins

import streamot
from streamot.storage.model import core_of


def orders(random, count, shift=0):
    shop = np.arange(count) % 2
    kind = random.choice(["card", "cash"], count)
    return pa.table(
        {"price": random.normal(40 + 10 * shop + shift, 4), "kind": kind, "shop": np.array(["a", "b"])[shop]}
    )


@pytest.fixture
def files(tmp_path, monkeypatch, random):
    monkeypatch.chdir(tmp_path)
    pq.write_table(orders(random, 6000), "good")
    pq.write_table(pa.concat_tables([orders(random, 1000), orders(random, 1000, 8)]), "today")
    return tmp_path


@pytest.mark.parametrize("settings", [["--ignore", "shop", "--false-alarm-every", "1e6"], ["--key", "shop"]])
@pytest.mark.slow
def test_a_profile_gives_the_events_of_its_rows_without_them(cli, files, settings):
    direct = cli("monitor", "today", "--reference", "good", *settings)
    [facts] = cli("fit", "good", "-o", "profile.csv", *settings).lines
    assert facts["columns"] == {"price": "number", "kind": "category of 2"} and facts["rows"] == 6000
    (files / "good").unlink()
    for given in ([], settings, ["--checkpoint", "state"]):
        assert cli("monitor", "today", "--reference", "profile.csv", *given).lines == direct.lines
    assert cli("monitor", "today", "--reference", "profile.csv", "--checkpoint", "state").lines == direct.lines[-1:]
    loaded = streamot.load("profile.csv").update_many(pq.read_table("today"))
    assert [event.to_dict() for event in loaded] == without_origins(direct.events) != []


def test_what_fit_says_of_delays_holds_on_new_rows(cli, files, random):
    pq.write_table(pa.table({"a": random.normal(size=20_000), "b": random.poisson(2, 20_000)}), "good")
    [facts], monitor = cli("fit", "good", "-o", "profile").lines, streamot.load("profile")
    for place, shift in enumerate(facts["shifts"][:2]):
        streams = ({"a": random.normal(shift, 1, 5000), "b": random.poisson(2, 5000)} for _ in range(15))
        median = np.median([monitor.clone().update_many(rows)[0].row for rows in streams])
        assert all(0.4 < facts["rows_to_see"][name][place] / median < 2.5 for name in "ab")


def test_fit_tells_of_alarms_in_the_reference(cli, files, random, monkeypatch, capsys):
    values = random.normal(size=6000)
    pq.write_table(pa.table({"\x1b[2Ja": values, "id": np.arange(6000)}), "good")
    [facts] = cli("fit", "good", "-o", "profile", "--false-alarm-every", 300).lines
    events = streamot.load("profile").update_many(pq.read_table("good"))
    assert (
        facts["replay_alarms"] == sum(event.kind == "drift" for event in events) > 0 and "'id'" in facts["warnings"][0]
    )
    from streamot.cli.main import main

    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    assert main(["fit", "good", "-o", "profile"]) == 0
    assert "\x1b[2J" not in (shown := capsys.readouterr().out) and "Replaying the reference raises 0 alarms" in shown


def test_what_contradicts_a_profile_is_refused(cli, files):
    cli("fit", "good", "-o", "profile", "--ignore", "shop", "--seed", 3)
    for flags in (
        ["--seed", 0],
        ["--key", "shop"],
        ["--ignore", "kind"],
        ["--watch-volume"],
        ["--false-alarm-every", 50],
    ):
        assert cli("monitor", "today", "--reference", "profile", *flags).fails_with(flags[0], "contradicts the profile")
    assert cli("fit", "profile", "-o", "other").fails_with("is a profile already")
    assert cli("fit", "good", "-o", "good").fails_with("cannot write")
    assert cli("monitor", "profile").fails_with("is a profile")
    streamot.save(streamot.DriftMonitor(), "empty")
    assert cli("monitor", "today", "--reference", "empty").fails_with("not a profile")
    (files / "profile").write_bytes((files / "profile").read_bytes()[:-9])
    assert cli("monitor", "today", "--reference", "profile").fails_with("damaged")


@pytest.mark.parametrize("settings", [["--ignore", "shop"], ["--key", "shop"]])
@pytest.mark.slow
def test_going_on_under_a_new_reference(cli, files, random, settings):
    (files / "in").mkdir()
    (files / "today").rename("in/1")
    watch = "monitor", "in", "--reference", "profile", "--checkpoint", "state", "--report", "page"
    cli("fit", "good", "-o", "profile", *settings)
    assert cli(*watch).summary["in_drift"]
    pq.write_table(orders(random, 6000, 8).drop_columns("kind"), "good")
    pq.write_table(pa.concat_tables([orders(random, 1000, 8), orders(random, 400)]), "in/2")
    cli("fit", "good", "-o", "profile", *settings)
    assert cli(*watch).fails_with("another reference", "--new-reference")
    result, rows = cli(*watch, "--new-reference"), 3000 // (2 if "--key" in settings else 1)
    assert (
        result.summary["rows"] == 3400 and result.events and all(0 <= each["row"] - rows < 50 for each in result.events)
    )
    assert cli(*watch, "--new-reference").lines == [result.summary]


def test_a_new_reference_with_the_same_columns_keeps_their_past(cli, files, random):
    watch = "monitor", "today", "--reference", "good", "--checkpoint", "state"
    cli(*watch)
    pq.write_table(orders(random, 6000, 8), "good")
    assert "new reference" in cli(*watch, "--new-reference").errors
    last = core_of(streamot.load("state")).state.report_log.points[-1]
    assert last.distances[last.columns == 0] > 1


def test_a_file_of_options_under_the_flags(cli, files):
    (files / "c.toml").write_text(
        'source = "today"\nreference = "good"\nignore = ["shop", "kind"]\nfail-on-drift = true\nevents = "a"\n'
        'half_life = 100\n[monitor]\nfalse_alarm_every = 1e6\n[fit]\noutput = "profile"\n',
        "utf-8-sig",
    )
    typed = cli("monitor", "today", "--reference", "good", "--ignore", "shop,kind", "--false-alarm-every", "1e6")
    configured = cli("monitor", "--config", "c.toml")
    assert (configured.status, configured.lines) == (1, typed.lines) and json.loads((files / "a").read_text())
    (files / "a").unlink()
    overridden = cli(
        "monitor", "--config", "c.toml", "--no-fail-on-drift", "--ignore", "price", "--events", "b", "today"
    )
    assert (overridden.status, overridden.events) == (0, []) and not (files / "a").exists() and (files / "b").exists()
    assert cli("fit", "--config", "c.toml").lines[0]["columns"] == {"price": "number"}
    assert cli("monitor", "--config", "c.toml", "--reference", "profile").fails_with(
        "--false-alarm-every 1000000 contra"
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("checkpoints = 'x'", "is it checkpoint?"),
        ("warm-up = 'many'", "--warm-up"),
        ("follow = 'yes'", "true or false"),
        ("seed = [1]", "text or a number"),
        ("[monitor]\nepsilon = 1", "under [monitor]"),
        ("events = https://host/secret", "not valid TOML"),
        ("on-error = 'https://host/secret'", "--on-error"),
    ],
)
def test_faults_in_a_file_of_options_are_named(cli, files, text, words):
    (files / "c.toml").write_text(text)
    result = cli("monitor", "today", "--config", "c.toml")
    assert result.fails_with("c.toml", words) and "secret" not in result.errors
