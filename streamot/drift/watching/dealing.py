"""Sorting a batch's rows by key, and giving one key its own."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...kernels.jit import Array
from ...tables.faults import without_bad_rows
from ...tables.values import locate, plain
from ..events import DriftEvent
from .batch import Batch
from .detector import Detector
from .expiry import lives

BLANK_KEY = "the key is blank"
Reject = Callable[[InputError], None]


def key_texts(table: pa.Table, key: Hashable) -> pa.DictionaryArray:
    column = plain(table.column(locate([str(key)], table.column_names)[0]))
    try:
        text = pc.utf8_trim_whitespace(column.cast(pa.string()))
    except pa.ArrowException:
        raise InputError(f"keys must be text or numbers, not {column.type}", column=key) from None
    return pc.dictionary_encode(pc.if_else(pc.equal(text, ""), None, text))


def sorted_by_key(keys: pa.DictionaryArray, places: Array) -> tuple[list[str | None], Array, Array]:
    """The keys among these rows, blank first; the rows in order of those; and from 0 on, where each key's end."""
    codes = keys.indices.fill_null(-1).to_numpy()[places]
    order = np.argsort(codes, kind="stable")
    starts = np.flatnonzero(np.diff(codes[order], prepend=-2))
    return keys.take(places[order[starts]]).cast(pa.string()).to_pylist(), places[order], np.append(starts, len(order))


def by_key(keys: pa.DictionaryArray, places: Array) -> Iterator[tuple[str | None, Array]]:
    """Each key among these rows, with its own."""
    names, order, ends = sorted_by_key(keys, places)
    return zip(names, np.split(order, ends[1:-1]), strict=False)


def feed_key(
    detector: Detector,
    batch: Batch,
    places: Array,
    reject: Reject,
    template: Detector,
    times: Array,
    silence: float | None,
    on_expiry: Callable[[int, int], None] | None = None,
) -> list[tuple[int, DriftEvent]]:
    """Give one key's rows to its detector, whatever is wrong with them; return events with their rows' places.

    After a `silence` in the batch's `times`, the detector starts afresh from its `template`. `on_expiry` is told the
    place of the first row after it, and the rows that the key had had.
    """
    if silence is None:
        return _feed(detector, batch, places, reject)
    starts, latest = lives(times[places], detector.state.latest, silence)
    first, *others = np.split(places, starts)
    events = _feed(detector, batch, first, reject)
    for own in others:
        if on_expiry:
            on_expiry(int(own[0]), detector.n)
        detector.adopt(template.state.follower(None))
        events += _feed(detector, batch, own, reject)
    detector.state.latest = latest
    if detector.time_column is None:
        # Only this tells an event from one at the same row of the key's earlier life.
        events = [
            (place, replace(each, time=datetime.fromtimestamp(times[place], UTC).isoformat())) for place, each in events
        ]
    return events


def _feed(detector: Detector, batch: Batch, places: Array, reject: Reject) -> list[tuple[int, DriftEvent]]:
    start = detector.n
    try:
        events, places = without_bad_rows(lambda at: detector.update_many(batch.subset(at)), places, reject)
    except InputError as error:
        reject(InputError(error.cause, places.tolist(), error.column))
        return []
    return [(int(places[event.row - start]), event) for event in events or []]
