"""streamot compare."""

import re
from argparse import Namespace
from threading import Event

from ..errors import InputError
from ..pipeline.selection import Selected
from ..solvers.continuous.solver import ContinuousOT
from .display import Display
from .running import source_for, stream


def main(options: Namespace, display: Display, stop: Event) -> int:
    if options.x == options.y == "-":
        raise InputError("standard input can be only one of the two sources")
    sources = [source_for(target, options) for target in (options.x, options.y)]
    if options.columns or options.ignore:
        sources = [Selected(source, options.columns, options.ignore or []) for source in sources]
    solver = ContinuousOT(
        options.epsilon,
        options.cost,
        options.half_life,
        options.seed,
        debias=not options.no_divergence,
        standardize=options.standardize,
    )
    try:
        stream(sources, solver, options, display, stop, {"columns": options.columns, "ignore": options.ignore})
    except InputError as error:
        if (
            options.standardize
            or not re.search("wanted a (finite )?number", error.cause)
            or all(usage.used + usage.waiting for usage in solver.usage)
        ):
            raise
        raise InputError(
            f"{error}; use --standardize for labels, dates and blanks, or leave the column out with --ignore"
        ) from None
    return 0
