"""Replaying a monitor's own reference, to count its alarms and to measure how soon it detects small shifts."""

from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ..kernels.jit import Array
from ..tables.faults import without_bad_rows
from .batch import Batch
from .events import DriftEvent
from .reference.baseline import Baseline
from .reference.cycles import SLOT_SECONDS, slot_start
from .settings import Settings
from .signals.registry import ALARMS
from .watching.detector import Detector
from .watching.report_log import ReportLog
from .watching.routing import feed_key
from .watching.state import MonitorState

#: The shifts that are tried, as distances.
SHIFTS = (1.0, 0.3, 0.1)
#: The most columns that are tried, the starting rows tried for each shift, and about the most reference values read.
_MOST_COLUMNS, _TRIALS, _MOST_VALUES = 24, 3, 2**20
#: Rows in the first batch of a trial. Batches double in size, so a shift that is detected early costs little.
_FIRST_PIECE = 256
_FEW_VALUES = 12


def replay(detector: Detector, tables: Iterable[pa.Table]) -> list[DriftEvent]:
    """The alarms that a fresh monitor raises on these rows. Bad rows are skipped."""
    follower, events = detector.follower(), []
    follower.change(after_drift="keep", row_id=None)
    for table in tables:
        batch = Batch(table, follower.state.baseline)
        found = feed_key(follower, batch, np.arange(len(batch)), lambda _: None, detector, np.empty(0), None)
        events += [event for _, event in found if event.kind in ALARMS]
    return events


def delays(detector: Detector, tables: Iterable[pa.Table]) -> dict[Hashable, list[int | None]]:
    """For each column and each of the `SHIFTS`: the median rows until it is named, or None if the rows run out."""
    baseline = detector.state.baseline
    assert baseline is not None
    rows, slots = _first_rows(detector, baseline, tables)
    baseline, random, found = replace(baseline, fits={}, estimator=None), np.random.default_rng(0), {}
    settings = replace(detector.config, after_drift="keep")
    starts = np.arange(1, _TRIALS + 1) * len(rows) // (3 * _TRIALS)
    for column, label in enumerate(baseline.encoder.labels[:_MOST_COLUMNS]):
        medians: list[int | None] = []
        for shift in SHIFTS:
            shifted = _shifted(baseline, rows, column, shift, random)
            trials = [
                _delay(baseline, rows[:start], shifted[start:], slots, baseline.encoder.sources[column], settings)
                for start in (starts if None not in medians else ())
            ]
            # A smaller shift is detected sooner only by luck, so the delays are made non-decreasing.
            median = max([np.median(trials), *filter(None, medians)]) if trials else np.inf
            medians.append(int(float(f"{median:.2g}")) if np.isfinite(median) else None)
        found[label] = medians
    return found


def _first_rows(detector: Detector, baseline: Baseline, tables: Iterable[pa.Table]) -> tuple[Array, Array]:
    rows, slots, size = [], [], 0
    for table in tables:
        if batch := _sound(Batch(table, baseline), baseline):
            rows.append(batch.encode(baseline, 0)[0])
            slots.append(baseline.slots(batch.wall_seconds(baseline, detector.time), len(batch)))
            if (size := size + rows[-1].size) >= _MOST_VALUES:
                break
    return np.concatenate(rows), np.concatenate(slots)


def _sound(batch: Batch, baseline: Baseline) -> Batch | None:
    return without_bad_rows(lambda at: batch.subset(at).encoded(baseline), np.arange(len(batch)), lambda _: None)[0]


def _shifted(baseline: Baseline, rows: Array, column: int, shift: float, random: np.random.Generator) -> Array:
    """Shift a column using values that occur in it where possible, since new values would give the shift away."""
    channels, moved = np.flatnonzero(baseline.encoder.owners == column), rows.copy()
    values = np.unique((own := rows[:, channels[0]])[~np.isnan(own)])
    if baseline.encoder.categorical[channels[0]] or len(values) < 2:
        changed = random.random(len(rows)) < (shift / 2) ** 2
        moved[changed, channels[0]] = own[changed] == 0
    elif len(channels) > 1:
        moved[:, channels] += shift / np.sqrt(len(channels))
    else:
        # Round at random to one of the two nearest values that occur, so as to keep the mean.
        ranks = np.interp(own + shift, values, np.arange(len(values)))
        near = values[np.nan_to_num(ranks + random.random(len(rows))).astype(int).clip(0, len(values) - 1)]
        within = (own + shift <= values[-1]) | ((len(values) < _FEW_VALUES) & ~np.isnan(own))
        moved[:, channels[0]] = np.where(within, near, own + shift)
    return moved


def _delay(baseline: Baseline, before: Array, after: Array, slots: Array, label: Hashable, settings: Settings) -> float:
    (state := MonitorState(0, report_log=ReportLog.switched_off())).install(baseline)
    seconds = np.where(slots >= 0, slot_start(0) + SLOT_SECONDS * slots.astype(float), np.nan)
    state.judge(before, seconds[: len(before)], {}, settings)
    done, size = 0, _FIRST_PIECE
    while done < len(after):
        for event in state.judge(
            after[done : done + size], seconds[state.rows :][: min(size, len(after) - done)], {}, settings
        ):
            if event.kind == "drift" and label in event.columns:
                return event.row - len(before) + 1
        done, size = done + size, 2 * size
    return np.inf
