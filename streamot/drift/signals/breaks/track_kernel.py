"""The state, statistics and limits of a track: the series of one column, in all rows or in one segment.

Each row becomes a summary of 16 numbers, whose EWMAs are kept at several time scales, called levels. For a number, the
first entries are min(max(y − edge, 0), width) for bins of y = asinh(z-score), so that the absolute differences of two
means sum to their transport distance W₁, as far as the bins resolve it. For a label they are halved indicators, and the
sum is the share of rows that must change their label.

A record is the largest value that a statistic has had outside a break. A limit is a margin times the record, and is
never under a floor.
"""

import math

import numpy as np

from ....kernels.jit import Array, inline, leaf
from ....kernels.simd import LANES, PAD, absolute, fma, load, splat, total

#: Entries of a row summary: the BINS; log|value| for a number, or ½ for an unseen label; 1 for a value equal to the one
#: before; 1 for a value that is not blank; and 1 for any row.
BINS = 12
SIZE, REPEAT, PRESENT, ROWS = range(BINS, PAD)
_EDGES = np.array([-12, -2.6, -1.7, -1.1, -0.65, -0.3, 0, 0.3, 0.65, 1.1, 1.7, 2.6, 12])
#: Constant vectors: each bin's lower edge, its width and its number; a mask of the bins; and a mask for each other
#: entry.
VECTORS = np.zeros((8, PAD), np.float32)
VECTORS[:2, :BINS], VECTORS[2] = [_EDGES[:-1], np.diff(_EDGES)], np.arange(PAD)
VECTORS[3, :BINS], VECTORS[4:] = 1, np.eye(PAD)[BINS:]
LOWER, WIDTH, NUMBER, IS_BIN, IS_SIZE, IS_REPEAT, IS_PRESENT, IS_ROWS = range(0, 8 * PAD, PAD)
#: Keeps a division by a count of no rows finite.
TINY = np.float32(1e-12)

#: Time constants of the levels, in a track's own rows. Window w is level w, and its past is level w + PAST.
SPANS = 8.0 * 4 ** np.arange(6)
WINDOWS, PAST = 4, 2
#: A window's statistics. A cause is window · STATISTICS + statistic, or else a run of one value or of blanks.
TRANSPORT, SCALE, REPEATS, BLANKS, STATISTICS = range(5)
STUCK, EMPTY = WINDOWS * STATISTICS, WINDOWS * STATISTICS + 1
#: Kinds of column. Of a vector, only the blanks and repeats of its first value are followed.
NUMBERS, LABELS, VECTOR = range(3)

#: Offsets in a track's state: the sum of this stride's summaries (BLOCK); the LEVELS; the mean summary before a break
#: (NORMAL) and the sum since (BROKEN); and, for each cause, its RECORD and the PEAK of a rise that is not yet over.
BLOCK, LEVELS = 0, PAD
NORMAL, BROKEN, RECORD, PEAK, LAST = range(LEVELS + PAD * len(SPANS), LEVELS + PAD * (len(SPANS) + 5), PAD)
#: After the LAST value come: the length of its RUN, and of the run of blanks; the LONGEST of each; the COUNT of rows in
#: the cycle of window tests; the rows SEEN; and the AGE in rows since the levels were reset. A break has a CAUSE.
#: EVIDENCE is its CUSUM for recovery, in rows, which has been positive for CALM_ROWS. IN_SEGMENT is 0 for all rows, or
#: else 1 + the number of levels by which the segment's rows come more slowly.
RUN, LONGEST = LAST + 1, LAST + 3
COUNT, SEEN, AGE, PHASE, CAUSE, EVIDENCE, CALM_ROWS, ALERT, IN_SEGMENT = range(LAST + 5, LAST + 14)
#: TOP is the largest recent deviation, and expires in TOP_ROWS rows. FARTHEST is the record deviation of a single
#: value, and FARTHEST_LATELY its candidate. A break is EXPLAINED if its cause was named, and BLIPS counts the brief
#: ones that were not. The false-alarm budget is split BUDGET_SPLIT ways. A column is VOLATILE if it normally has
#: regimes, leaps or repeated rows, or wanders far.
TOP, TOP_ROWS, FARTHEST, FARTHEST_LATELY, EXPLAINED, BLIPS, BUDGET_SPLIT, VOLATILE, FIELDS = range(LAST + 14, LAST + 23)
#: Phases. A PENDING break waits for the rows that will show its segment. An OPEN one keeps its rows from other tracks.
CALM, SETTLED, PENDING, OPEN = range(4)
#: An ALERT is 0, or 1 + the cause that passed its limit, or this.
RECOVERED = -1
#: A break that is over within BRIEF rows may have been one of the column's own fluctuations.
BRIEF = 256

#: The least limits, by kind and statistic: a change that is smaller is drift, however sure and sudden it is.
#: For numbers they are about 1.3 deviations and a factor of 1.3; for labels, a quarter of the rows moved and 4% unseen.
FLOORS = np.array([[0.9, 0.26, 0.6, 0.4], [0.25, 0.12, 0.6, 0.4], [np.inf, np.inf, 0.6, 0.4]], np.float32)
#: A burst fills a window shorter than _FULL_SPAN rows only in part. So a number's floor falls with the square root of
#: the span, but stays at least _CLEARLY times the record.
_FULL_SPAN, _CLEARLY = 128, 1.4
#: The least floor of a share, in standard errors.
_SHARE_ERRORS = 3
#: While records rest on few rows, floors are raised by a share of about _UNLEARNED · span / rows seen.
_UNLEARNED = 4
#: Margins aim at one false break in _RARER false-alarm intervals, which leaves most of the budget to drift.
_RARER = 3
#: The least margin; and what it is multiplied by in a segment, since there are many.
_LEAST_MARGIN, _SEGMENT_MARGIN = 1.3, 1.4
#: A run of one value is a break if it is longer than SHORTEST_RUN rows, and than _LONGER_RUN times the margin times the
#: longest earlier run. The test starts once the track has seen _RUNS_SEEN times the rows of that longest run.
SHORTEST_RUN, _LONGER_RUN, _RUNS_SEEN = 24, 2, 8
#: A single value is far out if it exceeds both _FAR_OUT standard deviations and _FARTHER times the record.
_FAR_OUT, _FARTHER = 4, 1.1
#: A limit that a break has passed is multiplied by this.
_BACK_OFF = 1.5


@inline
def _on_root_scale(now: float, past: float) -> float:
    """The difference of two shares, on a scale on which their noise is about the same at any share."""
    if abs(now - past) < 1e-3:
        return 0.0
    now, past = min(max(now, 0.0), 1.0), min(max(past, 0.0), 1.0)
    return abs(math.sqrt(now) - math.sqrt(past) - math.sqrt(1 - now) + math.sqrt(1 - past))


@inline
def compare_at(now: Array, a: int, past: Array, b: int, labels: bool, out: Array) -> None:
    """The statistics of the summary at now[a] against the one at past[b]. Rows that `now` lacks count as unchanged."""
    present, rows, before = now[a + PRESENT], now[a + ROWS], max(past[b + PRESENT], TINY)
    # A past of blanks says nothing about values.
    weight, moved = present / before * (4 * before >= present * past[b + ROWS]), splat(0.0)
    for k in range(0, PAD, LANES):
        counted = fma(load(VECTORS, IS_SIZE + k), labels, load(VECTORS, IS_BIN + k))
        moved = fma(absolute(load(now, a + k) - load(past, b + k) * weight), counted, moved)
    known, size, repeats = weight > 0, past[b + SIZE] / before, past[b + REPEAT] / before
    change = (now[a + SIZE] - size * present) * known
    out[TRANSPORT] = total(moved) * known
    out[SCALE] = _on_root_scale(2 * (size + max(change, 0)), 2 * size) if labels else abs(change)
    out[REPEATS] = _on_root_scale(repeats + max(now[a + REPEAT] - repeats * present, 0) * known, repeats)
    share = before / max(past[b + ROWS], TINY)
    out[BLANKS] = _on_root_scale(share + present - share * rows, float(share))


@leaf
def compare(now: Array, past: Array, labels: bool, out: Array) -> None:
    compare_at(now, 0, past, 0, labels, out)


@inline
def _margin(seen: float, span: float, alarm_interval: float, peers: float) -> float:
    """The factor by which a limit exceeds the record of `seen` rows, if records grow as the logarithm of the rows."""
    wanted = math.log(alarm_interval * peers * _RARER / span + 3)
    return max(_LEAST_MARGIN, wanted / math.log(min(seen, alarm_interval) / span + 3))


@inline
def _margin_of(track: Array, cause: int, alarm_interval: float) -> float:
    margin = _margin(track[SEEN], SPANS[cause // STATISTICS], alarm_interval, track[BUDGET_SPLIT])
    return margin * (_SEGMENT_MARGIN if track[IN_SEGMENT] else 1)


@inline
def _times(track: Array, value: float, factor: float, kind: int, cause: int) -> float:
    """Multiply a statistic. The shortest window's transport measures a leap, so it is scaled before the asinh."""
    leap = kind == NUMBERS and cause == TRANSPORT and not track[VOLATILE]
    return math.asinh(factor * math.sinh(value)) if leap else factor * value


@inline
def limit_of(track: Array, cause: int, kind: int, alarm_interval: float) -> float:
    if cause >= STUCK:
        longest, earlier = track[LONGEST + cause - STUCK], track[SEEN] - track[RUN + cause - STUCK]
        if earlier < _RUNS_SEEN * max(longest, 2 * SPANS[0]) or (cause == STUCK and not longest):
            return np.inf
        return max(
            SHORTEST_RUN, _LONGER_RUN * _margin(earlier, longest + 1, alarm_interval, track[BUDGET_SPLIT]) * longest
        )
    span, statistic = SPANS[cause // STATISTICS], cause % STATISTICS
    floor = float(FLOORS[kind, statistic])
    if kind == LABELS or statistic >= REPEATS:
        floor = max(floor, _SHARE_ERRORS * (0.5 if statistic == TRANSPORT else 1) / math.sqrt(span))
    elif span < _FULL_SPAN:
        floor = min(max(floor * math.sqrt(span / _FULL_SPAN), _CLEARLY * track[RECORD + cause]), floor)
    floor *= 1 + _UNLEARNED * span / (track[SEEN] + 2 * span)
    return max(floor, _times(track, track[RECORD + cause], _margin_of(track, cause, alarm_interval), kind, cause))


@leaf
def limit(track: Array, cause: int, kind: int, alarm_interval: float) -> float:
    return limit_of(track, cause, kind, alarm_interval)


@inline
def far_out(track: Array) -> float:
    """The limit for a single value, in deviations."""
    return max(_FAR_OUT, _FARTHER * track[FARTHEST])


@leaf
def back_off(track: Array, kind: int, alarm_interval: float) -> None:
    """Raise the limit that a break has passed, so that what happens often stops counting as a break.

    The other limits stay, so the next fault of the same size is still seen, if a little later.
    """
    cause = int(track[CAUSE])
    if cause < STUCK:
        factor = _BACK_OFF / _margin_of(track, cause, alarm_interval)
        track[RECORD + cause] = _times(track, limit_of(track, cause, kind, alarm_interval), factor, kind, cause)
    track[FARTHEST], track[FARTHEST_LATELY] = max(track[FARTHEST], min(track[FARTHEST_LATELY], far_out(track))), 0
