"""Fitting a monitor to a source, with faults named by their place in it."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any

import numpy as np
import pyarrow as pa

from ..drift.monitor import DriftMonitor
from ..drift.reference import sample_reference
from ..errors import InputError
from .protocols import BadRecordError, Source

log = logging.getLogger("streamot")


def fit_monitor(source: Source, settings: Mapping[str, Any], skip: bool) -> DriftMonitor:
    skipped: list[str] = []
    count = 0

    def tables() -> Iterator[pa.Table]:
        nonlocal count
        with closing(source):
            source.open(None)
            while True:
                try:
                    table = source.read(65_536, 1.0)
                except BadRecordError as error:
                    if not skip:
                        raise
                    count, skipped[:] = count + 1, skipped or [str(error)]
                    continue
                if table is None:
                    return
                yield table

    sample, rows = sample_reference(tables(), source.identity)
    while True:
        try:
            monitor = DriftMonitor(sample, **settings)
            break
        except InputError as error:
            place = source.identity + ("" if error.row is None else f", row {rows[error.row]}")
            if error.row is None or not skip:
                raise InputError(error.at(place)) from None
            count, skipped[:] = count + len(error.rows), skipped or [error.at(place)]
            keep = np.delete(np.arange(len(sample)), error.rows)
            sample, rows = sample.take(keep), rows[keep]
    if count:
        log.warning("skipped %s bad rows of the reference, such as %s", f"{count:,}", skipped[0])
    return monitor
