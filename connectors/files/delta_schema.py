"""What a Delta table's schema says of the columns in its files."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from streamot.errors import InputError
from streamot.tables.values import as_text

_PHYSICAL, _ID, _MODE = (f"delta.columnMapping.{each}" for each in ("physicalName", "id", "mode"))


class DeltaSchema:
    """`names` maps each column's name in the files to its name in the table. They differ under column mapping."""

    def __init__(self, text: str, configuration: Mapping[str, str]) -> None:
        leaves, self._mode = list(_leaves(json.loads(text), "", "")), configuration.get(_MODE, "none").lower()
        if self._mode not in ("none", "name", "id"):
            raise InputError(f"cannot read a Delta table that uses column mapping by {self._mode!r:.40}")
        self.names = {name if self._mode == "none" else physical: name for physical, name, _ in leaves}
        self._types = {name: field["type"] for _, name, field in leaves}
        self._by_id = {str(field.get("metadata", {}).get(_ID)).encode(): name for _, name, field in leaves}

    def renamed(self, table: pa.Table) -> pa.Table:
        """Rename a file's columns to the table's. Under column mapping, those that the table dropped are left out."""
        ids = [(field.metadata or {}).get(b"PARQUET:field_id") for field in table.schema]
        names = [
            self._by_id.get(number) if self._mode == "id" and number else self.names.get(name)
            for name, number in zip(table.column_names, ids, strict=True)
        ]
        if names and not any(names):
            raise InputError(f"the file has none of the table's columns, under column mapping by {self._mode!r}")
        if self._mode == "none":
            return table
        return table.select([place for place, name in enumerate(names) if name]).rename_columns(
            list(filter(None, names))
        )

    def partitions(self, values: dict[str, Any], physical: bool) -> dict[str, str | None]:
        """Partition values as canonical text, since the log and the deltalake package format them differently."""
        named = {self.names.get(name, name) if physical else name: value for name, value in values.items()}
        return {name: _text(value, self._types.get(name)) for name, value in named.items()}


def _leaves(struct: dict[str, Any], physical: str, logical: str) -> Iterator[tuple[str, str, Any]]:
    for field in struct["fields"]:
        own, kind = (
            (physical + field.get("metadata", {}).get(_PHYSICAL, field["name"]), logical + field["name"]),
            field["type"],
        )
        if isinstance(kind, dict) and kind["type"] == "struct":
            yield from _leaves(kind, f"{own[0]}.", f"{own[1]}.")
        else:
            yield *own, field


def _text(value: Any, kind: Any) -> str | None:
    if value not in (None, "") and kind in ("float", "double"):
        value = np.float32(value) if kind == "float" else float(value)
    return re.sub(r"^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(\.0+)?(Z|\+00:00)?$", r"\1 \2", as_text(value) or "") or None
