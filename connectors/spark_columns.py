"""Passing a Spark frame's columns to Python, so that they read the same as in a local run."""

from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, functions, types

from streamot.tables.wall_clock import WallClock


def column_named(name: str) -> Column:
    """Spark would read a dot in the name as a path."""
    return functions.col(f"`{name.replace('`', '``')}`")


def without_vectors(frame: DataFrame) -> DataFrame:
    """ML vectors, dense or sparse, become arrays."""
    return frame.select(*(_as_array(column_named(each.name), each.dataType).alias(each.name) for each in frame.schema))


def _as_array(column: Column, kind: types.DataType) -> Column:
    if type(kind).__name__ != "VectorUDT":
        return column
    from pyspark.ml.functions import vector_to_array

    return functions.when(column.isNotNull(), vector_to_array(column))


def _leaves(frame: DataFrame) -> Iterator[tuple[str, Column, types.DataType]]:
    def within(name: str, column: Column, kind: types.DataType) -> Iterator[tuple[str, Column, types.DataType]]:
        if not isinstance(kind, types.StructType):
            yield name, column, kind
            return
        for field in kind.fields:
            yield from within(f"{name}.{field.name}", column.getField(field.name), field.dataType)

    for field in frame.schema.fields:
        yield from within(field.name, column_named(field.name), field.dataType)


@dataclass(frozen=True)
class Flattening:
    """Stateful steps get pandas frames, which lose the fields of a null struct and the time zone of a timestamp.

    So structs are sent as separate fields, and the timestamp columns in `instants` as numbers, restored in `zone`.
    """

    names: list[str]
    instants: list[str]
    zone: str
    session_zone: str

    @classmethod
    def of(cls, frame: DataFrame, wall: WallClock | None) -> "Flattening":
        leaves, session_zone = list(_leaves(frame)), str(frame.sparkSession.conf.get("spark.sql.session.timeZone"))
        instants = [name for name, _, kind in leaves if isinstance(kind, types.TimestampType)]
        # A reference without a time zone, as `toPandas` gives, is in the session's zone.
        zone = "UTC" if wall is None else session_zone if wall.as_written and wall.zone == "UTC" else wall.zone
        return cls([name for name, _, _ in leaves], instants, zone, session_zone)

    def columns(self, frame: DataFrame) -> list[Column]:
        return [
            (functions.unix_micros(column) if name in self.instants else _as_array(column, kind)).alias(f"c{place}")
            for place, (name, column, kind) in enumerate(_leaves(frame))
        ]

    def restored(self, table: pa.Table) -> pa.Table:
        """Undo the flattening of a table that has the `columns`, and perhaps more after them."""
        table = table.rename_columns([*self.names, *table.column_names[len(self.names) :]])
        for name in self.instants:
            instants = table[name].cast(pa.int64()).cast(pa.timestamp("us", self.zone))
            table = table.set_column(self.names.index(name), name, instants)
        return table

    def with_zones(self, waiting: pa.Table) -> pa.Table:
        """Rows that were buffered under checkpoint format 1 have their timestamps in the session's local time."""
        for place, field in enumerate(waiting.schema):
            if field.name in self.instants and pa.types.is_timestamp(field.type):
                column = waiting.column(place)
                if field.type.tz is None:
                    column = pc.assume_timezone(column, self.session_zone, ambiguous="earliest", nonexistent="earliest")
                waiting = waiting.set_column(place, field.name, column.cast(pa.timestamp("us", self.zone), safe=False))
        return waiting
