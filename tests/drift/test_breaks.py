"""Breaks, as whoever is on call meets them: are they seen, are the words true, and does the alarm end?"""

import pickle
from dataclasses import replace

import numpy as np
import outages
import pandas as pd
import pytest
from helpers import ar1, drifts

import streamot
from streamot import DriftMonitor, InputError, KeyedMonitor
from streamot.storage.model import core_of

pytestmark = pytest.mark.filterwarnings("ignore::streamot.StreamotWarning")


def trips(seed, count):
    random = np.random.default_rng(seed)
    carrier = random.choice(["UA", "DL", "WN", "AA", "B6"], count, p=[0.35, 0.3, 0.06, 0.15, 0.14])
    routes = random.choice([187.0, 480, 733, 1089, 1416], count), random.choice([711.0, 725, 888], count)
    return pd.DataFrame(
        {
            "carrier": carrier,
            "miles": np.where(carrier == "WN", routes[1], routes[0]),
            "price": random.lognormal(5, 0.4, count).round(2),
            "celsius": (15 + 5 * ar1(random, count, 1, 0.99)[:, 0]).round(1),
        }
    )


@pytest.fixture(scope="module")
def fitted():
    return DriftMonitor(trips(0, 12_000), 10**5, 0, alerts="breaks")


def spoilt(rows, fault, start, end):
    return pd.concat([rows[:start], fault.put_into(rows[start:end]), rows[end:]])


KILOMETRES = outages.Fault("miles", lambda miles: miles * 1.609)
CENTS = outages.Fault("price", lambda price: price * 100)
FAULTS = [
    (KILOMETRES, "miles: about 1.61 times as large, as from miles to km"),
    (CENTS, "price: about 100 times as large"),
    (outages.Fault("celsius", lambda celsius: celsius * 1.8 + 32), "as from °C to °F"),
    (outages.Fault("celsius", lambda _: 0.027), "celsius: stuck at 0.027"),
    (outages.Fault("celsius", outages.frozen), "celsius: stuck at"),
    (outages.Fault("price", outages.erased), "price: blanks 0% → 100%"),
    (outages.Fault("carrier", outages.relabelled("UA", "United")), "carrier: 'UA' has become 'United'"),
    (outages.Fault("miles", KILOMETRES.spoil, {"carrier": "WN"}), "miles: about 1."),
    (outages.Fault("price", outages.erased, {"carrier": "AA"}), "where carrier is 'AA'"),
]


@pytest.mark.parametrize(("fault", "words"), FAULTS, ids=[words for _, words in FAULTS])
@pytest.mark.parametrize("start", [0, 3000])
def test_a_fault_is_one_break_that_says_what_happened_and_ends(fitted, fault, words, start):
    right = 0
    for seed in range(1, 6):
        events = fitted.clone().update_many(spoilt(trips(seed, start + 4000), fault, start, start + 1800))
        assert [event.kind for event in events] == ["drift", "recovered"]
        alarm, recovery = events
        assert (alarm.severity, alarm.columns, alarm.where) == ("break", [fault.column], fault.where)
        assert start <= alarm.row < start + (1200 if fault.where else 600) and recovery.row > start + 1800
        right += words in alarm.changes[0]
    assert right >= 4


@pytest.mark.parametrize("alerts", ["all", "breaks"])
def test_events_do_not_depend_on_batches_or_on_being_stored(alerts, random):
    monitor = DriftMonitor(trips(0, 6000), seed=0, alerts=alerts, settle_after=1500)
    rows = spoilt(spoilt(trips(1, 9000), FAULTS[7][0], 1000, 2200), CENTS, 1800, 6000)
    wanted, found = monitor.clone().update_many(rows), []
    for start, end in zip(
        ends := [0, *np.sort(random.choice(9000, 60, replace=False))], [*ends[1:], 9000], strict=True
    ):
        found += monitor.update_many(rows[start:end])
        monitor = pickle.loads(pickle.dumps(monitor))
    assert found == wanted and {"drift", "settled"} <= {event.kind for event in wanted}


def test_slow_drift_is_no_break_and_hides_none(fitted):
    rows = trips(1, 40_000)
    rows["price"] *= np.linspace(1, 2, len(rows))
    rows = spoilt(rows, CENTS, 38_000, 40_000)
    [event] = (monitor := fitted.clone({"false_alarm_every": 10**6})).update_many(rows[:39_000])
    assert event.severity == "break" and 38_000 <= event.row < 38_100 and monitor.in_drift

    events = drifts(fitted.clone({"alerts": "all", "false_alarm_every": 10**6}).update_many(rows))
    assert [(event.severity, event.columns) for event in events] == [("drift", ["price"]), ("break", ["price"])]


def test_a_blip_ends_by_itself_even_in_a_column_that_drifts(fitted):
    rows = trips(1, 6000)
    rows["price"] *= np.linspace(1, 1.2, len(rows))
    rows.loc[3000:3002, "price"] *= 40
    alarm, recovery = fitted.clone().update_many(rows)
    assert recovery.kind == "recovered" and 3000 <= alarm.row < recovery.row < 3600


def test_drift_that_sends_no_event_is_in_the_report(fitted, tmp_path):
    (monitor := fitted.clone()).update_many(trips(1, 6000).assign(price=lambda rows: rows.price * 1.12))
    streamot.write_report(monitor, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert not monitor.in_drift and "No break now" in page and "Drift; no alert was sent" in page


def test_a_second_fault_in_a_broken_column_is_news(fitted):
    rows = spoilt(spoilt(trips(1, 3000), KILOMETRES, 500, 3000), outages.Fault("miles", outages.erased), 1500, 3000)
    first, second = drifts(fitted.clone().update_many(rows))
    assert first.row < 1500 <= second.row < 1600 and "blanks" in second.changes[0]


def test_the_same_fault_is_seen_each_time(fitted):
    rows = trips(1, 16_000)
    for start in range(1000, 16_000, 3000):
        rows = spoilt(rows, KILOMETRES, start, start + 700)
    assert [event.kind for event in fitted.clone().update_many(rows)] == ["drift", "recovered"] * 5


@pytest.mark.parametrize("alerts", ["all", "breaks"])
def test_a_lasting_break_settles_and_its_late_mending_is_a_recovery(fitted, alerts):
    monitor = fitted.clone({"settle_after": 1000, "alerts": alerts})
    rows = spoilt(trips(1, 9000), CENTS, 500, 5000)
    alarm, settling = monitor.update_many(rows[:5000])
    assert (settling.kind, settling.columns, settling.row - alarm.row) == (
        "settled",
        ["price"],
        pytest.approx(1000, abs=80),
    )
    assert "not fixed" in settling.changes[0] and not monitor.in_drift
    assert [event.kind for event in monitor.update_many(rows[5000:])] == ["recovered"]
    assert monitor.update_many(CENTS.put_into(trips(2, 200)))[0].severity == "break"


def test_without_the_new_settings_there_is_no_new_kind_of_event(fitted):
    monitor = fitted.clone({"alerts": "all"})
    assert [event.kind for event in monitor.update_many(CENTS.put_into(trips(1, 9000)))] == ["drift"]
    assert monitor.in_drift


def test_settling_by_the_clock():
    rows = trips(0, 30_000).assign(ts=pd.date_range("2026-01-05", periods=30_000, freq="min"))
    monitor = DriftMonitor(rows[:15_000], seed=0, time_column="ts", alerts="breaks", settle_after="2d")
    alarm, settling = monitor.update_many(spoilt(rows[15_000:], CENTS, 1000, 15_000))
    assert abs(pd.Timestamp(settling.time) - pd.Timestamp(alarm.time) - pd.Timedelta("2D")) < pd.Timedelta("1h")


def test_a_day_like_a_night_is_a_break(random):
    times = pd.date_range("2026-01-05", periods=24 * 12 * 24, freq="5min")
    cars = np.where((times.hour >= 7) & (times.hour < 21), 900, 100) * random.lognormal(0, 0.1, len(times))
    cars[-200:] = 100 * random.lognormal(0, 0.1, 200)
    rows = pd.DataFrame({"ts": times, "cars": cars})
    monitor = DriftMonitor(rows[:4000], seed=0, time_column="ts", alerts="breaks")
    assert len(rows) - 200 <= 4000 + drifts(monitor.update_many(rows[4000:]))[0].row < len(rows) - 150


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"alerts": "loud"}, "'all' or 'breaks'"),
        ({"settle_after": 0}, "settle_after"),
        ({"settle_after": "2d"}, "time_column"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        DriftMonitor(**settings)


@pytest.mark.parametrize("seed", range(3))
def test_a_wandering_column_in_the_wrong_unit_or_stuck(seed):
    walk = 1013 + np.random.default_rng(seed).normal(0, 0.02, 8000).cumsum()
    monitor = DriftMonitor({"hPa": walk[:5000]}, seed=0)
    [unit], [stuck] = (monitor.clone().update_many({"hPa": each}) for each in (100 * walk[5000:], [walk[4999]] * 3000))
    assert unit.severity == stuck.severity == "break" and max(unit.row, stuck.row) < 64
    assert "stuck at 101" in stuck.changes[0]


@pytest.mark.parametrize("min_distance", [0, 0.1])
def test_mass_that_moves_within_a_level_has_not_moved(min_distance, random):
    def readings(count, high):
        return {"pressure": random.normal(32, 0.7, count).round() + 0.002 * (random.random(count) < high)}

    monitor = DriftMonitor(readings(5000, 0.5), 10**6, 0, min_distance=min_distance)
    assert monitor.update_many(readings(30_000, 0.1)) == []
    assert drifts(monitor.update_many({"pressure": random.normal(32.4, 0.7, 1000).round()}))


def test_an_int_that_no_float_holds_is_one_bad_row(random):
    monitor = DriftMonitor({"a": random.normal(size=1000)}, seed=0)
    with pytest.raises(InputError, match="wanted a number"):
        monitor.update({"a": 10**400})
    assert [monitor.update({"a": value}) for value in random.normal(size=12).tolist()] == [None] * 12
    assert monitor.n == 12


def test_row_numbers_do_not_make_a_reference_sorted(cli, data, tmp_path):
    rows = pd.read_parquet(data / "census.parquet")
    rows[:30_000].to_csv(tmp_path / "good.csv")
    rows[30_000:].to_csv(tmp_path / "today.csv")
    result = cli("monitor", tmp_path / "today.csv", "--reference", tmp_path / "good.csv")
    assert "sorted" not in result.errors and result.summary["drifts"] <= 1


@pytest.mark.parametrize("way", ["relearn", "silence", "return"])
def test_the_incident_of_a_key_that_starts_afresh_ends(way, tmp_path):
    def rows(key, day, factor=1):
        return trips(day, 300)[["price"]].mul(factor).assign(shop=key, ts=pd.Timestamp(2026, 1, 1 + day))

    settings = {"after_drift": "relearn"} if way == "relearn" else {"expire_after": "2d"}
    keyed = KeyedMonitor("shop", trips(0, 3000)[["price"]], time_column="ts", seed=0, **settings)
    later = rows("a" if way == "return" else "b", 9)
    assert [event.kind for event in keyed.update_many(pd.concat([rows("a", 1, 100), later]))] == ["drift"]
    keyed.update_many(rows("b", 13))
    assert [episode.end is not None for episode in core_of(keyed).episodes.kept] == [True]


def test_keys_find_the_breaks_that_their_own_monitors_would(fitted):
    shops = {f"shop {seed}": trips(seed, 1500) for seed in range(1, 21)}
    shops["shop 7"] = spoilt(shops["shop 7"], CENTS, 400, 800)
    rows = pd.concat(each.assign(shop=name) for name, each in shops.items()).sort_index(kind="stable")
    keyed = KeyedMonitor("shop", fitted.reference, seed=0, alerts="breaks")
    found = [event for start in range(0, len(rows), 2000) for event in keyed.update_many(rows[start : start + 2000])]
    wanted = [event.to_dict() | {"key": "shop 7"} for event in fitted.clone().update_many(shops["shop 7"])]
    assert [event.to_dict() for event in found] == wanted != []


def test_the_command_takes_alerts_beside_a_profile(cli, tmp_path):
    trips(0, 6000).to_parquet(tmp_path / "good")
    spoilt(trips(1, 6000), FAULTS[7][0], 1000, 6000).to_parquet(tmp_path / "today")
    assert cli("fit", tmp_path / "good", "-o", tmp_path / "profile").status == 0
    options = "--alerts", "breaks", "--settle-after", 2000
    result = cli("monitor", tmp_path / "today", "--reference", tmp_path / "profile", *options)
    told = [(event["event"], event["severity"], event["where"]) for event in result.events]
    assert told == [(kind, "break", {"carrier": "WN"}) for kind in ("drift", "settled")]


@pytest.mark.parametrize("name", outages.TABLES)
@pytest.mark.slow
def test_a_year_on_call(data, name):
    score = outages.Year(data, name).score(places=4)
    assert score.found >= 0.9 * score.tried and score.ended >= 0.9 * score.found
    assert score.alarms <= 15 and score.in_alarm <= 0.15


@pytest.mark.slow
def test_the_windows_that_people_marked(data):
    hit, marked, elsewhere = outages.marked_windows(data)
    assert hit >= 0.55 * marked and elsewhere <= 35


def test_the_promise_holds_after_a_factor_has_settled():
    later = 0
    for seed in range(10):
        random, spread = np.random.default_rng(seed), 0.5 + seed % 2 / 2
        monitor = DriftMonitor({"x": random.lognormal(0, spread, 10_000)}, seed=0, settle_after=5000)
        events = monitor.update_many({"x": 1.5 * random.lognormal(0, spread, 55_000)})
        assert [event.kind for event in events[:2]] == ["drift", "settled"]
        later += len(drifts(events[2:]))
    # Five are promised in these 500,000 rows, for drift and breaks together.
    assert later <= 5


@pytest.mark.parametrize("fault", [FAULTS[place][0] for place in (0, 1, 3, 5, 6)], ids=lambda fault: fault.column)
def test_an_incident_from_before_breaks_were_watched_only_recovers(fitted, fault):
    """Format 2 had no breaks signal, and its fit no tracks."""
    monitor, rows = (
        fitted.clone({"alerts": "all", "false_alarm_every": 10**6}),
        spoilt(trips(1, 9000), fault, 500, 4000),
    )
    state = core_of(monitor).state
    del state.watch.signals["breaks"]
    assert drifts(monitor.update_many(rows[:2000]))
    state.baseline = replace(state.baseline, fitted_tracks=None)
    events = streamot.from_bytes(streamot.to_bytes(monitor)).update_many(rows[2000:])
    assert [(event.kind, event.row > 4000) for event in events] == [("recovered", True)]
