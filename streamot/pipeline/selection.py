"""A source cut down to some of its columns."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from ..errors import InputError, message_at
from ..tables.partitions import as_ordinary_columns
from ..tables.values import locate, match_names
from .protocols import Source


class Selected(Source):
    def __init__(self, source: Source, columns: Sequence[str] | None, ignore: Sequence[str]) -> None:
        self._source, self._columns, self._ignore = source, columns, ignore
        self.identity, self.is_finite = source.identity, source.is_finite
        #: Whether the last table was read, but not handed on.
        self._refused = False

    def read(self, limit: int, wait: float) -> pa.Table | None:
        if not (table := self._source.read(limit, wait)):
            return table
        names = table.column_names
        try:
            chosen = locate(self._columns, names) if self._columns else range(len(names))
        except InputError as error:
            self._refused = True
            raise InputError(message_at(error, self.locate(0))) from None
        ignored = match_names(self._ignore, names)
        table = table.select([place for place in chosen if place not in ignored])
        return as_ordinary_columns(table) if self._columns else table

    def use_time(self, time: Any) -> None:
        self._source.use_time(time)

    def open(self, position: Any) -> None:
        self._source.open(position)

    def position(self) -> Any:
        return self.position_before(0) if self._refused else self._source.position()

    def position_before(self, row: int) -> Any:
        return self._source.position_before(row)

    def is_up(self) -> bool:
        return self._source.is_up()

    def locate(self, row: int) -> str:
        return self._source.locate(row)

    def saved(self) -> None:
        self._source.saved()

    def lag(self) -> int | None:
        return self._source.lag()

    def reads_path(self, path: str) -> bool:
        return self._source.reads_path(path)

    def close(self) -> None:
        self._source.close()
