"""The rate of rows, in the report."""

from typing import Any

import numpy as np

from ..base import Page


def rates_over_time(page: Page, signal: str) -> str:
    """The mean rate between each two readings that have closed bins between them."""
    from matplotlib.ticker import EngFormatter

    if len(counted := page.readings(signal)) < 2:
        return ""
    counted = counted[np.diff(counted[:, 1], prepend=-1) != 0]
    seconds, *rows = np.diff(counted[:, 1:], axis=0).T
    # The totals start again with a new reference.
    seen, usual = np.where(seconds > 0, 3600 * np.array(rows) / seconds, np.nan)

    def draw(axes: Any) -> None:
        if len(seconds):
            axes.stairs(usual, counted[:, 0], color=page.colours[0], alpha=0.4, fill=True, label="expected")
            axes.stairs(seen, counted[:, 0], baseline=None, color=page.colours[1], linewidth=1, label="seen")
            axes.legend(loc="lower left", bbox_to_anchor=(0, 0.95), ncols=2, frameon=False)
        axes.set(ylim=(0, None), ylabel="rows an hour")
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))

    return "<h2>Volume</h2>" + page.timeline(1.7, draw, shaded=signal)
