"""Traffic like that of production: a reference, a stream in which nothing is wrong, and lasting faults to put in it.

Variant 0 of each case is the one on which the monitor's margins were set. Others have other seeds or splits.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import streamot


@dataclass
class Case:
    """`faults` maps a name to the column at fault, the rows within which to name it, and the change to make."""

    reference: pd.DataFrame
    stream: pd.DataFrame
    faults: dict

    def monitor(self, seed=0):
        """One that is asked for one false alarm in the length of the stream."""
        return streamot.DriftMonitor(self.reference, len(self.stream), seed, time_column=self.time_column)

    @property
    def time_column(self):
        return "ts" if "ts" in self.stream else None

    def with_fault(self, name):
        """The stream with this fault from its middle on, and the row at which that is."""
        start = len(self.stream) // 2
        return pd.concat([self.stream[:start], self.faults[name][2](self.stream[start:])], ignore_index=True), start

    def delays(self, monitor, name):
        """For each drift event that names the faulty column first or second, the rows since the fault."""
        rows, start = self.with_fault(name)
        events = [event for event in monitor.clone().update_many(rows) if event.kind == "drift" and event.row >= start]
        return [event.row - start for event in events if self.faults[name][0] in event.columns[:2]]


def _some(rows, share):
    return np.random.default_rng(7).random(len(rows)) < share


def _times(column, factor):
    return lambda rows: rows.assign(**{column: rows[column] * factor})


def _plus(column, amount):
    return lambda rows: rows.assign(**{column: rows[column] + amount})


def flights(data, variant=0):
    """Departures from New York, in alternate weeks. Each variant begins its weeks three days later."""
    rows = pd.read_parquet(data / "flights.parquet")
    watched = (rows.ts.dt.day_of_year - 1 + 3 * variant) // 7 % 2 != variant % 2
    faults = {
        "miles become km": ("distance", 200, _times("distance", 1.609)),
        "distance + 10%": ("distance", 1500, _times("distance", 1.1)),
        "a carrier is lost": ("carrier", 1000, lambda rows: rows[rows.carrier != "US"]),
        "an airport is halved": ("origin", 1000, lambda rows: rows[_some(rows, 0.5) | (rows.origin != "LGA")]),
        "delays are clipped": ("dep_delay", 2000, lambda rows: rows.assign(dep_delay=np.maximum(rows.dep_delay, 0))),
    }
    return Case(rows[~watched], rows[watched], faults)


def census(data, variant=0):
    """People, household by household, in alternate runs of a few thousand."""
    rows = pd.read_parquet(data / "census.parquet")
    watched = np.arange(len(rows)) // (5000 - 700 * variant) % 2 == variant % 2
    faults = {
        "age + 3": ("AGEP", 5000, _plus("AGEP", 3)),
        "a tenth get a default": ("SEX", 5000, lambda rows: rows.assign(SEX=np.where(_some(rows, 0.1), 1, rows.SEX))),
        "a 2% flag dies": ("DEYE", 5000, lambda rows: rows.assign(DEYE=2)),
    }
    return Case(rows[~watched], rows[watched], faults)


def orders(random, first_day, days, daily=150_000):
    """A shop whose volume and mix follow the day and the week. A visit has several rows, and each day its mood."""
    day = np.sort(random.uniform(first_day, first_day + days, int(0.8 * daily * days)))
    busy = np.sin(2 * np.pi * (day - 0.4))
    day, busy = (each[keep] for keep in [1.6 * random.random(len(day)) < 1 + 0.6 * busy] for each in (day, busy))
    weekend, mood = day % 7 >= 5, random.normal(0, 0.01, first_day + days)[day.astype(int)]
    foreign = random.choice(["DE", "BR"], len(day), p=[0.9, 0.1])
    visits = pd.DataFrame(
        {
            "ts": pd.Timestamp("2026-01-05") + pd.to_timedelta(day, "D"),
            "amount": random.lognormal(3 + 0.3 * busy + 0.2 * weekend + mood, 0.5),
            "device": np.where(random.random(len(day)) < 0.5 + 0.2 * busy + 0.1 * weekend, "phone", "desk"),
            "country": np.where(random.random(len(day)) < 0.4 + 0.3 * busy, "US", foreign),
            "latency": np.exp(4 + 0.2 * busy),
        }
    )
    rows = visits.loc[visits.index.repeat(random.geometric(0.5, len(visits)))].reset_index(drop=True)
    return rows.assign(
        amount=(rows.amount * random.lognormal(0, 0.6, len(rows))).round(2),
        latency=rows.latency * random.lognormal(0, 0.3, len(rows)),
        declined=random.random(len(rows)) < 0.002,
    )


def shop(data=None, variant=0):
    random = np.random.default_rng(variant)
    faults = {
        "amount + 25%": ("amount", 2000, _times("amount", 1.25)),
        "amount + 8%": ("amount", 15_000, _times("amount", 1.08)),
        "declines triple": ("declined", 20_000, lambda rows: rows.assign(declined=_some(rows, 0.006))),
        "declines stop": ("declined", 30_000, lambda rows: rows.assign(declined=False)),
        "a country is lost": ("country", 2000, lambda rows: rows[rows.country != "BR"]),
    }
    return Case(orders(random, 0, 21), orders(random, 21, 14), faults)


def steady(data=None, variant=0):
    """Eight independent normal columns."""
    rows = pd.DataFrame(np.random.default_rng(1 + variant).normal(size=(1_500_000, 8)), columns=[*"abcdefgh"])
    wanted = {0.05: 20_000, 0.1: 5000, 0.15: 2000}
    return Case(rows[:500_000], rows[500_000:], {f"mean + {by}": ("a", wanted[by], _plus("a", by)) for by in wanted})


CASES = {case.__name__: case for case in (flights, census, shop, steady)}
