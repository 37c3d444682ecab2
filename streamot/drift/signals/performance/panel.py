"""How the user's model is doing, in the report."""

import math
from html import escape
from typing import Any

from ....tables.columns import listing
from ....tables.wording import counted
from ...events import DRIFT
from ..base import Page
from .estimator import COLUMN, Performance
from .metrics import ERRORS, SHOWN, in_words


def estimates_over_time(page: Page, signal: str, found: Performance) -> str:
    """The first metric's estimate, with two standard errors on each side, and a table of all metrics now."""
    if not found.estimated:
        return ""
    first = next(iter(found.estimated))
    cause = (
        f"Broken: {listing(found.columns)}."
        if found.cause == COLUMN
        else "The population has changed." * bool(found.cause)
    )
    header = ["Metric", "In the reference", f"Estimated for the last {counted(found.rows, 'row')}"]
    header += [f"Measured on {counted(found.labelled, 'label')}"] * bool(found.measured)
    lines = [
        [
            SHOWN.get(name, name),
            in_words(name, found.reference[name]),
            f"{in_words(name, value)} ± {2 * found.stderr[name]:.2g}",
            in_words(name, found.measured[name]) if name in found.measured else "",
        ][: len(header)]
        for name, value in found.estimated.items()
    ]
    places, values, errors = page.readings(signal).reshape(-1, 3).T

    def draw(axes: Any) -> None:
        axes.axhline(found.reference[first], color=page.colours[0], label="the reference")
        axes.fill_between(
            places, values - 2 * errors, values + 2 * errors, color=page.colours[2], alpha=0.2, linewidth=0
        )
        axes.plot(places, values, color=page.colours[2], linewidth=1.3, label="estimated")
        axes.legend(loc="lower left", bbox_to_anchor=(0, 0.95), ncols=2, frameon=False)
        low, high = axes.get_ylim()
        axes.set(ylabel=SHOWN.get(first, first), ylim=(max(low, 0), min(high, math.inf if first in ERRORS else 1)))

    return (
        '<h2>The model</h2><p class="quiet">Estimates need no labels. Bands and margins are two standard errors. '
        f"{escape(cause)}</p>{page.timeline(1.9, draw, shaded=DRIFT)}"
        + page.table(header, lines)
        + f'<p class="notice">{escape(found.note or "")}</p>' * bool(found.note)
    )
