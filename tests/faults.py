"""Real streams in their own order, and random faults to put in them."""

import numpy as np
import pandas as pd

#: For each: the end of its reference, and the columns that are left out.
STREAMS = {
    "flights": ("2013-02-01", []),
    "motorway": ("2013-10-02", ["holiday"]),
    "air": ("2004-06-10", []),
    "hotel": ("2016-01-01", ["country"]),
    "steel": ("2018-04-01", []),
}


def real_stream(data, name, most):
    """The reference, and at most this many rows after it."""
    end, left_out = STREAMS[name]
    rows = pd.read_parquet(data / f"{name}.parquet").drop(columns=left_out)
    count = int((rows.ts < end).sum())
    return rows[:count], rows[count : count + most].reset_index(drop=True)


def with_faults(random, rows, count, spared=("ts",)):
    """Each fault lasts from 50 rows to a fifth of them, and one in three touches only the rows of one label."""
    rows, names = rows.copy(), [name for name in rows if name not in spared]
    labelled = [name for name in names if not pd.api.types.is_numeric_dtype(rows[name])]
    rows = rows.astype({name: object if name in labelled else float for name in names})
    for _ in range(count):
        name, start = random.choice(names), random.integers(len(rows))
        touched = (rows.index >= start) & (rows.index < start + 50 * (len(rows) / 250) ** random.random())
        if labelled and random.random() < 1 / 3:
            touched &= rows[by := random.choice(labelled)] == rows[by][start]
        values = rows.loc[touched, name]
        if name in labelled:
            faults = [None, rows[name][start], values.replace(rows[name][start], "renamed")]
        else:
            faults = [np.nan, rows[name][start], 0, values * random.choice([0.1, 1.6, 60]), values + 2 * values.std()]
        rows.loc[touched, name] = faults[random.integers(len(faults))]
    return rows
