"""Episodes, which are incidents as logged for the report: their start and end, their size, and what changed."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from ..storage.schemas import saved
from ..tables.wall_clock import WallClock
from .events import BEFORE_COST, BREAK, DRIFT, STREAM_RECOVERED, DriftEvent, Example
from .reference.baseline import Baseline

#: The most lines of an alarm's `changes` that are kept.
_MOST_CHANGES = 5
#: An episode about the whole stream is sized in standard deviations of a count. For ranking, that size is divided by
#: this to compare it with a column's distance.
_COUNT_DEVIATIONS = 5
#: Sizes are capped at this for ranking, since one absurd value can give any distance. It is also a break's weight.
_HUGE = 10
#: The most decisions that are kept for the report.
_MOST_DECISIONS = 100


@saved("Episode")
@dataclass
class Episode:
    """An incident from the row `onset` to the row `end`, which is None while it lasts. Times are wall-clock seconds.

    `size` is the largest distance measured since the `alarm`, or else the alarm's own distance. An episode that has
    ended can reopen until it is `closed`. A `settled` one became the new normal without recovering, perhaps because the
    user `accepted` it. A `muted` one sent no event.
    """

    kind: str
    onset: int
    alarm: int
    size: float
    columns: list[Hashable]
    changes: list[str]
    began: float | None = None
    end: int | None = None
    ended: float | None = None
    measured: bool = False
    closed: bool = False
    key: str | None = None
    severity: str | None = None
    where: dict[str, str] | None = None
    settled: bool = False
    muted: bool = False
    #: Its cost to the user's model, as in an event; the cost in words; and whether it rests on more than early rows.
    cost: float = 0.0
    cost_words: str = ""
    cost_is_firm: bool = False
    accepted: bool = False
    examples: list[Example] = field(default_factory=list)

    def rank(self, now: int) -> tuple[float, float]:
        """A sort key that puts the most important episodes first: by cost, and then by weight."""
        return -self.cost, -self.weight(now)

    def weight(self, now: int) -> float:
        """How much it matters: twice as much while it lasts, and far more as a break. Size outweighs length."""
        size = self.size / _COUNT_DEVIATIONS if self.kind != DRIFT else self.size
        rows = (now if self.end is None else self.end) - self.onset
        return (
            min(size, _HUGE)
            * math.log2(2 + rows)
            * (2 if self.end is None else 1)
            * (_HUGE if self.severity == BREAK else 1)
        )

    def finish(self, row: int, time: float | None, closed: bool) -> None:
        if self.end is None:
            self.end, self.ended = max(row, self.onset), time and max(time, self.began or time)
        self.closed = closed


@saved("Episodes")
@dataclass
class Episodes:
    """The most important episodes, `kept` in order of their alarms, and the `count` of all.

    `decisions` has the row, time and description of the latest calls of `accept` and `mute`.
    """

    kept: list[Episode] = field(default_factory=list)
    count: int = 0
    decisions: list[tuple[int, float | None, str]] = field(default_factory=list)

    def note_decision(self, row: int, time: float | None, words: str) -> None:
        self.decisions = [*self.decisions[1 - _MOST_DECISIONS :], (row, time, words)]

    def accept(self, subjects: list[str], row: int, time: float | None, key: str | None = None) -> None:
        """End the episodes that concern only these `subjects`, which are columns or signals about the whole stream."""
        for episode in self.kept:
            own = [*map(str, episode.columns)] or ["rows" if episode.kind == DRIFT else episode.kind]
            if not episode.closed and episode.key == key and set(own) <= set(subjects):
                episode.settled = episode.accepted = episode.end is None
                episode.finish(row, time, closed=True)
        if subjects:
            self.note_decision(row, time, f"{', '.join(subjects)}{f' of {key!r}' * (key is not None)}: accepted")

    def open(self, event: DriftEvent, began: float | None, most: int, muted: bool = False) -> None:
        changes = list(event.changes)
        cost_words = "" if event.cost is None else changes.pop(min(BEFORE_COST, len(changes) - 1))
        changes[_MOST_CHANGES:] = [f"and {len(changes) - _MOST_CHANGES} more"] * (len(changes) > _MOST_CHANGES)
        episode = Episode(
            event.kind, event.onset, event.row, event.distance, event.columns, changes, began, key=event.key
        )
        episode.severity, episode.where, episode.muted = event.severity, event.where, muted
        episode.cost, episode.cost_words, episode.examples = event.cost or 0.0, cost_words, event.examples
        for earlier in self.unclosed(event.kind, event.key):
            if (
                earlier.muted
                and not muted
                and earlier.alarm >= event.onset
                and set(earlier.columns) & set(event.columns)
            ):
                # That drift was the first sign of this break.
                self.kept.remove(earlier)
                self.count -= 1
            # An episode that has ended must not reopen because of a later alarm on its columns.
            earlier.closed = earlier.end is not None and bool(set(earlier.columns) & set(event.columns))
        if len(self.kept) >= most:
            ranks = [(each.end is None, each.cost, each.weight(each.alarm)) for each in self.kept]
            del self.kept[ranks.index(min(ranks))]
        self.kept.append(episode)
        self.count += 1

    def unclosed(self, kind: str, key: str | None = None) -> list[Episode]:
        return [each for each in self.kept if not each.closed and each.kind == kind and each.key == key]

    def note_stream(self, event: DriftEvent, time: float | None, most: int) -> None:
        """Take an event about the stream as a whole, which opens an episode or ends those of its signal."""
        if event.kind.endswith(STREAM_RECOVERED):
            self.close(event.kind.removesuffix(STREAM_RECOVERED), event.onset, time, event.key)
        else:
            self.open(event, time, most)

    def settle(self, event: DriftEvent, time: float | None) -> None:
        """End the episodes that a "settled" event refers to."""
        for episode in self.unclosed(DRIFT, event.key):
            same = episode.where == event.where and set(episode.columns) & set(event.columns)
            if same and episode.end is None and (not episode.muted or event.severity == DRIFT):
                episode.settled = True
                episode.finish(event.row, time, closed=True)

    def close(self, kind: str, row: int, time: float | None, key: str | None = None) -> None:
        for episode in self.unclosed(kind, key):
            episode.finish(row, time, closed=True)


def wall_seconds(time: Any, baseline: Baseline | None) -> float | None:
    """An event's `time` on the reference's wall clock, or None if it cannot be read as a time."""
    if time is None:
        return None
    wall = (baseline and baseline.wall) or WallClock(as_written=True, only_dates=True)
    seconds = wall.read_one(time)
    seconds = float(wall.read(pa.array([time]))[0]) if seconds is None else seconds
    return seconds if math.isfinite(seconds) else None
