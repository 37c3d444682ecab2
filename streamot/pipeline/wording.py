"""Events as sentences, for a terminal or a chat."""

import re
from collections.abc import Mapping
from typing import Any

from ..drift.events import BREAK, SETTLED_KIND, STREAM_RECOVERED
from ..drift.signals.performance.metrics import SHOWN, in_words
from ..drift.signals.registry import OF_THE_STREAM
from ..tables.times import shown_duration

#: For each kind of event that opens or closes an incident: its display name, and whether it opens one.
INCIDENT_EVENTS = {
    "drift": ("DRIFT", True),
    "recovered": ("RECOVERED", False),
    SETTLED_KIND: ("SETTLED", False),
    **{name: (name.upper(), True) for name in OF_THE_STREAM},
    **{name + STREAM_RECOVERED: (f"{name.upper()} RECOVERED", False) for name in OF_THE_STREAM},
    "silence": ("SILENCE", True),
    "resumed": ("RESUMED", False),
}


def severity_in_words(event: Mapping[str, Any]) -> str:
    return " (a break)" * ((event["event"], event.get("severity")) == ("drift", BREAK))


def where_and_when(event: Mapping[str, Any]) -> str:
    """Such as " of 'north' at row 1,200 (2026-01-05 09:30:00)"."""
    who = f" of {event['key']!r}" if "key" in event else ""
    when = f" ({re.sub(r'[.]0+(?![0-9])', '', str(event['time']))})" if "time" in event else ""
    return f"{who} at row {event['row']:,}{when}"


def performance_in_words(performance: Mapping[str, Any]) -> list[str]:
    """A line for each metric, and the note."""
    lines = []
    for name, value in performance.get("estimated", {}).items():
        line = (
            f"{SHOWN.get(name, name)} {in_words(name, performance['reference'][name])} → about {in_words(name, value)}"
        )
        measured = performance.get("measured", {}).get(name)
        lines.append(line if measured is None else f"{line}; {in_words(name, measured)} by the latest labels")
    return [*lines, *filter(None, [performance.get("note")])]


def state_in_words(status: Mapping[str, Any]) -> str:
    off, calm = ("broken", "no break now") if status.get("alerts") == "breaks" else ("in drift", "no drift now")
    if "keys" in status:
        return f"{status['keys_in_drift']:,} of {status['keys']:,} keys {off}"
    if "distance" in status:
        others = "".join(f"; the {name} is off" for name in OF_THE_STREAM if status.get(f"{name}_off"))
        return f"{off if status['in_drift'] else calm}, distance {status['distance']:.3g}{others}"
    if "lead" in status:
        return f"the greatest lead over a quota is {status['lead']:.3g}"
    if "value" not in status:
        return ""
    text = f"value {status['value']:.5g}" + (f" ± {status['stderr']:.2g}" if "stderr" in status else "")
    text += f", marginal error {status['marginal_error']:.2g}"
    if "divergence" in status:
        text = f"divergence {status['divergence']:.4g} ± {status['divergence_stderr']:.2g}, {text}"
    text += f", {status['mass']:.1%} of the mass moved" if "mass" in status else ""
    text += " (not converged)" * (not status["converged"])
    if "differs" in status:
        text = f"{'the streams differ' if status['differs'] else 'no difference beyond chance'}; {text}"
    if status.get("stalled"):
        lag = shown_duration(abs(status["lead_seconds"]))
        text += f"; {status['stalled']} has stalled {lag} behind, so this is as of {status.get('time', 'its start')}"
    return text
