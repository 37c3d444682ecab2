"""Fetching every partition of a topic from given offsets, through outages and deletions."""

import logging
import time
from datetime import datetime
from typing import Any

from kafka import TopicPartition, errors

from streamot.errors import InputError

from .address import Address, Place
from .client import CONNECT_MS, no_such_topic
from .merge import Merger, Message

log = logging.getLogger("streamot")

#: Seconds between looks at the topic's ends and partitions, and the most that a silent partition holds up the rest.
_LOOK, _HOLD_UP = 2.0, 10.0


class Partitions:
    def __init__(self, consumer: Any, address: Address, end: Place, accept_gaps: bool) -> None:
        self._consumer, self._address, self._accept_gaps = consumer, address, accept_gaps
        self._merger = Merger()
        #: The next offset to fetch, the end of what is committed, and when each last moved.
        self.fetched: dict[int, int] = {}
        self.ends: dict[int, int] = {}
        self._moved: dict[int, float] = {}
        self._next_look, self._pause = time.monotonic() + _LOOK, _LOOK
        self._outage: float | None = None
        self.numbers = sorted(consumer.partitions_for_topic(address.topic))
        if not self.numbers:
            raise no_such_topic(address)
        self._stops = None if end == "never" else self.offsets_at(end)

    def offsets_at(self, place: Place) -> dict[int, int]:
        keys = [self._key(number) for number in self.numbers]
        found = self.ends = _by_number(self._consumer.end_offsets(keys, CONNECT_MS))
        if isinstance(place, datetime):
            hits = _by_number(
                self._consumer.offsets_for_times(dict.fromkeys(keys, place.timestamp() * 1000), CONNECT_MS)
            )
            return {number: min(hits[number].offset, end) if hits.get(number) else end for number, end in found.items()}
        if place in ("latest", "now"):
            return dict(found)
        first = _by_number(self._consumer.beginning_offsets(keys, CONNECT_MS))
        return first if isinstance(place, str) else {n: min(max(place, first[n]), found[n]) for n in found}

    def assign(self, starts: dict[int, tuple[int, int, int]]) -> None:
        """Read these partitions too, each from an offset, with the time and turn of the message before."""
        self._consumer.assign([self._key(number) for number in {*self.fetched, *starts}])
        for number, (offset, *clock) in starts.items():
            self._merger.start(number, *clock)
            self.fetched[number], self._moved[number] = offset, time.monotonic()
        for number, offset in self.fetched.items():
            self._consumer.seek(self._key(number), offset)

    def check_offsets(self) -> None:
        """Refuse, or accept with a warning, offsets that the topic no longer has."""
        first = self.offsets_at("earliest")
        if ahead := [n for n, offset in self.fetched.items() if offset > self.ends.get(n, -1)]:
            number = ahead[0]
            raise InputError(
                f"{self._address}: partition {number} ends before offset {self.fetched[number]:,}, which was already "
                "read; the topic was recreated or truncated. Start with a new checkpoint folder"
            )
        gaps = {n: first[n] - offset for n, offset in self.fetched.items() if offset < first[n] and not self._done(n)}
        if not gaps:
            return
        where = ", ".join(f"{gap:,} in partition {number}" for number, gap in list(gaps.items())[:8])
        message = f"{self._address}: {sum(gaps.values()):,} messages expired before they were read ({where})"
        if not self._accept_gaps:
            raise InputError(f"{message}; pass --accept-gaps to go on without them")
        log.warning("%s; going on without them", message)
        for number in gaps:
            self.fetched[number] = first[number]
            self._consumer.seek(self._key(number), first[number])

    def poll(self, wait: float) -> list[Message] | None:
        """The next messages in order, perhaps none; None at the end."""
        if all(map(self._done, self.fetched)):
            return self._merger.release([]) or None
        try:
            if time.monotonic() >= self._next_look:
                self._look()
            self._fetch(wait)
        except errors.KafkaError as error:
            if not isinstance(error, errors.RetriableError | errors.KafkaTimeoutError):
                raise
            self._lost()
        now, ends = time.monotonic(), self._stops or self.ends
        unread = [number for number, offset in self.fetched.items() if offset < ends.get(number, 0)]
        for number in self.fetched:
            if number not in unread or self._merger.holds(number) or self._outage:
                self._moved[number] = now
        return self._merger.release(number for number in unread if now - self._moved[number] < _HOLD_UP)

    def holds(self, number: int) -> bool:
        return self._merger.holds(number)

    def _fetch(self, wait: float) -> None:
        consumer = self._consumer
        resting = {self._key(n) for n in self.fetched if self._done(n) or self._merger.is_full(n)}
        paused = consumer.paused()
        consumer.pause(*resting - paused)
        consumer.resume(*paused - resting)
        try:
            batches = consumer.poll(1000 * wait, 2000)
        except errors.OffsetOutOfRangeError:
            self.check_offsets()
            return
        for key, records in batches.items():
            if self._stops and records[-1].offset >= self._stops[key.partition]:
                records = [record for record in records if record.offset < self._stops[key.partition]]
            self._merger.add(key.partition, records)
        # Markers and aborted messages move a position without giving a record.
        for number, offset in self.fetched.items():
            if (position := consumer.position(self._key(number), 0)) is not None and position > offset:
                self.fetched[number] = max(min(position, self._stops[number]), offset) if self._stops else position
                self._moved[number] = time.monotonic()

    def _look(self) -> None:
        self.ends = _by_number(self._consumer.end_offsets([self._key(number) for number in self.fetched], 1500))
        if self._outage:
            log.info("%s is back after %.0f seconds", self._address, time.monotonic() - self._outage)
        self._outage, self._pause, self._next_look = None, _LOOK, time.monotonic() + _LOOK
        if self._stops is None:
            self.numbers = sorted({*self.numbers, *self._consumer.partitions_for_topic(self._address.topic)})
            if new := [number for number in self.numbers if number not in self.fetched]:
                first = self.offsets_at("earliest")
                self.assign({number: (first[number], -1, 0) for number in new})
                log.info("%s has new partitions: %s", self._address, new)

    def _lost(self) -> None:
        self._outage = self._outage or time.monotonic()
        log.warning("%s is not answering; trying again in %.0f seconds", self._address, self._pause)
        self._next_look, self._pause = time.monotonic() + self._pause, min(2 * self._pause, 30)

    def _done(self, number: int) -> bool:
        return self._stops is not None and self.fetched[number] >= self._stops.get(number, 0)

    def _key(self, number: int) -> TopicPartition:
        return TopicPartition(self._address.topic, number)


def _by_number(values: dict[TopicPartition, Any]) -> dict[int, Any]:
    return {key.partition: value for key, value in values.items()}
