"""The core of `KeyedMonitor`: a detector for each key, which gets that key's rows."""

import copy
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import partial
from typing import Any, Self

import numpy as np
import pyarrow as pa

from ...errors import CheckpointError, InputError, check_number
from ...kernels.jit import Array
from ...storage.model import Core, around, core_of
from ...storage.older.monitors import is_unchecked
from ...storage.schemas import saved
from ...tables.columns import listing
from ...tables.faults import placed
from ...tables.rows import Rows
from ...tables.times import duration_seconds, duration_text
from ..batch import Batch
from ..episodes import Episodes, wall_seconds
from ..events import BREAK, DRIFT, SETTLED_KIND, STREAM_RECOVERED, DriftEvent
from ..reference.sample import Reference
from ..settings import FREE
from ..signals.performance.labels import add_labels_of_keys, claim_early_labels
from ..signals.performance.ledger import EarlyLabels
from ..signals.registry import ALARMS, OF_THE_STREAM
from .detector import Detector
from .expiry import LastSeen, row_times
from .key_references import fit_keys
from .keyless import Keyless
from .pool import Pool
from .routing import Reject, by_key, feed_key, has_keys, key_columns, key_texts, sorted_by_key
from .state import MonitorState

#: A batch with fewer keys than this is just as fast without the pool.
_FEWEST_POOLED = 16
#: The most episodes kept for the report, over all keys.
_MOST_EPISODES = 1000
#: The kind of an internal event that is never sent. It ends an expired key's episodes, in order with other events.
_EXPIRED = "expired"


@saved("KeyedState", last_seen="hearing")
@dataclass
class KeyedState:
    """`keys` holds running states, without the baseline where that is that of the key's template.

    The template is in `own`, if the key has a reference of its own, or else `shared`.
    """

    shared: MonitorState
    own: dict[str, MonitorState]
    keys: dict[str, MonitorState]
    last_seen: LastSeen = field(default_factory=LastSeen)
    episodes: Episodes = field(default_factory=Episodes)
    keyless: Keyless = field(default_factory=Keyless)
    #: Labels that no key's rows have claimed.
    early: EarlyLabels = field(default_factory=EarlyLabels)


class KeyedDetector(Core):
    """`shared` holds the settings of every key, and the reference of those that have none in `own`."""

    kind, free_settings = "KeyedMonitor", FREE

    def __init__(self, key: Any, max_keys: int, shared: Detector, expire_after: str | timedelta | None) -> None:
        check_number("max_keys", max_keys, 1, whole=True)
        if not (names := key_columns(key)):
            raise InputError("key must name at least one column")
        self.key, self.max_keys, self.shared = names if len(names) > 1 else names[0], max_keys, shared
        self.expire_after = None if expire_after is None else duration_text("expire_after", expire_after)
        shared.change(apart=tuple(names))
        self.forget_history()
        self.own: dict[str, Detector] = {}
        #: Each key's `DriftMonitor`. Users hold this very dict, and may remove keys from it.
        self.monitors: dict[str, Any] = {}

    @property
    def detectors(self) -> dict[str, Detector]:
        return {key: core_of(monitor) for key, monitor in self.monitors.items()}

    @property
    def severities(self) -> dict[Hashable, str]:
        """The columns that have an incident in some key, with the worst severity."""
        found = [pair for each in self.detectors.values() for pair in each.severities.items()]
        return dict(sorted(found, key=lambda pair: pair[1] == BREAK))

    def ranked(self) -> list[tuple[str, float]]:
        """Each key with its distance: those in drift first, and then by distance."""
        found = [(key, each.is_off, each.distance) for key, each in self.detectors.items()]
        return [(key, distance) for key, _, distance in sorted(found, key=lambda each: (not each[1], -each[2]))]

    def fresh(self) -> Self:
        """A copy with the same references that has seen no rows."""
        fresh = copy.copy(self)
        fresh.shared, fresh.monitors = copy.copy(self.shared), {}
        fresh.forget_history()
        return fresh

    def forget_history(self) -> None:
        self._last_seen, self.episodes, self.keyless = LastSeen(), Episodes(), Keyless()
        self._refusals, self._early = list[InputError](), EarlyLabels()
        self._pool: Pool | None = None

    @property
    def silence(self) -> float | None:
        """Seconds after which a key expires."""
        return None if self.expire_after is None else duration_seconds("expire_after", self.expire_after)

    def configure(self, name: str, value: Any) -> None:
        if name in ("key", "max_keys"):
            super().configure(name, value)
        elif name in FREE:
            for detector in (self.shared, *self.own.values(), *self.detectors.values()):
                detector.configure(name, value)

    def accept(self, column: Hashable | None, key: Hashable | None = None) -> list[DriftEvent]:
        events = list[DriftEvent]()
        for name, detector in self._chosen(key).items():
            if own := detector.accept(column):
                subjects = [
                    each for event in own for each in event.columns or [event.kind.removesuffix(STREAM_RECOVERED)]
                ]
                self.episodes.accept(list(map(str, subjects)), detector.n, None, name)
                events += [replace(event, key=name) for event in own]
        return events

    def mute(self, column: Hashable, until: Any, key: Hashable | None = None) -> None:
        done = [detector.mute(column, until) for detector in self._chosen(key).values()]
        if done:
            self.episodes.note_decision(0, None, done[0] + (", in every key" if key is None else f", in {key!r}"))

    def _chosen(self, key: Hashable | None) -> dict[str, Detector]:
        if key is not None and str(key) not in self.monitors:
            raise InputError(f"there is no key {key!r:.60}; there are {listing(list(self.monitors))}")
        return self.detectors if key is None else {str(key): core_of(self.monitors[str(key)])}

    @property
    def in_break(self) -> bool:
        return any(each.in_break for each in self.detectors.values())

    @property
    def is_off(self) -> bool:
        return self.keyless.incidents.alarming or any(each.is_off for each in self.detectors.values())

    def take_reference(self, reference: Reference) -> None:
        self.shared, self.own = fit_keys(self.shared, self.key, reference)

    def template(self, key: str) -> Detector:
        return self.own.get(key, self.shared)

    def update_many(self, rows: Rows, reject: Reject) -> list[tuple[int, DriftEvent]]:
        """Return the events, each with the index of its row in the batch."""
        baseline = self.shared.state.baseline
        batch = Batch(rows, baseline)
        if not len(batch):
            return []
        keys, places = key_texts(batch.table, self.key, strict=not self.monitors), np.arange(len(batch))
        timed = next((each.state.baseline for each in (self.shared, *self.own.values()) if each.state.baseline), None)
        times = row_times(batch, self.shared.time, timed) if self.expire_after else np.empty(0)
        ids = batch.ids(str(self.shared.config.row_id)) if self._early.ids.size else None
        if baseline and self.shared.config.after_drift == "keep":
            # Encoded once for all keys, which would otherwise each pay Arrow's fixed costs.
            batch.sift(baseline, reject, every_row=bool(self.monitors))
        found = self._route(batch, keys, times, places, reject)
        found += [(len(batch) - 1, event) for event in self.keyless.take(self._refusals, len(batch))]
        self._refusals = []
        if ids is not None:
            found += [(len(batch) - 1, event) for event in claim_early_labels(self.detectors, self._early, ids, keys)]
        return self._noted(sorted(found, key=lambda pair: pair[0]))

    def add_labels(self, table: pa.Table) -> list[DriftEvent]:
        keys = key_texts(table, self.key) if has_keys(table, self.key) and len(table) else None
        return add_labels_of_keys(self.shared, self.own, self.detectors, self._early, table, keys)

    def skip(self, error: InputError, count: int) -> list[DriftEvent]:
        """Take note of `count` records that could not be read, and so have no key."""
        events = self.keyless.take([InputError(error.cause, range(count), error.column)], count)
        return [event for _, event in self._noted([(0, event) for event in events])]

    def _noted(self, events: list[tuple[int, DriftEvent]]) -> list[tuple[int, DriftEvent]]:
        for _, event in events:
            self._note(event)
        return [(place, event) for place, event in events if event.kind != _EXPIRED]

    def _note(self, event: DriftEvent) -> None:
        """Log an event. Keys have no report logs, so an episode lasts from an alarm to the event that ends it."""
        time = wall_seconds(event.time, self.template(str(event.key)).state.baseline)
        if signal := OF_THE_STREAM.get(event.kind.removesuffix(STREAM_RECOVERED)):
            if signal.has_episodes:
                self.episodes.note_stream(event, time, _MOST_EPISODES)
        elif event.kind == DRIFT:
            self.episodes.open(event, time, _MOST_EPISODES)
            if self.shared.config.after_drift == "relearn":
                self._end_episodes(str(event.key), event.row, time, settled=True)
        elif event.kind == _EXPIRED:
            self._end_episodes(str(event.key), event.row, None)
        elif event.kind == SETTLED_KIND:
            self.episodes.settle(event, time)
        else:
            self.episodes.close(DRIFT, event.onset, time, event.key)

    def _end_episodes(self, key: str, row: int, time: float | None, settled: bool = False) -> None:
        """End the episodes of a key that starts afresh, since it will send no event that ends them."""
        for episode in (each for kind in ALARMS for each in self.episodes.unclosed(kind, key)):
            episode.settled = settled
            episode.finish(row, time, closed=True)

    def take_over(self, earlier: KeyedState) -> None:
        """Continue from an `earlier` state that had other references, under this fresh monitor's references."""
        self._last_seen, self.episodes = earlier.last_seen, earlier.episodes
        for key, running in earlier.keys.items():
            self.monitors[key] = around(detector := self.template(key).follower())
            detector.take_over(running, earlier.own.get(key, earlier.shared).baseline)
            if not detector.in_drift:
                self._end_episodes(key, running.rows, None)

    def _route(
        self, batch: Batch, keys: pa.DictionaryArray, times: Array, places: Array, reject: Reject
    ) -> list[tuple[int, DriftEvent]]:
        names, order, ends = sorted_by_key(keys, places)
        silence, found = self.silence, list[tuple[int, DriftEvent]]()
        if silence and (cut := self._cut(names, len(places))) < len(places):
            parts = places[:cut], places[cut:]
            return [each for part in parts for each in self._route(batch, keys, times, part, reject)]
        self._admit(names, order[ends[:-1]])
        detectors = [None if each is None else core_of(each) for each in map(self.monitors.get, names)]
        for index in self._left_by_pool(detectors, batch, order, ends, times):
            name, detector, own = names[index], detectors[index], order[ends[index] : ends[index + 1]]
            if detector is None:
                reject(refusal := self._refusal(name, own))
                self._refusals.append(refusal)
                continue
            expire = partial(_mark_expiry, found, name)
            events = feed_key(detector, batch, own, reject, self.template(name), times, silence, expire)
            found += [(place, replace(event, key=name)) for place, event in events]
        if silence:
            last_rows = zip(names, (order[ends[1:] - 1] - places[0]).tolist(), strict=True)
            heard = {name: row for name, row in last_rows if name in self.monitors}
            for name in self._last_seen.silent_after(times[places], heard, silence):
                if name in self.monitors and not self._last_seen.spares(
                    name, core_of(self.monitors[name]).state.latest, silence
                ):
                    _mark_expiry(found, name, int(places[-1]), self.monitors.pop(name).n)
        return found

    def _cut(self, names: list[str], count: int) -> int:
        """How many of these rows to take before a check for silent keys.

        All checks but the last can be left out, unless they decide which keys find room.
        """
        if not (checks := self._last_seen.checks_among(count)):
            return count
        is_crowded = len(self.monitors) + sum(name not in self.monitors for name in names) > self.max_keys
        return checks[(len(checks) - 1) // 2 if is_crowded else -1]

    def _admit(self, names: list[str], first_rows: Array) -> None:
        """New keys get monitors in the order in which they came, while there is room."""
        new = sorted((first_rows[index], name) for index, name in enumerate(names) if name not in self.monitors)
        for _, name in new[: max(self.max_keys - len(self.monitors), 0)]:
            self.monitors[name] = around(self.template(name).follower())

    def _left_by_pool(
        self, detectors: list[Detector | None], batch: Batch, order: Array, ends: Array, times: Array
    ) -> Iterable[int]:
        """Process the quiet keys' rows together in the pool, and return the indices of the other keys."""
        shared, baseline, everyone = self.shared, self.shared.state.baseline, range(len(detectors))
        if len(detectors) < _FEWEST_POOLED or not baseline or shared.config.after_drift != "keep":
            return everyone
        if not (watch := shared.state.watch) or not watch.is_quiet or shared.config.holidays or not baseline.strange:
            return everyone
        if any(signal.needs_batch(shared.config) for signal in watch.signals.values()):
            return everyone
        try:
            if shared.time:
                batch.times(shared.time)
        except InputError:
            return everyone
        if not (self._pool and self._pool.baseline is baseline and self._pool.has_room_for(detectors)):
            watching = [each for each in self.detectors.values() if each.state.watch]
            self._pool = Pool(baseline, len(self.monitors) * 3 // 2 + len(detectors), watching)
        left = self._pool.take(detectors, batch, shared.config, order, ends, times, self.silence)
        return np.flatnonzero(left).tolist()

    def _refusal(self, name: str, places: Array) -> InputError:
        cause = f"{name[:60]!r} is beyond the limit of {self.max_keys:,} keys"
        return InputError(cause, places.tolist(), self.shared.config.apart[0])

    def check(self, table: pa.Table) -> None:
        """Raise an error for rows that `update_many` would skip, if that can be known beforehand."""
        batch, room = Batch(table, None), self.max_keys - len(self.monitors)
        for name, own in by_key(key_texts(table, self.key, strict=not self.monitors), np.arange(len(table))):
            room -= name not in self.monitors
            if name not in self.monitors and room < 0 and not self.expire_after:
                raise self._refusal(name, own)
            detector = core_of(self.monitors[name]) if name in self.monitors else self.template(name)
            try:
                if detector.state.baseline:
                    batch.subset(own).encoded(detector.state.baseline)
            except InputError as error:
                raise placed(error, own) from None

    def settings(self) -> dict[str, Any]:
        return {"key": self.key, "max_keys": self.max_keys, "expire_after": self.expire_after} | self.shared.settings()

    def snapshot(self) -> KeyedState:
        running = {key: each.snapshot().running(self.template(key).state) for key, each in self.detectors.items()}
        return KeyedState(
            self.shared.state,
            {key: each.state for key, each in self.own.items()},
            running,
            self._last_seen,
            self.episodes,
            self.keyless,
            self._early,
        )

    def restore(self, state: KeyedState) -> None:
        if not isinstance(state, KeyedState):
            raise CheckpointError("the checkpoint is not that of a keyed monitor")
        same = self.own.keys() == state.own.keys() and all(
            each.state.is_source_of(state.own[key]) for key, each in self.own.items()
        )
        # Whether keys get their own references can differ between releases.
        if self.own and not same and not is_unchecked(state.shared):
            raise CheckpointError("the checkpoint was made with another reference")
        for key, running in state.keys.items():
            # These were watched under the fits that were saved with them.
            if not is_unchecked(running) and (baseline := state.own.get(key, state.shared).given_baseline):
                running.fit = baseline.fit_digest
        blank = Detector(self.shared.config)
        self.own = {key: copy.copy(self.own.get(key, blank)) for key in state.own}
        self.shared = blank.follower() if state.own and is_unchecked(state.shared) else self.shared
        for template, stored in [(self.shared, state.shared), *((self.own[key], state.own[key]) for key in self.own)]:
            template.restore(stored)
        self._last_seen, self.episodes, self.keyless = state.last_seen, state.episodes, state.keyless
        self._early = state.early
        self.monitors = {key: around(self.template(key).follower(running)) for key, running in state.keys.items()}


def _mark_expiry(found: list[tuple[int, DriftEvent]], key: str, place: int, rows: int) -> None:
    found.append((place, DriftEvent(_EXPIRED, rows, rows, 0.0, [], key=key)))
