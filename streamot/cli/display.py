"""What the command shows: text for people on a terminal, JSON Lines otherwise."""

import logging
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.text import Text

from ..drift.evidence import example_in_words
from ..errors import StreamotWarning
from ..kernels.jit import can_cache, on_first_compile
from ..pipeline.protocols import to_json
from ..pipeline.wording import INCIDENT_EVENTS, performance_in_words, severity_in_words, state_in_words, where_and_when
from .terminal import printable

if TYPE_CHECKING:
    from ..pipeline.loop import Summary

_MOST_CHANGES = 5
#: The most columns listed in the table that `fit` shows, and the most characters of a column's name.
_MOST_COLUMNS, _WIDEST_NAME = 100, 30


class Display(logging.Handler):
    """While entered, also shows streamot's warnings and log on standard error."""

    def __init__(self) -> None:
        super().__init__()
        self.for_people = sys.stdout.isatty()
        self._errors = Console(stderr=True, force_terminal=sys.stderr.isatty(), soft_wrap=True)
        self._out = Console(file=sys.stdout, soft_wrap=True)
        self._status = self._errors.status("starting")
        self._stack = ExitStack()
        self._shown: tuple[float, int] | None = None
        self._pause = 0.25
        #: What an event's distance is measured from.
        self.origin = "the reference"

    def __enter__(self) -> "Display":
        logger = logging.getLogger("streamot")
        logger.setLevel(logging.INFO)
        logger.addHandler(self)
        self._stack.callback(logger.removeHandler, self)
        self._stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("default", StreamotWarning)
        warnings.showwarning = lambda message, *_, **__: self.note(f"warning: {message}")
        self._stack.enter_context(on_first_compile(self._tell_of_compiling))
        if self._errors.is_terminal:
            self._stack.enter_context(self._status)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def leave_standard_output(self) -> None:
        """Send everything to standard error, because standard output is taken by the output rows."""
        self._out, self.for_people = self._errors, self._errors.is_terminal

    def _tell_of_compiling(self) -> None:
        later = (
            "later runs skip this"
            if can_cache()
            else "to keep them for later runs, set NUMBA_CACHE_DIR to a writable folder"
        )
        self.note(f"compiling kernels; {later}")

    def emit(self, record: logging.LogRecord) -> None:
        self.note(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())

    def note(self, message: str) -> None:
        self._errors.print(Text(f"streamot: {printable(message)}", "yellow" if message.startswith("warning") else ""))

    def doing(self, message: str) -> None:
        self._status.update(Text(printable(message)))

    def progress(self, summary: "Summary", status: Callable[[], Mapping[str, Any]]) -> None:
        now = time.monotonic()
        then, rows = self._shown = self._shown or (now, summary.rows)
        if self._errors.is_terminal and now - then >= self._pause:
            self._shown = now, summary.rows
            rate = (summary.rows - rows) / (now - then)
            self.doing(f"{summary.rows:,} rows, {rate:,.0f} a second; {state_in_words(status())}".removesuffix("; "))
            # A status that is slow to work out gets at most a fifth of the time.
            self._pause = max(5 * (time.monotonic() - now), 0.25)

    def event(self, event: Mapping[str, Any]) -> None:
        if not self.for_people:
            # Not sys.stdout, which rich reroutes to the terminal while it shows progress.
            print(to_json(event), file=self._out.file, flush=True)
            return
        label, style, lines = _in_words(event, self.origin)
        text = Text.assemble((label, style), "\n".join(printable(line) for line in lines))
        (self._errors if self._errors.is_terminal else self._out).print(text)


def _in_words(event: Mapping[str, Any], origin: str) -> tuple[str, str, list[str]]:
    kind = event["event"]
    if kind in INCIDENT_EVENTS:
        (label, begins), head, changes = (
            INCIDENT_EVENTS[kind],
            where_and_when(event) + severity_in_words(event),
            event["changes"],
        )
        if kind in ("drift", "recovered"):
            origin = "that segment's usual values" if "where" in event else origin
            head += f", since about row {event['onset']:,}: {event['distance']:g} standard deviations from {origin}"
        lines = [head, *(f"    {change}" for change in changes[:_MOST_CHANGES])]
        lines += [f"    and {len(changes) - _MOST_CHANGES} more"] * (len(changes) > _MOST_CHANGES)
        lines += [f"    for example, {example_in_words(each)}" for each in event.get("examples", [])[-1:]]
        return label, "bold red" if begins else "bold yellow" if kind == "settled" else "bold green", lines
    if kind == "profile":
        return "Wrote", "bold", _profile(event)
    if kind == "estimate":
        return f"{event['rows']:>13,} rows", "bold", [f"  {state_in_words(event)}"]
    if kind == "summary":
        counts = [f"{event['rows']:,} rows"] + [f"{event['skipped']:,} skipped"] * bool(event["skipped"])
        counts += [f"{event['drifts']:,} alarm{'s' * (event['drifts'] != 1)}"] if "drifts" in event else []
        return (
            "Done" if event["finished"] else "Stopped",
            "bold",
            [
                f": {', '.join(counts)}; {state_in_words(event)}".removesuffix("; "),
                *_differences(event),
                *(f"    {each}" for each in performance_in_words(event.get("performance", {}))),
            ],
        )
    return kind, "bold", ["", *(f"  {name}: {_short(value)}" for name, value in event.items() if name != "event")]


def _profile(facts: Mapping[str, Any]) -> list[str]:
    """The lines that describe a fitted profile. Its warnings are left out, since they have been shown already."""
    whose = f", for the largest of {facts['keys']:,} keys ({facts['shown_key']!r})" if "keys" in facts else ""
    width = min(max(len("Column"), *map(len, facts["columns"])), _WIDEST_NAME)
    lines = [
        f" {facts['path']}, from {facts['rows']:,} rows.",
        "",
        f"Approximate rows needed to detect a shift, by its size in standard deviations{whose}:",
        f"  {'Column':{width}}  {'Kind':18}" + "".join(f"{shift:>9g}" for shift in facts["shifts"]),
    ]
    for name, kind in list(facts["columns"].items())[:_MOST_COLUMNS]:
        cells = ["-" if rows is None else f"{rows:,}" for rows in facts["rows_to_see"].get(name, [])]
        lines.append(f"  {name[:width]:{width}}  {kind:18}" + "".join(f"{cell:>9}" for cell in cells))
    lines += [f"  and {len(facts['columns']) - _MOST_COLUMNS:,} more"] * (len(facts["columns"]) > _MOST_COLUMNS)
    shares = ", ".join(f"{(shift / 2) ** 2:.2%}".replace(".00", "") for shift in facts["shifts"])
    lines += [f"For a category, these shifts change {shares} of its labels."] * any(
        kind.startswith("category") for kind in facts["columns"].values()
    )
    lines += ["A dash means that the shift was not detected before the reference's rows ran out."] * any(
        None in rows for rows in facts["rows_to_see"].values()
    )
    if stretches := facts.get("stretches"):
        lines += ["", f"Some stretches are unlike the rest. With {' '.join(stretches['flags'])} it would take:"]
        for name, own in stretches["rows_to_see"].items():
            cells = ["-" if rows is None else f"{rows:,}" for rows in own]
            lines.append(f"  {name[:width]:{width}}  {'':18}" + "".join(f"{cell:>9}" for cell in cells))
    lines += ["", *(f"{cycle[0].upper()}{cycle[1:]}." for cycle in facts["cycles"])]
    count, allowed = facts["replay_alarms"], facts["rows"] / facts["false_alarm_every"]
    lines.append(
        f"Replaying the reference raises {count:,} alarm{'s' * (count != 1)}, "
        f"where the false-alarm rate allows {allowed:.2g}."
    )
    return lines + [f"   {where_and_when(each)}: {'; '.join(each['changes'][:2])}" for each in facts["replay_events"]]


def _differences(summary: Mapping[str, Any]) -> list[str]:
    """What a comparison found. Its columns and its changes are in the same order."""
    changes = zip([*summary.get("columns", {}).values(), 0], summary.get("changes", []), strict=False)
    letters = {group["rows"]: chr(ord("A") + place) for place, group in enumerate(summary.get("groups", []))}
    sections = {
        "Columns that differ, by distance:": [f"{distance:5.2f}  {change}" for distance, change in changes],
        "Groups of rows, with their shares of x and of y:": [
            f"{letters[group['rows']]}  {group['x']:5.1%} → {group['y']:5.1%}  {group['rows']}"
            for group in summary.get("groups", [])
        ],
        "Mass moved between the groups:": [
            f"{move['share']:5.1%}  from {letters[move['from']]} to {letters[move['to']]}"
            for move in summary.get("moves", [])[:_MOST_CHANGES]
        ],
    }
    return [line for title, lines in sections.items() if lines for line in (title, *(f"    {each}" for each in lines))]


def _short(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{name}={_short(item)}" for name, item in value.items())
    if isinstance(value, list):
        more = f", ... ({len(value):,} in all)" if len(value) > 8 else ""
        return f"[{', '.join(map(_short, value[:8]))}{more}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
