"""Events to an HTTP endpoint on loopback, and a source that falls silent."""

import json
import logging
import re
import threading
import time
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import serving, table

import streamot
from streamot.connectors import web
from streamot.connectors.sinks.webhook import WebhookSink, inert

SECRET = "/services/T0KEN?key=hunter2"


@pytest.fixture
def hook(monkeypatch):
    """It gives its `answers` in turn, and then the last for ever."""
    monkeypatch.setattr(WebhookSink, "patience", 2)
    state = SimpleNamespace(answers=[(200, b"ok")], requests=[], received=[])

    def answer(request):
        found = state.answers.pop(0) if len(state.answers) > 1 else state.answers[0]
        state.requests.append((time.monotonic(), request.path, request.headers["Content-Type"]))
        found = found() if callable(found) else found
        if found[0] == 200:
            state.received.append(json.loads(request.body))
        return found

    with serving(answer) as origin:
        state.url = origin + SECRET
        yield state


@pytest.fixture
def watch(cli, tmp_path, random):
    rows = random.normal(size=(4000, 2))
    rows[1500:2500, 0] += 3
    pq.write_table(table(rows, ["<!channel> www.evil.com", "b"]), tmp_path / "rows")
    return lambda *options: cli("monitor", tmp_path / "rows", *options)


@pytest.mark.slow
def test_each_event_is_posted_with_an_id_and_a_text(hook, watch, monkeypatch):
    monkeypatch.setattr(web, "_TIMEOUT", 0.3)
    monkeypatch.setattr(WebhookSink, "patience", 20)
    hook.answers = [
        (429, b"", ("Retry-After", "2")),
        lambda: time.sleep(1) or (500, b""),
        (302, b"", ("Location", "/x")),
        (200, b""),
    ]
    result = watch("--events", hook.url)
    texts, ids = ([event.pop(name) for event in hook.received] for name in ("text", "id"))
    assert result.events[0].pop("examples")
    assert result.status == 0 and hook.received == result.events and len(set(ids)) == 2
    assert re.fullmatch(r"Drift at row 1,50\d: ‹!channel› www․evil․com: median .* → \d.*", texts[0])
    assert hook.requests[1][0] - hook.requests[0][0] >= 2
    assert {request[1:] for request in hook.requests} == {(SECRET, "application/json")}


@pytest.mark.slow
def test_a_dead_endpoint_loses_nothing_and_its_address_stays_secret(hook, watch, tmp_path, caplog):
    hook.answers, saved = [(404, SECRET.encode())], tmp_path / "saved"
    saved.mkdir()
    with caplog.at_level(logging.DEBUG):
        first = watch("--events", hook.url, "--checkpoint", saved, "--report", saved / "report")
        unkept, misplaced = watch("--events", hook.url), watch(hook.url)
    assert (first.status, first.summary["rows"]) == (0, 4000) and "kept in the checkpoint" in first.errors
    assert unkept.fails_with("2 event(s) were not delivered") and misplaced.fails_with("unrecognized")
    written = b"".join(path.read_bytes() for path in saved.iterdir()).decode(errors="replace")
    said = "".join(each.out + each.errors for each in (first, unkept, misplaced))
    assert not re.search("T0KEN|hunter2|services", written + said + caplog.text)
    # The address is replaced by one that works.
    hook.answers = [(200, b"")]
    for _ in range(2):
        assert watch("--events", hook.url + "3", "--checkpoint", saved).events == []
    assert [event["row"] for event in hook.received] == [event["row"] for event in first.events]


@pytest.mark.parametrize(
    "text",
    [
        "<@U123>",
        "<!here|x>",
        "@everyone",
        "#general",
        "[a](b)",
        "http://10.0.0.1/x",
        "evil.com",
        "10.0.0.1",
        "tel:123",
        "a\nb\u202ec",
        "&lt;",
    ],
)
def test_users_text_cannot_become_a_mention_or_a_link(text):
    assert not re.search(r"[<>@#\[&\n\u202e]|[a-z]:\S|\.[a-z]|\d\.\d+\.\d", inert(f"x: new value '{text}'"))
    assert inert(plain := "unit_price: median 1,200.5 → 0.47 at 09:30") == plain


@pytest.mark.slow
def test_a_silence_is_reported_once_across_a_restart_and_so_is_its_end(hook, tmp_path, random):
    sending, events = threading.Event(), []

    def source():
        while True:
            time.sleep(0.02)
            yield table(random.normal(size=(10, 1))) if sending.is_set() else pa.table({})

    def run(until):
        stop, start = threading.Event(), time.monotonic()
        options = {"progress": lambda summary: until(summary, time.monotonic() - start) and stop.set(), "stop": stop}
        return streamot.run(
            source(),
            streamot.DriftMonitor(warm_up=10**5),
            [events.append, hook.url],
            checkpoint=tmp_path,
            silence="0.5s",
            **options,
        )

    sending.set()
    rows = run(lambda _, seconds: seconds > 1).rows
    assert events == []
    sending.clear()
    assert run(lambda summary, _: summary.silent).silent and run(lambda _, seconds: seconds > 1).silent
    sending.set()
    assert not run(lambda summary, _: summary.rows > rows).silent
    assert [(event["event"], event["row"]) for event in events] == [("silence", rows), ("resumed", rows)]
    assert events[1]["seconds"] > 1.5 and "has sent no usable rows" in hook.received[0]["text"]
