"""What the user's model puts out, and what its labels are."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import optimize

from ....errors import InputError
from ....kernels.jit import Array
from ....storage.schemas import saved
from ....tables.columns import listing
from ....tables.encoding import Encoder, novel_code
from ....tables.values import locate, parse_numbers, to_labels, to_numbers

#: The most classes that a target may have. A numeric target with over _MOST_NUMBERED_CLASSES distinct values is taken
#: for a regression.
MOST_CLASSES, _MOST_NUMBERED_CLASSES = 100, 32
#: Two encoded values are the same if they are this near.
_ROUNDING = 1e-4


class UnsupportedError(InputError):
    """The reference cannot support an estimate. The columns can be monitored all the same."""


@dataclass(frozen=True)
class ModelSettings:
    """The settings of `DriftMonitor` that are about the user's model."""

    prediction: Sequence[str]
    target: str
    threshold: float | None
    row_id: str | None

    @property
    def apart(self) -> list[str]:
        """Columns that are not monitored."""
        return [self.target] if self.row_id is None else [self.target, self.row_id]

    @classmethod
    def checked(
        cls,
        prediction: Sequence[Hashable] | None,
        target: Hashable | None,
        threshold: float | None,
        row_id: Hashable | None,
    ) -> "ModelSettings | None":
        if not prediction or target is None:
            if prediction or any(each is not None for each in (target, threshold, row_id)):
                raise InputError(
                    "to estimate a model's performance, give both prediction and target (--prediction, --target)"
                )
            return None
        if str(target) in (names := list(map(str, prediction))):
            raise InputError(f"{target!r} cannot be both the prediction and the target")
        if threshold is not None and not (isinstance(threshold, Real) and np.isfinite(threshold)):
            raise InputError(f"threshold must be a finite number, got {threshold!r}")
        return cls(names, str(target), threshold, None if row_id is None else str(row_id))


@saved("Outputs")
@dataclass(frozen=True)
class Outputs:
    """How to read predictions from encoded rows, and labels from the column `target`.

    A regression has no `classes`. Of two, the positive one is last, and only it has a score. Scores, or a regression's
    values, are in the channels `scores`. If a channel holds the predicted `label`, the classes have `codes` there.
    """

    target: str
    classes: list[str]
    scores: list[int]
    centre: Array
    scale: Array
    threshold: float
    label: int | None = None
    codes: Array | None = None

    @property
    def channels(self) -> list[int]:
        return self.scores if self.label is None else [*self.scores, self.label]

    def read(self, values: Array) -> Array:
        """From the values of the `channels` to predictions: first the class or the value, and then any scores.

        The first is NaN in a row that lacks a part of its prediction, and -1 for a class that the reference lacks.
        """
        scores = self.centre + self.scale * values[:, : len(self.scores)]
        if not self.classes:
            return scores
        if self.codes is not None:
            matches = np.abs(values[:, -1:] - self.codes) < _ROUNDING
            said = np.where(matches.any(axis=1), matches.argmax(axis=1), -1)
        elif len(self.classes) == 2:
            said = values[:, 0] > np.float32((self.threshold - self.centre[0]) / self.scale[0])
        else:
            said = scores.argmax(axis=1)
        return np.column_stack([np.where(np.isnan(values).any(axis=1), np.nan, said), scores])

    def labels(self, column: pa.Array) -> Array:
        """Each row's value or index among the classes; -1 for a class that the reference lacks, and NaN for none."""
        if not self.classes:
            return np.where(np.isfinite(numbers := to_numbers(column, self.target)), numbers, np.nan)
        names = _class_names(column)
        places = pc.index_in(names, pa.array(self.classes)).cast(pa.float64()).to_numpy(zero_copy_only=False)
        return np.where(np.isnan(places) & names.is_valid().to_numpy(zero_copy_only=False), -1, places)


def _class_names(column: pa.Array) -> pa.Array:
    """Normalise class names, so that 1, 1.0, "1", true and "yes" are one class."""
    numbers = parse_numbers(column)[0]
    return pc.coalesce(pa.array(numbers, mask=np.isnan(numbers)).cast(pa.string()), to_labels(column))


def fit_outputs(settings: ModelSettings, encoder: Encoder, rows: Array, target: pa.Array, coded: bool) -> Outputs:
    """A target that is `coded` holds classes, even if they are numbers."""
    columns = locate(settings.prediction, [column.name for column in encoder.columns])
    channels = [channel for column in columns for channel in np.flatnonzero(encoder.owners == column).tolist()]
    counts = {each["values"]: each["counts"] for each in pc.value_counts(_class_names(target).drop_null()).to_pylist()}
    classes = sorted(counts, key=lambda name: (name == "1", -counts[name], name))
    if len(classes) < 2:
        raise UnsupportedError(
            f"{settings.target!r} has {'only one value' if classes else 'no labels'} in the reference"
        )
    numbers, texts = parse_numbers(pa.array(classes))
    label, codes = _predicted_label(encoder, rows, channels, classes, numbers)
    scores = [channel for channel in channels if channel != label]
    scales = encoder.centre[scores], encoder.scale[scores]
    few_whole = len(classes) <= _MOST_NUMBERED_CLASSES and label is not None and not np.mod(numbers, 1).any()
    if (
        len(channels) == 1
        and len(classes) > 2
        and not (texts.size or coded or few_whole or encoder.categorical[channels])
    ):
        return Outputs(settings.target, [], channels, encoder.centre[channels], encoder.scale[channels], 0.0)
    if len(classes) > MOST_CLASSES:
        raise UnsupportedError(f"{settings.target!r} has {len(classes):,} classes, and the limit is {MOST_CLASSES}")
    if encoder.categorical[scores].any():
        raise InputError(f"the prediction's labels are not the target's classes, {listing(classes)}")
    if len(scores) not in (0, len(classes)) and (len(scores), len(classes)) != (1, 2):
        raise InputError(
            f"the target has {len(classes)} classes and the prediction {len(scores)} score(s); "
            "give a score for each class, or the predicted label, or both"
        )
    labels = Outputs(settings.target, classes, [], *scales, 0.0).labels(target)
    means = np.nan_to_num([np.nanmean(rows[labels == each][:, scores], axis=0) for each in range(len(classes))])
    if len(scores) > 1:
        # Each class gets the score that is highest in its own rows, whatever the columns are called.
        scores = [scores[place] for place in optimize.linear_sum_assignment(means, maximize=True)[1]]
        scores = scores[-1:] if len(classes) == 2 else scores
    elif scores and means[0, 0] > means[1, 0] and classes[1] != "1":
        classes, codes = classes[::-1], None if codes is None else codes[::-1]
    threshold = 0.5 if settings.threshold is None else settings.threshold
    outputs = Outputs(
        settings.target, classes, scores, encoder.centre[scores], encoder.scale[scores], threshold, label, codes
    )
    if settings.threshold is not None and (len(classes) > 2 or label is not None):
        raise InputError("threshold applies only to two classes with a score and no predicted label")
    if len(classes) == 2 and label is None and settings.threshold is None:
        values = outputs.read(rows[:, scores])[:, 1]
        if (np.abs(values - 0.5) > 0.5 + _ROUNDING).any():
            raise InputError(
                "the scores are not between 0 and 1, so give the threshold (--threshold) or the predicted label"
            )
    return outputs


def _predicted_label(
    encoder: Encoder, rows: Array, channels: list[int], classes: list[str], numbers: Array
) -> tuple[int | None, Array | None]:
    """The channel that holds classes, if one does, and their codes in it."""
    for channel in reversed(channels) if len(classes) <= MOST_CLASSES else ():
        if labels := encoder.columns[encoder.owners[channel]].labels:
            known = {name: code for code, name in reversed(list(enumerate(_class_names(pa.array(labels)).to_pylist())))}
            codes = np.array([known.get(name, novel_code(name)) for name in classes], float)
        else:
            codes = (numbers - encoder.centre[channel]) / encoder.scale[channel]
        values = rows[~np.isnan(rows[:, channel]), channel]
        # A model may know a rare class that the reference's labels lack.
        if (np.abs(values[:, None] - codes) < _ROUNDING).any(axis=1).mean() > (0.5 if labels else 0.99):
            return channel, codes
    return None, None
