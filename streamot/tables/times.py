"""Times as people store them, read as the wall clock that a stream's daily life follows."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from ..kernels.jit import Array
from ..storage.state import saved
from .values import is_text, parse_numbers, to_labels

#: A number from here up counts from 1970: in seconds, or in thousandths or less if it is a thousand times
#: larger. That reads 1973 to 5138 in every unit, and leaves out row numbers and dates such as 20260105.
_EARLIEST_EPOCH = 1e8
_EPOCH = datetime(1970, 1, 1)
_LATEST = (datetime(9000, 1, 1) - _EPOCH).total_seconds()
#: A number of 12, 14 or 17 digits that begins with one of these years is a date and a time run together, as in
#: 20260105093000. As a count from 1970 it would fall in 1976, or beyond 2500.
_PACKED_YEARS, _PACKED_DIGITS = (1970, 2100), (12, 14, 17)
_ISO = re.compile(
    r"^(?P<day>\d{4}[-/]\d\d[-/]\d\d)(?:[Tt ](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?)?"
    r" ?(?P<zone>[Zz]|UTC|GMT|[-+]\d\d(?::?\d\d)?)?(?:\[[\w/+-]+\])?$"
)
_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_UNITS |= {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}


def duration_text(name: str, value: str | timedelta) -> str:
    """A duration, checked, as text that a checkpoint can hold."""
    seconds = duration_seconds(name, value)
    return value if isinstance(value, str) else f"{seconds:f}".rstrip("0").rstrip(".") + "s"


def duration_seconds(name: str, value: str | timedelta) -> float:
    """A duration such as "30d", "12 hours" or a timedelta."""
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
    elif (found := re.fullmatch(r"\s*(\d+\.?\d*)\s*([a-z]+)\s*", str(value))) and (
        unit := _UNITS.get(found[2]) or (len(found[2]) > 3 and _UNITS.get(found[2].removesuffix("s")))
    ):
        seconds = float(found[1]) * unit
    else:
        seconds = 0
    if seconds <= 0:
        rows = "a number of rows, or " * (name == "false_alarm_every")
        raise InputError(f"{name} must be {rows}a duration such as '30d' (s, m, h, d, w); got {value!r}")
    return seconds


def shown_duration(seconds: float) -> str:
    """In words, roughly: "45 seconds", "2 hours"."""
    unit = next((name for name in ("day", "hour", "minute") if seconds >= 1.95 * _UNITS[name]), "second")
    count = round(float(seconds) / _UNITS[unit], 1 if seconds < 10 * _UNITS[unit] else 0)
    return f"{count:,g} {unit}{'s' * (count != 1)}"


def as_datetime(seconds: float) -> datetime:
    """A wall clock's seconds, as a time without a zone."""
    return _EPOCH + timedelta(seconds=min(max(seconds, 0), _LATEST))


def shown_time(seconds: float, precision: float = 60) -> str:
    return as_datetime(seconds).strftime("%Y-%m-%d %H:%M" + ":%S" * (precision < 60))


@saved("WallClock")
@dataclass(frozen=True)
class WallClock:
    """Reads times as seconds from 1970 on the reference's wall clock, with NaN for what is no time.

    Instants are shown in the reference's `zone`, a name or an offset. If `as_written`, the reference
    gave local times and no rule for them, so a time with an offset or a zone keeps its own wall clock.
    A date without an hour is no time, unless the reference too has `only_dates`.
    """

    zone: str = "UTC"
    as_written: bool = False
    only_dates: bool = False

    @classmethod
    def of(cls, column: pa.Array) -> "WallClock":
        if pa.types.is_timestamp(column.type):
            return cls(column.type.tz or "UTC", column.type.tz is None)
        if pa.types.is_date(column.type):
            return cls(only_dates=True)
        if is_text(column):
            last = next(filter(None, map(_ISO.match, reversed(to_labels(column).drop_null()[-64:].to_pylist()))), None)
            if last:
                offset = _offset(last["zone"])
                return cls(
                    f"{'-' if offset < 0 else '+'}{abs(offset) // 3600:02}:{abs(offset) // 60 % 60:02}",
                    not _is_utc(last["zone"]) or last["zone"][0] == "+",
                    not pc.any(pc.match_substring(to_labels(column), ":")).as_py(),
                )
        return cls()

    def read(self, column: pa.Array) -> Array:
        kind = column.type
        if pa.types.is_timestamp(kind) or (pa.types.is_date(kind) and self.only_dates):
            zone = getattr(kind, "tz", None)
            seconds = _numbers(column.cast(pa.timestamp("s", zone), safe=False).cast(pa.int64()))
            return (
                self._shown(seconds, zone if self.as_written and not _is_utc(zone) else self.zone) if zone else seconds
            )
        if pa.types.is_nested(kind) or pa.types.is_temporal(kind):
            return np.full(len(column), np.nan)
        if is_text(column) and (parts := pc.extract_regex(to_labels(column), _ISO.pattern)).null_count < len(parts):
            seconds = self._from_text(parts)
            if (others := np.flatnonzero(np.isnan(seconds))).size:
                seconds[others] = self._from_epoch(parse_numbers(column.take(others))[0])
            return seconds
        return self._from_epoch(parse_numbers(column)[0])

    def instants(self, column: pa.Array) -> Array:
        """As `read`, but a timestamp keeps the fractions of its second."""
        if not pa.types.is_timestamp(column.type):
            return self.read(column)
        return _numbers(column.cast(pa.int64())) / 1000 ** ["s", "ms", "us", "ns"].index(column.type.unit)

    def read_one(self, value: Any) -> float | None:
        """As `read`, by a short cut for the usual kinds of single value; None for any other."""
        if type(value) is str and (found := _ISO.match(value)):
            if not found["hour"] and not self.only_dates:
                return math.nan
            hour, minute, second = (int(found[part] or 0) for part in ("hour", "minute", "second"))
            seconds = _midnight(found["day"]) + 3600 * hour + 60 * minute + second
            return seconds if self._keeps(found["zone"]) else self._shown_one(seconds - _offset(found["zone"]))
        # A pandas Timestamp is a datetime too, and NaT one that is unequal to itself.
        if isinstance(value, datetime) and value == value:
            if value.tzinfo is None or (self.as_written and not _is_utc(str(value.tzinfo))):
                return (value.replace(tzinfo=None) - _EPOCH) // timedelta(seconds=1)
            return self._shown_one(math.floor(value.timestamp()))
        if type(value) is np.datetime64 and not np.isnat(value) and np.datetime_data(value.dtype)[0][-1] == "s":
            return int(value.astype("datetime64[s]").astype(np.int64))
        if type(value) in (int, float) and _EARLIEST_EPOCH <= value < 1e19 and not _packed_digits(value):
            return self._shown_one(math.floor(value / 1000 ** math.floor(math.log10(value / _EARLIEST_EPOCH) / 3)))
        return math.nan if value is None else None

    def _keeps(self, zone: str | None) -> bool:
        """Whether a time written with this zone stays as it is written."""
        return not zone or (self.as_written and zone[0] in "+-")

    def _from_text(self, parts: pa.StructArray) -> Array:
        day, hour, minute, second, zone = parts.flatten()
        days, zones = pc.dictionary_encode(day), pc.dictionary_encode(zone)
        midnights = [_midnight(text) for text in days.dictionary.to_pylist()]
        seconds = np.array([*midnights, np.nan], float)[days.indices.fill_null(-1).to_numpy()]
        for part, unit in ((hour, 3600), (minute, 60), (second, 1)):
            seconds += unit * _numbers(pc.utf8_lpad(part, 1, "0"))
        if not self.only_dates:
            seconds[_numbers(pc.utf8_length(hour)) == 0] = np.nan
        codes = zones.indices.fill_null(-1).to_numpy()
        for code, text in enumerate(zones.dictionary.to_pylist()):
            if not self._keeps(text):
                seconds[codes == code] = self._shown(seconds[codes == code] - _offset(text), self.zone)
        return seconds

    def _from_epoch(self, numbers: Array) -> Array:
        numbers = np.where((numbers >= _EARLIEST_EPOCH) & (numbers < 1e19), numbers, np.nan)
        instants = np.floor(numbers / 1000 ** np.floor(np.log10(numbers / _EARLIEST_EPOCH) / 3))
        seconds, digits = self._shown(instants, self.zone), _packed_digits(numbers)
        if (packed := np.flatnonzero(digits)).size:
            stamps = pa.array(np.floor(numbers[packed] * 10.0 ** (14 - digits[packed])).astype(np.int64))
            times = pc.strptime(stamps.cast(pa.string()), "%Y%m%d%H%M%S", "s", error_is_null=True)
            seconds[packed] = _numbers(times.cast(pa.int64()))
        return seconds

    def _shown(self, instants: Array, zone: str) -> Array:
        if (rule := _rule(zone)).utcoffset(None) is not None:
            return instants + _ahead(rule, 0)
        # Clocks change on a quarter of an hour, so the rule is asked once for each.
        quarters, places = np.unique(np.nan_to_num(instants) // 900, return_inverse=True)
        return instants + np.array([_ahead(rule, 900 * quarter) for quarter in quarters.tolist()])[places]

    def _shown_one(self, instant: float) -> float:
        return instant + _ahead(self._own_rule, instant)

    @cached_property
    def _own_rule(self) -> tzinfo:
        return _rule(self.zone)


def _midnight(day: str) -> float:
    try:
        return 86_400 * (date.fromisoformat(day.replace("/", "-")) - _EPOCH.date()).days
    except ValueError:
        return math.nan


def _packed_digits(numbers: Any) -> Any:
    """For a number or an array of them: its digits if it is a date and a time run together, or else 0."""
    first, last = _PACKED_YEARS
    return sum(n * ((first * 10.0 ** (n - 4) <= numbers) & (numbers < last * 10.0 ** (n - 4))) for n in _PACKED_DIGITS)


def _numbers(column: pa.Array) -> Array:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False, writable=True)


def _is_utc(zone: str | None) -> bool:
    return zone is not None and zone.upper() in ("Z", "UTC", "GMT", "ETC/UTC", "+00:00", "+0000", "+00")


def _offset(zone: str | None) -> int:
    """The seconds by which an offset such as -05:00 is ahead of UTC."""
    digits = re.sub(r"\D", "", zone or "").ljust(4, "0")
    return (3600 * int(digits[:2]) + 60 * int(digits[2:4])) * (-1 if zone and zone[0] == "-" else 1)


def _rule(zone: str) -> tzinfo:
    if _is_utc(zone):
        return UTC
    try:
        return timezone(timedelta(seconds=_offset(zone))) if zone[0] in "+-" else ZoneInfo(zone)
    except (KeyError, ValueError):
        raise InputError(f"the time zone {zone[:60]!r} is unknown; if it is a real one, install tzdata") from None


def _ahead(rule: tzinfo, instant: float) -> float:
    try:
        return (datetime.fromtimestamp(instant, rule).utcoffset() or timedelta()).total_seconds()
    except (OverflowError, ValueError, OSError):
        return math.nan
