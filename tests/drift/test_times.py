"""Times in any spelling, zones, and the days of the month."""

import calendar
from datetime import datetime

import numba
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import drifts
from spellings import FORMATS, SPELLINGS, seconds_of

import streamot
from streamot import ContinuousOT, DriftMonitor, InputError, KeyedMonitor, StreamotWarning
from streamot.drift.reference.cycles import cells_of, to_slots
from streamot.kernels.clock import WEEK, hour_of
from streamot.tables.time_column import TimeColumn


def shop(start, days, seed=0, step="10min"):
    """The load is high from nine to five."""
    times = pd.date_range(start, pd.Timestamp(start) + pd.Timedelta(days=days), freq=step, inclusive="left")
    busy = (times.hour >= 9) & (times.hour < 17)
    return pd.DataFrame({"ts": times, "load": 4.0 * busy + np.random.default_rng(seed).normal(size=len(times))})


GOOD, TODAY = shop("2026-01-05", 14), shop("2026-01-28", 8, seed=1)
TODAY["load"] -= 4 * ((TODAY.ts.dt.day == 2) & TODAY.ts.dt.hour.between(9, 16))


def outline(events):
    return [(event.kind, event.row, event.columns, event.changes) for event in events]


def clocked(reference, time_column="ts", **options):
    return DriftMonitor(reference, 10**7, 0, time_column=time_column, **options)


@pytest.fixture(scope="module")
def wanted():
    events = outline(clocked(GOOD, watch_volume=True).update_many(TODAY))
    assert events[0][0] == "drift" and "at this hour" in events[0][3][0]
    return events


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.slow
def test_every_spelling_gives_the_same_events(wanted, spelling):
    spelt = SPELLINGS[spelling]
    monitor = streamot.from_bytes(streamot.to_bytes(clocked(GOOD.assign(ts=spelt(GOOD.ts)), watch_volume=True)))
    rows = TODAY.assign(ts=spelt(TODAY.ts))
    assert outline(monitor.clone().update_many(rows)) == wanted
    assert outline(monitor.clone().update_many(TODAY)) == wanted


@pytest.mark.parametrize("spelling", FORMATS[:4] + FORMATS[10:14])
def test_a_time_is_read_as_python_reads_it_whatever_stands_beside_it(random, spelling):
    times = pd.Series(pd.to_datetime(random.integers(10**9, 2 * 10**9, 200) // 60 * 60, unit="s"))
    text = times.dt.strftime(spelling).tolist()
    wall = TimeColumn("t").reading(pa.array(text)).wall
    text[0], text[7], text[9] = "soon", None, f" {text[9]} "
    seconds = seconds_of(times).astype(float).mask(times.index.isin([0, 7]))
    np.testing.assert_array_equal(wall.read(pa.array(text)), seconds)
    np.testing.assert_array_equal([wall.read(pa.array([each], pa.string()))[0] for each in text], seconds)


def test_a_day_that_does_not_exist_is_no_time():
    wall = TimeColumn("t", "%d/%m/%Y %H:%M").reading(pa.array(["01/05/2026 10:31"])).wall
    assert np.isnan(wall.read(pa.array(["31/04/2026 10:00", "01/05/2026 10:31"]))).tolist() == [True, False]


def test_hours_that_are_run_together_with_their_date():
    hours = shop("2026-01-05", 30, step="1h")
    monitor = clocked(hours.assign(ts=hours.ts.dt.strftime("%Y%m%d%H").astype(int)))
    assert monitor.notices == [
        "reading 'ts' as '%Y%m%d%H', so that '2026010500' is 2026-01-05 00:00",
        "expecting a daily cycle in 'load'",
    ]


def test_day_and_month_are_never_guessed_in_silence(wanted):
    def spelt(rows):
        return rows.assign(ts=rows.ts.dt.strftime("%d/%m/%Y %H:%M"))

    with pytest.warns(StreamotWarning, match="cannot tell the day from the month.*first is used.*time_format"):
        assert drifts(clocked(spelt(GOOD[: 7 * 144])).update_many(spelt(TODAY)))[0].columns == ["load"]
    with pytest.warns(StreamotWarning, match="cannot tell the day from the month.*Give one as time_format"):
        clocked(spelt(GOOD[:144]))
    assert not any("cannot tell" in each for each in clocked(spelt(GOOD[:999]), time_format="%d/%m/%Y %H:%M").notices)
    for options, words in [
        ({"time_format": "%Y-%d"}, "does not fit times such as '05/01/2026 00:00'"),
        ({"time_format": "dd/MM/yyyy"}, "format of strptime"),
        ({"time_zone": "Mars/Olympus"}, "unknown"),
        ({"time_zone": "UTC", "time_column": None}, "need a time_column"),
    ]:
        with pytest.raises(InputError, match=words):
            clocked(spelt(GOOD), **options)


@pytest.mark.parametrize(
    "parts",
    [
        lambda ts: {"date": ts.dt.date, "time": ts.dt.time},
        lambda ts: {"date": ts.dt.strftime("%d/%m/%Y"), "time": ts.dt.strftime("%I:%M %p")},
        lambda ts: {"date": ts.dt.normalize(), "time": ts - ts.dt.normalize()},
        lambda ts: {"date": ts.dt.strftime("%Y%m%d").astype(int), "time": ts.dt.hour * 100 + ts.dt.minute},
        lambda ts: {name: getattr(ts.dt, name) for name in ("year", "month", "day", "hour", "minute")},
    ],
)
@pytest.mark.slow
def test_a_time_in_several_columns(wanted, parts):
    reference, rows = (pd.DataFrame(parts(each.ts) | {"load": each.load}) for each in (GOOD, TODAY))
    monitor = clocked(reference, list(reference.columns[:-1]), watch_volume=True)
    assert outline(monitor.clone().update_many(rows)) == wanted
    assert outline(filter(None, map(monitor.update, rows.to_dict("records")))) == wanted


@pytest.mark.parametrize("name", ["ts", None])
@pytest.mark.slow
def test_a_pandas_index(wanted, name):
    reference, rows = (each.set_index("ts").rename_axis(name) for each in (GOOD, TODAY))
    monitor, found = clocked(reference, name or "index", watch_volume=True), []
    assert outline(monitor.clone().update_many(rows)) == wanted
    streamot.run(rows, monitor.clone(), found.append)
    assert [each["row"] for each in found] == [each[1] for each in wanted]
    assert outline(filter(None, (monitor.update(row) for _, row in rows.iterrows()))) == wanted
    with pytest.warns(StreamotWarning, match="the index looks like the rows' time"):
        DriftMonitor(reference)


def test_a_lazy_frame(wanted):
    lazy = [pl.from_pandas(each).lazy() for each in (GOOD, TODAY)]
    assert outline(clocked(lazy[0], watch_volume=True).update_many(lazy[1])) == wanted


def test_a_zone_carries_the_cycle_over_the_change_of_the_clocks():
    def in_epoch(rows):
        times = rows.ts.dt.tz_localize("Europe/Berlin", nonexistent="NaT").dt.tz_convert(None)
        return rows.assign(ts=seconds_of(times)).dropna()

    reference, rows = in_epoch(shop("2026-03-01", 21, step="2min")), in_epoch(shop("2026-03-27", 6, 1, "2min"))
    assert drifts(clocked(reference).update_many(rows))
    assert not clocked(reference, time_zone="Europe/Berlin", watch_volume=True).update_many(rows)
    local = shop("2026-03-27", 6, 1, "2min").loc[rows.index]
    assert not clocked(reference, time_zone="Europe/Berlin", watch_volume=True).update_many(local)


def test_fit_says_what_it_found_and_refuses_a_column_that_is_not_there(cli, tmp_path, wanted):
    for name, rows in {"good": GOOD, "today": TODAY}.items():
        parts = {"Datum": rows.ts.dt.strftime("%d.%m.%Y"), "Zeit": rows.ts.dt.strftime("%H:%M"), "load": rows.load}
        with open(tmp_path / name, "w", encoding="utf-16") as file:
            file.write("Load by the minute\n\n" + pd.DataFrame(parts).to_csv(sep=";", decimal=",", index=False))
    fit = "fit", tmp_path / "good", "-o", tmp_path / "profile", "--false-alarm-every", 10**7, "--time-column"
    assert cli(*fit, "nope").fails_with("'nope'", "missing") and not (tmp_path / "profile").exists()
    assert "as '%d.%m.%Y %H:%M'" in cli(*fit, "Datum,Zeit", "--watch-volume").events[0]["cycles"][0]
    events = cli(
        "monitor", tmp_path / "today", "--reference", tmp_path / "profile", "--time-column", "Datum,Zeit"
    ).events
    assert [each["row"] for each in events] == [each[1] for each in wanted]


def test_two_streams_are_read_alike(cli, tmp_path):
    def compared(spelling, *options):
        for name, seed in {"x": 0, "y": 1}.items():
            rows = shop("2026-01-05", 10, seed)
            rows.assign(ts=rows.ts.dt.strftime(spelling)).to_csv(tmp_path / name, index=False)
        result = cli("compare", tmp_path / "x", tmp_path / "y", "--time-column", "ts", "--half-life", "1d", *options)
        return result.summary["divergence"]

    assert compared("%Y-%m-%d %H:%M") == compared("%m/%d/%Y %I:%M %p") == compared("%d %b %Y %H:%M")
    first = GOOD[:50].assign(ts=GOOD.ts.dt.strftime("%d/%m/%Y %H:%M"))
    with pytest.raises(InputError, match="time_format"):
        ContinuousOT(time_column="ts", half_life="1d").learn_many(first, first)
    ContinuousOT(time_column="ts", half_life="1d", time_format="%d/%m/%Y %H:%M").learn_many(first, first)


def test_keys_expire_by_spelt_times():
    rows = TODAY.assign(ts=TODAY.ts.dt.strftime("%d %b %Y %H:%M"), site=np.where(TODAY.index < 100, "old", "new"))
    monitor = KeyedMonitor(
        "site", GOOD.assign(ts=GOOD.ts.dt.strftime("%d %b %Y %H:%M")), expire_after="2d", time_column="ts"
    )
    for start in range(0, len(rows), 100):
        monitor.update_many(rows[start : start + 100])
    assert list(monitor.monitors) == ["new"]


def test_the_kernel_knows_the_calendar(random):
    seconds, table = random.integers(0, 5 * 10**9, 3000), np.zeros((3 * WEEK + 1, 1), np.float32)
    dates = pd.to_datetime(seconds, unit="s")
    kinds = [1 if each.day == 1 else 2 * (each.day == calendar.monthrange(each.year, each.month)[1]) for each in dates]
    cells = np.array(kinds) * WEEK + dates.dayofweek * 48 + dates.hour * 2 + dates.minute // 30
    slots = to_slots(seconds.astype(float))
    compiled = numba.njit(lambda slot, table: hour_of(slot, table))
    assert [compiled(slot, table) for slot in slots] == cells_of(slots, len(table)).tolist() == cells.tolist()


@pytest.mark.parametrize("peak", ["is_month_start", "is_month_end"])
@pytest.mark.slow
def test_the_ends_of_the_month_are_expected(peak):
    right = 0
    for seed in range(5):
        reference, rows = shop("2025-01-01", 365, seed, "1h"), shop("2026-01-02", 120, seed + 9, "1h")
        for each in (reference, rows):
            each["load"] += 3 * getattr(each.ts.dt, peak)
        monitor = DriftMonitor(reference, 10**6, 0, time_column="ts")
        assert monitor.notices == ["expecting a daily cycle in 'load' and a monthly cycle in 'load'"]
        day = datetime(2026, 3, 1 if peak == "is_month_start" else 31)
        changes = {datetime(2026, 2, 15): 3, day: -3}
        found = [
            [event.time[:10] for event in drifts(monitor.clone().update_many(spoilt))]
            for spoilt in (
                rows,
                *(rows.assign(load=rows.load + size * (rows.ts.dt.normalize() == on)) for on, size in changes.items()),
            )
        ]
        right += found == [[], *([str(on.date())] for on in changes)]
    assert right >= 4


@pytest.mark.slow
def test_days_with_moods_make_no_monthly_cycle():
    found = 0
    for seed in range(20):
        rows = shop("2025-01-01", 150, seed, "1h")
        rows["load"] += np.repeat(np.random.default_rng(seed).normal(size=150), 24)
        found += "monthly" in DriftMonitor(rows, seed=0, time_column="ts").notices[-1]
    assert found <= 1
