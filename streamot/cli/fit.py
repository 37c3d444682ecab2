"""streamot fit."""

import copy
import os
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace
from threading import Event
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ..drift.events import DriftEvent
from ..drift.reference.sample import Reference
from ..drift.reference.stretches import OddStretch
from ..drift.sensitivity import SHIFTS, delays, replay
from ..drift.signals.registry import ALARMS
from ..drift.watching.detector import Detector
from ..drift.watching.routing import key_texts
from ..drift.watching.state import MonitorState
from ..errors import InputError
from ..monitors.keyed import KeyedMonitor
from ..pipeline.connect import check_apart
from ..pipeline.reference import fit_monitor
from ..storage.model import core_of
from ..storage.store import local, save
from ..tables.columns import VECTOR
from .display import Display
from .running import profile_at, source_for
from .settings import monitor_maker

#: The most alarms from replaying the reference that are reported in full.
_MOST_REPORTED = 10


def main(options: Namespace, display: Display, stop: Event) -> int:
    source, make = source_for(options.reference, options, follow=False), monitor_maker(options)
    if profile_at(source) is not None:
        raise InputError(f"{source.identity} is a profile already; fit takes the rows themselves")
    check_apart([source], [options.output])
    if os.path.isdir(options.output) or not os.access(local(options.output).parent, os.W_OK):
        raise InputError(f"cannot write {options.output}: it is a folder, or its folder is missing or read-only")
    make()
    display.doing("fitting the reference")
    monitor = fit_monitor(source, make, skip=options.on_error == "skip")
    core, reference = core_of(monitor), monitor.reference
    fitting = (core.shared if isinstance(monitor, KeyedMonitor) else core).fitting
    if fitting.settings.time and fitting.settings.time.find(reference.sample) is None:
        raise fitting.settings.time.missing(reference.sample)
    reference = fitting.prepared(reference)
    if isinstance(monitor, KeyedMonitor) and not (core.own or core.shared.state.baseline):
        raise InputError("no key has enough usable rows for a reference")
    save(monitor, options.output)
    display.doing("replaying the reference")
    with warnings.catch_warnings(action="ignore"):
        facts = _about_keys(monitor, reference) if isinstance(monitor, KeyedMonitor) else _about_one(core, reference)
    display.event({"event": "profile", "path": options.output, **facts})
    return 0


def _about_one(detector: Detector, reference: Reference) -> dict[str, Any]:
    facts = _about(detector, reference.tables, replay(detector, reference.tables()))
    if (baseline := detector.state.baseline) and baseline.stretches:
        facts["stretches"] = _cost_of_stretches(detector, baseline.stretches, reference, facts["rows_to_see"])
    return facts


def _cost_of_stretches(
    detector: Detector, stretches: list[OddStretch], reference: Reference, seen: dict[str, list[int | None]]
) -> dict[str, Any]:
    """The flags that exclude the anomalous stretches, and the detection delays in their columns without them."""
    cleaned, flags = copy.copy(detector), [each.flag for each in stretches]
    cleaned.adopt(MonitorState(detector.state.seed))
    cleaned.change(exclude=[*(detector.config.exclude or []), *([each.start, each.end] for each in stretches)])
    try:
        cleaned.take_reference(reference := cleaned.fitting.prepared(replace(reference, exclusion=None)))
    except InputError:
        return {"flags": flags, "rows_to_see": {}}
    columns = {name for each in stretches for name in each.columns}
    found = {str(label): rows for label, rows in delays(cleaned, reference.tables()).items()}
    return {"flags": flags, "rows_to_see": {name: found[name] for name in seen if name in columns and name in found}}


def _about_keys(monitor: KeyedMonitor, reference: Reference) -> dict[str, Any]:
    keyed = core_of(monitor.clone())
    if not keyed.own:
        return _about_one(keyed.shared, reference)
    found = [event for table in reference.tables() for _, event in keyed.update_many(table, lambda _: None)]
    largest = max(keyed.own, key=lambda key: core_of(keyed.monitors[key]).n)

    def its_tables() -> Iterator[pa.Table]:
        tables = (table.filter(pc.equal(key_texts(table, keyed.key), largest)) for table in reference.tables())
        return filter(None, tables)

    facts = _about(keyed.own[largest], its_tables, [event for event in found if event.kind in ALARMS])
    return facts | {
        "rows": sum(each.n for each in keyed.detectors.values()),
        "keys": len(keyed.own),
        "shown_key": largest,
    }


def _about(detector: Detector, tables: Callable[[], Iterator[pa.Table]], alarms: list[DriftEvent]) -> dict[str, Any]:
    baseline = detector.state.baseline
    assert baseline is not None
    return {
        "rows": baseline.rows,
        "columns": {
            column.name: f"category of {len(column.labels or [])}"
            if column.is_labelled
            else f"vector of {column.width}"
            if column.kind == VECTOR
            else column.kind
            for column in baseline.encoder.columns
        },
        "cycles": [*baseline.findings, *map(str, baseline.fits.values())],
        "warnings": baseline.notices,
        "false_alarm_every": round(baseline.calibration.every),
        "replay_alarms": len(alarms),
        "replay_events": [event.to_dict() for event in alarms[:_MOST_REPORTED]],
        "shifts": list(SHIFTS),
        "rows_to_see": {str(label): rows for label, rows in delays(detector, tables()).items()},
    }
