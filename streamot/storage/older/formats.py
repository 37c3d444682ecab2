"""Migrations from each version of the checkpoint format to the next.

A migration spells out the layout of both versions in numbers, since today's constants may change again.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ..schemas import construct

Fields: TypeAlias = dict[str, Any]

FIRST_FORMAT = (
    "this monitor was fitted by an earlier release, and goes on with what it has: it sees only the last 400 rows, "
    "and has no clock. For it to see slight changes and cycles, give it its reference again, or let it relearn"
)
WITHOUT_SKETCHES = (
    "this solver was started by an earlier release, and goes on with what it has: it has no sketches of its streams, "
    "and can be wrong on clusters, flags and rare far rows. For results that are right there, start it afresh"
)
INCOMPLETE_SOLUTION = (
    "this solution was pickled by an earlier release, which kept no rows of weight 0 and, under the cosine cost, only "
    "the rows' directions. Its plan is whole; for its matches, map and gradient, solve again"
)


def _build(name: str, version: int = 2, **fields: Any) -> Any:
    return rebuild(name, fields, version)


def _feature_map(old: Fields) -> Fields:
    """Format 2 adds a row to `channels`, a group of features, and novelty; and lists labels' bins by channel."""
    count, ranges, bounds = old["count"], old.pop("ranges"), old["bounds"]
    joint = np.arange(old["channels"].shape[1]) < count
    table = []
    for channel in np.unique(ranges[:, 0]):
        # Each common label had a feature, and then came one for all the others, new ones included.
        places = bounds[2] + 3 * count + np.flatnonzero(ranges[:, 0] == channel)
        table.append((channel, places[0], len(places) - 1, 1, places[-1]))
    unused = np.zeros((len(table), 32), np.float32)
    return old | {
        "offsets": np.zeros((1, len(joint)), np.float32),
        "channels": np.insert(old["channels"], 54, joint, axis=0),
        "bins": _build(
            "Bins",
            table=np.array(table, np.int64).reshape(-1, 5),
            edges=np.empty((0, len(joint)), np.float32),
            typical=unused,
            complete=np.zeros(len(table), bool),
        ),
        "support": np.empty((0, 0), np.float32),
        "ramp": np.zeros(2, np.float32),
        "bounds": np.append(bounds, bounds[-1]),
        "slow": old["channels"][54:, :count].sum(axis=0) > 0.8,
        "wanders": np.zeros(count, bool),
    }


def _calibration(old: Fields) -> Fields:
    """Format 1 kept 1/deviation for four windows and both sides, then the means; and limits of z² by group."""
    scales, limits = old["scales"], old["limits"][0]
    return {
        "spans": np.array([10.0, 32.0, 100.0, 400.0]),
        # The baseline's migration converts these two, since it knows the bounds of the feature groups.
        "scales": scales,
        "sum_limits": limits,
        "z": float(np.sqrt(limits[:, 0].mean())),
        "every": 0.0,
    }


def _baseline(old: Fields) -> Fields:
    calibration, sizes = old["calibration"], np.diff(old["features"].bounds)[:6]
    limits, means = calibration.sum_limits, calibration.scales[8:].copy()
    expectation = _build(
        "Expectation", means=means[0], centres=means, weights=1 + 0 * means, mean_weights=1 + 0 * means[0]
    )
    scales = (calibration.scales[:8].reshape(2, 4, -1) / np.sqrt(np.repeat(limits[:, :6], sizes, axis=1))).astype(
        np.float32, order="C"
    )
    calibration = replace(calibration, scales=scales, sum_limits=np.ascontiguousarray(limits[:, 6:] / limits[:, :2]))
    return old | {
        "expectation": expectation,
        "calibration": calibration,
        "first_format": True,
        "notices": [*old["notices"], FIRST_FORMAT],
    }


def _watch(old: Fields) -> Fields:
    """The averages are left empty, to be made anew from the recent rows once the baseline is at hand."""
    seen, drifting = old["counters"][:2]
    nothing = np.empty(0, np.int32)
    fresh = {"averages": np.empty((0, 0), np.float32), "recent_slots": nothing, "waiting_slots": nothing}
    return old | fresh | {"counters": np.array([seen, 0]), "drifting": bool(drifting)}


def _journal(old: Fields) -> Fields:
    """Format 1 kept events, where format 2 keeps episodes; and one worst stretch, which stands for any column."""
    kept: list[Any] = []
    for event in old.pop("events"):
        if event.kind == "drift":
            facts = {"onset": event.onset, "alarm": event.row, "size": event.distance, "changes": event.changes}
            kept.append(_build("Episode", kind="drift", columns=event.columns, **facts))
        else:
            for episode in kept:
                episode.finish(event.onset, None, closed=True)
    worst, episodes = old.pop("worst"), _build("Episodes", kept=kept, count=old.pop("drifts"))
    points = [_build("Point", row=row, distance=distance) for row, distance in old["points"]]
    return old | {"points": points, "episodes": episodes, "peaks": {-1: worst} if worst else {}}


def _checkpoint(old: Fields) -> Fields:
    """The settings that a monitor and a `ContinuousOT` have gained."""
    gained = {"false_alarm_every": {"categories": None, "watch_volume": False}, "debias": {"standardize": False}}
    return old | {"settings": old["settings"] | next((gained[name] for name in old["settings"] if name in gained), {})}


def _excursion(old: Fields) -> Fields:
    """Format 3 keeps only the tests of the columns that have drifted."""
    columns = old["columns"][:8].copy()
    columns[0] = columns[0] == 1
    return {"columns": columns, "tests": old["tests"], "drift": old["drift"][:2].copy(), "reviewed": old["reviewed"]}


def _watch_of_signals(old: Fields) -> Fields:
    """Format 2 had one signal and one incident. A column that was cooling must stay back for 64 more rows."""
    seen, excursion, told = int(old["counters"][0]), old.get("incident"), old["blamed"] * old["drifting"]
    end, off = old["first"] + seen, np.flatnonzero(excursion.off).tolist() if excursion else told
    causes = [_build("Cause", 3, signal="shift", column=c, severity="drift", since=end) for c in sorted({*told, *off})]
    for cause in causes if excursion else ():
        cause.since = int(old["incident"].columns[1, cause.column])
        if cause.column not in off:
            cause.calm_from, cause.until = int(old["incident"].columns[7, cause.column]), end + 63
    arrays = {name: old[name] for name in ("history", "averages", "counters")}
    calm_from, excursion = old.get("settled", 0), excursion if off else None
    return {name: old[name] for name in ("first", "recent", "recent_slots", "waiting", "waiting_slots", "novel")} | {
        "seen": seen,
        "shift": _build("Shift", 3, **arrays, calm_from=calm_from, excursion=excursion)
        if old["averages"].size
        else None,
        "breaks": None,
        "incidents": _build("Incidents", 3, causes=causes, told=told, onset=calm_from, alarming=old["drifting"]),
    }


def _quiet_state(old: Fields) -> Fields:
    """Format 2 had a form of its own for the state of a calm key on an engine."""
    rows, first, calm_from, count = old["numbers"].tolist()
    shift = _build("Shift", 3, **{name: old[name] for name in ("history", "averages", "counters")}, calm_from=calm_from)
    arrays = {name: old[name] for name in ("recent", "recent_slots")}
    arrays |= {name: old[name][:count] for name in ("waiting", "waiting_slots")}
    return {name: old[name] for name in ("seed", "given", "fit")} | {
        "watch": _build("Watch", 3, first=first, seen=rows - first - count, shift=shift, breaks=None, **arrays),
        "journal": _build("Journal", 3, off=True, due=sys.maxsize),
        "rows": rows,
        "latest": None if np.isnan(old["latest"][0]) else float(old["latest"][0]),
    }


def _with_alerts(old: Fields) -> Fields:
    times = {"time_format": None, "time_zone": None, "text": None, "text_model": None}
    gained = {"alerts": "all", "settle_after": None, "exclude": None, "unique": None, "text_examples": False} | times
    gained |= dict.fromkeys(["prediction", "target", "threshold", "row_id", "max_loss"])
    gained = gained if "false_alarm_every" in old["settings"] else {}
    timeless = {"time_column": None, "false_alarm_every": None, "min_distance": 0.0} | times
    return old | {"settings": old["settings"] | (timeless if "debias" in old["settings"] else gained)}


def _transport(intake: Fields, **fields: Any) -> Fields:
    """Format 4 keeps the sketches beside the intake, and not in it."""
    return {"sketches": intake.pop("sketches", []), "intake": _build("Intake", 4, **intake)} | fields


def _comparison(old: Fields) -> Fields:
    """Format 4 separates the solver's state from the state for tables and alerts."""
    own = {name: old.pop(name) for name in ("compression_error", "flushed") if name in old}
    return {
        "transport": _build("TransportState", 4, **_transport(old.pop("intake"), ascent=old.pop("coupling"), **own))
    } | old


def _kernel_state(old: Fields) -> Fields:
    """Format 4 has one state for all solvers between two streams. A successor's intake was a copy of this one."""
    if successor := old["successor"]:
        return vars(successor.transport)
    return _transport(old["intake"], ascent=_build("Coupling", 4, seed=old["seed"]), expansion=old["expansion"])


def _with_method(old: Fields) -> Fields:
    """The settings that a `ContinuousOT`, a `KernelSGD` and the monitors have gained."""
    gained = {"ContinuousOT": {"method": "auto"}, "KernelSGD": {"n_features": 512}}
    gained |= {
        kind: {"rules": None, "holidays": None}
        for kind in ("DriftMonitor", "KeyedMonitor", "DriftMonitor, running state")
    }
    return old | {"settings": old["settings"] | gained.get(old["kind"], {})}


def _watch_with_named_signals(old: Fields) -> Fields:
    """Format 4 has one store of recent rows. Those that a scorecard kept are merged into it by `monitors.take_up`."""
    old["schema"] = old.get("schema") or _build("Schema", 4)
    recent = {name: old.pop(name) for name in ("first", "seen", "waiting", "waiting_slots", "novel") if name in old}
    old["recent"] = _build("Recent", 4, rows=old["recent"], slots=old.pop("recent_slots"), **recent)
    if card := old.get("scorecard"):
        old["scorecard"] = _build("Scorecard", 4, ledger=card["ledger"], reasons=card["reasons"])
        old["recent"].of_scorecard = card["size"], card["recent"]
    return _named(old, "signals", shift="shift", breaks="breaks", performance="scorecard", schema="schema")


def _state_without_meter(old: Fields) -> Fields:
    if (meter := old.pop("meter", None)) and old["watch"]:
        old["watch"].signals["volume"] = meter
    return old


def _named(old: Fields, field: str, **signals: str) -> Fields:
    """Format 4 keeps one dict by signal name, in `field`, where format 3 had a field for each signal."""
    found = {signal: old.pop(name, None) for signal, name in signals.items()}
    return old | {field: {signal: value for signal, value in found.items() if value}}


#: For each stored version and class name, the function that converts its fields to the next version. A new field with a
#: default needs no entry. Inner objects are rebuilt first, so they are already in the current format.
_MIGRATIONS: dict[tuple[int, str], Callable[[Fields], Fields]] = {
    (1, "Baseline"): _baseline,
    (1, "Calibration"): _calibration,
    (1, "Checkpoint"): _checkpoint,
    (1, "FeatureMap"): _feature_map,
    (1, "Journal"): _journal,
    (1, "MonitorState"): lambda old: old | {"first_format": True},
    (1, "Stretch"): lambda old: old | {"slots": np.full(len(old["rows"]), -1, np.int32)},
    (1, "Watch"): _watch,
    (2, "Checkpoint"): _with_alerts,
    (2, "Incident"): _excursion,
    (2, "QuietState"): _quiet_state,
    (2, "Watch"): _watch_of_signals,
    (3, "Baseline"): lambda old: _named(old, "fits", volume="volume"),
    (3, "Checkpoint"): _with_method,
    (3, "ContinuousState"): _comparison,
    (3, "KernelState"): _kernel_state,
    (3, "MonitorState"): _state_without_meter,
    (3, "Point"): lambda old: _named(old, "readings", volume="totals", performance="estimate"),
    (3, "Watch"): _watch_with_named_signals,
}
_LATEST = max(since for since, _ in _MIGRATIONS)
#: Stored classes that were replaced, and their replacements.
_SUCCESSORS = {"QuietState": "MonitorState", "ContinuousState": "ComparisonState", "KernelState": "TransportState"}


def rebuild(name: str, fields: Fields, version: int) -> Any:
    """Build the current object from the fields that format `version` stored under this class name."""
    if name in ("Intake", "Scorecard") and version <= 3:
        # The migration of the enclosing state distributes these fields.
        return fields
    for since in range(version, _LATEST + 1):
        if migrate := _MIGRATIONS.get((since, name)):
            fields = migrate(fields)
    return construct(_SUCCESSORS.get(name, name), fields)
