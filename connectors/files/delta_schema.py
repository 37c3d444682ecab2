"""What a Delta table's schema says of the columns in its files."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from streamot.tables.values import as_text

_PHYSICAL = "delta.columnMapping.physicalName"


class DeltaSchema:
    """`names` has the table's name for each column of its files, which differ under column mapping."""

    def __init__(self, text: str) -> None:
        leaves = list(_leaves(json.loads(text), "", ""))
        self.names = {physical: name for physical, name, _ in leaves}
        self._types = {name: kind for _, name, kind in leaves}
        self._mapped = _PHYSICAL in text

    def renamed(self, table: pa.Table) -> pa.Table:
        """A mapped file may still hold columns that the table has dropped."""
        if not self._mapped:
            return table
        kept = [name for name in table.column_names if name in self.names]
        return table.select(kept).rename_columns([self.names[name] for name in kept])

    def partitions(self, values: dict[str, Any], physical: bool) -> dict[str, str | None]:
        """One text for each value, which the log and the deltalake package spell differently."""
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
            yield *own, kind


def _text(value: Any, kind: Any) -> str | None:
    if value not in (None, "") and kind in ("float", "double"):
        value = np.float32(value) if kind == "float" else float(value)
    return re.sub(r"^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(\.0+)?(Z|\+00:00)?$", r"\1 \2", as_text(value) or "") or None
