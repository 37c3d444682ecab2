"""The few rows that an alarm shows as its examples."""

import math
from typing import Any

import numpy as np

from ..kernels.jit import Array
from ..tables.columns import VECTOR
from ..tables.wording import Units
from .events import LONGEST_VALUE, MOST_COLUMNS, MOST_EXAMPLES, Example
from .recent import View

#: Numbers are compared in about this many bins of the reference.
_BINS = 16
#: The most values shown when an example is written as text.
_MOST_SHOWN = 5


def decoded(view: View, column: int, value: float) -> Any:
    """An encoded value as the user gave it, to float32's precision; None for a blank."""
    encoder = view.baseline.encoder
    if math.isnan(value):
        return None
    if (labels := encoder.columns[column].labels) is not None:
        label = labels[int(value)] if value < len(labels) else view.recent.novel.get(int(value), "")
        return label[:LONGEST_VALUE]
    channel = int(np.searchsorted(encoder.owners, column))
    number = float(text := Units(float(encoder.centre[channel]), float(encoder.scale[channel])).exact(float(value)))
    return text if math.isinf(number) else int(number) if number.is_integer() and abs(number) < 2**53 else number


def examples_at(view: View, ages: Array, column: int | None) -> list[Example]:
    """Examples from the newest of the rows with these `ages` (the last row has age 1), with `column` first."""
    encoder, ages = view.baseline.encoder, np.sort(ages)[:MOST_EXAMPLES][::-1]
    plain = [place for place, each in enumerate(encoder.direct) if each.kind != VECTOR]
    shown = sorted(plain, key=lambda place: place != column)[:MOST_COLUMNS]
    if not (shown and len(ages)):
        return []
    rows = view.latest(int(ages[0]))[0][-ages][:, np.searchsorted(encoder.owners, shown)]
    return [
        {
            "row": view.end - age,
            "values": {encoder.columns[place].name: decoded(view, place, row[at]) for at, place in enumerate(shown)},
        }
        for age, row in zip(ages.tolist(), rows.tolist(), strict=True)
    ]


def typical_examples(view: View, onset: int, column: int, where: dict[str, str] | None) -> list[Example]:
    """Examples from the rows since `onset`, in the bin of `column` whose share has grown most over the reference."""
    baseline, rows = view.baseline, view.latest(max(view.end - onset, 1))[0]
    if column >= len(baseline.encoder.columns):
        return []
    group = next(group for group in range(len(baseline.tracks.places)) if baseline.segment(group) == where)
    if not (own := np.flatnonzero(baseline.tracks.members(group, rows))).size:
        return []
    channel = baseline.tracks.channel(column)
    values, usual = rows[own, channel], baseline.wasserstein.quantiles[channel]
    if group and not np.isnan(of_segment := baseline.tracks.quantiles[baseline.tracks.places[group, column]]).any():
        usual = of_segment
    edges = np.unique(usual if baseline.encoder.categorical[channel] else np.quantile(usual, np.linspace(0, 1, _BINS)))
    # Each edge is a bin of its own, and blanks come after all others.
    now, before = (np.searchsorted(edges, each) + np.searchsorted(edges, each, "right") for each in (values, usual))
    now[np.isnan(values)] = blank = 2 * len(edges) + 1
    expected = np.bincount(before, minlength=blank + 1) / len(before)
    expected[blank] = baseline.wasserstein.blanks[channel]
    gains = (np.sqrt(np.bincount(now, minlength=blank + 1) / len(now)) - np.sqrt(expected))[now]
    return examples_at(view, len(rows) - own[gains == gains.max()], column)


def example_in_words(example: Example) -> str:
    """Such as "today.csv, position 17: price = -1, shop = 'north'"."""
    place, values = f"row {example['row']:,}", list(example["values"].items())[:_MOST_SHOWN]
    if "position" in example:
        place = f"{example['source']}, position {example['position']:,}"
    return f"{place}: " + ", ".join(f"{name} = {'blank' if value is None else repr(value)}" for name, value in values)
