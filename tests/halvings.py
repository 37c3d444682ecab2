"""Real tables cut in two at random, as equal streams; and changes to make to one half."""

import numpy as np
import pandas as pd

import streamot
from streamot.storage.model import core_of

TABLES = ["flights", "census", "retail", "motorway", "air", "elec2", "occupancy"]
#: With fewer, one invoice can be most of a half, and is then no different from a change.
FEWEST_CLUSTERS = 200


def table(folder, name):
    """Its rows, less their times and ids; and the cluster of each, if rows come in clusters."""
    path = next(folder.glob(f"{name}.*"))
    rows = pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)
    rows = rows.astype({"StockCode": "category"} if name == "retail" else {})
    clusters = pd.factorize(rows.InvoiceNo)[0] if name == "retail" else None
    clusters = np.cumsum(rows.RELP.to_numpy() == 0) if name == "census" else clusters
    return rows.drop(columns=["ts", "date", "part", "InvoiceNo", "Description"], errors="ignore"), clusters


def halved(random, rows, clusters, way):
    """A stretch of 300 to 30,000 rows: dealt out "in order", or "shuffled", or "by cluster" where it has those."""
    count = min(round(300 * 100 ** random.random()), len(rows))
    places = np.arange(count) + random.integers(len(rows) - count + 1)
    places = random.permutation(places) if way == "shuffled" else places
    several = way == "by cluster" and clusters is not None and len(set(clusters[places])) >= FEWEST_CLUSTERS
    owners = clusters[places] if several else places
    first = random.random(owners.max() + 1)[owners] < 0.5
    return rows.iloc[places[first]], rows.iloc[places[~first]]


def differs(x, y, **settings):
    """The verdict alone, which needs no solving."""
    solver = streamot.ContinuousOT(seed=0, **settings)
    solver.learn_many(x, y)
    return core_of(solver).differences().verdict.differs


def false_verdicts(folder, count, seed=0):
    """For each of so many halvings: its table, its way, and whether the halves differ."""
    random, tables = np.random.default_rng(seed), {name: table(folder, name) for name in TABLES}
    for trial in range(count):
        name, way = TABLES[trial % len(TABLES)], ["in order", "shuffled", "by cluster"][trial % 3]
        x, y = halved(random, *tables[name], way)
        yield name, way, bool(len(x) and len(y)) and differs(x, y, standardize=True)
