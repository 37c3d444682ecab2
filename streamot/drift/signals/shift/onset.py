"""When a change began."""

from dataclasses import dataclass

import numpy as np

from ....kernels.jit import Array
from ...reference.baseline import Baseline
from .fit.calibration import Calibration

#: The number of ages tried for a step change. They run from one stride to _OLDEST_SPANS times the longest span, beyond
#: which all ages look alike.
_AGES, _OLDEST_SPANS = 48, 4
#: Features with this share of the strongest one's score help to date a change.
_STRONG = 0.6
#: Added to the windows' correlations, since rows are not quite independent nor changes quite steps.
_RIDGE = 0.05


@dataclass(frozen=True)
class Step:
    """Dates a step change from the EWMAs alone: a step of age a has filled a window of span s to 1 − exp(−a/s)."""

    calibration: Calibration
    averages: Array
    feature: int

    def score(self, ages: Array) -> Array:
        """How much of the feature's averages a step of each age explains, as a squared number of limits."""
        seen = self.calibration.over_limits(self.averages)[:, self.feature]
        side = int(seen[np.abs(seen).argmax()] < 0)
        shapes = self._filled(ages) * self.calibration.scales[side, :, self.feature]
        weights = shapes @ self._precision()
        return np.square(weights @ seen) / (np.vecdot(weights, shapes) + 1e-30)

    def likeliest_age(self, most: int) -> int:
        ages = np.geomspace(4, max(min(most, _OLDEST_SPANS * self.calibration.spans[-1]), 4), _AGES)
        return round(ages[self.score(ages).argmax()])

    def shift(self, age: int) -> Array:
        """The size of a step of this age in every feature."""
        [filled], roots = self._filled(np.array([age])), np.sqrt(self.calibration.spans)
        weights = roots * ((filled * roots) @ self._precision())
        return weights @ self.averages / (weights @ filled)

    def _filled(self, ages: Array) -> Array:
        return -np.expm1(-ages[:, None] / self.calibration.spans)

    def _precision(self) -> Array:
        spans = self.calibration.spans
        return np.linalg.inv(
            2 * np.sqrt(np.outer(spans, spans)) / np.add.outer(spans, spans) + _RIDGE * np.eye(len(spans))
        )


def rows_since_change(baseline: Baseline, rows: Array, slots: Array, moved: Array, scores: Array, span: float) -> int:
    """The number of recent rows that came after the change, from the likeliest step along the alarm's direction.

    `moved` is each feature's shift and `scores` its significance, in a window of this `span`. The first rows serve only
    as history.
    """
    strong = np.flatnonzero(scores >= _STRONG * scores.max())
    if not len(features := baseline.features(rows, slots)):
        return len(rows)
    residuals = baseline.expectation.residuals(features, slots[-len(features) :])[:, strong]
    direction = np.square(scores[strong]) / moved[strong]
    sums = np.cumsum(residuals[::-1] @ direction)
    # A few odd rows at the end are a poor explanation of a change that only a long window detected.
    return int(np.argmax(sums / np.sqrt(np.arange(1, len(sums) + 1) + span / 5))) + 1
