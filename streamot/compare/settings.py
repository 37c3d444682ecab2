"""The settings of a `ContinuousOT`: those of its solver, and those for tables, times and alerts."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

from ..errors import InputError, check_number, check_optional
from ..solvers.costs import is_cosine
from ..solvers.settings import StreamSettings
from ..tables.summaries import TextSettings
from ..tables.text_models import TextModel
from ..tables.time_column import TimeColumn
from ..tables.times import duration_text


@dataclass(frozen=True, kw_only=True)
class ComparisonSettings(StreamSettings):
    standardize: bool
    time_column: str | Sequence[str] | None
    time_format: str | None
    time_zone: str | None
    text: Sequence[str] | None
    text_model: TextModel
    false_alarm_every: float | str | timedelta | None
    min_distance: float

    def __post_init__(self) -> None:
        if self.method not in ("auto", "sketches", "features"):
            raise InputError(f"method must be 'auto', 'sketches' or 'features', got {self.method!r}")
        if not isinstance(self.time_column, str | list | tuple | None):
            raise InputError(f"time_column must be a column's name, got {self.time_column!r}")
        # Settings are kept in one spelling, so that a run that resumes can compare them.
        vars(self).update(
            text=None if self.text is None else [self.text] if isinstance(self.text, str) else [*self.text]
        )
        vars(self).update(
            text_model=self.texts.model,
            standardize=self.standardize or bool(self.text),
            time_column=self.time and self.time.name,
            time_zone=self.time and self.time.zone,
            half_life=self._rows_or_duration("half_life"),
            false_alarm_every=self._rows_or_duration("false_alarm_every"),
        )
        super().__post_init__()
        check_number("min_distance", self.min_distance)
        if self.standardize and is_cosine(self.cost):
            raise InputError(
                "the cosine cost depends on the rows' directions, which standardize would change; use one or the other"
            )
        if isinstance(self.false_alarm_every, str) and not self.seconds:
            raise InputError("false_alarm_every can be a duration only if half_life (--half-life) is one")

    @cached_property
    def time(self) -> TimeColumn | None:
        return TimeColumn.checked(self.time_column, self.time_format, self.time_zone)

    @cached_property
    def texts(self) -> TextSettings:
        return TextSettings.checked(self.text, self.text_model, False)

    def _rows_or_duration(self, name: str) -> float | str | None:
        if not isinstance(value := getattr(self, name), str | timedelta):
            check_optional(name, value, 1)
            return value
        if self.time_column is None:
            raise InputError(f"{name} can be a duration only with a time_column (--time-column); got {value!r}")
        return duration_text(name, value)
