"""Timing and printing for the benchmarks. Import this first: it pins the process to one core."""

import os
import platform
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


# The tests' closed forms and generators serve the benchmarks too.
sys.path.append(str(Path(__file__).parents[1] / "tests"))


def use_cores(count):
    """Confine every thread of this process, and those it starts later, to `count` cores."""
    for thread in os.listdir("/proc/self/task") if CORES else []:
        os.sched_setaffinity(int(thread), CORES[:count])


use_cores(1)


def seconds(work, repeats=3):
    """The best of several timings, after one run that pays for compilation."""
    work()
    return min(timed(work)[0] for _ in range(repeats))


def in_turns(*works, turns=5):
    """The best time of each, taken in turns so that all see the same machine."""
    times = [[timed(work)[0] for work in works] for _ in range(turns)]
    return [min(column) for column in zip(*times, strict=True)]


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def on_one_core_and_two(work, turns=7):
    """The best time on each, their ratio, and that ratio for a vector kernel that shares nothing.

    The last is well under 2 where the cores are not independent. All are timed in turns.
    """
    import numpy as np

    from streamot.kernels.softmin import sweep
    from streamot.threads import side_by_side

    def sweeps():
        costs, scores = np.zeros((4000, 512), np.float32), np.zeros(512, np.float32)
        for _ in range(300):
            sweep(costs, np.ones(4000), scores, 1.0)

    times = []
    for cores in (1, 2) * turns:
        use_cores(cores)
        times.append([timed(work)[0], timed(lambda: side_by_side([sweeps, sweeps]))[0]])
    use_cores(1)
    (one, bare_one), (two, bare_two) = np.reshape(times, (turns, 2, 2)).min(axis=0).tolist()
    return one, two, one / two, bare_one / bare_two


def peak_megabytes():
    """The process's peak resident memory. Linux only."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def show(title, header, rows):
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = [(f"{c:,.0f}" if abs(c) >= 1000 else f"{c:.3g}") if isinstance(c, float) else str(c) for c in row]
        print(f"| {' | '.join(cells)} |", flush=True)


def show_machine(*packages):
    info = Path("/proc/cpuinfo").read_text() if CORES else ""
    name = info.split("model name")[1].split(":")[1].splitlines()[0].strip() if "model name" in info else ""
    simd = next((flag for flag in ("avx512f", "avx2") if flag in info), platform.machine())
    versions = []
    for package in ("streamot", "numpy", "numba", *packages):
        try:
            versions.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            versions.append(f"{package} absent")
    print(f"{name} ({simd}), {len(CORES)} cores; Python {platform.python_version()}; {', '.join(versions)}")


@contextmanager
def first_release():
    """The environment in which a Python of this one's imports release 029eaf5, taken from the repository's history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(
            ["git", "archive", "029eaf5", "streamot", "connectors"], cwd=Path(__file__).parents[1]
        )
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        os.rename(f"{folder}/connectors", f"{folder}/streamot/connectors")
        yield {"env": os.environ | {"PYTHONPATH": folder}, "cwd": folder}


def data(name):
    """The path of a public data set."""
    folder = Path(os.environ.get("STREAMOT_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / name).exists():
        sys.exit("the public data sets are absent; point STREAMOT_DATA at them (see docs/explanation/benchmarks.md)")
    return folder / name
