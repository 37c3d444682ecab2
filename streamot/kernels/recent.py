"""A ring buffer of a stream's latest rows."""

from .jit import Array, leaf


@leaf
def remember(rows: Array, slots: Array, seen: int, recent: Array, recent_slots: Array) -> None:
    """Store rows that follow `seen` earlier rows. Row t and its time slot go to index t % len(recent)."""
    for i in range(max(len(rows) - len(recent), 0), len(rows)):
        place = (seen + i) % len(recent)
        if len(recent_slots):
            recent_slots[place] = slots[i]
        for c in range(rows.shape[1]):
            recent[place, c] = rows[i, c]
