"""An incident: the columns that are in drift, from the first alarm until the last of them is back."""

from dataclasses import dataclass

import numpy as np

from ...kernels import scan
from ...kernels.jit import Array
from ...kernels.review import (
    BACK,
    CALM_FROM,
    COOLING,
    DUE,
    DUE_SLOT,
    FADED,
    FIELDS,
    LEAD,
    LOUD,
    OPENED,
    OPENED_SLOT,
    PHASE,
    SETTLE_SPANS,
    SHOWS,
    WITNESS,
    judge_columns,
)
from ...storage.state import saved
from ..explaining.attribution import Culprit
from ..reference import features as kind
from ..reference.baseline import Baseline
from ..reference.cycles import DAY

#: Rows of `drift`, as `kernels.scan` has them.
EXCUSED, TOTALS, REACH = range(3)

#: For this many rows after a column opens, at least, more movement is the same change.
SETTLE_ROWS = 128
#: A column in drift has moved further only if it is this many times as loud as it has been; or the second
#: number on its first day, while hours that show the fault more clearly are still to come.
_LOUDER, _LOUDER_AT_FIRST = 1.3, 4.0
#: The shortest cooling, in rows. With a clock it lasts a day and two hours, in case the fault is a daily one.
_LEAST_COOLING, _A_DAY_AND_MORE = 64, DAY + 4
#: A return within this share of the promised rows is no false alarm, but the same fault again.
_RECURRENCE = 0.1


def _patience_for(baseline: Baseline, gap: int) -> int:
    """How long to cool, once a column has relapsed after this many calm rows."""
    return 2 * gap if gap < _RECURRENCE * baseline.calibration.every else 0


@saved("Incident")
@dataclass
class Incident:
    """`columns` has a row for each field of `kernels.review`, and `tests` each column's statistic and last total.

    `row` and `onset` are those of the last event.
    `patience` is the least cooling in rows, which grows with each relapse. `stirred` is the row of the first
    alarm that it has explained away since it was last `reviewed`, or 0.
    """

    columns: Array
    tests: Array
    drift: Array
    row: int
    onset: int
    reviewed: int
    patience: int
    stirred: int = 0

    @classmethod
    def start(cls, baseline: Baseline, row: int) -> "Incident":
        count, (windows, size) = len(baseline.encoder.columns), baseline.calibration.scales.shape[1:]
        drift = np.zeros((REACH + windows, size), np.float32)
        return cls(np.zeros((FIELDS, count), np.int64), np.zeros((2, count)), drift, row, row, row, 0)

    @property
    def loud(self) -> Array:
        return self.columns[PHASE] == LOUD

    def news(self, scores: Array) -> Array:
        """For each window and feature, how far |u| is beyond what this incident explains; over 1 is an alarm."""
        beyond = np.abs(scores) - np.maximum(scan.GROWTH * self.drift[REACH:] + scan.LEEWAY - 1, 0)
        beyond[scan.WINDOWS :] = 0
        return np.where(self.drift[EXCUSED] > 0, beyond.clip(0), np.abs(scores))

    def expects(self, baseline: Baseline, averages: Array, row: int, slot: int) -> Array:
        """For each window and feature, whether it is excused and shows only more of the drift that is known."""
        calibration, (own, starts), (first, second) = baseline.calibration, baseline.own_features, baseline.owners
        spans, reach, z = calibration.spans[:, None], self.drift[REACH:], calibration.z
        # One fault shows in other features at other hours. Blanks are news whatever else is wrong.
        loudest = np.column_stack([np.maximum.reduceat(reach[:, own], starts, axis=1), reach.max(axis=1)])
        before = np.maximum(loudest[:, first], np.where(second >= 0, loudest[:, second], 0))
        opened = self.columns[OPENED_SLOT]
        first_day = np.append(fresh := (opened >= 0) & (slot - opened < DAY) & self.loud, fresh.any())[first]
        muffled = np.abs(calibration.over_limits(averages)) < np.where(first_day, _LOUDER_AT_FIRST, _LOUDER) * before
        muffled &= baseline.features.legend[0] != kind.BLANK
        # A rare value that has become commoner comes in clusters that its old limits know nothing of (Bernstein).
        ages, room = self.ages(baseline, row), np.where(self.drift[TOTALS] < 0, baseline.rooms[0], baseline.rooms[1])
        level = (np.abs(self.drift[TOTALS]) + 2 * room) / np.maximum(ages, 1)
        chance = np.abs(averages) < level + z * np.sqrt(level * room / (2 * spans)) + z * z * room / (6 * spans)
        return (muffled | chance | self._settling(baseline, ages)) & (self.drift[EXCUSED] > 0)

    def ages(self, baseline: Baseline, row: int) -> Array:
        """For each feature, the rows since its column opened; or since the latest of its columns did."""
        opened, (first, second) = self.columns[OPENED], baseline.owners
        opened = np.concatenate([opened, opened.max(keepdims=True)])
        return row - np.maximum(opened[first], opened[second] * (second >= 0))

    def _settling(self, baseline: Baseline, ages: Array) -> Array:
        """For each window and feature, whether it is excused and may still be filling with a change."""
        needed = np.maximum(SETTLE_SPANS * baseline.calibration.spans, SETTLE_ROWS)[:, None]
        return (ages <= needed) & (self.drift[EXCUSED] > 0)

    def take_in(self, scores: Array, which: Array) -> None:
        """Count these scores as part of the incident."""
        np.maximum(self.drift[REACH:], np.abs(scores), out=self.drift[REACH:], where=which)

    def is_relapse(self, baseline: Baseline, feature: int, row: int, slot: int) -> bool:
        """Whether a feature that this incident has moved is off again, before its cooling is over."""
        first, second = baseline.owners[:, feature]
        columns = np.flatnonzero(self.columns[PHASE]) if first < 0 else np.array([first, max(second, first)])
        cooling = self.columns[PHASE, columns] == COOLING
        return bool(self.drift[REACH:, feature].max() > 1 and (cooling & ~self._cooled(row, slot)[columns]).any())

    def open(
        self, baseline: Baseline, culprits: list[Culprit], witness: int, window: int, scores: Array, row: int, slot: int
    ) -> None:
        """Excuse these columns. `witness` is the feature that raised the alarm."""
        columns, state = [culprit.column for culprit in culprits], self.columns
        relapsed = [column for column in columns if state[PHASE, column] == COOLING]
        if relapsed:
            self.patience = max(self.patience, _patience_for(baseline, row - int(state[CALM_FROM, relapsed].max())))
        # Where only the whole row showed the change, only the whole row can show its end.
        witnesses = [culprit.feature if baseline.owners[0, witness] >= 0 else witness for culprit in culprits]
        state[:LEAD, columns] = np.array([LOUD, row, slot, 0, window, window])[:, None]
        state[WITNESS, columns], state[OPENED_SLOT, relapsed] = witnesses, -1
        state[CALM_FROM, columns], self.tests[:, columns] = row, 0
        restarted = (ages := self.ages(baseline, row)) == 0
        self.drift[TOTALS, restarted] = 0
        # A test cannot go on with a feature whose total has started again.
        state[LEAD, restarted[state[LEAD]]] = state[LEAD, columns] = -1
        self._excuse(baseline)
        self.take_in(scores, self._settling(baseline, ages))

    def review(self, baseline: Baseline, averages: Array, row: int, slot: int) -> None:
        """Let the columns that are back start to cool."""
        calibration, verdicts = baseline.calibration, np.zeros(self.columns.shape[1], np.int64)
        loudness, ages = np.abs(calibration.over_limits(averages)), self.ages(baseline, row)
        self.take_in(loudness, self._settling(baseline, ages))
        fixed = calibration.z, calibration.spans, calibration.scales, *baseline.own_features, baseline.rooms
        judge_columns(
            row, self.reviewed, *fixed, loudness, ages, self.drift[TOTALS], self.columns, self.tests, verdicts
        )
        if verdicts.any():
            np.copyto(self.columns[CALM_FROM], self.columns[OPENED], where=verdicts & FADED > 0)
            self.cool(baseline, averages, np.flatnonzero(verdicts & BACK), row, slot)
            self.cool(baseline, None, np.flatnonzero(verdicts == FADED), row, slot)
        self.reviewed, self.stirred = row, 0

    def drop_turned(self, baseline: Baseline, averages: Array, row: int, slot: int) -> bool:
        """Stop excusing the columns whose mean stayed off to one side and is now off to the other; say if any did."""
        scores = baseline.calibration.over_limits(averages)
        if not (scores[1 : scan.QUICK] * np.sign(self.drift[TOTALS]) < -1).any():
            return False
        (kinds, channels, _), ages = baseline.features.legend, self.ages(baseline, row)
        former = baseline.calibration.over_limits(self.drift[TOTALS] / np.maximum(ages, 1))[1 : scan.QUICK]
        turned = ((np.abs(former) > 1) & (scores[1 : scan.QUICK] * np.sign(former) < -1)).any(axis=0)
        # A cycle that is missing, and the errors of a slow column, change sides by themselves.
        steady = (kinds == kind.MEAN) & ~baseline.features.timed & ~baseline.features.predicted[channels]
        columns = baseline.owners[0, turned & steady & (ages > SETTLE_ROWS) & (self.drift[EXCUSED] > 0)]
        self.cool(baseline, averages, np.unique(columns), row, slot)
        if columns.size:
            # Their next alarm is no relapse, whichever feature raises it.
            moved = np.isin(baseline.owners, columns).any(axis=0) | (baseline.owners[0] < 0)
            self.drift[REACH:, moved & (self.drift[EXCUSED] == 0)] = 0
        return bool(columns.size)

    def cool(self, baseline: Baseline, averages: Array | None, columns: Array, row: int, slot: int) -> None:
        """Stop excusing these columns, and clear what their drift has left in the `averages`."""
        if not len(columns):
            return
        state, excused = self.columns, self.drift[EXCUSED] > 0
        state[PHASE, columns] = COOLING
        # A slight drift can look over by chance. It must have the time to show again.
        again = 0 if averages is None else SETTLE_SPANS * baseline.calibration.spans[state[SHOWS, columns]]
        state[DUE, columns] = np.maximum(
            state[CALM_FROM, columns] + self.patience, row + np.maximum(again, _LEAST_COOLING)
        )
        # A drift that held for a whole day without a break is not one that comes at certain hours.
        opened = state[OPENED_SLOT, columns]
        unbroken = (opened >= 0) & (slot - opened >= _A_DAY_AND_MORE)
        # Nor is an alarm that came to nothing, or a burst of a few rows.
        passing = (opened >= 0) & ((averages is None) | (state[CALM_FROM, columns] - self.onset <= _LEAST_COOLING))
        state[DUE_SLOT, columns] = np.where(unbroken | passing | (slot < 0), -1, slot + _A_DAY_AND_MORE)
        self._excuse(baseline)
        if averages is not None:
            averages[:, excused & (self.drift[EXCUSED] == 0)] = 0

    def is_over(self, baseline: Baseline, averages: Array, named: list[int], row: int, slot: int) -> bool:
        """Whether the columns that events have `named` are cooled, and no other is plainly still off.

        A column that only went along faintly can take far longer to prove itself back. If it is not, it will
        raise an event of its own.
        """
        if LOUD in self.columns[PHASE, named].tolist() or not self._cooled(row, slot)[named].all():
            return False
        own, starts = baseline.own_features
        loudness = np.abs(baseline.calibration.over_limits(averages)[: scan.QUICK, own]).max(axis=0)
        return not (self.loud & (np.maximum.reduceat(loudness, starts) > 1)).any()

    def _cooled(self, row: int, slot: int) -> Array:
        state = self.columns
        # A time that is unknown, or has gone back by days, cannot be waited for.
        waiting = (slot >= 0) & (slot < state[DUE_SLOT]) & (slot > state[DUE_SLOT] - 2 * _A_DAY_AND_MORE)
        return (state[PHASE] == COOLING) & (row >= state[DUE]) & ~waiting

    def _excuse(self, baseline: Baseline) -> None:
        (first, second), loud = baseline.owners, self.loud
        self.drift[EXCUSED] = np.where(first < 0, loud.any(), loud[first] | ((second >= 0) & loud[second]))
