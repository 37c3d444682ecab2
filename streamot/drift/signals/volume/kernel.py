"""Counting rows in bins of time, and testing each bin as it closes."""

import math

import numpy as np

from ....kernels.jit import Array, kernel

#: Entries of `settings`. Bins are WIDTH seconds long, and close GRACE seconds after their end.
WIDTH, GRACE = range(2)
#: Rows of `limits`, which has a column for each window. A count's variance is CLUMPING·mean + DISPERSION·mean².
SPAN, CLUMPING, DISPERSION, LOWEST, HIGHEST = range(5)
#: Entries of `state`: the stream's CLOCK and its time zone's OFFSET; the NEXT bin to close, and the FIRST bin that
#: windows may hold; the count of TIMED rows. While the rate is OFF, RATIO is its ratio to the usual rate, as measured
#: by the window WINDOW at the bin ALARM. The last event's window had SEEN rows, against EXPECTED.
CLOCK, OFFSET, NEXT, FIRST, TIMED, OFF, RATIO, WINDOW, ALARM, SEEN, EXPECTED = range(11)
#: Further entries are totals over all closed bins: their seconds, their rows, and their expected rows.
ALL_SECONDS, ALL_SEEN, ALL_EXPECTED, FIELDS = range(11, 15)
#: The ring buffer's size in bins. It holds the LONGEST window and the open bins ahead of it.
RING, LONGEST = 1024, 256
#: The clock is the median time of the last RECENT rows, so that a few wrong times do not move it.
RECENT = 9
#: The rate has recovered when its score is within the share _BACK of its limits, and a normal rate fits better than the
#: fault's by the share _LIKELIER of the evidence that an alarm needs.
_BACK, _LIKELIER = 0.6, 0.8
#: The clock restarts, as when another file begins, if time falls by this multiple of the grace period plus one bin.
_REWOUND = 8
_SLOT_SECONDS, _DAY_SECONDS, _MONDAY = 1800, 86_400, 3 * 48


@kernel
def score(seen: float, expected: float, clumping: float, dispersion: float) -> float:
    """A count's z-score, after Anscombe's square-root transform, which makes Poisson noise the same at all rates."""
    return 2 * (math.sqrt(seen + 0.375) - math.sqrt(expected + 0.375)) / math.sqrt(clumping + dispersion * expected)


@kernel
def _close(rates: Array, width: float, limits: Array, state: Array, counts: Array) -> bool:
    """Test the windows that end with the next bin; return whether the rate has left its limits, or is back."""
    last, seen, expected, taken = int(state[NEXT]), 0.0, 0.0, 0
    for window in range(limits.shape[1]):
        span = int(limits[SPAN, window])
        if last - span + 1 < state[FIRST]:
            break
        while taken < span:
            seen += counts[(last - taken) % RING]
            expected += rates[int(((last - taken) * width + state[OFFSET]) // _SLOT_SECONDS + _MONDAY) % len(rates)]
            taken += 1
        if not window:
            state[ALL_SECONDS] += width
            state[ALL_SEEN] += seen
            state[ALL_EXPECTED] += expected
        clumping, dispersion = limits[CLUMPING, window], limits[DISPERSION, window]
        low, high, z = limits[LOWEST, window], limits[HIGHEST, window], score(seen, expected, clumping, dispersion)
        if not state[OFF]:
            if low <= z <= high:
                continue
            state[RATIO], state[WINDOW], state[ALARM] = seen / max(expected, 0.1), window, last
        else:
            # A quiet hour proves no recovery. The count must contradict the fault, over a longer window than the
            # alarm's if there is one.
            away, needed = score(seen, state[RATIO] * expected, clumping, dispersion), min(-low, high)
            long = (window > state[WINDOW] or window == limits.shape[1] - 1) and last - span >= state[ALARM]
            if not (long and _BACK * low < z < _BACK * high and away**2 - z**2 > _LIKELIER * needed**2):
                continue
            state[FIRST], state[WINDOW] = last - span + 1, window
        state[OFF], state[SEEN], state[EXPECTED] = 1 - state[OFF], seen, expected
        return True
    return False


@kernel
def count(
    times: Array,
    offsets: Array,
    barred: Array,
    holidays: Array,
    rates: Array,
    settings: Array,
    limits: Array,
    state: Array,
    recent: Array,
    counts: Array,
) -> int:
    """Count rows at these times up to the first that raises an event, and return its index; or -1.

    `rates` are the usual rows in a bin, for each half-hour of the week. A row that is `barred` raises nothing. No
    window holds a bin of the `holidays`, which are days from 1970.
    """
    width, grace, ordered = settings[WIDTH], settings[GRACE], np.empty(RECENT)
    for row in range(len(times)):
        if math.isnan(times[row]):
            continue
        recent[int(state[TIMED]) % RECENT] = times[row]
        state[TIMED] += 1
        if state[TIMED] < RECENT:
            continue
        for i in range(RECENT):
            place = i
            while place and ordered[place - 1] > recent[i]:
                ordered[place], place = ordered[place - 1], place - 1
            ordered[place] = recent[i]
        now = ordered[RECENT // 2]
        if state[TIMED] == RECENT or now < state[CLOCK] - _REWOUND * (grace + width):
            # Only bins that no row has reached yet can be counted whole.
            state[CLOCK], counts[:] = now, 0
            state[NEXT] = state[FIRST] = max(now + grace, times[row]) // width + 1
            state[ALARM] = state[NEXT] - 1
        state[CLOCK] = max(state[CLOCK], now)
        if abs(times[row] - now) <= grace + width:
            state[OFFSET] = offsets[row]
        if -LONGEST < times[row] // width - state[NEXT] < RING - LONGEST:
            counts[int(times[row] // width) % RING] += 1
        closed = 0
        while not barred[row] and (state[NEXT] + 1) * width + grace <= state[CLOCK]:
            if ((state[NEXT] * width + state[OFFSET]) // _DAY_SECONDS == holidays).any():
                state[FIRST] = state[NEXT] + 1
            raised = _close(rates, width, limits, state, counts)
            counts[int(state[NEXT] - LONGEST + 1) % RING] = 0
            state[NEXT], closed = state[NEXT] + 1, closed + 1
            if raised:
                return row
            if closed == RING:
                # The rest of so long a gap is as empty, and the rows after it were too far ahead to be counted.
                state[NEXT] = state[FIRST] = state[CLOCK] // width + 1
    return -1
