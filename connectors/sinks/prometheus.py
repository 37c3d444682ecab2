"""A run's state as Prometheus metrics."""

import math
import time
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import urlsplit

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from streamot.errors import InputError
from streamot.pipeline.loop import Summary
from streamot.pipeline.protocols import Sink
from streamot.pipeline.tasks import task_for

_MOST_COLUMNS = 1000
_GAUGES = {
    "distance": "From the last 512 rows to the reference, in its standard deviations.",
    "in_drift": "1 from a drift until its recovery.",
    "keys": "Keys being monitored.",
    "keys_in_drift": "Keys between a drift and its recovery.",
    "divergence": "The Sinkhorn divergence between the two streams.",
    "value": "The regularised transport cost.",
    "stderr": "The standard error of the value.",
    "marginal_error": "The L1 error of the plan's marginal.",
    "converged": "1 once the value can be trusted.",
}


class PrometheusSink(Sink, Collector):
    """Serves prometheus://host:port. The loop leaves figures here once a second; scrapes never touch the model."""

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            self._host, self._port = parts.hostname or "127.0.0.1", parts.port or 0
        except ValueError:
            self._port = 0
        if not self._port:
            raise InputError("the metrics port must be from 1 to 65535")
        self.identity = "prometheus"
        self._server: Any = None
        self._latest: tuple[Summary, Mapping[str, Any], Mapping[Any, float]] | None = None
        self._next = -math.inf
        #: Where the run stood when this process began. Prometheus takes any fall of a counter for a reset to 0,
        #: so counters must not carry on from a checkpoint.
        self._first: Summary | None = None
        self._rows = 0

    def open(self, position: Any, run: str) -> None:
        registry = CollectorRegistry()
        registry.register(self)
        try:
            self._server, _ = start_http_server(self._port, self._host, registry)
        except OSError as error:
            raise InputError(f"cannot serve metrics on {self._host}:{self._port}: {error.strerror}") from None

    def write(self, event: Mapping[str, Any]) -> None:
        if event["event"] != "estimate":
            self._next = -math.inf

    def observe(self, summary: Summary, model: Any) -> None:
        self._first = self._first or summary
        # Rows of a warm-up that prove bad are taken back, which a counter cannot do.
        self._rows = max(self._rows, summary.rows - self._first.rows)
        if (start := time.monotonic()) >= self._next:
            self._latest = summary, task_for(model, 1).status(), getattr(model, "column_distances", {})
            # A status that is slow to work out gets at most a fifth of the time.
            self._next = start + max(5 * (time.monotonic() - start), 1)

    def collect(self) -> Iterator[Metric]:
        if self._latest is None or self._first is None:
            return
        (summary, status, columns), first = self._latest, self._first
        yield CounterMetricFamily("streamot_rows", "Rows given to the model.", self._rows)
        yield CounterMetricFamily("streamot_skipped_rows", "Bad rows left out.", summary.skipped - first.skipped)
        yield CounterMetricFamily("streamot_drifts", "Drift events.", summary.drifts - first.drifts)
        yield GaugeMetricFamily("streamot_source_up", "0 while a source's server does not answer.", summary.sources_up)
        yield GaugeMetricFamily("streamot_undelivered_events", "Events that wait for a sink.", summary.undelivered)
        yield from (
            GaugeMetricFamily(f"streamot_{n}", text, float(status[n])) for n, text in _GAUGES.items() if n in status
        )
        if summary.lag is not None:
            yield GaugeMetricFamily("streamot_lag_messages", "Messages not yet read.", summary.lag)
        if summary.checkpoint_time is not None:
            age = time.time() - summary.checkpoint_time
            yield GaugeMetricFamily("streamot_checkpoint_age_seconds", "Since the checkpoint was last up to date.", age)
        scores = GaugeMetricFamily("streamot_column_distance", "The distance of one column.", labels=["column"])
        for name in sorted(columns, key=lambda name: -columns[name])[:_MOST_COLUMNS]:
            scores.add_metric([str(name)], columns[name])
        yield scores

    def close(self) -> None:
        if self._server is not None:
            self._server.shutdown()
            self._server.server_close()
