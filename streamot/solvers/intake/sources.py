"""Sources as arguments: read in batches, and shuffled, in bounded memory."""

import tempfile
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.jit import Array
from ...tables.rows import Rows, concatenate, is_named, is_source, to_matrix, to_table
from .weights import is_sequence, row_weights

#: Rows per batch. Two streams alternate in batches, and the queues can hold a batch however wide the rows are.
BATCH = 4096
#: The size in bytes of each run of points that is shuffled in memory.
_RUN_BYTES = 2**25


def batches(rows: Rows, weights: Any, name: str) -> Iterator[tuple[Rows, Any]]:
    """Batches of BATCH rows of a source or of any other rows, each with its part of the weights."""
    if rows is None:
        return
    if is_sequence(weights):
        weights = row_weights(name, weights, len(weights))
    done = 0
    for batch in _even_batches(rows if is_source(rows) else [to_table(rows) if is_named(rows) else to_matrix(rows)]):
        if is_sequence(weights) and done + len(batch) > len(weights):
            raise InputError(f"{name} has {len(weights):,} weights, but there are more rows")
        yield batch, weights[done : done + len(batch)] if is_sequence(weights) else weights
        done += len(batch)
    if is_sequence(weights) and done < len(weights):
        raise InputError(f"{name} has {len(weights):,} weights, but there are {done:,} rows")


def _even_batches(tables: Iterable[Rows]) -> Iterator[Rows]:
    rest = None
    for table in tables:
        table = table if rest is None else concatenate([rest, table])
        whole = len(table) // BATCH * BATCH
        yield from (table[start : start + BATCH] for start in range(0, whole, BATCH))
        rest = table[whole:] if whole < len(table) else None
    if rest is not None:
        yield rest


def in_batch(error: InputError, number: int) -> InputError:
    """The error of one of the `batches`, with its rows counted from the start of the source."""
    return InputError(error.cause, [number * BATCH + row for row in error.rows], error.column)


def shuffled(parts: Iterable[Array], width: int, seed: int) -> Iterator[Array]:
    """All the points in a random order. Runs of them are shuffled and set aside on disk, and then dealt out evenly."""
    random, size, runs = np.random.default_rng(seed), 8 * width, list[tuple[int, int]]()
    with tempfile.SpooledTemporaryFile(_RUN_BYTES) as file:
        for run in _runs(parts):
            runs.append((file.tell(), len(run)))
            try:
                file.write(random.permutation(run).tobytes())
            except OSError as error:
                raise InputError(
                    f"cannot shuffle the rows in {tempfile.gettempdir()}: {error.strerror}; "
                    "point TMPDIR at a folder with room"
                ) from None
        for turn in range(turns := len(runs)):
            dealt = bytearray()
            for start, count in runs:
                first, last = count * turn // turns, count * (turn + 1) // turns
                file.seek(start + first * size)
                dealt += file.read((last - first) * size)
            yield random.permutation(np.frombuffer(dealt).reshape(-1, width))


def _runs(parts: Iterable[Array]) -> Iterator[Array]:
    run, size = list[Array](), 0
    for part in parts:
        run.append(part)
        if (size := size + part.nbytes) >= _RUN_BYTES:
            yield np.concatenate(run)
            run, size = [], 0
    if size:
        yield np.concatenate(run)
