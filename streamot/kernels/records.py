"""Finding the records in batches of Kafka's message format 2.

A record consists of its length, a byte of attributes, its timestamp and offset relative to the batch's, its key, its
value and its headers. Key and value each follow their length, which is −1 for null. Numbers are zigzag varints.
"""

from .jit import Array, inline, leaf

#: Columns of `batches`: where its records END in the data, their COUNT, and the BASE offset and timestamp.
#: Records add their own difference to that timestamp if TIMED is 1; if it is 0, the broker set it for all.
END, COUNT, BASE_OFFSET, BASE_TIMESTAMP, TIMED = range(5)
#: Columns of `facts`.
OFFSET, TIMESTAMP, HAS_KEY, HAS_VALUE = range(4)


@inline
def _varint(data: Array, at: int, end: int) -> tuple[int, int]:
    """Return the number and the position after it. The position is past `end` if the number is truncated."""
    value = shift = 0
    while at < end and shift < 64:
        value, shift, at = value | (data[at] & 127) << shift, shift + 7, at + 1
        if data[at - 1] < 128:
            return (value >> 1 & 0x7FFFFFFFFFFFFFFF) ^ -(value & 1), at
    return 0, end + 1


@leaf
def find_records(data: Array, batches: Array, facts: Array, bounds: Array) -> bool:
    """Fill in each record's `facts`, and in `bounds` the start and end of its key and value. False if corrupt."""
    at = record = 0
    for batch in range(len(batches)):
        end = batches[batch, END]
        for _ in range(batches[batch, COUNT]):
            length, at = _varint(data, at, end)
            if length < 0 or length > end - at:
                return False
            after = at + length
            later, at = _varint(data, at + 1, after)
            further, at = _varint(data, at, after)
            facts[record, OFFSET] = batches[batch, BASE_OFFSET] + further
            facts[record, TIMESTAMP] = batches[batch, BASE_TIMESTAMP] + batches[batch, TIMED] * later
            for part in range(2):
                length, at = _varint(data, at, after)
                if max(length, 0) > after - at:
                    return False
                facts[record, HAS_KEY + part] = length >= 0
                bounds[4 * record + 2 * part] = at
                at += max(length, 0)
                bounds[4 * record + 2 * part + 1] = at
            at, record = after, record + 1
        if at != end:
            return False
    return True
