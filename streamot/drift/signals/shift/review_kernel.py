"""The test of whether each drifted column has recovered.

u is a feature's average divided by its limit, as in `scan_kernel`. Each column has a CUSUM (Page's test) on its lead
feature, which weighs no change against the feature's mean level since the alarm.
"""

import numpy as np

from ....kernels.jit import Array, inline, leaf
from .scan_kernel import WINDOWS

#: Rows of `columns`. A column that IS_OFF was OPENED at a row and a time slot, by a TRIGGER feature in some WINDOW.
#: SHOWS is the shortest window in which its drift shows. Its LEAD feature has looked normal since the row CALM_FROM.
IS_OFF, OPENED, OPENED_SLOT, TRIGGER, WINDOW, SHOWS, LEAD, CALM_FROM, FIELDS = range(9)
#: Verdicts, as bits. A column is BACK from a real change, or its alarm has FADED to nothing.
BACK, FADED = 1, 2

#: The number of its own spans that a window takes to absorb a change.
SETTLE_SPANS = 3
#: The CUSUM threshold for a recovery, as a log-likelihood ratio in nats. It is wrong once in 3,000 times.
_SURE = 8.0
#: A recovered column must also be under the share _QUIET of its limits. An alarm has faded if its trigger feature is
#: under the share _NOTHING.
_QUIET, _NOTHING = 0.8, 0.4
#: The lead changes only to a feature that is stronger by this factor, since a change restarts the CUSUM.
_CLEARLY = 1.5


@inline
def _strength(totals: Array, scales: Array, feature: int) -> float:
    """How far a feature's total is from 0, relative to its limit in the longest window that every monitor has."""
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
    """Advance the CUSUM of each drifted column from the row `reviewed`, and set its verdict.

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
            # With the help of noise, a drift can alarm in a shorter window than its size warrants.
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
