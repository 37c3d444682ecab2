"""The first `monitor` on a machine that has compiled nothing, beside the second."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import common
import numpy as np
from helpers import write_csv


def seconds(cache, *arguments):
    command = [sys.executable, "-m", "streamot", *map(str, arguments)]
    run = partial(subprocess.run, command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, capture_output=True, check=True)
    return common.timed(run)[0]


def lines(folder):
    rows = np.random.default_rng(0).normal(size=(10_000, 8))
    rows[8000:, 0] += 1
    monitor = (
        "monitor",
        write_csv(f"{folder}/today", rows[5000:]),
        "--reference",
        write_csv(f"{folder}/good", rows[:5000]),
    )
    first, second = np.min(
        [[seconds(f"{folder}/{turn}", *monitor) for _ in range(2)] for turn in range(3)], axis=0
    ).tolist()
    yield first, second, first / second, seconds(f"{folder}/image", "compile"), seconds(f"{folder}/image", *monitor)


if __name__ == "__main__":
    common.use_cores(None)
    common.show_machine()
    with tempfile.TemporaryDirectory() as folder:
        common.show(
            "Seconds", ["First run", "Second", "Ratio", "`streamot compile`", "First run after that"], lines(folder)
        )
