"""A few figures for each column of some rows, and for the reference at the same hours."""

import numpy as np

from ...kernels.jit import Array
from ..reference.baseline import Baseline

#: Places in a column's figures. A number has a LOW, a MEAN and a HIGH; a category has the shares of its
#: commonest labels from FIRST_LABEL on, and lastly that of all others.
BLANKS, LOW, MEAN, HIGH = range(4)
FIRST_LABEL, LABELS = 1, 8
_LEVELS = np.array([0.1, 0.9])


def figures_of(baseline: Baseline, channels: Array, values: Array, blanks: Array | None = None) -> Array:
    """`values` has a row of encoded values for each of the channels. The figures are in the columns' own units."""
    ordered, encoder = np.sort(values, axis=1), baseline.encoder
    present = np.count_nonzero(known := ~np.isnan(ordered), axis=1)
    figures = np.full((len(channels), FIRST_LABEL + LABELS + 1), np.nan)
    figures[:, [LOW, HIGH]] = np.take_along_axis(ordered, (_LEVELS * present[:, None]).astype(int), axis=1)
    with np.errstate(invalid="ignore"):
        figures[:, MEAN] = ordered.sum(axis=1, where=known, dtype=float) / present
    figures = encoder.centre[channels, None] + encoder.scale[channels, None] * figures
    for place in np.flatnonzero(encoder.categorical[channels]).tolist():
        codes = np.minimum(ordered[place, : present[place]], LABELS).astype(int)
        figures[place, FIRST_LABEL:] = np.bincount(codes, minlength=LABELS + 1) / max(len(codes), 1)
    figures[:, BLANKS] = 1 - present / values.shape[1] if blanks is None else blanks
    return figures
