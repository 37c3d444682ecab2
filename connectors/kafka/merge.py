"""Merging the messages of several partitions in timestamp order."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamot.kernels.jit import Array

from .messages import NONE, PARTITION, TIME, TIMESTAMP, TURN, Messages

#: A timestamp is checked against this number of later messages, enough to outvote a run of wrong ones half as long.
LOOK_AHEAD = 256
#: Fetching from a partition pauses while its buffer holds over this number of placed messages, or of their bytes.
_MOST_HELD, _MOST_BYTES = 2**15, 2**22
#: The look-ahead is cut to about this size in bytes when messages are large.
_MOST_AHEAD_BYTES = 2**24


def credible(stamps: Array, shortest: int = 1) -> Array:
    """False for each timestamp that is later than most of the next k, for some k from `shortest` to `LOOK_AHEAD`."""
    verdicts = stamps <= np.minimum.accumulate(stamps[::-1])[::-1]
    if (doubted := np.flatnonzero(~verdicts)).size:
        padded = np.append(stamps[1:], np.full(LOOK_AHEAD, np.iinfo(np.int64).max))
        earlier = sliding_window_view(padded, LOOK_AHEAD)[doubted] < stamps[doubted, None]
        outvoted = 2 * earlier.cumsum(axis=1, dtype=np.int16) > np.arange(1, LOOK_AHEAD + 1)
        verdicts[doubted] = ~outvoted[:, shortest - 1 :].any(axis=1)
    return verdicts


@dataclass
class _Partition:
    """A partition's buffer. The first `placed` of the `held` messages have their final sort key, (time, turn).

    `clock` is the sort key of the last message that was placed.
    """

    number: int
    clock: tuple[int, int]
    held: Messages = NONE
    placed: int = 0

    def preview(self) -> None:
        """Give the messages that are not placed yet a provisional time and turn."""
        if not len(facts := self.held.facts[self.placed :]):
            return
        (time, turn), stamps, places = self.clock, facts[:, TIMESTAMP], np.arange(len(facts))
        if not self.placed and time > stamps[:LOOK_AHEAD].max():
            # The clock was set by a wrong timestamp, when no message followed it yet.
            time = stamps[:LOOK_AHEAD].min() - 1
        times = np.maximum.accumulate(np.append(time, np.where(credible(stamps), stamps, time)))
        facts[:, TIME] = times[1:]
        facts[:, TURN] = places - np.maximum.accumulate(np.where(np.diff(times) > 0, places, -1 - turn))

    def place(self, count: int) -> None:
        if count > self.placed:
            time, turn = self.held.facts[count - 1, [TIME, TURN]].tolist()
            self.placed, self.clock = count, (time, turn)

    def due(self, bound: tuple[int, int, int] | None, among: int) -> int:
        """How many of the first `among` messages sort at or before `bound`, a (time, turn, partition)."""
        if bound is None:
            return among
        facts = self.held.facts[:among]
        first, last = np.searchsorted(facts[:, TIME], [bound[0], bound[0] + 1])
        return int(first + np.searchsorted(facts[first:last, TURN], bound[1] + (self.number <= bound[2])))


class Merger:
    """Buffers each partition's messages, and releases them in order of (time, turn, partition)."""

    def __init__(self) -> None:
        self._partitions: dict[int, _Partition] = {}

    def start(self, number: int, time: int, turn: int) -> None:
        self._partitions[number] = _Partition(number, (time, turn))

    def add(self, number: int, messages: Messages) -> None:
        if len(messages):
            partition = self._partitions[number]
            partition.held = Messages.joined([partition.held, messages])
            partition.preview()
            partition.place(
                len(partition.held) - min(LOOK_AHEAD, _MOST_AHEAD_BYTES * len(messages) // (messages.size + 1))
            )

    def holds(self, number: int) -> bool:
        return bool(len(self._partitions[number].held))

    def is_full(self, number: int) -> bool:
        partition = self._partitions[number]
        return partition.placed > _MOST_HELD or (
            partition.placed > 0 and partition.held[: partition.placed].size > _MOST_BYTES
        )

    def release(self, unread: Collection[int]) -> Messages:
        """Release the messages that sort before anything that is still to be fetched from the `unread` partitions."""
        if not all(self._partitions[number].placed for number in unread):
            return NONE
        bound, parts = min(((*self._partitions[number].clock, number) for number in unread), default=None), []
        for number, partition in self._partitions.items():
            if not len(partition.held):
                continue
            count = partition.due(bound, partition.placed)
            if number not in unread and count == partition.placed:
                partition.place(count := partition.due(bound, len(partition.held)))
            parts.append(partition.held[:count])
            partition.held, partition.placed = partition.held[count:], partition.placed - count
        released = Messages.joined(parts)
        return released[np.lexsort(released.facts[:, [PARTITION, TURN, TIME]].T)] if len(parts) > 1 else released
