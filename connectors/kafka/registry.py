"""Messages in Confluent's framing: a zero byte, the id of a schema in a registry, and the value."""

import json
import threading
from typing import Any
from urllib.parse import quote

from streamot.errors import BadRecordError, InputError
from streamot.extras import import_extra

from ..outage import AwayError, Outage
from ..web import Endpoint
from .avro import HEADER, AvroReader
from .properties import Properties

#: The registry's code for an id that it does not know.
_UNKNOWN_SCHEMA = 40403
#: Ids are given out in turn, so their first byte stays under this. JSON in UTF-16 has a greater one there.
_FIRST_ID_BYTE = 8


def is_framed(data: bytes) -> bool:
    return len(data) >= HEADER and data[0] == 0 and data[1] < _FIRST_ID_BYTE


class StoppedError(Exception):
    """The source was closed while it waited for the registry."""


class Registry:
    """Fetches each schema once, and waits for a registry that is away until `stopping` is set."""

    def __init__(self, urls: str, properties: Properties) -> None:
        self._endpoints = [
            Endpoint(url, "a schema registry", properties.registry_login, properties.registry_tls)
            for url in urls.split(",")
        ]
        self._name = f"the schema registry at {self._endpoints[0].name}"
        self.outage, self.stopping = Outage(self._name), threading.Event()
        #: For each schema's first bytes, what reads its values; None if they are JSON.
        self._readers: dict[bytes, AvroReader | None] = {}

    def reader(self, data: bytes) -> AvroReader | None:
        if (header := data[:HEADER]) not in self._readers:
            number = int.from_bytes(header)
            entry = self._get(f"/schemas/ids/{number}", f"schema {number}")
            if (kind := entry.get("schemaType", "AVRO")) not in ("AVRO", "JSON"):
                raise InputError(f"schema {number} is {kind}, which needs your own --decoder; see docs/kafka.md")
            self._readers[header] = None if kind == "JSON" else self._avro_reader(number, entry)
        return self._readers[header]

    def _avro_reader(self, number: int, entry: dict[str, Any]) -> AvroReader:
        fastavro, named = import_extra("fastavro", "avro", "Avro"), dict[str, Any]()

        def parse(entry: dict[str, Any]) -> Any:
            for each in entry.get("references") or ():
                if each["name"] not in named:
                    path = f"/subjects/{quote(each['subject'], safe='')}/versions/{each['version']}"
                    parse(self._get(path, f"subject {each['subject']!r}"))
            return fastavro.parse_schema(json.loads(entry["schema"]), named)

        try:
            schema = parse(entry)
        except (InputError, StoppedError):
            raise
        except Exception as error:
            raise InputError(f"schema {number} in {self._name} is not valid Avro: {str(error)[:120]}") from None
        return AvroReader(number, schema)

    def _get(self, path: str, what: str) -> dict[str, Any]:
        while True:
            try:
                entry = self._ask(path, what)
            except AwayError as error:
                self.outage.note(str(error))
                self._endpoints.append(self._endpoints.pop(0))
                if self.stopping.wait(max(error.pause, self.outage.back_off)):
                    raise StoppedError from None
            else:
                return entry

    def _ask(self, path: str, what: str) -> dict[str, Any]:
        answer = self._endpoints[0].request(path)
        self.outage.end()
        try:
            entry = dict(json.loads(answer.body))
        except (ValueError, TypeError):
            entry = {}
        if answer.status in (401, 403):
            raise InputError(f"{self._name} refused the login, or needs one (status {answer.status})")
        if entry.get("error_code") == _UNKNOWN_SCHEMA:
            raise BadRecordError(f"{self._name} has no {what}")
        if answer.status != 200 or "schema" not in entry:
            raise InputError(f"{self._name} did not give {what} (status {answer.status}); is the address right?")
        return entry
