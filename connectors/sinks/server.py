"""The HTTP server of a run: its report at /report, and its metrics at any other path."""

import logging
import socket
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler

from prometheus_client import CollectorRegistry, make_wsgi_app
from prometheus_client.exposition import ThreadingWSGIServer

from streamot.errors import InputError
from streamot.report.page import report_of

log = logging.getLogger("streamot")

#: A page is cached for at least `_CACHE_SECONDS`, and rendering gets at most `_SHARE` of the run's time.
_CACHE_SECONDS, _SHARE = 2.0, 0.2
#: Seconds that a request waits for the loop to render the page, and seconds after which the browser reloads it.
_TIMEOUT, _RELOAD = 30, 60


class LiveReport:
    """Only the loop may touch the model, so a request asks it for a page, and waits."""

    def __init__(self) -> None:
        self._wanted, self._drawn = threading.Event(), threading.Condition()
        self._answer: tuple[str, bytes] | None = None
        self._stale_at = 0.0

    def request(self) -> tuple[str, bytes]:
        """A status and a page."""
        with self._drawn:
            if time.monotonic() > self._stale_at:
                self._wanted.set()
                self._drawn.wait(_TIMEOUT)
            return self._answer or ("503 Service Unavailable", b"The run is busy. Try again.")

    def serve(self, model: Any) -> None:
        if not self._wanted.is_set():
            return
        start = time.monotonic()
        try:
            answer = "200 OK", report_of(model).encode(errors="replace")
        except InputError as error:
            answer = "404 Not Found", str(error).encode()
        except Exception as error:
            # A failure in the report must not stop the monitor.
            log.warning("could not draw the report: %r", error)
            answer = "500 Internal Server Error", b"The report could not be drawn."
        with self._drawn:
            self._answer, self._stale_at = (
                answer,
                (now := time.monotonic()) + max((now - start) / _SHARE, _CACHE_SECONDS),
            )
            self._wanted.clear()
            self._drawn.notify_all()


class _Quiet(WSGIRequestHandler):
    timeout = _TIMEOUT

    def log_message(self, format: str, *arguments: Any) -> None:
        pass


class Server(ThreadingWSGIServer):
    def __init__(self, host: str, port: int, registry: CollectorRegistry, report: LiveReport) -> None:
        self.address_family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        super().__init__((host, port), _Quiet)
        self._metrics, self._report = make_wsgi_app(registry), report
        self.set_app(self._answer)
        threading.Thread(target=self.serve_forever, args=[0.1], daemon=True).start()

    def _answer(self, request: dict[str, Any], respond: Callable[..., Any]) -> Iterable[bytes]:
        if request["PATH_INFO"].rstrip("/") != "/report":
            return self._metrics(request, respond)
        status, page = self._report.request()
        respond(
            status,
            [("Content-Type", "text/html; charset=utf-8"), ("Refresh", str(_RELOAD)), ("Cache-Control", "no-store")],
        )
        return [page]

    def close(self) -> None:
        self.shutdown()
        self.server_close()
