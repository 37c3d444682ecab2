"""Avro values behind Confluent's header."""

import io
from collections.abc import Sequence
from typing import Any

from streamot.errors import BadRecordError
from streamot.extras import import_extra

#: The bytes before a value: a zero, and the id of its schema.
HEADER = 5


class AvroReader:
    """Reads the messages of one schema, as fastavro has parsed it."""

    def __init__(self, number: int, schema: Any) -> None:
        self._number, self._schema = number, schema
        self._read = import_extra("fastavro", "avro", "Avro").schemaless_reader

    def __call__(self, message: bytes) -> Any:
        return self.many(message, [len(message)])[0]

    def many(self, data: bytes, ends: Sequence[int]) -> list[Any]:
        """The values of messages that lie end to end."""
        stream, values, read, schema = io.BytesIO(data), [], self._read, self._schema
        for end in ends:
            stream.seek(HEADER, io.SEEK_CUR)
            try:
                values.append(read(stream, schema))
            except Exception as error:
                # Bytes that do not fit the schema raise errors of many kinds.
                raise BadRecordError(f"not valid Avro of schema {self._number} ({type(error).__name__})") from None
            if left := end - stream.tell():
                raise BadRecordError(f"not valid Avro of schema {self._number}: {left:,} bytes are left over")
        return values
