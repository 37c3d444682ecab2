"""Noticing that a live source sends nothing."""

import math
import time
from datetime import UTC, datetime

from ..tables.times import shown_duration
from .protocols import Source
from .task import Event


class Silences:
    """`since` has, for each source that is known to be silent, the time of its last rows. It is kept in checkpoints."""

    def __init__(self, sources: list[Source], limit: float | None, since: dict[int, float]) -> None:
        self._sources, self._limit, self.since = sources, limit, since
        self._heard = [time.monotonic()] * len(sources)
        if limit is None:
            since.clear()

    def restart_timers(self) -> None:
        """Restart the timers, because the sources were not polled for a while."""
        self._heard = [time.monotonic()] * len(self._sources)

    def ends(self, index: int, row: int) -> list[Event]:
        """Call this when a source has given rows, the first of which is `row`."""
        if (since := self.since.pop(index, None)) is None:
            return []
        seconds = time.time() - since
        return [self._event("resumed", index, row, seconds, f"sends rows again, after {shown_duration(seconds)}")]

    def note_rows(self, index: int) -> None:
        """Call this after processing a source's rows, so that the processing time does not count as silence."""
        self._heard[index] = time.monotonic()

    def begins(self, index: int, row: int) -> list[Event]:
        """Call this when a source has nothing to give."""
        seconds = time.monotonic() - self._heard[index]
        if self._limit is None or seconds < self._limit or index in self.since:
            return []
        self.since[index] = time.time() - seconds
        cause = "" if self._sources[index].is_up() else ", and its server is not answering"
        return [
            self._event("silence", index, row, seconds, f"has sent no usable rows for {shown_duration(seconds)}{cause}")
        ]

    def no_new_rows(self, row: int, heard: float | None) -> list[Event]:
        """Call this when a scheduled run has found no new rows. `heard` is the Unix time when rows last arrived."""
        seconds = time.time() - (heard or time.time())
        if 0 in self.since or (heard and seconds < (self._limit or 0) < math.inf):
            return []
        self.since[0] = time.time() - seconds
        return [self._event("silence", 0, row, seconds, "has no new rows for this run")]

    def _event(self, kind: str, index: int, row: int, seconds: float, words: str) -> Event:
        source, now = self._sources[index].identity, datetime.now(UTC).isoformat(timespec="seconds")
        event = {"event": kind, "row": row, "time": now, "seconds": round(seconds, 1), "source": source}
        return event | {"changes": [f"{source} {words}"]} | ({"side": "xy"[index]} if len(self._sources) > 1 else {})
