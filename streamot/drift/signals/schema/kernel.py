"""A CUSUM (Page's test) of whether too many rows have some fault."""

from ....kernels.jit import Array, leaf

#: Entries of a tally: the CUSUM's LEVEL; the ROWS since it was last at 0 or at the limit, and the faulty ones (HITS)
#: among them; and, while an incident is open, the share of rows UNDER which the fault counts as over.
LEVEL, ROWS, HITS, UNDER, FIELDS = range(5)


@leaf
def follow_share(flags: Array, allowance: float, limit: float, tally: Array) -> int:
    """Take rows until the level reaches the limit, or falls from it to 0. Return that row's index, or -1.

    The level rises by one for each flagged row, and falls by the `allowance` for every row.
    """
    for i in range(len(flags)):
        level = tally[LEVEL] + flags[i] - (tally[UNDER] or allowance)
        tally[LEVEL], tally[ROWS], tally[HITS] = min(max(level, 0), limit), tally[ROWS] + 1, tally[HITS] + flags[i]
        if level <= 0 if tally[UNDER] else level >= limit:
            return i
        if level >= limit or level <= 0:
            tally[ROWS], tally[HITS] = 0, 0
    return -1
