"""The small running state of one stream against a baseline, and the events that come of it."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...kernels import scan
from ...kernels.features import MEMORY, TICK
from ...kernels.jit import Array
from ...storage.state import saved
from ...tables.columns import MOST_LABELS
from ..events import DriftEvent
from ..explaining.attribution import blame, rows_since_change, scores
from ..explaining.distance import FEWEST_MEASURED, RECENT
from ..explaining.wording import describe
from ..reference.baseline import Baseline

#: With `min_distance`, how often the distance is measured again, in rows.
_RECHECK = 128


@saved("Watch")
@dataclass
class Watch:
    """The arrays that `kernels.scan.watch` updates, and the rows that wait for a whole tick.

    `first` is the stream's row at which watching began. `novel` names the hashes of unseen labels
    among the recent rows, and `blamed` holds the columns named since the drift began.
    """

    first: int
    history: Array
    averages: Array
    counters: Array
    recent: Array
    waiting: Array
    novel: dict[int, str] = field(default_factory=dict)
    blamed: list[int] = field(default_factory=list)
    #: The stream's row before which no new change can have begun.
    settled: int = 0

    @classmethod
    def start(cls, baseline: Baseline, first: int) -> "Watch":
        features = baseline.features
        history = np.zeros((MEMORY if len(features.lags) else 0, features.channels.shape[1]), np.float32)
        averages = np.zeros((scan.AVERAGES, features.bounds[-1]), np.float32)
        recent = np.zeros((RECENT, features.count), np.float32)
        return cls(first, history, averages, np.zeros(scan.COUNTERS, np.int64), recent, recent[:0].copy())

    def carried_to(self, baseline: Baseline) -> "Watch":
        """This watch under another fit to the same reference. Its averages are made anew from the recent rows."""
        rows = self.latest()
        watch = Watch.start(baseline, self.end - len(rows))
        watch.counters[scan.HOLD] = len(rows)
        scan.watch(rows, *baseline.tables, watch.history, watch.averages, watch.counters, watch.recent)
        watch.counters[scan.HOLD], watch.counters[scan.DRIFTING] = 0, self.drifting
        return replace(watch, waiting=self.waiting, novel=self.novel, blamed=self.blamed, settled=self.settled)

    @property
    def end(self) -> int:
        """The stream's row after the last one judged."""
        return self.first + int(self.counters[scan.SEEN])

    @property
    def drifting(self) -> bool:
        return bool(self.counters[scan.DRIFTING])

    def latest(self, count: int = RECENT) -> Array:
        """The last rows judged, oldest first."""
        seen = int(self.counters[scan.SEEN])
        return self.recent.take(np.arange(seen - min(count, seen, RECENT), seen) % RECENT, axis=0)

    def advance(self, baseline: Baseline, rows: Array, min_distance: float) -> tuple[int, DriftEvent | None]:
        """Take rows up to the first event or pause; return how many were taken."""
        carried = len(self.waiting)
        if carried + len(rows) < TICK:
            self.waiting = np.concatenate([self.waiting, rows])
            return len(rows), None
        if carried:
            rows, self.waiting = np.concatenate([self.waiting, rows[: TICK - carried]]), self.waiting[:0]
        recheck = min_distance > 0 and self.drifting
        if recheck:
            rows = rows[: _RECHECK - self.counters[scan.SEEN] % _RECHECK]
        taken, outcome = scan.watch(rows, *baseline.tables, self.history, self.averages, self.counters, self.recent)
        if recheck and not outcome and self.counters[scan.SEEN] % _RECHECK == 0:
            whole = self.counters[scan.SINCE] * TICK >= RECENT
            if whole and baseline.wasserstein.distance(self.latest()) < 0.6 * min_distance:
                outcome = scan.RECOVERED
        if outcome == scan.NOTHING:
            return taken - carried, None
        if outcome == scan.RECOVERED:
            return taken - carried, self._recover(baseline, min_distance)
        return taken - carried, self._alarm(baseline, outcome == scan.FURTHER_DRIFT, min_distance)

    def forget_labels(self, baseline: Baseline) -> None:
        """Drop the names of unseen labels that no recent row holds."""
        codes = np.concatenate([self.recent, self.waiting])[:, baseline.encoder.categorical]
        self.novel = {code: self.novel[code] for code in np.unique(codes[codes >= MOST_LABELS]).astype(int).tolist()}

    def _alarm(self, baseline: Baseline, further: bool, min_distance: float) -> DriftEvent | None:
        z = scores(baseline, self.averages, further)
        recent = self.latest(max(self.end - self.settled, FEWEST_MEASURED) + len(baseline.features.lags))
        since = rows_since_change(baseline, recent, self.averages, z, further)
        rows = recent[-max(since, FEWEST_MEASURED) :]
        if min_distance > 0 and not baseline.wasserstein.is_beyond(rows, min_distance):
            self.counters[scan.HOLD] = min(max(since // 4, 2 * TICK), _RECHECK) // TICK
            return None
        excess = baseline.wasserstein.excess(rows)
        culprits = blame(baseline, z, excess)
        columns = [culprit.column for culprit in culprits]
        # Over few rows, the noise of all the other columns can hide the cost of those that moved.
        named = np.append(np.isin(baseline.encoder.owners, columns), False)
        cost = max(excess.sum(), excess[named].sum(), 0.25 * baseline.wasserstein.costs(rows)[named].sum())
        self.counters[scan.DRIFTING :] = 0
        self.counters[scan.DRIFTING], self.settled = 1, self.end
        self.blamed += [column for column in columns if column not in self.blamed]
        return DriftEvent(
            "drift",
            self.end - 1,
            self.end - since,
            _rounded(np.sqrt(cost)),
            [baseline.encoder.labels[column] for column in columns],
            [describe(baseline, culprit, recent[-max(since, 3) :], self.novel) for culprit in culprits],
        )

    def _recover(self, baseline: Baseline, min_distance: float) -> DriftEvent | None:
        runs = self.counters[scan.CALM_RUN : scan.WOULD_ALARM]
        telling = self.counters[scan.WOULD_ALARM :] > 0
        ticks = runs[telling].max() if runs[telling].any() else runs.min() or self.counters[scan.SINCE]
        calm = int(min(ticks * TICK, RECENT))
        # Slow columns can come to rest far from the reference, taking normal steps. In doubt, the drift goes on.
        if baseline.wasserstein.is_beyond(self.latest(calm), max(min_distance, 1.0), deviations=1):
            self.counters[scan.CALM_RUN :] = 0
            return None
        self.settled = self.end - calm
        columns, self.blamed = [baseline.encoder.labels[column] for column in self.blamed], []
        self.counters[scan.DRIFTING :] = 0
        distance = _rounded(baseline.wasserstein.distance(self.latest(calm)))
        return DriftEvent("recovered", self.end - 1, self.end - calm, distance, columns)


def _rounded(distance: float) -> float:
    return float(f"{distance:.3g}")
