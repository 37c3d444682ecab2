"""When a change began, and which features and columns show it."""

from dataclasses import dataclass

import numpy as np

from ...kernels import scan
from ...kernels.jit import Array
from ..reference import features as kind
from ..reference.baseline import Baseline

_MOST_COLUMNS = 20


@dataclass(frozen=True)
class Culprit:
    """A column, and the feature that speaks most against it."""

    column: int
    feature: int


def scores(baseline: Baseline, averages: Array, further: bool = False) -> Array:
    """z for each window and feature: against the reference, or `further` against the drifted level."""
    scales = baseline.calibration.scales
    gaps = averages[: scan.WINDOWS] - further * averages[scan.LEVEL]
    inverse = np.where(gaps < 0, scales[scan.DOWN : scan.CENTRE], scales[: scan.DOWN]).astype(float)
    if further:
        inverse[:-1] /= np.sqrt(1 + averages[scan.WOBBLE :] * inverse[:-1] ** 2)
        inverse[-1] = 0
        inverse[gaps * averages[: scan.WINDOWS] < 0] = 0
    return gaps * inverse


def rows_since_change(baseline: Baseline, recent: Array, averages: Array, z: Array, further: bool) -> int:
    """How many of the recent rows came after the change: the likeliest step along the alarm's direction."""
    window = int(np.square(z).max(axis=1).argmax())
    strong = np.flatnonzero(np.abs(z[window]) >= 0.6 * np.abs(z[window]).max())
    before = baseline.calibration.scales[scan.CENTRE, strong] + further * averages[scan.LEVEL, strong]
    gaps = averages[window, strong] - further * averages[scan.LEVEL, strong]
    along = (baseline.features(recent)[:, strong] - before) @ (z[window, strong] ** 2 / gaps)
    sums = np.cumsum(along[::-1])
    return int(np.argmax(sums / np.sqrt(np.arange(1, len(sums) + 1) + 2))) + 1


def blame(baseline: Baseline, z: Array, excess: Array) -> list[Culprit]:
    """The columns responsible, most responsible first. `excess` is each channel's transport cost."""
    kinds, first, second = baseline.features.legend
    owners = baseline.encoder.owners
    evidence = np.square(z).max(axis=0)
    # Blanks and labels explain what they do to a channel's other features, so they go first.
    evidence *= np.where(np.isin(kinds, [kind.BLANK, kind.LABEL]) & (evidence > 12), 4, 1)
    single = np.flatnonzero((first >= 0) & (second < 0) & (kinds != kind.UNUSED))
    best = _strongest(single, owners[first[single]], evidence, len(baseline.encoder.columns))
    own = evidence[best]
    # A product moves when either column does; it counts only where neither explains it alone.
    pairs = np.flatnonzero(second >= 0)
    alone = np.maximum(own[owners[first[pairs]]], own[owners[second[pairs]]])
    pairs = pairs[(evidence[pairs] > np.maximum(1.5 * alone, 0.5 * own.max())) & (alone < 12)]
    features = np.concatenate([best, pairs, pairs])
    columns = np.concatenate([np.arange(len(best)), owners[first[pairs]], owners[second[pairs]]])
    best = _strongest(features, columns, evidence, len(best))

    # Features are bounded, so among columns that all moved far the transport cost tells which moved most.
    costs = np.bincount(owners, excess[:-1].clip(0))
    strength = np.minimum(evidence[best], 1e3) + 0.2 * own + 5 * np.log1p(costs)
    order = np.argsort(-strength, kind="stable")
    # The more features there are, the larger the strongest gets by chance.
    chance = 2 * np.log(len(single)) + 8
    cutoff = min(max(chance, min(0.3 * evidence[best].max(), 2 * chance)), 0.9 * evidence[best].max())
    named = [column for column in order.tolist() if evidence[best[column]] >= cutoff]
    return [Culprit(column, int(best[column])) for column in named[:_MOST_COLUMNS]]


def _strongest(features: Array, columns: Array, evidence: Array, count: int) -> Array:
    """For each column, the one of its features with the most evidence."""
    order = np.lexsort((evidence[features], columns))
    return features[order][np.searchsorted(columns[order], np.arange(count), "right") - 1]
