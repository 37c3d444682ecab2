"""The monitor on kinds of stream that its margins were not set on: false alarms, and one lasting fault in each."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import common
import numpy as np
import pandas as pd
from scipy import signal

import streamot

REFERENCE, STREAM, EVERY, SEEDS = 40_000, 400_000, 100_000, 4


def volatile(random, n):
    """Returns whose volatility comes in spells (GARCH)."""
    returns, variance = random.standard_t(6, (n, 3)) / 1.22, np.ones(3)
    for row in returns:
        row *= np.sqrt(variance)
        variance = 0.03 + 0.09 * row**2 + 0.88 * variance
    return pd.DataFrame(returns, columns=["x", "b", "c"]), lambda rows: rows.x + 0.3


def regimes(random, n):
    """A machine that switches among three modes, and stays in each for about 300 rows."""
    mode = random.integers(3, size=n)[np.cumsum(random.random(n) < 1 / 200)]
    rows = {
        "x": random.normal(np.array([0, 2, 5])[mode]),
        "b": random.gamma(2 + mode),
        "mode": np.array([*"abc"])[mode],
    }
    return pd.DataFrame(rows), lambda rows: rows.x + 4


def queue(random, n):
    """Waiting times at a server that is busy 85% of the time, and time-outs when they are long."""
    size = random.exponential(0.85, n)
    walk = np.cumsum(size - random.exponential(1, n))
    wait = walk - np.minimum.accumulate(np.minimum(walk, 0))
    return pd.DataFrame({"x": size, "wait": wait, "timed_out": wait > 25}), lambda rows: rows.x * 1.15


def weblog(random, n):
    """Requests by the clock: paths by Zipf's law, a crawler's bursts, and an hourly job."""
    days = np.cumsum(random.exponential(1 / 4000, n))
    crawling = signal.lfilter(np.ones(25), 1, random.random(n) < 1 / 2000) > 0
    job, evening = days * 24 % 1 < 0.05, np.cos(2 * np.pi * (days - 0.85))
    rows = {
        "ts": pd.Timestamp("2026-03-02") + pd.to_timedelta(days, "D"),
        "x": random.lognormal(7 + 0.4 * evening + job, 1.2),
        "path": np.char.add(
            "/p", np.where(crawling, random.integers(3000, size=n), random.zipf(1.5, n) % 3000).astype(str)
        ),
        "status": np.where(random.random(n) < 0.01 + 0.3 * crawling, "missing", "ok"),
    }
    return pd.DataFrame(rows), lambda rows: rows.x * 1.3


def fleet(random, n):
    """Twenty devices that report in turn, each with its own level, in steps of a half, and now and then not at all."""
    device = np.arange(n) % 20
    silent = signal.lfilter(np.ones(60), 1, random.random(n) < 1 / 3000) > 0
    reading = np.round(2 * random.normal(np.sin(device) * 3, 1)) / 2
    rows = {"x": np.where(silent, np.nan, reading), "device": np.char.add("d", device.astype(str))}
    return pd.DataFrame(rows), lambda rows: rows.x + 0.5


def long_memory(random, n):
    """Noise with as much power in each octave as in the next (1/f), of the kind that no reference outlasts."""
    spectrum = np.fft.rfft(random.normal(size=(n, 2)), axis=0) / np.sqrt(np.arange(1, n // 2 + 2))[:, None]
    rows = pd.DataFrame(np.fft.irfft(spectrum, n, axis=0), columns=["x", "b"])
    return rows, lambda later: later.x + 3 * rows.x.std()


def line(kind):
    warnings.simplefilter("ignore")
    alarms, delays, events = 0, [], []
    for seed in range(SEEDS):
        rows, fault = kind(np.random.default_rng(seed), REFERENCE + STREAM)
        monitor = streamot.DriftMonitor(rows[:REFERENCE], EVERY, seed, time_column="ts" if "ts" in rows else None)
        alarms += sum(event.kind == "drift" for event in monitor.clone().update_many(rows[REFERENCE:]))
        monitor.update_many(rows[REFERENCE : REFERENCE + 5000])
        later = rows[REFERENCE + 5000 : REFERENCE + 55_000]
        found = [
            e.row - 5000
            for e in monitor.update_many(later.assign(x=fault(later)))
            if e.kind == "drift" and "x" in e.columns[:2]
        ]
        delays.append(f"{found[0]:,}" if found else "never")
        events.append(len(found))
    return kind.__name__.replace("_", " "), alarms, "; ".join(delays), max(events)


if __name__ == "__main__":
    common.use_cores(None)
    header = [
        "Stream",
        f"False alarms ({SEEDS * STREAM // EVERY} promised)",
        "Rows to name the fault",
        "Most events for it",
    ]
    with ProcessPoolExecutor() as pool:
        common.show(
            "Other kinds of stream",
            header,
            pool.map(line, [volatile, regimes, queue, weblog, fleet, long_memory]),
        )
