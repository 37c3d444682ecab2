"""The rate of rows."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamot
from streamot import DriftMonitor, KeyedMonitor

MONDAY, DAY = 1_767_571_200, 86_400


def arrivals(random, first, last, factor=lambda days: 1, daily=4000):
    """Seconds of a shop that is quiet at night and at weekends, and whose days have moods."""
    days = np.sort(random.uniform(first, last, random.poisson(3 * daily * (last - first))))
    mood = random.lognormal(0, 0.05, 400)[days.astype(int)]
    rate = (0.05 + np.sin(np.pi * days) ** 2) * np.where(days % 7 < 5, 1, 0.5) * mood * factor(days)
    return MONDAY + DAY * days[random.random(len(days)) < rate / 3]


def rows(random, times):
    return pa.table({"t": (1000 * times).astype("datetime64[ms]"), "a": random.normal(size=len(times))})


def fitted(random, **options):
    return DriftMonitor(rows(random, arrivals(random, 0, 28)), "90d", 0, time_column="t", watch_volume=True, **options)


def of_volume(events):
    return [event for event in events if event.kind.startswith("volume")]


def day_of(event):
    return (pd.Timestamp(event.time).timestamp() - MONDAY) / DAY


@pytest.mark.slow
def test_cycles_and_moods_raise_no_more_alarms_than_promised():
    alarms = 0
    for random in map(np.random.default_rng, range(6)):
        events = fitted(random).update_many(rows(random, arrivals(random, 28, 118)))
        alarms += sum(event.kind == "volume" for event in events)
    assert alarms <= 6


@pytest.mark.parametrize(("factor", "days", "hours"), [(0, 0.15, 4), (0.5, 3, 4), (2, 3, 2)])
@pytest.mark.slow
def test_a_fault_is_one_alarm_and_one_recovery(factor, days, hours):
    for random in map(np.random.default_rng, range(4)):
        times = arrivals(random, 28, 40, lambda at: np.where((at > 30.4) & (at < 30.4 + days), factor, 1))
        alarm, recovery = of_volume(fitted(random).update_many(rows(random, times)))
        assert (alarm.kind, recovery.kind) == ("volume", "volume_recovered")
        assert 0 < day_of(alarm) - 30.4 < hours / 24 and 0 < day_of(recovery) - 30.4 - days < 0.7


@pytest.mark.slow
def test_events_do_not_depend_on_batches_checkpoints_or_a_few_wrong_times(random):
    monitor, times = fitted(random), arrivals(random, 28, 32, lambda at: np.where((at > 30.4) & (at < 30.7), 0.2, 1))
    stream = rows(random, times)
    whole, pieces, resumed = monitor.clone().update_many(stream), [], monitor.clone()
    for start in range(0, len(stream), 997):
        pieces += resumed.update_many(stream[start : start + 997])
        resumed = streamot.from_bytes(streamot.to_bytes(resumed))
    single = monitor.clone()
    assert pieces == whole and len(of_volume(whole)) == 2
    singles = filter(None, map(single.update, stream[: whole[0].row + 1].to_pylist()))
    assert [(event.row, event.changes) for event in singles] == [(whole[0].row, whole[0].changes)]
    times[[300, 2000, 2001]] += [10**8, -(10**8), 3000]
    assert [event.row for event in monitor.update_many(rows(random, times))] == [event.row for event in whole]


def test_late_rows_and_a_change_of_the_clocks_are_no_change_of_volume(random):
    def late(first, last):
        times = MONDAY + DAY * np.sort(random.uniform(first, last, 5000 * (last - first)))
        table = rows(random, times[np.argsort(times + random.uniform(0, 7200, len(times)))])
        return table.set_column(0, "t", table["t"].cast(pa.timestamp("ms", "Europe/Berlin")))

    monitor = DriftMonitor(late(60, 80), "900d", 0, time_column="t", watch_volume=True)
    assert of_volume(monitor.clone().update_many(late(80, 90)) + monitor.update_many(late(290, 300))) == []


def test_a_short_reference_of_a_fast_stream(random):
    def steady(start, end, rate):
        return rows(random, MONDAY + np.sort(random.uniform(start, end, rate * (end - start))))

    monitor = DriftMonitor(steady(0, 300, 100), 10**6, 0, time_column="t", watch_volume=True)
    [event] = of_volume(monitor.update_many(steady(300, 600, 100)) + monitor.update_many(steady(600, 700, 30)))
    assert 0 < day_of(event) * DAY - 600 < 5


def test_each_key_has_its_own_volume(random):
    def both(first, last, factor):
        parts = [rows(random, arrivals(random, first, last, *each)) for each in ((lambda _: 1, 8000), (factor, 2000))]
        return pa.concat_tables(
            part.append_column("k", [[key] * len(part)]) for key, part in zip("ab", parts, strict=True)
        ).sort_by("t")

    monitor = KeyedMonitor(
        "k", both(0, 21, lambda _: 1), false_alarm_every="900d", seed=0, time_column="t", watch_volume=True
    )
    events = of_volume(monitor.update_many(both(21, 25, lambda at: np.where(at > 23.4, 0.2, 1))))
    assert [(event.key, event.kind) for event in events] == [("b", "volume")]


def test_what_cannot_be_watched_is_named(random):
    with pytest.raises(streamot.InputError, match="needs a time_column"):
        DriftMonitor(watch_volume=True)
    with pytest.warns(streamot.StreamotWarning, match="volume is not watched"):
        DriftMonitor({"t": ["noon"] * 999, "a": random.normal(size=999)}, time_column="t", watch_volume=True)


def test_flights_that_go_missing(data):
    flights = pd.read_parquet(data / "flights.parquet")[["ts", "distance"]]
    monitor = DriftMonitor(flights[flights.ts < "2013-03-01"], "90d", 0, time_column="ts", watch_volume=True)
    march = flights[(flights.ts >= "2013-03-01") & (flights.ts < "2013-03-28")]
    assert of_volume(monitor.clone().update_many(march)) == []
    thinned = march[(march.ts < "2013-03-12") | (np.arange(len(march)) % 2 == 0)]
    assert [event.time[:10] for event in of_volume(monitor.update_many(thinned))] == ["2013-03-12"]


@pytest.mark.parametrize(("zone", "start"), [("Europe/Berlin", "2026-09-26"), ("America/New_York", "2026-10-03")])
def test_the_hour_that_local_times_show_twice_is_counted_as_two(random, zone, start):
    seconds = np.sort(random.uniform(0, 31 * 86_400, 31 * 24 * 200))
    times = (pd.Timestamp(start, tz="UTC") + pd.to_timedelta(seconds, unit="s")).tz_convert(zone).tz_localize(None)
    rows, fitted = pd.DataFrame({"t": times, "a": random.normal(size=len(times))}), 28 * 24 * 200
    assert not rows.t[fitted:].is_monotonic_increasing
    monitor = DriftMonitor(rows[:fitted], seed=0, time_column="t", time_zone=zone, watch_volume=True)
    events = [
        each for start in range(fitted, len(rows), 150) for each in monitor.update_many(rows[start : start + 150])
    ]
    assert not [event for event in events if event.kind == "volume"]
