"""One monitor for each value of a key column."""

import copy
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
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
from ..values import locate, match_names, plain
from .batch import Batch
from .columns import listing
from .events import DriftEvent
from .monitor import DriftMonitor
from .monitor_state import MonitorState
from .reference import sample_reference

#: The fewest rows of a reference that serve one key as its own.
_FEWEST_OWN = 200


@saved
@dataclass
class KeyedState:
    """`keys` holds running states, without the baseline where that is that of the key's template.

    The template is in `own`, if the key has a reference of its own, or else `shared`.
    """

    shared: MonitorState
    own: dict[str, MonitorState]
    keys: dict[str, MonitorState]


class KeyedMonitor(Model):
    """Watches each key's rows as a stream of their own.

    All keys share the `reference`, unless it has the key column and shows that they differ: then each
    has its own rows of it. A key without a reference learns one from its first rows.

    `monitors` maps each key so far, as text, to its `DriftMonitor`. Events carry the `key`, and count
    rows within it. A bad row, or one of a key beyond `max_keys`, is skipped with a warning, and never
    holds up other keys. `options` are those of `DriftMonitor`; `false_alarm_every` applies to each key,
    so to the rows of all keys together.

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
        self._own: dict[str, DriftMonitor] = {}
        self.monitors = {}
        if reference is not None:
            self._take_reference(*sample_reference(reference))

    def update(self, row: Row) -> DriftEvent | None:
        events = self.update_many(as_batch(row, None))
        return events[0] if events else None

    def update_many(self, rows: Rows) -> list[DriftEvent]:
        """Take rows of any keys, and return their events in the order of the rows that raised them."""
        return [event for _, event in self._update(rows, lambda error: warn(f"skipped {error}"))]

    def clone(self, new_params: dict[str, Any] | None = None, include_attributes: bool = False) -> Self:
        if new_params:
            next(iter(self._own.values()), self._shared)._state.check_refittable(self.reference, new_params)
            return type(self)(**self._get_params() | new_params)
        if include_attributes:
            return copy.deepcopy(self)
        clone = copy.copy(self)
        clone.reference, clone._shared, clone.monitors = self.reference, copy.copy(self._shared), {}
        return clone

    def _take_reference(self, sample: pa.Table, numbers: Array) -> None:
        """Share the reference, unless some key's own rows in it would be drift from the whole."""
        pooled = self._fitted(sample, numbers)
        places = _places_by_key(sample, self.key)
        unlike = [key for key, own in places.items() if len(places) > 1 and _strays(pooled, sample.take(own))]
        if not unlike:
            self._shared = pooled
            notices = pooled.notices
        else:
            for key, own in places.items():
                # A key whose rows make no reference learns one from the stream, as a new key does.
                with suppress(InputError):
                    self._own[key] = self._fitted(sample.take(own), numbers[own])
            notices = [
                f"the keys are not alike in the reference ({listing(unlike, 3)}), so each is watched against its own "
                f"rows there; a key with fewer than {_FEWEST_OWN} learns its reference from the stream",
                *list(dict.fromkeys(notice for each in self._own.values() for notice in each.notices))[:10],
            ]
        for notice in notices:
            warn(notice)

    def _fitted(self, sample: pa.Table, numbers: Array) -> DriftMonitor:
        template = self._shared._follower()
        template._take_reference(sample, numbers)
        return template

    def _template(self, key: str) -> DriftMonitor:
        return self._own.get(key, self._shared)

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
                self.monitors[name] = self._template(name)._follower()
            events = feed_key(self.monitors[name], batch, own, lambda error: reject(placed(error, places)))
            found += [(int(places[place]), replace(event, key=name)) for place, event in events]
        return sorted(found, key=lambda pair: pair[0])

    def _settings(self) -> dict[str, Any]:
        return {"key": self.key, "max_keys": self.max_keys} | self._shared._settings()

    def _get_params(self) -> dict[str, Any]:
        return {"reference": self.reference} | self._settings()

    def _snapshot(self) -> KeyedState:
        running = {key: each._snapshot().running(self._template(key)._state) for key, each in self.monitors.items()}
        return KeyedState(self._shared._state, {key: each._state for key, each in self._own.items()}, running)

    def _restore(self, state: KeyedState) -> None:
        if not isinstance(state, KeyedState):
            raise CheckpointError("the checkpoint is not that of a keyed monitor")
        given = {key: each._state.given for key, each in self._own.items()}
        if given and given != {key: each.given for key, each in state.own.items()}:
            raise CheckpointError("the checkpoint was made with another reference")
        self._shared._restore(state.shared)
        self._own = {key: copy.copy(self._shared) for key in state.own}
        for key, template in self._own.items():
            template._restore(state.own[key])
        self.monitors = {key: self._template(key)._follower(running) for key, running in state.keys.items()}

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


def _places_by_key(table: pa.Table, key: Hashable) -> dict[str, Array]:
    """The rows of each key that has enough for a reference of its own."""
    if match_names([str(key)], table.column_names) == [None]:
        return {}
    keys = _keys(table, key)
    codes, names = keys.indices.fill_null(-1).to_numpy(), keys.dictionary.to_pylist()
    ample = np.flatnonzero(np.bincount(codes[codes >= 0]) >= _FEWEST_OWN)
    return {names[code]: np.flatnonzero(codes == code) for code in ample}


def _strays(pooled: DriftMonitor, rows: pa.Table) -> bool:
    """Whether a monitor would spend over a third of these rows in drift."""
    monitor, drifting = pooled._follower(), []
    monitor.after_drift, monitor.time_column = "keep", None
    for places in np.array_split(np.arange(len(rows)), 12):
        monitor.update_many(rows.take(places))
        drifting.append(monitor.in_drift)
    return sum(drifting) > 4


def _keys(table: pa.Table, key: Hashable) -> pa.DictionaryArray:
    column = plain(table.column(locate([str(key)], table.column_names)[0]))
    try:
        text = pc.utf8_trim_whitespace(column.cast(pa.string()))
    except pa.ArrowException:
        raise InputError(f"keys must be text or numbers, not {column.type}", column=key) from None
    return pc.dictionary_encode(pc.if_else(pc.equal(text, ""), None, text))
