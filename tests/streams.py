"""Streams that never change, and changes to make to them."""

import numpy as np
import pyarrow as pa
from helpers import ar1
from scipy import signal


def _mixing(random, n):
    slow = np.column_stack([ar1(random, n, 1, c) for c in (0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, -0.5)])
    return slow @ np.random.default_rng(0).normal(size=(8, 8))


def _leading(random, n):
    leader = ar1(random, n + 21, 1, 0.5)[:, 0]
    return np.column_stack([leader[lag : lag + n] for lag in range(0, 24, 3)]) + 0.4 * random.normal(size=(n, 8))


def _cycle(random, n, period):
    angles = 2 * np.pi * (np.arange(n)[:, None] + random.integers(period)) / period + np.arange(4)
    waves = np.column_stack([np.sin(angles[:, :3]) * [1, 2, 3], np.sign(np.sin(angles[:, 3] + 0.01)), np.zeros((n, 4))])
    return waves + random.normal(size=(n, 8))


def _mixed_table(random, n):
    held = np.maximum.accumulate(np.where(random.random(n) < 0.2, np.arange(n), 0))
    numbers = random.normal(size=(4, n))
    return pa.table(
        {
            "price": np.exp(numbers[0]),
            "age": pa.array(numbers[1], mask=random.random(n) < 0.05),
            "refund": np.maximum(numbers[2] - 1.5, 0),
            "flag": numbers[3] + numbers[0] > 2,
            "country": np.array(list("abcdefgh"))[np.minimum(random.geometric(0.5, n), 8) - 1],
            "device": random.choice(["phone", "desk", "tablet"], n, p=[0.6, 0.3, 0.1])[held],
        }
    )


STEADY = {
    "independent": lambda random, n: random.normal(size=(n, 8)),
    "AR(1) 0.5": lambda random, n: ar1(random, n, 8, 0.5),
    "AR(1) 0.9": lambda random, n: ar1(random, n, 8, 0.9),
    "AR(1) 0.95": lambda random, n: ar1(random, n, 8, 0.95),
    "mixing columns": _mixing,
    "leading columns": _leading,
    "moving average": lambda random, n: signal.lfilter(np.ones(10), 1, random.normal(size=(n + 9, 8)), axis=0)[9:],
    "skewed": lambda random, n: random.lognormal(size=(n, 8)),
    "skewed, slow": lambda random, n: np.exp(ar1(random, n, 8, 0.9)),
    "heavy tails": lambda random, n: random.standard_t(2.5, (n, 8)),
    "heavy tails, slow": lambda random, n: signal.lfilter([1], [1, -0.9], random.standard_t(3, (n + 99, 8)), axis=0)[
        99:
    ],
    "counts": lambda random, n: random.poisson([0.05, 0.2, 0.5, 1, 2, 5, 20, 100], (n, 8)),
    "counts, slow": lambda random, n: random.poisson(3 * np.exp(0.5 * ar1(random, n, 8, 0.9))),
    "cycle of 48": lambda random, n: _cycle(random, n, 48),
    "cycle of 500": lambda random, n: _cycle(random, n, 500),
    "mixed table": _mixed_table,
}


def changed(name, random, n):
    """Eight standard normal columns after one of six changes."""
    rows = random.normal(size=(n, 8))
    if name == "mean":
        rows[:, 0] += 0.5
    elif name in ("spread", "shrink"):
        rows *= 1.2 if name == "spread" else 0.8
    elif name == "corr":
        rows[:, 1] = 0.8 * rows[:, 0] + 0.6 * rows[:, 1]
    elif name == "mode":
        moved = random.random(n) < 0.1
        rows[moved] = 0.3 * rows[moved] + [2.5, 2.5, 0, 0, 0, 0, 0, 0]
    elif name == "shape":
        rows[:, 0] = random.choice([-0.95, 0.95], n) + 0.312 * rows[:, 0]
    return rows


CHANGES = ["mean", "spread", "shrink", "corr", "mode", "shape"]
