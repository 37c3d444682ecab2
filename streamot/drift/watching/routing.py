"""Sorting a batch's rows by key, and feeding each key's rows to its detector."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...kernels.jit import Array
from ...tables.faults import placed
from ...tables.rows import RECORDS
from ...tables.values import locate, match_names, plain, to_codes
from ..batch import Batch
from ..events import DriftEvent
from .detector import Detector
from .expiry import lives

Reject = Callable[[InputError], None]


def key_columns(key: Any) -> list[Hashable]:
    return list(key) if isinstance(key, list | tuple) else [key]


def has_keys(table: pa.Table, key: Any) -> bool:
    return None not in match_names(list(map(str, key_columns(key))), table.column_names)


def key_texts(table: pa.Table, key: Any, strict: bool = True) -> pa.DictionaryArray:
    """Several columns are joined by slashes. Unless `strict`, records that lack a column have a blank in it."""
    names, parts = key_columns(key), []
    for name, place in zip(names, match_names(list(map(str, names)), table.column_names), strict=True):
        if place is None and (strict or table.schema.metadata != RECORDS):
            locate([str(name)], table.column_names)
        column = pa.nulls(len(table)) if place is None else plain(table.column(place))
        try:
            text = pc.if_else(column.is_null(nan_is_null=True), "", _as_key(column))
        except pa.ArrowException:
            raise InputError(f"keys must be text or numbers, not {column.type}", column=name) from None
        parts.append(
            text if len(names) == 1 else pc.replace_substring(pc.replace_substring(text, "\\", "\\\\"), "/", "\\/")
        )
    return pc.dictionary_encode(parts[0] if len(names) == 1 else pc.binary_join_element_wise(*parts, "/"))


def _as_key(column: pa.Array) -> pa.Array:
    """A whole number is one key however it is written, since a blank turns a column of them into floats."""
    if pa.types.is_floating(column.type):
        return to_codes(column)
    text = pc.utf8_trim_whitespace(column.cast(pa.string()))
    has_decimals = pc.any(pc.ends_with(text, "0")).as_py() and pc.any(pc.match_substring(text, ".")).as_py()
    return pc.replace_substring_regex(text, r"^(-?\d+)\.0+$", r"\1") if has_decimals else text


def sorted_by_key(keys: pa.DictionaryArray, places: Array) -> tuple[list[str], Array, Array]:
    """Return the keys in these rows, the rows' indices sorted by key, and the offsets that bound each key's run."""
    codes = keys.indices.to_numpy()[places]
    order = np.argsort(codes, kind="stable")
    starts = np.flatnonzero(np.diff(codes[order], prepend=-2))
    return keys.take(places[order[starts]]).cast(pa.string()).to_pylist(), places[order], np.append(starts, len(order))


def by_key(keys: pa.DictionaryArray, places: Array) -> Iterator[tuple[str, Array]]:
    """Each key among these rows, with the indices of its rows."""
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
    """Give one key's rows to its detector, whatever is wrong with them; return events with their rows' indices.

    After a gap in `times` longer than `silence`, the detector restarts from its `template`. `on_expiry` gets the
    index of the first row after the gap, and the key's row count before it.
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
    if detector.time is None:
        # Row numbers restart when a key expires, so only the time distinguishes two events at the same row.
        events = [
            (place, replace(each, time=datetime.fromtimestamp(times[place], UTC).isoformat())) for place, each in events
        ]
    return events


def _feed(detector: Detector, batch: Batch, places: Array, reject: Reject) -> list[tuple[int, DriftEvent]]:
    try:
        return feed_sound(detector, batch, places, reject)
    except InputError as error:
        reject(InputError(error.cause, places.tolist(), error.column))
        return [(int(places[-1]), event) for event in detector.skip(error, len(places))]


def feed_sound(detector: Detector, batch: Batch, places: Array, reject: Reject) -> list[tuple[int, DriftEvent]]:
    """Give a detector the valid rows, and report the bad ones to it. An error that names no row is raised."""
    start, skips = detector.n, batch.faults_among(places)
    sound = np.delete(places, [row for skip in skips for row in skip.rows]) if skips else places
    while True:
        try:
            events = detector.update_many(batch.subset(sound), skips)
        except InputError as error:
            if error.row is None:
                raise
            reject(placed(error, sound))
            skips.append(placed(error, np.searchsorted(places, sound)))
            sound = np.delete(sound, [row for row in error.rows if row >= 0])
        else:
            rows = np.append(sound, places[-1:])
            return [(int(rows[min(max(event.row - start, 0), len(sound))]), event) for event in events]
