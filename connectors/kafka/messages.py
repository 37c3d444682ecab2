"""Messages stored in columns, because a Python object for each would cost more than all the rest of its handling."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
from kafka.errors import CorruptRecordError

from streamot.kernels import records as kernel
from streamot.kernels.jit import Array

#: Columns of `facts`. Messages sort by TIME, which is their TIMESTAMP unless that is out of order, and then by TURN,
#: their rank among the messages of their partition with that time. Equal timestamps thus interleave the partitions.
TIME, TURN, PARTITION, OFFSET, TIMESTAMP, FACTS = range(6)


@dataclass(frozen=True)
class Messages:
    """Joining and slicing do not copy the values. Indexing by an array copies them into one chunk."""

    facts: Array
    keys: pa.ChunkedArray
    values: pa.ChunkedArray

    @classmethod
    def of(cls, partition: int, offsets: Any, timestamps: Any, keys: Any, values: Any) -> "Messages":
        facts = np.zeros((len(offsets), FACTS), np.int64)
        facts[:, PARTITION], facts[:, OFFSET], facts[:, TIMESTAMP] = partition, offsets, timestamps
        return cls(facts, *(pa.chunked_array([each], pa.large_binary()) for each in (keys, values)))

    @classmethod
    def joined(cls, parts: Sequence["Messages"]) -> "Messages":
        if len(filled := [part for part in parts if len(part)]) < 2:
            return filled[0] if filled else NONE
        keys, values = (
            pa.chunked_array([chunk for part in filled for chunk in getattr(part, name).chunks])
            for name in ("keys", "values")
        )
        return cls(np.concatenate([part.facts for part in filled]), keys, values)

    def __len__(self) -> int:
        return len(self.facts)

    def __getitem__(self, places: slice | Array) -> "Messages":
        if isinstance(places, slice):
            return Messages(self.facts[places], self.keys[places], self.values[places])
        return Messages(self.facts[places], self.keys.take(places), self.values.take(places))

    def before(self, offset: int) -> int:
        """How many of one partition's messages come before this offset."""
        return int(np.searchsorted(self.facts[:, OFFSET], offset))

    def laid_out(self) -> tuple[Array, Array]:
        """The values' data buffer and its offsets: value i is data[offsets[i] : offsets[i + 1]]."""
        values = self.values.chunk(0) if self.values.num_chunks == 1 else self.values.combine_chunks()
        _, ends, data = values.buffers()
        return np.frombuffer(data or b"", np.uint8), np.frombuffer(ends, np.int64)[values.offset :][: len(self) + 1]

    @property
    def size(self) -> int:
        """The approximate size of the values, in bytes."""
        return int(self.values.nbytes)


NONE = Messages.of(0, [], [], [], [])


def unpack(partition: int, records: Sequence[Any]) -> Messages:
    """Convert the records that a consumer returns: whole batches, or single records of the oldest message formats."""
    parts = []
    for whole, group in groupby(records, lambda record: isinstance(record.key, tuple)):
        run = list(group)
        fields = ([getattr(each, name) for each in run] for name in ("offset", "timestamp", "key", "value"))
        parts.append(_from_batches(partition, run) if whole else Messages.of(partition, *fields))
    return Messages.joined(parts)


def _from_batches(partition: int, records: Sequence[Any]) -> Messages:
    data = np.frombuffer(bytearray().join(record.value for record in records), np.uint8)
    batches = np.array([(len(record.value), *record.key) for record in records], np.int64)
    batches[:, kernel.END] = batches[:, kernel.END].cumsum()
    if batches[:, kernel.COUNT].min() < 0 or (count := int(batches[:, kernel.COUNT].sum())) > len(data):
        raise CorruptRecordError(f"a batch of partition {partition} has an impossible count of records")
    facts, bounds = np.empty((count, 4), np.int64), np.zeros(max(4 * count, 1), np.int64)
    if not kernel.find_records(data, batches, facts, bounds):
        raise CorruptRecordError(f"a batch of partition {partition} is damaged")
    # Keys, values and the bytes between them, as the pieces of one array.
    pieces = pa.Array.from_buffers(pa.large_binary(), len(bounds) - 1, [None, pa.py_buffer(bounds), pa.py_buffer(data)])
    keys, values = (
        pieces.take(pa.array(4 * np.arange(count) + first, mask=facts[:, has] == 0))
        for first, has in ((0, kernel.HAS_KEY), (2, kernel.HAS_VALUE))
    )
    return Messages.of(partition, facts[:, kernel.OFFSET], facts[:, kernel.TIMESTAMP], keys, values)
