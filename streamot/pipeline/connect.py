"""Finding the connector for a path, an address or a Python object."""

import inspect
import os
import re
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from importlib.metadata import entry_points
from itertools import product
from typing import Any

from ..errors import InputError
from .protocols import Delivering, RowSink, Sink, Source


def read(source: Any, **options: Any) -> Source:
    """Open a file, a topic or any other stream of rows.

    Parameters
    ----------
    source
        A file, a folder, a glob or a Delta table, on disk or at an address such as "s3://bucket/path"; "-" for standard
        input; "kafka://host:port/topic"; or a Python table or iterable.
    **options
        For files: `follow`, `encoding`, `delimiter`, `decimal`, `header`, `sheet` and `accept_gaps`. For Kafka:
        `start`, `end`, `follow`, `group`, `timestamp`, `key`, `kafka_config`, `decoder`, `schema_registry` and
        `accept_gaps`. They mean what the flags and address options of the same names do.

    Returns
    -------
    Source
        Iterate over it for Arrow tables, or hand it to `run`, to a solver, or to a monitor as its reference.

    Examples
    --------
    >>> import pyarrow as pa, pyarrow.parquet as pq
    >>> pq.write_table(pa.table({"price": [1.5, 2.5]}), "orders.parquet")
    >>> [table.to_pydict() for table in read("orders.parquet")]
    [{'price': [1.5, 2.5]}]
    """
    if isinstance(source, Source):
        return source
    if unknown := options.keys() - source_options(source):
        raise InputError(f"a {_scheme(source)} source has no option {min(unknown)!r}")
    return _connector("sources", _scheme(source))(source, **options)


def source_options(source: Any) -> set[str]:
    """The names of the options that this kind of source takes."""
    return set(list(inspect.signature(_connector("sources", _scheme(source))).parameters)[1:])


def open_sink(sink: Any, **options: Any) -> Sink:
    """A sink for a path, an address or a function. It gets those of the options that it takes."""
    if isinstance(sink, Sink):
        return sink
    if callable(sink):
        return _Callback(sink)
    if not isinstance(sink, str | os.PathLike):
        raise InputError(f"events can go to a path, an address, a function or a Sink, not to {type(sink).__name__}")
    connector = _connector("sinks", _scheme(sink))
    return connector(sink, **{k: v for k, v in options.items() if k in inspect.signature(connector).parameters})


def open_rows(target: str, **options: Any) -> RowSink:
    """A sink of rows for a path, "-" or an address. It gets those of the options that it takes."""
    connector = _connector("outputs", "stdout" if target == "-" else _scheme(target))
    return connector(target, **{k: v for k, v in options.items() if k in inspect.signature(connector).parameters})


def check_apart(sources: Iterable[Source], outputs: Iterable[Any]) -> None:
    """Refuse to write to a path, if it is not None, that one of the sources reads."""
    for source, output in product(sources, filter(None, outputs)):
        if source.reads_path(os.fspath(output)):
            raise InputError(f"cannot write to {output}: it would be read as part of {source.identity}")


def inherit_undelivered(sinks: list[Sink], positions: dict[str, Any]) -> None:
    """Events that wait for an address that is no longer given go to a new one of its kind, which replaces it."""
    current = {sink.identity for sink in sinks}
    for sink in (each for each in sinks if isinstance(each, Delivering) and each.identity not in positions):
        kind = re.split("[ :]", sink.identity)[0]
        gone = [name for name in positions if name not in current and re.split("[ :]", name)[0] == kind]
        positions[sink.identity] = list(dict.fromkeys(line for name in gone for line in positions.pop(name) or ()))
    # An address that comes back later is then a new one.
    for name in [name for name, position in positions.items() if name not in current and position == []]:
        del positions[name]


class _Callback(Sink):
    def __init__(self, function: Callable[[Mapping[str, Any]], object]) -> None:
        self._function = function

    def write(self, event: Mapping[str, Any]) -> None:
        self._function(event)


def _scheme(target: Any) -> str:
    if not isinstance(target, str | os.PathLike):
        return "python"
    if target == "-":
        return "stdin"
    found = re.match(r"([a-zA-Z][\w+.-]+)://", os.fspath(target))
    return found[1].lower() if found else "file"


@cache
def _connector(group: str, scheme: str) -> Any:
    """Cached, because finding entry points reads the metadata of every installed package."""
    known = entry_points(group=f"streamot.{group}")
    if not known:
        raise InputError("streamot's connectors are not registered; install it with pip")
    # A prefix such as teams+ is for the connector to read.
    if (scheme := scheme if scheme in known.names else scheme.rpartition("+")[2]) not in known.names:
        raise InputError(f"none of the {group} reads {scheme}://; there are {', '.join(sorted(known.names))}")
    return known[scheme].load()
