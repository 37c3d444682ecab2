"""How many times each weighted row is given to a solver."""

from .jit import Array, leaf

#: Entries of the state: the weight that one copy stands for, the sum and the number of the weights so far, and the
#: fraction of a copy that is owed.
UNIT, TOTAL, ROWS, OWED = range(4)
#: One copy stands for a weight of 1 while that makes at most this many copies of a mean row. Any other unit may make
#: only _MOST_SCALED, since it has no exact meaning to keep.
_MOST_WHOLE, _MOST_SCALED = 16.0, 4.0
#: No row is copied more often than this, which bounds the memory that one weight can take.
_MOST_COPIES = 2**16


@leaf
def count_copies(weights: Array, state: Array, copies: Array) -> float:
    """Systematic resampling: each row's copies are its weight in units, with the fractions carried to the next row.

    Return how many rows had come when a weight was last too large to count in full beside them, or 0.
    """
    outgrown = 0.0
    for i in range(len(weights)):
        copies[i] = 0
        if weights[i] > 0:
            state[TOTAL], state[ROWS] = state[TOTAL] + weights[i], state[ROWS] + 1
            mean, most = state[TOTAL] / state[ROWS], _MOST_WHOLE if state[UNIT] == 1 else _MOST_SCALED
            if mean > most * state[UNIT] or (state[ROWS] == 1 and mean < 1):
                state[UNIT], outgrown = mean, state[ROWS]
            owed = state[OWED] + weights[i] / state[UNIT]
            copies[i], state[OWED] = min(int(owed), _MOST_COPIES), owed % 1
            if owed >= _MOST_COPIES + 1:
                outgrown = state[ROWS]
    return outgrown
