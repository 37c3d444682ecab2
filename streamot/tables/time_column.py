"""Which columns hold the rows' times, and how a reference writes them."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from . import spellings
from .rows import RECORDS, is_positional, is_table
from .times import shown_time
from .values import as_text, match_names, missing_column, parse_numbers, plain, to_codes, to_labels
from .wall_clock import COUNTS, ISO, WallClock, packed_digits, zone_rule

_FORMAT_ADVICE = "give time_format (--time-format), such as '%d/%m/%Y %H:%M'"
#: Numbers are taken for one of the `COUNTS` if that puts nearly all of them between these years.
_PLAUSIBLE = tuple(np.datetime64(year, "s").astype(float) for year in ("1990", "2070"))
_NEARLY_ALL = 0.98
#: They must also span less than this, twenty years, which row numbers seldom do.
_LONGEST = 20 * 365 * 86_400
#: Of the possible orders of day and month, one is chosen if all others leave gaps at least this factor longer.
_LONGER_GAPS = 8


@dataclass(frozen=True)
class Reading:
    """The `wall` clock that parses a reference's times, or None, and a message (`words`) on how, or on why not.

    If `doubtful`, the message is a warning. One reason for that is an `ambiguous` order of day and month.
    """

    wall: WallClock | None
    words: str = ""
    doubtful: bool = False
    ambiguous: bool = False


@dataclass(frozen=True)
class TimeColumn:
    """The settings about time. `name` is one column, or several that are read as one, such as a date and a time."""

    name: Hashable | list[Hashable]
    format: str | None = None
    zone: str | None = None

    @classmethod
    def checked(cls, name: Any, spelling: str | None, zone: str | None) -> "TimeColumn | None":
        if name is None:
            if spelling is not None or zone is not None:
                raise InputError("time_format and time_zone need a time_column (--time-column)")
            return None
        if isinstance(name, list | tuple) and not (name := list(name)):
            raise InputError("time_column must name at least one column")
        whole = isinstance(spelling, str) and (spelling in (*COUNTS, "epoch") or re.search("%[YyFDsGcx]", spelling))
        if spelling is not None and not whole:
            raise InputError(
                f"time_format must be a format of strptime with a year, such as '%d/%m/%Y %H:%M', "
                f"or one of epoch, {', '.join(COUNTS)}; got {spelling!r}"
            )
        if zone is not None:
            zone_rule(zone := str(zone))
        return cls(name[0] if isinstance(name, list) and len(name) == 1 else name, spelling, zone)

    @cached_property
    def names(self) -> list[str]:
        return [str(each) for each in (self.name if isinstance(self.name, list) else [self.name])]

    def __str__(self) -> str:
        return " and ".join(map(repr, self.names))

    def find(self, table: pa.Table, unnamed: Sequence[str] | None = None) -> pa.Array | None:
        """The times as one column, if the table has them. `unnamed` are the names of columns that have none."""
        found = table.schema.names
        places = match_names(self.names, unnamed if unnamed and is_positional(found) else found)
        if None in places:
            return None
        columns = [plain(table.column(place)) for place in places]
        return columns[0] if len(columns) == 1 else pc.binary_join_element_wise(*map(_as_words, columns), " ")

    def require(self, table: pa.Table, unnamed: Sequence[str] | None = None) -> pa.Array:
        """As `find`. Records that lack the times have blank ones, and other tables must have them."""
        if (column := self.find(table, unnamed)) is None and table.schema.metadata != RECORDS:
            raise self.missing(table)
        return pa.nulls(len(table), pa.string()) if column is None else column

    def missing(self, table: pa.Table) -> InputError:
        place = match_names(self.names, table.column_names).index(None)
        return missing_column(self.name[place] if isinstance(self.name, list) else self.name, table.column_names)

    def without(self, table: pa.Table) -> pa.Table:
        places = match_names(self.names, table.column_names)
        return table.drop_columns([table.column_names[place] for place in places if place is not None])

    def reading(self, column: pa.Array) -> Reading:
        """Work out how the times are written, from a reference's whole time column."""
        present = column.drop_null() if pa.types.is_temporal(column.type) else to_labels(column).drop_null()
        if not len(present):
            return Reading(None, f"{self} is blank in the reference", True)
        example = f"{as_text(present[0].as_py())!r:.60}"
        if self.format:
            reading = Reading(self.clock(column, None if self.format == "epoch" else self.format))
        else:
            reading = self._found(column, present, example)
        if reading.wall and np.isfinite(reading.wall.read(column)).sum() < len(present) / 2:
            if self.format:
                raise InputError(f"time_format {self.format!r} does not fit times such as {example}", (), self.names[0])
            advice = "they have no year" if re.fullmatch(r"'[A-Za-z]{3} +\d\d? [\d:]+'", example) else _FORMAT_ADVICE
            return Reading(None, f"cannot read the times in {self}, such as {example}: {advice}", True)
        return reading

    def clock(self, column: pa.Array, spelling: str | None) -> WallClock:
        wall = WallClock.of(column, spelling)
        return replace(wall, zone=self.zone, as_written=False, in_zone=True) if self.zone else wall

    def _found(self, column: pa.Array, present: pa.Array, example: str) -> Reading:
        if pa.types.is_temporal(column.type) or pa.types.is_nested(column.type):
            return Reading(self.clock(column, None))
        if pc.mean(pc.match_substring_regex(present, ISO.pattern)).as_py() >= 0.5:
            return Reading(self.clock(column, None))
        numbers, others = parse_numbers(present)
        if are_numbers := others.size < len(present) / 2:
            if np.mean(packed_digits(numbers) > 0) >= _NEARLY_ALL:
                return Reading(self.clock(column, None))
            for name, count in COUNTS.items():
                seconds = (numbers - count.origin) * count.seconds
                if (
                    np.mean((seconds >= _PLAUSIBLE[0]) & (seconds < _PLAUSIBLE[1])) >= _NEARLY_ALL
                    and np.ptp(np.nanquantile(seconds, [0.02, 0.98])) < _LONGEST
                ):
                    return self._spelt(column, name, example, count.words)
        found = spellings.readings(to_codes(column).drop_null() if are_numbers else present)
        # Some Unix times look like dates by chance.
        found = {each: at for each, at in found.items() if np.isfinite(at).mean() >= _NEARLY_ALL * are_numbers}
        if are_numbers and found:
            found = {each: at for each, at in found.items() if each.startswith("%Y")} or {
                each: at
                for each, at in found.items()
                if np.nanmedian(at) >= _PLAUSIBLE[0] and not spellings.has_hours(each)
            }
        if len(found) <= 1:
            spelling = next(iter(found), None)
            return (
                self._spelt(column, spelling, example, repr(spelling))
                if spelling
                else Reading(self.clock(column, None))
            )
        gaps = {
            each: np.diff(np.unique(at[~np.isnan(at)] // 86_400)).mean()
            if np.nanmax(at) - np.nanmin(at) >= 86_400
            else 0
            for each, at in found.items()
        }
        best, other = sorted(gaps, key=gaps.__getitem__)[:2]
        doubt = f"cannot tell the day from the month in {self}: {example} fits both {best!r} and {other!r}"
        # Without hours, dates on successive days could equally be the first days of successive months.
        if not (spellings.has_hours(best) and 0 < _LONGER_GAPS * gaps[best] <= gaps[other]):
            return Reading(None, f"{doubt}. Give one as time_format (--time-format)", True, True)
        words = (
            f"{doubt}. The first is used, since it leaves no gaps of weeks; give time_format (--time-format) to be sure"
        )
        return Reading(self.clock(column, best), words, True, True)

    def _spelt(self, column: pa.Array, spelling: str, example: str, words: str) -> Reading:
        seconds = (wall := self.clock(column, spelling)).read(to_labels(column).drop_null()[:1])[0]
        meaning = f", so that {example} is {shown_time(seconds)}" if np.isfinite(seconds) else ""
        return Reading(wall, f"reading {self} as {words}{meaning}")

    def with_index(self, rows: Any) -> Any:
        """Rows with a pandas index as a column, if that is where the times are."""
        index: Any = getattr(rows, "index", None)
        if not hasattr(index, "names"):
            return rows
        if getattr(rows, "ndim", 2) == 1 and not isinstance(rows, Mapping):
            timed = hasattr(rows.name, "timestamp") and self.names[0] not in rows.index
            return rows.to_dict() | {self.names[0]: rows.name} if timed else rows
        absent = [
            name
            for name, at in zip(self.names, match_names(self.names, list(map(str, rows.columns))), strict=True)
            if at is None
        ]
        for name, level in zip(absent, match_names(absent, list(map(str, index.names))), strict=True):
            if level is not None or (index.names == [None] and len(self.names) == 1 and is_time_index(index)):
                values = index.get_level_values(level or 0)
                rows = rows.assign(
                    **{name: values.to_timestamp() if values.dtype.name.startswith("period") else values}
                )
        return rows


def with_indexes(rows: Any, time: TimeColumn | None) -> Any:
    """As `TimeColumn.with_index`, for a frame, or for a list or an iterator of them."""
    if time and isinstance(rows, Iterator):
        return map(time.with_index, rows)
    if time and isinstance(rows, list | tuple) and rows and is_table(rows[0]):
        return [time.with_index(each) for each in rows]
    return time.with_index(rows) if time else rows


def is_time_index(index: Any) -> bool:
    return str(getattr(index, "dtype", "")).startswith(("datetime", "period", "timestamp"))


def _as_words(column: pa.Array) -> pa.Array:
    """A date or a time of day as text. Spreadsheets give a date a midnight, and a time of day a date before 1905."""
    if pa.types.is_duration(column.type):
        seconds = pa.array(parse_numbers(column)[0] % 86_400, from_pandas=True).cast(pa.int32(), safe=False)
        column = seconds.cast(pa.time32("s"))
    if pa.types.is_timestamp(column.type) and column.type.tz:
        column = pc.local_timestamp(column)
    text = to_codes(column) if pa.types.is_floating(column.type) else to_labels(column)
    if pa.types.is_temporal(column.type) or pc.any(pc.match_substring(text, "00:00:00")).as_py():
        text = pc.replace_substring_regex(text, r"^(?:1899|190[04])-\d\d-\d\d[ T]|(\d)[ T]00:00:00(?:\.0+)?$", r"\1")
    return text
