"""The report's text on incidents. An `Episode` is an incident as it was logged."""

from collections.abc import Sequence
from datetime import timedelta
from html import escape

from ..drift.episodes import Episode, Episodes
from ..drift.events import BREAK, DRIFT, Example
from ..tables.times import as_datetime, shown_duration
from ..tables.wording import column_name, counted
from .html import folded, table


def moment(row: int, time: float | None) -> str:
    if time is None:
        return f"row {row:,}"
    when = as_datetime(time)
    return f"{when:%a} {when.day} {when:%b %Y, %H:%M}"


def subject(episodes: Sequence[Episode]) -> str:
    """List the columns or signals that these episodes affect, up to five of them."""
    names = list(
        dict.fromkeys(
            name
            for each in episodes
            for name in [*map(column_name, each.columns)] or ["the rows" if each.kind == DRIFT else f"the {each.kind}"]
        )
    )
    return ", ".join(names[:5] + [f"{len(names) - 5} more"] * (len(names) > 5))


def listed(episodes: Sequence[Episode], numbered: bool = False) -> str:
    return "".join(_line(episode, f"{rank}. " * numbered) for rank, episode in enumerate(episodes, 1))


def _line(episode: Episode, number: str) -> str:
    if episode.end is None:
        until = '<b class="drift">still going on</b>'
    else:
        timed = episode.began is not None and episode.ended is not None
        length = (
            shown_duration((episode.ended or 0) - (episode.began or 0))
            if timed
            else counted(episode.end - episode.onset, "row")
        )
        settled = ", when it was accepted" if episode.accepted else ", when it became the new normal" * episode.settled
        until = f'<span class="quiet">to {moment(episode.end, episode.ended)} ({length}){settled}</span>'
    unit = "in the count" if episode.kind != DRIFT else "at its largest" if episode.measured else "at the alarm"
    size = f"{float(f'{episode.size:.2g}'):,g}"
    tag = '<b class="drift">Break</b><br>' * (episode.severity == BREAK)
    silent = "Muted" if episode.severity == BREAK else "Drift"
    tag += f'<span class="quiet">{silent}; no alert was sent</span><br>' * episode.muted
    cost = f"<br><b>{escape(episode.cost_words.capitalize()[:1] + episode.cost_words[1:])}</b>" * bool(
        episode.cost_words
    )
    return (
        f'<div class="incident"><div><b>{number}{moment(episode.onset, episode.began)}</b><br>{until}</div>'
        f'<div><b>{size}</b> std. dev.<br><span class="quiet">{unit}</span></div>'
        f"<div>{tag}{'<br>'.join(map(escape, episode.changes))}{cost}{_examples(episode.examples)}</div></div>"
    )


def _examples(examples: list[Example]) -> str:
    if not examples:
        return ""
    names, lines = list(examples[0]["values"]), []
    for each in examples:
        place = [
            each.get("source", ""),
            f"{each['position']:,}" if "position" in each else f"stream row {each['row']:,}",
        ]
        cells = [*place, *("(blank)" if value is None else str(value) for value in each["values"].values())]
        lines.append(list(map(escape, cells)))
    return folded("Example rows", table(["Source", "Position", *map(escape, names)], lines))


def decisions(episodes: Episodes) -> str:
    lines = [[moment(row, time) if row or time else "", escape(words)] for row, time, words in episodes.decisions]
    return "<h2>Accepted and muted</h2>" + table(["When", "Decision"], lines) if lines else ""


def calibration_note(every: float | str | timedelta) -> str:
    span = escape(str(every)) if isinstance(every, str | timedelta) else f"{every:,.0f} rows"
    return f"Calibrated for one false alarm in {span}."
