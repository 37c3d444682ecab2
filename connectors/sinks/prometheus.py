"""A run's state as Prometheus metrics, with its report beside them."""

import math
import time
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import urlsplit

from prometheus_client import CollectorRegistry
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from streamot.drift.events import BREAK, DRIFT
from streamot.drift.signals.base import Gauge
from streamot.drift.signals.registry import OF_THE_STREAM
from streamot.errors import InputError
from streamot.monitors.keyed import KeyedMonitor
from streamot.monitors.single import DriftMonitor
from streamot.pipeline.loop import Summary
from streamot.pipeline.protocols import Sink
from streamot.pipeline.tasks import task_for
from streamot.storage.model import core_of

from .server import LiveReport, Server

#: The most columns and keys that get a label. Each label value is a separate time series in Prometheus.
_MOST_COLUMNS, MOST_KEYS = 1000, 100
#: The largest share of the run's time spent on computing metrics. They are normally refreshed at most once a second.
_SHARE = 0.2
_GAUGES = {
    "distance": "From the last 512 rows to the reference, in its standard deviations.",
    "in_drift": "1 from a drift until its recovery.",
    "in_break": "1 while some column has a break that is neither fixed nor settled.",
    **{f"{name}_off": f"1 from a {name} event until its recovery." for name in OF_THE_STREAM},
    "keys": "Keys being monitored.",
    "keys_in_drift": "Keys between a drift and its recovery.",
    "divergence": "The Sinkhorn divergence between the two streams.",
    "differs": "1 while the two streams differ by more than chance, which equal ones do 1% of the time at most.",
    "parted": "1 from a drift between the two streams until its recovery.",
    "stalled": "1 while one stream is over a half-life behind the other, and gives no rows.",
    "lead_seconds": "How far x is ahead of y, by their rows' times.",
    "value": "The regularised transport cost.",
    "stderr": "The standard error of the value.",
    "marginal_error": "The L1 error of the plan's marginal.",
    "converged": "1 once the value can be trusted.",
}


class PrometheusSink(Sink, Collector):
    """Serves prometheus://host:port. The loop stores the metrics here, so that scrapes never touch the model."""

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            self._host, self._port = parts.hostname or "127.0.0.1", parts.port or 0
        except ValueError:
            self._port = 0
        if not self._port:
            raise InputError("the metrics port must be from 1 to 65535")
        self.identity = "prometheus"
        self._server: Server | None = None
        self._report = LiveReport()
        self._latest: tuple[Summary, list[Metric]] | None = None
        self._next = -math.inf
        #: The run's summary when this process began. Prometheus treats any decrease of a counter as a reset to 0, so
        #: counters must not continue from a checkpoint.
        self._first: Summary | None = None
        self._rows = 0
        self._broken_at: float | None = None

    def open(self, position: Any, run: str) -> None:
        registry = CollectorRegistry()
        registry.register(self)
        try:
            self._server = Server(self._host, self._port, registry, self._report)
        except OSError as error:
            raise InputError(f"cannot serve metrics on {self._host}:{self._port}: {error.strerror}") from None

    def write(self, event: Mapping[str, Any]) -> None:
        if event["event"] == DRIFT and event.get("severity") == BREAK:
            self._broken_at = time.monotonic()
        if event["event"] != "estimate" and "key" not in event:
            self._next = -math.inf

    def observe(self, summary: Summary, model: Any) -> None:
        self._first = self._first or summary
        # The row count falls when warm-up rows turn out to be bad, but a counter must never decrease.
        self._rows = max(self._rows, summary.rows - self._first.rows)
        if (start := time.monotonic()) >= self._next:
            self._latest = summary, [*self._counters(summary, self._first), *_of_model(model)]
            self._next = start + max((time.monotonic() - start) / _SHARE, 1)
        self._report.serve(model)

    def _counters(self, summary: Summary, first: Summary) -> Iterator[Metric]:
        yield CounterMetricFamily("streamot_rows", "Rows given to the model.", self._rows)
        yield CounterMetricFamily("streamot_skipped_rows", "Bad rows left out.", summary.skipped - first.skipped)
        yield CounterMetricFamily("streamot_drifts", "Alarms of every kind.", summary.drifts - first.drifts)

    def collect(self) -> Iterator[Metric]:
        if self._latest is None:
            return
        summary, metrics = self._latest
        yield from metrics
        yield GaugeMetricFamily("streamot_source_up", "0 while a source's server does not answer.", summary.sources_up)
        yield GaugeMetricFamily("streamot_silent", "1 from a silence event until the source resumes.", summary.silent)
        yield GaugeMetricFamily("streamot_undelivered_events", "Events that wait for a sink.", summary.undelivered)
        if self._broken_at is not None:
            age = time.monotonic() - self._broken_at
            yield GaugeMetricFamily("streamot_break_age_seconds", "Since the last alarm about a break.", age)
        if summary.lag is not None:
            yield GaugeMetricFamily("streamot_lag_messages", "Messages not yet read.", summary.lag)
        if summary.checkpoint_time is not None:
            age = time.time() - summary.checkpoint_time
            yield GaugeMetricFamily("streamot_checkpoint_age_seconds", "Since the checkpoint was last up to date.", age)

    def close(self) -> None:
        if self._server is not None:
            self._server.close()


def _of_model(model: Any) -> Iterator[Metric]:
    status = task_for(model, 1).status()
    if "differs" in status:
        status |= {"parted": status["in_drift"]} if "in_drift" in status else {}
        status |= {"stalled": bool(status["stalled"])} if "stalled" in status else {}
    if (severities := getattr(core_of(model), "severities", None)) is not None:
        status["in_break"] = core_of(model).in_break
        levels = [(column, 1 + (severity == BREAK)) for column, severity in severities.items()]
        worst = sorted(levels, key=lambda pair: -pair[1])[:_MOST_COLUMNS]
        yield _labelled("column", "severity", "1 for a column that has drifted, 2 for a broken one.", worst)
    yield from (
        GaugeMetricFamily(f"streamot_{n}", text, float(status[n])) for n, text in _GAUGES.items() if n in status
    )
    columns = sorted(getattr(model, "column_distances", {}).items(), key=lambda pair: -pair[1])[:_MOST_COLUMNS]
    yield _labelled("column", "distance", "The distance of one column.", columns)
    if isinstance(model, DriftMonitor):
        yield from map(_of_gauge, core_of(model).gauges)
    if isinstance(model, KeyedMonitor):
        ranked = core_of(model).ranked()[:MOST_KEYS]
        yield _labelled("key", "distance", "The distance of one key.", ranked)
        yield _labelled(
            "key", "in_drift", "1 while one key is in drift.", [(k, model.monitors[k].in_drift) for k, _ in ranked]
        )


def _of_gauge(gauge: Gauge) -> Metric:
    family = GaugeMetricFamily(f"streamot_{gauge.name}", gauge.help, labels=[gauge.label] if gauge.label else None)
    for label, value in gauge.values.items() if isinstance(gauge.values, Mapping) else [(None, gauge.values)]:
        family.add_metric([label] if label else [], value)
    return family


def _labelled(label: str, name: str, text: str, values: list[tuple[Any, float]]) -> Metric:
    family = GaugeMetricFamily(f"streamot_{label}_{name}", text, labels=[label])
    for owner, value in values:
        family.add_metric([str(owner)], value)
    return family
