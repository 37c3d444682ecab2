"""Maps a time slot, which is a half-hour of the wall clock, to its row in a table of seasonal effects."""

from .jit import Array, inline

#: Half-hours in a week. A seasonal table has either one row, or one per half-hour plus a last one for rows without a
#: time. With calendar effects it has a week for each kind of day: ORDINARY, or the FIRST or LAST of a month.
WEEK = 336
ORDINARY, FIRST, LAST, KINDS_OF_DAY = range(4)
#: Slots count from the last Monday before 1970. _FIRST_DAY is that date, in days since 1 March of the year 0.
_FIRST_DAY = 719_465


@inline
def _begins_a_month(day: int) -> bool:
    """The Gregorian calendar repeats every 400 years, or 146,097 days. From March on, five months have 153 days."""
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
