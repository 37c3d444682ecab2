"""The description of a drifted column, chosen to suit the feature that moved."""

from collections.abc import Mapping

import numpy as np

from ....kernels.distance import correlations
from ....tables.columns import VECTOR
from ....tables.wording import Units, change_of_labels, change_of_numbers, column_name, figures, percent
from ...reference.distance import mean_steps
from .attribution import AlarmedColumn
from .comparison import Comparison
from .fit import features as kind


def describe(comparison: Comparison, alarmed: AlarmedColumn, novel: Mapping[int, str]) -> str:
    """One line about a column."""
    baseline = comparison.baseline
    encoder, label = baseline.encoder, baseline.encoder.labels[alarmed.column]
    feature, channel, other = baseline.features.legend[:, alarmed.feature].tolist()
    if encoder.owners[channel] != alarmed.column:
        channel, other = other, channel
    if feature == kind.PAIR:
        text = _pair(comparison, channel, other)
    elif feature != kind.BLANK and encoder.columns[alarmed.column].kind == VECTOR:
        moved = comparison.distance([alarmed.column], alone=True) / np.sqrt(encoder.columns[alarmed.column].width)
        text = f"vectors moved by {moved:.2g} standard deviations a dimension"
    else:
        text = describe_channel(comparison, channel, novel, feature)
    return f"{column_name(label)}: {text}"


def describe_channel(comparison: Comparison, channel: int, novel: Mapping[int, str], feature: int = kind.UNUSED) -> str:
    """Describe a channel by its simplest statistic that moved. `feature` is the kind that showed the change, if any."""
    encoder, before, after = comparison.baseline.encoder, comparison.before(channel), comparison.after(channel)
    column = encoder.columns[encoder.owners[channel]]
    if feature == kind.BLANK or not after.values.size:
        return f"blanks {percent(before.blanks)} → {percent(after.blanks)}"
    units = Units(float(encoder.centre[channel]), float(encoder.scale[channel]))
    if column.is_labelled:
        text = change_of_labels(column.labels or [], before, after, novel)
    elif _is_slow(comparison, channel) and np.ptp(after.values):
        text = _slow(comparison, channel, feature, units)
    else:
        text = change_of_numbers(before, after, units, feature in (kind.MEAN, kind.LEVEL), feature == kind.TAIL)
    return f"{text}, against what is usual at this hour" if comparison.by_the_clock(channel) else text


def _pair(comparison: Comparison, channel: int, other: int) -> str:
    baseline = comparison.baseline
    wasserstein, name = baseline.wasserstein, baseline.encoder.labels[baseline.encoder.owners[other]]
    plain = not any(wasserstein.discrete[each] or baseline.features.slow[each] for each in (channel, other))
    if not plain or comparison.shift is not None:
        return f"its relation to {name!r} changed"
    after = correlations(np.ascontiguousarray(comparison.rows), wasserstein.discrete)[channel, other]
    return f"correlation with {name!r} {wasserstein.root[channel] @ wasserstein.root[other]:.2f} → {after:.2f}"


def _is_slow(comparison: Comparison, channel: int) -> bool:
    """Whether the rows cover so little of a channel's range that their spread means nothing."""
    baseline = comparison.baseline
    slow = baseline.features.slow[channel] and comparison.shift is None and not comparison.by_the_clock(channel)
    return bool(slow and len(np.unique(baseline.wasserstein.quantiles[channel])) > 5)


def _slow(comparison: Comparison, channel: int, feature: int, units: Units) -> str:
    before, values = comparison.before(channel), comparison.rows[:, channel]
    values = values[~np.isnan(values)].astype(float)
    medians = np.array([before.quantiles(0.5), np.median(values)])
    steps = np.array([comparison.baseline.wasserstein.steps[channel], mean_steps(comparison.rows)[channel]])
    far = np.ptp(medians) > 2 * before.values.std()
    if feature not in (kind.MEAN, kind.LEVEL) and not far and steps.max() > 1.3 * steps.min():
        return "mean step from row to row {} → {}".format(
            *figures(units.scale * steps, units.scale * (steps.min() or steps.max()))
        )
    if not far and abs(values[-1] - values[0]) > np.ptp(medians):
        return "went from {} to {}".format(*units(values[[0, -1]], abs(values[-1] - values[0])))
    return "median {} → {}".format(*units(medians, np.ptp(medians)))
