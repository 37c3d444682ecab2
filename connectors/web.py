"""Requests to an HTTP server whose address may hold secrets."""

import base64
import http.client
import re
import ssl
import time
import urllib.error
import urllib.request
from collections.abc import Iterable
from dataclasses import dataclass
from email.message import Message
from email.utils import parsedate_to_datetime
from urllib.parse import quote, unquote, urlsplit

from streamot import __version__
from streamot.errors import InputError

from .outage import UnavailableError

#: The timeout in seconds for connecting, and for each read.
_TIMEOUT = 10.0
#: The most bytes of a response that are read. No response that streamot needs is longer.
_MOST_BYTES = 2**24
#: Statuses below 500 that also mean "try again later".
_BUSY = (408, 425, 429)


@dataclass(frozen=True)
class Answer:
    status: int
    body: bytes


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Following a redirect would send the credentials to another server, and turn a POST into a GET."""

    def redirect_request(self, *_: object) -> None:
        return None


class Endpoint:
    """`name` is the scheme, host and port. No other part of the address gets into any message.

    The standard library's client is used because others log each request's path.
    """

    def __init__(self, url: str, what: str, login: str | None = None, tls: ssl.SSLContext | None = None) -> None:
        try:
            parts = urlsplit(url.strip())
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
            # In user:12/34@host the password would pass for a port and a path.
            rest, local = parts.path + parts.query + parts.fragment, re.search(r"[.\[]|^localhost:", parts.netloc)
            valid = valid and not ("@" in rest and ":" in parts.netloc and "@" not in parts.netloc and not local)
        except ValueError:
            valid = False
        if not valid:
            raise InputError(f"the address of {what} looks like https://host:port/path")
        self.name = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
        self._path, self._query = parts.path, f"?{parts.query}" if parts.query else ""
        self._headers = {"User-Agent": f"streamot/{__version__}"}
        self._login = unquote(f"{parts.username}:{parts.password or ''}") if parts.username else login or ""
        if login := self._login:
            self._headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
        self._opener = urllib.request.build_opener(_NoRedirects, urllib.request.HTTPSHandler(context=tls))

    def request(self, path: str = "", json: bytes | None = None) -> Answer:
        """GET a path under the address, or POST `json` to it. A temporary failure raises `UnavailableError`."""
        query = self._query.replace("?", "&", 1) if "?" in path else self._query
        target = quote((self._path.rstrip("/") + path if path else self._path) + query, "%/:?&=@!$'()*+,;~[]")
        headers = self._headers | ({} if json is None else {"Content-Type": "application/json"})
        try:
            try:
                response = self._opener.open(
                    urllib.request.Request(self.name + target, json, headers), timeout=_TIMEOUT
                )
            except urllib.error.HTTPError as refusal:
                response = refusal
            with response:
                if response.status >= 500 or response.status in _BUSY:
                    raise UnavailableError(f"status {response.status}", _retry_after(response.headers))
                return Answer(response.status, response.read(_MOST_BYTES))
        except (OSError, http.client.HTTPException, UnicodeError) as error:
            cause = getattr(error, "reason", error)
            raise UnavailableError(getattr(cause, "strerror", None) or type(cause).__name__) from None

    def reason(self, answer: Answer, secrets: Iterable[str] = ()) -> str:
        """A short reason for a rejection, with any part of the address that the server echoed masked out."""
        text = " ".join(re.sub(r"<[^>]*>", " ", answer.body[:4096].decode(errors="replace")).split())
        parts = {*re.split(r"[/?&=:]", f"{self._path}{self._query}:{self._login}"), *secrets}
        for part in sorted({form for each in parts for form in (each, unquote(each))}, key=len, reverse=True):
            text = text.replace(part, "***") if len(part) > 2 else text
        return f"status {answer.status}" + f": {text[:200]}" * bool(text)


def _retry_after(headers: Message) -> float:
    """The header holds seconds, or a date."""
    text = headers.get("Retry-After", "0").strip()
    try:
        return float(text) if text[:1].isdecimal() else parsedate_to_datetime(text).timestamp() - time.time()
    except ValueError:
        return 0
