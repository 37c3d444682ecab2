"""Real streams in their own order, and gross faults that last for a while and are then mended."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import streamot


@dataclass(frozen=True)
class Fault:
    """`spoil` gives a column's faulty values. With `where`, only that segment gets them."""

    column: str
    spoil: Callable
    where: dict | None = None

    def put_into(self, rows):
        sound = rows[self.column]
        spoilt = pd.Series(self.spoil(sound), rows.index)
        for by, label in (self.where or {}).items():
            spoilt = spoilt.where(rows[by] == label, sound)
        return rows.assign(**{self.column: spoilt})


def erased(values):
    return values.mask(values.notna())


def frozen(values):
    return values[values.first_valid_index()]


def relabelled(old, new):
    return lambda values: values.astype(object).replace(old, new)


#: For each table: the end of its reference, the rows that a fault lasts, and its faults.
TABLES = {
    "flights": (
        "2013-03-01",
        3000,
        [
            Fault("distance", lambda miles: miles * 1.609),
            Fault("dep_delay", lambda minutes: minutes * 60),
            Fault("air_time", erased),
            Fault("carrier", relabelled("UA", "United")),
            Fault("arr_delay", lambda _: 0.0),
            Fault("distance", lambda miles: miles * 1.609, {"carrier": "WN"}),
            Fault("air_time", erased, {"carrier": "US"}),
            Fault("dep_delay", lambda _: 0.0, {"origin": "LGA"}),
        ],
    ),
    "retail": (
        "2011-03-01",
        10_000,
        [
            Fault("UnitPrice", lambda pounds: pounds * 100),
            Fault("Country", relabelled("United Kingdom", "UK")),
            Fault("Quantity", lambda _: 1),
            Fault("StockCode", lambda _: "UNKNOWN"),
            Fault("Description", erased),
        ],
    ),
    "motorway": (
        "2013-10-02",
        500,
        [
            Fault("temp", lambda kelvin: kelvin - 273.15),
            Fault("traffic_volume", lambda cars: cars * 2),
            Fault("weather_main", relabelled("Clouds", "Cloudy")),
            Fault("traffic_volume", lambda _: 0),
            Fault("temp", frozen),
            Fault("clouds_all", erased),
        ],
    ),
    "air": (
        "2004-06-10",
        500,
        [
            Fault("T", lambda celsius: celsius * 1.8 + 32),
            Fault("NOx(GT)", lambda values: values * 1000),
            Fault("C6H6(GT)", lambda values: values / 1000),
            Fault("PT08.S3(NOx)", frozen),
            Fault("RH", lambda _: 0.0),
            Fault("PT08.S4(NO2)", erased),
        ],
    ),
}


@dataclass
class Score:
    """Of the faults `tried`, so many were `found` and so many of those `ended`. The rest is of the untouched stream."""

    tried: int
    found: int
    ended: int
    alarms: int
    in_alarm: float


class Year:
    def __init__(self, folder, name):
        end, self.length, self.faults = TABLES[name]
        rows = pd.read_parquet(folder / f"{name}.parquet").drop(columns="holiday", errors="ignore")
        self.reference, self.stream = rows[rows.ts < end], rows[rows.ts >= end].reset_index(drop=True)

    def starts(self, count):
        """Evenly from the first row to the last that leaves time for a mending."""
        return np.linspace(0, len(self.stream) - 2 * self.length, count).astype(int).tolist()

    def score(self, places, alerts="breaks"):
        """A fault is found by an alarm that the untouched stream lacks, and that names its column and segment."""
        monitor = streamot.DriftMonitor(self.reference, seed=0, time_column="ts", alerts=alerts)
        untouched, alarming = monitor.clone().update_many(self.stream), np.zeros(len(self.stream), bool)
        for event in untouched:
            alarming[event.row :] = event.kind == "drift"
        alarms = [(event.row, event.columns) for event in untouched if event.kind == "drift"]
        score = Score(places * len(self.faults), 0, 0, len(alarms), alarming.mean())
        for start in self.starts(places):
            monitor.update_many(self.stream[monitor.n : start])
            mended, end = start + self.length, start + 2 * self.length
            for fault in self.faults:
                trial = copy.deepcopy(monitor)
                events = trial.update_many(fault.put_into(self.stream[start:mended]))
                new = [each for each in events if each.kind == "drift" and (each.row, each.columns) not in alarms]
                if any(fault.column in each.columns[:2] and fault.where in (None, each.where) for each in new):
                    trial.update_many(self.stream[mended:end])
                    score.found += 1
                    score.ended += bool(alarming[end - 1] or not trial.in_drift)
        return score


def marked_windows(folder):
    """On NAB's real series: the marked windows that get a break, all that there are, and the breaks elsewhere."""
    hit, marked, elsewhere = 0, 0, 0
    for _, rows in pd.read_parquet(folder / "nab" / "series.parquet").groupby("series"):
        count, windows = int(0.15 * len(rows)), rows.pop("window").to_numpy()
        rows = rows[["ts", "value"]]
        monitor = streamot.DriftMonitor(rows[:count], 10_000, 0, time_column="ts", alerts="breaks")
        struck = windows[[count + event.row for event in monitor.update_many(rows[count:]) if event.kind == "drift"]]
        later = np.setdiff1d(windows[count:], np.append(windows[:count], 0))
        hit, marked, elsewhere = hit + np.isin(later, struck).sum(), marked + len(later), elsewhere + sum(struck == 0)
    return int(hit), marked, int(elsewhere)
