"""What a monitor, or one with keys, does with late labels; and the performance that it shows."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ....errors import InputError, warn
from ....kernels.jit import Array
from ....tables.repeats import NO_HASHES, hashes_of
from ....tables.values import locate, plain
from ...events import DriftEvent
from ...incidents import stream_event
from ...reference.baseline import NO_ESTIMATE
from ...watching.detector import Detector
from ...watching.routing import by_key
from .estimator import Performance
from .ledger import EarlyLabels
from .signal import Scorecard

#: The most labels that wait for their rows without a watched key.
_MOST_EARLY = 50_000
#: A few labels may well come before their rows. A call with _FEWEST_UNMATCHED or more, none matched, gets a warning.
_FEWEST_UNMATCHED = 20


def performance_of(detector: Detector) -> Performance:
    if not detector.config.model:
        raise InputError("to estimate a model's performance, give the monitor a prediction and a target")
    baseline, watch = detector.snapshot().baseline, detector.state.watch
    if baseline and watch and (card := watch.signal(Scorecard)):
        return card.performance(watch.recent.view(baseline))
    notices = baseline.notices if baseline and watch else []
    return Performance(
        note=next((each for each in notices if each.startswith(NO_ESTIMATE)), "there is no reference yet")
    )


def add_labels(detector: Detector, table: pa.Table) -> list[DriftEvent]:
    used, events = _join(detector, *_read(detector, table), keep=True)
    _warn_unless_used(len(used), bool(used.any()) or not detector.n)
    return events


def _warn_unless_used(count: int, is_any_used: bool) -> None:
    if count >= _FEWEST_UNMATCHED and not is_any_used:
        warn("none of these labels has the id of a row so far. They wait for their rows; is row_id the right column?")


def add_labels_of_keys(
    shared: Detector,
    own: Mapping[str, Detector],
    watched: Mapping[str, Detector],
    early: EarlyLabels,
    table: pa.Table,
    keys: pa.DictionaryArray | None,
) -> list[DriftEvent]:
    """A label goes to its key's rows, or without `keys` to those of any. Only rows make a key watched."""
    # All are read before any is taken, so that an error leaves none behind.
    read = {template: _read(template, table) for template in (shared, *own.values())}
    events, used = list[DriftEvent](), [NO_HASHES]
    parts = {} if keys is None else dict(by_key(keys, np.arange(len(table))))
    for key in parts or watched:
        template = own.get(key, shared)
        ids, labels = _read(template, table.take(parts[key])) if parts else read[template]
        if key in watched:
            found, raised = _join(watched[key], ids, labels, keep=bool(parts))
            events += [replace(event, key=key) for event in raised]
            used.append(ids[found])
        else:
            early.add(_within(pa.array([key]).dictionary_encode(), ids), labels, _MOST_EARLY)
    _warn_unless_used(max(len(ids) for ids, _ in read.values()), any(map(len, used)) or not watched)
    if not parts:
        ids, labels = read[shared]
        early.add(ids[left := ~np.isin(ids, np.concatenate(used))], labels[left], _MOST_EARLY)
    return events


def claim_early_labels(
    watched: Mapping[str, Detector], early: EarlyLabels, ids: Array, keys: pa.DictionaryArray
) -> Iterator[DriftEvent]:
    """Join the labels that came before these rows: those without a key, and those of keys that were not watched."""
    own_labels, labels = early.claim(_within(keys, ids)), early.claim(ids)
    labels = np.where(np.isnan(own_labels), labels, own_labels)
    for key, own in by_key(keys, np.flatnonzero(~np.isnan(labels))):
        if key in watched:
            yield from (replace(event, key=key) for event in _join(watched[key], ids[own], labels[own], keep=False)[1])


def _within(keys: pa.DictionaryArray, ids: Array) -> Array:
    """Hashes of ids that are unique only within their keys."""
    return ids ^ hashes_of(keys.dictionary)[keys.indices.to_numpy()]


def _read(detector: Detector, table: pa.Table) -> tuple[Array, Array]:
    """The hashed ids, and the labels as the estimator has them, of the rows that have both."""
    if not (model := detector.config.model) or model.row_id is None:
        raise InputError("labels need a row_id (--row-id) to match them to their rows")
    if not (len(table) and (baseline := detector.state.baseline) and baseline.estimator):
        return NO_HASHES, np.empty(0)
    ids, labels = (plain(table.column(place)) for place in locate([model.row_id, model.target], table.column_names))
    hashes, values = hashes_of(ids), baseline.estimator.outputs.labels(labels)
    return hashes[known := (hashes != 0) & ~np.isnan(values)], values[known]


def _join(detector: Detector, ids: Array, labels: Array, keep: bool) -> tuple[Array, list[DriftEvent]]:
    """Which labels found their rows, and the events. With `keep`, unmatched labels wait for their rows."""
    baseline, watch = detector.state.baseline, detector.state.watch
    if not (baseline and baseline.estimator and watch and (card := watch.signal(Scorecard))):
        return np.zeros(len(ids), bool), []
    used, findings = card.take_labels(baseline.estimator, detector.config.max_loss, watch.end, ids, labels)
    if keep:
        card.ledger.early.add(ids[~used], labels[~used], card.ledger.whole)
    return used, [replace(stream_event(each), time=detector.state.report_log.latest) for each in findings]
