"""Plots against time. Each is drawn twice: for a wide screen and for a phone."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy import ndimage

from ..drift.episodes import Episode
from ..drift.events import BREAK
from ..drift.watching import figures
from ..drift.watching.report_log import Point
from ..kernels.jit import Array
from ..tables.columns import VECTOR, Column
from .html import table
from .plots import AFTER, BEFORE, LINE, drawing, inline, shortened

#: Widths in inches, at which the text is as large as the page's.
_WIDE, _NARROW = 10.0, 3.6
#: Distances at which the heat map of columns gets darker. Sampling noise stays below the first.
_SHADES = [0.3, 0.45, 0.7, 1.2, 2]
#: The x axis shows time if at least this share of the points have increasing times, and rows otherwise.
_IN_ORDER = 0.8
#: Label formats for axis ticks that are years, months, days, hours, minutes and seconds apart.
_TICKS = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%M:%S"]
_DAY, _SHADED, _BROKEN = 86_400, "#fde4d8", "#f8b99b"


@dataclass(frozen=True)
class Axis:
    """The x axis. The points' `rows` are drawn at `places`: days since 1970 if `timed`, or else row numbers."""

    rows: Array
    places: Array
    timed: bool

    @classmethod
    def of(cls, points: Sequence[Point]) -> "Axis":
        rows, times = np.array([point.row for point in points]), np.array([point.time for point in points], float)
        known = np.flatnonzero(~np.isnan(times))
        # A wrong time must not stretch the axis.
        smooth = ndimage.median_filter(times[known], 3, mode="nearest") if known.size else times[known]
        rising = known[(times[known] == smooth) & (smooth == np.maximum.accumulate(smooth))]
        if len(rising) < max(_IN_ORDER * len(points), 2) or not 0 < np.ptp(times[rising]) < 36_500 * _DAY:
            return cls(rows, rows.astype(float), False)
        return cls(rows, np.interp(rows, rows[rising], times[rising]) / _DAY, True)

    def at(self, row: int | None, time: float | None) -> float:
        """The x position of a row, or the end of the axis if `row` is None."""
        if row is not None and self.timed and time is not None:
            return float(np.clip(time / _DAY, self.places[0], self.places[-1]))
        return float(self.places[-1] if row is None else np.interp(row, self.rows, self.places))

    def label(self, axes: Axes, ticks: int) -> None:
        start, end = self.places[0] if self.timed else 0, self.places[-1]
        axes.set_xlim(start, end if end > start else start + 1)
        if self.timed:
            axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=max(ticks // 3, 2), maxticks=ticks))
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, formats=_TICKS, show_offset=False))
        else:
            axes.xaxis.set(major_locator=MaxNLocator(ticks * 2 // 3), major_formatter=lambda row, _: f"row {row:,.0f}")

    def shade(self, axes: Axes, episodes: Sequence[Episode]) -> None:
        for each in (each for each in episodes if not each.muted):
            span = self.at(each.onset, each.began), self.at(each.end, each.ended)
            broken = each.severity == BREAK
            axes.axvspan(*span, color=_BROKEN if broken else _SHADED, linewidth=0.8, zorder=0.1 * broken)


def _twice(width: float, height: float, left: float, draw: Callable[[Axes, int], None]) -> str:
    """`left` is the margin in inches. `draw` also gets the most ticks that fit."""
    versions = []
    for name, inches in (("wide", width), ("narrow", _NARROW)):
        margins = (left / inches, 0.3 / height, 1 - (left + 0.3) / inches, 1 - 0.55 / height)
        with drawing((inches, height), out := io.StringIO(), margins) as axes:
            draw(axes, int(1.3 * inches))
        versions.append(f'<div class="{name}">{inline(out)}</div>')
    return "".join(versions)


def overview(
    axis: Axis,
    points: Sequence[Point],
    episodes: Sequence[Episode],
    numbered: Sequence[Episode],
    names: list[str],
    distances: Array,
) -> str:
    """Plot the overall distance as a line, above a heat map with a strip for each column."""
    line, strips = 1.3, 0.2 * len(names)
    edges = np.concatenate([axis.places[:1], (axis.places[1:] + axis.places[:-1]) / 2, axis.places[-1:]])

    def draw(axes: Axes, ticks: int) -> None:
        box = axes.get_position()
        share = strips / (line + strips)
        axes.set_position((box.x0, box.y0, box.width, box.height * share))
        shades = colormaps["Oranges"].resampled(len(_SHADES) + 1).with_extremes(under="#f4f5f7")
        norm = BoundaryNorm(_SHADES, shades.N, extend="both")
        for place, own in enumerate(distances):
            levels = np.searchsorted(_SHADES, own)
            starts = np.flatnonzero(np.diff(levels, prepend=-1))
            spans = list(zip(edges[starts], np.diff(edges[[*starts, -1]]), strict=True))
            axes.broken_barh(spans, (place - 0.44, 0.88), facecolors=shades(norm(own[starts])), linewidth=0)
        axes.set_yticks(range(len(names)), [shortened(name, 14) for name in names])
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        axis.label(axes, ticks)

        above = axes.figure.add_axes(
            (box.x0, box.y0 + box.height * (share + 0.04), box.width, box.height * (0.96 - share))
        )
        values = [point.distance for point in points]
        above.plot(axis.places, values, color=LINE, linewidth=1.3)
        axis.shade(above, episodes)
        spot = -1.0
        for start, rank in sorted((axis.at(each.onset, each.began), rank) for rank, each in enumerate(numbered, 1)):
            # Numbers that would overlap move to the right.
            spot = max((start - axes.get_xlim()[0]) / np.ptp(axes.get_xlim()), spot + 0.22 / ticks)
            above.text(spot, 1.03, str(rank), transform=above.transAxes, color=AFTER, weight="bold", ha="center")
        above.set(xlim=axes.get_xlim(), xticks=[], ylim=(0, max(1.0, 1.08 * max(values))), ylabel="distance")
        if max(values) > 10:
            above.set_yscale("symlog", linthresh=1)
        above.spines[["top", "right"]].set_visible(False)

    return _twice(_WIDE, line + strips + 0.55, 1.15, draw)


@dataclass(frozen=True)
class Page:
    """What the signals' panels are drawn on."""

    axis: Axis
    points: Sequence[Point]
    episodes: Sequence[Episode]
    colours = BEFORE, AFTER, LINE
    table = staticmethod(table)

    def readings(self, signal: str) -> Array:
        pairs = zip(self.axis.places, self.points, strict=True)
        return np.array([(place, *point.readings[signal]) for place, point in pairs if signal in point.readings])

    def timeline(self, height: float, draw: Callable[[Axes], None], shaded: str) -> str:
        def whole(axes: Axes, ticks: int) -> None:
            draw(axes)
            self.axis.shade(axes, [each for each in self.episodes if each.kind == shaded])
            self.axis.label(axes, ticks)

        return _twice(_WIDE, height, 1.15, whole)


def expected_and_seen(axis: Axis, points: Sequence[Point], place: int, column: Column) -> str:
    """Plot a column's most changed statistic over the whole run, as expected and as observed."""
    values = np.full((2, len(points), figures.FIRST_LABEL + figures.LABELS + 1), np.nan)
    distances = np.zeros(len(points))
    for index, point in enumerate(points):
        for at in np.flatnonzero(point.columns == place):
            values[:, index], distances[index] = point.figures[:, at], point.distances[at]
    gaps = np.nan_to_num(np.abs(values[1] - values[0]))
    # Plot blanks if they make over half of the peak squared distance. They cost 4 times their change in share.
    blanks = 4 * gaps[distances.argmax(), figures.BLANKS] > distances.max() ** 2 / 2 > 0
    labels = column.labels or []
    if blanks:
        figure, title = figures.BLANKS, "share of blanks"
    elif column.is_labelled:
        figure = figures.FIRST_LABEL + int((distances**2 @ gaps[:, figures.FIRST_LABEL :]).argmax())
        known = (code := figure - figures.FIRST_LABEL) < min(len(labels), figures.LABELS)
        title = f"share of {shortened(labels[code], 20)!r}" if known else "share of rare and new labels"
    elif column.kind == VECTOR:
        values[0, :, figures.MEAN], values[1, :, figures.MEAN] = (
            0,
            np.where(np.isnan(values[1, :, 0]), np.nan, distances),
        )
        figure, title = figures.MEAN, "distance from the reference"
    else:
        figure, title = figures.MEAN, "mean, and the middle 80%"

    def draw(axes: Axes, ticks: int) -> None:
        for own, colour in zip(values, (BEFORE, AFTER), strict=True):
            if figure == figures.MEAN and not (column.is_labelled or column.kind == VECTOR):
                low, high = own[:, figures.LOW], own[:, figures.HIGH]
                axes.fill_between(
                    axis.places, low, high, color=colour, alpha=0.3 if colour == BEFORE else 0.15, linewidth=0
                )
            axes.plot(axis.places, own[:, figure], color=colour, linewidth=1.1)
        axes.set_title(title, loc="left", fontsize=9, pad=3)
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        shares = blanks or column.is_labelled
        axes.yaxis.set_major_formatter(PercentFormatter(1) if shares else lambda value, _: f"{value:,.6g}")
        axis.label(axes, ticks)

    return _twice(_WIDE * 2 / 3, 1.7, 0.6, draw)
