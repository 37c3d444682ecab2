"""What the engine adapters share: one key's rows and stored bytes in, events and new bytes out."""

from typing import Any

import numpy as np

from streamot.drift.monitor import DriftMonitor
from streamot.drift.watching.batch import Batch
from streamot.drift.watching.keys import feed_key
from streamot.errors import InputError, message_at
from streamot.storage.checkpoint import from_bytes, to_bytes
from streamot.storage.model import around, core_of
from streamot.tables.rows import Rows


def advance(
    fitted: DriftMonitor, stored: bytes | None, rows: Rows, apart: tuple[str, ...] = ()
) -> tuple[bytes, list[dict[str, Any]]]:
    """Bad rows become "skipped" events with their `count`, so that they never fail a job.

    The columns in `apart` are the engine's own, and are left out of a reference that the key learns.
    """
    monitor = from_bytes(stored, shared=fitted) if stored else around(core_of(fitted).follower())
    core_of(monitor).apart = apart
    events: list[dict[str, Any]] = []

    def reject(error: InputError) -> None:
        events.append({"event": "skipped", "count": len(error.rows) or 1, "changes": [message_at(error, None)]})

    try:
        batch = Batch(rows, core_of(fitted).state.baseline)
        found = feed_key(core_of(monitor), batch, np.arange(len(batch)), reject)
    except InputError as error:
        found = []
        reject(error)
    return to_bytes(monitor, shared=fitted), events + [event.to_dict() for _, event in found]
