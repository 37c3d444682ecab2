"""Optimal transport and drift monitoring on unbounded streams."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import BadRecordError, CheckpointError, InputError, StreamotWarning
from .storage.older import modules as _former_modules

if TYPE_CHECKING:
    from .compare.model import ContinuousOT
    from .drift.events import DriftEvent
    from .drift.signals.performance.estimator import Performance
    from .monitors.keyed import KeyedMonitor
    from .monitors.single import DriftMonitor
    from .pipeline.connect import read
    from .pipeline.loop import Summary
    from .pipeline.protocols import Sink, Source
    from .pipeline.running import run
    from .report.page import write_report
    from .solvers.continuous.kernel import KernelSGD
    from .solvers.discrete.solution import Solution
    from .solvers.discrete.solve import solve_discrete
    from .solvers.estimate import Estimate
    from .solvers.free_support.models import Barycenter, Quantizer
    from .solvers.merging import merge
    from .solvers.router import Router
    from .solvers.semidiscrete.solver import SemiDiscreteOT
    from .storage.checkpoint import from_bytes, to_bytes
    from .storage.store import history, load, save

__version__ = "0.4.0"

__all__ = [
    "BadRecordError",
    "Barycenter",
    "CheckpointError",
    "ContinuousOT",
    "DriftEvent",
    "DriftMonitor",
    "Estimate",
    "InputError",
    "KernelSGD",
    "KeyedMonitor",
    "Performance",
    "Quantizer",
    "Router",
    "SemiDiscreteOT",
    "Sink",
    "Solution",
    "Source",
    "StreamotWarning",
    "Summary",
    "from_bytes",
    "history",
    "load",
    "merge",
    "read",
    "run",
    "save",
    "solve_discrete",
    "to_bytes",
    "write_report",
]

# Imported on first use, so that `streamot --help` does not wait for Numba and river.
_HOMES = {
    "Barycenter": "solvers.free_support.models",
    "ContinuousOT": "compare.model",
    "DriftEvent": "drift.events",
    "DriftMonitor": "monitors.single",
    "Estimate": "solvers.estimate",
    "KernelSGD": "solvers.continuous.kernel",
    "KeyedMonitor": "monitors.keyed",
    "Performance": "drift.signals.performance.estimator",
    "Quantizer": "solvers.free_support.models",
    "Router": "solvers.router",
    "SemiDiscreteOT": "solvers.semidiscrete.solver",
    "Sink": "pipeline.protocols",
    "Solution": "solvers.discrete.solution",
    "Source": "pipeline.protocols",
    "Summary": "pipeline.loop",
    "from_bytes": "storage.checkpoint",
    "history": "storage.store",
    "load": "storage.store",
    "merge": "solvers.merging",
    "read": "pipeline.connect",
    # Not public: it is the one name that pickles hold.
    "restore_model": "storage.model",
    "run": "pipeline.running",
    "save": "storage.store",
    "solve_discrete": "solvers.discrete.solve",
    "to_bytes": "storage.checkpoint",
    "write_report": "report.page",
}

_former_modules.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamot' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"streamot.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
