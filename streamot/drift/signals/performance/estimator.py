"""Estimating the metrics of a model's predictions without their labels."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa

from ....kernels.jit import Array
from ....storage.schemas import saved
from ....tables.columns import VECTOR
from ....tables.encoding import Encoder
from ....tables.values import locate, match_names, plain, to_numbers
from .label_model import Calibration, LabelModel, held_out
from .metrics import by_row, known_outcomes, metrics_of
from .outputs import ModelSettings, Outputs, UnsupportedError, fit_outputs
from .repair import UNKNOWN, Dependence, Diagnosis, fit_dependence

COLUMN, POPULATION = "column", "population"
#: The fewest labelled predictions in a reference, and the fewest of them outside its commonest class.
_FEWEST_ROWS, _FEWEST_OTHERS = 300, 20
#: The most rows and columns that are kept. If there are more columns, those that say most about the prediction stay.
_MOST_ROWS, _MOST_INPUTS = 32_768, 64
#: The most label models that are cached. There is one for each set of columns that are left out.
_MOST_MODELS = 16
#: The block bootstrap for the metrics' noise: the number of draws, the rows in a draw, and the rows in a block.
_DRAWS, _DRAWN, _RUN = 100, 1024, 16
#: The reference is cut into this number of parts to measure how far estimates stray from the truth.
_STRETCHES = 8
#: The error of the method itself, as a share of the change that it finds, by whether a column is broken.
_METHOD_ERROR = {True: 0.05, False: 0.15}
#: When the columns move, there may be concept drift too, which cannot be seen. Its error is taken to be this share of
#: one row's standard deviation, times the largest Kolmogorov distance.
_CONCEPT_ERROR = 0.1
#: The correlations with the user's model from which the label model is informative, and can stand in for it.
_INFORMED, _STANDS_IN = 0.2, 0.6
#: The number of reference rows into which a fault is put to predict its cost.
_TRIAL_ROWS = 2048


@dataclass(frozen=True)
class Performance:
    """How your model is doing on the latest rows, as `DriftMonitor.performance` gives it.

    Attributes
    ----------
    estimated
        Each metric by its name, such as "accuracy", estimated without labels.
    stderr
        Each estimate's standard error. The true value on these rows is usually within two of them.
    reference
        Each metric in the reference.
    measured
        Each metric on the latest rows whose labels have come.
    cause
        "column" if a column is broken, "population" if the population has changed, or None.
    column
        The column that is most to blame.
    columns
        All broken columns.
    rows
        The number of rows behind the estimate: at most 4,096, and only those since a column last broke or was fixed.
    labelled
        The number of rows behind `measured`.
    note
        Why there is no estimate, or that the labels contradict it.
    unmatched
        The number of labels that are waiting, because no row has their ids.

    Examples
    --------
    >>> import numpy as np, streamot
    >>> random = np.random.default_rng(0)
    >>> score = random.random(8000)
    >>> reference = {"score": score[:4000], "label": random.random(4000) < score[:4000]}
    >>> monitor = streamot.DriftMonitor(reference, prediction="score", target="label", seed=0)
    >>> events = monitor.update_many({"score": score[4000:]})
    >>> abs(monitor.performance.estimated["accuracy"] - 0.75) < 0.03, monitor.performance.cause
    (True, None)
    """

    estimated: dict[str, float] = field(default_factory=dict)
    stderr: dict[str, float] = field(default_factory=dict)
    reference: dict[str, float] = field(default_factory=dict)
    measured: dict[str, float] = field(default_factory=dict)
    cause: str | None = None
    column: Hashable | None = None
    columns: list[Hashable] = field(default_factory=list)
    rows: int = 0
    labelled: int = 0
    note: str | None = None
    unmatched: int = 0


@dataclass(frozen=True)
class _Fitted:
    """A label model, with its `metrics` on held-out rows, and its covariance and correlation with the user's."""

    model: LabelModel
    metrics: dict[str, float]
    agreement: float
    correlation: float


@saved("Estimator")
@dataclass(frozen=True)
class Estimator:
    """It reads the `channels` of encoded rows, which have these `names`, and of which the `outputs` are last.

    It keeps the reference's `predictions` and `labels`, beside the levels in the `dependence`. Encoding ties scores
    that are very near 0 or 1, so a score that has a column of its own is also kept `unrounded`.
    """

    outputs: Outputs
    channels: list[int]
    names: list[Hashable]
    dependence: Dependence
    predictions: Array
    labels: Array
    unrounded: Array | None = None

    def with_scores(self, predictions: Array, scores: Array | None) -> Array:
        return predictions if scores is None else np.column_stack([predictions[:, 0], scores])

    @property
    def classes(self) -> int:
        return len(self.outputs.classes)

    @cached_property
    def reference(self) -> dict[str, float]:
        return self.measure(self.labels, self.with_scores(self.predictions, self.unrounded))

    @property
    def headline(self) -> str:
        return next(iter(self.reference))

    def measure(self, labels: Array, predictions: Array) -> dict[str, float]:
        return metrics_of(self.classes, known_outcomes(self.classes, labels, predictions), predictions)

    @cached_property
    def deviations(self) -> dict[str, float]:
        """Each metric's standard error on one row, by a bootstrap of runs."""
        starts = np.random.default_rng(0).integers(len(self.labels) - _RUN, size=(_DRAWS, _DRAWN // _RUN, 1))
        draws = [
            self.measure(self.labels[rows], self.predictions[rows])
            for rows in (starts + np.arange(_RUN)).reshape(_DRAWS, -1)
        ]
        return {
            name: float(np.std([each.get(name, value) for each in draws]) * _DRAWN**0.5)
            for name, value in self.reference.items()
        }

    @cached_property
    def excess_errors(self) -> dict[str, float]:
        """How far each metric strays from its estimate, beyond chance, over stretches of the reference."""
        outcomes, gaps = self._trusted_outcomes, []
        for rows in np.array_split(np.arange(len(self.labels)), _STRETCHES):
            true, expected_metrics = (
                self.measure(self.labels[rows], self.predictions[rows]),
                metrics_of(self.classes, outcomes[rows], self.predictions[rows]),
            )
            gaps.append(
                [true.get(name, 0) - expected_metrics.get(name, 0) if name in true else 0 for name in self.reference]
            )
        chance = np.square(list(self.deviations.values())) * _STRETCHES / len(self.labels)
        return dict(zip(self.reference, np.sqrt((np.var(gaps, axis=0, ddof=1) - chance).clip(0)).tolist(), strict=True))

    def read(self, rows: Array) -> Array:
        """The predictions in some rows of the `channels`."""
        return self.outputs.read(rows[:, self.dependence.inputs :])

    def is_to_blame(self, rows: Array, name: Hashable) -> bool:
        """Whether a column that has a break is broken in these rows of the `channels`."""
        if not len(rows := rows[~np.isnan(self.read(rows)[:, 0])]):
            return False
        return name in (self.names[column] for column in self._diagnosis(rows, [name]).repairs)

    def _diagnosis(self, rows: Array, broken: Collection[Hashable], hasty: bool = False) -> Diagnosis:
        values, suspects = np.ascontiguousarray(rows.T), [c for c, name in enumerate(self.names) if name in broken]
        return self.dependence.diagnose(values, self.dependence.levels_of(values), suspects, hasty)

    def estimate(self, rows: Array, broken: Collection[Hashable]) -> tuple[Performance, Array]:
        """From the latest rows of the `channels`, in which some columns have breaks.

        Also each row's part in the headline, or NaN if it was not used.
        """
        predictions = self.read(rows)
        places, expected = np.flatnonzero(~np.isnan(predictions[:, 0])), np.full(len(rows), np.nan)
        if not places.size:
            note = "no row has a prediction" if len(rows) else "too few rows have come"
            return Performance(reference=dict(self.reference), note=note), expected
        diagnosis, predictions = self._diagnosis(rows[places], broken), predictions[places]
        estimated, outcomes, correction = self._estimated(diagnosis, predictions)
        unrepaired = (
            estimated if diagnosis.is_certain else self._estimated(Diagnosis(diagnosis.levels, {}), predictions)[0]
        )
        is_broken = bool(diagnosis.repairs)
        parts = by_row(self.classes, outcomes, predictions[:, 0])
        expected[places] = parts + estimated[self.headline] - parts.mean()
        stderr = {}
        for name, value in estimated.items():
            noise = self.deviations[name] * np.sqrt(1 / len(places) + 1 / len(self.labels))
            noise *= 1 if self.classes else min(value / max(self.reference[name], 1e-12), 1)
            method_error = _METHOD_ERROR[is_broken] * (value - self.reference[name]), correction[name] / 2
            unknown = _CONCEPT_ERROR * diagnosis.move * self.deviations[name], (value - unrepaired.get(name, value)) / 2
            stderr[name] = float(np.linalg.norm([noise, self.excess_errors[name], *method_error, *unknown]))
        columns = list(dict.fromkeys(self.names[column] for column in diagnosis.repairs))
        moved = None if diagnosis.moved is None else self.names[diagnosis.moved]
        cause = COLUMN if is_broken else None if moved is None else POPULATION
        column = columns[0] if is_broken else moved
        return Performance(estimated, stderr, dict(self.reference), {}, cause, column, columns, len(places)), expected

    def _estimated(self, diagnosis: Diagnosis, predictions: Array) -> tuple[dict[str, float], Array, dict[str, float]]:
        """The metrics, the rows' outcomes, and the corrections that the metrics have had.

        The user's model knows things that a small one does not. What that is worth shows in the reference, and is
        kept as far as the predictions still follow the small model's.
        """
        predicted, kept = predictions[:, 0], 1.0
        if diagnosis.repairs:
            outcomes, means = self._after_repair(diagnosis, predicted)
            usual = self._fitted(())
            if usual.correlation > _INFORMED:
                kept = float(np.clip(self._agreement(means, predicted) / usual.agreement, 0, 1))
            else:
                kept = float(max(diagnosis.repairs) < self.dependence.inputs)
            truth, expected_metrics = self._held_out_truth, usual.metrics
        else:
            outcomes = self._trusting(diagnosis.levels, predictions)
            truth, expected_metrics = self.reference, self._trusted_metrics
        found, power = metrics_of(self.classes, outcomes, predictions), 1 if self.classes else 2
        estimated = {
            name: float(
                np.clip(
                    value**power + kept * (truth[name] ** power - expected_metrics[name] ** power),
                    0,
                    1 if self.classes else None,
                )
            )
            ** (1 / power)
            for name, value in found.items()
            if name in truth and name in expected_metrics
        }
        return estimated, outcomes, {name: value - found[name] for name, value in estimated.items()}

    def _after_repair(self, diagnosis: Diagnosis, predicted: Array) -> tuple[Array, Array]:
        """Each row goes to a model that does without the columns which could not be repaired in it."""
        levels, columns = (
            diagnosis.repaired,
            [column for column in sorted(diagnosis.repairs) if column < self.dependence.inputs],
        )
        patterns = 2 ** np.arange(len(columns)) @ (levels[columns] == UNKNOWN)
        outcomes, means = np.empty((len(predicted), self.classes or 2)), np.empty((len(predicted), self.classes or 1))
        for pattern in np.unique(patterns).tolist():
            without, own = (
                tuple(column for bit, column in enumerate(columns) if pattern >> bit & 1),
                patterns == pattern,
            )
            outcomes[own], means[own] = self._fitted(without).model.outcomes(
                self._inputs(levels[:, own], without), predicted[own]
            )
        return outcomes, means

    def _inputs(self, levels: Array, without: tuple[int, ...] = ()) -> Array:
        return np.delete(levels[: self.dependence.inputs], without, axis=0)

    @cached_property
    def _models(self) -> dict[tuple[int, ...], _Fitted]:
        return {}

    def _fitted(self, without: tuple[int, ...]) -> _Fitted:
        if not (fitted := self._models.get(without)):
            levels, held = self._inputs(self.dependence.levels, without), held_out(len(self.labels))
            model = LabelModel(levels, self._inputs(self.dependence.labelled, without), self.labels, self.classes)
            outcomes, means = model.outcomes(levels[:, held], predicted := self.predictions[held, 0])
            if len(self._models) >= _MOST_MODELS:
                self._models.clear()
            metrics = metrics_of(self.classes, outcomes, self.predictions[held])
            agreement, variances = (
                self._agreement(means, predicted),
                means.var(axis=0).sum() * self._spread(predicted).var(axis=0).sum(),
            )
            self._models[without] = fitted = _Fitted(model, metrics, agreement, agreement / (variances**0.5 + 1e-12))
        return fitted

    def _agreement(self, means: Array, predicted: Array) -> float:
        """The covariance of the predictions with the label's mean."""
        return float(((means - means.mean(axis=0)) * self._spread(predicted)).sum() / len(predicted))

    def _spread(self, predicted: Array) -> Array:
        return predicted[:, None] == np.arange(self.classes) if self.classes else predicted[:, None]

    @cached_property
    def _held_out_truth(self) -> dict[str, float]:
        """The reference's metrics as they would be on its held-out rows, less the noise of so few labels."""
        held, expected_metrics = held_out(len(self.labels)), self._trusted_metrics
        levels, predictions = self.dependence.levels[:, held], self.predictions[held]
        own = metrics_of(self.classes, self._trusting(levels, predictions), predictions)
        return {
            name: own[name] + value - expected_metrics[name] for name, value in self.reference.items() if name in own
        }

    @cached_property
    def _trust(self) -> Calibration | LabelModel:
        if self.classes and self.outputs.scores:
            return Calibration.of(self.predictions[:, 1:], self.labels)
        labels = self.labels if self.classes else self.labels - self.predictions[:, 0]
        return LabelModel(self.dependence.levels, self.dependence.labelled, labels, self.classes)

    def _trusting(self, levels: Array, predictions: Array) -> Array:
        """Outcomes while no column is broken: by the calibrated scores, or else by a model that sees the prediction."""
        if isinstance(self._trust, Calibration):
            return self._trust(predictions[:, 1:])
        return self._trust.outcomes(levels, np.zeros(len(predictions)))[0]

    @cached_property
    def _trusted_outcomes(self) -> Array:
        """Those of the reference's own rows."""
        return self._trusting(self.dependence.levels, self.predictions)

    @cached_property
    def _trusted_metrics(self) -> dict[str, float]:
        return metrics_of(self.classes, self._trusted_outcomes, self.predictions)

    def foresee(self, rows: Array, broken: Collection[Hashable]) -> float | None:
        """The headline from the first few rows of a fault, or None if no input is broken in them. The monitor
        may know already that some columns are `broken`.

        So few rows are no fair sample. The fault is therefore put into the reference's rows, with the small model in
        place of the user's, and these rows only correct for the difference between the two.
        """
        rows = rows[~np.isnan(self.read(rows)[:, 0])]
        predicted, diagnosis = self.read(rows)[:, 0], self._diagnosis(rows, broken, hasty=True) if len(rows) else None
        if not diagnosis or not diagnosis.repairs or min(diagnosis.repairs) >= self.dependence.inputs:
            return None
        if self._fitted(()).correlation < _STANDS_IN:
            return None
        trial = np.flatnonzero(held_out(len(self.labels)))[:: len(self.labels) // (5 * _TRIAL_ROWS) + 1]
        model, healthy = self._fitted(()).model, Diagnosis(self.dependence.levels[:, trial], {})
        faulty, levels = healthy.levels.copy(), diagnosis.levels
        for column, repair in diagnosis.repairs.items():
            # What could be repaired goes by rank, and the rest to as many rows, whatever their rank.
            ranks, known = np.argsort(np.argsort(healthy.levels[column], kind="stable")), repair != UNKNOWN
            turns = np.arange(len(trial)) % len(rows)
            ordered = levels[column, known][np.argsort(repair[known], kind="stable")]
            faulty[column] = levels[column, turns]
            faulty[column, known[turns]] = ordered[ranks[known[turns]] * len(ordered) // len(trial)]

        def metric(inputs: Diagnosis, predicted: Array) -> float:
            return float(by_row(self.classes, self._after_repair(inputs, predicted)[0], predicted).mean())

        in_reference = metric(healthy, model.guess(self._inputs(faulty))) - metric(healthy, self.predictions[trial, 0])
        in_rows = metric(diagnosis, predicted) - metric(diagnosis, model.guess(self._inputs(levels)))
        return float(np.clip(self.reference[self.headline] + in_reference + in_rows, 0, 1 if self.classes else None))


def fit_estimator(
    settings: ModelSettings, encoder: Encoder, rows: Array, table: pa.Table, categories: list[str]
) -> Estimator:
    """`rows` are the table's, encoded."""
    if match_names([settings.target], table.column_names) == [None]:
        raise UnsupportedError(f"the rows that the reference was learned from have no {settings.target!r}")
    target = plain(table.column(locate([settings.target], table.column_names)[0]))
    outputs = fit_outputs(settings, encoder, rows, target, match_names([settings.target], categories) != [None])
    labels, predictions = outputs.labels(target), outputs.read(rows[:, outputs.channels])
    kept = np.flatnonzero(~np.isnan(labels) & ~np.isnan(predictions[:, 0]))
    if len(kept) < _FEWEST_ROWS:
        raise UnsupportedError(
            f"the reference has {len(kept)} rows with a prediction and a label, and needs {_FEWEST_ROWS}"
        )
    kept = kept[:: -(-len(kept) // _MOST_ROWS)]
    if (others := len(kept) - np.unique(labels[kept], return_counts=True)[1].max()) < _FEWEST_OTHERS:
        raise UnsupportedError(
            f"all but {others} of the reference's labels are the same, and {_FEWEST_OTHERS} must differ"
        )
    predicting = locate(settings.prediction, [column.name for column in encoder.columns])
    plain_columns = [
        place for place, column in enumerate(encoder.columns) if column.kind != VECTOR and place not in predicting
    ]
    inputs = _most_informative(
        np.flatnonzero(np.isin(encoder.owners, plain_columns)), rows, kept, predictions[kept, -1]
    )
    channels = [*inputs, *outputs.channels]
    dependence = fit_dependence(
        np.ascontiguousarray(rows[:, channels][kept].T), encoder.categorical[channels], len(inputs)
    )
    names = [encoder.sources[encoder.owners[channel]] for channel in channels]
    has_score = (
        len(outputs.classes) == 2
        and outputs.scores
        and encoder.columns[encoder.owners[outputs.scores[0]]].kind != VECTOR
    )
    scores = table.column(locate([str(names[len(inputs)])], table.column_names)[0]) if has_score else None
    unrounded = None if scores is None else to_numbers(scores, names[len(inputs)])[kept]
    return Estimator(outputs, channels, names, dependence, predictions[kept], labels[kept], unrounded)


def _most_informative(channels: Array, rows: Array, kept: Array, predicted: Array) -> list[int]:
    """If there are too many channels, keep those whose deciles differ most in their mean prediction."""

    def information(channel: int) -> float:
        tenths = np.array_split(predicted[np.argsort(rows[kept, channel], kind="stable")], 10)
        return float(np.var([each.mean() for each in tenths]))

    return (
        sorted(sorted(channels.tolist(), key=information)[-_MOST_INPUTS:])
        if len(channels) > _MOST_INPUTS
        else channels.tolist()
    )
