"""Schemas for Confluent's wire format: a magic byte, the id or GUID of a schema in a registry, and the value."""

import json
import re
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar
from urllib.parse import quote
from uuid import UUID

from streamot.errors import BadRecordError, InputError
from streamot.extras import import_extra

from ..outage import Outage, UnavailableError
from ..web import Endpoint
from .avro import AvroReader, header_of, readable
from .properties import Properties

Result = TypeVar("Result")
#: The registry's code for an id that it does not know.
_UNKNOWN_SCHEMA = 40403
#: Seconds for which a failure to fetch a schema is cached, and the most failures that are cached.
_FAILURE_SECONDS, _MOST_FAILURES = 600, 100_000


class StoppedError(Exception):
    """The source was closed while it waited for the registry."""


class Registry:
    """Fetches each schema once. If the registry is unavailable, it retries until `stopping` is set."""

    def __init__(self, urls: str, properties: Properties) -> None:
        if re.search(r"://[^,@]*[/?#][^,@]*@", urls):
            raise InputError("the address of a schema registry has an @ in its path; write a / in a password as %2F")
        self._endpoints = [
            Endpoint(url, "a schema registry", properties.registry_login, properties.registry_tls)
            for url in urls.split(",")
        ]
        self._name = f"the schema registry at {self._endpoints[0].name}"
        self.outage, self.stopping = Outage(self._name), threading.Event()
        #: The reader for each message header, or None if the header's schema is JSON.
        self._readers: dict[bytes, AvroReader | None] = {}
        self._failures: dict[bytes, tuple[float, InputError]] = {}
        self._of_keys: dict[bytes, bool] = {}

    def reader(self, data: bytes) -> AvroReader | None:
        if (header := header_of(data)) in self._readers:
            return self._readers[header]
        if header in self._failures and (failure := self._failures[header])[0] > time.monotonic():
            raise type(failure[1])(failure[1].cause)
        try:
            self._readers[header] = self._fetch(header)
        except InputError as error:
            self._failures = self._failures if len(self._failures) < _MOST_FAILURES else {}
            self._failures[header] = time.monotonic() + _FAILURE_SECONDS, error.with_traceback(None)
            raise
        return self._readers[header]

    def serves_keys(self, data: bytes) -> bool:
        """Whether a message's schema is registered for the keys of some topic."""
        if (header := header_of(data)) not in self._of_keys:
            answer = self._with_retries(
                lambda: self._endpoints[0].request(f"/schemas/ids/{int.from_bytes(header)}/versions")
            )
            self._of_keys[header] = answer.status == 200 and answer.body.startswith(b"[") and b'-key"' in answer.body
        return self._of_keys[header]

    def _fetch(self, header: bytes) -> AvroReader | None:
        number = str(UUID(bytes=header[1:]) if header[0] else int.from_bytes(header))
        entry = self._get(f"/schemas/{'guids' if header[0] else 'ids'}/{number}", f"schema {number}")
        if (kind := entry.get("schemaType", "AVRO")) not in ("AVRO", "JSON"):
            raise InputError(f"schema {number} is {kind}, which needs your own --decoder; see docs/how-to/kafka.md")
        if kind == "JSON":
            return None
        fastavro, named, met = import_extra("fastavro", "avro", "Avro"), dict[str, Any](), set[str]()

        def with_references(entry: dict[str, Any]) -> Any:
            for each in entry.get("references") or ():
                if (path := f"/subjects/{quote(each['subject'], safe='')}/versions/{each['version']}") not in met:
                    met.add(path)
                    referred = self._get(f"{path}?deleted=true", f"subject {each['subject']!r}")
                    fastavro.parse_schema(with_references(referred), named)
            return readable(json.loads(entry["schema"]))

        try:
            return AvroReader(header, number, with_references(entry), named)
        except (InputError, StoppedError):
            raise
        except Exception as error:
            raise InputError(f"schema {number} in {self._name} is not valid Avro: {str(error)[:120]}") from None

    def _get(self, path: str, what: str) -> dict[str, Any]:
        return self._with_retries(lambda: self._ask(path, what))

    def _with_retries(self, request: Callable[[], Result]) -> Result:
        while True:
            try:
                result = request()
            except UnavailableError as error:
                self.outage.note(str(error))
                self._endpoints.append(self._endpoints.pop(0))
                if self.stopping.wait(max(error.pause, self.outage.back_off)):
                    raise StoppedError from None
            else:
                self.outage.end()
                return result

    def _ask(self, path: str, what: str) -> dict[str, Any]:
        answer = self._endpoints[0].request(path)
        try:
            entry = dict(json.loads(answer.body))
        except (ValueError, TypeError):
            if answer.status == 200 and answer.body.lstrip()[:1] in (b"", b"{"):
                raise UnavailableError("its answer was cut short") from None
            entry = {}
        if answer.status in (401, 403):
            raise InputError(f"{self._name} refused the login, or needs one (status {answer.status})")
        if entry.get("error_code") == _UNKNOWN_SCHEMA:
            raise BadRecordError(f"{self._name} has no {what}")
        if answer.status != 200 or "schema" not in entry:
            raise InputError(f"{self._name} did not give {what} (status {answer.status}); is the address right?")
        return entry
