"""The flights, dealt out 9 to 1 as a control and its canary; and the cost of asking for the map while learning."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import common
import numpy as np
import pandas as pd

import streamot

DATA = common.data("")
STARTS = pd.to_datetime(["2013-02-20", "2013-04-10", "2013-07-01", "2013-09-15", "2013-12-01"])


def alarms(rows, in_canary, half_life):
    settings = {"standardize": True, "time_column": "ts", "false_alarm_every": "365d"}
    solver, events = streamot.ContinuousOT(half_life=half_life, seed=0, **settings), []
    streamot.run([rows[~in_canary], rows[in_canary]], solver, events.append, estimate_every=10**7)
    return [event for event in events if event["event"] == "drift"]


def line(half_life, seed):
    warnings.simplefilter("ignore")
    rows, days = pd.read_parquet(DATA / "flights.parquet"), []
    in_canary = pd.Series(np.random.default_rng(seed).random(len(rows)) < 0.1)
    seconds, quiet = common.timed(lambda: alarms(rows, in_canary, half_life))
    for start in STARTS:
        own = rows.ts.between(start - pd.Timedelta("45D"), start + pd.Timedelta("7D"))
        late = rows.assign(dep_delay=rows.dep_delay + 10 * (in_canary & (rows.ts >= start)))
        named = [each for each in alarms(late[own], in_canary[own], half_life) if each["columns"][0] == "dep_delay"]
        days.append(f"{(pd.Timestamp(named[0]['time']) - start) / pd.Timedelta('1D'):.1f}" if named else "never")
    return half_life, seed, len(quiet), "; ".join(days), seconds


def by_turns(rows, **settings):
    """Milliseconds for a row, over enough of them to pass a milestone."""
    x, y = (pd.DataFrame(each).add_prefix("c") for each in np.random.default_rng(0).normal(size=(2, 2 * rows, 8)))
    solver, later = streamot.ContinuousOT(seed=0, **settings), slice(rows, rows + min(rows // 2, 3000))
    solver.learn_many(x[:rows], y[:rows])
    pairs = list(zip(x[later].to_dict("records"), y[later].to_dict("records"), strict=True))
    solver.transform_one(pairs[0][0])
    start = time.perf_counter()
    for pair in pairs:
        solver.learn_one(*pair)
        solver.transform_one(pair[0])
    both, alone = time.perf_counter() - start, common.timed(lambda: [solver.transform_one(x) for x, _ in pairs])[0]
    return f"{rows:,}", str(settings or ""), 1000 * alone / len(pairs), 1000 * both / len(pairs), both / alone


if __name__ == "__main__":
    cases = [(1000, {}), (3000, {}), (20_000, {}), (20_000, {"half_life": 2000}), (3000, {"half_life": 300})]
    cases += [(1000, {"standardize": True}), (20_000, {"standardize": True})]
    by_turns(300)
    header = ["Rows so far", "Settings", "`transform_one`, ms", "With `learn_one`, ms", "Ratio"]
    common.show("The map while learning", header, (by_turns(rows, **settings) for rows, settings in cases))
    common.use_cores(None)
    with ProcessPoolExecutor() as pool:
        lines = pool.map(line, ["1d", "2d", "2d", "7d"], range(4))
        common.show("A canary", ["Half-life", "Seed", "Alarms in the year", "Days to name the delay", "Year, s"], lines)
