"""Pairs of real tables, as streams whose true transport is known.

A stream draws from a finite set with replacement, so POT on the sets is the truth. Blocks of columns that
are drawn independently make a stream that never repeats, and their squared costs simply add up.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from oracles import divergence_and_map
from river import datasets
from sklearn.datasets import load_breast_cancer, load_digits

_MOST_ROWS = 3000


@dataclass
class Pair:
    """`blocks` are pairs of sets. With `blur`, a normal column of that deviation makes every row distinct."""

    blocks: list
    blur: float = 0

    def sample(self, random, count):
        sides = [[random.choice(block[side], count) for block in self.blocks] for side in (0, 1)]
        return [np.hstack(parts + [random.normal(0, self.blur, (count, 1))] * (self.blur > 0)) for parts in sides]

    def blurred(self):
        """The same transport, on rows that cannot be memorised."""
        return Pair(self.blocks, 0.01)

    @property
    def epsilon(self):
        """About the default: a tenth of the mean cost within the streams."""
        return 0.1 * sum(rows.var(axis=0).sum() for block in self.blocks for rows in block)

    def truth(self, epsilon):
        """The divergence; some rows of x; where the map sends them; and the spread of y."""
        solved = [divergence_and_map(x, y, epsilon) for x, y in self.blocks]
        random = np.random.default_rng(0)
        places = [random.integers(len(x), size=1000) for x, _ in self.blocks]
        zeros = [np.zeros((1000, 1))] * (self.blur > 0)
        rows = np.hstack([x[at] for (x, _), at in zip(self.blocks, places, strict=True)] + zeros)
        moved = np.hstack([images[at] for (_, images), at in zip(solved, places, strict=True)] + zeros)
        return sum(value for value, _ in solved), rows, moved, sum(y.var(axis=0).sum() for _, y in self.blocks) ** 0.5


def standardised(x, y, most=_MOST_ROWS):
    x, y = (np.asarray(rows, float)[np.random.default_rng(0).permutation(len(rows))[:most]] for rows in (x, y))
    both = np.vstack([x, y])
    varies = both.std(axis=0) > 1e-9
    return [(rows - both.mean(axis=0))[:, varies] / both.std(axis=0)[varies] for rows in (x, y)]


def whole(x, y):
    return Pair([standardised(x, y)])


def column_by_column(x, y):
    return Pair([(a[:, None], b[:, None]) for a, b in zip(*(rows.T for rows in standardised(x, y, 600)), strict=True)])


def from_river(dataset):
    rows, labels = zip(*dataset, strict=True)
    return pd.DataFrame(rows), np.array(labels)


def shuttle():
    return np.array_split(from_river(datasets.Shuttle())[0].to_numpy(), 2)


def flares():
    return np.array_split(pd.get_dummies(from_river(datasets.SolarFlare())[0].iloc[:, :9].astype(str)).to_numpy(), 2)


def segments():
    rows, labels = from_river(datasets.ImageSegments())
    return rows[chosen := np.isin(labels, ["path", "sky", "window"])], rows[~chosen]


def phishing():
    rows, labels = from_river(datasets.Phishing())
    return rows[labels], rows[~labels]


def tumours():
    rows, labels = load_breast_cancer(return_X_y=True)
    return rows[labels == 0], rows[labels == 1]


def digits():
    rows, labels = load_digits(return_X_y=True)
    return rows[labels < 5], rows[labels >= 5]


def elec2(data):
    rows = pd.read_csv(data / "elec2.csv")
    return rows[18_000:31_000], rows[31_000:]


def occupancy(data):
    rows = pd.read_csv(data / "occupancy.csv").drop(columns=["part", "date"])
    return rows[2665:10_808], rows[10_808:]


def census(data):
    return np.array_split(pd.read_parquet(data / "census.parquet").to_numpy(), 2)


def flights(data):
    rows = pd.read_parquet(data / "flights.parquet").dropna()
    return (rows[rows.ts.dt.month == month].select_dtypes("number") for month in (1, 7))


def plant(data):
    return (pd.read_csv(data / "tep" / f"d{fault}_te.csv") for fault in ("00", "11"))


#: The tables that come with river and scikit-learn, and those that need the folder of public data.
SHIPPED = {each.__name__: each for each in (shuttle, flares, segments, phishing, tumours, digits)}
PUBLIC = {each.__name__: each for each in (elec2, occupancy, census, flights, plant)}
