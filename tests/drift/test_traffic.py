"""The monitor on real data, and on traffic like its users'."""

import copy
from collections import defaultdict

import numpy as np
import pandas as pd
import production
import pytest
from helpers import drifts, most_by_chance
from sklearn.datasets import load_digits

from streamot import DriftMonitor, StreamotWarning

pytestmark = pytest.mark.filterwarnings("ignore::streamot.StreamotWarning")


@pytest.mark.parametrize("variant", [0, 1])
@pytest.mark.parametrize("name", ["flights", "census"])
@pytest.mark.slow
def test_faults_in_real_traffic_are_named_in_time_and_once(data, name, variant):
    case = production.CASES[name](data, variant)
    monitor = case.monitor(variant)
    # The flights hold real blizzards and holidays, which count as false alarms here.
    assert len(drifts(monitor.clone().update_many(case.stream))) <= (4 if name == "flights" else 2)
    assert len(drifts(monitor.clone().update_many(case.reference))) <= 1
    for fault, (_, most, _) in case.faults.items():
        delays = case.delays(monitor, fault)
        assert 1 <= len(delays) <= 2 and delays[0] <= most, fault


@pytest.mark.slow
def test_faults_in_a_shop_with_cycles():
    delays = defaultdict(list)
    for variant in range(4):
        case = production.shop(variant=variant)
        monitor, start = case.monitor(variant), len(case.stream) // 2
        monitor.update_many(case.stream[:start])
        for fault, (column, most, spoil) in case.faults.items():
            events = drifts(copy.deepcopy(monitor).update_many(spoil(case.stream[start : start + 150_000])))
            [row] = [event.row for event in events if column in event.columns[:2]]
            delays[fault].append((row - start) / most)
    assert all(np.median(each) <= 1 for each in delays.values()), delays


@pytest.mark.parametrize(("shift", "rows"), [(0.05, 200_000), (0.1, 50_000), (0.15, 20_000), (0.25, 5000)])
@pytest.mark.slow
def test_a_slight_lasting_shift_is_one_event(shift, rows):
    right = 0
    for seed in range(5):
        values = np.random.default_rng(seed).normal(size=(rows + 300_000, 2))
        values[rows:, 1] += shift
        right += [event.columns for event in DriftMonitor(values[:rows], 10**7, seed).update_many(values[rows:])] == [
            [1]
        ]
    assert right >= 4


@pytest.mark.slow
def test_a_year_of_flights(data):
    rows = pd.read_parquet(data / "flights.parquet")
    monitor, rows = DriftMonitor(rows[rows.ts < "2013-03"], seed=0, time_column="ts"), rows[rows.ts >= "2013-03"]
    assert len(drifts(monitor.clone().update_many(rows))) <= 20
    start = np.count_nonzero(rows.ts < "2013-09")
    events = monitor.update_many(rows.assign(distance=rows.distance * np.where(rows.ts < "2013-09", 1, 1.609)))
    assert any(start <= event.row < start + 500 and event.columns[0] == "distance" for event in drifts(events))


@pytest.mark.parametrize("seed", range(3))
def test_the_taxis_holidays(data, seed):
    rows = pd.read_csv(data / "nab" / "nyc_taxi.csv")
    monitor = DriftMonitor(rows[rows.timestamp < "2014-10"], 10_000, seed, time_column="timestamp")
    times = pd.to_datetime([event.time for event in drifts(monitor.update_many(rows[rows.timestamp >= "2014-10"]))])
    marked = pd.to_datetime(["2014-11-01", "2014-11-27", "2014-12-25", "2015-01-01", "2015-01-27"]) + pd.Timedelta(
        "12h"
    )
    near = np.abs(times.values[:, None] - marked.values) <= pd.Timedelta("2D")
    assert near.any(axis=0).sum() >= 4 and (~near.any(axis=1)).sum() <= 4


def test_a_rise_that_does_not_come(data):
    rows = pd.read_csv(data / "nab" / "art_daily_nojump.csv")
    [event] = drifts(DriftMonitor(rows[:2016], seed=0, time_column="timestamp").update_many(rows[2016:]))
    assert event.time.startswith("2014-04-11 09")


@pytest.mark.slow
def test_rows_of_an_unseen_kind_show_in_their_transport_cost():
    (pixels, digits), delays, told = load_digits(return_X_y=True), [], 0
    for seed in range(12):
        random = np.random.default_rng(seed + 100)
        unseen = np.isin(digits, random.choice(10, 2, replace=False))
        reference, rows = np.split(random.permutation(pixels[~unseen]), [1000])
        new = random.random(len(rows)) < 0.2
        rows[new] = random.permutation(pixels[unseen])[: new.sum()]
        events = DriftMonitor(reference, 10_000, seed).update_many(rows)
        delays.append(events[0].row if events else len(rows))
        told += bool(events) and "unlike any in the reference" in events[0].changes[0]
    assert np.median(delays) <= 70 and told >= 6


@pytest.mark.parametrize(
    ("start", "length", "end"), [(0, 400, 2665), (0, 1500, 2665), (0, 2665, 10_000), (2665, 800, 10_000)]
)
def test_a_short_reference_of_wandering_sensors(data, start, length, end):
    rows = pd.read_csv(data / "occupancy.csv").drop(columns=["part", "date"])
    monitor, rows = DriftMonitor(rows[start : start + length], seed=0), rows[start + length : end]
    # One reference ends on the office's first morning. Its first evening, when the lights go off, is then a break.
    assert [event.row // 100 for event in drifts(monitor.clone().update_many(rows))] == [7] * (start > 0)
    event = monitor.update_many(rows.assign(Temperature=rows.Temperature + 3 * (np.arange(len(rows)) >= 500)))[0]
    assert 500 <= event.row < 520 and event.columns == ["Temperature"]


def test_a_random_walk_alarms_only_when_it_leaps():
    false_alarms, seeds = 0, 10
    for seed in range(seeds):
        rows = np.random.default_rng(seed).normal(size=(21_000, 3)).cumsum(axis=0)
        rows[20_000:, 1] += 20
        with pytest.warns(StreamotWarning, match="only sudden changes"):
            monitor = DriftMonitor(rows[:800], seed=seed)
        false_alarms += len(drifts(monitor.update_many(rows[800:20_000])))
        event = drifts(monitor.update_many(rows[20_000:]))[0]
        assert 19_200 <= event.row < 19_220 and event.columns == [1]
    assert false_alarms <= most_by_chance(seeds * 19_200 / monitor.false_alarm_every)
