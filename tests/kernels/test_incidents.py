"""The kernels that count rows and review incidents, beside plain NumPy."""

import numpy as np
import pytest

from streamot.drift.signals.shift import review_kernel as review
from streamot.drift.signals.shift import scan_kernel as scan
from streamot.drift.signals.volume import kernel as volume

SPANS = np.append(scan.SPANS, 1600)


def plain_review(row, reviewed, z, spans, scales, own, starts, rooms, magnitudes, ages, totals, columns, tests):
    """For one column: its statistic, lead, the row from which it is calm, the window that shows it, and verdicts."""
    strength = np.abs(totals) * np.where(totals < 0, scales[1], scales[0])[scan.WINDOWS - 1]
    opened, witness, window, former = columns[[review.OPENED, review.TRIGGER, review.WINDOW, review.LEAD], 0]
    lead = own[strength[own].argmax()]
    lead = lead if strength[lead] > 1.5 * strength[witness] else witness
    lead = former if former >= 0 and strength[lead] < 1.5 * strength[former] else lead
    level = float(totals[lead]) / max(ages[lead], 1)
    inverses = scales[int(level < 0), :, lead].astype(float)
    variance = 2 * spans[window] / (z * inverses[window]) ** 2 + abs(level) * rooms[int(level >= 0), lead]
    gained = level * (level * (row - reviewed) / 2 - (totals[lead] - tests[1, 0])) / variance
    statistic = max(tests[0, 0] + gained, 0) * (lead == former)
    telling = np.append(abs(level) * inverses[:-1] > 1, True).argmax()
    calm, shows = columns[[review.CALM_FROM, review.SHOWS], 0] if statistic else (row, min(telling, window + 1))
    quiet = magnitudes[:, [*own, witness]].max(axis=1) < 0.8
    back = statistic > 8 and quiet[3 * spans <= max(row - calm, 3 * spans[0])].all()
    longest = (2 * spans[1:] <= row - opened).sum()
    nothing = max(abs(level) * inverses[longest], *magnitudes[:, witness]) < 0.4
    return (
        statistic,
        lead,
        calm,
        shows,
        review.BACK * back + review.FADED * (longest >= window and nothing and all(quiet)),
    )


def test_the_review_of_a_column(random):
    found = []
    for _ in range(1000):
        scales, row = random.lognormal(0, 1, (2, len(SPANS), 8)).astype(np.float32), 5000
        magnitudes = (random.random((len(SPANS), 8)) * random.choice([0.4, 0.85, 3])).astype(np.float32)
        columns, age = np.zeros((review.FIELDS, 1), np.int64), int(random.integers(1, 4000))
        fields = [review.IS_OFF, review.OPENED, review.TRIGGER, review.WINDOW, review.LEAD, review.CALM_FROM]
        columns[fields, 0] = 1, row - age, *random.integers([0, 0, -1], [8, 5, 6]), row - age // 2
        totals, tests = (age * random.normal(0, 0.3, 8)).astype(np.float32), np.array([[random.uniform(0, 20)], [0]])
        tests[1] = totals[columns[review.LEAD]] + random.normal(0, 10)
        given = row, row - 32, 4.0, SPANS, scales, np.arange(6), np.zeros(1, int), random.random((2, 8)), magnitudes
        given += np.full(8, age), totals, columns, tests
        wanted = plain_review(*given)
        review.judge_columns(*given, verdicts := np.zeros(1, np.int64))
        state = columns[[review.LEAD, review.CALM_FROM, review.SHOWS], 0]
        assert (tests[0, 0], *state, verdicts[0]) == pytest.approx(wanted, rel=1e-4)
        found.append(verdicts[0])
    assert set(found) == {0, 1, 2, 3}


@pytest.mark.slow
def test_rows_are_counted_in_their_bins_until_a_window_is_out_of_its_limits(random):
    width, grace, spans = 60.0, 20.0, np.array([1, 4, 16])
    times = np.sort(random.uniform(0, 60_000, 50_000))
    times = times[(times < 40_000) | (random.random(len(times)) < 0.8)]
    times += random.uniform(-5, 5, len(times))
    limits = np.array([spans, *np.outer([1, 0, -4.5, 4.5], np.ones(3))])
    state, counts = np.zeros(volume.FIELDS), np.zeros(volume.RING)
    fixed = (
        np.zeros(len(times)),
        np.zeros(len(times), bool),
        np.empty(0),
        np.array([50.0]),
        np.array([width, grace]),
        limits,
    )
    assert volume.count(times, *fixed, state, np.zeros(volume.RECENT), counts) > 0

    summed = np.bincount((times[times >= width] // width).astype(int)).cumsum()
    last, span = min(
        (last, span)
        for span in spans
        for last in range(span, len(summed) - 1)
        if 2 * abs(np.sqrt(summed[last] - summed[last - span] + 3 / 8) - np.sqrt(50 * span + 3 / 8)) > 4.5
    )
    wanted = [last, summed[last] - summed[last - span], 50 * span, summed[last]]
    assert state[[volume.ALARM, volume.SEEN, volume.EXPECTED, volume.ALL_SEEN]].tolist() == wanted
    assert 40_000 < last * width < 42_000
