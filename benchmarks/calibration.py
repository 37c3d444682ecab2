"""Measured rows between false alarms, over the promise. Arguments choose the promises to measure."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import common
import numpy as np
from streams import STEADY

import streamot


def ratio(kind, every, options):
    """All rows over all alarms, on several references."""
    rows = alarms = 0
    for seed in range(options.references):
        random = np.random.default_rng([seed, every])
        with warnings.catch_warnings(action="ignore", category=streamot.StreamotWarning):
            monitor = streamot.DriftMonitor(STEADY[kind](random, options.reference_rows), every, seed)
        length = min(options.length * every, options.longest)
        rows += length
        alarms += sum(event.kind == "drift" for event in monitor.update_many(STEADY[kind](random, length)))
    return f"{rows / every / alarms:.2f} ({alarms})" if alarms else f"over {rows / every:.0f} (0)"


def line(kind, options):
    return kind, *(ratio(kind, every, options) for every in options.every)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("every", nargs="*", type=int, default=[1000, 10_000, 100_000])
    parser.add_argument("--references", type=int, default=8)
    parser.add_argument("--reference-rows", type=int, default=5000)
    parser.add_argument("--length", type=int, default=30, help="of each stream, in promises")
    parser.add_argument("--longest", type=int, default=1_500_000, help="the most rows in a stream")
    parser.add_argument("--kinds", nargs="*", default=list(STEADY))
    options = parser.parse_args()
    common.use_cores(None)
    with ProcessPoolExecutor() as pool:
        lines = pool.map(line, options.kinds, [options] * len(options.kinds))
        title = f"Run length over the promise (alarms counted), references of {options.reference_rows:,} rows"
        common.show(title, ["Stream", *(f"{every:,}" for every in options.every)], lines)
