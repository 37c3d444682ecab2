"""What the loop needs of a source and of a sink."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from threading import Event
from typing import Any, ClassVar, Protocol, runtime_checkable
from zlib import crc32

import pyarrow as pa

from ..drift.incidents import ACCEPTED
from ..tables.time_column import TimeColumn


def to_json(event: Mapping[str, Any]) -> str:
    """An event on one line of strict JSON in ASCII, with null for a number that is not finite."""
    return json.dumps({k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in event.items()})


def event_id(run: str, event: Mapping[str, Any]) -> str:
    """The same for an event that is raised again after a crash, and for no other."""
    parts = [run, event["event"], event.get("row", event.get("rows"))]
    # A key that has expired counts its rows anew, and only the time tells its events from the earlier ones.
    parts += [event[name] for name in ("key", "time") if name in event and "key" in event]
    # Rows that are skipped are not counted, so events about them can share a row with others. So can acceptances.
    parts += [
        crc32(words.encode()) for words in event.get("changes", [])[:1] if "were skipped" in words or ACCEPTED in words
    ]
    return "-".join(map(str, parts + [event[name] for name in ["side"] if name in event]))


class Source(ABC):
    """A stream of Arrow tables that can resume from a position. Iterating reads it from the start."""

    #: Tells this source from others in checkpoints and messages. It must hold no secret.
    identity: str
    #: Whether it ends, and can be opened and read again. A model may then make a first pass over it.
    is_finite: bool = False

    @abstractmethod
    def open(self, position: Any) -> None:
        """Start after `position`, or afresh if that is None."""

    @abstractmethod
    def read(self, limit: int, wait: float) -> pa.Table | None:
        """About `limit` rows at most; no rows if none came in `wait` seconds; None at the end.

        Raises `InputError` for input that cannot be read, and `BadRecordError` where it is one record.
        """

    @abstractmethod
    def position(self) -> Any:
        """Where the rows read so far end, as JSON values."""

    def position_before(self, row: int) -> Any:
        """Where the rows end that precede this one of the last table, or the last bad record.

        With it, a run that stops at a bad row saves all rows before that one. None if the source cannot tell.
        """
        return None

    def use_time(self, time: TimeColumn) -> None:  # noqa: B027 - optional
        """Called before `open` if the model has a time column, whose `names` a source may want to sort by."""

    def reads_path(self, path: str) -> bool:
        """Whether what is written to this local path would change the source. A run refuses such an output."""
        return False

    def content_if(self, start: bytes) -> bytes | None:
        """The whole of a source that is a single file and starts so. The command finds a profile this way."""
        return None

    def locate(self, row: int) -> str:
        """Where a person would find this row of the last table read."""
        return self.identity

    def origins(self) -> Callable[[int], tuple[str, int | None]]:
        """A function from a row of the last table read to its file or partition, and its row or offset there.

        It must stay true after more tables are read.
        """
        return lambda row: (self.identity, None)

    def changes_since(self, position: Any) -> dict[str, bool]:
        """The files with rows to read after a position, each with whether some of it was read before."""
        return {}

    def saved(self) -> None:  # noqa: B027 - optional
        """Called once the current position is safe in a checkpoint."""

    def lag(self) -> int | None:
        """How many records wait to be read, if that is known."""
        return None

    def is_up(self) -> bool:
        """False while the source waits for a server that does not answer."""
        return True

    def close(self) -> None:  # noqa: B027 - optional
        """Release what `open` took."""

    def __iter__(self) -> Iterator[pa.Table]:
        with closing(self):
            self.open(None)
            while (table := self.read(65_536, 1.0)) is not None:
                if len(table):
                    yield table


def tell_time(source: Source, core: Any) -> None:
    """Some sources have a use for a model's time column: to find it in an index, or to sort by it."""
    if time := getattr(getattr(core, "shared", core), "time", None):
        source.use_time(time)


class Sink(ABC):
    """Where events go."""

    #: Tells this sink from others in checkpoints. It must hold no secret.
    identity: str = ""

    def open(self, position: Any, run: str) -> None:  # noqa: B027 - optional
        """Start after `position`, or afresh if that is None. `run` is an id that survives restarts."""

    @abstractmethod
    def write(self, event: Mapping[str, Any]) -> None: ...

    def observe(self, summary: Any, model: Any) -> None:  # noqa: B027 - optional
        """Called between batches, and while the sources are idle, with the run's `Summary`."""

    def flush(self) -> Any:
        """Make all that was written durable, and return the position after it, as JSON values."""
        return None

    def close(self) -> None:  # noqa: B027 - optional
        """Release what `open` took."""


class RowSink(Sink):
    """Where rows go. It takes part in checkpoints as other sinks do, but has no use for events."""

    #: Whether it holds rows that it sends only once a checkpoint has them.
    is_holding = False
    #: The file that has the rows until the source has ended, if there is one.
    unfinished: str | None = None

    def write(self, event: Mapping[str, Any]) -> None:
        pass

    @abstractmethod
    def write_rows(self, table: pa.Table) -> None: ...

    def saved(self) -> None:
        """Called once the position that `flush` gave is safe in a checkpoint."""

    def finish(self) -> None:
        """Called when the source has ended, so that the output is whole."""


@runtime_checkable
class Delivering(Protocol):
    """A sink that sends events in the background. It waits for its receiver for so many seconds of `patience`."""

    patience: ClassVar[float]

    def undelivered(self) -> int: ...

    def drain(self, stop: Event) -> None:
        """At the end of a run, wait for as long as is reasonable."""

    def conclude(self, kept: bool) -> None:
        """Tell of events that did not arrive, which are `kept` if there is a checkpoint."""
