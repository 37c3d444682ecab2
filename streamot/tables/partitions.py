"""Columns that come from the names of folders, as in shop=a/.

Files are read one after another, so such a column comes in long runs, which any monitor would take for
drift. Models therefore use one only if the user names it.
"""

from collections.abc import Collection, Mapping
from typing import Any

import pyarrow as pa

from .rows import is_positional
from .values import match_names

_MARK = {b"streamot": b"partition"}


def with_partitions(table: pa.Table, values: Mapping[str, Any]) -> pa.Table:
    for name, value in values.items():
        if name not in table.column_names:
            column = pa.repeat(pa.scalar(value, pa.string()), len(table))
            table = table.append_column(pa.field(name, pa.string(), metadata=_MARK), column)
    return table


def partition_columns(table: pa.Table) -> list[str]:
    """The names of the partition columns, which are always a table's last columns."""
    names = []
    for place in reversed(range(table.num_columns)):
        if (field := table.field(place)).metadata != _MARK:
            break
        names.append(field.name)
    return names


def unnamed(partitions: list[str], named: Collection[Any]) -> list[str]:
    """The partition columns that the user has not named."""
    places = match_names([str(name) for name in named if name is not None], partitions)
    return [name for place, name in enumerate(partitions) if place not in places]


def without_partitions(table: pa.Table, named: Collection[Any] = ()) -> pa.Table:
    found = partition_columns(table)
    return table.drop_columns(unnamed(found, named)) if found else table


def keeping_partitions(table: pa.Table, like: pa.Table) -> pa.Table:
    """The table with the partition columns of `like` moved to the end and marked as partitions."""
    for name in reversed(partition_columns(like)):
        column = table[name].cast(pa.string())
        table = table.drop_columns(name).append_column(pa.field(name, pa.string(), metadata=_MARK), column)
    return table


def without_needless_partitions(table: pa.Table, named: Collection[Any]) -> pa.Table:
    """Drop unrequested partition columns from a table of unnamed columns, so that it is still seen as unnamed."""
    found = partition_columns(table) if table.schema.names[:1] == ["0"] else []
    return without_partitions(table, named) if found and is_positional(table.column_names[: -len(found)]) else table


def as_ordinary_columns(table: pa.Table) -> pa.Table:
    return pa.table(table.columns, table.column_names, metadata=table.schema.metadata)
