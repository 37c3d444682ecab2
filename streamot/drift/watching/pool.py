"""The running states of quiet keys that share a baseline, side by side, so that one kernel call serves them all."""

from collections.abc import Iterable, Mapping, Sequence
from threading import Lock

import numpy as np

from ...kernels.features import TICK
from ...kernels.jit import Array
from ..batch import Batch
from ..reference.baseline import Baseline
from ..settings import Settings
from ..signals.schema.checks import Checks
from ..signals.schema.signal import Schema
from . import pool_kernel as kernel
from .detector import Detector
from .state import MonitorState
from .watch import Watch

#: Unseen labels that the pool may learn, or as many as it began with, before it must be made anew.
_MOST_NOVEL = 100_000


class Pool:
    """A detector keeps its seat for as long as the pool lasts.

    While it is lent to the pool, its count of rows and its waiting rows are only here. Any look at its state
    brings them back. Since that look may come from another thread, such as a dashboard's, it waits for the kernel.
    """

    def __init__(self, baseline: Baseline, size: int, detectors: Iterable[Detector]) -> None:
        """The `detectors` move in, since any that stayed in an earlier pool would keep all of that alive."""
        self.baseline, model = baseline, Watch.start(baseline, 0)
        self._shared = [
            np.zeros((size, *(own := getattr(holder, name)).shape), own.dtype) for holder, name in model.arrays
        ]
        self._waiting = np.zeros((size, TICK, model.recent.rows.shape[1]), np.float32)
        self._waiting_slots, self._tallies = np.zeros((size, TICK), np.int32), np.zeros((size, 3), np.int64)
        self._latest, self._is_lent = np.full(size, np.nan), np.zeros(size, bool)
        self._seats: dict[Detector, int] = {}
        self._novel: dict[int, str] = {}
        self._lock = Lock()
        with self._lock:
            for detector in detectors:
                # Lending clears `detected`, which only the key's next rows may do. Such a key moves in with them.
                if not detector.state.detected:
                    self._lend(detector)
        self._most_novel = len(self._novel) + max(len(self._novel), _MOST_NOVEL)

    def has_room_for(self, detectors: Sequence[Detector | None]) -> bool:
        free = len(self._latest) - len(self._seats)
        fits = len(detectors) <= free or sum(each not in self._seats for each in detectors) <= free
        return fits and len(self._novel) < self._most_novel

    def take(
        self,
        detectors: Sequence[Detector | None],
        batch: Batch,
        settings: Settings,
        order: Array,
        ends: Array,
        times: Array,
        silence: float | None,
    ) -> Array:
        """Give detector k the rows order[ends[k] : ends[k + 1]]. Return which must take theirs by themselves."""
        checks = Checks(batch, self.baseline, settings)
        bad, suspect = (np.logical_or.reduceat(each[order], ends[:-1]) for each in (batch.refused, checks.suspects()))
        # Most keys sit in the pool, and these rows can change nothing in their schemas.
        seats = np.array(
            [
                each.seat if each and each.pool is self and each.plain_schema == checks.names else -1
                for each in detectors
            ]
        )
        seats[bad | suspect], joining, schemas = -1, {}, {}
        for k in np.flatnonzero((seats < 0) & ~bad).tolist():
            detector = detectors[k]
            if detector and (schema := _quiet_schema(detector, checks, order[ends[k] : ends[k + 1]], suspect[k])):
                joining[k], schemas[k] = detector, schema
        rows, novel = batch.encode(self.baseline, 0)
        slots = self.baseline.slots(batch.wall_seconds(self.baseline, settings.time), len(batch))
        left = self._watch(seats, joining, order, ends, rows, slots, novel, times, silence)
        for k, detector in joining.items():
            if not left[k] and (watch := detector.unpooled.watch):
                watch.signals[Schema.name] = schemas[k]
                detector.plain_schema = None if schemas[k].tallies else schemas[k].appeared
        return left

    def _lend(self, detector: Detector) -> int:
        """The detector's seat; or -1 if something is going on in it, or has a baseline of its own."""
        if detector.pool is self:
            return self._seats[detector]
        state = detector.snapshot()
        if (
            state.baseline is not self.baseline
            or not (watch := state.watch)
            or not watch.is_quiet
            or not state.journal.off
            or state.waits_for_a_time
        ):
            return -1
        seat, recent = self._seats.setdefault(detector, len(self._seats)), watch.recent
        count = len(recent.waiting)
        for (holder, name), shared in zip(watch.arrays, self._shared, strict=True):
            if (own := getattr(holder, name)).base is not shared:
                shared[seat] = own
                setattr(holder, name, shared[seat])
        self._waiting[seat, :count], self._waiting_slots[seat, :count] = recent.waiting, recent.waiting_slots
        self._tallies[seat], self._latest[seat] = (
            (count, state.rows, recent.seen),
            np.nan if state.latest is None else state.latest,
        )
        self._novel |= recent.novel
        self._is_lent[seat] = True
        state.detected, detector.pool, detector.seat, detector.plain_schema = False, self, seat, None
        return seat

    def give_back(self, detector: Detector, state: MonitorState) -> None:
        with self._lock:
            if detector.pool is self:
                self._complete(self._seats[detector], state)
                detector.pool, self._is_lent[self._seats[detector]] = None, False

    def _complete(self, seat: int, state: MonitorState) -> None:
        assert state.watch is not None
        recent, latest = state.watch.recent, float(self._latest[seat])
        count, state.rows, recent.seen = self._tallies[seat].tolist()
        recent.waiting, recent.waiting_slots = (
            self._waiting[seat, :count].copy(),
            self._waiting_slots[seat, :count].copy(),
        )
        state.latest = None if np.isnan(latest) else latest
        if self._novel:
            recent.novel = self._novel
            recent.forget_labels(self.baseline)

    def _watch(
        self,
        seats: Array,
        others: Mapping[int, Detector],
        order: Array,
        ends: Array,
        rows: Array,
        slots: Array,
        novel: Mapping[int, str],
        times: Array,
        silence: float | None,
    ) -> Array:
        """A key is known by one of the `seats`, or is among the `others`, which are lent now if they can be."""
        with self._lock:
            seats[list(others)] = [self._lend(detector) for detector in others.values()]
            # Another thread may have looked at a key since its seat was found.
            seats[~self._is_lent[seats]] = -1
            refused = seats < 0
            if silence:
                own = times[order]
                newest, oldest = np.fmax.reduceat(own, ends[:-1]), np.fmin.reduceat(own, ends[:-1])
                # A key whose rows could hold a silence finds that out by itself.
                refused |= newest - np.fmin(oldest, self._latest[seats]) > silence
            self._novel |= novel
            running = *self._shared, self._waiting, self._waiting_slots, self._tallies
            baseline = self.baseline
            fixed = baseline.tables, running, baseline.scratch()[0], baseline.break_tables, baseline.scratch()[1]
            assert baseline.strange is not None
            kernel.watch_keys(rows, slots, order, ends, seats, *fixed, baseline.strange.tables, refused)
            if silence:
                self._latest[seats[~refused]] = np.fmax(self._latest[seats], newest)[~refused]
            return refused


def _quiet_schema(detector: Detector, checks: Checks, places: Array, suspect: bool) -> Schema | None:
    """The state of a detector's schema signal after these rows, if it stays quiet. Only `suspect` rows have faults."""
    baseline, watch = detector.unpooled.baseline, detector.unpooled.watch
    if not (baseline and watch) or detector.config.text_examples:
        return None
    if not checks.names.items() <= watch.schema.appeared.items():
        return None
    if not (suspect or watch.schema.tallies or watch.schema.appeared.keys() - checks.names.keys()):
        return watch.schema
    schema = watch.schema.copy()
    schema.take(baseline.faults, (), checks.faults(schema, places, 0, 0), len(places), 0, 0)
    schema.take_skips(baseline.faults, (), (), len(places))
    return schema if schema.is_quiet else None
