"""Compares each column's latest rows with its own recent past, in all rows and in each segment.

`track_kernel` explains tracks, row summaries and records, and lays out the state.
"""

import math
from typing import Any

import numpy as np

from ....kernels.clock import hour_of
from ....kernels.features import MOST_LABELS, STRIDE
from ....kernels.jit import Array, inline, leaf
from ....kernels.simd import LANES, PAD, absolute, clip, fma, load, log2, padded, repeat, splat, sqrt, store, total
from .track_kernel import (
    AGE,
    ALERT,
    BINS,
    BLANKS,
    BLOCK,
    BRIEF,
    BROKEN,
    BUDGET_SPLIT,
    CALM,
    CALM_ROWS,
    CAUSE,
    COUNT,
    EMPTY,
    EVIDENCE,
    FARTHEST,
    FARTHEST_LATELY,
    IN_SEGMENT,
    IS_BIN,
    IS_PRESENT,
    IS_REPEAT,
    IS_ROWS,
    IS_SIZE,
    LABELS,
    LAST,
    LEVELS,
    LONGEST,
    LOWER,
    NORMAL,
    NUMBER,
    NUMBERS,
    OPEN,
    PAST,
    PEAK,
    PENDING,
    PHASE,
    PRESENT,
    RECORD,
    RECOVERED,
    REPEATS,
    ROWS,
    RUN,
    SCALE,
    SEEN,
    SETTLED,
    SHORTEST_RUN,
    SIZE,
    SPANS,
    STATISTICS,
    STUCK,
    TINY,
    TOP,
    TOP_ROWS,
    TRANSPORT,
    VECTORS,
    WIDTH,
    WINDOWS,
    compare_at,
    far_out,
    limit_of,
)

#: Rows of `columns`. A value v is (v − CENTRE) · GAIN deviations, and its size is log(|v − ZERO| + SMALL).
#: Values within ALIKE of each other are the same.
CHANNEL, KIND, CENTRE, GAIN, ZERO, SMALL, ALIKE = range(7)

_RATES = (-np.expm1(-STRIDE / SPANS)).astype(np.float32)
#: Rows between two tests of each window: often enough for its span.
_STEPS = np.array([STRIDE, 8, 32, 128])
#: A past that was initialised to the reference's mean is assumed to be off by this share of the farthest that a real
#: past strayed from that mean.
_DOUBT = 0.6
#: An open break becomes a new one if the column moves again by this multiple of the break's size plus the limit.
_WORSE = 1.25
#: A recovery takes at least _LEAST_EVIDENCE normal rows. It also takes _RECOVERY_NOISE · (noise / break size)² spans of
#: the window, which is one span for a break of twice the noise, but never more than _MOST_SPANS.
_LEAST_EVIDENCE, _RECOVERY_NOISE, _MOST_SPANS = 48, 4, 3
#: A break has faded once its statistic is under this share of the record.
_FADED = 0.5
#: Records decay over _RECORDS_LAST false-alarm intervals, or _LEAST_MEMORY rows if that is more, so that one storm does
#: not leave a column insensitive for good.
_RECORDS_LAST, _LEAST_MEMORY = 10, 1e5
#: A far value is an isolated outlier if it is _ALONE times as far out as any in the _NEARBY rows before it. Beyond
#: _ABSURD standard deviations it is left out even if the column has had such values.
_ALONE, _NEARBY, _ABSURD = 12, 12, 40
#: A record value is not isolated if a value near it in the stream is more than _COMPANY standard deviations out.
_COMPANY = 3
#: However long the stream, the record of single values counts as based on at most this share of a false-alarm interval.
_SEEN_AT_MOST = 0.3


@inline
def _against_past(track: Array, whole: Array, w: int, kind: int, far: Array, alarm_interval: float, out: Array) -> None:
    """Test window w against its past, and update its records."""
    compare_at(track, LEVELS + w * PAD, track, LEVELS + (w + PAST) * PAD, kind == LABELS, out)
    for s in range(STATISTICS):
        cause, value = w * STATISTICS + s, out[s]
        if value <= track[RECORD + cause] and not track[PEAK + cause]:
            continue
        if track[IN_SEGMENT]:
            # What happens to all rows at the same time is not put down to the segment.
            longer, shared = min(w + int(track[IN_SEGMENT]) - 1, WINDOWS - 1), out[STATISTICS:]
            compare_at(whole, LEVELS + longer * PAD, whole, LEVELS + (longer + PAST) * PAD, kind == LABELS, shared)
            value = max(value - shared[s], 0)
        # Until it has been renewed, the past is the reference's mean, from which a real past may be this far.
        doubt = _DOUBT * far[cause] * math.exp(-min(track[AGE] / SPANS[w + PAST], 30))
        value = math.sqrt(max(value * value - doubt * doubt, 0))
        if alarm_interval and not track[ALERT] > 0 and value > limit_of(track, cause, kind, alarm_interval):
            track[ALERT] = 1 + cause
        # A peak sets a record only once it is over, or a fault would raise its own limit as it filled the window.
        if value < track[PEAK + cause] / 2:
            track[RECORD + cause], track[PEAK + cause] = max(track[RECORD + cause], track[PEAK + cause]), 0
        elif value > track[RECORD + cause]:
            track[PEAK + cause] = max(track[PEAK + cause], value)


@inline
def _blanks_are_growing(track: Array) -> bool:
    """Whether a break of blanks is so recent that a further rise in blanks is still part of it."""
    return int(track[CAUSE]) % STATISTICS == BLANKS and track[AGE] <= 2 * BRIEF


@inline
def _against_break(track: Array, w: int, kind: int, alarm_interval: float, out: Array) -> None:
    """Test whether an open break has become a new one, by moving again by more than its size plus the limit."""
    labels, first = kind == LABELS, w * STATISTICS
    if track[AGE] <= BRIEF or track[PHASE] == PENDING:
        compare_at(track, LEVELS + w * PAD, track, NORMAL, labels, out)
        for s in range(STATISTICS):
            track[PEAK + first + s] = max(track[PEAK + first + s], out[s])
    # The window must have forgotten the rows before the break.
    if track[PHASE] == OPEN and track[AGE] > SPANS[w]:
        compare_at(track, LEVELS + w * PAD, track, BROKEN, labels, out)
        for s in range(STATISTICS):
            # Should the break settle, these will be the records of the new normal.
            if track[AGE] > max(6 * SPANS[w], 2 * BRIEF) and not track[EVIDENCE] > SPANS[0]:
                track[PEAK + first + s] = max(track[PEAK + first + s], out[s])
            far = out[s] > _WORSE * (limit_of(track, first + s, kind, alarm_interval) + _size(track, labels, s, out))
            if far and not (s == BLANKS and _blanks_are_growing(track)):
                track[ALERT] = 1 + first + s


@inline
def _size(track: Array, labels: bool, s: int, out: Array) -> float:
    """A statistic of the broken rows against the normal ones. The second half of `out` is scratch."""
    mean = out[PAD // 2 :]
    scale = 1 / max(track[BROKEN + ROWS], TINY)
    for k in range(0, PAD, LANES):
        store(out, PAD + k, load(track, BROKEN + k) * scale)
    compare_at(out, PAD, track, NORMAL, labels, mean)
    return mean[s]


@inline
def _weigh_recovery(track: Array, kind: int, out: Array) -> None:
    """Update the CUSUM for recovery: the normal against the break, along the line between their mean summaries."""
    cause = int(track[CAUSE])
    blanks, repeats = cause == EMPTY or cause % STATISTICS == BLANKS, cause == STUCK or cause % STATISTICS == REPEATS
    unit, values = ROWS if blanks else PRESENT, not blanks and (kind == LABELS or not repeats)
    bins = values and not (kind == LABELS and cause % STATISTICS == SCALE)
    rows, along, length = track[BLOCK + unit], splat(0.0), splat(0.0)
    # Rows that look like a recovery must not dilute the summary of the break.
    for k in range(0, PAD * (track[EVIDENCE] < _LEAST_EVIDENCE), LANES):
        store(track, BROKEN + k, load(track, BROKEN + k) + load(track, BLOCK + k))
    for k in range(0, PAD, LANES):
        counted = fma(load(VECTORS, IS_BIN + k), bins, load(VECTORS, IS_SIZE + k) * values)
        counted = fma(load(VECTORS, IS_PRESENT + k), blanks, fma(load(VECTORS, IS_REPEAT + k), repeats, counted))
        normal = load(track, NORMAL + k) * (1 / max(track[NORMAL + unit], TINY))
        line = (load(track, BROKEN + k) * (1 / max(track[BROKEN + unit], TINY)) - normal) * counted
        along, length = fma(line, load(track, BLOCK + k) - normal * rows, along), fma(line, line, length)
    # A normal row adds 1, and a broken one takes 1 away. No row counts for much more than that.
    step = min(rows - 2 * total(along) / max(total(length), TINY), 4 * rows)
    run_goes_on = cause >= STUCK and track[RUN + cause - STUCK] >= track[AGE] - SPANS[1]
    track[EVIDENCE] = 0 if run_goes_on else max(track[EVIDENCE] + step, 0)
    track[CALM_ROWS] = (track[CALM_ROWS] + STRIDE) * (track[EVIDENCE] > 0)
    if track[EVIDENCE] >= _LEAST_EVIDENCE:
        # The nearer the break is to the column's noise, the more rows it takes to tell them apart.
        w, s, noise = min(max(cause // STATISTICS, 1), WINDOWS - 1), cause % STATISTICS, 0.0
        if cause < STUCK:
            noise = track[RECORD + w * STATISTICS + s] / max(_size(track, kind == LABELS, s, out), 1e-6)
        if min(track[EVIDENCE], track[CALM_ROWS]) >= SPANS[w] * min(_RECOVERY_NOISE * noise * noise, _MOST_SPANS):
            track[ALERT] = RECOVERED


@inline
def _has_faded(track: Array, kind: int, out: Array) -> bool:
    """Whether a break was a blip: the rows since it began, or the latest, are well within the column's fluctuations."""
    cause, age = int(track[CAUSE]), track[AGE]
    w, s = 2 + (age >= 2 * SPANS[3]), cause % STATISTICS
    if cause >= (w + 1) * STATISTICS or age < 2 * SPANS[w]:
        return False
    # The normal may be a short past, such as one night, so the latest rows are compared with the longest.
    compare_at(track, LEVELS + w * PAD, track, NORMAL - PAD, kind == LABELS, out)
    latest = out[s] if track[NORMAL - PAD + ROWS] > _FADED else np.inf
    return _FADED * track[RECORD + w * STATISTICS + s] > min(latest, _size(track, kind == LABELS, s, out))


@inline
def _test_runs(track: Array, kind: int, alarm_interval: float) -> None:
    for cause in range(STUCK, EMPTY + 1):
        run = track[RUN + cause - STUCK]
        if run > SHORTEST_RUN and track[PHASE] != PENDING and run > limit_of(track, cause, kind, alarm_interval):
            same = run > track[AGE] - SPANS[1] or (cause == EMPTY and _blanks_are_growing(track))
            if track[PHASE] == OPEN and same and (cause == EMPTY or kind != LABELS):
                # The run is the break itself, and its end is the surest sign of recovery.
                track[CAUSE] = cause
            elif track[PHASE] == CALM or (track[CAUSE] != cause and run < track[AGE] - SPANS[1]):
                track[ALERT] = 1 + cause


@inline
def _end_stride(track: Array, whole: Array, kind: int, far: Array, alarm_interval: float, out: Array) -> bool:
    """Update the EWMAs, and test the windows that are due. Return whether the track has an alert."""
    if track[PHASE] == OPEN or track[PHASE] == SETTLED:
        _weigh_recovery(track, kind, out)
    for k in range(0, PAD, LANES):
        # The tiny term keeps entries that are always zero from going subnormal.
        block = fma(load(track, BLOCK + k), 1 / STRIDE, 1e-15)
        store(track, BLOCK + k, splat(0.0))
        for level in range(len(SPANS) if track[PHASE] < PENDING else WINDOWS):
            mean = load(track, LEVELS + level * PAD + k)
            store(track, LEVELS + level * PAD + k, fma(block - mean, _RATES[level], mean))
    count, phase = int(track[COUNT]), track[PHASE]
    track[AGE], track[SEEN] = track[AGE] + STRIDE, track[SEEN] + STRIDE
    for w in range(WINDOWS):
        if count & (_STEPS[w] - 1):
            break
        if phase == OPEN and 2 * BRIEF - STRIDE < track[AGE] <= 2 * BRIEF and not w:
            for cause in range(STUCK):
                track[PEAK + cause] = 0
        if w == 2 and phase < PENDING and not track[ALERT]:
            track[FARTHEST], track[FARTHEST_LATELY] = max(track[FARTHEST], track[FARTHEST_LATELY]), 0
        if phase < PENDING:
            # Skip a segment's windows that outlast every window over all rows: they would take an old change in all
            # rows for the segment's own.
            if w <= max(WINDOWS - track[IN_SEGMENT], 1):
                _against_past(track, whole, w, kind, far, alarm_interval, out)
        else:
            _against_break(track, w, kind, alarm_interval, out)
        if not alarm_interval:
            compare_at(track, LEVELS + (w + PAST) * PAD, track, NORMAL, kind == LABELS, out)
            for s in range(STATISTICS):
                far[w * STATISTICS + s] = max(far[w * STATISTICS + s], out[s])
    if count == _STEPS[-1]:
        track[COUNT] = 0
        if phase == OPEN and _has_faded(track, kind, out):
            track[ALERT] = RECOVERED
        if alarm_interval:
            kept = 1 - count / max(_RECORDS_LAST * alarm_interval, _LEAST_MEMORY)
            track[FARTHEST] *= kept
            for cause in range(STUCK):
                track[RECORD + cause] *= kept
    if alarm_interval and max(track[RUN], track[RUN + 1]) > SHORTEST_RUN:
        _test_runs(track, kind, alarm_interval)
    return track[ALERT] != 0


@inline
def _end_run(track: Array, which: int) -> None:
    """End a run. One that was a break does not count towards the longest run."""
    if track[PHASE] == CALM or track[RUN + which] < BRIEF:
        track[LONGEST + which] = max(track[LONGEST + which], track[RUN + which])
    track[RUN + which] = 0


@inline
def _is_lone(track: Array, deviation: float, alarm_interval: float) -> bool:
    """Whether a value is an isolated outlier, and so no break. Two far values close together can raise an alert."""
    track[TOP_ROWS] = max(track[TOP_ROWS] - 1, 0)
    if not deviation > 1:
        return False
    top = track[TOP] * (track[TOP_ROWS] > 0)
    if deviation >= top:
        track[TOP], track[TOP_ROWS] = deviation, _NEARBY
    most, limit = max(deviation, top), far_out(track)
    if most > limit and min(deviation, top) > max(most / _ALONE, _COMPANY) and alarm_interval:
        # Records of single values may grow as fast as the root of the rows.
        unseen = alarm_interval * track[BUDGET_SPLIT] / min(track[SEEN] + 1, _SEEN_AT_MOST * alarm_interval)
        clear = most > track[FARTHEST] * math.sqrt(unseen) / 2.5
        # Single values are measured in the reference's deviations, which do not fit a new normal.
        if clear and track[PHASE] == CALM and track[AGE] > SPANS[1] and not track[IN_SEGMENT]:
            track[ALERT] = 1 + TRANSPORT
    lone = deviation > max(_ALONE * top, min(limit, _ABSURD))
    track[FARTHEST_LATELY] = max(track[FARTHEST_LATELY], min(deviation, _ALONE * limit) if lone else deviation)
    return lone


@inline
def _take(track: Array, value: float, alike: float, summary: Array) -> None:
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
        store(track, BLOCK + k, fma(load(VECTORS, IS_REPEAT + k), same, load(track, BLOCK + k) + load(summary, k)))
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
        size = log2(
            clip(absolute(value - load(columns, ZERO * width + k)) + load(columns, SMALL * width + k), 1e-20, 1e20)
        )
        store(work, width + k, y * math.log(2) - load(offsets, 2 * hour * width + k))
        store(work, 2 * width + k, size * math.log(2) - load(offsets, (2 * hour + 1) * width + k))


@inline
def _fill_summary(work: Array, c: int, width: int, kind: int, summary: Array) -> None:
    value = work[c]
    for k in range(0, PAD, LANES):
        found = load(VECTORS, IS_ROWS + k)
        if not math.isnan(value):
            if kind == LABELS:
                entry = SIZE if value >= MOST_LABELS else min(value, BINS - 1)
                own = clip(absolute(load(VECTORS, NUMBER + k) - entry) * -1.0 + 0.5, 0.0, 0.5)
            else:
                own = clip(repeat(work, width + c) - load(VECTORS, LOWER + k), 0.0, load(VECTORS, WIDTH + k))
                own = fma(load(VECTORS, IS_SIZE + k), repeat(work, 2 * width + c), own)
            found = found + load(VECTORS, IS_PRESENT + k) + own
        store(summary, k, found)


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
    alarm_interval: float,
    tracks: Array,
    work: Array,
    summary: Array,
    out: Array,
    groups: Array,
) -> tuple[int, bool]:
    """Take whole strides of rows until a track has an alert; return the rows taken, and whether one has.

    Group 0 is all rows, and group g + 1 those whose channel segments[g, 0] holds the label segments[g, 1]. places[g, c]
    is the track of column c in group g, or -1. If `alarm_interval` is 0, no limit is tested, and the rows only set the
    records and `far`.
    """
    count, width, has_alerts = places.shape[1], columns.shape[1], False
    taken: Any = np.int64(0)
    while taken + STRIDE <= len(rows) and not has_alerts:
        for i in range(taken, taken + STRIDE):
            _transform(rows[i], columns, count, offsets, hour_of(slots[i], offsets), work)
            members = 1
            for g in range(len(segments)):
                groups[members] = g + 1
                members += rows[i, segments[g, 0]] == segments[g, 1]
            for c in range(count):
                # A column with a cycle cannot be tested in a row without a time.
                if math.isnan(work[width + c]):
                    continue
                kind = int(columns[KIND, c])
                _fill_summary(work, c, width, kind, summary)
                deviation = abs(work[c] - columns[CENTRE, c]) * columns[GAIN, c] if kind == NUMBERS else 0.0
                # The rows of an open break go only to the broken track.
                broken = -1
                for m in range(members * (members > 1) - 1, -1, -1):
                    t = places[groups[m], c]
                    broken = t if t >= 0 and tracks[t, PHASE] == OPEN else broken
                for m in range(members):
                    t = places[groups[m], c]
                    if t >= 0 and (broken < 0 or t == broken) and not _is_lone(tracks[t], deviation, alarm_interval):
                        _take(tracks[t], work[c], columns[ALIKE, c], summary)
                        if not int(tracks[t, COUNT]) & (STRIDE - 1):
                            has_alerts |= _end_stride(tracks[t], tracks[c], kind, far[t], alarm_interval, out)
        taken += STRIDE
    return taken, has_alerts
