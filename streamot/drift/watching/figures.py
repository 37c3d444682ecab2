"""Summary statistics ("figures") of each column, for some rows and for the reference at the same hours."""

import numpy as np

from ...kernels.jit import Array
from ..reference.baseline import Baseline
from ..reference.distance import Wasserstein

#: Indices into a column's figures. A number has a LOW, a MEAN and a HIGH; a category has the shares of its
#: commonest labels from FIRST_LABEL on, and lastly that of all others.
BLANKS, LOW, MEAN, HIGH = range(4)
FIRST_LABEL, LABELS = 1, 8
_LEVELS = np.array([0.1, 0.9])


def figures_of(baseline: Baseline, channels: Array, expected: Wasserstein, rows: Array) -> Array:
    """For these channels, the figures that are expected, and then those of encoded rows; in the columns' own units."""
    encoder, quantiles = baseline.encoder, expected.quantiles[channels]
    (seen := rows.T[channels]).sort(axis=1)
    figures = np.full((2, len(channels), FIRST_LABEL + LABELS + 1), np.nan)
    present = np.full(len(channels), len(rows))
    for place in np.flatnonzero(np.isnan(seen[:, -1])).tolist():
        present[place] = np.searchsorted(seen[place], np.nan)
        seen[place, present[place] :] = 0
    figures[0, :, LOW], figures[0, :, HIGH] = quantiles.T[(_LEVELS * quantiles.shape[1]).astype(int)]
    figures[1, :, LOW], figures[1, :, HIGH] = seen[np.arange(len(seen)), np.outer(_LEVELS, present).astype(int)]
    figures[0, :, MEAN] = quantiles.sum(axis=1, dtype=float) / quantiles.shape[1]
    figures[1, :, MEAN] = seen.sum(axis=1, dtype=float) / np.maximum(present, 1)
    figures[1, present == 0] = np.nan
    figures = encoder.centre[channels, None] + encoder.scale[channels, None] * figures
    for place in np.flatnonzero(encoder.categorical[channels]).tolist():
        for side, codes in enumerate((quantiles[place], seen[place, : present[place]])):
            counts = np.bincount(np.minimum(codes, LABELS).astype(int), minlength=LABELS + 1)
            figures[side, place, FIRST_LABEL:] = counts / max(len(codes), 1)
    figures[:, :, BLANKS] = expected.blanks[channels], 1 - present / len(rows)
    return figures
