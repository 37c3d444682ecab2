"""Events as POST requests, with a line of text that a chat shows as it is."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit, urlunsplit

from streamot.errors import InputError
from streamot.pipeline.protocols import to_json
from streamot.pipeline.wording import INCIDENT_EVENTS, severity_in_words, state_in_words, where_and_when

from ..outage import RefusedError
from ..web import Endpoint
from .forms import FORMS, form_at
from .outbox import Outbox

#: The most changes that the text lists, and its maximum length in characters.
_MOST_CHANGES, _LONGEST = 3, 600
#: Statuses that reject the request's body, as opposed to the address or the credentials.
_ABOUT_THE_BODY = (400, 413, 422)
#: A Teams connector returns 200 even when the message was throttled or rejected, and reports the error in the body.
_TEAMS_ERROR = re.compile(rb"returned HTTP error (\d{3})")
#: Replaces characters that chats read as a mention, a link or markup with look-alikes that have no effect.
_INERT = str.maketrans({"<": "‹", ">": "›", "@": "＠", "#": "＃", "&": "＆", "[": "［", "]": "］", "`": "ˋ", "*": "∗"})


class WebhookSink(Outbox):
    """The address is a secret. Messages show only its host, and checkpoints store only a short hash of it."""

    patience = 10.0

    def __init__(self, url: str) -> None:
        prefix, address = re.fullmatch(r"(?s)(?:(\w+)\+)?(.*)", url).groups()  # type: ignore[union-attr]
        self._endpoint, parts = Endpoint(address, "a webhook"), urlsplit(address.strip())
        form, self._routing_key = (prefix or "").lower() or form_at(parts.hostname or "", parts.path), ""
        if form not in FORMS:
            raise InputError(f"a webhook's prefix must be one of {', '.join(f'{each}+' for each in FORMS)}")
        if form == "pagerduty":
            # PagerDuty wants its key in the body.
            query = dict(parse_qsl(parts.query))
            self._routing_key = query.pop("routing_key", "") or parts.username or ""
            if not self._routing_key:
                raise InputError("PagerDuty needs its integration key, as in .../v2/enqueue?routing_key=KEY")
            host, path = parts.netloc.rpartition("@")[2], parts.path.rstrip("/") or "/v2/enqueue"
            self._endpoint = Endpoint(urlunsplit((parts.scheme, host, path, urlencode(query), "")), "a webhook")
        elif form == "discord":
            # Unless it is told to wait, Discord answers before it has saved the message, and hides a failure.
            query = dict(parse_qsl(parts.query)) | {"wait": "true"}
            self._endpoint = Endpoint(urlunsplit(parts._replace(query=urlencode(query))), "a webhook")
        self._is_teams = form == "teams"
        self._form, self._sends_examples = FORMS[form], parts.fragment == "examples"
        self.identity = f"webhook {hashlib.sha256(url.encode(errors='replace')).hexdigest()[:8]}"
        super().__init__(f"the webhook at {self._endpoint.name}")

    def line(self, event: Mapping[str, Any]) -> str:
        # Examples are the user's own rows, so they are sent to a third party only on request.
        event = {name: value for name, value in event.items() if name != "examples" or self._sends_examples}
        return super().line({**event, "text": inert(in_one_line(event))})

    def deliver(self, lines: list[str]) -> int:
        """Events are queued as plain JSON and formatted here, so that they can still be sent to another service."""
        for body in self._form(json.loads(lines[0]), self.run, self._routing_key):
            answer = self._endpoint.request(json=to_json(body).encode())
            if self._is_teams and (inner := _TEAMS_ERROR.search(answer.body)):
                answer = replace(answer, status=int(inner[1]))
            if not 200 <= answer.status < 300:
                raise RefusedError(self._endpoint.reason(answer, [self._routing_key]), answer.status in _ABOUT_THE_BODY)
        return 1


def in_one_line(event: Mapping[str, Any]) -> str:
    if event["event"] not in INCIDENT_EVENTS:
        return f"After {event['rows']:,} rows: {state_in_words(event)}"
    changes = event["changes"]
    told = changes[:_MOST_CHANGES] + [f"and {len(changes) - _MOST_CHANGES} more"] * (len(changes) > _MOST_CHANGES)
    if event["event"] == "recovered":
        told = [f"back to normal: {', '.join(map(str, event['columns']))}"]
    name = INCIDENT_EVENTS[event["event"]][0].capitalize()
    return f"{name}{where_and_when(event)}: {'; '.join(told)}{severity_in_words(event)}"


def inert(text: str) -> str:
    """Disarm mentions and links. Chats also link bare addresses, so dots in names and a scheme's colon are replaced."""
    text = "".join(c if c.isprintable() else " " for c in text).translate(_INERT)
    text = re.sub(r"(?<=[^\W\d]):(?=\S)", "꞉", text)
    text = re.sub(r"(?<=\S)[.。．｡](?=[^\W\d])|(?<=[^\W\d])\.(?=\w)|\.(?=\d+\.\d)", "․", text)
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 1]}…"
