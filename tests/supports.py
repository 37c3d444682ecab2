"""Real points as supports for pairing, and χ² measured on fresh rows."""

import numpy as np
import pandas as pd
from sklearn.datasets import load_sample_image
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer


def towns(data):
    return pd.read_parquet(data / "towns.parquet")[["latitude", "longitude"]]


def texts(data, width=64):
    questions = [text for name in ("banking77", "clinc150") for text in pd.read_parquet(data / f"{name}.parquet").text]
    return TruncatedSVD(width, random_state=0).fit_transform(
        TfidfVectorizer(sublinear_tf=True).fit_transform(questions)
    )


REAL = {
    "towns": towns,
    "colours": lambda _: load_sample_image("flower.jpg").reshape(-1, 3),
    "hotel": lambda data: pd.read_parquet(data / "hotel.parquet").select_dtypes("number").dropna(),
    "texts": texts,
}


def support_of(rows, count):
    """Distinct rows, centred, with a mean variance of 1."""
    rows = np.unique(np.asarray(rows, float), axis=0)
    rows = rows[np.random.default_rng(0).choice(len(rows), count, replace=False)]
    return (rows - rows.mean(axis=0)) / np.sqrt(rows.var(axis=0).mean())


def chi2_of(match, support, rows_a_point):
    """For normal rows and equal weights. It is unbiased, since it counts how often two rows meet at one point."""
    rows = np.random.default_rng(1).normal(size=(int(rows_a_point * len(support)), support.shape[1]))
    counts = np.bincount(match(rows), minlength=len(support))
    return len(support) * (counts * (counts - 1.0)).sum() / (len(rows) * (len(rows) - 1.0)) - 1


def orders(data, country, depots, count=100_000):
    """Orders from real towns that move from west to east, some of those towns as depots, and their quotas."""
    own, random = pd.read_parquet(data / "towns.parquet").query("country == @country"), np.random.default_rng(0)
    places, people = own[["latitude", "longitude"]].to_numpy(float), own.population.to_numpy(float)
    leaning = people * np.exp(np.outer(np.linspace(-2, 2, count // 500), own.longitude.rank(pct=True)))
    rows = np.concatenate([random.choice(places, 500, p=each / each.sum()) for each in leaning])
    return rows, random.choice(places, depots, False, people / people.sum()), random.dirichlet(np.full(depots, 8))
