"""Durations as users give them, and times and durations in words."""

import re
from datetime import datetime, timedelta

from ..errors import InputError

EPOCH = datetime(1970, 1, 1)
DAY_SECONDS = 86_400
_LATEST = (datetime(9000, 1, 1) - EPOCH).total_seconds()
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
    return EPOCH + timedelta(seconds=min(max(seconds, 0), _LATEST))


def shown_time(seconds: float, precision: float = 60) -> str:
    return as_datetime(seconds).strftime("%Y-%m-%d %H:%M" + ":%S" * (precision < 60))
