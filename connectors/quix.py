"""Drift monitoring as a step of Quix Streams. The step needs nothing of that package but its interface."""

from datetime import timedelta
from typing import Any

from streamot.drift.watching.routing import key_texts
from streamot.errors import InputError
from streamot.monitors.keyed import KeyedMonitor
from streamot.monitors.single import DriftMonitor
from streamot.storage.model import core_of
from streamot.tables.rows import to_table

from .keyed_step import KeyedStep

#: Each entry of the store is one message of its changelog, and a broker takes about 1 MB by default.
_PIECE = 2**19
#: Starts an entry that only says how many pieces there are.
_IN_PIECES = b"pieces:"
#: The store drops a key after so many of its silences. It goes by the messages' timestamps, and not by the rows'.
_GRACE = 2


def drift_events(stream: Any, monitor: DriftMonitor | KeyedMonitor, name: str = "streamot") -> Any:
    """A StreamingDataFrame of the events of each message key, whose values are rows or lists of rows.

    `monitor` holds the settings and the reference, if any. A `KeyedMonitor` goes by its key column, and
    all rows of one of its keys must have the same message key. Each key's running state is kept in
    the application's store under `name`.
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
