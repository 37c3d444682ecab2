"""What is strange in each column of a reference, and how many of its own rows are."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ....kernels.features import MOST_LABELS
from ....kernels.jit import Array
from ....storage.schemas import saved
from ....tables.columns import VECTOR
from ....tables.encoding import Encoder
from . import kernel

#: A value is rare if it has under this share of the reference, or fewer than _FEWEST rows there.
RARE, _FEWEST = 0.002, 4
#: A rare value that the reference does have must become more common by this factor. A newly popular price rises less.
RISE = 50
#: This share of the reference lies outside its range on each side.
_OUTSIDE = 0.001
#: A number is far beyond _WIDTHS widths outside the range. Seasons take real columns about that far from the range of a
#: few months.
_WIDTHS = 2
#: A positive column is far below its range under this share of the lower end, as in a larger unit.
_SMALLER = 0.25
#: In a slow column a value counts only after a jump that is larger than this share of the reference's steps.
_ORDINARY_STEPS = 0.99
#: To raise an alarm, each quarter of a window needs hits in the share _LEAST_SHARE of its rows, and at least
#: _LEAST_HITS.
_LEAST_SHARE, _LEAST_HITS = 0.012, 3
#: All tallies together may raise one false alarm in this number of false-alarm intervals.
_INTERVALS_PER_ALARM = 10
#: The number of hashes of earlier rows that are kept for a stream, and for each of many keys.
_HASHES, HASHES_OF_A_KEY = 8192, 64


@saved("StrangeFit")
@dataclass(frozen=True)
class StrangeFit:
    """The fixed arguments of `kernel.count`, for these `columns`.

    Each tally has its `usual` share of the reference's rows, and its `records` there. For each column, `uncommon` has
    two rows, the values that are rare but known and their shares; `common_shares` has the total share of its `common`
    values.
    """

    columns: list[int]
    table: Array
    common: Array
    least: Array
    usual: Array
    records: Array
    uncommon: list[Array]
    common_shares: list[float]

    @property
    def tables(self) -> tuple[Array, ...]:
        return self.table, self.common, self.least

    def share_of(self, line: int, value: float) -> float:
        """A rare value's share of the reference, or 0 if that is negligible."""
        values, shares = self.uncommon[line]
        return float(shares[np.abs(values - value) <= kernel.SAME * (1 + abs(value))].sum())

    def start(self, of_a_key: bool) -> tuple[Array, Array, Array]:
        """The running arguments of `kernel.count`."""
        values = np.full((len(self.table), kernel.WIDTH), np.nan, np.float32)
        tallies = np.zeros((len(self.table) + 1, kernel.KINDS, kernel.FIELDS), np.int16)
        values[:, kernel.NEXT], tallies[..., kernel.RECORD : kernel.PEAK] = 0, self.records
        return values, tallies, np.full(HASHES_OF_A_KEY if of_a_key else _HASHES, -1, np.float32)


def fit_strange(
    encoder: Encoder, sample: Array, chunks: Iterable[tuple[Array, Array]], alarm_interval: float
) -> StrangeFit:
    """Fit to a `sample` of the reference, and `chunks` of all its rows with their time slots."""
    columns = [place for place, column in enumerate(encoder.direct) if column.kind != VECTOR]
    table, common = np.zeros((len(columns), kernel.END + 1), np.float32), [np.empty(0, np.float32)]
    shape, end, uncommon = (len(columns) + 1, kernel.KINDS, len(kernel.QUARTERS)), 0, []
    shares = []
    for line, channel in zip(table, np.searchsorted(encoder.owners, columns).tolist(), strict=True):
        values = sample[~np.isnan(sample[:, channel]), channel]
        distinct, counts = np.unique(values, return_counts=True)
        common.append(distinct[is_common := counts >= max(RARE * len(sample), _FEWEST)])
        shares.append(float(counts[is_common].sum() / max(len(values), 1)))
        is_known = ~is_common & (counts > max(len(sample) * _LEAST_SHARE / RISE, 1))
        uncommon.append(np.array([distinct[is_known], counts[is_known] / len(sample)], np.float32))
        jump = 0 if encoder.categorical[channel] else _least_jump(values)
        line[:] = channel, *_range(encoder, channel, values), jump, end, end + len(common[-1])
        end += len(common[-1])
    unlearned = np.full(shape, np.inf), np.empty(0), np.zeros(shape, int)
    fit = StrangeFit(columns, table, np.concatenate(common), *unlearned, uncommon, shares)
    (hits, rows), state = _replay(fit, chunks)
    usual, records = hits / max(rows, 1), np.maximum(*np.split(state[..., kernel.RECORD :], 2, axis=-1))
    least = _least_levels(usual, rows, alarm_interval)
    # Repeated rows are not tested where they come naturally: with a single column, with a text or vector that the row's
    # hash leaves out, or with slow sensors, whose rows repeat whenever they come to rest.
    if len(columns) < max(len(encoder.inputs), 2) or (table[:, kernel.JUMP].any() and usual[-1, kernel.REPEATED]):
        least[-1] = np.inf
    return replace(fit, least=least, usual=usual, records=records)


def _least_jump(values: Array) -> float:
    """The least jump after which a rare value counts. A slow column creeps into rare values; a fault leaps."""
    if len(values) < 2:
        return 0
    step = float(np.quantile(np.abs(np.diff(values)), _ORDINARY_STEPS))
    return step if step < np.ptp(np.quantile(values, [0.25, 0.75])) else 0


def _range(encoder: Encoder, channel: int, values: Array) -> tuple[float, float]:
    """A number is far if it is well beyond the range, or has a sign that the column never had.

    An unseen label is far, unless labels that came only once show that new ones keep coming.
    """
    if encoder.categorical[channel]:
        is_open = np.count_nonzero(np.unique(values, return_counts=True)[1] == 1) > RARE * len(values) / 2
        return 0, np.inf if is_open else MOST_LABELS - 1
    if not len(values):
        return -np.inf, np.inf
    zero = -encoder.centre[channel] / encoder.scale[channel]
    (low, high), slack = np.quantile(values, [_OUTSIDE, 1 - _OUTSIDE]), kernel.SAME * (1 + abs(zero))
    floor = zero + _SMALLER * (low - zero) - slack if values.min() >= zero - slack else -np.inf
    width = _WIDTHS * (high - low or np.inf)
    return max(low - width, floor), high + width


def _replay(fit: StrangeFit, chunks: Iterable[tuple[Array, Array]]) -> tuple[tuple[Array, int], Array]:
    """Each tally's hits and the rows that were counted; and the tallies at the end."""
    values, tallies, seen = fit.start(of_a_key=False)
    arrays: tuple[Any, ...] = *fit.tables, values, tallies, seen
    hits, counted, step = np.zeros(tallies.shape[:2]), 0, kernel.HISTORY * kernel.BLOCK
    for rows, slots in chunks:
        for start in range(0, len(rows), step):
            own, before = slice(start, start + step), int(tallies[-1, kernel.CLOCK, kernel.COUNT])
            taken, _ = kernel.count(rows[own], np.array(slots[own]), *arrays)
            blocks = (before + taken) // kernel.BLOCK
            hits, counted = hits + tallies[..., :blocks].sum(axis=-1), counted + blocks * kernel.BLOCK
    return (hits, counted), tallies


def _least_levels(usual: Array, rows: int, alarm_interval: float) -> Array:
    """The levels that independent rows would reach too seldom to affect the false-alarm rate."""
    shares, tries = (
        usual + 1 / (rows + 1),
        np.full(usual.shape, alarm_interval / kernel.BLOCK * _INTERVALS_PER_ALARM * usual.size),
    )
    # Any of the rare values may be the one, and a short reference understates its share.
    shares[:-1, kernel.VALUE] = rare = max(RARE, _FEWEST / (rows + 1)) + 2 * np.sqrt(RARE / (rows + 1))
    tries[:-1, kernel.VALUE] /= rare
    sizes = kernel.QUARTERS * kernel.BLOCK
    levels = np.ceil(special.pdtrik(1 - tries[..., None] ** -0.25, shares[..., None] * sizes)) + 1
    least = np.maximum(levels, np.maximum(_LEAST_SHARE * sizes, _LEAST_HITS))
    least[:, kernel.SETTLED_VALUE] = np.inf
    return least
