"""How the user's model is doing."""

import math
from html import escape

from ..drift.performance.estimator import COLUMN
from ..drift.performance.metrics import ERRORS, SHOWN, in_words
from ..drift.watching.detector import Detector
from ..drift.watching.journal import Point
from ..tables.columns import listing
from . import timelines
from .html import counted, table


def performance_part(detector: Detector, points: list[Point], axis: timelines.Axis) -> str:
    if not detector.model or not (found := detector.performance).estimated:
        return ""
    first = next(iter(found.estimated))
    cause = (
        f"Broken: {listing(found.columns)}." if found.cause == COLUMN else "Other rows have come." * bool(found.cause)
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
    most = math.inf if first in ERRORS else 1
    episodes, name = detector.state.journal.episodes.kept, SHOWN.get(first, first)
    return (
        '<h2>The model</h2><p class="quiet">Estimates need no labels. Bands and margins are two standard errors. '
        f"{escape(cause)}</p>{timelines.estimates(axis, points, episodes, name, found.reference[first], most)}"
        + table(header, lines)
        + f'<p class="notice">{escape(found.note or "")}</p>' * bool(found.note)
    )
