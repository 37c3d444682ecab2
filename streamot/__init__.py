"""Optimal transport and drift monitoring on unbounded streams."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import BadRecordError, CheckpointError, InputError, StreamotWarning

if TYPE_CHECKING:
    from .checkpoint import from_bytes, to_bytes
    from .drift.events import DriftEvent
    from .drift.keyed import KeyedMonitor
    from .drift.monitor import DriftMonitor
    from .pipeline.connect import read
    from .pipeline.loop import Summary, run
    from .pipeline.protocols import Sink, Source
    from .report.page import write_report
    from .solvers.continuous import ContinuousOT
    from .solvers.discrete import Solution, solve_discrete
    from .solvers.estimate import Estimate
    from .solvers.kernel_sgd import KernelSGD
    from .solvers.merging import merge
    from .solvers.semidiscrete import SemiDiscreteOT
    from .store import history, load, save

__version__ = "0.1.0"

__all__ = [
    "BadRecordError",
    "CheckpointError",
    "ContinuousOT",
    "DriftEvent",
    "DriftMonitor",
    "Estimate",
    "InputError",
    "KernelSGD",
    "KeyedMonitor",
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
    "ContinuousOT": "solvers.continuous",
    "DriftEvent": "drift.events",
    "DriftMonitor": "drift.monitor",
    "Estimate": "solvers.estimate",
    "KernelSGD": "solvers.kernel_sgd",
    "KeyedMonitor": "drift.keyed",
    "SemiDiscreteOT": "solvers.semidiscrete",
    "Sink": "pipeline.protocols",
    "Solution": "solvers.discrete",
    "Source": "pipeline.protocols",
    "Summary": "pipeline.loop",
    "from_bytes": "checkpoint",
    "history": "store",
    "load": "store",
    "merge": "solvers.merging",
    "read": "pipeline.connect",
    "run": "pipeline.loop",
    "save": "store",
    "solve_discrete": "solvers.discrete",
    "to_bytes": "checkpoint",
    "write_report": "report.page",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamot' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"streamot.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
