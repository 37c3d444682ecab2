"""How a column moved, in words and in its own units."""

from collections.abc import Mapping

import numpy as np

from ...kernels.distance import correlations
from ...kernels.jit import Array
from ...tables.columns import CATEGORY, MOST_LABELS, VECTOR
from ..reference import features as kind
from ..reference.baseline import Baseline
from .attribution import Culprit
from .distance import mean_steps

_PERCENTILES = np.array([5, 10, 25, 50, 75, 90, 95])


def describe(baseline: Baseline, culprit: Culprit, rows: Array, novel: Mapping[int, str]) -> str:
    """One line about a column, from the rows since the onset."""
    encoder, wasserstein = baseline.encoder, baseline.wasserstein
    column, label = encoder.columns[culprit.column], encoder.labels[culprit.column]
    feature, channel, other = baseline.features.legend[:, culprit.feature].tolist()
    if encoder.owners[channel] != culprit.column:
        channel, other = other, channel
    values = rows[:, channel]
    present = values[~np.isnan(values)].astype(float)
    if feature == kind.BLANK or not present.size:
        text = f"blanks {percent(wasserstein.blanks[channel])} → {percent(np.isnan(values).mean())}"
    elif column.kind == VECTOR:
        moved = wasserstein.excess(rows)[:-1][encoder.owners == culprit.column].sum()
        text = f"vectors moved by {np.sqrt(max(moved, 0) / column.width):.2g} standard deviations a dimension"
    elif feature == kind.PAIR:
        text = _pair(baseline, rows, channel, other)
    elif column.kind == CATEGORY:
        text = _labels(column.labels or [], wasserstein.quantiles[channel], present, novel)
    else:
        centre, scale = encoder.centre[channel], encoder.scale[channel]
        before, after = centre + scale * wasserstein.quantiles[channel].astype(float), centre + scale * present
        if _is_slow(baseline, channel) and np.ptp(after):
            text = _slow(
                feature, before, after, scale * np.array([wasserstein.steps[channel], mean_steps(rows)[channel]])
            )
        else:
            text = _numbers(feature, before, after)
    return f"{label if isinstance(label, str) else f'column {label}'}: {text}"


def percent(share: float) -> str:
    return f"{share:.1%}" if 0 < share < 0.01 else f"{share:.0%}"


def _pair(baseline: Baseline, rows: Array, channel: int, other: int) -> str:
    wasserstein, name = baseline.wasserstein, baseline.encoder.labels[baseline.encoder.owners[other]]
    if any(wasserstein.discrete[each] or _is_slow(baseline, each) for each in (channel, other)):
        return f"its relation to {name!r} changed"
    after = correlations(np.ascontiguousarray(rows), wasserstein.discrete)[channel, other]
    return f"correlation with {name!r} {wasserstein.root[channel] @ wasserstein.root[other]:.2f} → {after:.2f}"


def label_shares(labels: list[str], codes: Array, novel: Mapping[int, str]) -> dict[str, float]:
    shares: dict[str, float] = {}
    for code, count in zip(*np.unique(codes.astype(int), return_counts=True), strict=True):
        name = labels[code] if code < MOST_LABELS else novel.get(int(code), "(other new values)")
        shares[name] = shares.get(name, 0) + count / len(codes)
    return shares


def _labels(labels: list[str], before: Array, after: Array, novel: Mapping[int, str]) -> str:
    old, new = label_shares(labels, before, {}), label_shares(labels, after, novel)
    unseen = {name: share for name, share in new.items() if name not in labels}

    def surprise(name: str) -> float:
        return abs(np.sqrt(new.get(name, 0)) - np.sqrt(old.get(name, 0)))

    most = max(sorted(old | new), key=surprise)
    if unseen and np.sqrt(sum(unseen.values())) >= 0.7 * surprise(most):
        name = max(unseen, key=lambda name: unseen[name])
        if unseen[name] < 0.5 * sum(unseen.values()):
            return f"{len(unseen)} new values such as {name[:60]!r}, {percent(sum(unseen.values()))}"
        return f"new value {name[:60]!r}, {percent(unseen[name])}"
    return f"{most[:60]!r} {percent(old.get(most, 0))} → {percent(new.get(most, 0))}"


def _is_slow(baseline: Baseline, channel: int) -> bool:
    """Whether a few rows of a channel cover so little of its range that their spread means nothing."""
    return bool(
        0 < baseline.wasserstein.steps[channel] < 0.6 and len(np.unique(baseline.wasserstein.quantiles[channel])) > 5
    )


def _slow(feature: int, before: Array, after: Array, steps: Array) -> str:
    medians = np.array([np.median(before), np.median(after)])
    far = np.ptp(medians) > 2 * before.std()
    if feature not in (kind.MEAN, kind.LEVEL) and not far and steps.max() > 1.3 * steps.min():
        return "mean step from row to row {} → {}".format(*figures(steps, steps.min() or steps.max()))
    if not far and abs(after[-1] - after[0]) > np.ptp(medians):
        return "went from {} to {}".format(*figures(after[[0, -1]], abs(after[-1] - after[0])))
    return "median {} → {}".format(*figures(medians, np.ptp(medians)))


def _numbers(feature: int, before: Array, after: Array) -> str:
    """Read the change off the 1-D transport map, which pairs equal quantiles."""
    low, high = before[0], before[-1]
    width = high - low
    if width == 0:
        changed = after[after != low]
        if changed.size:
            first, last = figures(np.array([changed.min(), changed.max()]), np.abs(changed - low).max())
            now = first if first == last else f"{first} to {last}"
            return f"was constant at {low:.7g}, now {now} in {percent(changed.size / after.size)} of rows"
    elif len(np.unique(before)) == 2 and (np.minimum(abs(after - low), abs(after - high)) < 1e-4 * width).all():
        name = round(high, 5 - int(np.log10(width)))
        return f"share of {name:g} {percent((before == high).mean())} → {percent((after > low + width / 2).mean())}"
    elif after.min() == after.max():
        return f"stuck at {figures(after[:1], width / 100)[0]}"
    old, new = np.percentile(before, _PERCENTILES), np.percentile(after, _PERCENTILES)
    moves, spans = np.abs(new - old), np.array([old[-2] - old[1], new[-2] - new[1]])
    outside = (after < low - 0.05 * width) | (after > high + 0.05 * width)
    if moves[3] >= 0.45 * moves[1:-1].max() > 0 and (feature in (kind.MEAN, kind.LEVEL) or moves[3] > spans[0] / 3):
        return "median {} → {}".format(*figures(np.array([old[3], new[3]]), moves[3]))
    if feature == kind.TAIL and outside.any():
        edges = figures(np.array([low, high]), width / 10)
        return f"{percent(outside.mean())} of values outside the usual {edges[0]} to {edges[1]}"
    if max(spans) > 1.2 * min(spans):
        edges = figures(np.array([old[1], old[-2], new[1], new[-2]]), np.ptp(spans))
        return f"{'wider' if spans[1] > spans[0] else 'narrower'}, middle 80% " + "{} to {} → {} to {}".format(*edges)
    if not moves.any():
        return "the order of its values changed"
    most = int((moves * np.sqrt(_PERCENTILES * (100 - _PERCENTILES))).argmax())
    name = "median" if _PERCENTILES[most] == 50 else f"{_PERCENTILES[most]}th percentile"
    return name + " {} → {}".format(*figures(np.array([old[most], new[most]]), moves[most]))


def figures(values: Array, change: float) -> list[str]:
    """Numbers with enough digits to show a change of this size."""
    decimals = 1 - int(np.floor(np.log10(change))) if change > 0 else 6
    return [f"{round(float(value), max(decimals, 0) if abs(value) < 1e9 else decimals) + 0.0:.12g}" for value in values]
