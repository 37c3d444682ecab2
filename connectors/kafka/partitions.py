"""Fetching every partition of a topic from given offsets, through outages and deletions."""

import logging
import time
from typing import Any

from kafka import errors

from streamot.errors import InputError

from ..outage import Outage
from .address import Address, Place
from .client import TopicWatch, no_such_topic
from .merge import Merger
from .messages import NONE, Messages, unpack
from .places import Places

log = logging.getLogger("streamot")

#: Seconds between refreshes of an idle topic's end offsets and partitions, and a refresh's timeout in milliseconds.
_REFRESH_SECONDS, _REFRESH_TIMEOUT_MS = 2.0, 3000
#: Consecutive empty polls, of 0.1 s each, after which a partition with unread messages counts as unavailable.
_SILENT_POLLS = 100
#: Seconds to hold messages back after an outage, while producers flush their backlog partition by partition.
_SETTLING = 2.0
#: Seconds to wait after the newest message before refreshing the end offsets, since one flush or commit reaches its
#: partitions one at a time.
_GRACE = 0.1


class Partitions:
    """Releases a message only once end offsets read after it show that no partition has an earlier one."""

    def __init__(self, consumer: Any, address: Address, end: Place, accept_gaps: bool) -> None:
        self._consumer, self._address, self._accept_gaps = consumer, address, accept_gaps
        self._merger, self._places = Merger(), Places(consumer, address)
        self.outage = Outage(str(address))
        self._numbers = sorted(consumer.partitions_for_topic(address.topic))
        if not self._numbers:
            raise no_such_topic(address)
        self.topic = TopicWatch(consumer, address)
        #: For each partition: the next offset to fetch, and the end offset of its committed messages.
        self.fetched: dict[int, int] = {}
        self.ends: dict[int, int] = {}
        self._next_refresh, self._settled, self._silent_polls = time.monotonic() + _REFRESH_SECONDS, 0.0, 0
        self._stops = None if end == "never" else self.offsets_at("end", end)

    def offsets_at(self, name: str, place: Place) -> dict[int, int]:
        return self._places.offsets(self._numbers, name, place)

    def assign(self, starts: dict[int, tuple[int, int, int]]) -> None:
        """Read these partitions too, each from an offset, with the time and turn of the message before."""
        self._consumer.assign([self._places.key(number) for number in {*self.fetched, *starts}])
        for number, (offset, *clock) in starts.items():
            self._merger.start(number, *clock)
            self.fetched[number] = offset
        for number, offset in self.fetched.items():
            self._consumer.seek(self._places.key(number), offset)

    def check_offsets(self) -> None:
        """Refuse, or accept with a warning, offsets that the topic no longer has."""
        first, self.ends = self._places.firsts(self._numbers), self._places.ends(self._numbers)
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
            self._consumer.seek(self._places.key(number), first[number])

    def poll(self, wait: float) -> Messages | None:
        """The next messages in order, perhaps none; None at the end."""
        if all(map(self._done, self.fetched)):
            return self._merger.release([]) or None
        self.topic.check()
        try:
            self._fetch(wait)
            past_ends = not self._stops and any(offset > self.ends.get(n, 0) for n, offset in self.fetched.items())
            if past_ends:
                time.sleep(_GRACE)
            if past_ends or self.outage or time.monotonic() >= self._next_refresh:
                self._refresh()
        except errors.KafkaError as error:
            transient = isinstance(error, errors.RetriableError | errors.KafkaTimeoutError)
            if not transient or isinstance(error, errors.CorruptRecordError):
                raise
            self.outage.note()
        if self._silent_polls > _SILENT_POLLS:
            self.outage.note("a partition holds messages, but gives none")
        if self.outage:
            self._next_refresh = self._settled = time.monotonic() + _SETTLING
        return NONE if self._settled else self._merger.release(self._unread())

    def holds(self, number: int) -> bool:
        return self._merger.holds(number)

    def _unread(self) -> list[int]:
        ends = self._stops or self.ends
        return [number for number, offset in self.fetched.items() if offset < ends.get(number, 0)]

    def _fetch(self, wait: float) -> None:
        consumer, key = self._consumer, self._places.key
        resting = {key(n) for n in self.fetched if self._done(n) or self._merger.is_full(n)}
        paused = consumer.paused()
        consumer.pause(*resting - paused)
        consumer.resume(*paused - resting)
        try:
            batches = consumer.poll(1000 * wait, 2000)
        except errors.OffsetOutOfRangeError:
            self.check_offsets()
            return
        for each, records in batches.items():
            # A batch may begin before the offset that was asked for, and end after the last that is wanted.
            messages, number = unpack(each.partition, records), each.partition
            end = min(records[-1].offset + 1, self._stops[number]) if self._stops else records[-1].offset + 1
            self._merger.add(number, messages[messages.before(self.fetched[number]) : messages.before(end)])
            self.fetched[number] = max(end, self.fetched[number])
        # Transaction markers and aborted messages advance the position without yielding a record.
        for number, offset in self.fetched.items():
            if (position := consumer.position(key(number), 0)) is not None and position > offset:
                self.fetched[number] = max(min(position, self._stops[number]), offset) if self._stops else position
                self._silent_polls = 0
        awaited = any(key(number) not in resting for number in self._unread())
        self._silent_polls = self._silent_polls + 1 if awaited and not batches else 0

    def _refresh(self) -> None:
        if self._stops is None and (new := sorted(self.topic.partitions() - self.fetched.keys())):
            first = self._places.firsts(new)
            self._numbers = sorted({*self._numbers, *new})
            self.assign({number: (first[number], -1, 0) for number in new})
            log.info("%s has new partitions: %s", self._address, new)
        self.ends, now = self._places.ends(self.fetched, _REFRESH_TIMEOUT_MS), time.monotonic()
        if self._silent_polls <= _SILENT_POLLS:
            self.outage.end()
        self._settled = self._settled if now < self._settled else 0.0
        self._next_refresh = self._settled or now + _REFRESH_SECONDS

    def _done(self, number: int) -> bool:
        return self._stops is not None and self.fetched[number] >= self._stops.get(number, 0)
