"""What a first pass over a file shows: its columns' kinds and scales, and the format of its times."""

from collections.abc import Generator
from contextlib import closing, suppress

import numpy as np
import pyarrow as pa

from ..drift.reference.ordering import shuffled, sorted_by
from ..drift.reference.sample import read_reference
from ..errors import BadRecordError, InputError, warn
from ..tables.embedding import Embedding, fit_embedding
from ..tables.partitions import without_partitions
from ..tables.rows import RECORDS, is_positional
from ..tables.summaries import TextSettings
from ..tables.time_column import TimeColumn
from ..tables.values import match_names, to_labels
from ..tables.wall_clock import WallClock
from .protocols import Source
from .signals import interruptible

_BATCH = 65_536
#: The most times sampled from each batch while their format is still ambiguous.
_TIMES_KEPT = 1000


def tables_of(source: Source) -> Generator[pa.Table]:
    with closing(source):
        source.open(None)
        while True:
            with suppress(BadRecordError):
                if (table := source.read(_BATCH, 1.0)) is None:
                    return
                yield table


def columns_only_in(x: Source, y: Source) -> list[str]:
    """The columns of x that y lacks. Empty if they share no name, or if y has records, whose keys may come and go."""
    try:
        with closing(tables_of(x)) as first, closing(tables_of(y)) as second:
            own, other = (next(filter(None, each), None) for each in (first, second))
    except InputError:
        return []
    if (
        not (own and other)
        or other.schema.metadata == RECORDS
        or any(is_positional(each.column_names) for each in (own, other))
    ):
        return []
    names = without_partitions(own, ()).column_names
    lacking = [name for name, at in zip(names, match_names(names, other.column_names), strict=True) if at is None]
    return lacking if len(lacking) < len(names) else []


@interruptible()
def clock_of(source: Source, time: TimeColumn) -> WallClock | None:
    """How a file writes its times, from as many of its rows as it takes to be sure. None if they cannot be read."""
    kept, reading = list[pa.Array](), None
    with suppress(InputError):
        for table in filter(None, tables_of(source)):
            times = time.require(table)
            if (reading := time.reading(times)).wall and not reading.doubtful:
                return reading.wall
            kept.append(to_labels(times)[:: len(times) // _TIMES_KEPT + 1])
        reading = time.reading(pa.concat_arrays(kept)) if kept else None
    if reading and reading.wall and reading.doubtful:
        warn(reading.words)
    return reading.wall if reading else None


@interruptible()
def scales_of(source: Source, time: TimeColumn | None, text: TextSettings) -> Embedding | None:
    """The embedding that standardises a source. None if it has errors, which the run will then report."""
    try:
        tables = (without_partitions(table, ()) for table in tables_of(source))
        reference = read_reference(map(time.without, tables) if time else tables, source.identity)
        # Shuffle sorted rows, because a sorted column would be mistaken for a counter.
        if sorted_by(reference.sample, []):
            reference = shuffled(reference, np.random.default_rng(0))
        embedding, notices = fit_embedding(reference.sample, reference.declared, text)
    except InputError:
        return None
    for notice in notices:
        warn(notice)
    return embedding
