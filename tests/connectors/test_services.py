"""Each service gets its own form, from mocks that refuse what its documentation says; and no alarm is lost."""

import json
import logging
import threading
import time

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from alarms import lost_alarms
from helpers import serving, table, write_csv
from test_webhook import hook, watch  # noqa: F401 - fixtures

import streamot
from streamot.connectors.sinks.forms import FORMS, form_at

# ruff: noqa: F811
KEY = "R0UT1NGKEY" * 3 + "ab"


def teams_takes(body):
    [attachment] = body["attachments"]
    card = attachment["contentType"] == "application/vnd.microsoft.card.adaptive" and attachment["content"]
    return (
        body["type"] == "message" and card["type"] == "AdaptiveCard" and card["body"] and len(json.dumps(body)) < 28_000
    )


def pagerduty_takes(body):
    if body["routing_key"] != KEY or len(body["dedup_key"]) > 255 or len(json.dumps(body)) > 512_000:
        return False
    if body["event_action"] == "resolve":
        return True
    payload = body["payload"]
    sound = payload["source"] and payload["severity"] in ("critical", "error", "warning", "info")
    return body["event_action"] == "trigger" and sound and 0 < len(payload["summary"]) <= 1024


TAKES = {
    "slack": lambda body: 0 < len(body["text"]) <= 4000,
    "discord": lambda body: 0 < len(body["content"]) <= 2000 and body["allowed_mentions"] == {"parse": []},
    "teams": teams_takes,
    "pagerduty": pagerduty_takes,
}


@pytest.mark.parametrize("name", ["price", "é_" * 200_000], ids=["short", "long"])
@pytest.mark.parametrize("service", TAKES)
@pytest.mark.slow
def test_each_service_takes_its_form(service, name, random):
    taken, rows = [], random.normal(size=(4000, 1))
    rows[1500:2500] += 3

    def answer(request):
        if not TAKES[service](body := json.loads(request.body)) or (KEY in request.path and service == "pagerduty"):
            return 400, b"refused"
        taken.append(body)
        return 202, b""

    with serving(answer) as url:
        summary = streamot.run(
            table(rows, [name]), streamot.DriftMonitor(seed=0), f"{service}+{url}/x?routing_key={KEY}"
        )
    assert (
        len(taken) == 2 + (service == "pagerduty")
        and not summary.undelivered
        and "Drift at row" in json.dumps(taken[0])
    )
    if service == "pagerduty":
        assert [each["event_action"] for each in taken] == ["trigger", "resolve", "resolve"]
        assert taken[0]["dedup_key"] in [each["dedup_key"] for each in taken[1:]]


def test_an_incident_is_resolved_only_by_its_own_end():
    def sent(kind, **fields):
        return [each["dedup_key"] for each in FORMS["pagerduty"]({"event": kind, "text": "x", **fields}, "run", KEY)]

    ends = {"drift": "settled", "volume": "volume_recovered", "silence": "resumed"}
    keys = [sent(start, key=key)[0] for start in ends for key in "ab"]
    assert keys == [sent(end, key=key)[0] for end in ends.values() for key in "ab"] and len(set(keys)) == 6
    assert sent("settled", still_open=True) == sent("estimate") == []
    drift, broken = sent("drift", severity="drift"), sent("drift", severity="break")
    assert drift != broken and sent("recovered") == drift + broken


def test_teams_is_asked_again_and_discord_is_asked_to_confirm(hook, watch):
    throttled = b"Webhook message delivery failed with error: Microsoft Teams endpoint returned HTTP error 429"
    hook.answers = [(200, throttled), (200, b"1")]
    assert watch("--events", f"teams+{hook.url}").status == 0
    assert [each["event"] for each in hook.received] == ["drift", "drift", "recovered"]
    assert watch("--events", f"discord+{hook.url}").status == 0
    assert hook.requests[-1][1].endswith("?key=hunter2&wait=true")


@pytest.mark.parametrize(
    ("host", "path", "form"),
    [
        ("hooks.slack.com", "/services/x", "slack"),
        ("discord.com", "/api/webhooks/1/x", "discord"),
        ("discord.com", "/api/webhooks/1/x/slack", "slack"),
        ("prod-1.westeurope.logic.azure.com", "/workflows/x", "teams"),
        ("x.environment.api.powerplatform.com", "/powerautomate/x", "teams"),
        ("events.eu.pagerduty.com", "/v2/enqueue", "pagerduty"),
        ("notdiscord.com", "/", "json"),
    ],
)
def test_the_host_chooses_the_form(host, path, form):
    assert form_at(host, path) == form


@pytest.mark.slow
def test_a_refusal_is_told_with_its_reason_and_holds_up_no_other(watch, monkeypatch, caplog):
    monkeypatch.setattr("streamot.connectors.sinks.webhook.WebhookSink.patience", 2)
    taken = []

    def answer(request):
        if (body := json.loads(request.body))["event"] == "drift":
            return 400, f"no drift, please, at {request.path}".encode()
        taken.append(body["event"])
        return 200, b""

    with serving(answer) as url, caplog.at_level(logging.INFO):
        result = watch("--events", f"{url}/hooks/T0KEN")
    assert result.fails_with("1 event(s) were not delivered") and taken == ["recovered"]
    assert "refuses an event (status 400: no drift, please" in result.errors and "T0KEN" not in result.errors


def test_events_before_a_bad_row_all_arrive(hook, cli, tmp_path, random):
    rows = random.normal(size=(4000, 1))
    rows[1500:2000] += 3
    rows[3500:] += 3
    (path := write_csv(tmp_path / "rows", rows)).write_bytes(path.read_bytes() + b"oops\n")
    hook.answers = [lambda: time.sleep(0.3) or (200, b"")]
    result = cli("monitor", path, "--events", hook.url)
    assert result.fails_with("oops") and len(hook.received) == len(result.events) == 3


@pytest.mark.slow
def test_a_dead_webhooks_events_go_to_one_that_comes_back(hook, cli, tmp_path, random):
    (folder := tmp_path / "rows").mkdir()
    with serving(lambda _: (500, b"")) as dead:
        for step, url in enumerate([hook.url, dead, hook.url]):
            pq.write_table(table(random.normal(3 * bool(step), 1, (1200, 1))), folder / str(step))
            cli("monitor", folder, "--events", url, "--checkpoint", tmp_path / "state")
    assert [each["event"] for each in hook.received] == ["drift"]


def test_a_bad_row_does_not_end_a_silence(random):
    def source():
        yield table(random.normal(size=(300, 1)))
        for step in range(40):
            time.sleep(0.02)
            yield pa.table({"a": ["oops"]} if step == 20 else {})

    events = []
    streamot.run(
        source(),
        streamot.DriftMonitor(warm_up=200),
        events.append,
        silence="0.2s",
        on_error="skip",
        stop=threading.Event(),
    )
    assert [each["event"] for each in events] == ["silence"]


def test_an_address_without_its_scheme_is_refused_unsaid(watch):
    result = watch("--events", "hooks.example.com/services/T0KEN")
    assert result.fails_with("https://") and "T0KEN" not in result.errors and "services" not in result.errors


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.slow
def test_every_alarm_that_was_printed_arrives(tmp_path, piped):
    printed, lost = lost_alarms(tmp_path, 3, piped)
    assert len(printed) >= 3 and not lost
