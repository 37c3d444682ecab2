"""What is known of a track, which is one column in one group of rows; how its windows are compared; and its limits.

Each row becomes 16 lanes, whose exponential means are kept at several levels. For a number, the first lanes are
min(max(y − edge, 0), width) for bins of y = asinh(deviations), so that the sum of two means' differences is their
transport distance W₁, as far as the bins resolve it. For a label they are halves of indicators, and the sum is the
share of rows that must change their label.

A limit is a margin times the track's record, and never under a floor.
"""

import math

import numpy as np

from ....kernels.jit import Array, inline, leaf
from ....kernels.simd import LANES, PAD, absolute, fma, load, splat, total

#: Lanes: the BINS; log|value| for a number, or a half for an unseen label; 1 for a value that is the one before it;
#: 1 for a value that is not blank; and 1 for any row.
BINS = 12
SIZE, REPEAT, PRESENT, ROWS = range(BINS, PAD)
_EDGES = np.array([-12, -2.6, -1.7, -1.1, -0.65, -0.3, 0, 0.3, 0.65, 1.1, 1.7, 2.6, 12])
#: Constant vectors: each bin's lower edge, its width and its number; which lanes are bins; and the special lanes.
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

#: Places in a track's state: the sum of this tick's lanes; the levels; the lanes before a break, and their sum since;
#: and for each cause, the largest value that was no break, and the PEAK of its present excursion.
BLOCK, LEVELS = 0, PAD
NORMAL, BROKEN, RECORD, PEAK, LAST = range(LEVELS + PAD * len(SPANS), LEVELS + PAD * (len(SPANS) + 5), PAD)
#: After the LAST value: its RUN and that of blanks; the LONGEST of each; the COUNT of rows in a cycle of looks; the
#: rows SEEN; and the AGE since the levels were set. A break has a CAUSE, and is mended by enough EVIDENCE, in rows,
#: which has been building up for CALM_ROWS. IN_SEGMENT is 0, or 1 + the levels between this track's pace and all rows'.
RUN, LONGEST = LAST + 1, LAST + 3
COUNT, SEEN, AGE, PHASE, CAUSE, EVIDENCE, CALM_ROWS, ALERT, IN_SEGMENT = range(LAST + 5, LAST + 14)
#: The TOP deviation among the last rows, which it stays for TOP_ROWS more; and the FARTHEST that a single value has
#: been, as a record and lately. A break is EXPLAINED if its cause was named, and others count as LESSONS.
#: So many PEERS share the promised false alarms. A column is UNRULY if it leaps by itself, or wanders far.
TOP, TOP_ROWS, FARTHEST, FARTHEST_LATELY, EXPLAINED, LESSONS, PEERS, UNRULY, FIELDS = range(LAST + 14, LAST + 23)
#: Phases. A PENDING break waits for the rows that will show its segment. An OPEN one keeps its rows from other tracks.
CALM, SETTLED, PENDING, OPEN = range(4)
#: An ALERT is 0, or 1 + the cause that passed its limit, or this.
MENDED = -1
#: A break that is over within so many rows may have been one of the column's own fluctuations.
BRIEF = 256

#: The least limits, by kind and statistic: a change that is smaller is drift, however sure and sudden it is.
#: For numbers they are about 1.3 deviations and a factor of 1.3; for labels, a quarter of the rows moved and 4% unseen.
FLOORS = np.array([[0.9, 0.26, 0.6, 0.4], [0.25, 0.12, 0.6, 0.4], [np.inf, np.inf, 0.6, 0.4]], np.float32)
#: A shorter window than this fills only in part with a burst. So a number's floor falls with the root of its span,
#: as long as it stays so many times the record.
_FULL_SPAN, _CLEARLY = 128, 1.4
#: A share's floor is at least so many of its standard errors.
_SHARE_ERRORS = 3
#: Floors start higher, by this many spans over the rows seen, while records mean little.
_UNLEARNED = 4
#: A record is to be passed once in so many promises, which leaves most of the false alarms to drift.
_RARER = 3
#: The least margin; and what it is multiplied by in a segment, since there are many.
_LEAST_MARGIN, _SEGMENT_MARGIN = 1.3, 1.4
#: A run of one value is a break if it has so many rows, and is this many margins longer than any before. That is known
#: once the track has seen so many runs' worth of rows.
SHORTEST_RUN, _LONGER_RUN, _RUNS_SEEN = 24, 2, 8
#: A single value is far out beyond so many deviations, and this factor beyond the record.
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
    """The statistics of the lanes at now[a] against those at past[b]. Rows that `now` lacks count as unchanged."""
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
def _margin(seen: float, span: float, promise: float, peers: float) -> float:
    """How far beyond the record of the rows `seen` one must go, if records grow as the logarithm of the rows."""
    wanted = math.log(promise * peers * _RARER / span + 3)
    return max(_LEAST_MARGIN, wanted / math.log(min(seen, promise) / span + 3))


@inline
def _margin_of(track: Array, cause: int, promise: float) -> float:
    margin = _margin(track[SEEN], SPANS[cause // STATISTICS], promise, track[PEERS])
    return margin * (_SEGMENT_MARGIN if track[IN_SEGMENT] else 1)


@inline
def _times(track: Array, value: float, factor: float, kind: int, cause: int) -> float:
    """A multiple of a statistic. The shortest window's transport is a leap, and is multiplied in deviations."""
    leap = kind == NUMBERS and cause == TRANSPORT and not track[UNRULY]
    return math.asinh(factor * math.sinh(value)) if leap else factor * value


@inline
def limit_of(track: Array, cause: int, kind: int, promise: float) -> float:
    if cause >= STUCK:
        longest, earlier = track[LONGEST + cause - STUCK], track[SEEN] - track[RUN + cause - STUCK]
        if earlier < _RUNS_SEEN * max(longest, 2 * SPANS[0]) or (cause == STUCK and not longest):
            return np.inf
        return max(SHORTEST_RUN, _LONGER_RUN * _margin(earlier, longest + 1, promise, track[PEERS]) * longest)
    span, statistic = SPANS[cause // STATISTICS], cause % STATISTICS
    floor = float(FLOORS[kind, statistic])
    if kind == LABELS or statistic >= REPEATS:
        floor = max(floor, _SHARE_ERRORS * (0.5 if statistic == TRANSPORT else 1) / math.sqrt(span))
    elif span < _FULL_SPAN:
        floor = min(max(floor * math.sqrt(span / _FULL_SPAN), _CLEARLY * track[RECORD + cause]), floor)
    floor *= 1 + _UNLEARNED * span / (track[SEEN] + 2 * span)
    return max(floor, _times(track, track[RECORD + cause], _margin_of(track, cause, promise), kind, cause))


@leaf
def limit(track: Array, cause: int, kind: int, promise: float) -> float:
    return limit_of(track, cause, kind, promise)


@inline
def far_out(track: Array) -> float:
    """The limit for a single value, in deviations."""
    return max(_FAR_OUT, _FARTHER * track[FARTHEST])


@leaf
def back_off(track: Array, kind: int, promise: float) -> None:
    """Raise the limit that a break has passed, so that what happens often stops being one.

    The other limits stay, so the next fault of the same size is still seen, if a little later.
    """
    cause = int(track[CAUSE])
    if cause < STUCK:
        factor = _BACK_OFF / _margin_of(track, cause, promise)
        track[RECORD + cause] = _times(track, limit_of(track, cause, kind, promise), factor, kind, cause)
    track[FARTHEST], track[FARTHEST_LATELY] = max(track[FARTHEST], min(track[FARTHEST_LATELY], far_out(track))), 0
