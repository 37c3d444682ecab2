"""An open drift: the columns that are off the reference, each with its test of whether it has recovered."""

from dataclasses import dataclass

import numpy as np

from ....kernels.jit import Array
from ....storage.schemas import saved
from ...reference.baseline import Baseline
from .attribution import AlarmedColumn
from .review_kernel import CALM_FROM, FADED, FIELDS, IS_OFF, LEAD, OPENED, TRIGGER, judge_columns
from .scan_kernel import MASKED, TOTALS


@saved("Incident")
@dataclass
class OpenDrift:
    """`columns` has a row for each field of `review_kernel`, and `tests` each column's CUSUM and last total.

    `drift` is the argument of `scan_kernel.watch`. The tests are up to date as of the stream's row `reviewed`. The last
    change began at the row `onset`.
    """

    columns: Array
    tests: Array
    drift: Array
    reviewed: int
    onset: int = 0

    @classmethod
    def start(cls, baseline: Baseline, row: int) -> "OpenDrift":
        count, drift = len(baseline.encoder.columns), np.zeros((TOTALS + 1, baseline.features.bounds[-1]), np.float32)
        return cls(np.zeros((FIELDS, count), np.int64), np.zeros((2, count)), drift, row)

    @property
    def off(self) -> Array:
        return self.columns[IS_OFF] == 1

    def open(
        self, baseline: Baseline, alarmed_columns: list[AlarmedColumn], trigger: int, window: int, row: int, slot: int
    ) -> None:
        """Mark these columns as drifted. `trigger` is the feature that raised the alarm, in this window."""
        columns, state = [alarmed.column for alarmed in alarmed_columns], self.columns
        state[:LEAD, columns] = np.array([1, row, slot, 0, window, window])[:, None]
        # Where only the whole row showed the change, only the whole row can show its end.
        state[TRIGGER, columns] = [
            each.feature if baseline.owners[0, trigger] >= 0 else trigger for each in alarmed_columns
        ]
        state[CALM_FROM, columns], self.tests[:, columns] = row, 0
        restarted = self._ages(baseline, row) == 0
        self.drift[TOTALS, restarted] = 0
        # A test cannot go on with a feature whose total has started again.
        state[LEAD, restarted[state[LEAD]]] = state[LEAD, columns] = -1
        self._mask(baseline)

    def review(self, baseline: Baseline, averages: Array, row: int) -> Array:
        """Each column's verdict."""
        calibration, verdicts = baseline.calibration, np.zeros(self.columns.shape[1], np.int64)
        fixed = calibration.z, calibration.spans, calibration.scales, *baseline.own_features, baseline.rooms
        running = np.abs(calibration.over_limits(averages)), self._ages(baseline, row), self.drift[TOTALS]
        judge_columns(row, self.reviewed, *fixed, *running, self.columns, self.tests, verdicts)
        np.copyto(self.columns[CALM_FROM], self.columns[OPENED], where=verdicts & FADED > 0)
        self.reviewed = row
        return verdicts

    def close(self, baseline: Baseline, columns: list[int], averages: Array | None) -> None:
        """Mark these columns as recovered, and clear what their drift has left in the `averages`."""
        masked = self.drift[MASKED] > 0
        self.columns[IS_OFF, columns] = 0
        self._mask(baseline)
        if averages is not None:
            averages[:, masked & (self.drift[MASKED] == 0)] = 0

    def _ages(self, baseline: Baseline, row: int) -> Array:
        """For each feature, the rows since its column went off; or since the latest of its columns did."""
        opened, (first, second) = self.columns[OPENED], baseline.owners
        opened = np.concatenate([opened, opened.max(keepdims=True)])
        return row - np.maximum(opened[first], opened[second] * (second >= 0))

    def _mask(self, baseline: Baseline) -> None:
        self.drift[MASKED] = baseline.features_of(self.off)
