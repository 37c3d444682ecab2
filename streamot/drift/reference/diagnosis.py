"""Whether a reference can support the monitor's promise."""

import numpy as np

from ...kernels import features as kernel
from ...kernels.jit import Array
from ...tables.columns import listing
from ...tables.encoding import Encoder
from .dynamics import memory
from .features import FeatureMap

_ADVISED_ROWS = 500
_ADVISED_STRETCHES = 15


def diagnose(rows: Array, encoder: Encoder, feature_map: FeatureMap) -> list[str]:
    """Notices that say what is wrong with the reference and what to do."""
    n, notices = len(rows), []
    if n < _ADVISED_ROWS:
        notices.append(
            f"the reference is too short: with {n} rows, small changes will be missed and the false-alarm "
            f"rate is rough. Give it at least {_ADVISED_ROWS} rows, and a few thousand if you can"
        )
    levels = kernel.innovations(rows, feature_map.channels)[0].clip(-4, 4)
    stepped = _has_step(levels) | _has_step(np.abs(levels - levels.mean(axis=0)))
    # A column whose quarters agree has been seen often enough, even if it cycles slowly.
    quarters = levels[: n // 4 * 4].reshape(4, n // 4, -1).mean(axis=1).var(axis=0, ddof=1)
    slow = (memory(feature_map.lags) * _ADVISED_STRETCHES > n) & (quarters > 0.1 * levels.var(axis=0))

    def names(channels: Array) -> str:
        return listing([encoder.labels[owner] for owner in np.unique(encoder.owners[channels])])

    if stepped.any():
        notices.append(
            f"the reference is itself drifting in {names(stepped)}: its start and its end differ, so such "
            "changes will pass for normal. Use a stretch in which the data was steady, or ignore these columns"
        )
    if (slow := slow & ~stepped).any():
        notices.append(
            f"the reference is too short for {names(slow)}, which change slowly: values that are normal for "
            "them may raise alarms. Use a longer reference that covers their ups and downs several times"
        )
    return notices


def _has_step(values: Array) -> Array:
    """Whether each column's two sides of some split differ by more than its own slow wandering."""
    count = 16 if len(values) < 1000 else 32
    blocks = values[: len(values) // count * count].reshape(count, len(values) // count, -1).mean(axis=1, dtype=float)
    found = np.zeros(values.shape[1], bool)
    for split in range(count // 8, count - count // 8 + 1):
        before, after = blocks[:split], blocks[split:]
        gap = after.mean(axis=0) - before.mean(axis=0)
        rest = np.vstack([before - before.mean(axis=0), after - after.mean(axis=0)])
        variance = np.square(rest).sum(axis=0) / (count - 2) + 1e-12
        carry = np.clip((rest[1:] * rest[:-1]).sum(axis=0) / (variance * count) + 2 / count, 0, 0.25)
        score = gap**2 * split * (count - split) / count / variance * (1 - carry) / (1 + carry)
        found |= (score > 30 + 4 * np.log(values.shape[1])) & (np.abs(gap) > 0.2 * values.std(axis=0))
    return found
