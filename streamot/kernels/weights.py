"""How many times each weighted row is given to a solver."""

from .jit import Array, leaf

#: Entries of the state: the weight that one copy stands for, the sum and the number of the weights so far, and the
#: fraction of a copy that is owed.
UNIT, TOTAL, ROWS, OWED = range(4)
#: The unit stays at 1 while a row of mean weight makes at most _MOST_WHOLE copies, which keeps whole-number weights
#: exact. Any other unit is reset once such a row makes more than _MOST_SCALED.
_MOST_WHOLE, _MOST_SCALED = 16.0, 4.0
#: No row is copied more often than this, which bounds the memory that one weight can take.
_MOST_COPIES = 2**16


@leaf
def count_copies(weights: Array, state: Array, copies: Array) -> float:
    """Systematic resampling: each row's copies are its weight in units, with the fractions carried to the next row.

    Return the row count at the last time that the unit was reset or a row's copies were capped, or 0 if neither
    happened.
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
