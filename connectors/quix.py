"""Monitoring, transforming and routing as steps of Quix Streams. They use only its interface, and import nothing."""

from collections.abc import Callable
from datetime import timedelta
from functools import partial
from typing import Any
from zlib import crc32

import numpy as np
import pyarrow as pa

from streamot.drift.watching.routing import key_texts
from streamot.errors import InputError, check_number, message_at
from streamot.kernels.jit import Array
from streamot.monitors.keyed import KeyedMonitor
from streamot.monitors.single import DriftMonitor
from streamot.pipeline.applying import Transforming, routed
from streamot.pipeline.coordinates import Coordinates
from streamot.solvers.router import Router
from streamot.storage.checkpoint import from_bytes, to_bytes
from streamot.storage.model import core_of
from streamot.tables.faults import without_bad_rows
from streamot.tables.rows import to_table

from .keyed_step import KeyedStep

#: Each entry of the store is one message of its changelog, and a broker takes about 1 MB by default.
_PIECE = 2**19
#: Starts an entry that only says how many pieces there are.
_IN_PIECES = b"pieces:"
#: The store drops a key after this multiple of `expire_after`, since its clock is the messages' and not the rows'.
_GRACE = 2


def drift_events(stream: Any, monitor: DriftMonitor | KeyedMonitor, name: str = "streamot") -> Any:
    """Monitor the rows of each message key.

    Parameters
    ----------
    stream
        A StreamingDataFrame whose values are rows, as dicts, or lists of rows.
    monitor
        Holds the settings and the reference, if any. A `KeyedMonitor` goes by its key column instead, and all rows of
        one of its keys must have the same message key.
    name
        The name under which each key's state is kept in the application's store.

    Returns
    -------
    StreamingDataFrame
        The events, as dicts.

    Examples
    --------
    Here `app` is an Application, and its topic `orders` holds 100 messages such as {"price": 60}.

    >>> import numpy as np, streamot
    >>> monitor = streamot.DriftMonitor({"price": np.random.default_rng(0).normal(40, 4, 3000)}, seed=0)
    >>> events = drift_events(app.dataframe(orders), monitor)
    >>> app.run(count=1)[0]["columns"]
    ['price']
    """
    keyed = KeyedStep(monitor)
    column = core_of(monitor).key if isinstance(monitor, KeyedMonitor) else None
    expiry = {"ttl": timedelta(seconds=_GRACE * keyed.silence)} if keyed.silence else {}

    def advance(key: str, entry: str, rows: list[Any], state: Any) -> list[dict[str, Any]]:
        before = _load(state, entry)
        stored, events = keyed.advance(key, b"".join(before), rows)
        if stored:
            _store(state, entry, stored, before, expiry)
        return events

    def step(value: Any, state: Any) -> list[dict[str, Any]]:
        rows = value if isinstance(value, list) and value and isinstance(value[0], dict | list) else [value]
        if column is None:
            return advance("", name, rows, state)
        return [
            event | {"key": key}
            for key, own in _by_key(rows, column).items()
            for event in advance(key, f"{name}/{key}", own, state)
        ]

    return stream.apply(step, stateful=True, expand=True)


def transform(stream: Any, model: Any, match: bool = False, index_column: str = "index") -> Any:
    """Apply a model's map to each row.

    Parameters
    ----------
    stream
        A StreamingDataFrame whose values are rows, as dicts, or lists of rows.
    model
        A solver or a `Solution`.
    match
        Leave each row as it is, and add the index of its point.
    index_column
        The name of the column for that index.

    Returns
    -------
    StreamingDataFrame
        The mapped rows. A bad row goes on unchanged, with the cause in its field "error".

    Examples
    --------
    Here `app` is an Application, and its topic `orders` holds 100 messages such as {"price": 60}.

    >>> import streamot
    >>> solution = streamot.solve_discrete({"price": [0, 60]}, {"price": [0, 1]}, epsilon=0.01)
    >>> matched = transform(app.dataframe(orders), solution, match=True)
    >>> app.run(count=1)[0]
    {'price': 60, 'index': 1}
    """
    transforming = Transforming(model, match, index_column)
    return stream.apply(partial(_applied, partial(transforming, seed=None), transforming.coordinates, match))


def route(
    stream: Any,
    router: Router,
    index_column: str = "index",
    row_weights: str | None = None,
    lanes: int = 1,
    name: str = "streamot-route",
) -> Any:
    """Route each row under quotas. The router's slack holds for all partitions together.

    Parameters
    ----------
    stream
        A StreamingDataFrame whose values are rows, as dicts, or lists of rows.
    router
        Holds the points and the quotas. Its weights may change on a restart.
    index_column
        The name of the field for the point's index.
    row_weights
        The field that holds a row's weight, if rows have weights.
    lanes
        The number of routers among which messages are dealt out. They can run on different workers, and each gets an
        equal part of the slack. A message's key becomes the number of its lane.
    name
        The name under which each lane's state is kept in the application's store.

    Returns
    -------
    StreamingDataFrame
        The rows with their indices. A bad row goes on unchanged, with the cause in its field "error".

    Examples
    --------
    Here `app` is an Application, and its topic `orders` holds 100 messages such as {"price": 60}.

    >>> import streamot
    >>> routed = route(app.dataframe(orders), streamot.Router({"price": [10, 50]}))
    >>> app.run(count=1)[0]
    {'price': 60, 'index': 1}
    """
    check_number("lanes", lanes, 1, whole=True)
    if router.slack < lanes:
        raise InputError(f"each lane needs a slack of at least 1, so {lanes} lanes need more than {router.slack:g}")
    fresh, coordinates = router.clone({"slack": router.slack / lanes}), Coordinates(weights=row_weights)

    def step(value: Any, state: Any) -> Any:
        own = from_bytes(b"".join(before), cost=fresh.cost) if (before := _load(state, name)) else fresh.clone()
        if own.slack != fresh.slack or not np.array_equal(own.support, fresh.support):
            raise InputError(f"the state under {name!r} is of other points, slack or lanes; give the step another name")
        own.set_weights(fresh.weights)
        value = _applied(lambda table: routed(own, table, index_column, coordinates), coordinates, True, value)
        _store(state, name, to_bytes(own), before, {})
        return value

    return stream.group_by(lambda value: str(crc32(repr(value).encode()) % lanes), name).apply(step, stateful=True)


def _applied(work: Callable[[pa.Table], pa.Table], coordinates: Coordinates, adds: bool, value: Any) -> Any:
    """Only the new or changed columns come back from Arrow, so that the others keep their Python types."""
    given = value if isinstance(value, list) else [value]
    rows = [dict(row) if isinstance(row, dict) else {"value": row} for row in given]

    def reject(error: InputError) -> None:
        for place in error.rows:
            rows[place]["error"] = message_at(error, None)

    def attempt(places: Array) -> pa.Table:
        try:
            return work(to_table([rows[place] for place in places]))
        except InputError as error:
            raise InputError(error.cause, error.rows or range(len(places)), error.column) from None

    table, places = without_bad_rows(attempt, np.arange(len(rows)), reject)
    if table is not None:
        changed = table.select([table.num_columns - 1] if adds else coordinates.places(table))
        for place, news in zip(places, changed.to_pylist(), strict=True):
            rows[place] |= news
    return rows if isinstance(value, list) else rows[0]


def _by_key(rows: list[Any], column: Any) -> dict[str, list[Any]]:
    try:
        keys = key_texts(to_table(rows), column, strict=False).to_pylist()
    except InputError:
        keys = [""] * len(rows)
    groups: dict[str, list[Any]] = {}
    for key, row in zip(keys, rows, strict=True):
        groups.setdefault(key, []).append(row)
    return groups


def _load(state: Any, entry: str) -> list[bytes]:
    if not (first := state.get_bytes(entry)) or not first.startswith(_IN_PIECES):
        return [first] if first else []
    return [state.get_bytes(f"{place}:{entry}") for place in range(int(first.removeprefix(_IN_PIECES)))]


def _store(state: Any, entry: str, stored: bytes, before: list[bytes], expiry: dict[str, timedelta]) -> None:
    pieces = [stored[start : start + _PIECE] for start in range(0, len(stored), _PIECE)] * (len(stored) > _PIECE)
    for place, piece in enumerate(pieces):
        state.set_bytes(f"{place}:{entry}", piece, **expiry)
    for place in range(len(pieces), len(before) * (len(before) > 1)):
        state.delete(f"{place}:{entry}")
    state.set_bytes(entry, _IN_PIECES + b"%d" % len(pieces) if pieces else stored, **expiry)
