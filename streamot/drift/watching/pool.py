"""The running states of quiet keys that share a baseline, side by side, so that one kernel call serves them all."""

from collections.abc import Iterable, Mapping, Sequence
from threading import Lock

import numpy as np

from ...kernels.features import STRIDE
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

#: The pool is rebuilt once it has gained this number of unseen labels, or as many as it began with if that is more.
_MOST_NOVEL = 100_000


class Pool:
    """Stacked state arrays, in which each detector keeps its index for as long as the pool lasts.

    While a detector is lent to the pool, its row count and waiting rows are up to date only here. Reading its state
    copies them back. Another thread, such as a dashboard's, may do that, so it takes a lock that the kernel holds.
    """

    def __init__(self, baseline: Baseline, size: int, detectors: Iterable[Detector]) -> None:
        """The `detectors` move in, since any that stayed in an earlier pool would keep all of that alive."""
        self.baseline, model = baseline, Watch.start(baseline, 0)
        self._shared = [
            np.zeros((size, *(own := getattr(holder, name)).shape), own.dtype) for holder, name in model.arrays
        ]
        self._waiting = np.zeros((size, STRIDE, model.recent.rows.shape[1]), np.float32)
        self._waiting_slots, self._tallies = np.zeros((size, STRIDE), np.int32), np.zeros((size, 3), np.int64)
        self._latest, self._is_lent = np.full(size, np.nan), np.zeros(size, bool)
        self._indices: dict[Detector, int] = {}
        self._novel: dict[int, str] = {}
        self._lock = Lock()
        with self._lock:
            for detector in detectors:
                # Lending clears `detected`, which only the key's next rows may do. Such a key joins when they come.
                if not detector.state.detected:
                    self._lend(detector)
        self._most_novel = len(self._novel) + max(len(self._novel), _MOST_NOVEL)

    def has_room_for(self, detectors: Sequence[Detector | None]) -> bool:
        free = len(self._latest) - len(self._indices)
        fits = len(detectors) <= free or sum(each not in self._indices for each in detectors) <= free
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
        """Give detector k the rows order[ends[k] : ends[k + 1]]. Return a mask of those to be run one by one."""
        checks = Checks(batch, self.baseline, settings)
        bad, suspect = (np.logical_or.reduceat(each[order], ends[:-1]) for each in (batch.refused, checks.suspects()))
        # Usually a key is in the pool already, and these rows cannot change its schema signal.
        indices = np.array(
            [
                each.pool_index if each and each.pool is self and each.plain_schema == checks.names else -1
                for each in detectors
            ]
        )
        indices[bad | suspect], joining, schemas = -1, {}, {}
        for k in np.flatnonzero((indices < 0) & ~bad).tolist():
            detector = detectors[k]
            if detector and (schema := _quiet_schema(detector, checks, order[ends[k] : ends[k + 1]], suspect[k])):
                joining[k], schemas[k] = detector, schema
        rows, novel = batch.encode(self.baseline, 0)
        slots = self.baseline.slots(batch.wall_seconds(self.baseline, settings.time), len(batch))
        left = self._watch(indices, joining, order, ends, rows, slots, novel, times, silence)
        for k, detector in joining.items():
            if not left[k] and (watch := detector.unpooled.watch):
                watch.signals[Schema.name] = schemas[k]
                detector.plain_schema = None if schemas[k].tallies else schemas[k].appeared
        return left

    def _lend(self, detector: Detector) -> int:
        """Add a detector and return its index in the pool, or -1 if it is not quiet or has its own baseline."""
        if detector.pool is self:
            return self._indices[detector]
        state = detector.snapshot()
        if (
            state.baseline is not self.baseline
            or not (watch := state.watch)
            or not watch.is_quiet
            or not state.report_log.off
            or state.waits_for_a_time
        ):
            return -1
        index, recent = self._indices.setdefault(detector, len(self._indices)), watch.recent
        count = len(recent.waiting)
        for (holder, name), shared in zip(watch.arrays, self._shared, strict=True):
            if (own := getattr(holder, name)).base is not shared:
                shared[index] = own
                setattr(holder, name, shared[index])
        self._waiting[index, :count], self._waiting_slots[index, :count] = recent.waiting, recent.waiting_slots
        self._tallies[index], self._latest[index] = (
            (count, state.rows, recent.seen),
            np.nan if state.latest is None else state.latest,
        )
        self._novel |= recent.novel
        self._is_lent[index] = True
        state.detected, detector.pool, detector.pool_index, detector.plain_schema = False, self, index, None
        return index

    def give_back(self, detector: Detector, state: MonitorState) -> None:
        with self._lock:
            if detector.pool is self:
                self._complete(self._indices[detector], state)
                detector.pool, self._is_lent[self._indices[detector]] = None, False

    def _complete(self, index: int, state: MonitorState) -> None:
        assert state.watch is not None
        recent, latest = state.watch.recent, float(self._latest[index])
        count, state.rows, recent.seen = self._tallies[index].tolist()
        recent.waiting, recent.waiting_slots = (
            self._waiting[index, :count].copy(),
            self._waiting_slots[index, :count].copy(),
        )
        state.latest = None if np.isnan(latest) else latest
        if self._novel:
            recent.novel = self._novel
            recent.forget_labels(self.baseline)

    def _watch(
        self,
        indices: Array,
        others: Mapping[int, Detector],
        order: Array,
        ends: Array,
        rows: Array,
        slots: Array,
        novel: Mapping[int, str],
        times: Array,
        silence: float | None,
    ) -> Array:
        """Run the kernel on the keys with pool `indices`, and on the `others` that can join. Return which are left."""
        with self._lock:
            indices[list(others)] = [self._lend(detector) for detector in others.values()]
            # Another thread may have read a key's state, and so taken it back, since its index was found.
            indices[~self._is_lent[indices]] = -1
            refused = indices < 0
            if silence:
                own = times[order]
                newest, oldest = np.fmax.reduceat(own, ends[:-1]), np.fmin.reduceat(own, ends[:-1])
                # A key that may have expired within these rows is handled outside the pool.
                refused |= newest - np.fmin(oldest, self._latest[indices]) > silence
            self._novel |= novel
            running = *self._shared, self._waiting, self._waiting_slots, self._tallies
            baseline = self.baseline
            fixed = baseline.tables, running, baseline.scratch()[0], baseline.break_tables, baseline.scratch()[1]
            assert baseline.strange is not None
            kernel.watch_keys(rows, slots, order, ends, indices, *fixed, baseline.strange.tables, refused)
            if silence:
                self._latest[indices[~refused]] = np.fmax(self._latest[indices], newest)[~refused]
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
