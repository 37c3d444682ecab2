"""A monitor's settings: one frozen value, which is checked as it is made."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from datetime import timedelta
from functools import cached_property
from typing import Any, Self

from ..errors import InputError, check_number, check_optional
from ..tables.columns import listing
from ..tables.summaries import TextSettings
from ..tables.text_models import TextModel
from ..tables.time_column import TimeColumn
from ..tables.times import duration_seconds, duration_text
from ..tables.values import match_names
from .holidays import checked_holidays
from .reference.baseline import FEWEST_ROWS, Baseline
from .reference.stretches import checked_spans
from .signals.performance.outputs import ModelSettings
from .signals.rules.settings import checked_rules

#: The key in a `min_distance` dict that applies to all columns that the dict does not name.
_OTHER_COLUMNS = "*"
#: No fit depends on these settings, so they may change while a monitor carries on.
FREE = "alerts", "settle_after", "min_distance", "max_loss", "rules", "holidays"
#: The settings that are lists of columns, for which one name may stand.
_LISTS = "columns", "ignore", "categories", "unique", "text", "prediction"


@dataclass(frozen=True, slots=True)
class Policy:
    """The settings that affect findings and events. A change settles after `settle_rows` or `settle_seconds`.

    `own_distances` override `min_distance` for some columns.
    """

    min_distance: float = 0.0
    breaks_only: bool = False
    settle_rows: int | None = None
    settle_seconds: float | None = None
    own_distances: tuple[tuple[str, float], ...] = ()

    def least(self, baseline: Baseline, column: int) -> float:
        return dict(self.own_distances).get(str(baseline.encoder.sources[column]), self.min_distance)

    @property
    def settles(self) -> bool:
        """Whether the user has set `settle_after`."""
        return bool(self.settle_rows or self.settle_seconds)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `DriftMonitor`, in the forms that a checkpoint keeps."""

    false_alarm_every: float | str | timedelta
    seed: int | None
    min_distance: float | Mapping[Hashable, float]
    after_drift: str
    warm_up: int
    columns: Sequence[Hashable] | None
    ignore: Sequence[Hashable] | None
    time_column: Hashable | Sequence[Hashable] | None
    categories: Sequence[Hashable] | None
    watch_volume: bool
    alerts: str
    settle_after: int | str | timedelta | None
    time_format: str | None
    time_zone: str | None
    exclude: Any
    unique: Sequence[Hashable] | None
    text: Sequence[Hashable] | None
    text_model: TextModel
    text_examples: bool
    prediction: Any
    target: Hashable | None
    threshold: float | None
    row_id: Hashable | None
    max_loss: float | Mapping[str, float] | None
    rules: Any
    holidays: Any
    #: Columns that the host reserves, such as a key, and that are never monitored. This is not a public argument.
    apart: tuple[Hashable, ...] = ()

    def __post_init__(self) -> None:
        own = vars(self)
        own |= {name: _listed(own[name]) for name in _LISTS}
        model, texts, time = self.model, self.texts, self.time
        own |= {"time_column": time and time.name, "time_zone": time and time.zone}
        own |= {"text_model": texts.model, "text_examples": texts.examples}
        own |= {"exclude": checked_spans(self.exclude), "watch_volume": bool(self.watch_volume)}
        own |= {"rules": checked_rules(self.rules), "holidays": checked_holidays(self.holidays)}
        for name in ("watch_volume", "holidays"):
            if own[name] and not time:
                raise InputError(f"{name} needs a time_column (--time-column)")
        if not self._keep_duration("false_alarm_every"):
            check_number("false_alarm_every", self.false_alarm_every, 10)
        if not self._keep_duration("settle_after"):
            check_optional("settle_after", self.settle_after, 1, whole=True)
        check_optional("seed", self.seed, whole=True)
        check_number("warm_up", self.warm_up, FEWEST_ROWS, whole=True)
        for each in self._keep_bounds("min_distance"):
            check_number("min_distance", each)
        if self.max_loss is not None and not model:
            raise InputError("max_loss needs a prediction and a target (--prediction, --target)")
        for each in self._keep_bounds("max_loss"):
            check_optional("max_loss", each, above=True)
        if self.after_drift not in ("keep", "relearn"):
            raise InputError(f"after_drift must be 'keep' or 'relearn', got {self.after_drift!r}")
        if self.alerts not in ("all", "breaks"):
            raise InputError(f"alerts must be 'all' or 'breaks', got {self.alerts!r}")

    def _keep_duration(self, name: str) -> bool:
        """Keep a setting as text if it is a duration, and return whether it is one."""
        if not isinstance(given := getattr(self, name), str | timedelta):
            return False
        vars(self)[name] = duration_text(name, given)
        if not self.time:
            raise InputError(f"{name} can be a duration only with a time_column (--time-column)")
        return True

    def _keep_bounds(self, name: str) -> list[Any]:
        """Keep a copy of a setting that is one number or a dict of them, and return the numbers."""
        if not isinstance(given := getattr(self, name), Mapping):
            return [given]
        vars(self)[name] = dict(given)
        return list(given.values())

    def check_against(self, baseline: Baseline | None) -> None:
        if not baseline:
            return
        names = list(dict.fromkeys(map(str, baseline.encoder.sources)))
        if unknown := [name for name, _ in self.policy.own_distances if name not in names]:
            raise InputError(f"min_distance names {listing(unknown)}, but the monitored columns are {listing(names)}")
        if unknown := [name for name in self.rules or () if match_names([name], baseline.encoder.names) == [None]]:
            raise InputError(f"rules name {listing(unknown)}, but the columns are {listing(baseline.encoder.names)}")
        if baseline.estimator and isinstance(bounds := self.max_loss, Mapping):
            metrics = list(baseline.estimator.reference)
            if not (bounds and bounds.keys() <= set(metrics)):
                raise InputError(f"max_loss names {listing(list(bounds))}, but the metrics are {listing(metrics)}")
        if self.policy.settle_seconds and not baseline.rows_a_second:
            raise InputError(
                "settle_after is a duration, which needs a reference whose times cover a span of time; "
                "give it in rows, or fit the reference again with its time column"
            )

    def without_time(self, false_alarm_every: float) -> Self:
        """For rows that have no times."""
        timed: dict[str, Any] = dict.fromkeys(["time_column", "time_format", "time_zone", "settle_after", "holidays"])
        return replace(self, **timed, watch_volume=False, false_alarm_every=false_alarm_every)

    @cached_property
    def arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ARGUMENTS}

    @cached_property
    def time(self) -> TimeColumn | None:
        return TimeColumn.checked(self.time_column, self.time_format, self.time_zone)

    @cached_property
    def texts(self) -> TextSettings:
        return TextSettings.checked(self.text, self.text_model, self.text_examples)

    @cached_property
    def model(self) -> ModelSettings | None:
        return ModelSettings.checked(self.prediction, self.target, self.threshold, self.row_id)

    @cached_property
    def policy(self) -> Policy:
        least, after = self.min_distance, self.settle_after
        own = (
            {str(name): each for name, each in least.items()} if isinstance(least, Mapping) else {_OTHER_COLUMNS: least}
        )
        policy = Policy(own.pop(_OTHER_COLUMNS, 0.0), self.alerts == "breaks", own_distances=tuple(own.items()))
        if isinstance(after, str | timedelta):
            return replace(policy, settle_seconds=duration_seconds("settle_after", after))
        return replace(policy, settle_rows=after)

    @cached_property
    def expected(self) -> list[str]:
        """Columns that a stream may have, though the reference has not."""
        return [
            *(self.time.names if self.time else ()),
            *map(str, self.apart),
            *map(str, self.ignore or ()),
            *(self.model.apart if self.model else ()),
        ]


ARGUMENTS = tuple(field.name for field in fields(Settings) if field.name != "apart")


def _listed(names: Sequence[Hashable] | None) -> list[Hashable] | None:
    return None if names is None else [names] if isinstance(names, str | int) else list(names)
