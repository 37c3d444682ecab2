"""Reading JSON objects, one to a line or to a message."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.json

from streamot.errors import BadRecordError, InputError
from streamot.tables.rows import RECORDS, to_table

from ..cursor import Item
from .dialect import MOST_COLUMNS


def read_json_lines(chunks: Iterator[bytes]) -> Iterator[Item]:
    for chunk in chunks:
        yield from parse_json([line for line in chunk.splitlines() if line.strip()])


def parse_json(documents: Sequence[bytes]) -> Iterator[Item]:
    """One row or one fault for each document, in order."""
    if documents and (table := _all_at_once(documents)) is not None:
        yield table
        return
    rows: list[Any] = []
    for document in documents:
        try:
            rows.append(_decode(document))
        except BadRecordError as error:
            yield from _tables(rows)
            yield error
            rows = []
    yield from _tables(rows)


def _all_at_once(documents: Sequence[bytes]) -> pa.Table | None:
    """Arrow's parser, where it is sure to agree with `_decode`."""
    data = b"\n".join(documents)
    # A row for each document is only certain if each is one object. Deep nesting overflows Arrow's stack.
    if not all(document[:1] == b"{" and document[-1:] == b"}" for document in documents):
        return None
    if any(len(document) > 400 and document.count(b"[") + document.count(b"{") > 200 for document in documents):
        return None
    try:
        # Arrow allocates a column for every key, so objects whose keys never repeat must not reach it whole.
        if len({key for document in documents[:: len(documents) // 16 + 1] for key in _decode(document)}) > 4 * len(
            _decode(documents[0])
        ):
            return None
        options = pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1)
        table = to_table(pyarrow.json.read_json(pa.BufferReader(data), options))
        # Arrow turns text that looks like a date into a timestamp, but only if all of this batch does.
        if dates := [field.name for field in table.schema if pa.types.is_timestamp(field.type)]:
            if any("." in name for name in dates):
                return None
            as_text = pyarrow.json.ParseOptions(pa.schema([(name, pa.string()) for name in dates]))
            table = to_table(pyarrow.json.read_json(pa.BufferReader(data), options, as_text)).select(table.column_names)
        table.validate(full=True)
    except (pa.ArrowException, InputError, UnicodeError):
        return None
    return table.replace_schema_metadata(RECORDS) if len(table) == len(documents) and table.num_columns else None


def _decode(document: bytes) -> dict[str, Any]:
    try:
        try:
            value = orjson.loads(document)
        except orjson.JSONDecodeError:
            # Python's own parser also takes NaN and Infinity, which Python's own writer produces.
            value = json.loads(document)
    except (ValueError, RecursionError) as error:
        raise BadRecordError(f"not valid JSON ({getattr(error, 'msg', 'undecodable')}); is it cut short?") from None
    if isinstance(value, list) and not any(isinstance(item, dict | list) for item in value):
        value = {str(i): item for i, item in enumerate(value)}
    if not isinstance(value, dict):
        raise BadRecordError(f"wanted one JSON object, got a {type(value).__name__}")
    if _depth(value) > 32:
        raise BadRecordError("the object is nested deeper than the limit of 32 levels")
    return value


def _depth(value: Any) -> int:
    depth, level = 0, [value]
    while level and depth <= 32:
        children = (item.values() if isinstance(item, dict) else item for item in level)
        depth, level = depth + 1, [child for group in children for child in group if isinstance(child, dict | list)]
    return depth


def _tables(rows: list[dict[str, Any]]) -> Iterator[pa.Table]:
    if (count := len({key for row in rows for key in row})) > MOST_COLUMNS:
        raise InputError(f"{count:,} different keys is over the limit of {MOST_COLUMNS:,} columns")
    # In pieces, which bounds the cells made for objects that share few keys.
    size = max(2**22 // max(count, 1), 1)
    for start in range(0, len(rows), size):
        yield to_table(rows[start : start + size])
