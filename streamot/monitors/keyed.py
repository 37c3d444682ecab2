"""One monitor for each value of a key column."""

import copy
from collections.abc import Hashable, Iterable, Sequence
from datetime import date, timedelta
from typing import Any, Self

from ..drift.events import DriftEvent
from ..drift.reference.sample import read_reference
from ..drift.watching.keys import KeyedDetector
from ..errors import warn
from ..report.page import as_frame
from ..storage.model import Model, core_of, sibling
from ..tables.rows import Row, Rows, as_batch, to_table
from ..tables.time_column import with_indexes
from .single import DriftMonitor


class KeyedMonitor(Model[KeyedDetector]):
    """Watches each key's rows as a stream of their own.

    All keys share the `reference`, unless it has the key column and shows that they differ: then each
    has its own rows of it. A key without a reference learns one from its first rows.

    The `key` may be several columns, whose values are then joined as in "north/3". A blank key is the key "".

    `monitors` maps each key so far, as text, to its `DriftMonitor`. Events carry the `key`, and count
    rows within it. A bad row, or one of a key beyond `max_keys`, is skipped with a warning, and never
    holds up other keys. `options` are those of `DriftMonitor`; `false_alarm_every` applies to each key,
    so to the rows of all keys together.

    A key that is silent for longer than `expire_after`, such as "7d", is forgotten, and starts afresh if it
    returns. Silence is measured in the `time_column`, or without one by when the rows arrive.

    Examples
    --------
    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> monitor = KeyedMonitor("shop", {"price": random.normal(40, 4, 3000)}, seed=0)
    >>> rows = {"shop": ["north", "south"] * 300, "price": random.normal([40, 47] * 300, 4)}
    >>> [(event.key, event.kind) for event in monitor.update_many(rows)]
    [('south', 'drift')]
    """

    _unsaved = ("reference",)

    def __init__(
        self,
        key: Hashable | Sequence[Hashable],
        reference: Rows | Iterable[Rows] | None = None,
        *,
        max_keys: int = 10_000,
        expire_after: str | timedelta | None = None,
        **options: Any,
    ) -> None:
        self.reference = reference
        self._attach(KeyedDetector(key, max_keys, core_of(DriftMonitor(**options)), expire_after))
        if reference is not None:
            self._core.take_reference(read_reference(with_indexes(reference, self._core.shared.time)))

    @property
    def monitors(self) -> dict[str, DriftMonitor]:
        return self._core.monitors

    def update(self, row: Row) -> DriftEvent | None:
        events = self.update_many(as_batch(with_indexes(row, self._core.shared.time), None))
        return events[0] if events else None

    def update_many(self, rows: Rows) -> list[DriftEvent]:
        """Take rows of any keys, and return their events in the order of the rows that raised them."""
        rows = with_indexes(rows, self._core.shared.time)
        return [event for _, event in self._core.update_many(rows, lambda error: warn(f"skipped {error}"))]

    def add_labels(self, labels: Rows) -> list[DriftEvent]:
        """As for a `DriftMonitor`. Without the key's column, the ids must be unique among all keys."""
        return self._core.add_labels(to_table(labels))

    def accept(self, column: Hashable | None = None, key: Hashable | None = None) -> list[DriftEvent]:
        """As for a `DriftMonitor`, in one `key` or by default in all."""
        return self._core.accept(column, key)

    def mute(self, column: Hashable, until: int | str | date | timedelta, key: Hashable | None = None) -> None:
        """As for a `DriftMonitor`, in one `key` or by default in all that are watched. Rows are each key's own."""
        self._core.mute(column, until, key)

    def __repr__(self) -> str:
        """River's would look for an attribute named `options`."""
        settings = "".join(f"\n  {name}={value!r}" for name, value in self._core.settings().items())
        return f"{type(self).__name__} ({settings}\n)"

    def _repr_html_(self) -> str:
        return as_frame(self)

    def clone(self, new_params: dict[str, Any] | None = None, include_attributes: bool = False) -> Self:
        if new_params:
            next(iter(self._core.own.values()), self._core.shared).state.check_refittable(self.reference, new_params)
            return type(self)(**self._get_params() | new_params)
        if include_attributes:
            return copy.deepcopy(self)
        return sibling(self, self._core.fresh())

    def _get_params(self) -> dict[str, Any]:
        return {"reference": self.reference} | self._core.settings()
