"""Everything that is fitted once to a reference, and never changes afterwards."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...kernels.jit import Array
from ...storage.state import digest, saved
from ...tables.columns import choose_columns
from ...tables.encoding import Encoder, fit_encoder
from ...threads import one_blas_thread
from ..explaining.distance import FEWEST_MEASURED, Wasserstein, fit_wasserstein
from .calibration import Calibration, calibrate
from .diagnosis import diagnose
from .features import FeatureMap, fit_features

FEWEST_ROWS = 50


@saved("Baseline", wasserstein="ruler")
@dataclass(frozen=True)
class Baseline:
    """`fingerprint` identifies the reference's values; `rows` is how many of them were used."""

    encoder: Encoder
    features: FeatureMap
    calibration: Calibration
    wasserstein: Wasserstein
    notices: list[str]
    rows: int
    fingerprint: str

    @cached_property
    def tables(self) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
        """The fixed arguments of `kernels.scan.watch`."""
        return *self.features.tables, self.calibration.scales, self.calibration.limits

    @cached_property
    def fit_digest(self) -> str:
        """Tells this fit from another to the same reference, as another release or processor may make."""
        return digest(self.tables)

    @cached_property
    def optional(self) -> Array:
        """Whether each column had blanks, so that a record may leave it out."""
        return np.bincount(self.encoder.owners, self.wasserstein.blanks) > 0

    def column_distances(self, rows: Array) -> Array:
        """Each column's own distance from these rows to the reference."""
        excess = self.wasserstein.excess(rows)[:-1] if len(rows) >= FEWEST_MEASURED else np.zeros(rows.shape[1])
        return np.sqrt(np.bincount(self.encoder.owners, excess).clip(0))


def fit_baseline(
    table: pa.Table, wanted: Sequence[str] | None, ignored: Sequence[str], every: float, seed: int
) -> Baseline:
    if len(table) < FEWEST_ROWS:
        raise InputError(
            f"the reference is too short: it has {len(table)} rows, and needs at least {FEWEST_ROWS}; "
            "a few thousand work best"
        )
    columns, notices = choose_columns(table, wanted, ignored)
    encoder, rows = fit_encoder(table, columns)
    random = np.random.default_rng(seed)
    with one_blas_thread():
        feature_map, features, support = fit_features(rows, encoder, random)
        calibration = calibrate(feature_map, features, support, every, random)
        wasserstein = fit_wasserstein(rows, encoder.categorical)
    notices += diagnose(rows, encoder, feature_map)
    fingerprint = digest([columns, encoder.centre, np.nan_to_num(rows)])
    return Baseline(encoder, feature_map, calibration, wasserstein, notices, len(rows), fingerprint)
