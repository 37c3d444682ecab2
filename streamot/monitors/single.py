"""The drift monitor."""

import copy
from collections.abc import Hashable, Iterable, Mapping, Sequence
from datetime import date, timedelta
from typing import Any, Self

from river import base

from ..drift.batch import Batch
from ..drift.events import DriftEvent
from ..drift.reference.diagnosis import AS_TIME_COLUMN
from ..drift.reference.sample import read_reference
from ..drift.settings import ARGUMENTS, Settings
from ..drift.signals.performance.estimator import Performance
from ..drift.signals.performance.labels import add_labels, performance_of
from ..drift.watching.detector import Detector
from ..drift.watching.state import MonitorState
from ..errors import warn
from ..kernels.jit import Array
from ..report.page import as_frame
from ..storage.model import Model, core_of
from ..tables.rows import Row, Rows, to_table
from ..tables.text_models import TextModel
from ..tables.time_column import is_time_index, with_indexes


class DriftMonitor(Model[Detector], base.DriftDetector):
    """Watches a stream of rows, and says when and how it changes.

    It reports two kinds of change. Drift is a departure from the reference: each row is transported to the reference,
    column by column and as a whole, and the monitor alarms when moving averages of that transport pass thresholds that
    were calibrated on the reference. A break is a sudden, large change from a column's own recent past, in all rows or
    in the rows of one common label.

    Parameters
    ----------
    reference
        Rows from a period when the data was healthy, in their order: a table, or an iterable of rows or batches of
        any length. With None, the monitor learns from the first `warm_up` rows of the stream.
    false_alarm_every
        The mean number of rows between alarms on a stream that does not change. With a `time_column`
        it may be a duration, such as "30d" or a timedelta, at the reference's rate of rows.
    seed
        Makes the thresholds, and so the events, repeatable.
    min_distance
        Shifts smaller than this, in reference standard deviations, raise no event. A dict gives each column its own,
        and under "*" that of the others.
    after_drift
        "keep" the reference and report recovery, or "relearn" it from the next `warm_up` rows.
    warm_up
        How many rows make a reference that is learned from the stream.
    columns, ignore
        Columns to monitor, or to leave out. By default: all but ids, counters and timestamps.
    time_column
        The rows' times. Daily and weekly cycles in the reference are expected, and events carry `time`.
        It may be a list, such as a date's column and a time's; or the name of a pandas index.
    time_format, time_zone
        A format such as "%d/%m/%Y %H:%M", if the reference cannot show it; and the zone whose clock the rows follow.
    exclude
        Stretches to leave out of the reference, as pairs of times or of row numbers: from, and up to.
    unique
        Columns of ids. It is an event if they repeat more than the reference's do.
    text
        Columns of free text, whose topics, length, case and script are watched. It needs streamot[text].
    text_model
        A model's name on Hugging Face, a folder, or a function from a list of texts to their vectors.
    text_examples
        Let whole texts into events, reports, profiles and checkpoints, as examples.
    prediction, target
        The column or columns with a model's output, and the reference's column of true labels. See `performance`.
    threshold
        A score above this predicts the positive class. The default is a half.
    row_id
        The column by which `add_labels` finds a label's row.
    max_loss
        Raise a "performance" event when accuracy falls, or the mean absolute error rises, by more than this.
        A dict such as {"recall": 0.05} gives bounds for other metrics.
    categories
        Columns of numbers that are labels, such as status codes.
    watch_volume
        Also learn the rate of rows by the `time_column`, and raise a "volume" event when the stream leaves it,
        and "volume_recovered" when it is back. Their `distance` is in standard deviations of the row count.
    alerts
        With "breaks", only breaks are events and set `in_drift`. "all" adds drift from the reference.
    settle_after
        A change that lasts for this number of rows, or for a duration such as "14d", is its column's new normal.
    rules
        For some columns, what must hold whatever the reference shows: a "min", a "max", a "max_blank" share, or the
        allowed "labels". As in {"price": {"min": 0, "max_blank": 0.01}}.
    holidays
        A country such as "US" or "DE-BY", or a list of dates. On those days only unusual values, broken rules and
        rows that cannot be monitored raise alarms. It needs a `time_column`.

    Examples
    --------
    >>> import numpy as np
    >>> rows = np.random.default_rng(0).normal(size=(5000, 3))
    >>> rows[4000:, 1] += 2
    >>> monitor = DriftMonitor(rows[:3000], seed=0)
    >>> [(event.kind, event.columns) for event in monitor.update_many(rows[3000:])]
    [('drift', [1])]
    >>> round(monitor.distance)
    2
    """

    _unsaved = ("reference",)

    def __init__(
        self,
        reference: Rows | Iterable[Rows] | None = None,
        false_alarm_every: float | str | timedelta = 100_000,
        seed: int | None = None,
        *,
        min_distance: float | Mapping[Hashable, float] = 0.0,
        after_drift: str = "keep",
        warm_up: int = 1000,
        columns: Sequence[Hashable] | None = None,
        ignore: Sequence[Hashable] | None = None,
        time_column: Hashable | Sequence[Hashable] | None = None,
        categories: Sequence[Hashable] | None = None,
        watch_volume: bool = False,
        alerts: str = "all",
        settle_after: int | str | timedelta | None = None,
        time_format: str | None = None,
        time_zone: str | None = None,
        exclude: Sequence[Sequence[Any]] | None = None,
        unique: Sequence[Hashable] | None = None,
        text: Sequence[Hashable] | None = None,
        text_model: TextModel = None,
        text_examples: bool = False,
        prediction: Hashable | Sequence[Hashable] | None = None,
        target: Hashable | None = None,
        threshold: float | None = None,
        row_id: Hashable | None = None,
        max_loss: float | Mapping[str, float] | None = None,
        rules: Mapping[Hashable, Mapping[str, Any]] | None = None,
        holidays: str | Iterable[str | date] | None = None,
    ) -> None:
        given = locals()
        self.reference = reference
        self._attach(Detector(Settings(**{name: given[name] for name in ARGUMENTS})))
        if reference is not None:
            self._core.take_reference(read_reference(with_indexes(reference, self._core.time)))
            self._core.announce()
            if time_column is None and is_time_index(getattr(reference, "index", None)):
                warn(f"the index looks like the rows' time: give its name, or 'index', {AS_TIME_COLUMN}")

    @property
    def drift_detected(self) -> bool:
        """Whether the last call of `update` or `update_many` raised a drift event."""
        return self._core.state.detected

    @property
    def in_drift(self) -> bool:
        """Whether an alarm about some column is open, and that column is not muted."""
        return self._core.in_drift

    @property
    def distance(self) -> float:
        """The distance from the last 512 rows to the reference, in its standard deviations; 0 before it is fitted."""
        return self._core.distance

    @property
    def column_distances(self) -> dict[Hashable, float]:
        """As `distance`, for each monitored column by itself."""
        return self._core.column_distances

    @property
    def n(self) -> int:
        """How many rows the monitor has been given."""
        return self._core.n

    @property
    def notices(self) -> list[str]:
        """The warnings about the reference, such as columns that were left out, and then the cycles found in it."""
        return self._core.notices

    @property
    def potential(self) -> Array:
        """The semi-discrete potential from the reference to its clusters, one number for each; empty until fitted."""
        return self._core.potential

    @property
    def performance(self) -> Performance:
        """How the model behind the `prediction` does on the latest rows: estimated, and measured if labels came."""
        return performance_of(self._core)

    def add_labels(self, labels: Rows) -> list[DriftEvent]:
        """Take the true labels of monitored rows, for `Performance.measured`.

        Parameters
        ----------
        labels
            A table with the `row_id` and `target` columns. It may come before or after its rows.

        Returns
        -------
        list of DriftEvent
            The events that these labels raise under `max_loss`.
        """
        return add_labels(self._core, to_table(labels))

    def update(self, row: Row) -> DriftEvent | None:  # type: ignore[override]
        """Monitor one row, and set `drift_detected` as river's detectors do.

        Parameters
        ----------
        row
            A dict, a sequence of d values, or a single number.

        Returns
        -------
        DriftEvent or None
            The event that this row raises, if any.
        """
        return self._core.update(row)

    def update_many(self, rows: Rows) -> list[DriftEvent]:
        """Monitor rows. The events do not depend on how the stream is cut into calls.

        Parameters
        ----------
        rows
            A table, or an array of shape (n, d).

        Returns
        -------
        list of DriftEvent
            The events that these rows raise, in order.
        """
        return self._core.update_many(Batch(with_indexes(rows, self._core.time), self._core.state.baseline))

    def accept(self, column: Hashable | None = None) -> list[DriftEvent]:
        """Declare a column's latest rows its new normal, which ends its incident.

        Parameters
        ----------
        column
            A column, or "volume" or "performance". By default, every open incident.

        Returns
        -------
        list of DriftEvent
            The events that end the incidents, for whoever was told of them. They are of the kind "settled".

        Examples
        --------
        >>> import numpy as np
        >>> random = np.random.default_rng(0)
        >>> monitor = DriftMonitor({"price": random.normal(40, 4, 3000)}, seed=0, alerts="breaks")
        >>> [event.kind for event in monitor.update_many({"price": random.normal(60, 4, 500)})]
        ['drift']
        >>> monitor.accept("price")[0].changes, monitor.in_drift
        (['price: accepted as the new normal'], False)
        """
        return self._core.accept(column)

    def mute(self, column: Hashable, until: int | str | date | timedelta) -> None:
        """Raise no alarm about a column for a while. It is still watched, and shown in the report.

        If it is still off when the time is up, the alarm comes then.

        Parameters
        ----------
        column
            A column, or "volume" or "performance".
        until
            A time such as "2026-03-01", a duration such as "2d", or a number of rows; 0 ends a mute. Times are those of
            the `time_column`, or without one those of this machine's clock.
        """
        self._core.mute(column, until)

    def relearn(self) -> None:
        """Accept the stream as it is now: its next `warm_up` rows become the reference."""
        self._core.relearn()

    def _repr_html_(self) -> str:
        return as_frame(self)

    def clone(self, new_params: dict[str, Any] | None = None, include_attributes: bool = False) -> Self:
        """Make a monitor that has seen no rows. It shares the fitted reference, so it costs little.

        Parameters
        ----------
        new_params
            Settings to change, by name. The reference is then fitted again.
        include_attributes
            Whether to copy the running state too, as in river.

        Returns
        -------
        DriftMonitor
            The new monitor.
        """
        state = self._core.state
        if include_attributes and not new_params:
            return copy.deepcopy(self)
        params = self._get_params()
        if not new_params and (baseline := state.given_baseline):
            if "reference" in params:
                params["reference"] = None
            clone = type(self)(**params)
            clone.reference = self.reference
            core_of(clone).adopt(MonitorState(state.seed, state.given))
            core_of(clone).install(baseline)
            return clone
        state.check_refittable(self.reference, new_params or {})
        return type(self)(**params | (new_params or {}))
