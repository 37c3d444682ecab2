"""The report on the keys of a `KeyedMonitor`."""

from html import escape

from ..drift.episodes import Episode
from ..drift.watching.keys import KeyedDetector
from ..storage.model import core_of
from ..tables.wording import column_name, counted
from .html import MOST_LINES, folded, table
from .incidents import calibration_note, decisions, listed

#: The most keys that get a card, and the most incidents that a card shows unfolded.
_CARDS, _SHOWN = 50, 3


def keyed_parts(keyed: KeyedDetector) -> list[str]:
    detectors, episodes = keyed.detectors, dict[str, list[Episode]]()
    for episode in keyed.episodes.kept:
        episodes.setdefault(str(episode.key), []).append(episode)
    ranked = keyed.ranked()
    off = sum(detector.is_off for detector in detectors.values())
    state, calm = ("broken", "No break now") if keyed.shared.config.policy.breaks_only else ("in drift", "No drift now")
    verdict = f"{off:,} of {counted(len(detectors), 'key')} {state}" if off else calm
    cut = (
        f" The {len(keyed.episodes.kept):,} largest are kept."
        if keyed.episodes.count > len(keyed.episodes.kept)
        else ""
    )
    names = " and ".join(map(column_name, keyed.shared.config.apart))
    parts = [
        f'<h1>Drift report: <span class="{"drift" if off else "steady"}">{verdict}</span></h1>'
        f'<p class="quiet">{sum(each.n for each in detectors.values()):,} rows of {counted(len(detectors), "key")} in '
        f"{escape(names)}, with {counted(keyed.episodes.count, 'incident')}.{cut} "
        f"{calibration_note(keyed.shared.config.false_alarm_every)}</p>"
    ]
    parts.append(decisions(keyed.episodes))
    facts = {key: _facts(keyed, key, distance) for key, distance in ranked[:MOST_LINES]}
    troubled = [key for key, _ in ranked if key in episodes or detectors[key].in_drift]
    troubled.sort(
        key=lambda key: (
            not detectors[key].is_off,
            -max((episode.cost for episode in episodes.get(key, [])), default=0),
            -_weight(episodes.get(key, []), detectors[key].n),
        )
    )
    parts += ["<h2>Keys with incidents, worst first</h2>"] * bool(troubled)
    distances = dict(ranked)
    for rank, key in enumerate(troubled[:_CARDS], 1):
        own = sorted(episodes.get(key, []), key=lambda episode: episode.rank(detectors[key].n))
        rows, status, distance = _facts(keyed, key, distances[key])
        parts.append(
            f'<div class="card column"><h3>{rank}. {escape(key)}: {status}</h3>'
            f'<p class="quiet">{rows} rows; now {distance} standard deviations from its reference.</p>'
            + listed(own[:_SHOWN])
            + (folded(counted(len(own) - _SHOWN, "smaller incident"), listed(own[_SHOWN:])) if own[_SHOWN:] else "")
            + "</div>"
        )
    lines = [[escape(key), *cells, str(len(episodes.get(key, [])))] for key, cells in facts.items()]
    if lines:
        title = "Every key" if len(lines) == len(ranked) else f"The first {MOST_LINES:,} keys"
        parts.append(
            f"<h2>{title}, ranked by current drift</h2>"
            + table(["Key", "Rows", "State", "Distance", "Incidents"], lines)
        )
    return parts


def _weight(episodes: list[Episode], now: int) -> float:
    return sum(episode.weight(now) for episode in episodes)


def _facts(keyed: KeyedDetector, key: str, distance: float) -> list[str]:
    detector = core_of(keyed.monitors[key])
    if detector.is_off:
        others = " and ".join(name for name, is_off in detector.stream_is_off.items() if is_off)
        status = f'<span class="drift">{"in drift" if detector.in_drift else f"{others} alarm"}</span>'
    else:
        status = '<span class="steady">steady</span>' if detector.state.watch else "learning"
    return [f"{detector.n:,}", status, f"{distance:.2f}"]
