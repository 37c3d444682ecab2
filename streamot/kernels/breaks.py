"""Each column's latest rows against its own recent past, in all rows and in each segment.

A track is one column in one group of rows. Each row becomes 16 lanes, whose exponential means are kept at several
levels. For a number, the first lanes are min(max(y − edge, 0), width) for bins of y = asinh(deviations), so that the
sum of two means' differences is their transport distance W₁, as far as the bins resolve it. For a label they are
halves of indicators, and the sum is the share of rows that must change their label.
"""

import math
from typing import Any

import numpy as np

from .features import MOST_LABELS, TICK
from .jit import Array, inline, leaf
from .scan import hour_of
from .simd import LANES, PAD, absolute, clip, fma, load, log2, padded, repeat, splat, sqrt, store, total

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

#: Time constants of the levels, in a track's own rows. Window w is level w, and its past is level w + PAST.
SPANS = 8.0 * 4 ** np.arange(6)
WINDOWS, PAST = 4, 2
_RATES = (-np.expm1(-TICK / SPANS)).astype(np.float32)
#: Rows between two looks at each window: often enough for its span.
_STEPS = np.array([TICK, 8, 32, 128])
#: A window's statistics. A cause is window · STATISTICS + statistic, or else a run of one value or of blanks.
TRANSPORT, SCALE, REPEATS, BLANKS, STATISTICS = range(5)
STUCK, EMPTY = WINDOWS * STATISTICS, WINDOWS * STATISTICS + 1

#: Kinds of column. Of a vector, only the blanks and repeats of its first value are followed.
NUMBERS, LABELS, VECTOR = range(3)
#: Rows of `columns`. A value v is (v − CENTRE) · GAIN deviations, and its size is log(|v − ZERO| + SMALL).
#: Values within ALIKE of each other are the same.
CHANNEL, KIND, CENTRE, GAIN, ZERO, SMALL, ALIKE = range(7)

#: Places in a track's state: the sum of this tick's lanes; the levels; the lanes before a break, and their sum since;
#: and for each cause, the largest value that was no break, and the PEAK of its present excursion.
BLOCK, LEVELS = 0, PAD
NORMAL, BROKEN, RECORD, PEAK, LAST = range(LEVELS + PAD * len(SPANS), LEVELS + PAD * (len(SPANS) + 5), PAD)
#: After the LAST value: its RUN and that of blanks; the LONGEST of each; the COUNT of rows in a cycle of looks; the rows
#: SEEN; and the AGE since the levels were set. A break has a CAUSE, and is mended by enough EVIDENCE, in rows,
#: which has been building up for CALM_ROWS.
RUN, LONGEST = LAST + 1, LAST + 3
COUNT, SEEN, AGE, PHASE, CAUSE, EVIDENCE, CALM_ROWS, ALERT, IN_SEGMENT = range(LAST + 5, LAST + 14)
#: The TOP deviation among the last rows, which it stays for TOP_ROWS more; and the largest that two rows close together
#: have both had: as a record, and in this excursion.
TOP, TOP_ROWS, PAIR_RECORD, PAIR_PEAK, EXPLAINED, LESSONS, PEERS, FIELDS = range(LAST + 14, LAST + 22)
#: Phases. A PENDING break waits for the rows that will show its segment. An OPEN one keeps its rows from other tracks.
CALM, SETTLED, PENDING, OPEN = range(4)
#: An ALERT is 0, or 1 + the cause that passed its limit, or this.
MENDED = -1

#: The least limits, by kind and statistic: a change that is smaller is drift, however sure and sudden it is.
#: For numbers they are about 1.3 deviations and a factor of 1.3; for labels, a quarter of the rows moved and 3% unseen.
FLOORS = np.array([[0.9, 0.26, 0.6, 0.4], [0.25, 0.2, 0.6, 0.4], [np.inf, np.inf, 0.6, 0.4]], np.float32)


@inline
def _on_root_scale(now: float, past: float) -> float:
    """The difference of two shares, on a scale on which their noise is about the same at any share."""
    if abs(now - past) < 1e-3:
        return 0.0
    now, past = min(max(now, 0.0), 1.0), min(max(past, 0.0), 1.0)
    return abs(math.sqrt(now) - math.sqrt(past) - math.sqrt(1 - now) + math.sqrt(1 - past))


@inline
def _compare(now: Array, a: int, past: Array, b: int, labels: bool, out: Array) -> None:
    """The statistics of the lanes at now[a] against those at past[b]. Rows that `now` lacks count as unchanged."""
    present, rows, before = now[a + PRESENT], now[a + ROWS], max(past[b + PRESENT], np.float32(1e-12))
    # A past of blanks says nothing about values.
    weight, moved = present / before * (4 * before >= present * past[b + ROWS]), splat(0.0)
    for k in range(0, PAD, LANES):
        counted = fma(load(VECTORS, IS_SIZE + k), labels, load(VECTORS, IS_BIN + k))
        moved = fma(absolute(load(now, a + k) - load(past, b + k) * weight), counted, moved)
    known, size, repeats = weight > 0, past[b + SIZE] / before, past[b + REPEAT] / before
    change = (now[a + SIZE] - size * present) * known
    out[TRANSPORT], out[SCALE] = total(moved) * known, _on_root_scale(2 * (size + max(change, 0)), 2 * size) if labels else abs(change)
    out[REPEATS] = _on_root_scale(repeats + max(now[a + REPEAT] - repeats * present, 0) * known, repeats)
    share = before / max(past[b + ROWS], np.float32(1e-12))
    out[BLANKS] = _on_root_scale(share + present - share * rows, share)


@leaf
def compare(now: Array, past: Array, labels: bool, out: Array) -> None:
    _compare(now, 0, past, 0, labels, out)


@inline
def _margin(seen: float, span: float, promise: float, peers: float, P: Array) -> float:
    """How far beyond the record of the rows `seen` one must go, for the promised rows to pass it seldom."""
    return max(P[0], P[1] * (math.log(promise * peers * P[2] / span + 3) / math.log(min(seen, P[52] * promise) / span + 3)) ** P[4])


@inline
def _margin_of(track: Array, cause: int, promise: float, P: Array) -> float:
    return _margin(track[SEEN], SPANS[cause // STATISTICS], promise, track[PEERS], P) * (P[10] if track[IN_SEGMENT] else 1)


@inline
def _limit(track: Array, cause: int, kind: int, promise: float, P: Array) -> float:
    if cause >= STUCK:
        longest, earlier = track[LONGEST + cause - STUCK], track[SEEN] - track[RUN + cause - STUCK]
        if earlier < P[5] * max(longest, 16) or (cause == STUCK and not longest):
            return np.inf
        return max(P[6], P[7] * _margin(earlier, longest + 1, promise, track[PEERS], P) * longest)
    span, floor = SPANS[cause // STATISTICS], FLOORS[kind, cause % STATISTICS] * P[20 + cause % STATISTICS + 4 * (kind == LABELS)]
    if kind == LABELS or cause % STATISTICS >= REPEATS:
        floor = max(floor, P[18] * (0.5 if cause % STATISTICS == TRANSPORT else 1) / math.sqrt(span))
    else:
        floor *= min(span / P[37], 1) ** P[19]
    floor *= 1 + P[8] * span / (track[SEEN] + P[9] * span)
    return max(floor, _margin_of(track, cause, promise, P) * track[RECORD + cause])


@leaf
def back_off(track: Array, kind: int, promise: float, P: Array) -> None:
    """Raise the limit that a break has passed, so that what happens often stops being one.

    The other limits stay, so the next fault of the same size is still seen, if a little later.
    """
    cause = int(track[CAUSE])
    if cause < STUCK:
        track[RECORD + cause] = P[28] * _limit(track, cause, kind, promise, P) / _margin_of(track, cause, promise, P)
    track[PAIR_RECORD] = max(track[PAIR_RECORD], min(track[PAIR_PEAK], P[35] * max(P[40], P[41] * track[PAIR_RECORD])))
    track[PAIR_PEAK] = 0


@leaf
def limit(track: Array, cause: int, kind: int, promise: float, P: Array) -> float:
    return _limit(track, cause, kind, promise, P)


@inline
def _against_past(track: Array, whole: Array, w: int, kind: int, far: Array, promise: float, out: Array, P: Array) -> None:
    """Judge window w, and learn from it."""
    _compare(track, LEVELS + w * PAD, track, LEVELS + (w + PAST) * PAD, kind == LABELS, out)
    for s in range(STATISTICS):
        cause, value = w * STATISTICS + s, out[s]
        if value <= track[RECORD + cause] and not track[PEAK + cause]:
            continue
        if track[IN_SEGMENT]:
            # What happens to all rows at the same time is not the segment's.
            longer, shared = min(w + int(track[IN_SEGMENT]) - 1, WINDOWS - 1), out[STATISTICS:]
            _compare(whole, LEVELS + longer * PAD, whole, LEVELS + (longer + PAST) * PAD, kind == LABELS, shared)
            value = max(value - shared[s], 0)
        # The past was set to an average, from which a real one may be this far, until it has been renewed.
        doubt = P[11] * far[cause] * math.exp(-min(track[AGE] / SPANS[w + PAST], 30))
        value = math.sqrt(max(value * value - doubt * doubt, 0))
        if promise and not track[ALERT] > 0 and value > _limit(track, cause, kind, promise, P):
            track[ALERT] = 1 + cause
        # An excursion counts only once it is over, or a fault would raise its own limit as it filled the window.
        if value < track[PEAK + cause] / 2:
            track[RECORD + cause], track[PEAK + cause] = max(track[RECORD + cause], track[PEAK + cause]), 0
        elif value > track[RECORD + cause]:
            track[PEAK + cause] = max(track[PEAK + cause], value)


@inline
def _against_break(track: Array, w: int, kind: int, promise: float, out: Array, P: Array) -> None:
    """See whether a break has become another: as far again from what it was, and a limit more."""
    labels, first = kind == LABELS, w * STATISTICS
    if track[AGE] <= P[43] or track[PHASE] == PENDING:
        _compare(track, LEVELS + w * PAD, track, NORMAL, labels, out)
        for s in range(STATISTICS):
            track[PEAK + first + s] = max(track[PEAK + first + s], out[s])
    # The window must have forgotten the rows before the break.
    if track[PHASE] == OPEN and track[AGE] > SPANS[w]:
        _compare(track, LEVELS + w * PAD, track, BROKEN, labels, out)
        for s in range(STATISTICS):
            # Should the break settle, these will be the records of the new normal.
            if track[AGE] > max(6 * SPANS[w], 2 * P[43]) and not track[EVIDENCE] > SPANS[0]:
                track[PEAK + first + s] = max(track[PEAK + first + s], out[s])
            if out[s] > P[15] * _limit(track, first + s, kind, promise, P) + P[14] * _size(track, labels, s, out):
                track[ALERT] = 1 + first + s


@inline
def _size(track: Array, labels: bool, s: int, out: Array) -> float:
    """A statistic of the broken rows against the normal ones. The second half of `out` is scratch."""
    mean = out[PAD // 2 :]
    scale = 1 / max(track[BROKEN + ROWS], np.float32(1e-12))
    for k in range(0, PAD, LANES):
        store(out, PAD + k, load(track, BROKEN + k) * scale)
    _compare(out, PAD, track, NORMAL, labels, mean)
    return mean[s]


@inline
def _weigh_mending(track: Array, kind: int, out: Array, P: Array) -> None:
    """Page's test of the normal against the break, along the line from one to the other."""
    cause = int(track[CAUSE])
    blanks, repeats = cause == EMPTY or cause % STATISTICS == BLANKS, cause == STUCK or cause % STATISTICS == REPEATS
    unit, values = ROWS if blanks else PRESENT, not blanks and (kind == LABELS or not repeats)
    rows, along, length = track[BLOCK + unit], splat(0.0), splat(0.0)
    for k in range(0, PAD, LANES):
        store(track, BROKEN + k, load(track, BROKEN + k) + load(track, BLOCK + k))
    for k in range(0, PAD, LANES):
        counted = (load(VECTORS, IS_BIN + k) + load(VECTORS, IS_SIZE + k)) * values
        counted = fma(load(VECTORS, IS_PRESENT + k), blanks, fma(load(VECTORS, IS_REPEAT + k), repeats, counted))
        normal = load(track, NORMAL + k) * (1 / max(track[NORMAL + unit], np.float32(1e-12)))
        line = (load(track, BROKEN + k) * (1 / max(track[BROKEN + unit], np.float32(1e-12))) - normal) * counted
        along, length = fma(line, load(track, BLOCK + k) - normal * rows, along), fma(line, line, length)
    # A normal row adds 1, and a broken one takes 1 away. No row counts for much more than that.
    step = min(rows - 2 * total(along) / max(total(length), np.float32(1e-12)), 4 * rows)
    track[EVIDENCE] = max(track[EVIDENCE] + step, 0)
    track[CALM_ROWS] = (track[CALM_ROWS] + TICK) * (track[EVIDENCE] > 0)
    if track[EVIDENCE] >= P[13] * SPANS[1]:
        # The nearer the break is to the column's noise, the more rows it takes to tell them apart.
        w, s = max(cause // STATISTICS, 1), cause % STATISTICS
        noise = 0.0 if cause >= STUCK else track[RECORD + w * STATISTICS + s] / max(_size(track, kind == LABELS, s, out), 1e-6)
        if cause >= STUCK or track[EVIDENCE] >= SPANS[w] * min(P[44] * noise * noise, P[45]):
            track[ALERT] = MENDED


@inline
def _judge_runs(track: Array, kind: int, promise: float, P: Array) -> None:
    for cause in range(STUCK, EMPTY + 1):
        run = track[RUN + cause - STUCK]
        if run > P[6] and track[PHASE] != PENDING and run > _limit(track, cause, kind, promise, P):
            if track[PHASE] == OPEN and run > track[AGE] - SPANS[1] and (cause == EMPTY or kind != LABELS):
                # The run is what the break was, and its end the surest sign of the mending.
                track[CAUSE] = cause
            elif track[PHASE] == CALM or (track[CAUSE] != cause and run < track[AGE] - SPANS[1]):
                track[ALERT] = 1 + cause


@inline
def _end_tick(track: Array, whole: Array, kind: int, far: Array, promise: float, out: Array, P: Array) -> bool:
    """Move the levels on, and judge the windows that are due. Return whether there is something to tell."""
    if track[PHASE] == OPEN or track[PHASE] == SETTLED:
        _weigh_mending(track, kind, out, P)
    for k in range(0, PAD, LANES):
        # The tiny term keeps lanes that are always zero from going subnormal.
        block = fma(load(track, BLOCK + k), 1 / TICK, 1e-15)
        store(track, BLOCK + k, splat(0.0))
        for level in range(len(SPANS) if track[PHASE] < PENDING else WINDOWS):
            mean = load(track, LEVELS + level * PAD + k)
            store(track, LEVELS + level * PAD + k, fma(block - mean, _RATES[level], mean))
    count, phase = int(track[COUNT]), track[PHASE]
    track[AGE], track[SEEN] = track[AGE] + TICK, track[SEEN] + TICK
    for w in range(WINDOWS):
        if count & (_STEPS[w] - 1):
            break
        if phase == OPEN and 2 * P[43] - TICK < track[AGE] <= 2 * P[43] and not w:
            for cause in range(STUCK):
                track[PEAK + cause] = 0
        if w == 2 and phase < PENDING and not track[ALERT]:
            track[PAIR_RECORD], track[PAIR_PEAK] = max(track[PAIR_RECORD], track[PAIR_PEAK]), 0
        if phase < PENDING:
            _against_past(track, whole, w, kind, far, promise, out, P)
        else:
            _against_break(track, w, kind, promise, out, P)
        if not promise:
            _compare(track, LEVELS + (w + PAST) * PAD, track, NORMAL, kind == LABELS, out)
            for s in range(STATISTICS):
                far[w * STATISTICS + s] = max(far[w * STATISTICS + s], out[s])
    if count == _STEPS[-1]:
        track[COUNT] = 0
        if promise:
            track[PAIR_RECORD] *= 1 - count / (P[3] * promise + 1e5)
            for cause in range(STUCK):
                track[RECORD + cause] *= 1 - count / (P[3] * promise + 1e5)
    if promise and max(track[RUN], track[RUN + 1]) > P[6]:
        _judge_runs(track, kind, promise, P)
    return track[ALERT] != 0


@inline
def _end_run(track: Array, which: int) -> None:
    """A run that was a break teaches nothing."""
    if track[PHASE] == CALM or track[RUN + which] < 256:
        track[LONGEST + which] = max(track[LONGEST + which], track[RUN + which])
    track[RUN + which] = 0


@inline
def _is_lone(track: Array, deviation: float, promise: float, P: Array) -> bool:
    """Whether a row is far out all by itself, and so is no break. One that has company is, if it sets a clear record."""
    track[TOP_ROWS] = max(track[TOP_ROWS] - 1, 0)
    if not deviation > P[38]:
        return False
    top = track[TOP] * (track[TOP_ROWS] > 0)
    if deviation >= top:
        track[TOP], track[TOP_ROWS] = deviation, P[39]
    most, limit = max(deviation, top), max(P[40], P[41] * track[PAIR_RECORD])
    if most > limit and most <= P[46] * min(deviation, top) and promise:
        clear = most > track[PAIR_RECORD] * math.sqrt(promise * track[PEERS] / min(track[SEEN] + 1, P[50] * promise) / P[51])
        if clear and track[PHASE] < PENDING and track[AGE] > SPANS[1] and not track[IN_SEGMENT]:
            track[ALERT] = 1 + TRANSPORT
    lone = deviation > max(P[46] * top, min(limit, P[48]))
    track[PAIR_PEAK] = max(track[PAIR_PEAK], min(deviation, P[47] * limit) if lone else deviation)
    return lone


@inline
def _take(track: Array, value: float, alike: float, lanes: Array) -> None:
    if math.isnan(value):
        track[RUN + 1] += 1
        same = False
    else:
        if track[RUN + 1]:
            _end_run(track, 1)
        same = abs(value - track[LAST]) <= alike
        if not same:
            _end_run(track, 0)
        track[LAST], track[RUN] = value, track[RUN] + 1
    for k in range(0, PAD, LANES):
        store(track, BLOCK + k, fma(load(VECTORS, IS_REPEAT + k), same, load(track, BLOCK + k) + load(lanes, k)))
    track[COUNT] += 1


@inline
def _transform(row: Array, columns: Array, count: int, offsets: Array, hour: int, work: Array) -> None:
    """Fill `work` with the row's values, their y and their sizes, less what the hour adds."""
    width = columns.shape[1]
    for c in range(count):
        work[c] = row[int(columns[CHANNEL, c])]
    for k in range(0, count, LANES):
        value = load(work, k)
        z = clip((value - load(columns, CENTRE * width + k)) * load(columns, GAIN * width + k), -1e9, 1e9)
        y = log2(absolute(z) + sqrt(fma(z, z, 1.0))) * clip(z * 1e30, -1.0, 1.0)
        size = log2(clip(absolute(value - load(columns, ZERO * width + k)) + load(columns, SMALL * width + k), 1e-20, 1e20))
        store(work, width + k, y * math.log(2) - load(offsets, 2 * hour * width + k))
        store(work, 2 * width + k, size * math.log(2) - load(offsets, (2 * hour + 1) * width + k))


@inline
def _fill_lanes(work: Array, c: int, width: int, kind: int, lanes: Array) -> None:
    value = work[c]
    for k in range(0, PAD, LANES):
        found = load(VECTORS, IS_ROWS + k)
        if not math.isnan(value):
            if kind == LABELS:
                lane = SIZE if value >= MOST_LABELS else min(value, BINS - 1)
                own = clip(absolute(load(VECTORS, NUMBER + k) - lane) * -1.0 + 0.5, 0.0, 0.5)
            else:
                own = clip(repeat(work, width + c) - load(VECTORS, LOWER + k), 0.0, load(VECTORS, WIDTH + k))
                own = fma(load(VECTORS, IS_SIZE + k), repeat(work, 2 * width + c), own)
            found = found + load(VECTORS, IS_PRESENT + k) + own
        store(lanes, k, found)


def new_scratch(columns: Array, segments: Array) -> tuple[Array, ...]:
    """The last arguments of `follow`."""
    work = np.zeros(3 * padded(columns.shape[1]) + 3 * PAD, np.float32)
    return work[3 * PAD :], work[:PAD], work[PAD : 3 * PAD], np.zeros(len(segments) + 1, np.int64)


@leaf
def follow(
    rows: Array,
    slots: Array,
    columns: Array,
    offsets: Array,
    segments: Array,
    places: Array,
    far: Array,
    promise: float,
    P: Array,
    tracks: Array,
    work: Array,
    lanes: Array,
    out: Array,
    groups: Array,
) -> tuple[int, bool]:
    """Take whole ticks of rows until a track has something to tell; return the rows taken, and whether one has.

    Group 0 is all rows, and group g + 1 those whose channel segments[g, 0] holds the label segments[g, 1].
    places[g, c] is the track of column c in group g, or -1. Without a `promise`, the tracks only learn, and so does `far`.
    """
    count, width, told = places.shape[1], columns.shape[1], False
    taken: Any = np.int64(0)
    while taken + TICK <= len(rows) and not told:
        for i in range(taken, taken + TICK):
            _transform(rows[i], columns, count, offsets, hour_of(slots[i], offsets), work)
            members = 1
            for g in range(len(segments)):
                groups[members] = g + 1
                members += rows[i, segments[g, 0]] == segments[g, 1]
            for c in range(count):
                # A column with a cycle cannot be judged in a row without a time.
                if math.isnan(work[width + c]):
                    continue
                kind = int(columns[KIND, c])
                _fill_lanes(work, c, width, kind, lanes)
                deviation = abs(work[c] - columns[CENTRE, c]) * columns[GAIN, c] if kind == NUMBERS else 0.0
                # The rows of an open break are its track's alone.
                broken = -1
                for m in range(members * (members > 1) - 1, -1, -1):
                    t = places[groups[m], c]
                    broken = t if t >= 0 and tracks[t, PHASE] == OPEN else broken
                for m in range(members):
                    t = places[groups[m], c]
                    if t >= 0 and (broken < 0 or t == broken) and not _is_lone(tracks[t], deviation, promise, P):
                        _take(tracks[t], work[c], columns[ALIKE, c], lanes)
                        if not int(tracks[t, COUNT]) & (TICK - 1):
                            told |= _end_tick(tracks[t], tracks[c], kind, far[t], promise, out, P)
        taken += TICK
    return taken, told


P = np.zeros(60)
P[38:43] = 2, 12, 6, 1.4, 2
P[:20] = [1.3, 1.0, 10, 10, 1.0, 8, 16, 2, 2.5, 16, 1.25, 1.2, 1, 1.5, 1.25, 1.25, 0.7, 0.5, 3, 0]
P[20:28] = 1
#: 28 teach cap, 29 wait rows, 30 wait stream rows, 31 vanish, 32 hold spans, 33 settle share, 34 least settle
P[[10, 43]] = 1.6, 48
P[44:47] = 6, 2.5, 1
P[36:38] = 1, 128
P[[8,9,19,4]] = 8, 2, .5, 1.25
P[28:36] = [2, 16, 64, 0, 0.125, 1 / 6, 500, 2]
P[[4,8,19,11,39,40,41,28,35,6,46,38,42,44,32,10]] = 1,4,.5,.8,12,4,1.3,2,1.3,32,5,1,4,3,.0625,1.4
P[[46,8,19,42,44,45]] = 6,8,.5,1,4,3
P[47:50] = 10, 20, 2
P[43] = 256
P[[50,51,41]] = .2, 3, 1.1
P[[0,2,8,11,35,46,48,49,50,51,6]] = 1.15,3,4,.6,1,12,40,1,.3,4,24
P[[52,53]] = 1, 3
