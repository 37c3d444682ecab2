"""Rows to detection on six changes, at one false alarm in about 1,000 rows, beside the peers."""

import sys

import common
import numpy as np
from river import drift
from streams import CHANGES, changed

import streamot

#: The least delay of alibi-detect's online MMD (windows 25 and 100) and LSDD (window 50) on each
#: change, at measured run lengths of 680 to 978: one reference of 2,000 rows, 30 runs a cell.
ALIBI_BEST = np.array([76, 32, 40, 192, 102, 650])
LONGEST = 20_000


def stream(change, random):
    return (changed(change, random, 500) for _ in range(LONGEST // 500))


def ours():
    delays = {change: [] for change in ["none", *CHANGES]}
    for seed in range(10):
        random = np.random.default_rng(seed)
        fitted = streamot.DriftMonitor(random.normal(size=(2000, 8)), 1000, seed)
        for change, found in delays.items():
            for _ in range(40):
                monitor = fitted.clone()
                events = (event for rows in stream(change, random) for event in monitor.update_many(rows))
                found.append(next((event.row + 1 for event in events), LONGEST))
    return np.array([np.mean(found) for found in delays.values()])


def first_alarm(make, change, random):
    """One detector for each column. They have no reference, so they first get 2,000 rows of it."""
    detectors = [make() for _ in range(8)]
    for detector in detectors:
        for value in random.normal(size=2000 if not isinstance(detector, drift.KSWIN) else 100).tolist():
            detector.update(value)
    for count, row in enumerate((row for rows in stream(change, random) for row in rows.tolist()), 1):
        for detector, value in zip(detectors, row, strict=True):
            detector.update(value)
            if detector.drift_detected:
                return count
    return LONGEST


def river(make, eager, calm, runs):
    """Delays at the setting, found by bisection, that gives a run length nearest above 1,000."""

    def delay(setting, change):
        random = np.random.default_rng(0)
        return np.mean([first_alarm(lambda: make(setting), change, random) for _ in range(runs)])

    for _ in range(6):
        middle = np.sqrt(eager * calm)
        eager, calm = (middle, calm) if delay(middle, "none") < 1000 else (eager, middle)
    return np.array([delay(calm, change) for change in ["none", *CHANGES]])


def lines():
    mine = ours()
    yield "streamot", *mine.round().astype(int)
    yield "alibi-detect, best of three", "680 to 978", *ALIBI_BEST
    ratios = mine[1:] / ALIBI_BEST
    yield f"streamot over that: geometric mean {np.exp(np.log(ratios).mean()):.2f}", "", *ratios.round(2).tolist()
    if "--alone" not in sys.argv:
        yield "river ADWIN", *river(lambda x: drift.ADWIN(x), 0.999, 0.01, 30).round().astype(int)
        yield "river PageHinkley", *river(lambda x: drift.PageHinkley(threshold=x), 20, 200, 30).round().astype(int)
        yield "river KSWIN", *river(lambda x: drift.KSWIN(x, seed=0), 2e-3, 5e-5, 10).round().astype(int)


if __name__ == "__main__":
    common.show_machine("river")
    common.show("Mean rows to detection", ["Detector", "Run length", *CHANGES], lines())
