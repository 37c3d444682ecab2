"""The module paths that pickles of earlier releases refer to. Importing one gives stand-ins for its classes.

`import streamot` loads this module, so it must import nothing heavy.
"""

import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: The saved classes of each old module. Their Python names in that release are their names in the checkpoint format.
_SAVED = {
    "drift.baseline": "Baseline",
    "drift.calibration": "Calibration",
    "drift.columns": "Column",
    "drift.distance": "Ruler",
    "drift.encoding": "Encoder",
    "drift.features": "FeatureMap",
    "drift.journal": "Journal Stretch",
    "drift.monitor_state": "MonitorState",
    "drift.warm_up": "WarmUp",
    "drift.watch": "Watch",
    "solvers.continuous": "ContinuousState",
    "solvers.coupling": "Coupling",
    "solvers.dual": "Dual",
    "solvers.frames": "Frame Landmarks",
    "solvers.kernel_sgd": "Expansion KernelState",
    "solvers.ledger": "Ledger",
    "solvers.moments": "Moments",
    "solvers.pairing": "Queue",
    "solvers.points": "Layout",
    "solvers.semidiscrete": "Ascent SemiDiscreteState",
    "solvers.side": "Side",
    "solvers.survey": "Survey",
    "solvers.two_streams": "Intake",
}
#: Caches and helpers that were pickled with the models, and that a model rebuilds on loading.
_DISCARDED = {
    "drift.row_reader": "RowReader",
    "solvers.discrete": "_plan _look_up",
    "solvers.discrete.solve": "_plan _look_up",
    "solvers.dual": "Outcome",
    "solvers.plan": "Plan",
    "solvers.steps": "Steps",
}
#: Classes that still exist, and their current modules.
_MOVED = {
    "drift.keyed": {"KeyedMonitor": "monitors.keyed"},
    "drift.monitor": {"DriftMonitor": "monitors.single"},
    "drift.performance": {},
    "drift.performance.estimator": {"Performance": "drift.signals.performance.estimator"},
    "solvers.continuous": {"ContinuousOT": "compare.model"},
    "solvers.continuous.pairing": {"Usage": "solvers.intake.queue"},
    "solvers.continuous.solver": {"ContinuousOT": "compare.model", "KernelSGD": "solvers.continuous.kernel"},
    "solvers.discrete": {"Solution": "solvers.discrete.solution"},
    "solvers.kernel_sgd": {"KernelSGD": "solvers.continuous.kernel"},
    "solvers.pairing": {"Usage": "solvers.intake.queue"},
    "solvers.semidiscrete": {"SemiDiscreteOT": "solvers.semidiscrete.solver"},
}


class Pickled:
    """The attributes of an object of the first release. `stored_as` is the name of its class in the format."""

    stored_as: str


@cache
def _stand_in(name: str) -> type:
    return type(name, (Pickled,), {"stored_as": name})


def former_names(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, which finds the names that it had in an earlier release."""
    path = module.removeprefix("streamot.")

    def find(name: str) -> Any:
        if name in _MOVED.get(path, {}):
            return getattr(import_module(f"streamot.{_MOVED[path][name]}"), name)
        if name in f"{_SAVED.get(path, '')} {_DISCARDED.get(path, '')}".split():
            return _stand_in(name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _FormerModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        is_former = package == "streamot" and rest in _SAVED | _DISCARDED | _MOVED
        return ModuleSpec(name, self, is_package=True) if is_former else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = former_names(module.__name__)


def install() -> None:
    """The finder goes last, so that a module that really exists always wins."""
    sys.meta_path.append(_FormerModules())
