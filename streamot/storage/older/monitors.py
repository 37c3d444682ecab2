"""What it means for a monitor that its state, or its fit to the reference, comes from an earlier release.

The migrations set `first_format` on both. A fit of that format has no clock, long windows, novelty or bins of
numbers. Today's fit is marked `reclassified` if it treats some column or row otherwise than that format did.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import warn
from .formats import FIRST_FORMAT


def is_outdated(baseline: Any) -> bool:
    """Whether a monitor would see more after fitting again."""
    return bool(baseline and baseline.first_format)


def is_unchecked(state: Any) -> bool:
    """Whether a state was just read from format 1, which fitted differently, so that its fit cannot be compared."""
    return bool(state.first_format)


def may_have_another_fingerprint(stored: Any, baseline: Any) -> bool:
    """Whether a stored state may come from this baseline's reference, although their fingerprints differ."""
    return bool(stored.given and stored.first_format and baseline and baseline.reclassified)


def take_up(state: Any) -> None:
    """Finish migrating a stored state. Call this once it has the baseline that it will continue with."""
    if is_outdated(state.baseline) and state.first_format:
        warn(FIRST_FORMAT)
    state.first_format = False
    if state.watch and (kept := vars(state.watch.recent).pop("of_scorecard", None)):
        _lengthen(state.watch.recent, kept[0], kept[1], state.baseline.estimator.channels)


def _lengthen(recent: Any, size: int, older: Any, channels: list[int]) -> None:
    """Grow the ring buffer to `size` rows. Only `channels` were kept of the `older` rows, and no others are read."""
    rows, slots = recent.latest()
    places = np.arange(recent.seen - len(older), recent.seen) % size
    recent.rows = np.zeros((size, rows.shape[1]), np.float32)
    recent.slots = np.full(size * bool(len(recent.slots)), -1, np.int32)
    recent.rows[places[:, None], channels] = older
    recent.seen -= len(rows)
    recent.remember(rows, slots)


def without_label_na(encoder: Any, rows: Any) -> tuple[Any, Any]:
    """A reference as formats 1 to 3 encoded it, with the label "NA" as a blank. Fingerprints are computed on this."""
    for place, column in enumerate(encoder.columns):
        if "NA" in (column.labels or ()):
            code, columns, rows = column.labels.index("NA"), list(encoder.columns), rows.copy()
            columns[place] = replace(column, labels=[label for label in column.labels if label != "NA"])
            own = rows[:, np.searchsorted(encoder.owners, place)]
            own[:] = np.where(own == code, np.nan, own - (own > code))
            encoder = replace(encoder, columns=columns)
    return encoder, rows
