"""Counts of strange values in blocks of rows, and the test of whether they have become common.

Each column has a tally for each kind of strange value. A tally's level is its lowest count in the four quarters of a
window, so one long storm, which fills a single quarter, leaves it at 0. Hits that follow each other closely count once,
since they are one order, one group booking or one storm. Long runs are left to the breaks signal.
"""

import math

import numpy as np

from ....kernels.jit import Array, inline, leaf
from ....kernels.simd import LANES, PAD, absolute, lanes_above, load, splat

#: Kinds of tally: one rare VALUE; blanks; numbers far outside the range, or unseen labels; and the rare value that was
#: last taken as normal, which is counted only to detect when it disappears.
VALUE, BLANK, FAR, SETTLED_VALUE, KINDS = range(5)
#: After the columns comes one line for whole rows. It has a tally of REPEATED ones, and the CLOCK of all tallies.
REPEATED, CLOCK = VALUE, BLANK
#: Rows in a block, and blocks in a quarter of each window. The longest window tells 3% of rows from 1%.
BLOCK, QUARTERS = 64, np.array([1, 2, 6])
HISTORY = 4 * int(QUARTERS[-1])
#: A tally's entries after its history of blocks, newest first. For each window it has the RECORD of its level, and the
#: PEAK of a rise that is not over. A fault has ended when its last SPAN blocks have at most FEW hits. The LATEST hit
#: was at this row of the block.
COUNT, LATEST, PHASE, ALERT, SPAN, FEW = range(HISTORY, HISTORY + 6)
RECORD, PEAK, FIELDS = range(HISTORY + 6, HISTORY + 7 + 2 * len(QUARTERS), len(QUARTERS))
CALM, SETTLED, OPEN = range(3)
#: An ALERT is 0, or 1 + the window whose level is too high, or this.
RECOVERED = -1
#: A level is too high beyond this multiple of its record.
_MARGIN = 2
#: Hits count separately if over _LEAST_HIT_GAP rows apart. A fault in half of the rows still scores hits in 3%.
_LEAST_HIT_GAP = 4
#: A slow column can wander out of its range, so its value is far only after a leap of this share of that range.
_LEAP = 0.1

#: Columns of `table`: the CHANNEL; the range from LOW to HIGH outside which a value is far; the least JUMP from the
#: value before that makes one count; and the FIRST and the END of the column's values in `common`.
CHANNEL, LOW, HIGH, JUMP, FIRST, END = range(6)
#: A line of `values` begins with the latest rare values. Then come those that were ACCEPTED as normal, newest first;
#: the CANDIDATE that the VALUE tally counts; the LAST value; and where the NEXT rare one goes.
ACCEPTED, CANDIDATE, LAST, NEXT, WIDTH = PAD, 2 * PAD - 3, 2 * PAD - 2, 2 * PAD - 1, 2 * PAD
#: Two encoded values are the same within this share, which covers a float32 copy of a float64.
SAME = 1e-5
#: A row's hash has 24 bits, which a float32 holds exactly.
_HASH_SHIFT, _MULTIPLIER = np.uint64(40), np.uint64(0x9E3779B97F4A7C15)


@inline
def _is_common(value: float, common: Array, first: int, end: int) -> bool:
    slack, last = SAME * (1 + min(abs(value), 100)), end
    while first < end:
        middle = (first + end) // 2
        first, end = (middle + 1, end) if common[middle] < value - slack else (first, middle)
    return first < last and common[first] <= value + slack


@inline
def _hit(tally: Array, row: int) -> None:
    tally[COUNT] += row - tally[LATEST] > _LEAST_HIT_GAP
    tally[LATEST] = row


@inline
def _count_rare(value: float, own: Array, tallies: Array, row: int) -> bool:
    """Count a rare value, and return whether it has been accepted as normal.

    A value that comes twice becomes the candidate, unless the present candidate still has hits.
    """
    if value == own[CANDIDATE]:
        _hit(tallies[VALUE], row)
        return False
    for place in range(ACCEPTED, CANDIDATE * (own[ACCEPTED] == own[ACCEPTED])):
        if value == own[place]:
            if place == ACCEPTED:
                _hit(tallies[SETTLED_VALUE], row)
            return True
    again = 0
    for k in range(0, PAD, LANES):
        again |= lanes_above(splat(1e-30), absolute(load(own, k) - value))
    if again and tallies[VALUE, PHASE] == CALM and tallies[VALUE, COUNT] + tallies[VALUE, 0] + tallies[VALUE, 1] < 2:
        own[CANDIDATE] = value
        for block in range(HISTORY):
            tallies[VALUE, block] = 0
        tallies[VALUE, COUNT], tallies[VALUE, LATEST] = 1, row
    own[int(own[NEXT])], own[NEXT] = value, (int(own[NEXT]) + 1) & (PAD - 1)
    return False


@inline
def _end_block(tally: Array, least: Array) -> bool:
    """Shift the history by one block, and return whether the tally has an alert."""
    hits = tally[COUNT]
    for block in range(HISTORY - 1, 0, -1):
        tally[block] = tally[block - 1]
    tally[0], tally[COUNT], tally[LATEST] = hits, 0, max(tally[LATEST], 0) - BLOCK
    if tally[PHASE] != CALM:
        hits = 0
        for block in range(tally[SPAN]):
            hits += tally[block]
        if hits <= tally[FEW]:
            tally[ALERT] = RECOVERED
    for window in range(len(QUARTERS) * (tally[PHASE] != OPEN and not tally[ALERT])):
        size, level = QUARTERS[window], 4 * HISTORY * BLOCK
        for first in range(0, 4 * size, size):
            hits = 0
            for block in range(first, first + size):
                hits += tally[block]
            level = min(level, hits)
            if not level:
                break
        record, peak = tally[RECORD + window], tally[PEAK + window]
        # A share of over a half cannot double, so it is enough to close a third of the gap to all rows.
        if level >= least[window] and level > min(_MARGIN * record, (2 * record + size * BLOCK) / 3):
            tally[ALERT] = 1 + window
            break
        # A peak sets a record only once it is over, or a fault would raise its own limit.
        if 2 * level < peak:
            tally[RECORD + window], peak = max(record, peak), 0
        tally[PEAK + window] = max(peak, level)
    return tally[ALERT] != 0


@leaf
def count(
    rows: Array, slots: Array, table: Array, common: Array, least: Array, values: Array, tallies: Array, seen: Array
) -> tuple[int, bool]:
    """Take rows until a block ends with an alert; return the rows taken, and whether one did.

    `least` has the lowest level that can be too high, by column, kind and window. `seen` holds hashes of earlier rows.
    """
    columns, clock = len(table), tallies[len(table), CLOCK]
    for i in range(len(rows)):
        digest = np.uint64(slots[i] + 2)
        for c in range(columns):
            own, value = values[c], rows[i, int(table[c, CHANNEL])]
            last, own[LAST] = own[LAST], value
            if math.isnan(value):
                _hit(tallies[c, BLANK], clock[COUNT])
                digest = (digest + np.uint64(1)) * _MULTIPLIER
                continue
            digest = (digest + np.uint64(np.float32(value).view(np.uint32))) * _MULTIPLIER
            has_jumped = not abs(value - last) <= table[c, JUMP]
            if has_jumped and not _is_common(value, common, int(table[c, FIRST]), int(table[c, END])):
                is_accepted = _count_rare(value, own, tallies[c], clock[COUNT])
                is_accepted &= tallies[c, FAR, PHASE] == CALM
                is_near = table[c, JUMP] > 0 and abs(value - last) < _LEAP * (table[c, HIGH] - table[c, LOW])
                if not (is_accepted or is_near or table[c, LOW] <= value <= table[c, HIGH]):
                    _hit(tallies[c, FAR], clock[COUNT])
        place, mark = (digest >> np.uint64(20)) & np.uint64(len(seen) - 1), np.float32(digest >> _HASH_SHIFT)
        tallies[columns, REPEATED, COUNT] += seen[place] == mark
        seen[place] = mark
        clock[COUNT] += 1
        if clock[COUNT] == BLOCK:
            clock[COUNT], has_alerts = 0, _end_block(tallies[columns, REPEATED], least[columns, REPEATED])
            for c in range(columns):
                for kind in range(KINDS):
                    has_alerts |= _end_block(tallies[c, kind], least[c, kind])
            if has_alerts:
                return i + 1, True
    return len(rows), False
