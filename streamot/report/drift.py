"""The report on one monitor."""

from html import escape

import numpy as np

from ..drift.episodes import Episode
from ..drift.events import BREAK
from ..drift.reference.baseline import Baseline
from ..drift.reference.distance import FEWEST_MEASURED, RECENT
from ..drift.signals.registry import OF_THE_STREAM
from ..drift.signals.shift.comparison import Comparison
from ..drift.signals.shift.words import describe_channel
from ..drift.watching.detector import Detector
from ..drift.watching.report_log import Point, ReportLog, Stretch, farthest_channels
from ..tables.columns import VECTOR
from ..tables.wording import column_name, counted, label_shares, percent
from . import plots, timelines
from .html import MOST_LINES, folded, table
from .incidents import calibration_note, decisions, listed, moment, subject
from .periods import by_period
from .topics import topic_parts

#: The number of incidents listed at the top of the page, and of columns in the heat map over time.
_FIRST_INCIDENTS, _HEAT_MAP_COLUMNS = 5, 24


def drift_parts(detector: Detector) -> list[str]:
    state = detector.snapshot()
    baseline, watch, log = state.baseline, state.watch, state.report_log
    points = list(log.points)
    if baseline and watch and watch.recent.seen >= FEWEST_MEASURED and (not points or points[-1].row < watch.end - 1):
        points.append(log.point_now(watch.recent.view(baseline), watch))
    ranked = sorted(log.episodes.kept, key=lambda episode: episode.rank(detector.n))
    parts = [_verdict(detector, ranked, points), _incidents(log, ranked), decisions(log.episodes)]
    if baseline and points:
        axis = timelines.Axis.of(points)
        page = timelines.Page(axis, points, log.episodes.kept)
        parts += [
            _columns_over_time(baseline, log, points, axis, ranked),
            *([each.panel(watch.recent.view(baseline), page) for each in watch.signals.values()] if watch else ()),
            by_period(log, points),
            _drifted_columns(baseline, log, points, axis),
        ]
    if baseline and watch:
        parts += topic_parts(baseline, log, watch.recent.latest()[0])
        parts.append(_all_columns(baseline, Stretch.of(watch.recent.view(baseline))))
    if notices := detector.notices:
        parts += ["<h2>About the reference</h2>", *(f'<p class="notice">{escape(each)}</p>' for each in notices)]
    return parts


def _verdict(detector: Detector, ranked: list[Episode], points: list[Point]) -> str:
    state, lasting = detector.state, [episode for episode in ranked if episode.end is None]
    broken = detector.in_break
    going_on = [each for each in lasting if not each.muted and (each.severity == BREAK or not broken)]
    if detector.is_off:
        others = [OF_THE_STREAM[name].headline for name, is_off in detector.stream_is_off.items() if is_off]
        style, verdict = "drift", ("Broken" if broken else "In drift") if detector.in_drift else others[0]
        since = min(going_on, key=lambda episode: episode.onset, default=None)
        subjects = escape(subject(going_on))
        detail = f"Affected now: {subjects}. First sign: {moment(since.onset, since.began)}." if since else ""
        if detector.in_drift and not since:
            detail = "The columns look normal again, and must stay normal for a while to count as recovered."
    elif state.watch and detector.config.policy.breaks_only:
        drifted = escape(subject(lasting))
        style, verdict, detail = "steady", "No break now", f"Drifted, with no break: {drifted}." * bool(lasting)
    else:
        style, verdict, detail = "steady", "No drift now" if state.watch else "Learning its reference", ""
    times = [point for point in points if point.time is not None]
    span = f" from {moment(0, times[0].time)} to {moment(0, times[-1].time)}" if times else ""
    return (
        f'<h1>Drift report: <span class="{style}">{verdict}</span></h1><p class="verdict">{detail}</p>'
        f'<p class="quiet">{detector.n:,} rows{span}, with {counted(state.report_log.episodes.count, "incident")}. '
        f"{calibration_note(detector.config.false_alarm_every)}</p>"
    )


def _incidents(log: ReportLog, ranked: list[Episode]) -> str:
    if not ranked:
        return ""
    kept, count = log.episodes.kept, log.episodes.count
    title = "The incidents that matter most" if len(ranked) > _FIRST_INCIDENTS else "Incidents"
    text = f"<h2>{title}</h2>{listed(ranked[:_FIRST_INCIDENTS], numbered=True)}"
    if len(ranked) > _FIRST_INCIDENTS:
        which = f"All {count:,} incidents" if len(kept) == count else f"The {len(kept)} largest of {count:,} incidents"
        text += folded(f"{which}, in time order", listed(kept))
    return text


def _columns_over_time(
    baseline: Baseline, log: ReportLog, points: list[Point], axis: timelines.Axis, ranked: list[Episode]
) -> str:
    labels = baseline.encoder.labels
    distances = np.zeros((len(labels), len(points)))
    for place, point in enumerate(points):
        distances[point.columns, place] = point.distances
    shown = sorted(range(len(labels)), key=lambda column: (column not in log.peaks, -distances[column].max()))
    shown = shown[:_HEAT_MAP_COLUMNS]
    names = [column_name(labels[column]) for column in shown]
    rest = (
        f" These are the {_HEAT_MAP_COLUMNS} of {len(labels):,} that moved most."
        if len(labels) > _HEAT_MAP_COLUMNS
        else ""
    )
    text = (
        '<h2>Columns over time</h2><p class="quiet">The line is the distance of the last 512 rows from the reference, '
        "in standard deviations, with incidents shaded and breaks darker. Below it, each column's strip turns "
        f"from grey to orange at a distance of 0.3, and is darkest at 2 or more.{rest}</p>"
    ) + timelines.overview(axis, points, log.episodes.kept, ranked[:_FIRST_INCIDENTS], names, distances[shown])
    return text


def _drifted_columns(baseline: Baseline, log: ReportLog, points: list[Point], axis: timelines.Axis) -> str:
    cards, peaks = [], dict(log.peaks)
    if (worst := peaks.pop(-1, None)) is not None:
        named = {label for episode in log.episodes.kept if episode.alarm < worst.end for label in episode.columns}
        peaks = {place: worst for place, label in enumerate(baseline.encoder.labels) if label in named} | peaks
    for column, peak in sorted(peaks.items(), key=lambda pair: -pair[1].distance):
        rows = peak.rows
        if peak.channel is not None:
            rows = np.zeros((len(rows), len(baseline.encoder.owners)), np.float32)
            rows[:, peak.channel] = peak.rows[:, 0]
        comparison = Comparison(baseline, rows, peak.slots)
        channel = (
            int(farthest_channels(baseline, comparison.excess[:-1])[column]) if peak.channel is None else peak.channel
        )
        words = escape(_words(comparison, channel, peak.novel))
        course = timelines.expected_and_seen(axis, points, column, baseline.encoder.columns[column])
        figure = _distributions(comparison, channel, peak.novel)
        cards.append(
            f'<div class="card column"><h3>{escape(column_name(baseline.encoder.labels[column]))}</h3>'
            f'<p class="quiet">Largest change, in the window ending at {moment(peak.end - 1, peak.time)}: {words}</p>'
            f'<div class="pair"><div>{course}</div><div>{figure}</div></div></div>'
        )
    if not cards:
        return ""
    return (
        '<h2>The columns that moved</h2><p class="quiet">Grey is what the reference predicts, and '
        f'<span class="drift">orange</span> is what was observed.</p>{"".join(cards)}'
    )


def _all_columns(baseline: Baseline, stretch: Stretch) -> str:
    labels = baseline.encoder.labels
    if len(stretch.rows) < FEWEST_MEASURED:
        return ""
    comparison, distances = (
        Comparison(baseline, stretch.rows, stretch.slots),
        baseline.column_distances(stretch.rows, stretch.slots),
    )
    channels = farthest_channels(baseline, comparison.excess[:-1])
    lines = [
        [
            escape(column_name(labels[column])),
            f"{distances[column]:.2f}",
            escape(_words(comparison, channels[column], stretch.novel)),
        ]
        for column in np.argsort(-distances, kind="stable")[:MOST_LINES].tolist()
    ]
    content = table(["Column", "Distance", "From the reference to now"], lines)
    content += f"<p>{len(labels) - MOST_LINES:,} more columns changed less.</p>" if len(labels) > MOST_LINES else ""
    return folded(f"Every column over the last {len(stretch.rows)} rows", content)


def _words(comparison: Comparison, channel: int, novel: dict[int, str]) -> str:
    """Describe the change in a channel (one number of an encoded row) by the statistic that moved most."""
    encoder = comparison.baseline.encoder
    owner, before, after = encoder.owners[channel], comparison.before(channel), comparison.after(channel)
    first = int(np.searchsorted(encoder.owners, owner))
    words = [f"dimension {channel - first} moved most"] * (encoder.columns[owner].kind == VECTOR)
    words += [describe_channel(comparison, channel, novel)] if after.values.size else []
    words += [f"blanks {percent(before.blanks)} → {percent(after.blanks)}"] if before.blanks or after.blanks else []
    return "; ".join(words)


def _distributions(comparison: Comparison, channel: int, novel: dict[int, str]) -> str:
    encoder, before, after = comparison.baseline.encoder, comparison.before(channel), comparison.after(channel)
    if (column := encoder.columns[encoder.owners[channel]]).is_labelled:
        return plots.bars(*(label_shares(column.labels or [], each, novel) for each in (before, after)))
    samples = before.quantiles(np.linspace(0, 1, 2 * RECENT + 1)[1::2]), after.values
    return plots.histograms(*(encoder.centre[channel] + encoder.scale[channel] * each for each in samples))
