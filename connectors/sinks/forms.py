"""The request bodies that each service expects, for an event with an `id` and a `text` of at most 600 characters."""

import hashlib
import json
import re
from collections.abc import Callable, Mapping
from typing import Any

from streamot.pipeline.wording import INCIDENT_EVENTS

#: A `Form` turns an event, the run's id and a routing key into the bodies to post: none if the service ignores it.
Bodies = list[Mapping[str, Any]]
Form = Callable[[Mapping[str, Any], str, str], Bodies]
#: An event's fields are included only if their JSON is under this size in bytes. Teams accepts 28 kB in all.
_MOST_DETAILS = 16_000
#: The kinds of event that end an incident of another kind.
_ENDS = {"recovered": ["drift", "break"], "settled": ["drift", "break"], "resumed": ["silence"]}


def _details(event: Mapping[str, Any]) -> Mapping[str, Any]:
    return event if len(json.dumps(event)) < _MOST_DETAILS else {name: event[name] for name in ("event", "text")}


def _slack(event: Mapping[str, Any], *_: str) -> Bodies:
    return [{"text": event["text"], "mrkdwn": False}]


def _discord(event: Mapping[str, Any], *_: str) -> Bodies:
    """Discord accepts up to 2,000 characters."""
    return [{"content": re.sub(r"[_~|\\]", r"\\\g<0>", event["text"]), "allowed_mentions": {"parse": []}}]


def _teams(event: Mapping[str, Any], *_: str) -> Bodies:
    """A TextRun, unlike a TextBlock, is not read as Markdown. The event's fields are included for other workflows."""
    body = [{"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": event["text"]}]}]
    card = {"type": "AdaptiveCard", "version": "1.2", "body": body}
    attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "contentUrl": None, "content": card}
    return [{**_details(event), "type": "message", "attachments": [attachment]}]


def _pagerduty(event: Mapping[str, Any], run: str, routing_key: str) -> Bodies:
    """Events API v2. A key's drifts share an incident, and its breaks another. A recovery resolves both."""
    if (kind := event["event"]) not in INCIDENT_EVENTS or event.get("still_open"):
        return []
    whose = hashlib.sha256(json.dumps([event.get("key"), event.get("side")]).encode()).hexdigest()[:16]

    def body(action: str, subject: str) -> dict[str, Any]:
        return {"routing_key": routing_key, "dedup_key": f"streamot-{run}-{subject}-{whose}", "event_action": action}

    if not INCIDENT_EVENTS[kind][1]:
        return [body("resolve", subject) for subject in _ENDS.get(kind, [kind.removesuffix("_recovered")])]
    severity = "warning" if event.get("severity") == "drift" else "error"
    payload = {"summary": event["text"], "source": "streamot", "severity": severity, "custom_details": _details(event)}
    return [body("trigger", event.get("severity", kind) if kind == "drift" else kind) | {"payload": payload}]


FORMS: dict[str, Form] = {
    "json": lambda event, *_: [event],
    "slack": _slack,
    "teams": _teams,
    "discord": _discord,
    "pagerduty": _pagerduty,
}
_DOMAINS = {
    "slack": r"hooks\.slack(-gov)?\.com",
    "teams": r"webhook\.office\.com|logic\.azure\.(com|us)|api\.powerplatform\.com",
    "discord": r"discord(app)?\.com",
    "pagerduty": r"pagerduty\.com",
}


def form_at(host: str, path: str) -> str:
    """The form for an address. Slack's workflows take plain JSON, and Discord's /slack address takes Slack's form."""
    found = next((name for name, domains in _DOMAINS.items() if re.search(rf"(^|\.)({domains})$", host)), "json")
    if found == "slack" and not path.startswith("/services/"):
        return "json"
    return "slack" if found == "discord" and path.endswith("/slack") else found
