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
    """Watches the rows of each key, such as each shop or device, as a stream of their own.

    Events carry the `key`, and count rows within it. A bad row is skipped with a warning, so that it never holds up
    other keys.

    Parameters
    ----------
    key
        A column, or a list of columns whose values are joined as in "north/3". A blank key is the key "".
    reference
        As for `DriftMonitor`. All keys share it, unless it has the key column and shows that the keys differ: then each
        key gets its own rows of it. A key without a reference learns one from its first rows.
    max_keys
        The most keys that are watched. Rows of further keys are skipped with a warning.
    expire_after
        A key that is silent for this long, such as "7d", is forgotten, and starts afresh if it returns. Silence is
        measured in the `time_column`, or without one by when the rows arrive.
    **options
        The settings of `DriftMonitor`. `false_alarm_every` applies to each key, and so to the rows of all keys
        together.

    Examples
    --------
    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> monitor = KeyedMonitor("shop", {"price": random.normal(40, 4, 3000)}, seed=0)
    >>> rows = {"shop": ["north", "south"] * 300, "price": random.normal([40, 47] * 300, 4)}
    >>> [(event.key, event.kind) for event in monitor.update_many(rows)]
    [('south', 'drift')]
    >>> monitor.monitors["north"].in_drift
    False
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
        """Each key's `DriftMonitor`, by the key as text."""
        return self._core.monitors

    def update(self, row: Row) -> DriftEvent | None:
        """Monitor one row.

        Parameters
        ----------
        row
            A dict that holds the key.

        Returns
        -------
        DriftEvent or None
            The event that this row raises, if any.
        """
        events = self.update_many(as_batch(with_indexes(row, self._core.shared.time), None))
        return events[0] if events else None

    def update_many(self, rows: Rows) -> list[DriftEvent]:
        """Monitor rows of any keys.

        Parameters
        ----------
        rows
            A table that holds the key column.

        Returns
        -------
        list of DriftEvent
            The events that these rows raise, in order.
        """
        rows = with_indexes(rows, self._core.shared.time)
        return [event for _, event in self._core.update_many(rows, lambda error: warn(f"skipped {error}"))]

    def add_labels(self, labels: Rows) -> list[DriftEvent]:
        """Take the true labels of monitored rows.

        Parameters
        ----------
        labels
            A table with the `row_id` and `target` columns. Without the key column, ids must be unique among all keys.

        Returns
        -------
        list of DriftEvent
            The events that these labels raise under `max_loss`.
        """
        return self._core.add_labels(to_table(labels))

    def accept(self, column: Hashable | None = None, key: Hashable | None = None) -> list[DriftEvent]:
        """Declare a column's latest rows its new normal, which ends its incident.

        Parameters
        ----------
        column
            A column, or "volume" or "performance". By default, every open incident.
        key
            The one key that this applies to. By default, all that are watched.

        Returns
        -------
        list of DriftEvent
            The "settled" events that end the incidents.
        """
        return self._core.accept(column, key)

    def mute(self, column: Hashable, until: int | str | date | timedelta, key: Hashable | None = None) -> None:
        """Raise no alarm about a column for a while. It is still watched, and shown in the report.

        Parameters
        ----------
        column
            A column, or "volume" or "performance".
        until
            As for `DriftMonitor.mute`. Rows are counted within each key.
        key
            The one key that this applies to. By default, all that are watched.
        """
        self._core.mute(column, until, key)

    def __repr__(self) -> str:
        """River's would look for an attribute named `options`."""
        settings = "".join(f"\n  {name}={value!r}" for name, value in self._core.settings().items())
        return f"{type(self).__name__} ({settings}\n)"

    def _repr_html_(self) -> str:
        return as_frame(self)

    def clone(self, new_params: dict[str, Any] | None = None, include_attributes: bool = False) -> Self:
        """Make a monitor that has seen no rows. It shares the fitted references, so it costs little.

        Parameters
        ----------
        new_params
            Settings to change, by name. The reference is then fitted again.
        include_attributes
            Whether to copy the running state too, as in river.

        Returns
        -------
        KeyedMonitor
            The new monitor.
        """
        if new_params:
            next(iter(self._core.own.values()), self._core.shared).state.check_refittable(self.reference, new_params)
            return type(self)(**self._get_params() | new_params)
        if include_attributes:
            return copy.deepcopy(self)
        return sibling(self, self._core.fresh())

    def _get_params(self) -> dict[str, Any]:
        return {"reference": self.reference} | self._core.settings()
