"""The report's text and layout."""

from collections.abc import Hashable
from html import escape

import numpy as np

from ..drift.events import DriftEvent
from ..drift.explaining.comparison import Comparison
from ..drift.explaining.distance import FEWEST_MEASURED, RECENT
from ..drift.explaining.wording import describe_channel
from ..drift.monitor import DriftMonitor
from ..drift.reference.baseline import Baseline
from ..drift.watching.journal import Journal, Stretch
from ..errors import InputError
from ..solvers.continuous.solver import ContinuousOT
from ..storage.model import core_of
from ..storage.store import Location
from ..tables.columns import VECTOR
from ..tables.wording import label_shares, percent
from .html import MOST_FIGURES, MOST_LINES, card, table, write_page


def write_report(monitor: DriftMonitor | ContinuousOT, path: Location) -> None:
    """Write one self-contained HTML page on what a monitor has seen, or on how a `ContinuousOT`'s streams differ.

    A loaded one serves as well.
    """
    if isinstance(monitor, ContinuousOT):
        from .comparison import comparison_parts

        write_page(path, "Comparison", comparison_parts(core_of(monitor)))
    elif isinstance(monitor, DriftMonitor):
        write_page(path, "Drift report", _drift_parts(monitor))
    else:
        raise InputError(f"only a DriftMonitor or a ContinuousOT has a report, not a {type(monitor).__name__}")


def _drift_parts(monitor: DriftMonitor) -> list[str]:
    # Matplotlib takes a second to import.
    from . import plots

    state = core_of(monitor).snapshot()
    baseline, watch, journal = state.baseline, state.watch, state.journal
    every = core_of(monitor).false_alarm_every
    verdict = "In drift" if monitor.in_drift else "No drift now" if watch else "Learning its reference"
    parts = [
        f'<h1>Drift report: <span class="{"drift" if monitor.in_drift else "steady"}">{verdict}</span></h1>',
        f'<p class="quiet">{monitor.n:,} rows, {journal.drifts:,} drift event{"s" * (journal.drifts != 1)}. '
        f"Calibrated for one false alarm in {escape(every) if isinstance(every, str) else f'{every:,.0f} rows'}.</p>",
        *(f'<p class="notice">{escape(notice)}</p>' for notice in monitor.notices),
    ]
    if baseline:
        points = [*journal.points, (monitor.n - 1, monitor.distance)] if watch else journal.points or [(0, 0.0)]
        parts += [
            "<h2>Distance from the reference</h2>",
            plots.timeline(points, journal.events, monitor.n, monitor.in_drift),
        ]
        parts.append(_events(journal))
        if stretch := journal.worst or (watch and Stretch.of(watch)):
            parts.append(_columns(baseline, stretch, journal))
    return parts


def _events(journal: Journal) -> str:
    def line(event: DriftEvent) -> list[str]:
        when = f"{event.row:,}" + ("" if event.time is None else f"<br>{escape(str(event.time))}")
        changes = [*map(escape, event.changes[:5]), *[f"and {len(event.changes) - 5} more"] * (len(event.changes) > 5)]
        kind = f'<b class="{escape(event.kind)}">{escape(event.kind)}</b>'
        return [kind, when, f"{event.onset:,}", f"{event.distance:g}", "<br>".join(changes)]

    if not journal.events:
        return ""
    cut = sum(event.kind == "drift" for event in journal.events) < journal.drifts
    title = f"The last {len(journal.events)} events" if cut else "Events"
    return f"<h2>{title}</h2>" + table(
        ["Event", "Row", "Onset", "Distance", "What moved"], [*map(line, journal.events)]
    )


def _columns(baseline: Baseline, stretch: Stretch, journal: Journal) -> str:
    if len(stretch.rows) < FEWEST_MEASURED:
        return ""
    labels, distances = baseline.encoder.labels, baseline.column_distances(stretch.rows, stretch.slots)
    # A change of correlation moves no column by itself, so the columns that the alarm named go first.
    named = next((e.columns for e in reversed(journal.events) if e.kind == "drift" and e.row < stretch.end), [])
    order = sorted(
        range(len(labels)), key=lambda i: -distances[i] - 0.3 * (journal.worst is not None and labels[i] in named)
    )
    comparison = Comparison(baseline, stretch.rows, stretch.slots)
    cards, lines = [], []
    for rank, index in enumerate(order[:MOST_LINES], 1):
        words, figure = _compare(comparison, index, stretch.novel, drawn=rank <= MOST_FIGURES)
        if figure:
            cards.append(card(rank, _name(labels[index]), distances[index], words, figure))
        else:
            lines.append([str(rank), escape(_name(labels[index])), f"{distances[index]:.2f}", escape(words)])
    rows = f"rows {stretch.end - len(stretch.rows):,} to {stretch.end - 1:,}"
    where = "where the drift was largest" if journal.worst else "the latest"
    return (
        f'<h2>Columns, most moved first</h2><p class="quiet">Grey: before, in the reference. <span class="drift">'
        f'Orange</span>: after, in {rows}, {where}.</p><div class="cards">{"".join(cards)}</div>'
        + (table(["Rank", "Column", "Distance", "Before and after"], lines) if lines else "")
        + (f"<p>{len(order) - MOST_LINES:,} more columns moved less.</p>" if len(order) > MOST_LINES else "")
    )


def _name(label: Hashable) -> str:
    return label if isinstance(label, str) else f"column {label}"


def _compare(comparison: Comparison, index: int, novel: dict[int, str], drawn: bool) -> tuple[str, str]:
    """One column before and after: in words, the figure that moved most; and, if `drawn`, a plot."""
    from . import plots

    encoder = comparison.baseline.encoder
    column, channels = encoder.columns[index], np.flatnonzero(encoder.owners == index)
    channel = int(channels[comparison.excess[channels].argmax()])
    before, after = comparison.before(channel), comparison.after(channel)
    words = [f"dimension {channel - channels[0]} moved most"] * (column.kind == VECTOR)
    words += [describe_channel(comparison, channel, novel)] if after.values.size else []
    words += [f"blanks {percent(before.blanks)} → {percent(after.blanks)}"] if before.blanks or after.blanks else []
    if not drawn:
        return ", ".join(words), ""
    if column.is_labelled:
        return ", ".join(words), plots.bars(
            *(label_shares(column.labels or [], each, novel) for each in (before, after))
        )
    samples = before.quantiles(np.linspace(0, 1, 2 * RECENT + 1)[1::2]), after.values
    return ", ".join(words), plots.histograms(
        *(encoder.centre[channel] + encoder.scale[channel] * each for each in samples)
    )
