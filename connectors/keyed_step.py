"""What the engine adapters share: one key's rows and stored bytes in, events and new bytes out."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np

from streamot.drift.batch import Batch
from streamot.drift.reference.sample import Reference, read_reference
from streamot.drift.watching.detector import Detector
from streamot.drift.watching.expiry import row_times
from streamot.drift.watching.keys import KeyedDetector
from streamot.drift.watching.routing import feed_key
from streamot.drift.watching.state import MonitorState
from streamot.errors import CheckpointError, InputError, message_at
from streamot.monitors.keyed import KeyedMonitor
from streamot.monitors.single import DriftMonitor
from streamot.storage.checkpoint import from_bytes, to_bytes
from streamot.storage.model import around, core_of
from streamot.tables.rows import Rows
from streamot.tables.values import match_names
from streamot.tables.wall_clock import WallClock


class KeyedStep:
    """Treats each key as a `KeyedMonitor` does. It is pickled and sent to the workers.

    The columns in `apart` belong to the engine, with the key's column first, and are never monitored.
    """

    def __init__(self, monitor: DriftMonitor | KeyedMonitor, apart: tuple[Hashable, ...] = (), key: Any = "") -> None:
        #: The monitor as given, before the refit below. State that an earlier release stored was made with it.
        self._former: DriftMonitor | None = None
        if isinstance(monitor, KeyedMonitor):
            keyed = core_of(monitor)
            self._apart = (*keyed.shared.config.apart, *apart)
            if watched := next(
                filter(None, (_watched(each, apart) for each in (keyed.shared, *keyed.own.values()))), None
            ):
                raise InputError("the engine orders rows by it, so the monitor must ignore it", column=watched)
        elif isinstance(monitor, DriftMonitor):
            self._apart = apart
            keyed = KeyedDetector(key, 1, core_of(monitor).follower(), None)
            if reference := _to_refit(monitor, apart):
                self._former = around(core_of(monitor).follower())
                keyed.shared.change(apart=apart)
                keyed.shared.adopt(MonitorState(keyed.shared.state.seed))
                keyed.take_reference(reference)
        else:
            raise InputError(f"wanted a DriftMonitor or a KeyedMonitor, got {type(monitor).__name__}")
        self.silence = keyed.silence
        self._shared = around(keyed.shared.follower())
        self._own = {key: around(template.follower()) for key, template in keyed.own.items()}

    @property
    def wall_clock(self) -> WallClock | None:
        """How the reference's times were written, if they can be read."""
        baselines = (core_of(each).state.baseline for each in (self._shared, *self._own.values()))
        return next((baseline.wall for baseline in baselines if baseline and baseline.wall), None)

    def advance(self, key: str, stored: bytes | None, rows: Rows) -> tuple[bytes | None, list[dict[str, Any]]]:
        """Bad rows become "skipped" events with their `count`, so that they never fail a job."""
        fitted = self._own.get(key, self._shared)
        fitted, monitor = self._resume(fitted, stored)
        detector, template, skipped = core_of(monitor), core_of(fitted), list[InputError]()
        if template.config.apart != self._apart:
            template.change(apart=self._apart)
        detector.config = template.config
        try:
            batch = Batch(rows, template.state.baseline)
            times = row_times(batch, template.time, template.state.baseline) if self.silence else np.empty(0)
            found = feed_key(detector, batch, np.arange(len(batch)), skipped.append, template, times, self.silence)
        except InputError as error:
            found, skipped = [], [error]
        return to_bytes(monitor, shared=fitted), [*map(_skipped, skipped), *(event.to_dict() for _, event in found)]

    def _resume(self, fitted: DriftMonitor, stored: bytes | None) -> tuple[DriftMonitor, DriftMonitor]:
        """Return the fitted monitor that the key shares its fit with, and the key's own monitor."""
        if not stored:
            return fitted, around(core_of(fitted).follower())
        try:
            return fitted, from_bytes(stored, shared=fitted)
        except CheckpointError:
            if self._former is None:
                raise
        monitor = from_bytes(stored, shared=self._former)
        if not _watched(core_of(self._former), self._apart):
            return self._former, monitor
        # The stored state monitored the engine's own columns, so only its row count is worth keeping.
        (fresh := core_of(fitted).follower()).take_over(core_of(monitor).snapshot())
        return fitted, around(fresh)


def _to_refit(monitor: DriftMonitor, apart: tuple[Hashable, ...]) -> Reference | None:
    """The monitor's reference, if that holds one of the engine's own columns that the user did not leave out."""
    detector = core_of(monitor)
    if not apart or detector.state.baseline is None:
        return None
    watched, reference = _watched(detector, apart), None
    if watched or (detector.config.columns is None and apart[0] not in (detector.config.ignore or ())):
        # A loaded monitor has no reference, and a generator is already exhausted.
        with suppress(InputError):
            reference = None if monitor.reference is None else read_reference(monitor.reference)
    if watched and (reference is None or watched in map(str, detector.config.columns or ())):
        raise InputError(
            "the monitor watches this column, by which the engine groups or orders the rows; "
            "pass a KeyedMonitor, or a monitor that ignores the column",
            column=watched,
        )
    keyed = reference and match_names([str(apart[0])], reference.sample.column_names) != [None]
    return reference if watched or keyed else None


def _watched(detector: Detector, apart: tuple[Hashable, ...]) -> str | None:
    names = [column.name for column in detector.state.baseline.encoder.inputs] if detector.state.baseline else []
    return next((names[place] for place in match_names(list(map(str, apart)), names) if place is not None), None)


def _skipped(error: InputError) -> dict[str, Any]:
    return {"event": "skipped", "count": len(error.rows) or 1, "changes": [message_at(error, None)]}
