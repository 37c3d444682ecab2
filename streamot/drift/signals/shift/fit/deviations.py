"""The standard deviation of each feature's average, adjusted for skew, dependence and estimation error."""

import numpy as np

from .....kernels.features import STRIDE
from .....kernels.jit import Array
from . import features as kind
from .dependence import variance_ratios
from .dynamics import memory
from .features import FeatureMap
from .replay import Replay

#: Pseudo-rows added at each feature's bound, so that a value which the reference never showed is not impossible.
_UNSEEN_ROWS = 1.5
#: A sum over columns never nears its bound. Its unseen rows lie _SUMS_EXTENT standard deviations out.
_SUMS_EXTENT = 4
#: With more than _MANY_COLUMNS columns, the pooled spread is so steady that a trace of overfitting would shift it. It
#: then gets _POOLED_VARIANCE added, about the variance of twice as many columns. The error of the fit is taken to be
#: worth _FITTED_ROWS rows.
_MANY_COLUMNS, _POOLED_VARIANCE, _FITTED_ROWS = 16, 0.03, 10
#: Errors are clipped, so a regime of large ones multiplies the variance of a product by at most about this.
_MOST_REGIME_FACTOR = 2.5
#: Tails are extrapolated, and an autoregression is only a model. For each factor of ten by which the false-alarm
#: interval exceeds the reference, every feature's variance grows by the share _TAIL_ERROR, and a predicted feature's by
#: _MODEL_ERROR too.
_TAIL_ERROR, _MODEL_ERROR = 0.03, 0.05
#: Repeats are counted at lags of up to _LAGS rows, and matter above the variance ratio _REPEATS.
_LAGS, _REPEATS = 12, 1.5


def widening(
    seen: Replay, residuals: Array, feature_map: FeatureMap, watched: Array, spans: Array, every: float, z: float
) -> Array:
    """For each window and feature: the variance of its average, over that on independent rows."""
    kinds, owners, others = feature_map.legend
    ratios = variance_ratios(seen.correlations, seen.rows, np.where(watched, kinds, -1), z)
    # An exponential average is a mixture of plain ones, whose lengths follow a gamma distribution of shape 2.
    lengths = 2.0 ** np.arange(len(ratios)) / spans[:, None]
    weights = np.square(lengths) * np.exp(-lengths)
    wide = weights @ ratios / weights.sum(axis=1, keepdims=True)

    # Repeats give a ratio that is known exactly, under which an estimate can fall only by chance.
    repeats = _ratio_of_repeats(residuals[:, kinds == kind.LEVEL])
    repeats[feature_map.predicted | feature_map.discrete] = 1
    repeats = np.append(repeats, np.median(repeats))
    least = np.minimum(repeats[owners], np.where(others >= 0, repeats[others], np.inf))
    wide[1:] = np.where(least > _REPEATS, np.maximum(wide[1:], least), wide[1:])

    # Rare features show little of their dependence, so they borrow that of their column's common ones.
    blank, tail = (np.flatnonzero(kinds == each) for each in (kind.BLANK, kind.TAIL))
    wide[:, blank] = np.maximum(wide[:, blank], 1)
    wide[:, tail] = np.maximum(wide[:, tail], wide[:, kinds == kind.SPREAD]).clip(1)

    # A regime of large errors in one column affects all its products with others, and the whole row.
    regimes = np.sqrt(wide[:, kinds == kind.SPREAD].clip(1)).clip(None, _MOST_REGIME_FACTOR)
    regimes = np.column_stack([regimes, regimes.max(axis=1)])
    joint = np.flatnonzero(np.isin(kinds, [kind.PAIR, kind.CELL]))
    wide[:, joint] *= np.maximum(regimes[:, owners[joint]], regimes[:, others[joint]])

    # An error in a slow column's coefficients shows only on new rows, as a mean that drifts.
    lags, linear = feature_map.lags, np.isin(kinds, [kind.MEAN, kind.SKEW])
    predicted: Array = np.count_nonzero(lags, axis=0) > 0
    doubt = predicted * (np.minimum(memory(lags), spans[:, None]) + np.count_nonzero(lags, axis=0)) / seen.rows
    wide[:, linear] *= 1 + np.minimum(z * z * doubt, 2)[:, owners[linear]]
    modelled = np.where(owners >= 0, predicted[owners], predicted.mean())
    return wide * (1 + (_TAIL_ERROR + _MODEL_ERROR * modelled) * max(np.log10(every / seen.rows), 0))


def _ratio_of_repeats(values: Array) -> Array:
    """For each column, the variance ratio caused by values equalling nearby rows more often than distant ones."""
    equal = np.array([np.mean(values[lag:] == values[:-lag], axis=0) for lag in range(1, 2 * _LAGS + 1)])
    return 1 + 2 * (equal[:_LAGS] - equal[_LAGS:]).sum(axis=0)


class Moments:
    """Each feature's variance and third moment, for a rise and for a fall. Its mean rests on `rows` rows.

    `room` is how far it can rise and fall from its mean. `least_weights` are those of its noisiest hours.
    """

    def __init__(self, seen: Replay, means: Array, kinds: Array, rows: Array, least_weights: Array) -> None:
        variance, third, fourth = seen.moments
        room, pooled = np.abs(kind.RANGES[kinds].T[::-1] - means), kinds == kind.ALL_SPREAD
        summed = pooled | (kinds == kind.COST)
        room[:, summed] = np.minimum(room[:, summed], _SUMS_EXTENT * np.sqrt(variance[summed] + 1e-4))
        self.variance = variance + _UNSEEN_ROWS * room**2 / rows + 1e-8
        self.variance[:, pooled] += _POOLED_VARIANCE * (np.count_nonzero(kinds == kind.SPREAD) > _MANY_COLUMNS)
        self.overfit = pooled * np.square(_FITTED_ROWS / rows)
        # A rare bin's share cannot fall far. At the hours when it is common it can, since it is that much less skewed.
        third = np.array([third, -third])
        self.third = np.where(third < 0, third * least_weights, third) + _UNSEEN_ROWS * room**3 / rows
        self.kurtosis = np.where(variance > 0, fourth / np.square(variance + 1e-12), np.inf)
        self.rows, self.room = rows, room

    def deviations(self, spans: Array, widening: Array | None, z: float) -> Array:
        """Units in which each window's average passes `z` about as rarely as a Gaussian one.

        Without a `widening`, they are those of rows resampled from the reference, whose mean is then exact.
        """
        rate, wide = -np.expm1(-STRIDE / spans)[:, None], np.ones(1) if widening is None else widening
        variance = self.variance[:, None] * wide * rate / (2 - rate) / STRIDE
        if widening is not None:
            error = widening[-1] / self.rows
            variance = variance + self.variance[:, None] * error + self.overfit
            # A skewed feature whose mean came out too low had its variance come out too low as well.
            variance *= 1 + (self.third / self.variance**1.5).clip(0, 10)[:, None] * np.sqrt(error) / 2
        # Dependent rows act as fewer, larger ones: this is the third moment of runs of geometric length.
        runs = np.where(wide > 1, wide * (1.5 * wide - 0.5), wide)
        third = self.third[:, None] * runs * rate**3 / (1 - (1 - rate) ** 3) / STRIDE**2
        return np.sqrt(variance) * _skew_factor(z * third / variance**1.5)


def _skew_factor(lean: Array) -> Array:
    """The factor on z at which a Poisson count's tail is as small as the Gaussian tail, for skew × z = `lean`.

    This inverts the count's deviance, 2·((1 + y)·log(1 + y) − y) = lean², as Bennett's inequality does.
    """
    y = np.concatenate([np.linspace(-0.9999, -1e-3, 200), np.geomspace(1e-3, 1e6, 400)])
    leans = np.sign(y) * np.sqrt(2 * ((1 + y) * np.log1p(y) - y))
    return np.interp(lean, leans, y / leans)
