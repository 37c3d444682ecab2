"""A two-sample test of whether two streams differ by more than chance.

The rows come in pairs of stretches, one from each stream. Each feature's difference between the streams is scaled by
its variance for independent rows, times an inflation factor for clustering, estimated from successive stretches. Single
features and groups of them give p-values, and the verdict is their weighted harmonic mean (Wilson 2019).
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from ..kernels.jit import Array
from ..tables.embedding import Embedding
from ..tables.points import Layout
from ..threads import one_blas_thread
from .contrasts import JOINT, KINDS, LOCATION, PAIR, SHAPE, SIZE, contrasts_of
from .stretches import BLOCKS, SHORTER, Stretches

#: The significance level of the verdict.
LEVEL = 0.01
#: The family-wise error rate for naming the columns that differ, given that the streams do.
NAMING_LEVEL = 0.02
#: Weights of the p-values by kind of feature: for single features, and for their sum of squares. Shifts get most, as
#: the commonest change. The remainder goes to the sums over each category or vector column.
_SINGLY = {LOCATION: 0.2, SHAPE: 0.15, SIZE: 0.1, PAIR: 0.08, JOINT: 0.0}
_TOGETHER, _BY_COLUMN = {LOCATION: 0.3, PAIR: 0.04, JOINT: 0.08}, 0.05
#: A variance ratio above this indicates clusters. Without any, one from `BLOCKS` blocks is below it 24 times in 25.
_CLUSTERED = 1.5
#: The most rows that are used to estimate the correlations between features.
_CORRELATED_ROWS = 4096


@dataclass(frozen=True)
class Verdict:
    """`p` is the p-value for equal distributions, and `columns` has a p-value for each column alone.

    `related` are two columns whose relation has changed significantly, if any. Clusters multiply variances by about
    `inflation`, and `onset` is the stretch at which the difference is estimated to have begun.
    """

    p: float
    columns: Array
    related: tuple[int, int] | None
    inflation: float
    onset: int

    @property
    def differs(self) -> bool:
        return self.p < LEVEL

    def named(self, level: float = NAMING_LEVEL) -> Array:
        """Whether each column's own difference is beyond chance."""
        return (self.columns * len(self.columns) < level) & self.differs


def judge(stretches: Stretches, owners: Array, meaning: Embedding | Layout) -> Verdict:
    """`owners` gives the column of each coordinate of the rows, in rising order."""
    rows = np.concatenate(stretches.rows)
    with one_blas_thread():
        features, legend = contrasts_of(
            meaning.with_rare_labels_pooled(rows) if isinstance(meaning, Embedding) else rows
        )
        scores = _Scores(stretches, features)
        kinds, first, second = legend[:, scores.varied]
        if not len(kinds):
            return Verdict(1.0, np.ones(owners[-1] + 1), None, 1.0, 0)
        single, owner = 2 * special.ndtr(-np.abs(scores.z)).clip(1e-300), np.where(kinds <= SHAPE, owners[first], -1)
        weights = np.array([_SINGLY[kind] for kind in range(KINDS)])[kinds] / np.bincount(kinds)[kinds]
        groups = [(share, -1, kinds == kind) for kind, share in _TOGETHER.items() if kind in kinds]
        wide = np.flatnonzero(np.bincount(owner[kinds == LOCATION]) > 2).tolist()
        groups += [(_BY_COLUMN / len(wide), column, (owner == column) & (kinds == LOCATION)) for column in wide]
        chances = np.append(single, [scores.chance_of_sum(members) for _, _, members in groups])
    shares, whose = np.append(weights, [each[0] for each in groups]), np.append(owner, [each[1] for each in groups])
    total, evidence = (np.bincount(whose + 1, each, owners[-1] + 2) for each in (shares, shares / chances))
    columns = np.divide(total, evidence, out=np.ones(len(total)), where=evidence > 0)[1:]
    pairs, related = np.flatnonzero((kinds == PAIR) & (owners[first] != owners[second])), None
    if len(pairs) and single[best := pairs[single[pairs].argmin()]] * len(pairs) < NAMING_LEVEL:
        related = int(owners[first[best]]), int(owners[second[best]])
    onset = scores.onset(int(np.argmax(weights / single)))
    return Verdict(float(total.sum() / evidence.sum()), columns, related, scores.inflation, onset)


class _Scores:
    """For each feature that has `varied`: the difference between the streams, as a standard normal `z`."""

    def __init__(self, stretches: Stretches, features: Array) -> None:
        counts, self._sizes = stretches.counts, stretches.sizes
        (x, y), flat, both = counts[:, :, None], counts.ravel(), counts.sum(axis=0)[:, None]

        def sums(values: Array) -> Array:
            return np.add.reduceat(values, np.cumsum(flat) - flat).astype(float).reshape(2, len(both), -1)

        totals = sums(features := features - features.mean(axis=0))
        if stretches.simultaneous:
            features -= np.repeat(np.tile(totals.sum(axis=0) / both, (2, 1)).astype(np.float32), flat, axis=0)
        squares, masses = np.square(features), stretches.faded * self._sizes
        variances = sums(squares).sum(axis=0) / (both - stretches.simultaneous) * (1 / x + 1 / y)
        thirds = sums(squares * features).sum(axis=0) / both * (1 / y**2 - 1 / x**2)
        self.varied = masses**2 @ variances > 1e-9 * masses @ masses
        self._gaps, self._variances = (totals[1] / y - totals[0] / x)[:, self.varied], variances[:, self.varied]
        step = -(-len(features) // _CORRELATED_ROWS)
        self._sample = (features[::step] * np.repeat(np.tile(masses, 2) / flat, flat)[::step, None])[:, self.varied]

        variance, (ratios, freedom) = masses**2 @ self._variances, self._variance_ratios(stretches.tracked)
        z = masses @ self._gaps / np.sqrt(variance * ratios)
        z = _without_skew(z, (masses**3 @ thirds)[self.varied] / variance**1.5 * np.sqrt(ratios))
        # A feature's own variance ratio is estimated from few blocks, so its score follows Student's t.
        self.z = -special.ndtri(special.stdtr(freedom, -np.abs(z)).clip(1e-300)) * np.sign(z)
        self.inflation = float(np.median(ratios)) if len(ratios) else 1.0

    def _variance_ratios(self, tracked: bool) -> tuple[Array, Array]:
        """Each feature's variance inflation, and its degrees of freedom (infinite where the pooled ratio is used)."""
        length = -(-len(self._sizes) // BLOCKS)
        long, short = self._ratio(length), self._ratio(-(-length // SHORTER))
        # A ratio that is still rising with block length is assumed to rise as much again. Longer blocks show more of
        # the dependence, but in tracked streams they would mistake a real change for a cluster.
        rise = (long / (short + 1e-9) / _CLUSTERED).clip(1, SHORTER)
        longer = self._ratio(length * SHORTER) * (rise > 1) * (not tracked)
        own = np.maximum(np.maximum(long, longer) * rise, short)
        clustered = (np.maximum(long, short) > _CLUSTERED) | (longer > SHORTER)
        usual = max(float(long[~clustered].mean()) if not clustered.all() else 1, 1)
        usual = max(usual, float(np.median(own))) if 2 * clustered.sum() > len(own) else usual
        blocks = len(self._sizes) / length / np.where(longer > long, SHORTER, 1)
        return np.where(clustered, np.maximum(own, usual), usual), np.where(clustered, (blocks * 2 / 3).clip(1), np.inf)

    def _ratio(self, length: int) -> Array:
        """The variance ratio from differences of successive blocks, in which a constant gap between streams cancels."""
        starts, sizes = np.arange(0, len(self._sizes), length), self._sizes[:, None]
        if len(starts) < SHORTER:
            return np.ones(self._gaps.shape[1])
        masses = np.add.reduceat(sizes, starts)
        gaps = np.add.reduceat(sizes * self._gaps, starts) / masses
        variances = np.add.reduceat(sizes**2 * self._variances, starts) / masses**2
        weights = 1 / (1 / masses[1:, 0] + 1 / masses[:-1, 0])
        return weights @ np.square(np.diff(gaps, axis=0)) / (weights @ (variances[1:] + variances[:-1]) + 1e-30)

    def chance_of_sum(self, members: Array) -> float:
        """The p-value of the sum of these features' z², given their correlations."""
        total, sample = float(np.square(self.z[members]).sum()), self._sample[:, members]
        if total <= sample.shape[1]:
            return 1.0
        sample = sample / (np.linalg.norm(sample, axis=0) + 1e-30)
        values = np.linalg.eigvalsh(sample.T @ sample if len(sample) > sample.shape[1] else sample @ sample.T).clip(0)
        return tail_of_squares(total, values * sample.shape[1] / values.sum()) if values.any() else 1.0

    def onset(self, feature: int) -> int:
        """The stretch from which a step best explains a feature's differences."""
        later, sizes = (np.cumsum(each[::-1]) for each in (self._sizes * self._gaps[:, feature], self._sizes))
        return len(sizes) - 1 - int(np.argmax(np.square(later) / sizes))


def _without_skew(z: Array, skew: Array) -> Array:
    """Correct z for skew. A rare value's count is nearly Poisson, whose root deviance is normal in the long tail."""
    lean = (z * skew).clip(1e-4)
    return z * np.sqrt(2 * ((1 + lean) * np.log1p(lean) - lean)) / lean


def tail_of_squares(total: float, weights: Array) -> float:
    """The chance that Σ wᵢ·χ²₁ is above a `total` that is above its mean, by the saddle point (Kuonen 1999)."""
    if total < 1.01 * weights.sum():
        return 0.5
    most = (1 - weights.max() / total / 2) / weights.max() / 2
    point = optimize.brentq(lambda t: (weights / (1 - 2 * t * weights)).sum() - total, 0, most)
    rest = 1 - 2 * point * weights
    root, step = np.sqrt(2 * point * total + np.log(rest).sum()), point * np.sqrt(2 * np.square(weights / rest).sum())
    return max(float(special.ndtr(-root - np.log(step / root) / root)), 1e-300)
