"""The first rows of a stream, kept until they show what its columns are like."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..kernels.jit import Array
from ..storage.schemas import saved
from .rows import concatenate, declared_categories, from_ipc, is_positional, to_ipc


@saved("WarmUp")
@dataclass(frozen=True)
class WarmUp:
    """Rows kept until they make a reference, as Arrow IPC streams; and the columns `declared` as categories."""

    pieces: list[Array] = field(default_factory=list)
    rows: int = 0
    declared: list[str] = field(default_factory=list)

    def extended(self, table: pa.Table) -> "WarmUp":
        if self.pieces and is_positional(table.column_names):
            names = from_ipc(self.pieces[0]).column_names
            if table.num_columns != len(names):
                raise InputError(f"wanted rows of shape (n, {len(names)}), got shape {table.shape}")
            table = table.rename_columns(names)
        declared = sorted({*self.declared, *declared_categories(table)})
        if len(self.pieces) >= 16:
            return WarmUp(declared=declared).extended(concatenate([self.table(), table]))
        return WarmUp([*self.pieces, np.frombuffer(to_ipc(table), np.uint8)], self.rows + len(table), declared)

    @property
    def schema(self) -> pa.Schema | None:
        """The schema of the latest rows."""
        return from_ipc(self.pieces[-1]).schema if self.pieces else None

    def table(self) -> pa.Table:
        return concatenate([from_ipc(piece) for piece in self.pieces])

    def without(self, rows: Sequence[int]) -> "WarmUp":
        if not rows:
            return self
        return WarmUp(declared=self.declared).extended(self.table().take(np.delete(np.arange(self.rows), rows)))
