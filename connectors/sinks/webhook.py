"""Events as POST requests, with a line of text that a chat shows as it is."""

import hashlib
import re
from collections.abc import Mapping
from typing import Any

from streamot.pipeline.wording import TROUBLES, severity_in_words, state_in_words, where_and_when

from ..outage import AwayError
from ..web import Endpoint
from .outbox import Outbox

#: Changes that the text names, and its longest length in characters.
_MOST_CHANGES, _LONGEST = 3, 600
#: What chats read as a mention, a link or code, and a sign that looks alike but means nothing to them.
_INERT = str.maketrans({"<": "‹", ">": "›", "@": "＠", "#": "＃", "&": "＆", "[": "［", "]": "］", "`": "ˋ", "*": "∗"})


class WebhookSink(Outbox):
    """The address is a secret. Messages name only its host, and checkpoints a short digest of it."""

    patience = 10.0

    def __init__(self, url: str) -> None:
        self._endpoint = Endpoint(url, "a webhook")
        self.identity = f"webhook {hashlib.sha256(url.encode(errors='replace')).hexdigest()[:8]}"
        super().__init__(f"the webhook at {self._endpoint.name}")

    def line(self, event: Mapping[str, Any]) -> str:
        return super().line({**event, "text": inert(in_one_line(event))})

    def deliver(self, lines: list[str]) -> int:
        # Even a refusal may pass, as when a receiver is being set up; and its events must not be lost.
        if not 200 <= (status := self._endpoint.request(json=lines[0].encode()).status) < 300:
            raise AwayError(f"status {status}")
        return 1


def in_one_line(event: Mapping[str, Any]) -> str:
    if event["event"] not in TROUBLES:
        return f"After {event['rows']:,} rows: {state_in_words(event)}"
    changes = event["changes"]
    told = changes[:_MOST_CHANGES] + [f"and {len(changes) - _MOST_CHANGES} more"] * (len(changes) > _MOST_CHANGES)
    if event["event"] == "recovered":
        told = [f"back to normal: {', '.join(map(str, event['columns']))}"]
    name = TROUBLES[event["event"]][0].capitalize()
    return f"{name}{where_and_when(event)}: {'; '.join(told)}{severity_in_words(event)}"


def inert(text: str) -> str:
    """Chats also make links of bare addresses, so a dot inside a name, and a colon after a scheme, are replaced too."""
    text = "".join(c if c.isprintable() else " " for c in text).translate(_INERT)
    text = re.sub(r"(?<=[^\W\d]):(?=\S)", "꞉", text)
    text = re.sub(r"(?<=\S)[.。．｡](?=[^\W\d])|(?<=[^\W\d])\.(?=\w)|\.(?=\d+\.\d)", "․", text)
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 1]}…"
