"""The topic shares of a text or embedding column, in the reference and in the stream."""

from html import escape

import numpy as np

from ..drift.reference.baseline import Baseline
from ..drift.topic_words import topic_shares
from ..drift.watching.report_log import ReportLog
from ..kernels.jit import Array
from ..tables.summaries import Summary
from ..tables.wording import change_of_share
from .html import table
from .incidents import moment
from .plots import AFTER, BEFORE

#: The number of topics drawn (those that changed most), and the width of the longest bar in pixels.
_DRAWN, _WIDEST = 10, 260


def topic_parts(baseline: Baseline, log: ReportLog, latest: Array) -> list[str]:
    parts = []
    for summary in baseline.encoder.summaries:
        channel = int(np.searchsorted(baseline.encoder.owners, summary.first))
        views = {f"In the last {len(latest)} rows": latest[:, channel]}
        if (peak := log.peaks.get(summary.first)) and peak.channel is not None:
            views[f"Largest change, in the window ending at {moment(peak.end - 1, peak.time)}"] = peak.rows[:, 0]
        if drawn := [
            f'<p class="quiet">{title}:</p>{_drawn(summary, each)}'
            for title, each in views.items()
            if np.isfinite(each).any()
        ]:
            parts.append(f"<h2>The topics of {escape(summary.source)}</h2>{''.join(drawn)}")
    return parts


def _drawn(summary: Summary, topics: Array) -> str:
    shares, scores = topic_shares(summary, topics)
    shown = np.argsort(-np.abs(scores), kind="stable")[:_DRAWN].tolist()
    scale, lines = _WIDEST / max(shares[shown].max(), summary.shares[shown].max()), []
    for topic in shown:
        pair = (float(summary.shares[topic]), BEFORE), (float(shares[topic]), AFTER)
        bars = "".join(
            f'<div style="height:7px;width:{scale * share:.0f}px;background:{colour}"></div>' for share, colour in pair
        )
        example = "".join(
            f'<br><span class="quiet">{escape(each)}</span>' for each in summary.examples[topic : topic + 1]
        )
        lines.append(
            [
                escape(summary.names[topic]) + example,
                change_of_share(pair[0][0], pair[1][0]).replace(" ", "&nbsp;"),
                bars,
            ]
        )
    return table(["Topic", "Share", "Reference (grey) and stream (orange)"], lines)
