"""Two live streams: by their times, with alerts, and with the map asked for on the way."""

import pickle

import numpy as np
import pandas as pd
import pytest

import streamot
from streamot import ContinuousOT, InputError, StreamotWarning
from streamot.solvers.sketches import problem

START = pd.Timestamp("2026-01-05")


def daily(random, hourly, hours, shift=0, since=0, until=np.inf):
    """Rows with a daily cycle of over one deviation. `a` is shifted between two hours."""
    hour = np.sort(random.uniform(0, hours, round(hourly * hours)))
    a = random.normal(2 * np.sin(2 * np.pi * hour / 24) + shift * ((since <= hour) & (hour < until)))
    return pd.DataFrame({"ts": START + pd.to_timedelta(hour, "h"), "a": a, "b": random.normal(size=len(hour))})


def tracking(**settings):
    return ContinuousOT(**{"half_life": "2h", "seed": 0, "debias": True, "time_column": "ts"} | settings)


def between(rows, start, end):
    return rows[(rows.ts - START).between(pd.Timedelta(hours=start), pd.Timedelta(hours=end), "left")]


@pytest.mark.parametrize("rates", [(3000, 300), (300, 3000)])
@pytest.mark.slow
def test_a_shared_cycle_is_no_difference_at_any_rates(rates, random):
    (x, y), solver, found = (daily(random, rate, 36) for rate in rates), tracking(), []
    for hour in range(0, 36, 4):
        solver.learn_many(between(x, hour, hour + 4), between(y, hour, hour + 4))
        found.append(solver.divergence())
    assert max(each.value for each in found) < 0.1 and sum(each.differs for each in found) <= 1


def test_nor_is_it_when_only_one_rate_follows_the_cycle(random):
    x, y = daily(random, 600, 96), daily(random, 600, 96)
    (solver := tracking(half_life="1d")).learn_many(x, y[random.random(len(y)) < np.where(y.ts.dt.hour < 12, 1, 0.1)])
    assert solver.divergence().value < 0.02 and not solver.divergence().differs


@pytest.mark.parametrize("seed", range(3))
def test_a_shift_of_one_deviation_reads_one_after_six_half_lives(seed):
    random = np.random.default_rng(seed)
    (solver := tracking()).learn_many(daily(random, 5000, 24), daily(random, 500, 24, 1, 12))
    assert solver.divergence().value == pytest.approx(1, rel=0.25) and solver.divergence().differs
    assert solver.column_distances["b"] == 0 < solver.column_distances["a"]


@pytest.mark.parametrize("standardize", [False, True])
def test_results_depend_on_neither_batches_nor_lags(standardize, random):
    x, y = daily(random, 900, 20), daily(random, 150, 20, 0.5)
    # Some rows are a little out of order, some far too late, and one is from the future.
    x = x.iloc[np.argsort(np.arange(len(x)) + random.uniform(0, 40, len(x)) + 2000 * (np.arange(len(x)) % 999 == 5))]
    y.loc[700, "ts"] += pd.Timedelta("3000D")
    whole, cut = tracking(standardize=standardize), tracking(standardize=standardize)
    with pytest.warns(StreamotWarning, match="left out rows of x that came over 7.5 minutes after"):
        whole.learn_many(x, y)
        for side, rows in {"y": y[:1000], "x": x, "y ": y[1000:]}.items():
            for row in rows[:50].to_dict("records"):
                cut.learn_one(**{side.strip(): row})
            for start in range(50, len(rows), 1700):
                cut.learn_many(**{side.strip(): rows[start : start + 1700]})
                cut = pickle.loads(pickle.dumps(cut))
    assert (cut.divergence(), cut.usage) == (whole.divergence(), whole.usage)
    np.testing.assert_array_equal(cut.transform_many(x[:5]), whole.transform_many(x[:5]))
    assert whole.usage[1].used > 0.95 * len(y) and sum(vars(whole.usage[0]).values()) == len(x)


def test_zones_and_spellings_meet_at_the_same_instant(random):
    x, y = daily(random, 600, 12), daily(random, 600, 12)
    x["ts"] = x.ts.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    y["ts"] = y.ts.dt.tz_localize("UTC").dt.tz_convert("America/Lima").dt.strftime("%Y-%m-%dT%H:%M:%S%z")
    (solver := tracking()).learn_many(x, y)
    assert solver.divergence().value < 0.05 and solver.usage[0].used > 7000


@pytest.mark.slow
def test_a_stall_holds_the_comparison_still_in_bounded_memory(random):
    (solver := tracking()).learn_many(daily(random, 600, 6), daily(random, 600, 5))
    before, rows = solver.divergence(), daily(random, 8000, 600, 5)
    with pytest.warns(StreamotWarning, match="y is so far behind"):
        solver.learn_many(between(rows, 6, 600))
    assert solver.divergence() == before and len(streamot.to_bytes(solver)) < 120e6 and solver.usage[0].dropped > 10**6


def written(folder, **tables):
    for name, rows in tables.items():
        rows.to_parquet(folder / name, index=False)
    return ["compare", *(folder / name for name in tables), "--time-column", "ts", "--half-life", "2h"]


def test_a_stall_shows_in_the_output(cli, tmp_path, random):
    result = cli(*written(tmp_path, x=daily(random, 600, 20), y=daily(random, 600, 6)))
    assert result.summary["stalled"] == "y" and result.summary["time"].startswith("2026-01-05 06:0")
    assert (
        result.summary["lead_seconds"] == pytest.approx(14 * 3600, rel=0.02)
        and "y is over a half-life" in result.errors
    )


@pytest.mark.slow
def test_one_drift_when_streams_part_and_one_recovery_when_they_meet(cli, tmp_path, random):
    command = written(tmp_path, x=daily(random, 900, 60), y=daily(random, 200, 60, 0.8, 20, 30))
    result = cli(*command, "--events", tmp_path / "events", "--fail-on-drift", "--report", tmp_path / "page")
    drift, recovery = (event for event in result.events if event["event"] != "estimate")
    assert (drift["event"], drift["columns"], recovery["event"], result.status) == ("drift", ["a"], "recovered", 1)
    assert "2026-01-05 20" < drift["time"] < "2026-01-05 22" < "2026-01-06 06" < recovery["time"] < "2026-01-06 18"
    assert drift["changes"][0].startswith("a: median") and abs(drift["onset"] - 20 * 1100) < 500
    assert len((tmp_path / "events").read_text().splitlines()) == 2 and not result.summary["in_drift"]
    assert "Mon 5 Jan 2026, 20:" in (page := (tmp_path / "page").read_text()) or "Mon 5 Jan 2026, 19:5" in page
    assert cli(*command, "--fail-on-drift", "--min-distance", 1.5).status == 0


def test_times_that_are_only_hours_still_raise_an_alarm(random):
    x, y = (each.assign(ts=each.ts.dt.floor("h")) for each in (daily(random, 300, 30), daily(random, 100, 30, 1, 20)))
    assert streamot.run([x, y], tracking(false_alarm_every="365d")).drifts == 1


def test_alerts_by_a_half_life_in_rows(random):
    x, y, events = *random.normal(size=(2, 40_000, 3)), []
    y[10_000:20_000, 2] += 0.5
    streamot.run([x, y], ContinuousOT(half_life=1000, seed=0, false_alarm_every=10**7), events.append)
    drift, recovery = (event for event in events if event["event"] != "estimate")
    assert drift["columns"] == ["2"] and 20_000 < drift["row"] < 24_000 and 40_000 < recovery["row"] < 48_000


@pytest.mark.slow
def test_false_alarms_keep_the_promise_when_rows_come_in_visits():
    alarms = 0
    for random in map(np.random.default_rng, range(2)):
        x, y = (
            each.loc[each.index.repeat(random.geometric(0.4, len(each)))]
            for each in (daily(random, 200, 240), daily(random, 40, 240))
        )
        alarms += streamot.run([x, y], tracking(false_alarm_every="5d", debias=False), estimate_every=10**6).drifts
    assert alarms <= 4


def test_a_finished_run_that_is_repeated_repeats_no_event(cli, tmp_path, random):
    command = written(tmp_path, x=daily(random, 600, 2), y=daily(random, 600, 2, 2))
    command += ["--standardize", "--events", tmp_path / "events", "--checkpoint", tmp_path / "state"]
    assert [len(cli(*command).events) for _ in range(2)] == [1, 0]
    assert len((tmp_path / "events").read_text().splitlines()) == 1


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"time_column": None}, "only with a time_column"),
        ({"half_life": "soon"}, "a duration such as"),
        ({"regulariser": "chi2"}, "needs the regulariser"),
        ({"half_life": 500, "false_alarm_every": "9d"}, "only if half_life"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        tracking(**settings)


def test_bad_times_are_named_and_change_nothing(cli, tmp_path, random):
    solver, rows = tracking(), daily(random, 100, 3)
    with pytest.raises(InputError, match=r"row 7, column 'ts'.*'noon'.*\(in y\)"):
        solver.learn_many(rows, rows.assign(ts=rows.ts.astype(str).mask(rows.index == 7, "noon")))
    with pytest.raises(InputError, match="'ts'"):
        solver.learn_many(rows.drop(columns="ts"))
    assert solver.usage == tracking().usage
    later = rows.assign(ts=rows.ts + pd.Timedelta("9D"))
    assert cli(*written(tmp_path, x=rows, y=later)).fails_with("no rows from the same")


@pytest.mark.parametrize("settings", [{}, {"half_life": 400}, {"standardize": True}], ids=str)
def test_the_map_is_solved_seldom_and_alike_for_any_batches(settings, random, monkeypatch):
    x, y = (pd.DataFrame(random.normal(shift, 1, (1370, 2)), columns=[*"ab"]) for shift in (0, 1))
    whole, turns = ContinuousOT(seed=0, **settings), ContinuousOT(seed=0, **settings)
    whole.learn_many(x, y), turns.learn_many(x[:1100], y[:1100])
    solved, start = [], problem.SketchedProblem.__init__
    monkeypatch.setattr(problem.SketchedProblem, "__init__", lambda *given: solved.append(1) or start(*given))
    for pair in zip(x[1100:].to_dict("records"), y[1100:].to_dict("records"), strict=True):
        turns.learn_one(*pair)
        moved = turns.transform_one({"a": 0, "b": 0})
    assert 1 <= len(solved) <= 3 and moved == whole.transform_one({"a": 0, "b": 0}) == pytest.approx(
        {"a": 1, "b": 1}, abs=0.25
    )
    np.testing.assert_array_equal(turns.v(y[:9]), whole.v(y[:9]))
