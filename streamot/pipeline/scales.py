"""The kinds and scales of a file's columns, from all of it, so that the order of its rows does not matter."""

from collections.abc import Iterator
from contextlib import closing, suppress

import numpy as np
import pyarrow as pa

from ..drift.reference.ordering import shuffled, sorted_by
from ..drift.reference.sample import read_reference
from ..errors import BadRecordError, InputError, warn
from ..solvers.continuous.standardiser import without_column
from ..tables.embedding import Embedding, fit_embedding
from ..tables.partitions import without_partitions
from .protocols import Source

_BATCH = 65_536


def scales_of(source: Source, time_column: str | None) -> Embedding | None:
    """None if the source has faults, which the run will then meet and name."""

    def tables() -> Iterator[pa.Table]:
        with closing(source):
            source.open(None)
            while True:
                with suppress(BadRecordError):
                    if (table := source.read(_BATCH, 1.0)) is None:
                        return
                    yield without_column(without_partitions(table, ()), time_column)

    try:
        reference = read_reference(tables(), source.identity)
        # In its order, a sorted column would pass for a counter.
        if sorted_by(reference.sample, []):
            reference = shuffled(reference, np.random.default_rng(0))
        embedding, notices = fit_embedding(reference.sample, reference.declared)
    except InputError:
        return None
    for notice in notices:
        warn(notice)
    return embedding
