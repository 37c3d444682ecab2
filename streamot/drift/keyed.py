"""One monitor for each value of a key column."""

import copy
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import CheckpointError, InputError, check_number, warn
from ..faults import placed, without_bad_rows
from ..kernels.jit import Array
from ..model import Model
from ..rows import Row, Rows, as_batch
from ..state import saved
from ..values import locate, plain
from .batch import Batch
from .events import DriftEvent
from .monitor import DriftMonitor
from .monitor_state import MonitorState


@saved
@dataclass
class KeyedState:
    """`keys` holds running states, without the baseline where that is the shared one."""

    shared: MonitorState
    keys: dict[str, MonitorState] = field(default_factory=dict)


class KeyedMonitor(Model):
    """Watches each key's rows as a stream of their own.

    `monitors` maps each key seen so far to its `DriftMonitor`. With a `reference`, all keys share it;
    without one, each learns its own from its first rows. Events carry the `key` as text, and count rows
    within it. A bad row, or one of a key beyond `max_keys`, is skipped with a warning, and never holds
    up other keys. `options` are those of `DriftMonitor`; `false_alarm_every` applies to each key, so to
    the rows of all keys together.

    Examples
    --------
    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> monitor = KeyedMonitor("shop", {"price": random.normal(40, 4, 3000)}, seed=0)
    >>> rows = {"shop": ["north", "south"] * 300, "price": random.normal([40, 47] * 300, 4)}
    >>> [(event.key, event.kind) for event in monitor.update_many(rows)]
    [('south', 'drift')]
    """

    monitors: dict[str, DriftMonitor]

    def __init__(
        self, key: Hashable, reference: Rows | Iterable[Rows] | None = None, *, max_keys: int = 10_000, **options: Any
    ) -> None:
        check_number("max_keys", max_keys, 1, whole=True)
        self.key, self.reference, self.max_keys = key, reference, max_keys
        self._shared = DriftMonitor(**options)
        self._shared._apart = (key,)
        if reference is not None:
            self._shared._take_reference(reference)
        self.monitors = {}

    def update(self, row: Row) -> DriftEvent | None:
        events = self.update_many(as_batch(row, None))
        return events[0] if events else None

    def update_many(self, rows: Rows) -> list[DriftEvent]:
        """Take rows of any keys, and return their events in the order of the rows that raised them."""
        return [event for _, event in self._update(rows, lambda error: warn(f"skipped {error}"))]

    def clone(self, new_params: dict[str, Any] | None = None, include_attributes: bool = False) -> Self:
        if new_params:
            self._shared._state.check_refittable(self.reference, new_params)
            return type(self)(**self._get_params() | new_params)
        if include_attributes:
            return copy.deepcopy(self)
        clone = copy.copy(self)
        clone.reference, clone._shared, clone.monitors = self.reference, copy.copy(self._shared), {}
        return clone

    def _update(self, rows: Rows, reject: Callable[[InputError], None]) -> list[tuple[int, DriftEvent]]:
        """Events, each with the place of its row."""
        baseline = self._shared._state.baseline
        batch = Batch(rows, baseline)
        if not len(batch):
            return []
        keys = _keys(batch.table, self.key)
        places = np.arange(len(batch))
        if baseline and self._shared.after_drift == "keep":
            # Encoded once for all keys, which would otherwise each pay Arrow's fixed costs.
            sound, places = without_bad_rows(lambda at: batch.subset(at).encoded(baseline), places, reject)
            batch = sound or batch
        codes = keys.indices.fill_null(-1).to_numpy()[places]
        order = np.argsort(codes, kind="stable")
        names, found = keys.dictionary.to_pylist(), []
        for own in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(order) else []:
            name = names[codes[own[0]]] if codes[own[0]] >= 0 else None
            if name is None or (name not in self.monitors and len(self.monitors) >= self.max_keys):
                cause = (
                    "the key is blank"
                    if name is None
                    else f"{name[:60]!r} is beyond the limit of {self.max_keys:,} keys"
                )
                reject(InputError(cause, places[own].tolist(), self.key))
                continue
            if name not in self.monitors:
                self.monitors[name] = self._shared._follower()
            events = feed_key(self.monitors[name], batch, own, lambda error: reject(placed(error, places)))
            found += [(int(places[place]), replace(event, key=name)) for place, event in events]
        return sorted(found, key=lambda pair: pair[0])

    def _settings(self) -> dict[str, Any]:
        return {"key": self.key, "max_keys": self.max_keys} | self._shared._settings()

    def _get_params(self) -> dict[str, Any]:
        return {"reference": self.reference} | self._settings()

    def _snapshot(self) -> KeyedState:
        shared = self._shared._snapshot()
        return KeyedState(shared, {key: each._snapshot().running(shared) for key, each in self.monitors.items()})

    def _restore(self, state: KeyedState) -> None:
        if not isinstance(state, KeyedState):
            raise CheckpointError("the checkpoint is not that of a keyed monitor")
        self._shared._restore(state.shared)
        self.monitors = {key: self._shared._follower(running) for key, running in state.keys.items()}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"reference": None}


def feed_key(
    monitor: DriftMonitor, batch: Batch, places: Array, reject: Callable[[InputError], None]
) -> list[tuple[int, DriftEvent]]:
    """Give one key's rows to its monitor, whatever is wrong with them; return events with their rows' places."""
    start = monitor.n
    try:
        events, places = without_bad_rows(lambda at: monitor._update(batch.subset(at)), places, reject)
    except InputError as error:
        reject(InputError(error.cause, places.tolist(), error.column))
        return []
    return [(int(places[event.row - start]), event) for event in events or []]


def _keys(table: pa.Table, key: Hashable) -> pa.DictionaryArray:
    column = plain(table.column(locate([str(key)], table.column_names)[0]))
    try:
        text = pc.utf8_trim_whitespace(column.cast(pa.string()))
    except pa.ArrowException:
        raise InputError(f"keys must be text or numbers, not {column.type}", column=key) from None
    return pc.dictionary_encode(pc.if_else(pc.equal(text, ""), None, text))
