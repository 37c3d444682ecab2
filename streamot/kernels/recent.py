"""A ring of a stream's latest rows."""

from .jit import Array, leaf


@leaf
def remember(rows: Array, slots: Array, seen: int, recent: Array, recent_slots: Array) -> None:
    """Keep rows that follow so many `seen` ones. Row t goes to recent[t % len(recent)], and so does its slot."""
    for i in range(max(len(rows) - len(recent), 0), len(rows)):
        place = (seen + i) % len(recent)
        if len(recent_slots):
            recent_slots[place] = slots[i]
        for c in range(rows.shape[1]):
            recent[place, c] = rows[i, c]
