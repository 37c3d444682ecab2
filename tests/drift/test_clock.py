"""Cycles by the clock, times as people store them, and incidents that follow the day."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import ar1, drifts

import streamot
from streamot import DriftMonitor, InputError, KeyedMonitor, StreamotWarning
from streamot.tables.rows import to_table
from streamot.tables.values import plain
from streamot.tables.wall_clock import WallClock

ZONE, DAILY = "America/New_York", 720


def office(random, start, days, weekend=0.0):
    """A row every two minutes. The load is high from nine to five on the local clock."""
    times = pd.date_range(start, periods=days * DAILY, freq="2min", tz=ZONE)
    busy = (times.hour >= 9) & (times.hour < 17)
    load = 3.0 * busy + weekend * (times.dayofweek >= 5) + random.normal(size=len(times))
    source = np.where(random.random(len(times)) < 0.2 + 0.6 * busy, "staff", "batch")
    return pd.DataFrame({"ts": times, "load": load, "source": source, "noise": random.normal(size=len(times))})


def clocked(reference, **options):
    return DriftMonitor(reference, 10**7, 0, time_column="ts", **options)


def night_at_noon(rows, day):
    """One day's load does not rise. Also the row at which it should have."""
    missing = (np.arange(len(rows)) // DAILY == day) & rows.ts.dt.hour.between(9, 16)
    return rows.assign(load=rows.load - 3 * missing), int(np.argmax(missing))


FORMS = {
    "zoned": lambda ts: ts,
    "local": lambda ts: ts.dt.tz_localize(None),
    "local text": lambda ts: ts.dt.strftime("%Y-%m-%d %H:%M"),
    "packed digits": lambda ts: ts.dt.strftime("%Y%m%d%H%M%S").astype(int),
    "packed text": lambda ts: ts.dt.strftime("%Y%m%d%H%M"),
    "offset text": lambda ts: ts.map(pd.Timestamp.isoformat),
    "UTC": lambda ts: ts.dt.tz_convert("UTC"),
    "Z text": lambda ts: ts.dt.tz_convert("UTC").dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
    "seconds": lambda ts: (ts - pd.Timestamp(0, tz="UTC")).dt.total_seconds(),
    "milliseconds": lambda ts: (ts - pd.Timestamp(0, tz="UTC")) // pd.Timedelta("1ms"),
    "nanoseconds as text": lambda ts: ((ts - pd.Timestamp(0, tz="UTC")) // pd.Timedelta("1ns")).astype(str),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_a_day_that_behaves_like_a_night_is_drift(random, form):
    reference, (rows, start) = office(random, "2026-01-05", 8), night_at_noon(office(random, "2026-01-13", 6), 2)
    monitor = clocked(reference.assign(ts=FORMS[form](reference.ts)))
    assert monitor.notices == ["expecting a daily cycle in 'load', 'source'"]
    rows = rows.assign(ts=FORMS[form](rows.ts))
    drift, recovered = events = monitor.clone().update_many(rows)
    assert start <= drift.row < start + 30 and drift.columns == ["load"] and "at this hour" in drift.changes[0]
    assert 2 * DAILY > recovered.row - start > DAILY
    assert list(filter(None, map(monitor.update, rows[: drift.row + 9].to_dict("records")))) == events[:1]


@pytest.mark.parametrize(
    ("stored", "streamed"),
    [
        *[("zoned", form) for form in FORMS],
        ("offset text", "offset text"),
        ("local", "zoned"),
        ("local text", "offset text"),
    ],
)
@pytest.mark.slow
def test_the_cycle_follows_a_change_of_the_clocks(random, stored, streamed):
    reference, rows = office(random, "2026-02-20", 8), office(random, "2026-03-06", 5)
    monitor = clocked(reference.assign(ts=FORMS[stored](reference.ts)))
    assert not monitor.update_many(rows.assign(ts=FORMS[streamed](rows.ts)))
    assert monitor.distance < 0.4


@pytest.mark.parametrize("form", FORMS)
def test_times_are_read_as_pandas_reads_them(random, form):
    times = pd.Series(
        pd.to_datetime(random.integers(10**9, 2 * 10**9, 300) // 60 * 60, unit="s", utc=True)
    ).dt.tz_convert(ZONE)
    column = plain(to_table({"t": FORMS[form](times)})["t"])
    wanted = (times.dt.tz_localize(None) - pd.Timestamp(0)).dt.total_seconds()
    np.testing.assert_array_equal(WallClock(ZONE).read(column), wanted)
    singles = [WallClock(ZONE).read_one(value) for value in column.to_pylist()]
    assert all(one in (None, seconds) for one, seconds in zip(singles, wanted, strict=True))


def test_blank_wrong_and_late_times_do_no_harm(random):
    def spoiled(rows):
        rows = rows.iloc[np.argsort(np.arange(len(rows)) + random.uniform(0, 12, len(rows)))]
        times = FORMS["offset text"](rows.ts).mask(random.random(len(rows)) < 0.03)
        times.iloc[[100, 600]] = "1970-01-01T00:00:00+00:00", "2099-02-31 10:00"
        return rows.assign(ts=times)

    monitor, (rows, start) = (
        clocked(spoiled(office(random, "2026-01-05", 8))),
        night_at_noon(office(random, "2026-01-13", 5), 3),
    )
    rows = spoiled(rows)
    rows.iloc[DAILY : 2 * DAILY, 0] = None
    blank, event = drifts(monitor.update_many(rows))
    assert blank.columns == ["ts"] and DAILY < blank.row < DAILY + 30
    assert start - 12 < event.row < start + 40


def test_a_week_is_learned_and_named(random):
    monitor, rows = (
        clocked(office(random, "2026-01-05", 21, weekend=-1.5)),
        office(random, "2026-01-26", 14, weekend=-1.5),
    )
    assert monitor.notices == ["expecting a daily cycle in 'load', 'source' and a weekly cycle in 'load'"]
    assert not monitor.clone().update_many(rows)
    assert monitor.update_many(office(random, "2026-01-26", 7))[0].row // DAILY == 5


def test_what_the_reference_never_showed_is_said(random):
    rows = office(random, "2026-01-05", 12)
    with pytest.warns(StreamotWarning, match="does not cover a Saturday, a Sunday, the hours from 00:00 to 06:00:"):
        clocked(rows[(rows.ts.dt.dayofweek < 5) & (rows.ts.dt.hour >= 6)])
    with pytest.warns(StreamotWarning, match="covers only 20 hours"):
        clocked(rows[:600])
    with pytest.warns(StreamotWarning, match="cannot read the times in 'ts', such as '5 janv"):
        clocked(rows.assign(ts=rows.ts.dt.strftime("%-d janv. %Y %H:%M")))


def test_without_a_clock_cycles_widen_the_limits_and_one_is_suggested(random):
    with pytest.warns(StreamotWarning, match="'ts' looks like the rows' time.*time_column"):
        monitor = DriftMonitor(office(random, "2026-01-05", 8), 10**6, 0)
    assert not monitor.update_many(office(random, "2026-01-13", 20))


@pytest.mark.slow
def test_false_alarms_by_the_duration(random):
    reference, rows = office(random, "2026-01-05", 8), office(random, "2026-01-13", 50)
    by_rows, *others = (
        DriftMonitor(reference, every, 0, time_column="ts") for every in (2 * DAILY, "2d", "48 hours", timedelta(2))
    )
    wanted = [event.row for event in by_rows.update_many(rows)]
    for monitor in others:
        loaded = streamot.from_bytes(streamot.to_bytes(monitor))
        assert [event.row for event in loaded.update_many(rows)] == wanted != []
    for every, options, words in [
        ("2d", {}, "only with a time_column"),
        ("soon", {"time_column": "ts"}, "such as '30d'"),
        ("2d", {"time_column": "noise"}, "rate of rows"),
    ]:
        with pytest.raises(InputError, match=words):
            DriftMonitor(reference, every, **options)


def test_the_command_has_a_clock(cli, random, tmp_path):
    office(random, "2026-01-05", 8).to_csv(tmp_path / "good", index=False)
    night_at_noon(office(random, "2026-01-13", 3), 1)[0].to_csv(tmp_path / "today", index=False)
    options = "--time-column", "ts", "--false-alarm-every", "10000d", "--report", tmp_path / "page"
    result = cli("monitor", tmp_path / "today", "--reference", tmp_path / "good", *options)
    assert "expecting a daily cycle" in result.errors and result.events[0]["time"].startswith("2026-01-14 09:")
    assert "one false alarm in 10000d" in (tmp_path / "page").read_text()


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.slow
def test_a_fault_that_returns_each_evening_is_one_event_and_hides_no_other(size):
    right = 0
    for seed in range(6):
        random = np.random.default_rng(seed)
        monitor, rows = clocked(office(random, "2026-01-05", 14)), office(random, "2026-01-19", 20)
        day = np.arange(len(rows)) // DAILY
        rows["noise"] += size * (rows.ts.dt.hour.between(18, 22) & (day < 14))
        rows["load"] += 1.5 * (day == 9)
        found = [(event.kind, event.columns, event.row // DAILY) for event in monitor.update_many(rows)]
        right += found[:2] == [("drift", ["noise"], 0), ("drift", ["load"], 9)] and [each[0] for each in found[2:]] == [
            "recovered"
        ]
    assert right >= 5


def test_keys_share_a_clock(random):
    reference, (rows, start) = office(random, "2026-01-05", 8), night_at_noon(office(random, "2026-01-13", 3), 1)
    both = pd.concat([rows.assign(site="a"), office(random, "2026-01-13", 3).assign(site="b")]).sort_values(
        "ts", kind="stable"
    )
    [event] = drifts(
        KeyedMonitor("site", reference, false_alarm_every="10000d", seed=0, time_column="ts").update_many(both)
    )
    assert event.key == "a" and start <= event.row < start + 30


@pytest.mark.parametrize("form", [lambda ts: ts.dt.date, lambda ts: ts.dt.strftime("%Y-%m-%d")])
@pytest.mark.slow
def test_a_date_alone_is_not_midnight(random, form):
    reference, rows = office(random, "2026-01-05", 56, weekend=2), office(random, "2026-03-16", 7, weekend=2)
    rows["ts"] = form(rows.ts)
    [event] = clocked(reference).update_many(rows)
    assert event.columns == ["ts"] and "such as '2026-03-16'" in event.changes[0]
    [notice] = clocked(reference.assign(ts=form(reference.ts))).notices
    assert "a weekly cycle in 'load'" in notice


@pytest.mark.slow
def test_a_slow_column_is_seldom_taken_for_a_cycle():
    times, found = pd.date_range("2026-01-05", periods=6000, freq="5min"), 0
    for seed in range(12):
        [notice] = clocked({"ts": times, "x": ar1(np.random.default_rng(seed), 6000, 1, 0.9)[:, 0]}).notices
        found += "expecting" in notice
    assert found <= 2


@pytest.mark.parametrize("wall", [WallClock(), WallClock(ZONE), WallClock("UTC", as_written=True)])
def test_single_times_are_read_as_columns_of_them_are(wall):
    time = pd.Timestamp("2026-07-05 09:30:15.5", tz="Europe/Paris")
    for value in (time, time.to_pydatetime(), time.tz_convert("UTC"), time.to_datetime64()):
        assert wall.read_one(value) == wall.read(pa.array([value]))[0]
