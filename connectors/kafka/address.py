"""kafka://host:port/topic?start=...&end=...&group=..."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TypeAlias
from urllib.parse import unquote

from streamot.errors import InputError

#: Where to start or end in a topic: a word such as "earliest", an offset for every partition, or a time.
Place: TypeAlias = str | int | datetime


@dataclass(frozen=True)
class Address:
    servers: list[str]
    topic: str
    query: dict[str, str]

    @classmethod
    def parse(cls, url: str, options: tuple[str, ...]) -> "Address":
        # No message repeats the address, which may have been given with a password in it.
        base, _, query = url.partition("?")
        if "@" in url:
            raise InputError("a Kafka address must hold no password; put it in a file for --kafka-config")
        found = re.fullmatch(r"(?i:kafka)://([\w.:,\[\]-]+)/([a-zA-Z0-9._-]{1,249})", base)
        servers = found[1].split(",") if found else []
        if not found or not all(re.fullmatch(r"([\w.-]+|\[[\da-fA-F:]+\])(:\d{1,5})?", each) for each in servers):
            raise InputError("a Kafka address looks like kafka://host:port/topic")
        pairs = dict(part.partition("=")[::2] for part in query.split("&") if part)
        if unknown := pairs.keys() - set(options):
            raise InputError(
                f"a Kafka address has no option {min(unknown)[:30]!r}; it has {', '.join(options) or 'none'}"
            )
        return cls(servers, found[2], {name: unquote(value) for name, value in pairs.items()})

    def __str__(self) -> str:
        return f"kafka://{','.join(self.servers)}/{self.topic}"


def parse_place(name: str, value: Place, words: tuple[str, ...]) -> Place:
    """A time without a zone is in UTC."""
    if isinstance(value, str) and value not in words:
        try:
            value = int(value) if value.isdecimal() else datetime.fromisoformat(value)
        except ValueError:
            raise InputError(
                f"{name} must be {', '.join(words)}, an offset, or a time such as 2026-01-31T09:00Z; got {value!r}"
            ) from None
    return value.replace(tzinfo=UTC) if isinstance(value, datetime) and value.tzinfo is None else value
