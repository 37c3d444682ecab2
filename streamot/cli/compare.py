"""streamot compare."""

import re
from argparse import Namespace
from threading import Event

from ..compare.model import ContinuousOT
from ..errors import InputError
from ..pipeline.selection import Selected
from ..storage.model import core_of
from ..tables.times import duration_seconds
from .display import Display
from .running import source_for, stream

#: The default false-alarm interval, in half-lives. That is one false alarm in about 10,000 tests.
_HALF_LIVES = 2500


def main(options: Namespace, display: Display, stop: Event) -> int:
    if options.x == options.y == "-":
        raise InputError("standard input can be only one of the two sources")
    sources = [source_for(target, options) for target in (options.x, options.y)]
    if options.columns or options.ignore:
        times = options.time_column if isinstance(options.time_column, list) else filter(None, [options.time_column])
        columns = options.columns and list(dict.fromkeys([*options.columns, *times, *(options.text or ())]))
        sources = [Selected(source, columns, options.ignore or []) for source in sources]
    solver = ContinuousOT(
        options.epsilon,
        options.cost,
        options.half_life,
        options.seed,
        method=options.method,
        debias=not options.no_divergence,
        standardize=options.standardize,
        time_column=options.time_column,
        text=options.text,
        text_model=options.text_model,
        time_format=options.time_format,
        time_zone=options.time_zone,
        false_alarm_every=_alarm_interval(options),
        min_distance=options.min_distance or 0.0,
        unbalanced=options.unbalanced,
        mass=options.mass,
    )
    core_of(solver).is_reported, display.origin = bool(options.report), "x"
    try:
        summary = stream(
            sources, solver, options, display, stop, {"columns": options.columns, "ignore": options.ignore}
        )
    except InputError as error:
        if (
            core_of(solver).config.standardize
            or not re.search("wanted a (finite )?number", error.cause)
            or all(usage.used + usage.waiting for usage in solver.usage)
        ):
            raise
        raise InputError(
            f"{error}; use --standardize for labels, dates and blanks, or leave the column out with --ignore"
        ) from None
    if options.fail_on_drift and not summary.drifts and not getattr(core_of(solver).state.watch, "course", None):
        raise InputError("cannot tell whether the streams differ: they have too few rows in common")
    return int(options.fail_on_drift and summary.drifts > 0)


def _alarm_interval(options: Namespace) -> float | str | None:
    """The false-alarm interval, or None for no alerts. Without a time column, --events alone gives only estimates."""
    wanted = options.fail_on_drift or options.min_distance is not None or (options.events and options.time_column)
    if options.false_alarm_every is not None or not wanted:
        return options.false_alarm_every
    if isinstance(options.half_life, str):
        return f"{_HALF_LIVES * duration_seconds('half_life', options.half_life):.0f}s"
    return 2 * _HALF_LIVES * (options.half_life or 1)
