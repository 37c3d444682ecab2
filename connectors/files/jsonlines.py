"""Reading JSON objects, each of which is a line, a message or an element of an array."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from streamot.errors import BadRecordError, InputError
from streamot.kernels.jit import Array
from streamot.tables.rows import RECORDS, to_table

from ..cursor import Item
from ..records import size_of, tables_of
from .dialect import MOST_COLUMNS, check_width

_DEEPEST = 32
#: A document of at most this length, in bytes, cannot nest deeply enough to overflow Arrow's stack.
_SURELY_SHALLOW = 400
_TOO_DEEP = f"the object is nested deeper than the limit of {_DEEPEST} levels"
#: What Arrow takes for a number, and Python does not.
_ODD_NUMBER = re.compile(rb"-NaN|Inf(?!inity)|(NaN|Infinity)[^,}\]\s]")
#: From this size up, a float64 cannot hold every whole number exactly.
_INEXACT = 2.0**53
#: Arrow's parser is skipped if the objects, together or singly, have over this multiple of the first object's keys.
_MORE_KEYS = 4


def is_comment(line: bytes | bytearray) -> bool:
    return line.lstrip().startswith((b"//", b"/*", b"#"))


def read_json_lines(chunks: Iterator[bytes]) -> Iterator[Item]:
    for chunk in chunks:
        yield from parse_json([line for line in chunk.splitlines() if line.strip()])


def parse_json(documents: Sequence[bytes]) -> Iterator[Item]:
    """One row or one `BadRecordError` for each document, in order."""
    if documents and (table := parse_all_at_once(*_laid_end_to_end(documents))) is not None:
        yield table
    else:
        yield from _one_by_one(documents)


def _one_by_one(documents: Sequence[bytes]) -> Iterator[Item]:
    rows: list[Any] = []
    for document in documents:
        try:
            rows.append(_decode(document))
        except BadRecordError as error:
            yield from _tables(rows)
            yield error
            rows = []
    yield from _tables(rows)


def _laid_end_to_end(documents: Sequence[bytes]) -> tuple[Array, Array]:
    return np.frombuffer(b"".join(documents), np.uint8), np.cumsum([0, *map(len, documents)])


def _as_lines(data: Array, ends: Array) -> pa.Buffer:
    """With a line break after each document, so that a string that one leaves open cannot run into the next."""
    documents = pa.Array.from_buffers(pa.large_binary(), len(ends) - 1, [None, pa.py_buffer(ends), pa.py_buffer(data)])
    lines = pc.binary_join_element_wise(documents, *(pa.scalar(each, pa.large_binary()) for each in (b"", b"\n")))
    return lines.buffers()[2][: len(data) + len(documents)]


def parse_all_at_once(data: Array, ends: Array) -> pa.Table | None:
    """Parse with Arrow, or return None if that might differ from `_decode`. Document i is data[ends[i]:ends[i+1]]."""
    lengths, count = np.diff(ends), len(ends) - 1
    # A row for each document is only certain if each is one object.
    if lengths.min() < 2 or (data[ends[:-1]] != ord("{")).any() or (data[ends[1:] - 1] != ord("}")).any():
        return None
    data, ends = data[ends[0] : ends[-1]], ends - ends[0]
    # Deep nesting overflows Arrow's stack. `data | 32` maps "[" to "{", so this counts both opening brackets.
    if (
        lengths.max() > _SURELY_SHALLOW
        and np.add.reduceat((data | 32) == ord("{"), ends[:-1], dtype=int).max() > _SURELY_SHALLOW / 2
    ):
        return None
    try:
        # Arrow allocates a column for every key, so objects whose keys never repeat must not reach it whole.
        samples = [_decode(data[ends[i] : ends[i + 1]].tobytes()) for i in range(0, count, count // 16 + 1)]
        if size_of(samples)[0] > _MORE_KEYS * (usual := size_of(samples[:1])[0]) or usual > MOST_COLUMNS:
            return None
        if lengths.max() > _SURELY_SHALLOW:
            colons = np.add.reduceat(data == ord(":"), ends[:-1], dtype=int)
            if colons.max() > _MORE_KEYS * colons[0] + _SURELY_SHALLOW:
                return None
        text = _as_lines(data, ends)
        options = pyarrow.json.ReadOptions(use_threads=False, block_size=len(text) + 1)
        parsed = pyarrow.json.read_json(pa.BufferReader(text), options)
        if not all(_matches_decode(each, text, 1) for column in parsed.columns for each in column.chunks):
            return None
        table = to_table(parsed)
        # Arrow turns text that looks like a date into a timestamp, but only if all of this batch does.
        if dates := [field.name for field in table.schema if pa.types.is_timestamp(field.type)]:
            if any("." in name for name in dates):
                return None
            as_text = pyarrow.json.ParseOptions(pa.schema([(name, pa.string()) for name in dates]))
            table = to_table(pyarrow.json.read_json(pa.BufferReader(text), options, as_text)).select(table.column_names)
        table.validate(full=True)
    except (pa.ArrowException, InputError, UnicodeError):
        return None
    return table.replace_schema_metadata(RECORDS) if len(table) == count and table.num_columns else None


def _matches_decode(values: pa.Array, text: pa.Buffer, depth: int) -> bool:
    """Whether `_decode` would give the same values as Arrow did. The caller deals with top-level dates."""
    if pa.types.is_nested(values.type):
        inner = values.flatten() if pa.types.is_struct(values.type) else [values.flatten()]
        return depth < _DEEPEST and all(_matches_decode(each, text, depth + 1) for each in inner)
    if not pa.types.is_floating(values.type):
        return depth == 1 or not pa.types.is_timestamp(values.type)
    odd = pc.drop_null(values).to_numpy() if values.null_count else values.to_numpy()
    odd = odd[~(np.abs(odd) < _INEXACT)]
    return not odd.size or not (np.isfinite(odd).any() or _ODD_NUMBER.search(memoryview(text).cast("B")))


def _decode(document: bytes) -> dict[str, Any]:
    record = _as_record(_parse(document))
    # A key and its value take at least four bytes.
    if len(document) > 4 * MOST_COLUMNS and (count := size_of([record])[0]) > MOST_COLUMNS:
        raise BadRecordError(f"{count:,} keys is over the limit of {MOST_COLUMNS:,} columns")
    return record


def _parse(document: bytes | bytearray) -> Any:
    try:
        try:
            return orjson.loads(document)
        except orjson.JSONDecodeError:
            # Python's own parser also takes NaN and Infinity, which Python's own writer produces.
            return json.loads(document, object_pairs_hook=_with_whole_keys)
    except RecursionError:
        raise BadRecordError(_TOO_DEEP) from None
    except json.JSONDecodeError as error:
        where = f"line {error.lineno:,}, " if "\n" in error.doc.strip() else ""
        if not (rest := error.doc[error.pos :].strip()) or error.msg.startswith("Unterminated"):
            cause = "it ends too soon; is it cut short?" if error.doc.strip() else "it is empty"
        elif is_comment(rest[:2].encode(errors="replace")):
            cause = "JSON allows no comments"
        else:
            cause = f"{error.msg.removesuffix(' at')} at {where}character {error.colno:,}"
            # A word or a number that the end cut off.
            cause += "; is it cut short?" if re.fullmatch(r"[\w.+-]*", rest) else ""
        raise BadRecordError(f"not valid JSON: {cause}") from None
    except ValueError as error:
        raise BadRecordError(f"not valid JSON: {getattr(error, 'reason', 'a number has too many digits')}") from None


def _with_whole_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Raise `UnicodeError` for a key with a lone surrogate, which cannot be a column name."""
    "".join(key + " " for key, _ in pairs).encode()
    return dict(pairs)


def _as_record(value: Any) -> dict[str, Any]:
    if isinstance(value, list) and not any(isinstance(item, dict | list) for item in value):
        value = {str(i): item for i, item in enumerate(value)}
    if not isinstance(value, dict):
        raise BadRecordError(f"wanted one JSON object, got a {type(value).__name__}")
    if _depth(value) > _DEEPEST:
        raise BadRecordError(_TOO_DEEP)
    return value


def _depth(value: Any) -> int:
    depth, level = 0, [value]
    while level and depth <= _DEEPEST:
        children = (item.values() if isinstance(item, dict) else item for item in level)
        depth, level = depth + 1, [child for group in children for child in group if isinstance(child, dict | list)]
    return depth


def _tables(rows: list[dict[str, Any]]) -> Iterator[pa.Table]:
    check_width(len(set(chain.from_iterable(rows))), "different keys")
    return tables_of(rows)
