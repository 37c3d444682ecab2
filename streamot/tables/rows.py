"""The forms in which callers give rows, and their conversion to Arrow."""

import time
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, repeat
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from ..errors import InputError
from .values import as_text, plain

#: A dict or a 1-D sequence.
Row: TypeAlias = Any
#: A 2-D array, a list of rows, an Arrow table or batch, a pandas or Polars frame, or a source.
Rows: TypeAlias = Any

#: Marks tables made of records, where an absent key is a blank and not a missing column.
RECORDS = {b"streamot": b"records"}
#: Tables are concatenated into over `_MANY_CELLS` cells only if they supply the share `_LEAST_FILLED` of those cells.
_MANY_CELLS, _LEAST_FILLED = 2**23, 1 / 8
_LISTS = {kind.id for kind in (pa.list_(pa.null()), pa.large_list(pa.null()), pa.list_(pa.null(), 1))}
_VIEWS = (pa.string_view(), pa.binary_view(), pa.list_view(pa.null()), pa.large_list_view(pa.null()))
_STRUCT = pa.struct([]).id
_UNUSUAL = {*_LISTS, *(kind.id for kind in _VIEWS), pa.run_end_encoded(pa.int32(), pa.null()).id}


def is_table(rows: Any) -> bool:
    """Whether `rows` is an Arrow table or batch, or a data frame."""
    # A lazy frame warns when it is asked for its columns.
    known = isinstance(rows, pa.Table | pa.RecordBatch) or hasattr(rows, "collect_schema")
    return known or (hasattr(rows, "columns") and hasattr(rows, "dtypes"))


def is_source(rows: Any) -> bool:
    """Whether `rows` is what `streamot.read` gives: a stream of tables."""
    return hasattr(rows, "identity") and hasattr(rows, "position") and not is_table(rows)


def count_rows(rows: Rows) -> int:
    return len(to_table(rows) if is_named(rows) else rows)


def is_named(rows: Rows) -> bool:
    if isinstance(rows, list | tuple):
        return bool(rows) and isinstance(rows[0], Mapping)
    if isinstance(rows, np.ndarray):
        return rows.dtype.names is not None
    return is_table(rows) or isinstance(rows, Mapping) or is_source(rows)


def to_table(rows: Rows) -> pa.Table:
    """Rows as an Arrow table with nested fields under dotted names. Unnamed columns are "0", "1", ..."""
    if isinstance(rows, pa.Table):
        table = rows
    elif isinstance(rows, pa.RecordBatch):
        table = pa.Table.from_batches([rows])
    elif is_table(rows):
        table = _from_frame(rows)
    elif is_source(rows):
        table = concatenate([*map(to_table, rows)] or [pa.table({})])
    elif isinstance(rows, Mapping):
        table = _from_columns(rows)
    elif isinstance(rows, np.ndarray) and rows.dtype.names:
        table = _from_columns({name: rows[name] for name in rows.dtype.names})
    elif is_named(rows):
        table = from_records(rows)
    else:
        table = _from_columns(dict(enumerate(to_matrix(rows).T)))
    while (kinds := table.schema.types) and _STRUCT in [kind.id for kind in kinds]:
        table = _flattened(table)
    for place, kind in enumerate(kinds):
        if kind.id in _UNUSUAL and (usual := _usual_type(kind)) != kind:
            chunks = [_converted(chunk, usual) for chunk in table.column(place).chunks]
            table = table.set_column(place, table.column_names[place], pa.chunked_array(chunks, usual))
    names = table.schema.names
    # Pandas writes the unnamed index of a filtered frame as such a column.
    if indexes := [name for name in names if name.startswith("__index_level_")]:
        table = table.drop_columns(indexes)
    if len(set(names)) < len(names):
        raise InputError("the name is used by two columns", column=next(n for n in names if names.count(n) > 1))
    return table


def _flattened(table: pa.Table) -> pa.Table:
    """Flatten one level of structs. A field "id" of "user" merges with a column "user.id", whose value wins."""
    own, flat = table.column_names, table.flatten()
    if not flat.num_columns:
        # Records that hold only empty objects are rows all the same.
        return pa.table({"": pa.nulls(len(table))}, metadata=table.schema.metadata)
    if len(set(flat.column_names)) == flat.num_columns or len(set(own)) < len(own):
        return flat
    return _merged(list(zip(own, table.columns, strict=True))).replace_schema_metadata(table.schema.metadata)


def _merged(named: list[tuple[str, pa.Array]]) -> pa.Table:
    """A table of these columns and their structs' fields, in which any with the same name are merged."""
    columns = dict[Hashable, Any]()
    for name, column in sorted(named, key=lambda pair: pair[1].type.id == _STRUCT):
        flat = pa.table({name: column}).flatten()
        for field, values in zip(flat.column_names, flat.columns, strict=True):
            if field in columns:
                earlier = columns[field] if isinstance(columns[field], list) else columns[field].to_pylist()
                values = [new if old is None else old for old, new in zip(earlier, values.to_pylist(), strict=True)]
            columns[field] = values
    return _from_columns(columns)


def _usual_type(kind: pa.DataType) -> pa.DataType:
    """The plain type for a view or run-end-encoded type (from Polars, say), which Arrow cannot take or filter."""
    if pa.types.is_run_end_encoded(kind):
        return _usual_type(kind.value_type)
    if pa.types.is_list_view(kind) or pa.types.is_large_list_view(kind):
        return pa.large_list(_usual_type(kind.value_type))
    if kind.id in _LISTS and (inner := _usual_type(kind.value_type)) != kind.value_type:
        return pa.large_list(inner)
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_usual_type(field.type)) for field in kind])
    return {pa.string_view().id: pa.large_string(), pa.binary_view().id: pa.large_binary()}.get(kind.id, kind)


def _converted(column: pa.Array, usual: pa.DataType) -> pa.Array:
    if pa.types.is_run_end_encoded(column.type):
        runs = np.searchsorted(column.run_ends, column.offset + np.arange(len(column)), side="right")
        return _converted(column.values, usual).take(runs)
    return pa.array(column.to_pylist(), usual) if pa.types.is_nested(usual) else column.cast(usual)


def to_matrix(rows: Rows, width: int | None = None) -> np.ndarray[Any, Any]:
    """Unnamed rows as a 2-D array, of objects unless all values are numbers."""
    try:
        matrix = np.asarray(rows)
    except ValueError:
        matrix = np.array(rows, dtype=object)
    if matrix.dtype.kind not in "biufO":
        matrix = np.array(rows, dtype=object)
    if np.ma.is_masked(rows):
        matrix = np.where(np.ma.getmaskarray(rows), np.nan, matrix)
    if matrix.ndim == 0 and isinstance(rows, Iterable):
        raise InputError(f"wanted a batch of rows, got a {type(rows).__name__}; streamot.run feeds a source to a model")
    if matrix.shape == (0,):
        return np.empty((0, width or 0))
    if matrix.ndim == 1 and matrix.dtype == object and all(hasattr(row, "__len__") for row in matrix):
        wanted = width or len(matrix[0])
        if ragged := [i for i, row in enumerate(matrix) if len(row) != wanted]:
            raise InputError(f"wanted shape ({wanted},), got shape ({len(matrix[ragged[0]])},)", ragged)
    if matrix.ndim == 1 and width == 1:
        return matrix[:, None]
    if matrix.ndim != 2 or width not in (None, matrix.shape[1]):
        raise InputError(f"wanted rows of shape (n, {width or 'columns'}), got shape {matrix.shape}")
    return matrix


def as_batch(row: Row, width: int | None) -> Rows:
    """One row as a batch of one. A bare number is a row with one column."""
    if isinstance(row, Mapping):
        return [row]
    if hasattr(row, "to_dict") and getattr(row, "ndim", None) == 1:
        return [row.to_dict()]
    if is_table(row):
        shape = row.shape
    else:
        values = np.atleast_1d(row if isinstance(row, np.ndarray) else np.array(row, dtype=object))
        shape = values.shape
        if len(shape) == 1 and width in (None, shape[0]):
            return values[None]
    raise InputError(f"wanted one row, of shape ({width or 'columns'},), got shape {shape}")


def is_batch(item: Any) -> bool:
    return is_table(item) or (isinstance(item, np.ndarray) and (item.ndim == 2 or item.dtype.names is not None))


def gather(items: Iterable[Any], size: int = 4096) -> Iterator[Rows]:
    """Batches from an iterable of rows, of batches, or of river's (features, target) pairs."""
    rows: list[Row] = []
    since = time.monotonic()
    for item in items:
        if is_batch(item):
            if rows:
                yield rows
            yield item
            rows = []
            continue
        if isinstance(item, tuple) and len(item) > 1 and isinstance(item[0], Mapping):
            item = item[0]
        # Copied, because generators often refill one object.
        rows.append(dict(item) if isinstance(item, Mapping) else list(item) if np.ndim(item) else [item])
        # The time limit keeps a slow live stream from waiting for a full batch.
        if len(rows) >= size or time.monotonic() - since > 0.1:
            yield rows
            rows, since = [], time.monotonic()
    if rows:
        yield rows


def is_positional(names: Sequence[str]) -> bool:
    """Whether these are the names that `to_table` gives to unnamed columns."""
    return all(name == str(i) for i, name in enumerate(names))


def concatenate(tables: Sequence[pa.Table]) -> pa.Table:
    """Join tables by column name. A column whose types disagree becomes text."""
    _check_filled(tables)
    try:
        return pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException:
        names = dict.fromkeys(name for table in tables for name in table.column_names)
        columns: dict[Hashable, list[Any]] = {name: [] for name in names}
        for table in tables:
            for name, values in columns.items():
                values.extend(table[name].to_pylist() if name in table.column_names else [None] * len(table))
        return _from_columns(columns)


def _check_filled(tables: Sequence[pa.Table]) -> None:
    """Each key of any record makes a cell in every row, so keys that never repeat would take memory without bound."""
    rows = sum(map(len, tables))
    if rows * sum(table.num_columns for table in tables) > _MANY_CELLS:
        names = list(dict.fromkeys(name for table in tables for name in table.column_names))
        if rows * len(names) > max(
            _MANY_CELLS, sum(len(table) * table.num_columns for table in tables) / _LEAST_FILLED
        ):
            raise InputError(
                f"{rows:,} rows have {len(names):,} different keys, such as {names[-1]!r:.60}, and most of those are "
                "in few rows; a map whose keys do not repeat cannot be read as columns, so leave it out"
            )


def rows_at(table: pa.Table, places: Any) -> pa.Table:
    """A copy of some rows, in plain types. The table can then be freed."""
    return pa.table([plain(column).take(places) for column in table.columns], table.column_names)


def to_ipc(table: pa.Table) -> bytes:
    """A table as an Arrow IPC stream, for state that must hold rows of any types."""
    table = pa.table([plain(column) for column in table.columns], table.column_names)
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def from_ipc(data: Any) -> pa.Table:
    return pa.ipc.open_stream(pa.py_buffer(data)).read_all()


def from_records(records: Sequence[Mapping[Any, Any]]) -> pa.Table:
    plain = set(map(type, records)) == {dict}
    if not plain and (others := [i for i, record in enumerate(records) if not isinstance(record, Mapping)]):
        raise InputError(f"wanted a dict like the other rows, got {type(records[others[0]]).__name__}", others)
    keys = dict.fromkeys(chain.from_iterable(records))
    if not keys:
        # A table needs a column to have a length.
        return pa.table({"": pa.nulls(len(records))}, metadata=RECORDS)
    columns = {
        key: list(map(dict.get, records, repeat(key))) if plain else [record.get(key) for record in records]  # type: ignore[arg-type]
        for key in keys
    }
    return _from_columns(columns).replace_schema_metadata(RECORDS)


def _from_frame(frame: Any) -> pa.Table:
    import narwhals

    try:
        wrapped = narwhals.from_native(frame)
        wrapped = wrapped.collect() if isinstance(wrapped, narwhals.LazyFrame) else wrapped
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot read this frame: {error}") from None
    columns = {}
    for name in wrapped.columns:
        column = wrapped.get_column(name)
        try:
            columns[name] = values = column.to_arrow()
            # Categories may be any objects, such as the intervals of `pandas.cut`.
            if pa.types.is_dictionary(values.type) and isinstance(values.type.value_type, pa.ExtensionType):
                columns[name] = [as_text(value) for value in column.to_list()]
        except pa.ArrowException:
            columns[name] = column.to_list()
    return _from_columns(columns)


def _from_columns(columns: Mapping[Hashable, Any]) -> pa.Table:
    if not all(hasattr(values, "__len__") and not isinstance(values, str) for values in columns.values()):
        raise InputError("wanted a batch of rows, got a single row")
    if len({len(values) for values in columns.values()}) > 1:
        raise InputError("the columns differ in length")
    named = [(str(key), column) for key, values in columns.items() for column in _to_columns(values)]
    if len(named) > len(columns):
        return _merged(named)
    return pa.Table.from_arrays([column for _, column in named], [name for name, _ in named])


def _to_columns(values: Any) -> list[pa.Array]:
    """One column; or two, where some values are dicts and others are not."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return [values]
    if isinstance(values, np.ndarray) and values.ndim > 1:
        values = list(values)
    try:
        return [pa.array(values, from_pandas=True)]
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        pass
    if any(nested := [isinstance(value, Mapping) for value in values]):
        fields = from_records([value if own else {} for value, own in zip(values, nested, strict=True)])
        others = [None if own else value for value, own in zip(values, nested, strict=True)]
        return [fields.to_struct_array(), *(_to_columns(others) if any(each is not None for each in others) else ())]
    # Mixed types become text. Each value is checked later against what its column should hold.
    if all(value is None or isinstance(value, list | np.ndarray) for value in values):
        return [pa.array([None if value is None else [as_text(item) for item in value] for value in values])]
    return [pa.array([as_text(value) for value in values], pa.string())]


def declared_categories(table: pa.Table) -> list[str]:
    return [each.name for each in table.schema if pa.types.is_dictionary(each.type)]
