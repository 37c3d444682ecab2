"""Messages of several partitions in the order of their timestamps."""

from bisect import bisect_right
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

#: A timestamp is judged by so many that follow it, which outvote a run of wrong ones half as long.
LOOK_AHEAD = 256
#: A partition is fetched no further while it holds so many messages, or bytes.
_MOST_HELD, _MOST_BYTES = 4000, 2**22
#: So many bytes of large messages are look-ahead enough.
_MOST_AHEAD_BYTES = 2**24


class Message(NamedTuple):
    """Sorts by `time`, which is its `timestamp` unless that is out of line. `turn` counts messages with that time.

    Partitions thus take turns among equal timestamps, instead of coming in runs.
    """

    time: int
    turn: int
    partition: int
    offset: int
    value: bytes | None
    key: bytes | None
    timestamp: int


def credible(timestamps: Sequence[int]) -> list[bool]:
    """False for each timestamp that is later than most of some run of those right after it."""
    stamps = np.array(timestamps, np.int64)
    verdicts = stamps <= np.minimum.accumulate(stamps[::-1])[::-1]
    if (doubted := np.flatnonzero(~verdicts)).size:
        padded = np.append(stamps[1:], np.full(LOOK_AHEAD, np.iinfo(np.int64).max))
        earlier = sliding_window_view(padded, LOOK_AHEAD)[doubted] < stamps[doubted, None]
        verdicts[doubted] = (2 * earlier.cumsum(axis=1, dtype=np.int16) <= np.arange(1, LOOK_AHEAD + 1)).all(axis=1)
    return verdicts.tolist()


@dataclass
class _Partition:
    """`placed` messages have their place in the order, and `clock` is that of the last. `recent` records come after."""

    number: int
    clock: tuple[int, int]
    placed: list[Message] = field(default_factory=list)
    recent: list[Any] = field(default_factory=list)

    def preview(self, count: int) -> list[Message]:
        """The first recent records as messages, going by what is known so far."""
        if not count:
            return []
        (time, turn), stamps = self.clock, [record.timestamp for record in self.recent]
        if not self.placed and time > max(stamps[:LOOK_AHEAD]):
            # The clock was set by a wrong timestamp, when no message followed it yet.
            time = min(stamps[:LOOK_AHEAD]) - 1
        messages, make, number = [], tuple.__new__, self.number
        for record, stamp, believed in zip(self.recent[:count], stamps, credible(stamps), strict=False):
            if believed and stamp > time:
                time, turn = stamp, 0
            else:
                turn += 1
            messages.append(make(Message, (time, turn, number, record.offset, record.value, record.key, stamp)))
        return messages

    def place(self, messages: list[Message]) -> None:
        if messages:
            self.placed += messages
            self.recent, self.clock = self.recent[len(messages) :], messages[-1][:2]


class Merger:
    def __init__(self) -> None:
        self._partitions: dict[int, _Partition] = {}

    def start(self, number: int, time: int, turn: int) -> None:
        self._partitions[number] = _Partition(number, (time, turn))

    def add(self, number: int, records: Sequence[Any]) -> None:
        partition = self._partitions[number]
        partition.recent += records
        if partition.recent:
            ahead = min(LOOK_AHEAD, _MOST_AHEAD_BYTES // (len(partition.recent[-1].value or b"") + 1))
            partition.place(partition.preview(max(len(partition.recent) - ahead, 0)))

    def holds(self, number: int) -> bool:
        return bool(self._partitions[number].placed or self._partitions[number].recent)

    def is_full(self, number: int) -> bool:
        held = self._partitions[number].placed
        return len(held) > _MOST_HELD or (bool(held) and len(held) * len(held[-1].value or b"") > _MOST_BYTES)

    def release(self, unread: Collection[int]) -> list[Message]:
        """All that no message still to be fetched from the `unread` partitions could come before."""
        if not all(self._partitions[number].placed for number in unread):
            return []
        bound = min((self._partitions[number].placed[-1] for number in unread), default=None)

        def due(messages: list[Message]) -> list[Message]:
            return messages[: len(messages) if bound is None else bisect_right(messages, bound)]

        released = []
        for number, partition in self._partitions.items():
            if number not in unread and len(due(partition.placed)) == len(partition.placed):
                partition.place(due(partition.preview(len(partition.recent))))
            released += (first := due(partition.placed))
            del partition.placed[: len(first)]
        released.sort()
        return released
