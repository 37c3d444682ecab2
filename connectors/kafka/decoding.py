"""From message values to tables."""

import json
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate, groupby, pairwise
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamot.errors import BadRecordError, InputError
from streamot.tables.rows import is_batch, to_table

from ..cursor import IDLE, Item
from ..files.columnar import checked
from ..files.formats import ARROW_FILE, ARROW_STREAM, DAMAGE
from ..files.jsonlines import parse_all_at_once, parse_json
from ..records import tables_of
from .avro import header_of
from .messages import OFFSET, PARTITION, TIMESTAMP, Messages
from .registry import Registry

#: Turns a message's bytes into a row, a list of rows or a table, or into None to skip the message.
Decoder: TypeAlias = Callable[[bytes], Any]
#: The length in bytes of an Arrow IPC stream's prefix (a marker and its schema's length), and its end-of-stream marker.
_PREFIX, _END_OF_STREAM = 8, ARROW_STREAM + bytes(4)
#: The bytes of a Java long.
_LONG = 8


@dataclass(frozen=True)
class Decoded:
    """Whole messages and their content. `counts` is the number of rows in each message, or None if each has one."""

    item: Item
    messages: Messages
    counts: Sequence[int] | None = None

    def find(self, row: int) -> tuple[int, int]:
        """The index of the message that holds a row, and the row's index within that message."""
        if self.counts is None:
            return row, 0
        starts = [0, *accumulate(self.counts)]
        index = bisect_right(starts, row) - 1
        return index, row - starts[index]

    def place(self, index: int) -> list[int]:
        """A message's partition and offset."""
        return self.messages.facts[index, [PARTITION, OFFSET]].tolist()

    def split(self, count: int) -> tuple["Decoded", "Decoded"]:
        """The first messages, and the rest."""
        table: pa.Table = self.item
        rows = count if self.counts is None else sum(self.counts[:count])
        return (
            Decoded(table[:rows], self.messages[:count], self.counts and self.counts[:count]),
            Decoded(table[rows:], self.messages[count:], self.counts and self.counts[count:]),
        )


@dataclass(frozen=True)
class Decoding:
    """`timestamp` and `key` name the columns, if any, that receive each message's timestamp and key."""

    decoder: Decoder | None = None
    registry: Registry | None = None
    timestamp: str | None = None
    key: str | None = None

    def decode(self, messages: Messages) -> Iterator[Decoded]:
        for decoded in self._values(messages):
            yield self._with_metadata(decoded) if isinstance(decoded.item, pa.Table) and decoded.item else decoded

    def _values(self, messages: Messages) -> Iterator[Decoded]:
        if self.decoder is None and len(messages) > 1 and (decoded := self._all_at_once(messages)):
            yield from decoded
            return
        results, start = [self._one(value) for value in messages.values.to_pylist()], 0
        # Consecutive messages of one format become one table, since the model has a fixed overhead per table.
        for form, group in groupby(results, type):
            run = list(group)
            own, start = messages[start : start + len(run)], start + len(run)
            if form is bytes:
                yield from _one_row_each(map(self._explained, parse_json(run)), own)
            elif form is dict:
                yield from _one_row_each(tables_of(run), own)
            elif form is pa.Table:
                for alike in (list(group) for _, group in groupby(run, lambda table: table.schema)):
                    yield from _checked(alike, own[: len(alike)])
                    own = own[len(alike) :]
            else:
                yield from (Decoded(error, own[place : place + 1]) for place, error in enumerate(run))

    def _all_at_once(self, messages: Messages) -> list[Decoded] | None:
        """The fast path for valid messages that all have one format."""
        first = messages.values[0].as_py() or b""
        if first.startswith(ARROW_STREAM):
            return [decoded] if (decoded := _from_arrow_streams(messages, first)) else None
        if header_of(first):
            return list(_one_row_each(tables_of(self._from_avro(messages, first) or []), messages))
        return None if (table := parse_all_at_once(*messages.laid_out())) is None else [Decoded(table, messages)]

    def _explained(self, item: Item) -> Item:
        if self.registry and isinstance(item, BadRecordError) and item.cause.startswith("not valid JSON"):
            return BadRecordError(f"{item.cause}. Nor does it name a schema; ids in a message's headers are not read")
        return item

    def _from_avro(self, messages: Messages, first: bytes) -> list[Any] | None:
        if self.registry and _all(pc.starts_with(messages.values, header_of(first))):
            data, ends = messages.laid_out()
            with suppress(BadRecordError):
                if reader := self.registry.reader(first):
                    rows = reader.many(data[ends[0] : ends[-1]].tobytes(), (ends[1:] - ends[0]).tolist())
                    return rows if set(map(type, rows)) == {dict} else None
        return None

    def _one(self, value: bytes | None) -> Any:
        """Decode one message to a table, a dict, bytes of JSON, or a `BadRecordError`."""
        if value is None:
            return BadRecordError("the message is a tombstone: it has no value")
        if self.decoder:
            return _by_decoder(self.decoder, value)
        if header_of(value):
            return self._framed(value)
        if not value.startswith((ARROW_STREAM, ARROW_FILE)):
            return bytes(value)
        try:
            return (pa.ipc.open_stream if value.startswith(ARROW_STREAM) else pa.ipc.open_file)(value).read_all()
        except DAMAGE as error:
            return _damaged(error)

    def _framed(self, value: bytes) -> Any:
        rest = value[len(header_of(value)) :]
        if self.registry is None:
            if rest.startswith(b'{"') and value.endswith(b"}"):
                return rest
            return BadRecordError("the message is in Confluent's framing; give the registry with --schema-registry")
        try:
            if (read := self.registry.reader(value)) is None:
                return rest
            return row if isinstance(row := read(value), dict) else {"value": row}
        except BadRecordError as error:
            return error

    def _with_metadata(self, decoded: Decoded) -> Decoded:
        table: pa.Table = decoded.item
        columns = {}
        if self.timestamp:
            stamps = decoded.messages.facts[:, TIMESTAMP].copy()
            columns[self.timestamp] = pa.array(stamps, pa.timestamp("ms", "UTC"), mask=stamps < 0)
        if self.key:
            keys = decoded.messages.keys.combine_chunks().dictionary_encode()
            columns[self.key] = pa.array(map(self._key_text, keys.dictionary.to_pylist()), pa.string()).take(
                keys.indices
            )
        for name, values in columns.items():
            if decoded.counts is not None:
                values = values.take(np.repeat(np.arange(len(values)), decoded.counts))
            table = (table.drop_columns(name) if name in table.column_names else table).append_column(name, values)
        return replace(decoded, item=table)

    def _key_text(self, key: bytes) -> str:
        """A message's key as text. One that is not printable, such as a Java long, is written in hexadecimal."""
        if self.registry and any(header := header_of(key)):
            with suppress(BadRecordError, ValueError):
                value = read(key) if (read := self.registry.reader(key)) else json.loads(key[len(header) :])
                # A long can start like a Confluent header, and its other bytes can decode by chance.
                if len(key) != _LONG or self.registry.serves_keys(key):
                    return "/".join(map(str, value.values())) if isinstance(value, dict) else str(value)
        with suppress(UnicodeError):
            if (text := key.decode()).isprintable():
                return text
        return f"0x{key.hex()}"


def _all(truths: pa.ChunkedArray) -> bool:
    return bool(pc.all(truths.fill_null(False)).as_py())


def _from_arrow_streams(messages: Messages, first: bytes) -> Decoded | None:
    """Decode all the messages as one stream. None unless each holds one batch with the schema of the `first`."""
    start, (data, ends) = first[: _PREFIX + int.from_bytes(first[4:_PREFIX], "little")], messages.laid_out()
    alike = pc.and_(pc.starts_with(messages.values, start), pc.ends_with(messages.values, _END_OF_STREAM))
    if not _all(alike) or np.diff(ends).min() <= len(start) + _PREFIX:
        return None
    bodies = (data.data[begin + len(start) : end - _PREFIX] for begin, end in pairwise(ends.tolist()))
    joined, batches = pa.BufferReader(b"".join([start, *bodies, _END_OF_STREAM])), []
    try:
        reader = pa.ipc.open_stream(joined)
        for end in (len(start) + np.cumsum(np.diff(ends) - len(start) - _PREFIX)).tolist():
            batches.append(reader.read_next_batch())
            if joined.tell() != end:
                return None
        table = checked(pa.Table.from_batches(batches)).combine_chunks()
    except (*DAMAGE, ValueError, StopIteration):
        return None
    return Decoded(table, messages, [len(batch) for batch in batches])


def _one_row_each(items: Iterable[Item], messages: Messages) -> Iterator[Decoded]:
    start = 0
    for item in items:
        end = start + (1 if isinstance(item, BadRecordError) else len(item))
        yield Decoded(item, messages[start:end])
        start = end


def _by_decoder(decoder: Decoder, value: bytes) -> Any:
    try:
        rows = decoder(value)
        if rows is None or isinstance(rows, Mapping):
            return IDLE if rows is None else dict(rows)
        many = is_batch(rows) or not len(rows) or (hasattr(rows[0], "__len__") and not isinstance(rows[0], str))
        return to_table(rows if many else [rows])
    except Exception as error:
        return BadRecordError(f"the decoder raised {type(error).__name__}: {str(error)[:120]}")


def _damaged(error: Exception) -> BadRecordError:
    return BadRecordError(f"not valid Arrow IPC ({' '.join(str(error).split())[:120]})")


def _checked(tables: Sequence[pa.Table], messages: Messages) -> Iterator[Decoded]:
    """Tables of one schema, checked together, and one by one only if that fails."""
    try:
        yield Decoded(checked(pa.concat_tables(tables)).combine_chunks(), messages, [len(table) for table in tables])
    except (*DAMAGE, InputError) as error:
        if len(tables) == 1:
            yield Decoded(_damaged(error), messages)
        else:
            for i in range(len(tables)):
                yield from _checked(tables[i : i + 1], messages[i : i + 1])
