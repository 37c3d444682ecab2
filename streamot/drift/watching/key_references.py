"""Whether keys share a reference, or each has its own rows of it."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import InputError, warn
from ...kernels.jit import Array
from ...tables.columns import listing
from ..batch import Batch
from ..reference.sample import Reference
from ..signals.base import ReferencePass
from .detector import Detector
from .routing import by_key, has_keys, key_texts

#: The fewest rows of a reference that serve one key as its own.
_FEWEST_OWN = 200


def fit_keys(blank: Detector, key: Any, reference: Reference) -> tuple[Detector, dict[str, Detector]]:
    """Return the template detector that keys share, and the templates of keys that have their own reference.

    Keys share the reference, unless some key's rows in it would count as drift from the whole, or a signal needs a
    separate fit for each key.
    """
    reference = blank.fitting.prepared(reference)
    sample, pooled, own = reference.sample, _fitted(blank, reference), {}
    places = _places_by_key(sample, key)
    unlike = [name for name, rows in places.items() if len(places) > 1 and _strays(pooled, sample.take(rows))]
    reference_passes = _reference_passes(blank, key, reference, places)
    if not unlike and not reference_passes:
        pooled.announce()
        return pooled, {}
    for name, rows in places.items():
        # A key whose rows cannot be fitted learns a reference from the stream, as a new key does.
        with suppress(InputError):
            own[name] = _fitted(blank, reference.only(rows), pooled, reference_passes.get(name))
    reason = (
        f"the keys are not alike in the reference ({listing(unlike, 3)})"
        if unlike
        else f"keys have their own {' and '.join(next(iter(reference_passes.values())))}s"
    )
    warn(
        f"{reason}, so each is watched against its own "
        f"rows there; a key with fewer than {_FEWEST_OWN} learns its reference from the stream"
    )
    baselines = [each.state.baseline for each in own.values() if each.state.baseline]
    for notice in list(dict.fromkeys(notice for each in baselines for notice in each.notices))[:10]:
        warn(notice)
    return blank, own


def _reference_passes(
    blank: Detector, key: Any, reference: Reference, keys: Collection[str]
) -> dict[str, dict[str, ReferencePass]]:
    """Run the reference passes per key, since a statistic of all keys, such as their rate, says nothing of one."""
    if not (wanted := blank.fitting.reference_passes(reference)):
        return {}
    if not keys:
        raise InputError(
            f"to watch the {' and '.join(wanted)}, give {_FEWEST_OWN} rows of some key in this column of the "
            "reference, or no reference",
            column=blank.config.apart[0],
        )
    reference_passes = {name: blank.fitting.reference_passes(reference) for name in keys}
    for table in reference.tables():
        for name, own in by_key(key_texts(table, key), np.arange(len(table))):
            for reference_pass in reference_passes.get(name, {}).values():
                reference_pass.add(table.take(own))
    return reference_passes


def _fitted(
    blank: Detector,
    reference: Reference,
    pooled: Detector | None = None,
    reference_passes: dict[str, ReferencePass] | None = None,
) -> Detector:
    template = blank.follower()
    if pooled and pooled.state.baseline:
        # A duration counts the rows of all keys together, as a number does.
        template.change(false_alarm_every=pooled.state.baseline.calibration.every)
    template.take_reference(reference, reference_passes)
    template.config = blank.config
    return template


def _places_by_key(table: pa.Table, key: Any) -> dict[str, Array]:
    """The rows of each key that has enough for a reference of its own."""
    if not has_keys(table, key):
        return {}
    keys = key_texts(table, key)
    codes, names = keys.indices.to_numpy(), keys.dictionary.to_pylist()
    ample = np.flatnonzero(np.bincount(codes) >= _FEWEST_OWN)
    return {names[code]: np.flatnonzero(codes == code) for code in ample}


def _strays(pooled: Detector, rows: pa.Table) -> bool:
    """Whether a monitor would spend over a third of these rows in drift."""
    detector, drifting = pooled.follower(), []
    detector.change(after_drift="keep", alerts="all", settle_after=None, row_id=None, rules=None)
    if (baseline := detector.state.baseline) and (baseline.fits or baseline.estimator):
        detector.install(replace(baseline, fits={}, estimator=None))
    if baseline and not baseline.clock:
        detector.config = detector.config.without_time(baseline.alarm_interval)
    for places in np.array_split(np.arange(len(rows)), 12):
        detector.update_many(Batch(rows.take(places), detector.state.baseline))
        drifting.append(detector.in_drift)
    return sum(drifting) > 4
