"""Whether each column that is off the reference is back.

u is a feature's average over its limit, as in `scan`. A column's test is Page's, of no change against the mean
level of its lead feature since the alarm.
"""

import numpy as np

from ....kernels.jit import Array, inline, leaf
from .scan_kernel import WINDOWS

#: Rows of `columns`. A column that IS_OFF was OPENED at a row and a slot, by a TRIGGER feature in some WINDOW. Its
#: drift SHOWS from some window up, and its LEAD feature has looked normal since CALM_FROM.
IS_OFF, OPENED, OPENED_SLOT, TRIGGER, WINDOW, SHOWS, LEAD, CALM_FROM, FIELDS = range(9)
#: Verdicts, as bits. A column is BACK from a real change, or its alarm has FADED to nothing.
BACK, FADED = 1, 2

#: For so many spans of a window after a change, the window is still filling with it.
SETTLE_SPANS = 3
#: A column is back when that is this many nats likelier than its drift going on: a wrong call once in 3,000.
_SURE = 8.0
#: It must also be under this share of all its limits. An alarm came to nothing if its feature is under the second.
_QUIET, _NOTHING = 0.8, 0.4
#: The lead changes only for a feature that is this many times as strong, since its test then starts again.
_CLEARLY = 1.5


@inline
def _strength(totals: Array, scales: Array, feature: int) -> float:
    """How far a feature's total is off, in the limits of the longest window that every monitor has."""
    return abs(totals[feature]) * scales[int(totals[feature] < 0), WINDOWS - 1, feature]


@leaf
def judge_columns(
    row: int,
    reviewed: int,
    z: float,
    spans: Array,
    scales: Array,
    own: Array,
    starts: Array,
    rooms: Array,
    magnitudes: Array,
    ages: Array,
    totals: Array,
    columns: Array,
    tests: Array,
    verdicts: Array,
) -> None:
    """Move the test of each column that is off on from the row `reviewed`, and set its verdict.

    Column c has the features own[starts[c] : starts[c + 1]]. `magnitudes` is |u|, and `totals` are the features' sums
    over their `ages`. `rooms` says how far one row can take each feature down, and then up.
    """
    for c in range(len(verdicts)):
        if not columns[IS_OFF, c] or columns[OPENED, c] >= row:
            continue
        trigger, former, window = columns[TRIGGER, c], columns[LEAD, c], columns[WINDOW, c]
        end = starts[c + 1] if c + 1 < len(starts) else len(own)
        lead = own[starts[c]]
        for i in range(starts[c], end):
            if _strength(totals, scales, own[i]) >= _strength(totals, scales, lead):
                lead = own[i]
        if _strength(totals, scales, lead) <= _CLEARLY * _strength(totals, scales, trigger):
            lead = trigger
        if former >= 0 and _strength(totals, scales, lead) < _CLEARLY * _strength(totals, scales, former):
            lead = former
        level = np.float64(totals[lead]) / (ages[lead] if ages[lead] > 0 else 1)
        side, size = int(level < 0), abs(level)

        # The variance of a row is that which the limits imply, plus what a bounded feature must gain by moving.
        inverse = z * (scales[side, window, lead] + 1e-30)
        variance = 2 * spans[window] / (inverse * inverse) + size * rooms[1 - side, lead]
        statistic = tests[0, c] + level * (level * (row - reviewed) / 2 - (totals[lead] - tests[1, c])) / variance
        if lead != former or not statistic > 0:
            statistic, columns[CALM_FROM, c], shows = 0.0, row, 0
            # An alarm by a stroke of luck comes in a shorter window than the drift deserves.
            while shows <= window and shows < len(spans) - 1 and size * scales[side, shows, lead] <= 1:
                shows += 1
            columns[SHOWS, c] = shows
        tests[0, c], tests[1, c], columns[LEAD, c] = statistic, totals[lead], lead

        back, faded, longest = statistic > _SURE, True, 0
        for w in range(len(spans)):
            large = magnitudes[w, trigger] >= _QUIET
            for i in range(starts[c], end):
                large |= magnitudes[w, own[i]] >= _QUIET
            emptied = w == 0 or SETTLE_SPANS * spans[w] <= row - columns[CALM_FROM, c]
            back &= not (large and emptied)
            faded &= not large and magnitudes[w, trigger] < _NOTHING
            if 2 * spans[w] <= row - columns[OPENED, c]:
                longest = w
        faded &= longest >= window and size * scales[side, longest, lead] < _NOTHING
        verdicts[c] = BACK * back + FADED * faded
