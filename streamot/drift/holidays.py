"""Which days are holidays."""

from collections.abc import Iterable
from datetime import date
from functools import cache
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.jit import Array
from ..tables.times import DAY_SECONDS, EPOCH, as_datetime


def checked_holidays(given: Any) -> str | list[str] | None:
    """A country's code, which may have a region as in "DE-BY"; or dates as ISO text."""
    if given is None:
        return None
    if isinstance(given, str) and given[:1].isalpha():
        _of_country(given, EPOCH.year)
        return given
    try:
        listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        return sorted({date.fromisoformat(str(each)[:10]).isoformat() for each in listed})
    except ValueError as error:
        raise InputError(f"holidays must be a country such as 'US', or dates such as '2026-12-25': {error}") from None


def on_holiday(holidays: str | list[str], seconds: Array) -> Array:
    """Whether each of these times on the wall clock falls on a holiday."""
    days, places = np.unique(np.nan_to_num(seconds) // DAY_SECONDS, return_inverse=True)
    dates = [as_datetime(day * DAY_SECONDS).date() for day in days.tolist()]
    marks = [
        each.isoformat() in (_of_country(holidays, each.year) if isinstance(holidays, str) else holidays)
        for each in dates
    ]
    return np.array(marks, bool)[places] & ~np.isnan(seconds)


@cache
def _of_country(code: str, year: int) -> frozenset[str]:
    import holidays

    country, _, region = code.partition("-")
    try:
        return frozenset(day.isoformat() for day in holidays.country_holidays(country.upper(), region or None, year))
    except NotImplementedError as error:
        raise InputError(f"holidays={code[:60]!r} is unknown: {error}; give a code such as 'US' or 'DE-BY'") from None
