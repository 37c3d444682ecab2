"""Decoding Avro values in Confluent's wire format."""

import io
import math
from collections.abc import Callable, Sequence
from datetime import UTC, timedelta
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

from streamot.errors import BadRecordError
from streamot.extras import import_extra
from streamot.tables.times import EPOCH

#: The header's length, indexed by its magic byte: 0 is followed by a schema's id, and 1 by its GUID.
_HEADERS = (5, 17)
#: Schema ids are sequential, so their first byte stays below this. JSON in UTF-16 has a larger byte in that position.
_FIRST_ID_BYTE = 8
#: The prefix for our own readers of logical types, so that registering them does not affect other users of fastavro.
_OURS = "streamot:"


def _big_decimal(data: bytes, *_: Any) -> Decimal:
    """The bytes hold two Avro values: the digits as bytes, and the scale as an int."""
    read, stream = import_extra("fastavro", "avro", "Avro").schemaless_reader, io.BytesIO(data)
    return Decimal(f"{int.from_bytes(read(stream, 'bytes'), signed=True)}e{-read(stream, 'int')}")


#: The logical types of Avro 1.12 that fastavro does not read.
_NEWER: dict[str, Callable[..., Any]] = {
    "fixed-uuid": lambda data, *_: str(UUID(bytes=data)),
    "long-timestamp-nanos": lambda count, *_: EPOCH.replace(tzinfo=UTC) + timedelta(microseconds=count // 1000),
    "long-local-timestamp-nanos": lambda count, *_: EPOCH + timedelta(microseconds=count // 1000),
    "bytes-big-decimal": _big_decimal,
}


def header_of(data: bytes) -> bytes:
    """A message's Confluent header, or empty bytes if it has none."""
    framed = len(data) > 1 and (data[0] == 1 or (data[0] == 0 and data[1] < _FIRST_ID_BYTE))
    return data[: _HEADERS[data[0]]] if framed and len(data) >= _HEADERS[data[0]] else b""


def readable(schema: Any) -> Any:
    """A writer's schema without the parts that a reader does not need and could fail on.

    These are defaults, and invalid logical types, which the Avro specification says to ignore.
    """
    if isinstance(schema, list):
        return [readable(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    inner = ("type", "fields", "items", "values")
    kept = {key: readable(value) if key in inner else value for key, value in schema.items() if key != "default"}
    logical, kind = kept.pop("logicalType", None), kept.get("type")
    readers = import_extra("fastavro", "avro", "Avro").read.LOGICAL_READERS
    if logical == "decimal":
        precision, scale = kept.get("precision"), kept.get("scale", 0)
        digits = math.log10(2) * (8 * kept["size"] - 1) if kind == "fixed" else math.inf
        if type(precision) is type(scale) is int and 0 <= scale <= precision <= digits and precision:
            return kept | {"logicalType": logical}
    elif read := _NEWER.get(f"{kind}-{logical}") or (logical != "uuid" and readers.get(f"{kind}-{logical}")):
        readers[f"{kind}-{_OURS}{logical}"] = partial(_or_blank, read)
        return kept | {"logicalType": f"{_OURS}{logical}"}
    return kept


def _or_blank(read: Callable[..., Any], *arguments: Any) -> Any:
    """A value out of range, such as a timestamp that stands for "never", becomes a blank."""
    try:
        return read(*arguments)
    except (OverflowError, ValueError):
        return None


class AvroReader:
    """Reads the messages of one schema, which may use the `named` types that fastavro has parsed."""

    def __init__(self, header: bytes, number: str, schema: Any, named: dict[str, Any]) -> None:
        fastavro = import_extra("fastavro", "avro", "Avro")
        self._header, self._number, self._read = len(header), number, fastavro.schemaless_reader
        # Only a record schema carries its named types along, so any other schema is wrapped in a one-field record.
        self._wrapped = not (isinstance(schema, dict) and schema.get("type") == "record")
        wrapper = {"type": "record", "name": "streamot_value", "fields": [{"name": "value", "type": schema}]}
        self._schema = fastavro.parse_schema(wrapper if self._wrapped else schema, named)

    def __call__(self, message: bytes) -> Any:
        return self.many(message, [len(message)])[0]

    def many(self, data: bytes, ends: Sequence[int]) -> list[Any]:
        """Decode concatenated messages, given the offset at which each one ends."""
        stream, values, read, schema = io.BytesIO(data), [], self._read, self._schema
        for end in ends:
            stream.seek(self._header, io.SEEK_CUR)
            try:
                values.append(read(stream, schema))
            except Exception as error:
                # Bytes that do not fit the schema raise errors of many kinds.
                raise BadRecordError(f"not valid Avro of schema {self._number} ({type(error).__name__})") from None
            if left := end - stream.tell():
                raise BadRecordError(f"not valid Avro of schema {self._number}: {left:,} bytes are left over")
        return [each["value"] for each in values] if self._wrapped else values
