"""How many standard deviations each feature may stray in each window, if rows are independent.

The budget of false alarms is divided among the statistics. The short windows of the features that vary smoothly get
their thresholds from a simulation, and the rest from the rate at which a Gaussian EWMA crosses a level.
"""

import numpy as np
from scipy import special

from .....kernels import features as groups
from .....kernels.jit import Array
from .. import scan_kernel as scan
from .simulation import UNSIMULATED, simulate_limits

#: Shares of the false-alarm budget: for each group that counts rare values, over all windows; for the long windows of
#: the columns' means; and for those of each other group. Most rare values never come, so their shares are seldom used
#: up.
_COUNTED_PART, _LONG_MEANS_PART, _LONG_PART = 0.1, 0.4, 0.01
#: The simulated statistics' share of the budget, without long windows and with them.
_SIMULATED_PARTS = 0.9, 0.35
#: A false alarm of a slow window lasts as long as the window, so a group may have one per _FEWEST_SPANS spans.
_FEWEST_SPANS = 100
#: The approximate number of rows that a false alarm takes to clear, during which no other is raised.
_DEAD_TIME = 300


def _effective_tests(level: Array, rows: Array | float, spans: Array) -> Array:
    """The number of independent tests that a Gaussian EWMA of each span is worth in `rows` rows, at a high level."""
    steps = scan.steps_for(spans)
    # Siegmund's approximation: an average that is looked at only in steps misses some of its crossings.
    return rows / spans * (1 + np.square(level)) * np.exp(-0.583 * np.abs(level) * np.sqrt(2 * steps / spans))


def crossed_once(rows: Array | float, spans: Array) -> Array:
    """The level, in standard deviations, that a Gaussian EWMA of each span exceeds once in `rows` rows."""
    level = np.full(len(spans), 3.0)
    for _ in range(6):
        # Ten extra tests keep the level positive for a span as long as the rows.
        level = -special.ndtri(1 / (_effective_tests(level, rows, spans) + 10))
    return level


def mean_peak(rows: float, spans: Array) -> Array:
    """The expected maximum, floored at 0, of a Gaussian EWMA of each span over `rows` rows."""
    levels, step = np.linspace(0, 8, 160, endpoint=False, retstep=True)
    levels = levels[:, None] + step / 2
    return step * (1 - special.ndtr(levels) ** (1 + _effective_tests(levels, rows, spans))).sum(axis=0)


def find_thresholds(
    residuals: Array,
    scales: Array,
    bounds: Array,
    watched: Array,
    spans: Array,
    every: float,
    z: float,
    random: np.random.Generator,
) -> Array:
    """For each window: the limit of z² in each group, then of Σ z². `watched` has a row for each window."""
    long, limits = len(spans) - scan.WINDOWS, np.full((len(spans), scan.STATISTICS), np.inf)
    simulated = _SIMULATED_PARTS[long > 0]
    limits[: scan.WINDOWS] = simulate_limits(
        residuals, scales, bounds, max(every - _DEAD_TIME, every / 2) / simulated, z, random
    )
    for group in range(groups.GROUPS):
        # Either side of each feature may cross.
        ways = 2 * watched[:, bounds[group] : bounds[group + 1]].sum(axis=1).clip(1)
        if group in UNSIMULATED:
            part, first = _COUNTED_PART / len(spans), 0
        else:
            part, first = (_LONG_MEANS_PART if group == groups.MEAN else _LONG_PART) / max(long, 1), scan.WINDOWS
        rows = np.maximum(every / part, _FEWEST_SPANS * spans)
        limits[first:, group] = np.square(crossed_once(ways * rows, spans))[first:]
        least = np.square(crossed_once(ways * _FEWEST_SPANS * spans, spans))
        limits[scan.QUICK, group] = max(limits[scan.QUICK, group], least[scan.QUICK])
    return limits
