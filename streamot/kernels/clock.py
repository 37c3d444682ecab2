"""From a slot, which is a half-hour of the wall clock, to its row in a table of hours."""

from .jit import Array, inline

#: Half-hours in a week. A table of hours has one row, or one for each of these and a last for rows without a time.
#: With a calendar it has a week for each kind of day: ORDINARY, or a month's FIRST or LAST.
WEEK = 336
ORDINARY, FIRST, LAST, KINDS_OF_DAY = range(4)
#: Slots count from the Monday before 1970. That is so many days after 1 March of the year 0.
_FIRST_DAY = 719_465


@inline
def _begins_a_month(day: int) -> bool:
    """In the Gregorian calendar, which repeats in 400 years of 146,097 days. From March, five months have 153."""
    day = (day + _FIRST_DAY) % 146_097
    year = (day - day // 1460 + day // 36_524 - day // 146_096) // 365
    day -= 365 * year + year // 4 - year // 100
    return day == (153 * ((5 * day + 2) // 153) + 2) // 5


@inline
def hour_of(slot: int, table: Array) -> int:
    """The row of a table that serves this slot."""
    if len(table) == 1 or slot < 0:
        return len(table) - 1
    if len(table) == WEEK + 1:
        return slot % WEEK
    day = slot // (WEEK // 7)
    return slot % WEEK + WEEK * (FIRST if _begins_a_month(day) else LAST if _begins_a_month(day + 1) else ORDINARY)
