"""Small models of the label. They are fitted when first needed, so that a profile holds only the rows for them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize
from threadpoolctl import ThreadpoolController

from ....kernels.jit import Array
from .repair import UNKNOWN

#: One row in HELD_OUT is held out, for early stopping and to measure how well the model does.
HELD_OUT = 5
#: The most trees of one model, and the fewest rounds however many classes there are.
_MOST_TREES, _FEWEST_ROUNDS = 400, 20
#: The number of quantiles that represent the distribution of a regression's residuals.
_RESIDUALS = 64


def held_out(count: int) -> Array:
    return np.arange(count) % HELD_OUT == HELD_OUT - 1


class _Boosted:
    """Gradient boosting on levels, with a row for each column."""

    def __init__(self, levels: Array, labelled: Array, labels: Array, classes: int) -> None:
        from sklearn import ensemble

        self._classes, self._model = classes, None
        self._mean = np.bincount(labels.astype(int), minlength=classes) / len(labels) if classes else labels.mean()
        fitting = ~held_out(len(labels))
        self._varied = np.array([len(np.unique(own[fitting & (own < UNKNOWN)])) > 1 for own in levels], bool)
        # Boosting needs two classes among the rows that it fits, and among those that stop it.
        if not self._varied.any() or min(len(np.unique(labels[rows])) for rows in (fitting, ~fitting)) < 2:
            return
        kind = ensemble.HistGradientBoostingClassifier if classes else ensemble.HistGradientBoostingRegressor
        rounds = max(_MOST_TREES // (classes if classes > 2 else 2), _FEWEST_ROUNDS)
        settings: dict[str, Any] = {"categorical_features": labelled[self._varied], "early_stopping": True}
        model = kind(max_iter=rounds, max_leaf_nodes=16, l2_regularization=1.0, random_state=0, **settings)
        rows, trying = self._rows(levels), ~fitting & (np.isin(labels, labels[fitting]) | (not classes))
        self._threads = ThreadpoolController().select(user_api="openmp")
        with self._threads.limit(limits=1):
            self._model = model.fit(rows[fitting], labels[fitting], X_val=rows[trying], y_val=labels[trying])

    def _rows(self, levels: Array) -> Array:
        return np.where(levels < UNKNOWN, levels, np.nan)[self._varied].T

    def __call__(self, levels: Array) -> Array:
        if self._model is None:
            return np.repeat([self._mean], levels.shape[1], axis=0)
        with self._threads.limit(limits=1):
            if not self._classes:
                return self._model.predict(self._rows(levels))
            chances = np.zeros((levels.shape[1], self._classes))
            chances[:, self._model.classes_.astype(int)] = self._model.predict_proba(self._rows(levels))
        return chances


class LabelModel:
    """The distribution of the label, given some columns."""

    def __init__(self, levels: Array, labelled: Array, labels: Array, classes: int) -> None:
        self._classes, self._mean = classes, _Boosted(levels, labelled, labels, classes)
        if not classes:
            sizes = np.abs(residuals := labels - self._mean(levels))
            self._size, self._least = _Boosted(levels, labelled, sizes, 0), 0.1 * sizes.mean() + 1e-12
            ratios = np.sort((residuals / self._spread(levels))[held_out(len(labels))])
            self._ratios = np.array([part.mean() for part in np.array_split(ratios, min(_RESIDUALS, len(ratios)))])
            self._variance = ratios.var()

    def _spread(self, levels: Array) -> Array:
        return np.maximum(self._size(levels), self._least)

    def guess(self, levels: Array) -> Array:
        return self._mean(levels).argmax(axis=1) if self._classes else self._mean(levels)

    def outcomes(self, levels: Array, said: Array) -> tuple[Array, Array]:
        """The expected outcomes (see `metrics`) of the predictions `said`, and the label's conditional mean."""
        mean = self._mean(levels)
        if self._classes:
            return mean, mean
        gaps, spread = mean - said, self._spread(levels)
        absolute = np.abs(gaps[:, None] + spread[:, None] * self._ratios).mean(axis=1)
        squared = (gaps + spread * self._ratios.mean()) ** 2 + spread**2 * self._variance
        return np.column_stack([absolute, squared]), mean[:, None]


@dataclass(frozen=True)
class Calibration:
    """Each class's probability as a rising function of its score, by isotonic regression."""

    curves: list[tuple[Array, Array]]

    @classmethod
    def of(cls, scores: Array, labels: Array) -> "Calibration":
        curves = []
        for place, own in enumerate(scores.T):
            distinct, places, counts = np.unique(own, return_inverse=True, return_counts=True)
            shares = np.bincount(places, labels == place + (scores.shape[1] == 1)) / counts
            curves.append((distinct, optimize.isotonic_regression(shares, weights=counts).x))
        return cls(curves)

    def __call__(self, scores: Array) -> Array:
        chances = np.column_stack([np.interp(own, *curve) for own, curve in zip(scores.T, self.curves, strict=True)])
        chances = np.hstack([1 - chances, chances]) if len(self.curves) == 1 else chances + 1e-9
        return chances / chances.sum(axis=1, keepdims=True)
