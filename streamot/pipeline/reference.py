"""Fitting a monitor to a source, with errors that say where in the source a bad row is."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..drift.reference.sample import read_reference
from ..errors import BadRecordError, InputError, message_at
from ..kernels.jit import Array
from ..storage.model import core_of
from ..tables.faults import without_bad_rows
from .protocols import Source, tell_time
from .signals import interruptible

log = logging.getLogger("streamot")


@interruptible()
def fit_monitor(source: Source, make: Callable[..., Any], skip: bool) -> Any:
    """`make` builds the monitor from the source's rows, or from none."""
    tell_time(source, core_of(make()))
    skipped: list[tuple[str, int]] = []

    def tables() -> Iterator[pa.Table]:
        with closing(source):
            source.open(None)
            while True:
                try:
                    table = source.read(65_536, 1.0)
                except BadRecordError as error:
                    if not skip:
                        raise
                    skipped[:] = [(skipped[0][0], skipped[0][1] + 1) if skipped else (str(error), 1)]
                    continue
                if table is None:
                    return
                yield table

    reference = read_reference(tables(), source.identity, source)
    reference = replace(reference, unreadable=sum(count for _, count in skipped))

    def reject(error: InputError) -> None:
        message = message_at(error, f"{source.identity}, row {reference.numbers[error.rows[0]]}")
        if not skip:
            raise BadRecordError(message)
        skipped.append((message, len(error.rows)))

    def attempt(places: Array) -> Any:
        try:
            return make(replace(reference.with_sample_rows(places), refused=len(reference.numbers) - len(places)))
        except InputError as error:
            # The monitor names rows by their number in the whole reference.
            rows = np.searchsorted(reference.numbers[places], error.rows).tolist()
            raise InputError(error.cause, rows, error.column) from None

    try:
        monitor, _ = without_bad_rows(attempt, np.arange(len(reference.numbers)), reject)
    except BadRecordError:
        raise
    except InputError as error:
        raise InputError(message_at(error, source.identity)) from None
    if monitor is None:
        raise InputError(f"every row of the reference is bad, such as {skipped[0][0]}")
    if skipped:
        total = sum(count for _, count in skipped)
        log.warning("skipped %s bad rows of the reference, such as %s", f"{total:,}", skipped[0][0])
    return monitor
