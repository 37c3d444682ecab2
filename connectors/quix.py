"""Drift monitoring as a step of Quix Streams. The step needs nothing of that package but its interface."""

from typing import Any

from streamot.drift.monitor import DriftMonitor

from .keyed_step import advance


def drift_events(stream: Any, monitor: DriftMonitor, name: str = "streamot") -> Any:
    """A StreamingDataFrame of the events of each message key, whose values are rows or lists of rows.

    `monitor` holds the settings and the shared reference, if any. Each key's running state is kept in
    the application's store under `name`.
    """

    def step(value: Any, state: Any) -> list[dict[str, Any]]:
        rows = value if isinstance(value, list) and value and isinstance(value[0], dict | list) else [value]
        stored, events = advance(monitor, state.get_bytes(name), rows)
        state.set_bytes(name, stored)
        return events

    return stream.apply(step, stateful=True, expand=True)
