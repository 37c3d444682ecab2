"""Real tables with models trained on them, and the faults and populations that they are tried on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn import ensemble, linear_model, metrics, pipeline, preprocessing
from sklearn.impute import SimpleImputer

MODELS = {
    "boosting": (ensemble.HistGradientBoostingClassifier, ensemble.HistGradientBoostingRegressor, {"max_iter": 60}),
    "forest": (
        ensemble.RandomForestClassifier,
        ensemble.RandomForestRegressor,
        {"n_estimators": 40, "min_samples_leaf": 5},
    ),
    "linear": (linear_model.LogisticRegression, linear_model.Ridge, {}),
}


@dataclass
class Table:
    """`first` and `second` are columns that matter, and `task` is "binary", "classes" or "regression"."""

    rows: pd.DataFrame
    task: str
    first: str
    second: str

    def parts(self, seed):
        """For training, the reference and the stream, in runs of 20 rows."""
        part = np.random.default_rng(seed).integers(3, size=len(self.rows))[np.arange(len(self.rows)) // 20]
        return [self.rows[part == k][:20_000] for k in range(3)]

    def faults(self):
        first, second, rows = self.first, self.second, self.rows
        return {
            "another unit": lambda d: d.assign(**{first: d[first] * 12}),
            "an offset": lambda d: d.assign(**{first: d[first] + rows[first].std()}),
            "a default": lambda d: d.assign(**{first: rows[first].min()}),
            "blanks": lambda d: d.assign(**{second: np.nan}),
            "a default in a third": lambda d: d.assign(**{first: d[first].mask(np.arange(len(d)) % 3 == 0, 0)}),
            "two columns": lambda d: d.assign(**{first: d[first] * 0.3, second: rows[second].max()}),
        }

    def crowds(self):
        first, second = self.rows[self.first], self.rows[self.second]
        return {
            "all": lambda d: d,
            "the upper half": lambda d: d[d[self.first] >= first.median()],
            "the lower third": lambda d: d[d[self.second] <= second.quantile(1 / 3)],
            "by two columns": lambda d: d[
                (d[self.first] < first.quantile(0.8)) & (d[self.second] >= second.quantile(0.3))
            ],
        }

    def scorer(self, rows, kind):
        """A function that adds a trained model's outputs to rows, and the names of those outputs."""
        classifier, regressor, settings = MODELS[kind]
        steps = [SimpleImputer(), preprocessing.StandardScaler()] * (kind == "linear")
        model = (regressor if self.task == "regression" else classifier)(random_state=0, **settings)
        model = pipeline.make_pipeline(*steps, model).fit(inputs := rows.drop(columns="label"), rows.label)
        names = [f"score_{name}" for name in getattr(model, "classes_", ())][self.task == "binary" :]

        def scored(rows):
            scores = model.predict_proba(rows[inputs.columns]).T[-len(names) :] if names else []
            return rows.assign(said=model.predict(rows[inputs.columns]), **dict(zip(names, scores, strict=True)))

        return scored, [*names, "said"]

    def truth(self, rows):
        if self.task == "regression":
            errors = rows.label - rows.said
            return {"mae": errors.abs().mean(), "rmse": np.sqrt((errors**2).mean())}
        found = {"accuracy": metrics.accuracy_score(rows.label, rows.said)}
        if self.task == "classes":
            return found | {"f1": metrics.f1_score(rows.label, rows.said, average="macro")}
        own = metrics.precision_recall_fscore_support(rows.label, rows.said, average="binary", zero_division=0)
        found |= dict(zip(["precision", "recall", "f1"], own, strict=False))
        return found | {"roc_auc": metrics.roc_auc_score(rows.label, rows.filter(like="score").iloc[:, 0])}


def census(data):
    rows = pd.read_parquet(data / "census.parquet").astype(float)
    return Table(
        rows.assign(label=pd.read_parquet(data / "census_employed.parquet").employed.astype(int)),
        "binary",
        "AGEP",
        "SCHL",
    )


def _flights(data):
    rows = pd.read_parquet(data / "flights.parquet").dropna().sample(60_000, random_state=0)
    table = rows[["distance", "dep_delay", "air_time"]].astype(float).assign(hour=rows.ts.dt.hour)
    return table.assign(
        **{name: pd.factorize(rows[name], sort=True)[0] for name in ("carrier", "origin")}
    ), rows.arr_delay


def lateness(data):
    table, delay = _flights(data)
    label = np.array(["early", "on time", "late"])[np.searchsorted([-10, 15], delay)]
    return Table(table.assign(label=label), "classes", "dep_delay", "air_time")


def delay(data):
    table, label = _flights(data)
    return Table(table.assign(label=label.astype(float)), "regression", "dep_delay", "air_time")


def electricity(data):
    rows = pd.read_csv(data / "elec2.csv").sample(frac=1, random_state=0)
    table = rows[["period", "nswprice", "nswdemand", "vicprice", "vicdemand", "transfer"]]
    return Table(table.assign(label=pd.factorize(rows["class"], sort=True)[0]), "binary", "nswprice", "nswdemand")


def gas(data):
    rows = pd.read_parquet(data / "air.parquet").drop(columns=["ts", "NMHC(GT)", "C6H6(GT)"]).dropna()
    rows = rows.sample(frac=1, random_state=0).rename(columns={"CO(GT)": "label"})
    return Table(rows, "regression", "PT08.S2(NMHC)", "NOx(GT)")


def motorway(data):
    rows = pd.read_parquet(data / "motorway.parquet").sample(frac=1, random_state=0)
    table = rows[["temp", "clouds_all", "rain_1h"]].astype(float).assign(hour=rows.ts.dt.hour, day=rows.ts.dt.weekday)
    return Table(table.assign(label=rows.traffic_volume // 1500), "classes", "hour", "day")


TABLES = census, electricity, lateness, motorway, delay, gas
