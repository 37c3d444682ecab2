"""streamot demo."""

from argparse import Namespace
from threading import Event

import numpy as np
import pyarrow as pa
from river.datasets import Shuttle

from ..drift.monitor import DriftMonitor
from . import parser
from .display import Display
from .running import stream

_REFERENCE, _CHANGE, _REPAIR, _END = 10_000, 12_000, 18_000, 26_000


def main(options: Namespace, display: Display, stop: Event) -> int:
    display.note(
        "sensor readings from a space shuttle (the Statlog Shuttle table, shipped with river). "
        f"From row {_CHANGE:,} to row {_REPAIR:,}, one reading in five is from its anomalous states."
    )
    display.doing("reading the table")
    readings, labels = zip(*Shuttle(), strict=True)
    table, anomalous = pa.Table.from_pylist(list(readings)), np.array(labels, bool)
    normal = np.flatnonzero(~anomalous)
    order = normal[_REFERENCE : _REFERENCE + _END]
    order[_CHANGE:_REPAIR:5] = np.flatnonzero(anomalous)[: (_REPAIR - _CHANGE) // 5]

    display.doing("fitting the reference")
    defaults = Namespace(**vars(parser.build().parse_args(["monitor", "-"])) | vars(options))
    monitor = DriftMonitor(table.take(normal[:_REFERENCE]), defaults.false_alarm_every, defaults.seed)
    stream(table.take(order).to_batches(1000), monitor, defaults, display, stop, {})
    return 0
