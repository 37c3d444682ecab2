"""Choosing the columns that hold a row's point and its weight. Other columns pass through."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..kernels.jit import Array
from ..tables.columns import listing
from ..tables.partitions import as_ordinary_columns, without_partitions
from ..tables.points import Layout, check_weights
from ..tables.values import list_width, locate, match_names, missing_column, parse_numbers, plain, to_numbers

log = logging.getLogger("streamot")
#: Names of numeric columns that are ids, not measurements. pandas writes its index without a name.
_IDS = re.compile(r"(?i:(.*[_ .-])?id|index|unnamed: ?0|)|.*[a-z](Id|ID)")
#: The number of leading rows from which a column's kind is inferred.
_SAMPLE_ROWS = 1000


@dataclass
class Coordinates:
    """Without `names`, the coordinates are the first table's numeric columns, except ids and those to `ignore`."""

    names: Sequence[str] | None = None
    ignore: Sequence[str] = ()
    weights: str | None = None

    def follow(self, layout: Layout | None) -> None:
        """If the model knows its columns' names, they override `names`."""
        self.names = (layout and layout.names) or self.names

    def places(self, table: pa.Table) -> list[int]:
        found = table.column_names
        if self.names is None:
            self.names = self._numeric(without_partitions(table))
            log.info("the points are in the columns %s", listing(self.names, 12))
        places = match_names(self.names, found)
        if None in places:
            raise missing_column(self.names[places.index(None)], found)
        return [place for place in places if place is not None]

    def points(self, table: pa.Table) -> pa.Table:
        return as_ordinary_columns(table.select(self.places(table)))

    def split(self, table: pa.Table) -> tuple[pa.Table, Array | None]:
        """The points, and the rows' weights."""
        if self.weights is None:
            return self.points(table), None
        weights = to_numbers(table.column(*locate([self.weights], table.column_names)), self.weights)
        try:
            return self.points(table), check_weights("a weight", weights, len(table))
        except InputError as error:
            raise InputError(error.cause, error.rows, self.weights if error.column is None else error.column) from None

    def _numeric(self, table: pa.Table) -> list[str]:
        found = table.column_names
        apart = match_names([*self.ignore, *filter(None, [self.weights])], found)
        names = [
            name
            for place, name in enumerate(found)
            if place not in apart and not is_id(name) and _is_numeric(plain(table.column(place)[:_SAMPLE_ROWS]))
        ]
        if not names:
            raise InputError(f"none of the columns {listing(found)} holds numbers; name the coordinates with --columns")
        return names


def is_id(name: str) -> bool:
    return bool(_IDS.fullmatch(name))


def _is_numeric(column: pa.Array) -> bool:
    """A column with a few bad values counts as numeric, so that they are reported and it is not silently dropped."""
    if list_width(column):
        return True
    if pa.types.is_temporal(column.type) or pa.types.is_boolean(column.type) or pa.types.is_nested(column.type):
        return False
    numbers, unreadable = parse_numbers(column)
    return bool(np.count_nonzero(~np.isnan(numbers)) >= max(len(unreadable), 1))
