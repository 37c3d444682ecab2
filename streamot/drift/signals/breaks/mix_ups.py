"""Breaks whose cause lies outside their column: two columns that are swapped, and times that have moved."""

import numpy as np

from ....kernels.jit import Array
from ....tables.columns import NUMBER
from ....tables.wording import column_name, counted
from ...reference.cycles import cells_of
from .fit import transformed
from .segments import Change

#: Fewer rows than this prove no mix-up.
_FEWEST_ROWS = 16
#: Undoing a mix-up must leave under this share of the misfit.
_LEFT = 1 / 3
#: Each of two swapped columns must be at least this far from its own reference values, as a share of rows.
_APART = 0.5
#: The largest shift of the times that is tried, in hours either way, as between time zones.
_MOST_HOURS = 14


def swapped_with(change: Change) -> tuple[int, str] | None:
    """The column that this one is swapped with, if any, and a description of the swap."""
    encoder, own = change.baseline.encoder, change.column
    if change.group or len(change.changed) < _FEWEST_ROWS or own >= len(encoder.direct):
        return None
    is_labelled = encoder.direct[own].is_labelled
    for other, column in enumerate(encoder.direct):
        if other == own or not (
            column.is_labelled if is_labelled else column.kind == encoder.direct[own].kind == NUMBER
        ):
            continue
        if (apart := _misfit(change, own, own)) < _APART or _misfit(change, own, other) > _LEFT * apart:
            continue
        if (apart := _misfit(change, other, other)) >= _APART and _misfit(change, other, own) <= _LEFT * apart:
            first, second = (column_name(encoder.labels[place]) for place in sorted([own, other]))
            return other, f"{first} and {second} are swapped"
    return None


def _misfit(change: Change, now: int, usual: int) -> float:
    """The misfit of column `now`'s changed rows to column `usual` in the reference.

    It is the Kolmogorov distance for numbers, and the share of unknown labels for labels.
    """
    encoder, fit = change.baseline.encoder, change.baseline.tracks
    values = change.rows[change.changed, channel := fit.channel(now)].astype(float)
    if not (values := values[~np.isnan(values)]).size:
        return 1.0
    if (labels := encoder.columns[now].labels) is not None:
        names = [labels[code] if code < len(labels) else change.novel.get(code) for code in values.astype(int).tolist()]
        return float(np.mean([name not in encoder.codes[encoder.columns[usual].name] for name in names]))
    values, other = np.sort(encoder.centre[channel] + encoder.scale[channel] * values), fit.channel(usual)
    known = encoder.centre[other] + encoder.scale[other] * change.baseline.wasserstein.quantiles[other].astype(float)
    # Just above each value, so that rounding does not separate equal values.
    points = np.append(values, known) + 1e-4 * encoder.scale[other]
    return float(
        np.abs(np.searchsorted(values, points) / len(values) - np.searchsorted(known, points) / len(known)).max()
    )


def shifted_times(change: Change) -> str | None:
    """A description, if the times jumped and the column's cycle fits again once they are moved back."""
    fit, slots = change.baseline.tracks, change.slots[change.changed]
    if change.group or len(slots) < _FEWEST_ROWS or slots.min() < 0 or not np.isnan(fit.offsets[-1, 0, change.column]):
        return None
    steps, y = (
        np.diff(change.slots[change.slots >= 0]) / 2,
        transformed(fit.columns[:, change.column], change.values)[0],
    )
    before = slice(change.changed[0])
    if np.isnan(y[change.changed]).any() or np.count_nonzero(~np.isnan(y[before])) < _FEWEST_ROWS:
        return None

    def residuals(places: Array | slice, hours: int) -> Array:
        return y[places] - fit.offsets[cells_of(change.slots[places] - 2 * hours, len(fit.offsets)), 0, change.column]

    level, usual = np.nanmean(residuals(before, 0)), np.nanvar(residuals(before, 0))
    possible = range(max(int(np.floor(steps.min())), -_MOST_HOURS), min(int(steps.max()), _MOST_HOURS) + 1)
    misfits = {hours: np.square(residuals(change.changed, hours) - level).mean() for hours in {0, *possible}}
    best = min(misfits, key=misfits.__getitem__)
    if not best or misfits[best] > min(_LEFT * misfits[0], 2 * usual):
        return None
    name = column_name(change.baseline.encoder.labels[change.column])
    return (
        f"times are about {counted(abs(best), 'hour')} {'late' if best > 0 else 'early'}, by the daily cycle of {name}"
    )
