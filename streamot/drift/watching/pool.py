"""The running states of quiet keys that share a baseline, side by side, so that one kernel call serves them all."""

from collections.abc import Iterable, Mapping, Sequence
from threading import Lock

import numpy as np

from ...kernels.features import TICK
from ...kernels.jit import Array
from ..reference.baseline import Baseline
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
        self._waiting = np.zeros((size, TICK, model.recent.shape[1]), np.float32)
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

    def seats_of(self, detectors: Sequence[Detector | None], names: dict[str, int]) -> Array:
        """Those of the detectors that are lent, and whose schemas have met just these columns; -1 for the others."""
        return np.array(
            [each.seat if each and each.pool is self and each.plain_schema == names else -1 for each in detectors]
        )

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
        ):
            return -1
        seat, count = self._seats.setdefault(detector, len(self._seats)), len(watch.waiting)
        for (holder, name), shared in zip(watch.arrays, self._shared, strict=True):
            if (own := getattr(holder, name)).base is not shared:
                shared[seat] = own
                setattr(holder, name, shared[seat])
        self._waiting[seat, :count], self._waiting_slots[seat, :count] = watch.waiting, watch.waiting_slots
        self._tallies[seat], self._latest[seat] = (
            (count, state.rows, watch.seen),
            np.nan if state.latest is None else state.latest,
        )
        self._novel |= watch.novel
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
        watch, latest = state.watch, float(self._latest[seat])
        count, state.rows, watch.seen = self._tallies[seat].tolist()
        watch.waiting, watch.waiting_slots = (
            self._waiting[seat, :count].copy(),
            self._waiting_slots[seat, :count].copy(),
        )
        state.latest = None if np.isnan(latest) else latest
        if self._novel:
            watch.novel = self._novel
            watch.forget_labels(self.baseline)

    def watch(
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
        """Give key k the rows order[ends[k] : ends[k + 1]]. Return which must take theirs by themselves.

        A key is known by one of the `seats`, or is among the `others`, which are lent now if they can be.
        """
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
            fixed = baseline.tables, running, baseline.scratch(), baseline.break_tables, baseline.tracks.scratch()
            kernel.watch_keys(rows, slots, order, ends, seats, *fixed, refused)
            if silence:
                self._latest[seats[~refused]] = np.fmax(self._latest[seats], newest)[~refused]
            return refused
