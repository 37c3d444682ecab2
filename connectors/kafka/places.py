"""Resolving a start or an end that the user gives to an offset in each partition."""

import re
import time
from collections.abc import Iterable
from datetime import datetime
from typing import Any

from kafka import TopicPartition
from kafka.errors import KafkaTimeoutError

from streamot.errors import InputError, warn

from .address import Address, Place
from .client import CONNECT_MS
from .merge import LOOK_AHEAD, credible
from .messages import NONE, OFFSET, TIMESTAMP, Messages, unpack

#: Offsets that look like times: dates such as 20260131, with or without a time of day, and Unix times since 2001.
_DATE = re.compile(r"20\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}")
_EPOCH = re.compile(r"[12]\d{9}(\d{3}){0,3}")
#: Skipping a message loses it, so its timestamp must be outvoted in a run of at least this number of later messages.
_FEWEST_VOTES = 8
_TIME_HINT = "a time is written as in 2026-01-31 or 2026-01-31T09:00Z"


class Places:
    """Looking up a time moves the consumer's position, so do it before reading."""

    def __init__(self, consumer: Any, address: Address) -> None:
        self._consumer, self._address = consumer, address

    def firsts(self, numbers: Iterable[int]) -> dict[int, int]:
        return _by_number(self._consumer.beginning_offsets(list(map(self.key, numbers)), CONNECT_MS))

    def ends(self, numbers: Iterable[int], timeout_ms: int = CONNECT_MS) -> dict[int, int]:
        """The end offsets of the committed messages."""
        return _by_number(self._consumer.end_offsets(list(map(self.key, numbers)), timeout_ms))

    def key(self, number: int) -> TopicPartition:
        return TopicPartition(self._address.topic, number)

    def offsets(self, numbers: list[int], name: str, place: Place) -> dict[int, int]:
        if place == "earliest":
            return self.firsts(numbers)
        ends = self.ends(numbers)
        if isinstance(place, str):
            return ends
        if isinstance(place, datetime):
            stamp = place.timestamp() * 1000
            hits = _by_number(self._consumer.offsets_for_times(dict.fromkeys(map(self.key, ends), stamp), CONNECT_MS))
            return {
                n: self._first_credible(n, hits[n].offset, end, stamp) if hits.get(n) else end
                for n, end in ends.items()
            }
        self._check_offset(name, place, max(ends.values()))
        return {number: min(max(place, first), ends[number]) for number, first in self.firsts(numbers).items()}

    def _check_offset(self, name: str, offset: int, last: int) -> None:
        is_date = _DATE.fullmatch(str(offset))
        beyond = f"{self._address}: {name}={offset} is an offset, and the topic ends at {last:,}"
        if offset > last and (is_date or _EPOCH.fullmatch(str(offset))):
            raise InputError(f"{beyond}; {_TIME_HINT}")
        if offset > last and name == "start":
            warn(f"{beyond}, so only new messages are read")
        elif is_date:
            warn(f"{self._address}: {name}={offset} is taken as an offset; {_TIME_HINT}")

    def _first_credible(self, number: int, offset: int, end: int, stamp: float) -> int:
        """The first offset at or after `stamp` whose timestamp is credible. The broker's answer may be an outlier."""
        consumer, key, held = self._consumer, self.key(number), NONE
        consumer.assign([key])
        consumer.seek(key, offset)
        moved = time.monotonic()
        while offset < end:
            fetched = unpack(number, consumer.poll(100).get(key, []))
            held = Messages.joined([held, fetched[fetched.before(offset) :]])
            if (position := consumer.position(key, CONNECT_MS) or offset) > offset:
                offset, moved = position, time.monotonic()
            elif time.monotonic() - moved > CONNECT_MS / 1000:
                raise KafkaTimeoutError(f"partition {number} does not answer")
            stamps, checked = held.facts[:, TIMESTAMP], len(held) if offset >= end else max(len(held) - LOOK_AHEAD, 0)
            if (found := (credible(stamps, _FEWEST_VOTES) & (stamps >= stamp))[:checked]).any():
                return min(int(held.facts[found.argmax(), OFFSET]), end)
            held = held[checked:]
        return end


def _by_number(values: dict[TopicPartition, Any]) -> dict[int, Any]:
    return {key.partition: value for key, value in values.items()}
