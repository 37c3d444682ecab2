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
    """A stream of Arrow tables that can resume from a position. Iterating over it reads it from the start.

    To write your own, give a subclass an `identity`, and the methods `open`, `read` and `position`. The others have
    defaults.

    Examples
    --------
    >>> import pyarrow as pa
    >>> class Counter(Source):
    ...     identity = "the numbers under 3"
    ...     def open(self, position):
    ...         self.next = position or 0
    ...     def read(self, limit, wait):
    ...         if self.next < 3:
    ...             self.next += 1
    ...             return pa.table({"n": [self.next - 1]})
    ...     def position(self):
    ...         return self.next
    >>> pa.concat_tables(Counter()).to_pydict()
    {'n': [0, 1, 2]}
    """

    #: Tells this source from others in checkpoints and messages. It must hold no secret.
    identity: str
    #: Whether it ends, and can be opened and read again. A model may then make a first pass over it.
    is_finite: bool = False

    @abstractmethod
    def open(self, position: Any) -> None:
        """Start reading.

        Parameters
        ----------
        position
            What `position` returned before the last checkpoint, or None to start at the beginning.
        """

    @abstractmethod
    def read(self, limit: int, wait: float) -> pa.Table | None:
        """Read the next rows.

        Raise `BadRecordError` for one record that cannot be decoded, and `InputError` for other unreadable input.

        Parameters
        ----------
        limit
            About the most rows to return.
        wait
            The most seconds to wait for rows.

        Returns
        -------
        pyarrow.Table or None
            The rows; an empty table if none came in time; or None at the end.
        """

    @abstractmethod
    def position(self) -> Any:
        """Return where the rows that were read so far end, as JSON values."""

    def position_before(self, row: int) -> Any:
        """Find the position just before a row, so that a run which stops at a bad row can save all earlier ones.

        Parameters
        ----------
        row
            An index into the last table that was read; 0 after a bad record.

        Returns
        -------
        JSON values or None
            None if the source cannot tell.
        """
        return None

    def use_time(self, time: TimeColumn) -> None:  # noqa: B027 - optional
        """Called before `open` if the model has a time column.

        Parameters
        ----------
        time
            The time column, whose `names` a source may want to sort by.
        """

    def reads_path(self, path: str) -> bool:
        """Tell whether writing to a path would change this source. A run refuses such an output.

        Parameters
        ----------
        path
            A local path.

        Returns
        -------
        bool
            False by default.
        """
        return False

    def content_if(self, start: bytes) -> bytes | None:
        """Read a source that is a single file of a certain type. The command recognises a profile this way.

        Parameters
        ----------
        start
            The bytes with which the file must begin.

        Returns
        -------
        bytes or None
            The whole file, or None for any other source.
        """
        return None

    def locate(self, row: int) -> str:
        """Describe where a row is, for an error message.

        Parameters
        ----------
        row
            An index into the last table that was read.

        Returns
        -------
        str
            Such as a file and a row number. By default, the `identity`.
        """
        return self.identity

    def origins(self) -> Callable[[int], tuple[str, int | None]]:
        """Return a function from a row of the last table to its file or partition, and its row or offset there.

        The function must stay valid after more tables are read.
        """
        return lambda row: (self.identity, None)

    def changes_since(self, position: Any) -> dict[str, bool]:
        """List the files that have rows to read, so that a scheduled run can find corrected ones.

        Parameters
        ----------
        position
            What `position` returned earlier.

        Returns
        -------
        dict
            For each file, whether some of it was read before that position.
        """
        return {}

    def saved(self) -> None:  # noqa: B027 - optional
        """Called once the current position is safe in a checkpoint."""

    def lag(self) -> int | None:
        """Return how many records wait to be read, or None if that is unknown."""
        return None

    def is_up(self) -> bool:
        """Return False while the source waits for a server that does not answer."""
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
    """A destination for the events of a `run`. To write your own, give a subclass the method `write`.

    Examples
    --------
    >>> import numpy as np, streamot
    >>> class Pager(Sink):
    ...     def write(self, event):
    ...         print("page about", event["columns"])
    >>> random = np.random.default_rng(0)
    >>> monitor = streamot.DriftMonitor({"price": random.normal(40, 4, 3000)}, seed=0, alerts="breaks")
    >>> summary = streamot.run({"price": random.normal(60, 4, 500)}, monitor, Pager())
    page about ['price']
    """

    #: Tells this sink from others in checkpoints. It must hold no secret.
    identity: str = ""

    def open(self, position: Any, run: str) -> None:  # noqa: B027 - optional
        """Start writing.

        Parameters
        ----------
        position
            What `flush` returned before the last checkpoint, or None in a new run.
        run
            An id of the run that survives restarts.
        """

    @abstractmethod
    def write(self, event: Mapping[str, Any]) -> None:
        """Send one event.

        Parameters
        ----------
        event
            Its fields, as `DriftEvent.to_dict` gives them.
        """

    def observe(self, summary: Any, model: Any) -> None:  # noqa: B027 - optional
        """Called between batches, and while the sources are idle, for example to update metrics.

        Parameters
        ----------
        summary
            The run's `Summary` so far.
        model
            The monitor or solver that the run feeds.
        """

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
    """A sink that sends events in the background. `patience` is how long it waits for its receiver, in seconds."""

    patience: ClassVar[float]

    def undelivered(self) -> int: ...

    def drain(self, stop: Event) -> None:
        """At the end of a run, wait for as long as is reasonable."""

    def conclude(self, kept: bool) -> None:
        """Tell of events that did not arrive, which are `kept` if there is a checkpoint."""
