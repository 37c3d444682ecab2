"""The kernel that follows tracks, beside plain NumPy and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from streamot import DriftMonitor
from streamot.drift.batch import Batch
from streamot.drift.signals.breaks import kernel as breaks
from streamot.drift.signals.breaks import track_kernel as tracks
from streamot.drift.signals.breaks.segments import statistic
from streamot.kernels.features import STRIDE
from streamot.storage.model import core_of


@pytest.fixture
def fit(random):
    rows = pd.DataFrame({"x": random.normal(5, 1, 4000).round(1), "kind": random.choice([*"abc"], 4000)})
    rows["x"] = rows.x.mask(random.random(4000) < 0.1)
    baseline = core_of(DriftMonitor(rows, seed=0)).state.baseline
    return baseline.tracks, Batch(rows, baseline).encode(baseline, 0)[0]


def test_each_level_is_an_exponential_mean_of_its_group_s_lanes(fit):
    (fitted, rows), slots = fit, np.full(4000, -1, np.int32)
    state = fitted.start.copy()
    breaks.follow(rows, slots, *fitted.tables[:-1], fitted.far.copy(), 0.0, state, *fitted.scratch())
    assert len(fitted.owners) == 5
    for track, (group, column) in enumerate(fitted.owners):
        values = rows[fitted.members(group, rows), fitted.channel(column)]
        summaries = fitted.summaries(column, values, slots[: len(values)])[: len(values) // STRIDE * STRIDE]
        ticks = summaries.reshape(-1, STRIDE, summaries.shape[1]).mean(axis=1)
        starts, ends = (each[track, tracks.LEVELS : tracks.NORMAL].reshape(6, -1) for each in (fitted.start, state))
        for span, start, found in zip(tracks.SPANS, starts, ends, strict=True):
            kept = np.exp(-STRIDE / span)
            wanted = signal.lfilter([1 - kept], [1, -kept], ticks, axis=0)[-1] + kept ** len(ticks) * start
            assert found == pytest.approx(wanted, abs=2e-3)


@pytest.mark.parametrize(("shift", "spread"), [(0.5, 1), (3, 1), (0, 3), (-1, 0.3)])
def test_the_statistic_is_the_transport_distance(fit, random, shift, spread):
    fitted, slots = fit[0], np.full(5000, -1)
    before, after = random.normal(size=5000), random.normal(shift, spread, 5000)
    means = [fitted.summaries(0, each, slots).mean(axis=0) for each in (after, before)]
    centre, gain = fitted.columns[[breaks.CENTRE, breaks.GAIN], 0]
    wanted = stats.wasserstein_distance(*(np.arcsinh((each - centre) * gain) for each in (before, after)))
    assert statistic(*means, tracks.NUMBERS)[tracks.TRANSPORT] == pytest.approx(wanted, rel=0.03)


def test_for_labels_it_is_the_share_that_must_move(fit):
    now, past = (
        fit[0].summaries(1, np.repeat([0.0, 1, 2], counts), np.full(100, -1)) for counts in ([20, 30, 50], [50, 30, 20])
    )
    assert statistic(now.mean(axis=0), past.mean(axis=0), tracks.LABELS)[tracks.TRANSPORT] == pytest.approx(0.3)
