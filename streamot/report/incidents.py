"""Episodes in words."""

from collections.abc import Sequence
from datetime import timedelta
from html import escape

from ..drift.episodes import Episode
from ..drift.events import BREAK, DRIFT
from ..tables.times import as_datetime, shown_duration
from ..tables.wording import column_name, counted


def moment(row: int, time: float | None) -> str:
    if time is None:
        return f"row {row:,}"
    when = as_datetime(time)
    return f"{when:%a} {when.day} {when:%b %Y, %H:%M}"


def subject(episodes: Sequence[Episode]) -> str:
    """What they are about, in a few words."""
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
        settled = ", when it became the new normal" * episode.settled
        until = f'<span class="quiet">to {moment(episode.end, episode.ended)} ({length}){settled}</span>'
    unit = "of the count" if episode.kind != DRIFT else "at its largest" if episode.measured else "at the alarm"
    size = f"{float(f'{episode.size:.2g}'):,g}"
    tag = '<b class="drift">Break</b><br>' * (episode.severity == BREAK)
    tag += '<span class="quiet">Drift, which sent no event</span><br>' * episode.muted
    cost = f"<br><b>{escape(episode.cost_words.capitalize()[:1] + episode.cost_words[1:])}</b>" * bool(
        episode.cost_words
    )
    return (
        f'<div class="incident"><div><b>{number}{moment(episode.onset, episode.began)}</b><br>{until}</div>'
        f'<div><b>{size}</b> deviations<br><span class="quiet">{unit}</span></div>'
        f"<div>{tag}{'<br>'.join(map(escape, episode.changes))}{cost}</div></div>"
    )


def promise(every: float | str | timedelta) -> str:
    span = escape(str(every)) if isinstance(every, str | timedelta) else f"{every:,.0f} rows"
    return f"Calibrated for one false alarm in {span}."
