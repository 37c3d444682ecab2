"""The report's figures, as SVG."""

import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter
from scipy import special

from ..kernels.jit import Array

BEFORE, AFTER, LINE = "#8a94a3", "#d9480f", "#1c5fb0"


@contextmanager
def drawing(size: tuple[float, float], out: io.StringIO, margins: tuple[float, float, float, float]) -> Iterator[Axes]:
    # Text stays text: no mathematics between dollar signs, and the browser's fonts draw any script.
    with (
        matplotlib.rc_context({"text.parse_math": False, "svg.fonttype": "none", "font.size": 9}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(size)
        axes = figure.add_axes(margins)
        axes.spines[["top", "right"]].set_visible(False)
        yield axes
        figure.savefig(out, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))


def inline(out: io.StringIO) -> str:
    return out.getvalue()[out.getvalue().index("<svg") :]


def shortened(name: str, most: int) -> str:
    name = "".join(c if c.isprintable() else "?" for c in name)
    return name if len(name) <= most else f"{name[: most - 1]}…"


def histograms(before: Array, after: Array) -> str:
    """Plot both samples on one axis. The outer 1% at each end is counted in the end bins."""
    edges = [np.quantile(sample, [0.01, 0.99], method="nearest") for sample in (before, after) if sample.size]
    low, high = float(np.min(edges)), float(np.max(edges))
    if high - low <= 1e-9 * abs(high):
        low, high = low - (abs(low) / 100 or 1), high + (abs(high) / 100 or 1)
    whole = high - low < 60 and np.allclose(before, np.rint(before), rtol=0, atol=1e-3) and high - low >= 1
    bins = np.arange(round(low) - 0.5, round(high) + 1) if whole else np.linspace(low, high, 25)
    with drawing((3.3, 1.6), out := io.StringIO(), (0.13, 0.22, 0.82, 0.73)) as axes:
        for sample, colour, filled in ((before, BEFORE, True), (after, AFTER, False)):
            shares = np.histogram(sample.clip(low, high), bins)[0] / max(sample.size, 1)
            axes.stairs(
                shares, bins, color=colour, fill=filled, alpha=0.5 if filled else 1, linewidth=1.6 * (not filled)
            )
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.yaxis.set(major_locator=MaxNLocator(3, steps=[1, 2, 5, 10]), major_formatter=PercentFormatter(1, 0))
    return inline(out)


def bars(before: Mapping[str, float], after: Mapping[str, float]) -> str:
    """The six labels whose shares moved most."""
    names = sorted(sorted({*before, *after}), key=lambda name: -abs(after.get(name, 0) - before.get(name, 0)))[:6]
    places = np.arange(len(names))
    with drawing((3.3, 1.6), out := io.StringIO(), (0.33, 0.16, 0.61, 0.82)) as axes:
        for shares, colour, offset in ((before, BEFORE, -0.19), (after, AFTER, 0.19)):
            axes.barh(places + offset, [shares.get(name, 0) for name in names], 0.38, color=colour)
        axes.set_yticks(places, [shortened(name, 14) for name in names])
        axes.invert_yaxis()
        axes.xaxis.set(major_locator=MaxNLocator(4, steps=[1, 2, 5, 10]), major_formatter=PercentFormatter(1, 0))
    return inline(out)


def band(points: Sequence[tuple[int, float, float]], name: str) -> str:
    """Plot an estimate against the row count, with a band of two standard errors on either side."""
    rows, values, errors = np.transpose(points)
    with drawing((10, 2.4), out := io.StringIO(), (0.07, 0.19, 0.91, 0.68)) as axes:
        axes.plot(rows, values, ".-", color=LINE, linewidth=1.6, label=name)
        axes.fill_between(
            rows,
            values - 2 * errors,
            values + 2 * errors,
            color=LINE,
            alpha=0.15,
            linewidth=0,
            label="two standard errors",
        )
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
        axes.set(xlim=(0, 1.01 * rows.max()), ylim=(0, 1.25 * np.nanmax(values) or 1), xlabel="rows of both streams")
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    return inline(out)


def evidence(
    places: Sequence[float], chances: Sequence[float], spans: Sequence[tuple[float, float]], timed: bool
) -> str:
    """Plot the p-values of a comparison as z-scores, against rows or time, with the incidents shaded."""

    def shown(values: Sequence[float]) -> Array:
        return np.array(values).astype("datetime64[s]") if timed else np.array(values)

    with drawing((10, 2.4), out := io.StringIO(), (0.07, 0.19, 0.91, 0.68)) as axes:
        axes.plot(shown(places), -special.ndtri(np.clip(chances, 1e-300, 1) / 2), color=LINE, linewidth=1.2)
        for span in spans:
            axes.axvspan(*shown(span), color=AFTER, alpha=0.18, linewidth=0)
        axes.set_title("Difference between the streams, in standard errors. Incidents are shaded.", loc="left", size=9)
        axes.set(ylim=(0, max(axes.get_ylim()[1], 6)), xlabel="" if timed else "rows of both streams")
        if timed:
            axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
        else:
            axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    return inline(out)


def flows(shares: Mapping[str, Array], moves: Sequence[tuple[str, str, float]]) -> str:
    """Each group's share of x and of y, with an arrow for each move of mass from one group to another."""
    names, (before, after) = list(shares), np.transpose(list(shares.values()))
    with drawing((10, 0.7 + 0.42 * len(names)), out := io.StringIO(), (0.04, 0.04, 0.92, 0.94)) as axes:
        for side, own, colour, sign in (("x", before, BEFORE, -1), ("y", after, AFTER, 1)):
            drawn = axes.barh(names, sign * own / max(*before, *after), 0.6, left=sign * 0.7, color=colour)
            axes.bar_label(drawn, [f"{share:.1%}" for share in own], padding=4)
            axes.text(sign * 0.7, -0.65, f"share of {side}", ha="left" if sign > 0 else "right")
            for place, name in enumerate(names):
                axes.text(sign * 0.64, place, name, ha="center", va="center", weight="bold")
        for source, target, share in moves:
            width = 1 + 4 * share / moves[0][2]
            style = {
                "arrowstyle": "-|>",
                "color": LINE,
                "linewidth": width,
                "alpha": 0.7,
                "mutation_scale": 8 + 2 * width,
            }
            axes.annotate("", (0.58, names.index(target)), (-0.58, names.index(source)), arrowprops=style)
        axes.set(xlim=(-1.95, 1.95), ylim=(len(names) - 0.5, -1))
        axes.set_axis_off()
    return inline(out)
