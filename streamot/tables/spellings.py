"""Non-ISO time formats: detecting a column's `strptime` format (its "spelling"), and parsing with it."""

import re
from collections.abc import Iterator
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..kernels.jit import Array
from .times import EPOCH

#: A zone follows the time of day. It is an offset, perhaps with a name after it, or else a short name.
_ZONE = re.compile(
    r"(?:\d:\d\d|T\d{4,6})(?:[.,]\d+)?\s*(?:[AaPp][Mm]\s*)?"
    r"(?P<zone>(?:GMT|UTC)?[-+]\d\d?(?::?\d\d)?(?: [A-Z]{3,5})?(?: \([^)]*\))?|Z\b|[A-Z]{3,5}\b)"
)
#: What `strptime` cannot read, and what to write for it.
_TIDYING = [
    (r"[\x{a0}\x{202f}]", " "),
    (r"^\s+|\s+$", ""),
    (r"(?i)(\d)(?:st|nd|rd|th)\b", r"\1"),
    (r"(?i)([ap])\.m\.", r"\1m"),
    (r"(?i)\bsept\b", "Sep"),
]
_MONTH = re.compile(
    r"(?i)jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(tember)?|oct(ober)?|(nov|dec)(ember)?"
)
_MONTHS, _MONTH_NUMBER = "janfebmaraprmayjunjulaugsepoctnovdec", "\x02%m\x03"
_WEEKDAY = re.compile(r"(?i)(mon|fri|sun)(day)?|tue(sday)?|wed(nesday)?|thu(rsday)?|sat(urday)?")
_TOKEN = re.compile(r"%z|\d\d?[:h]\d\d(?::\d\d(?:[.,]\d+)?)?(?!\d)|\d+|[^\W\d_]+|.")
#: The orders of a date's numbers; and the formats of digits that are run together, by their count.
_ORDERS = {3: ["%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"], 2: ["%d %Y", "%Y %d", "%d %y"]}
_PACKED_DATES = ["%Y%m%d", "%d%m%Y", "%m%d%Y"]
_PACKED_HOURS = {0: "", 1: "%H", 2: "%H", 3: "%H%M", 4: "%H%M", 5: "%H%M%S", 6: "%H%M%S"}
#: A year outside these is a misreading, such as 26 for 2026.
_EARLIEST, _LATEST = (np.datetime64(year, "s").astype(float) for year in ("1900", "2200"))
_MID_MONTH = 14 * 86_400
#: Weeks of the year and the locale's own forms, which Python reads, and Arrow ignores on some systems.
_BEYOND_ARROW = re.compile("%[GVUWcx]")
#: Candidate formats are derived from this number of distinct values, spread over the column.
_SAMPLE = 32


def readings(text: pa.Array) -> dict[str, Array]:
    """The formats that parse the most texts, each with its local seconds. Formats with equal results count once."""
    distinct = pc.unique(text.drop_null())
    sample = _tidied(distinct.take(np.linspace(0, len(distinct) - 1, min(len(distinct), _SAMPLE)).astype(int)))
    formats = dict.fromkeys(each for value in sample.to_pylist() for each in _formats_of(value))
    # Trying a format on all the texts is slow where it fails.
    formats = {each: None for each in formats if np.isfinite(parse(sample, each)[0]).mean() >= 0.25}
    found = {each: parse(text, each)[0] for each in formats}
    most, best = max((np.isfinite(each).sum() for each in found.values()), default=0), dict[str, Array]()
    for each, seconds in found.items():
        same = any(np.array_equal(seconds, other, equal_nan=True) for other in best.values())
        if np.isfinite(seconds).sum() == most and not same:
            best[each] = seconds
    return best


def _formats_of(value: str) -> Iterator[str]:
    if len(value) > 80 or "%" in value:
        return
    zone = _ZONE.search(value)
    tokens = _TOKEN.findall(value[: zone.start("zone")] + "%z" + value[zone.end("zone") :] if zone else value)
    hour = "%I" if any(token.lower() in ("am", "pm") for token in tokens) else "%H"
    parts = [_directive(token, hour) for token in tokens]
    numbers = [place for place, part in enumerate(parts) if part.isdecimal()]
    packed = bool(numbers) and len(parts[numbers[0]]) - 8 in (0, 2, 4, 6)
    count = 1 if packed else 2 if "%b" in parts else 3
    date, rest = numbers[:count], numbers[count:]
    if len(date) < count or len(rest) > 4 or (rest and any("%M" in part for part in parts)):
        return
    if packed:
        orders = [[each + _PACKED_HOURS[len(parts[date[0]]) - 8]] for each in _PACKED_DATES]
    else:
        # A short year comes first only where dashes suggest ISO's order.
        orders = [each.split() for each in _ORDERS[count] if each != "%y %m %d" or parts[date[0] + 1] == "-"]
    clock = (
        [_PACKED_HOURS.get(len(parts[rest[0]]), "").replace("%H", hour)] if len(rest) == 1 else [hour, "%M", "%S", "%f"]
    )
    for order in orders:
        filled = dict(zip(date + rest, order + clock, strict=False))
        yield "".join(filled.get(place, part) for place, part in enumerate(parts))


def _directive(token: str, hour: str) -> str:
    if clock := re.fullmatch(r"\d\d?([:h])\d\d(:\d\d)?(?:([.,])\d+)?", token):
        return f"{hour}{clock[1]}%M{':%S' * bool(clock[2])}{clock[3] + '%f' if clock[3] else ''}"
    if token.lower() in ("am", "pm"):
        return "%p"
    return "%b" if _MONTH.fullmatch(token) else "%a" if _WEEKDAY.fullmatch(token) else token


def has_hours(spelling: str) -> bool:
    return bool(re.search("%-?[HIklRTrcXs]", spelling))


def parse(text: pa.Array, spelling: str) -> tuple[Array, dict[str, Array]]:
    """Seconds from 1970 as written, or NaN; and for each time zone that is written, the indices of its texts.

    Texts shaped like the first are parsed in one pass. The others are normalised, and tried with and without seconds.
    """
    spelling = re.sub(r"%Z|(?<=%[SMf])Z$", "%z", spelling)
    seconds, zones = np.full(len(text), np.nan), dict[str, Array]()
    if (digits := re.search(r"(^| )((?:%[YmdHMS]){2,})$", spelling)) and digits[2].startswith(("%H", "%d", "%m")):
        text = _with_leading_zeros(text, len(digits[2]) + 2 * ("%Y" in digits[2]), last=bool(digits[1]))
    whole = re.sub(r"[.,]?%f", "", spelling)

    def attempt(values: pa.Array, places: Array, zone: str, formats: list[str]) -> None:
        for each in formats:
            found = _strptime(values, each.replace("%z", zone.replace("%", "%%")))
            seconds[places] = np.where(np.isnan(found), seconds[places], found)
        if zone:
            zones[zone] = np.append(zones.get(zone, places[:0]), places[~np.isnan(seconds[places])])

    first = next((value for value in text[:8].to_pylist() if value), "")
    zone = found["zone"] if "%z" in spelling and (found := _ZONE.search(first)) else ""
    mark = re.search("([.,])%f", spelling)
    usual = _without_fraction(text, mark[1]) if mark else text
    for pattern, replacement in _TIDYING:
        if pc.match_substring_regex(first, pattern).as_py():
            usual = pc.replace_substring_regex(usual, pattern, replacement)
    attempt(
        _with_month_numbers(usual) if "%b" in whole else usual,
        np.arange(len(text)),
        zone,
        [whole.replace("%b", _MONTH_NUMBER)],
    )
    if (unread := np.flatnonzero(np.isnan(seconds) & text.is_valid().to_numpy(zero_copy_only=False))).size:
        others = pc.replace_substring_regex(_tidied(text.take(unread)), r"(\d:\d\d:\d\d)[.,]\d+", r"\1")
        formats = list({whole, whole.replace(":%S", ""), re.sub(":%M(?!:)", ":%M:%S", whole)})
        named = pc.extract_regex(others, _ZONE.pattern).flatten()[0] if "%z" in spelling else pa.nulls(len(others))
        named = pc.dictionary_encode(named.cast(pa.string()).fill_null(""))
        for code, zone in enumerate(named.dictionary.to_pylist()):
            own = np.flatnonzero(named.indices.to_numpy() == code)
            attempt(others.take(own), unread[own], zone, formats)
    return seconds, zones


def _tidied(text: pa.Array) -> pa.Array:
    distinct = pc.dictionary_encode(text)
    values = distinct.dictionary
    for pattern, replacement in _TIDYING:
        values = pc.replace_substring_regex(values, pattern, replacement)
    return values.take(distinct.indices)


def _halves(text: pa.Array, mark: str) -> tuple[pa.Array, pa.Array]:
    """What is before and after the last mark. A text without one is all after it."""
    parts = pc.split_pattern(text.fill_null(""), mark, max_splits=1, reverse=True)
    ends = parts.offsets.to_numpy()
    return parts.values.take(pa.array(ends[:-1], mask=np.diff(ends) < 2)), parts.values.take(ends[1:] - 1)


def _without_fraction(text: pa.Array, mark: str) -> pa.Array:
    before, after = _halves(text, mark)
    return pc.binary_join_element_wise(before, pc.ascii_ltrim(after, "0123456789"), "")


def _with_month_numbers(text: pa.Array) -> pa.Array:
    """Replace the month names found in a sample of the texts by numbers, which `strptime` reads five times faster."""
    words = re.findall("[A-Za-z]+", " ".join(text[:: len(text) // _SAMPLE + 1].drop_null().to_pylist()))
    for name in sorted(filter(_MONTH.fullmatch, set(words)), key=len, reverse=True):
        text = pc.replace_substring(
            text, name, _MONTH_NUMBER.replace("%m", str(_MONTHS.index(name[:3].lower()) // 3 + 1))
        )
    return text


def _with_leading_zeros(text: pa.Array, width: int, last: bool) -> pa.Array:
    """Restore the leading zeros of digits stored as a number (517 for 05:17), in the text or in its `last` word."""
    if not last:
        return pc.ascii_lpad(text, width, "0")
    before, after = _halves(text, " ")
    return pc.binary_join_element_wise(before, pc.ascii_lpad(after, width, "0"), " ")


def _strptime(text: pa.Array, spelling: str) -> Array:
    if _BEYOND_ARROW.search(spelling):
        distinct = pc.dictionary_encode(text)
        found = [_by_python(each, spelling) for each in distinct.dictionary.to_pylist()]
        return np.array([*found, np.nan])[distinct.indices.fill_null(-1).to_numpy()]
    times = pc.strptime(text, spelling, "s", error_is_null=True)
    seconds = times.cast(pa.int64()).to_numpy(zero_copy_only=False).astype(float)
    seconds[~((seconds >= _EARLIEST) & (seconds < _LATEST))] = np.nan
    # Arrow reads 31 April as 1 May, so dates in the first days of a month are checked again.
    days = np.nan_to_num(seconds, nan=_MID_MONTH) // 86_400
    first = np.flatnonzero(np.diff(days, prepend=np.inf))
    dates = days[first].astype("datetime64[D]")
    early = np.repeat((dates - dates.astype("datetime64[M]")).astype(int) < 3, np.diff(first, append=len(days)))
    if (doubtful := np.flatnonzero(early)).size:
        late = pc.match_substring_regex(text.take(doubtful), r"(^|[^:\d])(29|30|31)([^:\d]|$)|^\d{6}(29|30|31)")
        for place in doubtful[late.to_numpy(zero_copy_only=False)].tolist():
            seconds[place] = np.nan if _is_no_date(text[place].as_py(), spelling) else seconds[place]
    return seconds


def _by_python(value: str, spelling: str) -> float:
    try:
        return (datetime.strptime(value, spelling) - EPOCH).total_seconds()
    except ValueError:
        return np.nan


def _is_no_date(value: str, spelling: str) -> bool:
    try:
        datetime.strptime(value, spelling)
    except ValueError as error:
        return "range" in str(error)
    return False
