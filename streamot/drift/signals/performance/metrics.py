"""A model's metrics, from each row's outcome.

An outcome is the probability of each class, or for a regression the mean absolute and squared error. A known label is
the special case of a certain outcome, so one formula serves for what is estimated and for what is measured.
"""

import numpy as np

from ....kernels.jit import Array

#: Metrics that are better when they are lower.
ERRORS = ("mae", "rmse")
SHOWN = {"f1": "F1", "roc_auc": "ROC AUC", "mae": "MAE", "rmse": "RMSE"}


def known_outcomes(classes: int, labels: Array, predictions: Array) -> Array:
    if classes:
        # The label -1 is none of the classes, so that every prediction of it is wrong.
        return np.eye(classes + 1, classes)[labels.astype(int)]
    return np.abs(predictions[:, :1] - labels[:, None]) ** [1, 2]


def by_row(classes: int, outcomes: Array, said: Array) -> Array:
    """Each row's term of the first metric, which is accuracy or the mean absolute error."""
    return outcomes[np.arange(len(said)), said.astype(int)] * (said >= 0) if classes else outcomes[:, 0]


def metrics_of(classes: int, outcomes: Array, predictions: Array) -> dict[str, float]:
    """All metrics but those that come to 0/0. F1 is the positive class's for two classes, else the macro average."""
    if not classes:
        return {"mae": float(outcomes[:, 0].mean()), "rmse": float(np.sqrt(outcomes[:, 1].mean()))}
    right, said = by_row(classes, outcomes, predictions[:, 0]), predictions[:, 0].astype(int) + 1
    hits, claimed = (np.bincount(said, weights, classes + 1)[1:] for weights in (right, None))
    actual, found = outcomes.sum(axis=0), {"accuracy": right.mean()}
    with np.errstate(invalid="ignore", divide="ignore"):
        f1 = 2 * hits / (claimed + actual)
        if classes > 2:
            found["f1"] = f1[claimed + actual >= 0.5].mean()
        else:
            found |= {"precision": hits[1] / max(claimed[1], 1), "recall": hits[1] / actual[1], "f1": f1[1]}
        if classes == 2 and predictions.shape[1] > 1:
            ranks = np.unique(predictions[:, 1], return_inverse=True)[1]
            negatives, positives = (np.bincount(ranks, each) for each in outcomes.T)
            found["roc_auc"] = positives @ (np.cumsum(negatives) - negatives / 2) / actual.prod()
    return {name: float(value) for name, value in found.items() if np.isfinite(value)}


def loss_of(name: str, reference: float, value: float) -> float:
    return value - reference if name in ERRORS else reference - value


def in_words(name: str, value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}" if name in ERRORS else f"{value:.2f}"
