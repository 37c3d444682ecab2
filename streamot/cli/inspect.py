"""streamot inspect."""

import os
from argparse import Namespace
from datetime import UTC, datetime
from threading import Event
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..monitors.single import DriftMonitor
from ..pipeline.task import as_event
from ..pipeline.tasks import task_for
from ..pipeline.writing import RowCount
from ..report.page import write_report
from ..solvers.discrete.solution import Solution
from ..solvers.free_support.models import Barycenter, Quantizer
from ..solvers.router import Router
from ..storage.checkpoint import USER_COST, Checkpoint
from ..storage.model import core_of
from ..storage.state import DamagedError
from ..storage.store import checkpoint_files, read_checkpoint
from .display import Display


def main(options: Namespace, display: Display, stop: Event) -> int:
    if options.history and os.path.isdir(options.checkpoint):
        for path in checkpoint_files(options.checkpoint)[:-1]:
            try:
                display.event(_describe(read_checkpoint(path)))
            except DamagedError as error:
                warn(f"skipped {error}")
    checkpoint = read_checkpoint(options.checkpoint)
    if options.report:
        if os.path.realpath(options.report) == os.path.realpath(options.checkpoint):
            raise InputError(f"cannot write to {options.report}: it is the checkpoint")
        write_report(checkpoint.model(), options.report)
    display.event(_describe(checkpoint))
    return 0


def solution_facts(solution: Solution) -> dict[str, Any]:
    shown = ["value", "marginal_error", "converged", "passes", "method", "epsilon"] + ["mass"] * (solution.mass != 1)
    return {name: getattr(solution, name) for name in shown}


def _describe(checkpoint: Checkpoint) -> dict[str, Any]:
    settings = {
        name: f"array of shape {value.shape}" if isinstance(value, np.ndarray) else value
        for name, value in checkpoint.settings.items()
    }
    written = datetime.fromtimestamp(checkpoint.time, UTC).isoformat(timespec="seconds")
    facts: dict[str, Any] = {"event": "checkpoint", "model": checkpoint.kind, "written": written, "settings": settings}
    if run := checkpoint.run:
        facts |= {"sources": run.sources, "rows": sum(run.rows), "skipped": run.skipped, "drifts": run.drifts}
    if settings.get("cost") == USER_COST or checkpoint.kind == RowCount.kind:
        return facts
    model = checkpoint.model()
    if isinstance(model, Solution):
        return facts | solution_facts(model) | {"potential": model.v.tolist()}
    if isinstance(model, Quantizer | Barycenter):
        estimate = model.estimate()
        return facts | as_event(estimate) | {"points": model.points.tolist() if estimate.n else []}
    if isinstance(model, Router):
        return facts | {"loads": model.loads.tolist()}
    facts |= task_for(model, 1).status()
    if isinstance(model, DriftMonitor):
        baseline = core_of(model).state.baseline
        facts |= {"rows": model.n, "columns": baseline.encoder.labels if baseline else [], "notices": model.notices}
    if hasattr(model, "potential"):
        facts["potential"] = model.potential.tolist()
    return facts
