"""A monitor's settings, checked, and what follows from them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import lru_cache
from typing import Any

from ...errors import InputError, check_number, check_optional
from ...storage.model import Core, settled_seed
from ...tables.columns import listing
from ...tables.summaries import TextSettings
from ...tables.text_models import TextModel
from ...tables.time_column import TimeColumn
from ...tables.times import duration_seconds, duration_text
from ..performance.outputs import ModelSettings
from ..reference.baseline import FEWEST_ROWS, Baseline
from ..reference.stretches import checked_spans
from ..signals.base import Policy
from .fitting import Fitting
from .state import MonitorState

#: The name under which `min_distance` gives that of all columns that it does not name.
_OTHER_COLUMNS = "*"


class Settings(Core):
    """The part of a `Detector` that does not change with its rows."""

    #: Columns that a host uses for its own ends, such as a key. They are left out if present.
    apart: tuple[Hashable, ...] = ()
    state: MonitorState

    def __init__(
        self,
        false_alarm_every: float | str | timedelta,
        seed: int | None,
        min_distance: float | Mapping[Hashable, float],
        after_drift: str,
        warm_up: int,
        columns: Sequence[Hashable] | None,
        ignore: Sequence[Hashable] | None,
        time_column: Hashable | Sequence[Hashable] | None,
        categories: Sequence[Hashable] | None,
        watch_volume: bool,
        alerts: str,
        settle_after: int | str | timedelta | None,
        time_format: str | None = None,
        time_zone: str | None = None,
        exclude: Sequence[Sequence[Any]] | None = None,
        unique: Sequence[Hashable] | None = None,
        text: Sequence[Hashable] | None = None,
        text_model: TextModel = None,
        text_examples: bool = False,
        prediction: Any = None,
        target: Hashable | None = None,
        threshold: float | None = None,
        row_id: Hashable | None = None,
        max_loss: float | Mapping[str, float] | None = None,
    ) -> None:
        self.prediction, self.target, self.threshold, self.row_id = _listed(prediction), target, threshold, row_id
        self.model = ModelSettings.checked(self.prediction, target, threshold, row_id)
        self.texts = TextSettings.checked(_listed(text), text_model, text_examples)
        self.text, self.text_model, self.text_examples = _listed(text), self.texts.model, self.texts.examples
        self.time = TimeColumn.checked(time_column, time_format, time_zone)
        if watch_volume and time_column is None:
            raise InputError("watch_volume needs a time_column (--time-column)")
        if isinstance(false_alarm_every, str | timedelta):
            false_alarm_every = duration_text("false_alarm_every", false_alarm_every)
            if time_column is None:
                raise InputError("false_alarm_every can be a duration only with a time_column (--time-column)")
        else:
            check_number("false_alarm_every", false_alarm_every, 10)
        check_optional("seed", seed, whole=True)
        for each in min_distance.values() if isinstance(min_distance, Mapping) else [min_distance]:
            check_number("min_distance", each)
        min_distance = dict(min_distance) if isinstance(min_distance, Mapping) else min_distance
        check_number("warm_up", warm_up, FEWEST_ROWS, whole=True)
        if after_drift not in ("keep", "relearn"):
            raise InputError(f"after_drift must be 'keep' or 'relearn', got {after_drift!r}")
        self.false_alarm_every, self.seed = false_alarm_every, seed
        self.min_distance, self.after_drift, self.warm_up = min_distance, after_drift, warm_up
        self.columns, self.ignore, self.time_column = _listed(columns), _listed(ignore), self.time and self.time.name
        self.time_format, self.time_zone = time_format, self.time.zone if self.time else None
        self.exclude, self.unique = checked_spans(exclude), _listed(unique)
        self.categories, self.watch_volume = _listed(categories), bool(watch_volume)
        self.state = MonitorState(settled_seed(seed))
        self.choose_alerts(alerts, settle_after, max_loss)

    def choose_alerts(
        self, alerts: str, settle_after: int | str | timedelta | None, max_loss: float | Mapping[str, float] | None
    ) -> None:
        if max_loss is not None and not self.model:
            raise InputError("max_loss needs a prediction and a target (--prediction, --target)")
        for each in max_loss.values() if isinstance(max_loss, Mapping) else [max_loss]:
            check_optional("max_loss", each, above=True)
        self.max_loss = dict(max_loss) if isinstance(max_loss, Mapping) else max_loss
        if alerts not in ("all", "breaks"):
            raise InputError(f"alerts must be 'all' or 'breaks', got {alerts!r}")
        if isinstance(settle_after, str | timedelta):
            settle_after = duration_text("settle_after", settle_after)
            if self.time_column is None:
                raise InputError("settle_after can be a duration only with a time_column (--time-column)")
        elif settle_after is not None:
            check_number("settle_after", settle_after, 1, whole=True)
        self.alerts, self.settle_after = alerts, settle_after
        self.check_against(self.state.baseline)

    def configure(self, name: str, value: Any) -> None:
        super().configure(name, value)
        if name.startswith("time_"):
            self.time = TimeColumn.checked(self.time_column, self.time_format, self.time_zone)

    def check_against(self, baseline: Baseline | None) -> None:
        names = list(dict.fromkeys(map(str, baseline.encoder.sources))) if baseline else None
        if names and (unknown := [name for name, _ in self.policy.own_distances if name not in names]):
            raise InputError(f"min_distance names {listing(unknown)}, but the monitored columns are {listing(names)}")
        metrics = list(baseline.estimator.reference) if baseline and baseline.estimator else None
        if (
            metrics
            and isinstance(self.max_loss, Mapping)
            and not (self.max_loss and self.max_loss.keys() <= set(metrics))
        ):
            raise InputError(f"max_loss names {listing(list(self.max_loss))}, but the metrics are {listing(metrics)}")
        if baseline and self.policy.settle_seconds and not baseline.rows_a_second:
            raise InputError(
                "settle_after is a duration, which needs a reference whose times cover a span of time; "
                "give it in rows, or fit the reference again with its time column"
            )

    @property
    def policy(self) -> Policy:
        least = tuple(self.min_distance.items()) if isinstance(self.min_distance, Mapping) else self.min_distance
        policy = _policy(least, self.alerts, self.settle_after)
        return policy if self.max_loss is None else replace(policy, max_loss=self.max_loss)

    @property
    def expected(self) -> list[str]:
        """Columns that a stream may have, though the reference has not."""
        return [
            *(self.time.names if self.time else ()),
            *map(str, self.apart),
            *map(str, self.ignore or ()),
            *(self.model.apart if self.model else ()),
        ]

    @property
    def fitting(self) -> Fitting:
        lists = self.columns, self.ignore or (), self.categories or (), self.unique or (), self.apart
        return Fitting(
            *lists,
            self.time,
            self.exclude,
            self.false_alarm_every,
            self.watch_volume,
            self.state.seed,
            self.texts,
            self.model,
        )


@lru_cache
def _policy(
    least: float | tuple[tuple[Hashable, float], ...], alerts: str, settle_after: int | str | timedelta | None
) -> Policy:
    own = {str(name): each for name, each in least} if isinstance(least, tuple) else {_OTHER_COLUMNS: least}
    policy = Policy(own.pop(_OTHER_COLUMNS, 0.0), alerts == "breaks", own_distances=tuple(own.items()))
    if isinstance(settle_after, str | timedelta):
        return replace(policy, settle_seconds=duration_seconds("settle_after", settle_after))
    return replace(policy, settle_rows=settle_after)


def _listed(names: Sequence[Hashable] | None) -> list[Hashable] | None:
    return None if names is None else [names] if isinstance(names, str | int) else list(names)
