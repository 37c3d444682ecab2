"""What the engine adapters share: one key's rows and stored bytes in, events and new bytes out."""

from typing import Any

import numpy as np

from streamot.checkpoint import from_bytes, to_bytes
from streamot.drift.batch import Batch
from streamot.drift.keyed import feed_key
from streamot.drift.monitor import DriftMonitor
from streamot.errors import InputError, message_at
from streamot.rows import Rows


def advance(fitted: DriftMonitor, stored: bytes | None, rows: Rows) -> tuple[bytes, list[dict[str, Any]]]:
    """Bad rows become "skipped" events with their `count`, so that they never fail a job."""
    monitor = from_bytes(stored, shared=fitted) if stored else fitted._follower()
    events: list[dict[str, Any]] = []

    def reject(error: InputError) -> None:
        events.append({"event": "skipped", "count": len(error.rows) or 1, "changes": [message_at(error, None)]})

    try:
        batch = Batch(rows, fitted._state.baseline)
        found = feed_key(monitor, batch, np.arange(len(batch)), reject)
    except InputError as error:
        found = []
        reject(error)
    return to_bytes(monitor, shared=fitted), events + [event.to_dict() for _, event in found]
