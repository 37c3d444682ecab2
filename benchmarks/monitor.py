"""DriftMonitor's speed beside river's ADWIN, and the cost of fitting it."""

from functools import partial

import common
import numpy as np
from river import drift

import streamot

RANDOM = np.random.default_rng(0)


def long_reference():
    seconds, _ = common.timed(lambda: streamot.DriftMonitor(RANDOM.normal(size=(100_000, 8)) for _ in range(100)))
    return seconds, common.peak_megabytes()


def fitting():
    reference = RANDOM.normal(size=(5000, 8))
    fit = common.seconds(partial(streamot.DriftMonitor, reference))
    before, (seconds, peak) = common.peak_megabytes(), long_reference()
    fitted, rows = streamot.DriftMonitor(reference), RANDOM.normal(size=(3 * 10**6, 8))
    yield fit, common.seconds(lambda: fitted.clone().update_many(rows)), seconds, peak - before


def rates():
    rows, fitted = RANDOM.normal(size=(10**6, 8)), streamot.DriftMonitor(RANDOM.normal(size=(5000, 8)), seed=0)
    some = rows[:100_000].tolist()

    def adwin():
        detectors = [drift.ADWIN() for _ in range(8)]
        for row in some:
            for detector, value in zip(detectors, row, strict=False):
                detector.update(value)

    def one_by_one():
        update = fitted.clone().update
        for row in some:
            update(row)

    drifted = rows + np.eye(8)[0]
    works = (lambda own=own: fitted.clone().update_many(own) for own in (rows, drifted))
    many, in_drift, single, peer = common.in_turns(*works, one_by_one, adwin)
    found = {
        "`update_many`": len(rows) / many,
        "The same, in drift": len(rows) / in_drift,
        "`update`": len(some) / single,
    }
    found["river, an ADWIN a column"] = len(some) / peer
    return [(name, rate, found["`update_many`"] / rate) for name, rate in found.items()]


def growth():
    for count, d in [(200_000, 8), (2_000_000, 8), (200_000, 80), (20_000, 800)]:
        reference, rows = RANDOM.normal(size=(5000, d)), RANDOM.normal(size=(count, d))
        fit, monitor = common.timed(partial(streamot.DriftMonitor, reference))
        seconds, _ = common.timed(partial(monitor.update_many, rows))
        yield count, d, fit, count / seconds, len(streamot.to_bytes(monitor)) / 1000


if __name__ == "__main__":
    common.show_machine("river")
    header = ["Fit 5,000 rows, s", "Monitor 3 million, s", "Fit 10 million, s", "Its extra memory, MB"]
    common.show("Fitting, d = 8", header, fitting())
    common.show("Monitoring, d = 8", ["Detector", "Rows a second", "`update_many` is faster by"], rates())
    common.show("Growth", ["Rows", "d", "Fit, s", "Rows a second", "State, kB"], growth())
