"""What a team asks of a monitor that pages them: faults in a few rows, the life of an incident, evidence and rules."""

import copy
import json
import threading
import time
from datetime import date, timedelta

import claims
import numpy as np
import pandas as pd
import pytest
from faults import real_stream, with_faults
from helpers import drifts

import streamot
from streamot import DriftMonitor, InputError, KeyedMonitor

pytestmark = pytest.mark.filterwarnings("ignore::streamot.StreamotWarning")


def orders(seed, count, first="2026-01-05"):
    """A row every five minutes, with a daily cycle in `load`."""
    random, ts = np.random.default_rng(seed), pd.date_range(first, periods=count, freq="5min")
    return pd.DataFrame(
        {
            "ts": ts,
            "price": random.lognormal(4, 0.3, count).round(2),
            "items": 1.0 + random.poisson(3, count),
            "state": random.choice(["open", "closed", "late"], count),
            "load": 50 + 30 * np.sin(2 * np.pi * (ts.hour + ts.minute / 60) / 24) + random.normal(0, 2, count),
            "note": np.full(count, np.nan),
        }
    )


def later(seed, count):
    return orders(seed, count, "2026-02-02")


@pytest.fixture(scope="module")
def fitted():
    return DriftMonitor(orders(0, 6000), 10**6, 0, time_column="ts", alerts="breaks")


def changed(rows, column, values, start, end, share=1.0):
    touched = (rows.index >= start) & (rows.index < end) & (np.random.default_rng(1).random(len(rows)) < share)
    return rows.assign(**{column: rows[column].mask(touched, values)})


def story(events):
    return [event.kind for event in events]


@pytest.mark.parametrize("share", [0.03, 0.15])
@pytest.mark.parametrize(
    ("column", "value", "words"),
    [("price", np.nan, "blank"), ("price", 55.5, "55.5"), ("items", -1, "-1"), ("state", "unknown", "'unknown'")],
)
def test_a_fault_in_a_few_rows_is_one_break_with_its_rows(fitted, column, value, words, share):
    rows = changed(later(1, 7000), column, value, 1000, 4500, share)
    alarm, _, recovery = events = fitted.clone().update_many(rows)
    assert story(events) == ["drift", "settled", "recovered"] and recovery.row > 4500
    assert (alarm.severity, alarm.columns) == ("break", [column])
    assert words in alarm.changes[0] and all(each is not False for _, each in claims.verdicts(alarm, rows))
    assert {each["values"][column] for each in alarm.examples} == {None if words == "blank" else value}


def test_untouched_streams_have_no_strange_values(fitted):
    assert sum(len(drifts(fitted.clone().update_many(later(seed, 20_000)))) for seed in range(1, 11)) <= 1


def test_rows_that_come_twice_without_an_id(fitted, random):
    rows = later(1, 3000)
    [alarm] = fitted.clone().update_many(rows.loc[rows.index.repeat(1 + (random.random(3000) < 0.25))][:900])
    assert "repeat an earlier row" in alarm.changes[0] and alarm.columns == []


def test_a_column_that_was_all_blank_fills_up(fitted):
    rows = changed(later(1, 400), "note", 7.0, 200, 400)
    records = [{k: None if pd.isna(v) else v for k, v in row.items()} for row in rows.to_dict("records")]
    [alarm] = fitted.clone().update_many(rows)
    assert alarm.columns == ["note"] and list(filter(None, map(fitted.clone().update, records))) == [alarm]


def test_swapped_columns_and_moved_times_are_named(fitted):
    rows = later(1, 1500)
    swapped = changed(changed(rows, "price", rows["items"], 800, 1500), "items", rows.price, 800, 1500)
    [alarm] = fitted.clone().update_many(swapped)
    assert (set(alarm.columns), alarm.changes) == ({"price", "items"}, ["price and items are swapped"])
    alarm, *_ = fitted.clone().update_many(changed(rows, "ts", rows.ts + pd.Timedelta("5h"), 800, 1500))
    assert "times are about 5 hours late" in alarm.changes[0]


@pytest.mark.parametrize(
    ("fault", "share", "wanted"),
    [
        (lambda price: price * 100, 1, ["drift", "recovered"]),
        (lambda price: price + 40, 1, ["drift", "settled", "recovered"]),
        (lambda _: np.nan, 0.1, ["drift", "settled", "recovered"]),
    ],
)
def test_a_late_fix_is_a_recovery(fitted, fault, share, wanted):
    rows = later(1, 8000)
    events = fitted.clone().update_many(changed(rows, "price", fault(rows.price), 500, 5000, share))
    assert story(events) == wanted and events[-1].row > 5000 and events[-1].columns == ["price"]


@pytest.mark.parametrize("alerts", ["all", "breaks"])
def test_an_accepted_change_is_over_and_the_next_fault_is_seen(fitted, alerts, tmp_path):
    (monitor := fitted.clone()).alerts, rows = alerts, later(1, 9000)
    rows = changed(rows, "price", rows.price * 1.6, 300, 9000)
    assert drifts(monitor.update_many(rows[:600])) and monitor.in_drift
    [event] = monitor.accept()
    assert (event.kind, event.columns, event.still_open, monitor.in_drift) == ("settled", ["price"], None, False)
    monitor = streamot.from_bytes(streamot.to_bytes(monitor))
    assert monitor.update_many(rows[600:8000]) == [] == monitor.accept("price")
    assert drifts(monitor.update_many(rows[8000:].assign(price=lambda each: each.price * 100)))
    streamot.write_report(monitor, tmp_path / "report")
    page = (tmp_path / "report").read_text()
    assert all(words in page for words in ("when it was accepted", "price: accepted", "By day", "Example rows"))
    with pytest.raises(InputError, match="no such column"):
        monitor.accept("prize")


@pytest.mark.parametrize("until", [1152, "4d", timedelta(days=4), "2026-02-06", date(2026, 2, 6)])
def test_a_mute_holds_an_alarm_back_until_it_ends(fitted, until):
    (monitor := fitted.clone()).mute("price", until)
    rows, brief = later(1, 1500), copy.deepcopy(monitor)
    assert brief.update_many(changed(rows, "price", np.nan, 200, 400)) == []
    rows = changed(rows, "price", np.nan, 600, 1500)
    [whole] = copy.deepcopy(monitor).update_many(rows)
    assert monitor.update_many(rows[:1001]) == [] and not monitor.in_drift and monitor.column_distances["price"] > 1
    assert streamot.from_bytes(streamot.to_bytes(monitor)).update_many(rows[1001:]) == [whole]
    assert 1152 <= whole.row < 1160 and whole.columns == ["price"]


def test_keys_accept_and_mute_one_by_one():
    monitor = KeyedMonitor("shop", orders(0, 3000)[["price"]], seed=0, alerts="breaks")
    rows = later(1, 900)[["price"]].assign(shop=["a", "b", "c"] * 300)
    monitor.update_many(rows)
    monitor.mute("price", 10_000, key="c")
    assert [event.key for event in monitor.update_many(rows.assign(price=rows.price * 100))] == ["a", "b"]
    assert [event.key for event in monitor.accept("price", key="a")] == ["a"]
    assert [key for key, each in monitor.monitors.items() if each.in_drift] == ["b"]


@pytest.mark.parametrize(
    ("rule", "column", "value", "share", "words"),
    [
        ({"min": 10}, "price", 9.99, 0.005, "9.99 breaks the rule that it be at least 10"),
        ({"max_blank": 0.01}, "price", np.nan, 0.04, "where the rules allow 1%"),
        ({"labels": ["open", "closed", "late"]}, "state", "Open", 0.005, "'Open' is none of the labels"),
    ],
)
def test_a_rule_is_broken_and_kept_again(fitted, rule, column, value, share, words):
    (monitor := fitted.clone()).rules, rows = {column: rule}, changed(later(1, 4000), column, value, 500, 2500, share)
    events = copy.deepcopy(monitor).update_many(rows)
    assert words in events[0].changes[0] and events[0].examples and story(events)[-2:] == ["drift", "recovered"]
    assert "settled" not in story(events)
    assert [
        event for start in range(0, 4000, 333) for event in monitor.update_many(rows[start : start + 333])
    ] == events


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"rules": {"price": {"minimum": 0}}}, "no rule 'minimum'"),
        ({"rules": {"price": {"max_blank": 5}}}, "share from 0 to 1"),
        ({"rules": {"prize": {"min": 0}}}, "rules name 'prize'"),
        ({"holidays": "Narnia"}, "unknown"),
        ({"holidays": ["25.12."]}, "dates such as"),
    ],
)
def test_wrong_rules_and_holidays_are_refused(fitted, settings, words):
    with pytest.raises(InputError, match=words):
        setattr(fitted.clone(), *next(iter(settings.items())))


@pytest.mark.parametrize("holidays", ["US", ["2026-02-16"]])
def test_a_holiday_raises_nothing(holidays):
    rows, monitor = later(1, 5000), DriftMonitor(orders(0, 6000), 10**6, 0, time_column="ts", watch_volume=True)
    day = rows.ts.dt.date == date(2026, 2, 16)
    rows = rows.assign(load=rows.load.mask(day, 0.3 * rows.load))[~day | (rows.index % 4 == 0)]
    assert {"drift", "volume"} <= set(story(monitor.clone().update_many(rows)))
    monitor.holidays = holidays
    assert monitor.update_many(rows) == []


def test_an_empty_day_among_days_that_differ_by_factors():
    found = 0
    for seed in range(10):
        random = np.random.default_rng(seed)
        counts = random.poisson(1500 * random.lognormal(0, 0.6, 64)) * (np.arange(64) != 61)
        days = np.sort(np.repeat(np.arange(64), counts) + random.random(counts.sum()))
        rows = pd.DataFrame(
            {"ts": pd.Timestamp("2026-01-05") + pd.to_timedelta(days, "D"), "x": random.random(len(days))}
        )
        monitor = DriftMonitor(rows[days < 56], seed=0, time_column="ts", watch_volume=True)
        times = [event.time for event in monitor.update_many(rows[days >= 56]) if event.kind == "volume"]
        found += any(each.startswith("2026-03-08") for each in times)
    assert found >= 9


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flights", "hotel", "steel", "motorway"])
def test_the_words_of_breaks_on_real_streams_are_true(data, name):
    reference, stream = real_stream(data, name, 20_000)
    monitor, checked = DriftMonitor(reference, seed=0, time_column="ts", alerts="breaks"), []
    for seed in range(3):
        rows = with_faults(np.random.default_rng(seed), stream, 6)
        checked += [
            each for event in drifts(monitor.clone().update_many(rows)) for each in claims.verdicts(event, rows)
        ]
    assert [claim for claim, verdict in checked if verdict is not None and not verdict] == []
    assert sum(isinstance(claim, str) and verdict is not None for claim, verdict in checked) >= 5


class Job:
    """A folder of days, and the command that a scheduler runs on it."""

    def __init__(self, folder, cli):
        self.folder, self.cli, self.rows = folder, cli, later(1, 288 * 12)
        (folder / "days").mkdir()
        orders(0, 6000).to_parquet(folder / "good.parquet")
        self.state = "--checkpoint", folder / "state"

    def write(self, day, factor=1):
        rows = self.rows[288 * day : 288 * (day + 1)]
        rows.assign(price=rows.price * factor).to_csv(self.folder / "days" / f"{day}.csv", index=False)

    def run(self, *flags, way="--scheduled"):
        common = "--reference", self.folder / "good.parquet", "--time-column", "ts", "--alerts", "breaks"
        result = self.cli("monitor", self.folder / "days", *common, *self.state, way, *flags)
        return result.status, [event["event"] for event in result.events], result


@pytest.mark.parametrize("days_until_corrected", [0, 3])
def test_a_daily_job(tmp_path, cli, days_until_corrected):
    job, last = Job(tmp_path, cli), 2 + days_until_corrected
    job.write(0)
    assert job.run()[:2] == (0, []) and job.run()[:2] == (1, ["silence"])
    job.write(1, 100)
    status, kinds, result = job.run()
    assert (status, kinds) == (1, ["resumed", "drift"])
    assert all(e["source"].endswith("1.csv") and e["position"] == e["row"] - 288 for e in result.events[1]["examples"])
    for day in range(2, last):
        job.write(day)
        job.run()
    job.write(1), job.write(last)
    status, kinds, result = job.run()
    assert (status, kinds, result.summary["rows"]) == (0, ["recovered"] * (last == 2), 288 * (last + 1))

    job.write(last + 1, 2)
    assert job.run()[:2] == (1, ["drift"])
    assert cli("accept", "price", *job.state).events[0]["changes"] == ["price: accepted as the new normal"]
    job.write(last + 2, 2)
    assert job.run("--min-distance", 0.1, "--rules", '{"price": {"min": 0}}')[:2] == (0, ["settled"])
    # The acceptance outlives a replay of the days before it.
    job.write(0), job.write(last + 3, 2)
    assert job.run()[:2] == (0, [])


def test_a_new_column_keeps_the_incident_and_what_was_accepted(tmp_path, cli):
    job = Job(tmp_path, cli)
    job.write(0), job.write(1, 100)
    assert job.run("--columns", "price", way="--fail-on-drift")[:2] == (1, ["drift"])
    job.write(2, 100)
    status, kinds, result = job.run("--columns", "price,items", "--new-reference", way="--fail-on-drift")
    assert (status, kinds) == (1, []) and "an alarm is open about 'price'. Fix the data" in result.errors
    cli("accept", *job.state)
    job.write(3, 100)
    status, kinds, _ = job.run("--columns", "price,items,load", "--new-reference", way="--fail-on-drift")
    assert (status, kinds) == (0, ["settled"]) and streamot.load(tmp_path / "state").n == 4 * 288


def test_a_running_monitor_takes_decisions(fitted, tmp_path, cli):
    rows, stop, events = later(1, 600), threading.Event(), []

    def endless():
        yield changed(rows, "price", np.nan, 300, 600)
        while True:
            time.sleep(0.01)
            yield rows[:0]

    monitor, settings = fitted.clone(), {"checkpoint": tmp_path, "checkpoint_rows": 600, "stop": stop}
    (thread := threading.Thread(target=streamot.run, args=(endless(), monitor, events.append), kwargs=settings)).start()
    try:
        while not events and thread.is_alive():
            time.sleep(0.01)
        assert cli("mute", "items", "--until", "2d", "--checkpoint", tmp_path).status == 0
        assert cli("accept", "prize", "--checkpoint", tmp_path).fails_with("no such column")
        assert cli("accept", "--checkpoint", tmp_path).events == json.loads(json.dumps(events[1:])) != []
    finally:
        stop.set()
        thread.join()
    assert not streamot.load(tmp_path).in_drift
