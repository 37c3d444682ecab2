"""streamot compile: run each part once on made-up rows, which leaves its kernels in the cache."""

import logging
import time
import warnings
from argparse import Namespace
from threading import Event

import numpy as np
import pyarrow as pa

from ..compare.model import ContinuousOT
from ..errors import InputError
from ..kernels.jit import can_cache
from ..kernels.records import find_records
from ..monitors.keyed import KeyedMonitor
from ..monitors.single import DriftMonitor
from ..solvers.continuous.kernel import KernelSGD
from ..solvers.discrete.solve import solve_discrete
from ..solvers.free_support.models import Quantizer
from ..solvers.router import Router
from ..solvers.semidiscrete.solver import SemiDiscreteOT
from .demo import orders
from .display import Display


def main(options: Namespace, display: Display, stop: Event) -> int:
    if not can_cache():
        raise InputError("there is nowhere to keep compiled kernels; set NUMBA_CACHE_DIR to a writable folder")
    start, random = time.monotonic(), np.random.default_rng(0)
    # Notices about the made-up rows would only confuse the user.
    logging.getLogger("streamot").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        for name, run in (("monitors", _monitors), ("solvers", _solvers)):
            display.doing(f"compiling the {name}")
            run(random)
    display.event({"event": "compiled", "seconds": round(time.monotonic() - start, 1)})
    return 0


def _monitors(random: np.random.Generator) -> None:
    reference, stream = orders(random, 0, 3), orders(random, 31, 33)
    monitor = DriftMonitor(reference, seed=0, time_column="time", watch_volume=True)
    monitor.update_many(stream)
    KeyedMonitor("key", reference, seed=0).update_many(
        stream.append_column("key", pa.array(np.arange(len(stream)) % 50))
    )
    DriftMonitor({"x": random.normal(size=99), "id": np.arange(99)}, unique="id").update_many(
        {"x": [0, 0], "id": [1, 1]}
    )
    for columns in (1, 3):
        rows = random.normal(size=(2000, columns))
        plain = DriftMonitor(rows, seed=0)
        for form in (rows + 1, np.asfortranarray(rows), np.hstack([rows, rows])[:, :columns]):
            plain.update_many(form)
        DriftMonitor(rows, seed=0).update_many(np.vstack([rows + 9, rows]))
        for row in rows[:8]:
            plain.update(row)
    nothing = np.empty((0, 5), np.int64)
    find_records(np.empty(0, np.uint8), nothing, nothing, nothing.ravel())


def _solvers(random: np.random.Generator) -> None:
    x, y = random.normal(size=(2, 40_000, 8))
    for method in ("sinkhorn", "sag"):
        solve_discrete(x[:50], y[:50], method=method).plan()
    semidiscrete = SemiDiscreteOT(y[:50])
    semidiscrete.learn_many(x[:1000])
    semidiscrete.transform_many(x[:5])
    for rows in (x, x[:, :2], np.tile(x, 3)):
        (pairing := SemiDiscreteOT(rows[:600], epsilon=0)).learn_many(rows[:2000])
        pairing.top_many(rows[:5], 2)
    semidiscrete.match_many(x[:5])
    (quantizer := Quantizer(3)).learn_many(x[:200])
    quantizer.transform_many(x[:5])
    Router(y[:5]).route_many(x[:5])
    semidiscrete.learn_many(x[:5], w=2)
    # At so small an ε the sketches need the help of SGD.
    for solver, count in ((ContinuousOT(0.3, seed=0, debias=True), len(x)), (KernelSGD(seed=0), 500)):
        solver.learn_many(x[:count], y[:count])
        solver.estimate()
        solver.transform_many(x[:5])
