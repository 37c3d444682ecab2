"""streamot solve."""

import os
from argparse import Namespace
from threading import Event
from typing import Any

from ..errors import InputError, warn
from ..pipeline.connect import check_apart
from ..pipeline.coordinates import Coordinates
from ..pipeline.fitting import Fitting, Learning, Quantizing
from ..pipeline.signals import interruptible
from ..solvers.discrete.solve import solve_discrete
from ..solvers.free_support.models import Quantizer
from ..solvers.semidiscrete.solver import SemiDiscreteOT
from ..storage.store import local, save
from .display import Display
from .inspect import solution_facts
from .points import STOPPED, follow, gathered, show_summary
from .running import source_for

#: Each kind of problem, keyed by the argument that selects it: its name in messages, and the settings it takes.
_KINDS = {
    "support": ("--support", {"epsilon", "cost", "half_life", "step", "unbalanced", "mass", "weights", "checkpoint"}),
    "points": ("--points", {"half_life", "checkpoint"}),
    "other": (
        "two tables",
        {"epsilon", "cost", "step", "unbalanced", "mass", "weights", "method", "tol", "max_passes"},
    ),
}


def main(options: Namespace, display: Display, stop: Event) -> int:
    if len(asked := [kind for kind in _KINDS if getattr(options, kind) is not None]) != 1:
        raise InputError("give just one of --support POINTS, --points N and a second table")
    name, taken = _KINDS[asked[0]]
    known = set[str]().union(*(each for _, each in _KINDS.values()))
    given = {each: value for each in known if (value := getattr(options, each)) is not None}
    if unused := given.keys() - taken:
        raise InputError(f"--{min(unused).replace('_', '-')} cannot be used with {name}")
    if not os.access((path := local(options.output)).parent, os.W_OK) or path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder, or its folder is missing or read-only")
    settings = {each: given[each] for each in given.keys() - {"weights", "checkpoint"}} | {"seed": options.seed}
    if options.other is not None:
        return _between_tables(options, settings, display, stop)
    return _on_a_stream(options, settings, display, stop)


def _coordinates(options: Namespace, weights: str | None) -> Coordinates:
    return Coordinates(options.columns, options.ignore or (), weights)


def _between_tables(options: Namespace, settings: dict[str, Any], display: Display, stop: Event) -> int:
    y = gathered(options.other, _coordinates(options, options.weights), options, stop, "stop")
    rows = Coordinates(y.coordinates.names, weights=options.row_weights)
    x = gathered(options.source, rows, options, stop, options.on_error or "stop")
    display.doing("solving")
    with interruptible():
        solution = solve_discrete(x.table, y.table, x.weights, y.weights, **settings)
    save(solution, options.output)
    show_summary(display, x.summary, solution_facts(solution))
    return 0


def _on_a_stream(options: Namespace, settings: dict[str, Any], display: Display, stop: Event) -> int:
    source, rows = source_for(options.source, options), _coordinates(options, options.row_weights)
    check_apart([source], [options.output])
    if options.support is None:
        task: Learning = Quantizing(Quantizer(options.points, **settings), options.every, rows)
    else:
        support = gathered(options.support, _coordinates(options, options.weights), options, stop, "stop")
        task = Fitting(SemiDiscreteOT(support.table, support.weights, **settings), options.every, rows)
    context = {name: getattr(options, name) for name in ("columns", "ignore", "row_weights")}
    summary = follow(source, task, options, display, stop, [display.event], **context)
    if not summary.finished and source.is_finite:
        display.note(f"stopped before the end of the source, so {options.output} was not written")
        return STOPPED
    if task.core.is_fresh:
        raise InputError(f"{source.identity} has no usable rows")
    display.doing("writing the model")
    facts = task.conclusion()
    save(task.model, options.output)
    if not facts["converged"]:
        warn("the fit has not converged. Give it more rows, or fewer points; or solve between two tables")
    show_summary(display, summary, facts | ({} if options.support else {"points": task.model.points.tolist()}))
    return 0
