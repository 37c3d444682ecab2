"""Thresholds for independent rows, from a simulation that is far longer than any reference."""

import numpy as np

from .....kernels import features as groups
from .....kernels.jit import Array
from .. import scan_kernel as scan

#: The simulation's budget, in rows times features, and the fewest rows that it runs whatever they cost.
_WORK, _FEWEST_ROWS = 2.4e8, 1e5
#: The simulation stops after _ENOUGH_ALARMS false alarms, which fix their rate to within a tenth.
_ENOUGH_ALARMS = 150
#: The number of highest peaks from which a tail is extrapolated.
_TAIL_PEAKS = 60
#: A statistic's exponential tail is fitted above the quantile _TAIL_START of its peaks. The tail of z² has a scale of
#: 2, and no tail is given a scale under _LEAST_UNIT.
_TAIL_START, _LEAST_UNIT = 0.9, 1.5
#: These groups count rare values. Resampling cannot produce values that the reference lacks, and the Poisson
#: distribution gives their limits well, so they are not simulated.
UNSIMULATED = [groups.RARE, groups.SHARES]
#: A shift of level, and rows that are unlike the reference as a whole, are the commonest faults. Their groups get
#: _FAVOUR times the others' share of the false alarms, and so detect sooner.
FAVOURED, _FAVOUR = [groups.MEAN, groups.POOLED], 6


def simulate_limits(
    residuals: Array, scales: Array, bounds: Array, every: float, z: float, random: np.random.Generator
) -> Array:
    """For each window, the limits of z² in each group and of Σ z², at which resampled rows alarm once in `every`."""
    slow_step = groups.STRIDE * scan.SLOW_STRIDES
    length = int(np.clip(every / 4, slow_step, 256)) // slow_step * slow_step
    rows = max(min(max(_ENOUGH_ALARMS * every, 2 * _FEWEST_ROWS), _WORK / bounds[-1]), _FEWEST_ROWS)
    averages = np.zeros((scan.WINDOWS + 1, bounds[-1]), np.float32)
    draws = random.integers(len(residuals), size=(int(rows / length), length), dtype=np.int32)
    peaks = scan.peaks(residuals, draws, scan.rates_for(scan.SPANS), scales, bounds, averages)[len(draws) // 100 :]

    # Every statistic has a roughly exponential tail; scaled by their own tails, all share one threshold.
    start = np.quantile(peaks, _TAIL_START, axis=0)
    unit = np.maximum(np.maximum(peaks - start, 0).mean(axis=0) / (1 - _TAIL_START), _LEAST_UNIT)
    start[:, FAVOURED] -= unit[:, FAVOURED] * np.log(_FAVOUR)
    scores = (peaks - start) / unit
    scores[:, :, UNSIMULATED] = -np.inf
    limits = start + unit * _threshold(scores.max(axis=(1, 2)), -np.expm1(-length / every))
    # A group that happens to be silent in the reference gets a limit all the same.
    return np.maximum(limits, z * z / 2)


def _threshold(scores: Array, chance: float) -> float:
    """The level that a stretch first rises above with this chance, extrapolated past the sample."""
    # Only a stretch above both its neighbours begins an alarm of its own.
    around = np.maximum(np.append(-np.inf, scores[:-1]), np.append(scores[1:], -np.inf))
    tops = np.sort(scores[scores >= around] if chance < 0.05 else scores)[::-1]
    wanted, enough = chance * len(scores), min(_TAIL_PEAKS, len(tops) // 3)
    if wanted >= enough:
        return float(tops[min(int(wanted), len(tops) - 1)])
    # In these units the tail falls by e every 1; a measured unit far under that is chance.
    return float(tops[enough] + max((tops[:enough] - tops[enough]).mean(), 0.9) * np.log(enough / wanted))
