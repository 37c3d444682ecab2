"""The table by day, or by week."""

from html import escape

import numpy as np

from ..drift.episodes import Episode
from ..drift.events import BREAK
from ..drift.watching.report_log import Point, ReportLog
from ..tables.times import DAY_SECONDS, as_datetime
from .html import table
from .incidents import subject

#: The most lines in the table. A run with more days than this is shown by week.
_MOST_LINES = 62
#: Days at either end that hold less than this share of the rows are treated as bad timestamps.
_STRAY = 0.001
#: Days from Monday to 1 January 1970, which was a Thursday.
_AFTER_MONDAY = 3


def by_period(log: ReportLog, points: list[Point]) -> str:
    if len(log.days) < 2:
        return ""
    days, counts = np.transpose(sorted(log.days.items()))
    first, last = days[
        np.searchsorted(np.cumsum(counts), [_STRAY * counts.sum(), (1 - _STRAY) * counts.sum()])
    ].tolist()
    length, name = (1, "Day") if last - first < _MOST_LINES else (7, "Week")
    last -= (last + _AFTER_MONDAY) % length
    starts = range(last, max(first - length, last - _MOST_LINES * length), -length)
    lines = [_line(log, points, start, length) for start in starts]
    header = [name if length == 1 else "Week from", "Rows", "Largest distance", "Breaks", "Drift and other incidents"]
    return f"<h2>By {name.lower()}</h2>{table(header, lines)}"


def _line(log: ReportLog, points: list[Point], start: int, length: int) -> list[str]:
    begin, end = start * DAY_SECONDS, (start + length) * DAY_SECONDS
    rows = sum(log.days.get(day, 0) for day in range(start, start + length))
    distances = [point.distance for point in points if point.time is not None and begin <= point.time < end]
    own = [each for each in log.episodes.kept if each.began and each.began < end and (each.ended or end) >= begin]
    breaks, others = ([each for each in own if (each.severity == BREAK) == is_break] for is_break in (True, False))
    when = as_datetime(begin)
    return [
        f"{when:%a} {when.day} {when:%b %Y}",
        f"{rows:,}" if rows else '<b class="drift">none</b>',
        f"{max(distances):.2f}" if distances else "",
        _names(breaks),
        escape(subject(others)),
    ]


def _names(breaks: list[Episode]) -> str:
    marks = ((each, " (accepted)" * each.accepted + " (muted)" * each.muted) for each in breaks)
    return ", ".join(dict.fromkeys(f'<b class="drift">{escape(subject([each]))}</b>{mark}' for each, mark in marks))
