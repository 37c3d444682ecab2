"""From message values to tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, TypeAlias

import pyarrow as pa

from streamot.errors import BadRecordError, InputError
from streamot.tables.rows import is_batch, to_table

from ..cursor import IDLE, Item
from ..files.formats import ARROW_FILE, ARROW_STREAM, DAMAGE, checked
from ..files.jsonlines import parse_json
from .merge import Message

#: From a message's bytes to a row, a list of rows or a table; or None to pass the message over.
Decoder: TypeAlias = Callable[[bytes], Any]


@dataclass(frozen=True)
class Decoded:
    """Whole messages and what they hold. `counts` gives each one's rows, unless each has one."""

    item: Item
    messages: Sequence[Message]
    counts: Sequence[int] | None = None


def decode(messages: Sequence[Message], decoder: Decoder | None) -> Iterator[Decoded]:
    def is_json(message: Message) -> bool:
        return (
            decoder is None and message.value is not None and not message.value.startswith((ARROW_STREAM, ARROW_FILE))
        )

    for json, group in groupby(messages, is_json):
        run = list(group)
        if json:
            start = 0
            for item in parse_json([message.value or b"" for message in run]):
                end = start + (1 if isinstance(item, BadRecordError) else len(item))
                yield Decoded(item, run[start:end])
                start = end
        else:
            yield from _joined(run, [_decode_one(message.value, decoder) for message in run])


def _decode_one(value: bytes | None, decoder: Decoder | None) -> Any:
    """A table, a dict, or the fault."""
    if value is None:
        return BadRecordError("the message is a tombstone: it has no value")
    if decoder is None:
        try:
            reader = (pa.ipc.open_stream if value.startswith(ARROW_STREAM) else pa.ipc.open_file)(value)
            return reader.read_all()
        except DAMAGE as error:
            return _damaged(error)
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


def _checked(tables: Sequence[pa.Table], messages: Sequence[Message]) -> Iterator[Decoded]:
    """Tables of one schema, checked together, and one by one only if that fails."""
    try:
        yield Decoded(checked(pa.concat_tables(tables)).combine_chunks(), messages, [len(table) for table in tables])
    except (*DAMAGE, InputError) as error:
        if len(tables) == 1:
            yield Decoded(_damaged(error), messages)
        else:
            for i in range(len(tables)):
                yield from _checked(tables[i : i + 1], messages[i : i + 1])


def _joined(messages: Sequence[Message], results: Sequence[Any]) -> Iterator[Decoded]:
    """Neighbours of one form as one table, since each table costs the model a fixed time."""
    start = 0
    for (form, schema), group in groupby(results, lambda result: (type(result), getattr(result, "schema", None))):
        run = list(group)
        own, start = messages[start : start + len(run)], start + len(run)
        if schema is not None:
            yield from _checked(run, own)
        elif form is dict:
            yield Decoded(to_table(run), own)
        else:
            yield from (Decoded(error, [message]) for error, message in zip(run, own, strict=True))
