"""Messages of several partitions in the order of their timestamps."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple


class Message(NamedTuple):
    """Sorts by time, never backwards within a partition. `turn` counts its messages with that time.

    Partitions thus take turns among equal timestamps, instead of coming in runs.
    """

    time: int
    turn: int
    partition: int
    offset: int
    value: bytes | None


class Merger:
    def __init__(self) -> None:
        self._held: dict[int, list[Message]] = {}
        self._clocks: dict[int, tuple[int, int]] = {}

    def start(self, partition: int, time: int, turn: int) -> None:
        self._held[partition], self._clocks[partition] = [], (time, turn)

    def add(self, partition: int, records: Sequence[Any]) -> None:
        (time, turn), held = self._clocks[partition], self._held[partition]
        make = tuple.__new__
        for record in records:
            if record.timestamp > time:
                time, turn = record.timestamp, 0
            else:
                turn += 1
            held.append(make(Message, (time, turn, partition, record.offset, record.value)))
        self._clocks[partition] = time, turn

    def holds(self, partition: int) -> bool:
        return bool(self._held[partition])

    def is_full(self, partition: int) -> bool:
        held = self._held[partition]
        return len(held) > 4000 or (bool(held) and len(held) * len(held[-1].value or b"") > 2**22)

    def release(self, unread: Iterable[int]) -> list[Message]:
        """All that no message still to be fetched from the `unread` partitions could come before."""
        bound = min(((*self._clocks[partition], partition + 1) for partition in unread), default=None)
        released = []
        for held in self._held.values():
            count = len(held) if bound is None else bisect_right(held, bound)
            released += held[:count]
            del held[:count]
        released.sort()
        return released
