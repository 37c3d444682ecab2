"""Which columns are to blame for an alarm."""

from dataclasses import dataclass

import numpy as np

from ....kernels.jit import Array
from ...reference.baseline import Baseline
from .fit import features as kind

#: A z² that a column's features seldom reach by chance.
_CLEAR = 12
#: A column is named if it has this share of the strongest one's z², or clearly more than chance gives.
_SHARE_OF_STRONGEST = 0.3


@dataclass(frozen=True)
class AlarmedColumn:
    """A column, and the feature that gives the strongest evidence of its change."""

    column: int
    feature: int


def blame(baseline: Baseline, evidence: Array, excess: Array) -> list[AlarmedColumn]:
    """The columns responsible, most responsible first, from each feature's z² and each channel's transport cost."""
    kinds, (first, second), (single, _) = baseline.features.legend[0], baseline.owners, baseline.own_features
    # Blanks and labels explain what they do to a channel's other features, and to other columns, so they count double.
    plainest = (kinds == kind.BLANK) | (
        (kinds == kind.SHARE) & baseline.encoder.categorical[baseline.features.legend[1]]
    )
    evidence = evidence * np.where(plainest & (evidence > _CLEAR), 2, 1)
    best = strongest(single, first[single], evidence, len(baseline.encoder.columns))
    own = evidence[best]
    # A product moves when either column does; it counts only where neither explains it alone.
    pairs = np.flatnonzero(second >= 0)
    alone = np.maximum(own[first[pairs]], own[second[pairs]])
    pairs = pairs[(evidence[pairs] > np.maximum(1.5 * alone, own.max() / 2)) & (alone < _CLEAR)]
    features, columns = np.concatenate([best, pairs, pairs]), np.concatenate([first[best], first[pairs], second[pairs]])
    best = strongest(features, columns, evidence, len(best))

    # Features are bounded, so among columns that all moved far the transport cost tells which moved most.
    costs = np.bincount(baseline.encoder.owners, excess[:-1].clip(0))
    strength = np.minimum(evidence[best], 1e3) + 0.2 * own + 5 * np.log1p(costs)
    # The more features there are, the larger the strongest gets by chance.
    chance, most = 2 * np.log(len(single)) + 8, evidence[best].max()
    cutoff = min(max(chance, min(_SHARE_OF_STRONGEST * most, 2 * chance)), 0.9 * most)
    order = np.argsort(-strength, kind="stable").tolist()
    return [AlarmedColumn(column, int(best[column])) for column in order if evidence[best[column]] >= cutoff]


def strongest(features: Array, columns: Array, evidence: Array, count: int) -> Array:
    """For each column, the one of its features with the most evidence."""
    order = np.lexsort((evidence[features], columns))
    return features[order][np.searchsorted(columns[order], np.arange(count), "right") - 1]
