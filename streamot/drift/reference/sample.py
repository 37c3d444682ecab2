"""A bounded sample of a reference of any length."""

from collections.abc import Iterable, Mapping
from os import PathLike

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...kernels.jit import Array
from ...tables.rows import Rows, concatenate, gather, is_batch, to_table
from ...tables.values import list_width, plain

#: The sample is made of runs of consecutive rows, which show how each row depends on the last.
_RUN = 2048
_MOST_RUNS, _MOST_VALUES = 32, 2**22


def sample_reference(reference: Rows | Iterable[Rows], name: str = "the reference") -> tuple[pa.Table, Array]:
    """All of a short reference, or evenly spaced runs of a long one; and the number of each row taken."""
    whole = is_batch(reference) or isinstance(reference, Mapping)
    if isinstance(reference, str | bytes | PathLike) or not (whole or isinstance(reference, Iterable)):
        raise InputError("the reference must be rows or an iterable of them; for a file, pass streamot.read(path)")
    runs: dict[int, list[pa.Table]] = {}
    seen, stride, most = 0, 1, 0
    for batch in [reference] if whole else gather(reference):
        # An array is converted a run at a time, which costs nothing for the runs left out.
        rows = batch if isinstance(batch, np.ndarray) else to_table(batch)
        start = 0
        while start < len(rows):
            run, end = seen // _RUN, min(start + _RUN - seen % _RUN, len(rows))
            if run % stride == 0:
                # `take` copies, so that the batch can be freed.
                piece = to_table(rows[start:end])
                piece = pa.table([plain(c).take(np.arange(end - start)) for c in piece.columns], piece.column_names)
                most = most or _most_runs(piece)
                runs.setdefault(run, []).append(piece)
                if len(runs) > most:
                    stride *= 2
                    runs = {index: pieces for index, pieces in runs.items() if index % stride == 0}
            seen, start = seen + end - start, end
    if not runs:
        raise InputError(f"{name} is empty")
    table = concatenate([piece for pieces in runs.values() for piece in pieces])
    return table, (_RUN * np.array(list(runs))[:, None] + np.arange(_RUN)).ravel()[: len(table)]


def _most_runs(table: pa.Table) -> int:
    width = sum(max(list_width(plain(column)), 1) for column in table.columns)
    return int(np.clip(_MOST_VALUES // (_RUN * max(width, 1)), 3, _MOST_RUNS))
