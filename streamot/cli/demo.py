"""streamot demo."""

from argparse import Namespace
from threading import Event

import numpy as np
import pyarrow as pa

from ..monitors.single import DriftMonitor
from . import parser
from .display import Display
from .running import stream

_MONDAY, _HOUR = np.datetime64("2026-01-05T00:00:00"), 3600
#: In days from the start: the end of the reference, the end of the stream, and the span of each of the two faults.
_NORMAL, _END, _DISCOUNT, _OUTAGE = 28, 42, (31.5, 33.5), (38.5, 38.625)


def main(options: Namespace, display: Display, stop: Event) -> int:
    display.note("a simulated shop: at night there are fewer orders, and they are smaller and come more from phones")
    random = np.random.default_rng(0)
    display.doing("fitting the reference")
    defaults = Namespace(**vars(parser.build().parse_args(["monitor", "-"])) | vars(options))
    monitor = DriftMonitor(
        orders(random, 0, _NORMAL), "90d", defaults.seed, time_column="time", watch_volume=True, alerts="breaks"
    )
    display.note(
        "watching the next two weeks. Quiet nights are expected, but from noon on 5 February a bug halves all "
        "amounts for two days, and at noon on 12 February most orders are lost for three hours"
    )
    stream(orders(random, _NORMAL, _END).to_batches(1000), monitor, defaults, display, stop, {})
    return 0


def orders(random: np.random.Generator, first: int, last: int) -> pa.Table:
    """Simulate the orders from day `first` up to day `last`, where day 0 is a Monday."""
    days = np.sort(random.uniform(first, last, 6000 * (last - first)))
    daylight = np.sin(np.pi * (days - 1 / 8)) ** 2
    lost = 0.9 * ((days > _OUTAGE[0]) & (days < _OUTAGE[1]))
    kept = random.random(len(days)) < (0.15 + 0.85 * daylight) * (1 - lost)
    days, daylight = days[kept], daylight[kept]
    discount = 0.5 * ((days > _DISCOUNT[0]) & (days < _DISCOUNT[1]))
    return pa.table(
        {
            "time": _MONDAY + (days * 24 * _HOUR).astype("timedelta64[s]"),
            "amount": (random.lognormal(3.2 + 0.6 * daylight, 0.4) * (1 - discount)).round(2),
            "items": 1 + random.poisson(1 + daylight),
            "device": np.where(random.random(len(days)) < 0.8 - 0.4 * daylight, "phone", "desktop"),
            "country": random.choice(["DE", "FR", "NL"], len(days), p=[0.5, 0.3, 0.2]),
        }
    )
