"""Reading Parquet and Arrow files."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from streamot.errors import InputError
from streamot.tables.rows import to_table

from .dialect import check_width
from .text import LONGEST_LINE

#: The approximate limits on a batch: in values, in bytes and in rows.
_VALUES, _BYTES, _ROWS = 2**20, 2**26, 65_536


def checked(batch: pa.RecordBatch | pa.Table) -> pa.Table:
    check_width(batch.num_columns)
    # Arrow trusts the offsets in what it reads, and a damaged one would crash the process.
    batch.validate(full=True)
    return to_table(batch).replace_schema_metadata(None)


def read_parquet(path: str) -> Iterator[pa.Table]:
    from pyarrow.parquet import ParquetFile, read_metadata

    metadata = read_metadata(path)
    check_width(metadata.num_columns)
    size, repeated = _plan(metadata)
    old_times = [each.path for each in metadata.schema if each.physical_type == "INT96"]
    # Nanoseconds, the usual unit for INT96 timestamps, reach only to the year 2262.
    options = {"read_dictionary": repeated, "coerce_int96_timestamp_unit": "us", "page_checksum_verification": True}
    with ParquetFile(path, metadata=metadata, pre_buffer=False, buffer_size=2**20, **options) as file:
        for table in _one_ahead(map(checked, file.iter_batches(size, use_threads=False))):
            for name in (name for name in old_times if name in table.column_names):
                with suppress(pa.ArrowInvalid):
                    table = _with(table, name, table[name].cast(pa.timestamp("ns", table[name].type.tz)))
            yield from _expanded(table, [name for name in repeated if name in table.column_names])


def _plan(metadata: Any) -> tuple[int, list[str]]:
    """The batch size in rows, and the columns to read dictionary-encoded because they may repeat a huge string.

    Writers leave huge strings out of their statistics, so these are the dictionary columns without a min and max.
    """
    size, repeated = _ROWS, set[str]()
    declared = {each.name for each in metadata.schema.to_arrow_schema() if pa.types.is_dictionary(each.type)}
    for group in filter(lambda each: each.num_rows, map(metadata.row_group, range(metadata.num_row_groups))):
        chunks = [group.column(place) for place in range(group.num_columns)]
        values, filled = (sum(getattr(c, name) for c in chunks) for name in ("num_values", "total_uncompressed_size"))
        check_width(values // group.num_rows, "values in a row")
        _check_length(filled // group.num_rows)
        size = min(size, max(_VALUES * group.num_rows // max(values, 1), 64), _BYTES * group.num_rows // max(filled, 1))
        repeated.update(
            chunk.path_in_schema
            for chunk in chunks
            if chunk.physical_type == "BYTE_ARRAY"
            and chunk.has_dictionary_page
            and not (chunk.is_stats_set and chunk.statistics.has_min_max)
        )
    return size, sorted(repeated - declared)


def _check_length(size: int) -> None:
    if size > LONGEST_LINE:
        raise InputError(f"a row expands to {size / 2**20:,.0f} MiB, over the limit of {LONGEST_LINE // 2**20} MiB")


def _expanded(table: pa.Table, names: list[str]) -> Iterator[pa.Table]:
    """The table with these dictionary columns decoded to plain text, in pieces of bounded size."""
    names = [name for name in names if pa.types.is_dictionary(table[name].type)]
    lengths = (
        [pc.max(pc.binary_length(each.dictionary)).as_py() or 0 for each in table[name].chunks] for name in names
    )
    _check_length(longest := sum(max(each, default=0) for each in lengths))
    for start in range(0, len(table), size := _BYTES // max(longest, 1)):
        piece = table[start : start + size]
        for name in names:
            piece = _with(piece, name, piece[name].cast(piece[name].type.value_type))
        yield piece


def _with(table: pa.Table, name: str, column: pa.ChunkedArray) -> pa.Table:
    return table.set_column(table.column_names.index(name), table.field(name).with_type(column.type), column)


def read_arrow_file(path: str) -> Iterator[pa.Table]:
    with pa.memory_map(path) as mapped, pa.OSFile(path) as file:
        # Plain reads free each batch after use, so only a file of huge batches is memory-mapped.
        huge = file.size() > 2**27 * pa.ipc.open_file(file).num_record_batches
        reader = pa.ipc.open_file(mapped if huge else file)
        yield from (checked(reader.get_batch(i)) for i in range(reader.num_record_batches))


def _one_ahead(tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    """Decode the next table on another thread while the model works on this one."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, tables, None)
        while (table := coming.result()) is not None:
            coming = pool.submit(next, tables, None)
            yield table
