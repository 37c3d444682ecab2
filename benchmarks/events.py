"""A net under changes to the monitor: its events on real streams with faults, before and after.

`events.py FILE` records them if the file does not exist. If it does, the events that differ from it are shown.
Rounding differs between processors, so record and compare on one machine.
"""

import json
import sys
import warnings
from pathlib import Path

import common
import numpy as np
from faults import STREAMS, real_stream, with_faults

import streamot

SETTINGS = {"all": {}, "breaks": {"alerts": "breaks"}, "settling": {"settle_after": 2000, "min_distance": 0.2}}


def events():
    for name in STREAMS:
        reference, stream = real_stream(common.data(""), name, 60_000)
        fitted = streamot.DriftMonitor(reference, seed=0, time_column="ts", watch_volume=True)
        for title, settings in SETTINGS.items():
            for seed in range(4):
                monitor = fitted.clone()
                for setting, value in settings.items():
                    setattr(monitor, setting, value)
                rows = with_faults(np.random.default_rng(seed), stream, 4 * seed)
                yield from (f"{name} {title} {seed} {json.dumps(e.to_dict())}" for e in monitor.update_many(rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found, record = list(events()), Path(sys.argv[1])
    if not record.exists():
        record.write_text("\n".join(found))
    before = record.read_text().splitlines()
    changes = [f"{line} (gone)" for line in set(before) - set(found)] + [*set(found) - set(before)]
    print(*sorted(changes), f"{len(found):,} events, of which {len(changes)} are new or gone", sep="\n")
    sys.exit(bool(changes))
