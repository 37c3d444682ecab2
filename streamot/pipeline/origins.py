"""Where in its source each of a monitor's latest rows came from."""

from collections import deque
from collections.abc import Callable
from typing import Any, TypeAlias

from ..drift.events import Example
from ..drift.reference.distance import RECENT
from ..kernels.jit import Array

Origin: TypeAlias = tuple[str, int | None]
#: The number of rows whose origin is kept. Examples come from the recent rows, and an event may be a few strides late.
_ROWS = RECENT + 64


class Origins:
    """Rows are only looked up when an event or a checkpoint needs them."""

    def __init__(self, stored: list[Any]) -> None:
        #: For each table: the monitor's row count after it, its valid rows' indices, and a function from index to
        #: origin.
        self._tables = deque[tuple[int, Array | range, Callable[[int], Origin]]]()
        for end, count, source, position in stored:
            self.add(end, range(count), _run_from(source, position))

    def add(self, end: int, valid: Array | range, origin: Callable[[int], Origin]) -> None:
        while self._tables and self._tables[0][0] < end - len(valid) - _ROWS:
            self._tables.popleft()
        self._tables.append((end, valid, origin))

    def locate(self, example: Example) -> None:
        for end, valid, origin in self._tables:
            if end - len(valid) <= example["row"] < end:
                example["source"], position = origin(int(valid[example["row"] - end]))
                example |= {} if position is None else {"position": position}

    def stored(self) -> list[Any]:
        """The origins for a checkpoint, as runs of rows that are consecutive in their source."""
        runs, first = list[list[Any]](), self._tables[-1][0] - _ROWS if self._tables else 0
        for end, valid, origin in self._tables:
            for row in range(max(first, end - len(valid)), end):
                source, position = origin(int(valid[row - end]))
                if runs and runs[-1][0] == row and _run_from(*runs[-1][2:])(runs[-1][1]) == (source, position):
                    runs[-1][:2] = row + 1, runs[-1][1] + 1
                else:
                    runs.append([row + 1, 1, source, position])
        return runs


def _run_from(source: str, position: int | None) -> Callable[[int], Origin]:
    return lambda place: (source, None if position is None else position + place)
