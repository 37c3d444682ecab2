"""Each channel's autoregression, whose errors are nearly independent from row to row."""

import numpy as np

from .....kernels.features import MEMORY
from .....kernels.jit import Array

#: The range of a column is known once the reference is worth _FEWEST_STRETCHES independent rows of it.
_FEWEST_STRETCHES = 15
#: A column is unsteady if the means of the reference's quarters vary by more than this share of its variance.
_UNSTEADY = 0.02
#: A column repeats if the share _REPEATED of its values equal the one before. It takes _FEWEST_CHANGES other values to
#: test whether it has any further dependence.
_REPEATED, _FEWEST_CHANGES = 0.25, 100
#: A wandering column has leapt when its distance from its last position exceeds LEAP times its largest step: the lower
#: multiple if its steps are even, and the higher if they come in bursts. After a leap, that position catches up by
#: LEAP_FOLLOWED of the largest step per row, so a leap shows for several rows and an outlier for one.
LEAP, LEAP_FOLLOWED = (1.6, 3.0), 0.5


def fit_autoregressions(levels: Array) -> Array:
    """Coefficients of shape (order, channels) for centred series, by Burg's method.

    Each channel gets its own order, by the Bayesian information criterion.
    """
    n, count = levels.shape
    forward = backward = np.ascontiguousarray(levels.T, np.float32)
    current, best = np.zeros((count, MEMORY)), np.zeros((count, MEMORY))
    score, best_score = np.zeros(count), np.full(count, -4.0)
    for order in range(min(MEMORY, n // 20)):
        forward, backward = forward[:, 1:], backward[:, :-1]
        power = np.vecdot(forward, forward) + np.vecdot(backward, backward)
        # The added noise keeps a noiseless cycle from being predicted to the last digit.
        reflection = 2 * np.vecdot(forward, backward) / (power + 1e-4 * n)
        current[:, :order] -= reflection[:, None] * current[:, :order][:, ::-1]
        current[:, order] = reflection
        step = reflection[:, None].astype(np.float32)
        forward, backward = forward - step * backward, backward - step * forward
        score += n * np.log(np.maximum(1 - reflection**2, 1e-9)) + np.log(n)
        better = score < best_score
        best[better], best_score[better] = current[better], score[better]
    used = np.flatnonzero(best.any(axis=0))
    return best[:, : used[-1] + 1 if used.size else 0].T


def only_repeats(levels: Array) -> Array:
    """Whether each channel's only serial dependence is repetition, as when rows are sent again in whole or in part."""
    found, changes = np.zeros(levels.shape[1], bool), np.diff(levels, axis=0, prepend=np.inf) != 0
    repeating = np.flatnonzero(changes.mean(axis=0) < 1 - _REPEATED)
    for channel in repeating if 2 * len(repeating) >= len(found) else ():
        once = levels[changes[:, channel], channel]
        found[channel] = len(once) >= _FEWEST_CHANGES and not fit_autoregressions(once[:, None] - once.mean()).size
    return found


def memory(lags: Array) -> Array:
    """About how many rows of each channel are worth one independent row."""
    return 2 / np.maximum(1 - lags.sum(axis=0), 1e-6)


def wandering(levels: Array, lags: Array) -> Array:
    """Whether each channel moves too slowly for these rows to have shown its range."""
    n = len(levels)
    # A column whose quarters agree has been seen often enough, even if it cycles slowly.
    quarters = levels[: n // 4 * 4].reshape(4, n // 4, -1).mean(axis=1).var(axis=0, ddof=1)
    unsteady = quarters > _UNSTEADY * levels.var(axis=0)
    return lags.any(axis=0) & (memory(lags) * _FEWEST_STRETCHES > n) & unsteady


def fill_blanks(levels: Array, blank: Array) -> Array:
    """Levels with each blank replaced by the last value before it, where that is the better guess."""
    filled = np.where(blank, 0, levels)
    for channel in np.flatnonzero(blank.any(axis=0) & ~blank.all(axis=0)):
        present = np.flatnonzero(~blank[:, channel])
        values = levels[present, channel]
        filled[:, channel] = values.mean()
        if np.square(np.diff(values)).sum() < np.square(values - values.mean()).sum():
            filled[:, channel] = values[np.maximum(np.searchsorted(present, np.arange(len(levels)), "right") - 1, 0)]
        filled[present, channel] = values
    return filled
