"""Parsing times as local wall-clock time, which is what a stream's daily cycle follows."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import cached_property
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from ..kernels.jit import Array
from ..storage.schemas import saved
from . import spellings
from .times import EPOCH
from .values import is_text, parse_numbers, to_codes, to_labels

#: A number from here up is a Unix time: in seconds, or in ms, µs or ns for each further factor of 1,000. That covers
#: 1973 to 5138 (to 2286 in ns), and excludes row numbers and dates such as 20260105.
_EARLIEST_EPOCH = 1e8
#: A number of 12, 14 or 17 digits that begins with one of these years is a date and a time run together, as in
#: 20260105093000. As a count from 1970 it would fall in 1976, or beyond 2500.
_PACKED_YEARS, _PACKED_DIGITS = (1970, 2100), (12, 14, 17)
ISO = re.compile(
    r"^(?P<day>\d{4}[-/]\d\d[-/]\d\d)(?:[Tt ](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?)?"
    r" ?(?P<zone>[Zz]|UTC|GMT|[-+]\d\d(?::?\d\d)?)?(?:\[[\w/+-]+\])?$"
)
#: Arrow reads ISO text by itself, and far faster, if that has minutes and no zone.
_TO_THE_MINUTE = len("2026-01-05 09:30")
#: In seconds. No time zone changes its offset and changes it back within `_SHORTEST_SUMMER`.
_DAY, _SHORTEST_SUMMER = 86_400, 7 * 86_400
#: The hours by which these zones are ahead of UTC. CST, IST and BST each stand for several, and are left out.
_NAMED_HOURS = {"PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "EST": -5, "EDT": -4, "WET": 0, "WEST": 1, "CET": 1}
_NAMED_HOURS |= {"CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}


class Count(NamedTuple):
    """A numeric time format: its unit in `seconds`, its value at 1970-01-01 (`origin`), and whether it is `local`."""

    seconds: float
    origin: float
    local: bool
    words: str


#: The named time formats that are not `strptime` formats.
COUNTS = {
    "excel": Count(86_400, 25_569, True, "Excel's serial days"),
    "julian": Count(86_400, 2_440_587.5, False, "Julian days"),
    "ticks": Count(1e-7, 621_355_968e9, False, ".NET's ticks"),
    "filetime": Count(1e-7, 116_444_736e9, False, "Windows file times"),
}


@dataclass
class _Written:
    """Times as they are written: their `seconds`, their `offsets` from UTC or NaN, and whether each is `local`."""

    seconds: Array
    offsets: Array
    local: Array

    @classmethod
    def of(cls, seconds: Array, local: bool = True) -> "_Written":
        return cls(seconds, np.full(len(seconds), np.nan if local else 0.0), np.full(len(seconds), local))

    def set_zone(self, places: Array | slice, zone: str) -> None:
        """A name that is not known, or that several zones share, leaves the times as they are."""
        if zone in _NAMED_HOURS:
            self.offsets[places] = 3600 * _NAMED_HOURS[zone]
        elif offset := re.match(r"(?:GMT|UTC)?([-+][\d:]+)", zone):
            self.offsets[places] = _offset(offset[1])
        elif _is_utc(zone):
            self.offsets[places], self.local[places] = 0, False

    def set(self, places: Array, others: "_Written") -> None:
        self.seconds[places], self.offsets[places], self.local[places] = others.seconds, others.offsets, others.local


@saved("WallClock")
@dataclass(frozen=True)
class WallClock:
    """Parses times as seconds from 1970 on the reference's wall clock, with NaN for values that are not times.

    Instants are converted to the reference's `zone`, a name or an offset. If `as_written`, the reference had local
    times and no named zone, so a time with an offset or a zone keeps its own local time. A date without an hour gives
    NaN, unless the reference too has `only_dates`.

    Timestamps, ISO text and Unix times are always read. So is the reference's own `spelling`, which is a `strptime`
    format or one of the `COUNTS`. `in_zone` means that the user named the zone, and times without one are in it.
    """

    zone: str = "UTC"
    as_written: bool = False
    only_dates: bool = False
    spelling: str | None = None
    in_zone: bool = False

    @classmethod
    def of(cls, column: pa.Array, spelling: str | None = None) -> "WallClock":
        if pa.types.is_timestamp(column.type):
            return cls(column.type.tz or "UTC", column.type.tz is None, False, spelling)
        if pa.types.is_date(column.type) or pa.types.is_nested(column.type):
            return cls(only_dates=True, spelling=spelling)
        if not (spelling or is_text(column)):
            return cls()
        text = to_labels(column).drop_null()
        written = _written(text[-64:], spelling)
        if not (read := np.flatnonzero(~np.isnan(written.seconds))).size:
            return cls(spelling=spelling)
        if spelling in COUNTS:
            dates = not np.nan_to_num(_written(text, spelling).seconds % 86_400).any()
        elif spelling:
            dates = not spellings.has_hours(spelling)
        elif not any(map(ISO.match, text[-64:].to_pylist())):
            return cls()
        else:
            dates = not pc.any(pc.match_substring(text, ":")).as_py()
        offset = int(np.nan_to_num(written.offsets[read[-1]]))
        zone = f"{'-' if offset < 0 else '+'}{abs(offset) // 3600:02}:{abs(offset) // 60 % 60:02}"
        return cls(zone, bool(written.local[read[-1]]), dates, spelling)

    def read(self, column: pa.Array) -> Array:
        written = _written(column, self.spelling, self.only_dates, self.as_written)
        seconds, moved = written.seconds, ~(np.isnan(written.offsets) | (written.local & self.as_written))
        if moved.any():
            seconds = np.where(moved, _to_local(seconds - np.nan_to_num(written.offsets), self.zone), seconds)
        return seconds

    def instants(self, column: pa.Array) -> Array:
        """Seconds from 1970 in UTC. A timestamp keeps the fractions of its second."""
        written = _written(column, self.spelling, self.only_dates)
        seconds, offsets = written.seconds, written.offsets
        if pa.types.is_timestamp(column.type):
            seconds = _numbers(column.cast(pa.int64())) / 1000 ** ["s", "ms", "us", "ns"].index(column.type.unit)
        if self.in_zone and np.isnan(offsets).any():
            guess = 2 * seconds - _to_local(seconds, self.zone)
            offsets = np.where(np.isnan(offsets), np.round(_to_local(guess, self.zone) - guess), offsets)
        return seconds - np.nan_to_num(offsets)

    def instants_in_order(self, column: pa.Array, before: float) -> Array:
        """As `instants`, for rows that follow one at the instant `before`, which may be NaN.

        When the clocks go back, a time without an offset stands for two instants. The one nearer to the row before
        is taken.
        """
        instants = self.instants(column)
        if not self.in_zone or np.isnan(instants).all():
            return instants
        around = _to_local(ends := np.array([np.nanmin(instants) - _DAY, np.nanmax(instants) + _DAY]), self.zone) - ends
        if around[0] == around[1] and np.ptp(ends) < _SHORTEST_SUMMER:
            return instants
        shown, bare = _to_local(instants, self.zone), np.isnan(_written(column, self.spelling, self.only_dates).offsets)
        # Try the offsets of the day before and the day after. The time is ambiguous if both instants show it.
        first, second = (shown - (_to_local(near, self.zone) - near) for near in (instants - _DAY, instants + _DAY))
        twice = (
            bare & (second - first > 1) & np.isclose(_to_local(first, self.zone), _to_local(second, self.zone), 0, 1)
        )
        timed = np.flatnonzero(~np.isnan(instants))
        for rank in np.flatnonzero(twice[timed]).tolist():
            place, last = timed[rank], instants[timed[rank - 1]] if rank else before
            instants[place] = second[place] if abs(second[place] - last) < abs(first[place] - last) else first[place]
        return instants

    def read_one(self, value: Any) -> float | None:
        """A fast path of `read` for a single value of a usual type. None for any other."""
        if self.spelling and type(value) in (str, int, float):
            return None
        if type(value) is str and (found := ISO.match(value)):
            if not found["hour"] and not self.only_dates:
                return math.nan
            hour, minute, second = (int(found[part] or 0) for part in ("hour", "minute", "second"))
            seconds = _midnight(found["day"]) + 3600 * hour + 60 * minute + second
            return seconds if self._keeps(found["zone"]) else self._to_local_one(seconds - _offset(found["zone"]))
        # A pandas Timestamp is a datetime too, and NaT one that is unequal to itself.
        if isinstance(value, datetime) and value == value:
            if value.tzinfo is None or (self.as_written and not _is_utc(str(value.tzinfo))):
                return (value.replace(tzinfo=None) - EPOCH) // timedelta(seconds=1)
            return self._to_local_one(math.floor(value.timestamp()))
        if type(value) is np.datetime64 and not np.isnat(value) and np.datetime_data(value.dtype)[0][-1] == "s":
            return int(value.astype("datetime64[s]").astype(np.int64))
        if type(value) in (int, float) and _EARLIEST_EPOCH <= value < 1e19 and not packed_digits(value):
            return self._to_local_one(math.floor(value / 1000 ** math.floor(math.log10(value / _EARLIEST_EPOCH) / 3)))
        return math.nan if value is None else None

    def _keeps(self, zone: str | None) -> bool:
        """Whether a time written with this zone stays as it is written."""
        return not zone or (self.as_written and zone[0] in "+-")

    def _to_local_one(self, instant: float) -> float:
        return instant + _utc_offset(self._own_rule, instant)

    @cached_property
    def _own_rule(self) -> tzinfo:
        return zone_rule(self.zone)


def _written(column: pa.Array, spelling: str | None, dates: bool = True, own_zone: bool = False) -> _Written:
    """Parse a column. Unless `dates`, a date without an hour is NaN. With `own_zone`, timestamps keep their zone."""
    kind = column.type
    if pa.types.is_timestamp(kind) or (pa.types.is_date(kind) and dates):
        zone = getattr(kind, "tz", None)
        stamps = column.to_numpy(zero_copy_only=False).astype("datetime64[s]")
        seconds = np.where(np.isnat(stamps), np.nan, stamps.view(np.int64))
        if zone and own_zone and not _is_utc(zone):
            return _Written(shown := _to_local(seconds, zone), shown - seconds, np.ones(len(seconds), bool))
        return _Written.of(seconds, local=not zone)
    if pa.types.is_nested(kind) or pa.types.is_temporal(kind) or not len(column):
        return _Written.of(np.full(len(column), np.nan))
    if not (spelling or is_text(column)):
        return _from_numbers(parse_numbers(column)[0])
    written = _spelt(column, spelling) if spelling else _from_iso(column, dates)
    if np.count_nonzero(unread := np.isnan(written.seconds)) > column.null_count:
        others = column.take(places := np.flatnonzero(unread))
        if spelling:
            # A number that does not fit a numeric format is more likely a mistake than a Unix time.
            iso = _from_iso(others, dates) if is_text(others) else _Written.of(written.seconds[places])
            written.set(places, _written(others, None, dates) if re.search(r"[^%\w]", spelling) else iso)
        else:
            written.set(places, _from_numbers(parse_numbers(others)[0]))
    return written


def _spelt(column: pa.Array, spelling: str) -> _Written:
    if count := COUNTS.get(spelling):
        seconds = (parse_numbers(column)[0] - count.origin) * count.seconds
        # Fractional days are often stored with too few digits to give the exact second, so they are rounded.
        seconds = np.floor(seconds + (0.5 if count.seconds > 1 else 1e-3))
        return _Written.of(np.where(np.abs(seconds) < 2**33, seconds, np.nan), count.local)
    if pa.types.is_integer(column.type) or not re.fullmatch(r"(%\w)+", spelling):
        text = column if is_text(column) else column.cast(pa.string())
    else:
        text = column if is_text(column) and not pc.any(pc.match_substring(column, ".")).as_py() else to_codes(column)
    seconds, zones = spellings.parse(text, spelling)
    written = _Written.of(seconds)
    for zone, places in zones.items():
        written.set_zone(places, zone)
    return written


def _from_iso(text: pa.Array, dates: bool) -> _Written:
    if written := _from_regular_iso(text):
        return written
    day, hour, minute, second, zone = pc.extract_regex(to_labels(text), ISO.pattern).flatten()
    days = pc.dictionary_encode(day)
    midnights = [_midnight(each) for each in days.dictionary.to_pylist()]
    seconds = np.array([*midnights, np.nan], float)[days.indices.fill_null(-1).to_numpy()]
    for part, unit in ((hour, 3600), (minute, 60), (second, 1)):
        seconds += unit * _numbers(pc.utf8_lpad(part, 1, "0"))
    if not dates:
        seconds[_numbers(pc.utf8_length(hour)) == 0] = np.nan
    return _in_zones(seconds, pc.dictionary_encode(zone))


def _from_regular_iso(text: pa.Array) -> _Written | None:
    """A fast path for ISO text whose zone suffixes are all as long as the first one. None for any other text."""
    if not (first := ISO.match(text[0].as_py() or "")):
        return None
    zones = None
    if length := len(first["zone"] or ""):
        zones, text = (
            pc.dictionary_encode(pc.utf8_slice_codeunits(text, -length)),
            pc.utf8_slice_codeunits(text, 0, -length),
        )
        if not all(re.fullmatch(r"Z|UTC|GMT|[-+]\d\d(:?\d\d)?", each) for each in zones.dictionary.to_pylist()):
            return None
    if pc.min(pc.binary_length(text)).as_py() < _TO_THE_MINUTE:
        return None
    text = pc.replace_substring(text, ",", ".") if "," in first[0] else text
    try:
        seconds = _numbers(pc.divide(text.cast(pa.timestamp("ns")).cast(pa.int64()), 10**9))
    except pa.ArrowInvalid:
        return None
    return _Written.of(seconds) if zones is None else _in_zones(seconds, zones)


def _in_zones(seconds: Array, zones: pa.DictionaryArray) -> _Written:
    written, codes = _Written.of(seconds), zones.indices.fill_null(-1).to_numpy()
    for code, zone in enumerate(zones.dictionary.to_pylist()):
        written.set_zone(codes == code, zone)
    return written


def _from_numbers(numbers: Array) -> _Written:
    numbers = np.where((numbers >= _EARLIEST_EPOCH) & (numbers < 1e19), numbers, np.nan)
    instants = np.floor(numbers / 1000 ** np.floor(np.log10(numbers / _EARLIEST_EPOCH) / 3))
    written, digits = _Written.of(instants, local=False), packed_digits(numbers)
    if (packed := np.flatnonzero(digits)).size:
        stamps = pa.array(np.floor(numbers[packed] * 10.0 ** (14 - digits[packed])).astype(np.int64))
        written.set(packed, _Written.of(spellings.parse(stamps.cast(pa.string()), "%Y%m%d%H%M%S")[0]))
    return written


def _to_local(instants: Array, zone: str) -> Array:
    if (rule := zone_rule(zone)).utcoffset(None) is not None:
        return instants + _utc_offset(rule, 0)
    # Offsets change only on a quarter of an hour, so look up one offset for each quarter.
    quarters, places = np.unique(np.nan_to_num(instants) // 900, return_inverse=True)
    return instants + np.array([_utc_offset(rule, 900 * quarter) for quarter in quarters.tolist()])[places]


def _midnight(day: str) -> float:
    try:
        return 86_400 * (date.fromisoformat(day.replace("/", "-")) - EPOCH.date()).days
    except ValueError:
        return math.nan


def packed_digits(numbers: Any) -> Any:
    """For a number or an array: its count of digits if it is a date and a time run together, or else 0."""
    first, last = _PACKED_YEARS
    return sum(n * ((first * 10.0 ** (n - 4) <= numbers) & (numbers < last * 10.0 ** (n - 4))) for n in _PACKED_DIGITS)


def _numbers(column: pa.Array) -> Array:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False, writable=True)


def _is_utc(zone: str | None) -> bool:
    return zone is not None and zone.upper() in ("Z", "UTC", "GMT", "ETC/UTC", "+00:00", "+0000", "+00")


def _offset(zone: str | None) -> int:
    """The seconds by which an offset such as -05:00 is ahead of UTC."""
    digits = re.sub(r"\D", "", zone or "")
    digits = digits.zfill(len(digits) + len(digits) % 2).ljust(4, "0")
    return (3600 * int(digits[:2]) + 60 * int(digits[2:4])) * (-1 if zone and zone[0] == "-" else 1)


def zone_rule(zone: str) -> tzinfo:
    if _is_utc(zone):
        return UTC
    try:
        return timezone(timedelta(seconds=_offset(zone))) if re.fullmatch(r"[-+][\d:]+", zone) else ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise InputError(f"the time zone {zone[:60]!r} is unknown; if it is a real one, install tzdata") from None


def _utc_offset(rule: tzinfo, instant: float) -> float:
    try:
        return (datetime.fromtimestamp(instant, rule).utcoffset() or timedelta()).total_seconds()
    except (OverflowError, ValueError, OSError):
        return math.nan
