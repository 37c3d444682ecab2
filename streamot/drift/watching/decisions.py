"""Decisions by whoever is on call: accepting a change as intended, and muting a column."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from ...errors import InputError
from ...tables.columns import listing
from ..episodes import wall_seconds
from ..events import STREAM_RECOVERED, DriftEvent
from ..incidents import ACCEPTED
from ..settings import Settings
from ..signals.registry import OF_THE_STREAM
from .mutes import Mute
from .state import MonitorState


def accept(state: MonitorState, settings: Settings, column: Hashable | None) -> list[DriftEvent]:
    """Accept a column's incident, or all open ones if `column` is None. Return the events that end them."""
    name, baseline, watch = None if column is None else _subject(state, settings, column), state.baseline, state.watch
    if not (baseline and watch):
        return []
    labels, view, row = watch.labels(baseline), watch.recent.view(baseline), state.rows
    if name is None:
        places = {each.column for each in watch.incidents.causes}
        places |= {each.column for each in watch.incidents.held if each.column is not None}
    else:
        places = {place for place, label in enumerate(labels) if name_of(label) == name}
    for place in sorted(places):
        for signal in watch.signals.values():
            signal.accept(view, place)
    watch.background.accept(places, row, labels)
    events, subjects = watch.incidents.accept(places, row, labels), [name_of(labels[place]) for place in sorted(places)]
    for kind in (each for each in watch.alarming_signals if name in (None, each)):
        events.append(DriftEvent(kind + STREAM_RECOVERED, row, row, 0.0, [], [f"{kind}: {ACCEPTED}"]))
        watch.excused, subjects = [*watch.excused, kind], [*subjects, kind]
    if not state.report_log.off:
        state.report_log.episodes.accept(
            list(dict.fromkeys(subjects)), row, wall_seconds(state.report_log.latest, baseline)
        )
    return [replace(event, time=state.report_log.latest) for event in events]


def mute(state: MonitorState, settings: Settings, column: Hashable, until: Any) -> str:
    """Mute a column or signal, and return a description of what was done."""
    name, baseline = _subject(state, settings, column), state.baseline
    now = wall_seconds(state.report_log.latest, baseline)
    state.mutes[name] = Mute.until(until, state.rows, now, baseline.wall if baseline and settings.time else None)
    words = f"{name}: muted {state.mutes[name]}" if until != 0 else f"{name}: no longer muted"
    if not state.report_log.off:
        state.report_log.episodes.note_decision(state.rows, now, words)
    return words


def name_of(label: Hashable) -> str:
    """The label None stands for whole rows."""
    return "rows" if label is None else str(label)


def _subject(state: MonitorState, settings: Settings, column: Hashable) -> str:
    if not state.baseline:
        return str(column)
    encoder, others = state.baseline.encoder, state.watch.schema.others if state.watch else []
    signals = [name for name, signal in OF_THE_STREAM.items() if signal.is_wanted(settings)]
    if str(column) not in {*encoder.names, *map(name_of, [None, *encoder.sources, *others]), *signals}:
        raise InputError(f"the monitor has no such column; it has {listing([*encoder.names, *signals])}", column=column)
    return str(column)
