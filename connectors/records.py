"""Decoded records as tables of bounded size."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import pyarrow as pa

from streamot.tables.rows import to_table

#: A table with over `_FEW_CELLS` cells is split unless at least the share `_LEAST_FILLED` of them have values.
_FEW_CELLS, _LEAST_FILLED = 2**16, 1 / 16


def tables_of(records: Sequence[dict[str, Any]]) -> Iterator[pa.Table]:
    """Records that share few keys go into small tables, since each key makes a cell in every row."""
    columns, values = size_of(records)
    if len(records) > 1 and columns * len(records) > max(_FEW_CELLS, values / _LEAST_FILLED):
        for half in (records[: len(records) // 2], records[len(records) // 2 :]):
            yield from tables_of(half)
    elif records:
        yield to_table(records)


def size_of(records: Sequence[Any]) -> tuple[int, int]:
    """The number of distinct keys and the number of values in these dicts, including nested dicts."""
    columns, values = len(set(chain.from_iterable(records))), sum(map(len, records))
    if {dict, list}.isdisjoint(map(type, chain.from_iterable(map(dict.values, records)))):
        return columns, values
    nested = dict[str, list[Any]]()
    for key, value in chain.from_iterable(map(dict.items, records)):
        if type(value) is dict:
            nested.setdefault(key, []).append(value)
        elif type(value) is list and value and type(value[0]) is dict:
            nested.setdefault(key, []).extend(each for each in value if type(each) is dict)
    sizes = [(columns - len(nested), values), *map(size_of, nested.values())]
    return sum(size[0] for size in sizes), sum(size[1] for size in sizes)
