"""The report on two streams."""

from html import escape

import numpy as np

from ..compare.alerts import ComparisonAlerts
from ..compare.comparison import Comparison
from ..compare.differences import ColumnChange, Differences
from ..compare.groups import find_groups, find_moves
from ..solvers.mapping import Coupling
from ..tables.wording import percent
from . import plots
from .html import MOST_FIGURES, MOST_LINES, card, table
from .incidents import listed

#: The number of quantiles from which a histogram is drawn.
_QUANTILES = 2048
_ERRORS = {"divergence": "divergence_stderr", "value": "stderr"}


def comparison_parts(core: Comparison) -> list[str]:
    if empty := core.current().transport.intake.empty_side:
        lack = "the streams have no time in common" if core.config.seconds else f"{empty} has no rows"
        return [f"<h1>Comparison: {lack} yet</h1>"]
    name, estimate = ("divergence", core.divergence()) if core.config.debias else ("value", core.estimate())
    rows, differences = [usage.used + usage.waiting for usage in core.usage], core.differences()
    parts = [
        f"<h1>Comparison: {name} {estimate.value:.3g} ± {estimate.stderr:.2g}</h1>",
        '<p class="verdict"><b class="drift">The streams differ</b> by more than chance.</p>'
        if differences.verdict.differs
        else '<p class="verdict"><b class="steady">No difference</b> beyond chance.</p>',
        f'<p class="quiet">{rows[0]:,} rows of x and {rows[1]:,} of y, with ε = {core.epsilon_:.3g}. Columns are in '
        f"{'standard deviations of x' if core.config.standardize else 'their own units'}.</p>",
    ]
    if not estimate.converged:
        parts.append(
            '<p class="notice">The estimate has not converged, and may be wrong. More rows or a larger ε will help.</p>'
        )
    if core.config.tracks and (watch := core.state.watch) and watch.course:
        parts += _alerts(watch)
    if history := [(each["rows"], each[name], each[_ERRORS[name]]) for each in core.state.history]:
        parts += [
            f"<h2>The {name} as the rows arrived</h2>",
            plots.band([*history, (sum(rows), estimate.value, estimate.stderr)], name),
        ]
    now = ["<p><b>The rest of this page is about the latest rows.</b></p>"] * core.config.tracks
    return [*parts, *now, _groups(differences, core.current().transport.coupling(latest=True)), _columns(differences)]


def _alerts(watch: ComparisonAlerts) -> list[str]:
    timed, (rows, times, chances) = watch.course[0][1] is not None, zip(*watch.course, strict=True)
    places = times if timed else rows
    spans = [(each.began, each.ended) if timed else (each.onset, each.end) for each in watch.episodes]
    return [
        "<h2>When the streams differed</h2>",
        listed(watch.episodes[::-1]) or "<p>No alert was raised.</p>",
        plots.evidence(places, chances, [(start or 0, end or places[-1]) for start, end in spans], timed),
    ]


def _groups(differences: Differences, coupling: Coupling) -> str:
    if not (groups := find_groups(differences)):
        return "<h2>Groups of rows</h2><p>No simple rule picks out rows whose share differs between x and y.</p>"
    letters = {group.rule: chr(ord("A") + place) for place, group in enumerate(groups)}
    moves = [
        (letters[each.source.rule], letters[each.target.rule], each.share)
        for each in find_moves(differences, groups, coupling)
    ]
    lines = [
        [
            f"<b>{letters[group.rule]}</b>",
            *map(percent, group.shares.tolist()),
            "<br>".join(f"{percent(share)} to {to}" for source, to, share in moves if source == letters[group.rule]),
            escape(group.rule),
        ]
        for group in groups
    ]
    return (
        '<h2>Groups of rows whose share changed</h2><p class="quiet">An arrow shows where the transport plan '
        "takes a group's surplus, as a share of all rows.</p>"
        + plots.flows({letters[group.rule]: group.shares for group in groups}, moves)
        + table(["Group", "Share of x", "Share of y", "Moves to", "Rule"], lines)
    )


def _columns(differences: Differences) -> str:
    changes = sorted(differences.changes, key=lambda change: -change.distance)
    cards = [
        card(rank, each.name, each.distance, each.words, _figure(each))
        for rank, each in enumerate(changes[:MOST_FIGURES], 1)
    ]
    lines = [
        [str(rank), escape(each.name), f"{each.distance:.2f}", escape(each.words)]
        for rank, each in enumerate(changes[MOST_FIGURES:MOST_LINES], MOST_FIGURES + 1)
    ]
    return (
        '<h2>Columns, largest change first</h2><p class="quiet">Grey: x. <span class="drift">Orange</span>: y. '
        f"Distances are in standard deviations of x. {escape(' '.join(differences.relation))}</p>"
        f'<div class="cards">{"".join(cards)}</div>'
        + (table(["Rank", "Column", "Distance", "From x to y"], lines) if lines else "")
        + (f"<p>{len(changes) - MOST_LINES:,} more columns changed less.</p>" if len(changes) > MOST_LINES else "")
    )


def _figure(change: ColumnChange) -> str:
    channel, both = change.channel, (change.before, change.after)
    if not change.before.values.size:
        return ""
    if labels := channel.labels:
        return plots.bars(
            *({labels[int(code)]: share for code, share in each.atoms.items() if share > 1e-9} for each in both)
        )
    if channel.constant:
        names = {-1: "below", 0: channel.units.exact(0), 1: "above"}
        return plots.bars(*({names[int(np.sign(at))]: share for at, share in each.atoms.items()} for each in both))
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    samples = (each.quantiles(levels) if each.values.size else each.values for each in both)
    return plots.histograms(*(channel.units.centre + channel.units.scale * each for each in samples))
