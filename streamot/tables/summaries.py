"""Summarising a text or an embedding as a few derived columns, which are monitored like any others."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from ..kernels.jit import Array
from ..storage.schemas import saved
from .columns import CATEGORY, NUMBER, Column
from .text_models import TextModel, checked_model, embed, model_name, revision_of
from .texts import LONGEST_READ, SCRIPTS, case_and_script, topic_keywords
from .topics import FEWEST_DIFFERENT, Topics, fit_topics, support_rows
from .values import to_labels

#: Indices of a summary's derived columns. SIZE is a text's length, or a vector's norm divided by the median norm.
TOPIC, COST, SIZE, CAPITALS, SCRIPT = range(5)
_OF_TEXTS, _OF_VECTORS = (
    ("topic", "transport cost", "length", "capitals", "script"),
    ("topic", "transport cost", "norm"),
)
UNLIKE = "unlike any in the reference"
#: The most topics of a monitor.
MOST_TOPICS = 64
#: A model is recognised by its vectors for these texts, to within this relative error.
_PROBES, _PROBE_TOLERANCE = ["The parcel has not arrived yet.", "Wie spät ist es?", "reset my password"], 0.01
#: The number of texts that are embedded in one batch.
_AT_ONCE = 4096
LONGEST_EXAMPLE = 120


@dataclass(frozen=True)
class TextSettings:
    """The `columns` that hold text, the `model` that reads it, and whether `examples` of it may be kept."""

    columns: Sequence[str] = ()
    model: TextModel = None
    examples: bool = False

    @classmethod
    def checked(cls, columns: Sequence[Hashable] | None, model: object, examples: bool) -> "TextSettings":
        if not columns and (model is not None or examples):
            raise InputError("text_model and text_examples need text (--text), the columns that hold it")
        return cls([str(name) for name in columns or ()], checked_model(model), bool(examples))


@saved("Summary")
@dataclass(frozen=True)
class Summary:
    """The columns derived from the column `source`. They are the encoder's columns from index `first` on.

    For a vector, `channels` is its range in an encoded row, and `norm` its median norm. For a text, `model` names the
    text model, `probes` are its vectors for `_PROBES`, and `revision` is as in `embed`. `names`, `shares` (of the
    reference) and `examples` (if kept) have an entry for each topic.
    """

    source: str
    first: int
    topics: Topics
    names: list[str]
    shares: Array
    channels: tuple[int, int] | None = None
    norm: float = 1.0
    model: str = ""
    probes: Array | None = None
    examples: list[str] = field(default_factory=list)
    revision: str | None = None

    @property
    def columns(self) -> list[Column]:
        labels = {TOPIC: self.names, SCRIPT: SCRIPTS}
        return [
            Column(f"{self.source} ({name})", CATEGORY if place in labels else NUMBER, 1, labels.get(place))
            for place, name in enumerate(_OF_VECTORS if self.channels else _OF_TEXTS)
        ]

    def use(self, model: TextModel) -> None:
        """Set the text model, which a checkpoint cannot hold. A model that gives different vectors is refused."""
        if self.probes is not None and vars(self).get("_model", self) is not model:
            if callable(model) or model_name(model) != self.model:
                self._verify(model)
            vars(self)["_model"] = model

    def _embed(self, model: TextModel, texts: list[str]) -> Array:
        return embed(model, texts, self.revision if model_name(model) == self.model else self.revision and "")

    def _verify(self, model: TextModel) -> None:
        assert self.probes is not None
        found = self._embed(model, _PROBES)
        if found.shape != self.probes.shape or np.linalg.norm(found - self.probes) > _PROBE_TOLERANCE * np.linalg.norm(
            self.probes
        ):
            raise InputError(
                f"the reference's texts were read with {self.model}, and {model_name(model)} now gives other vectors; "
                "use the same model, or fit again"
            )
        vars(self)["_is_verified"] = True

    def of_vectors(self, vectors: Array) -> Array:
        """One array row per derived column. Norms are rounded, to hide the rounding noise in those of unit vectors."""
        norms = np.sqrt(np.square(vectors.clip(-1e100, 1e100)).sum(axis=1)) / self.norm
        return np.array([*self.topics.transport(vectors), np.round(norms, 2)])

    def of_texts(self, column: pa.Array) -> Array:
        """One array row per derived column. A blank text is blank in all of them."""
        if pa.types.is_nested(column.type) and column.null_count < len(column):
            rows = np.flatnonzero(column.is_valid().to_numpy(zero_copy_only=False)).tolist()
            raise InputError("wanted text, got a list or an object", rows, self.source)
        model, labels = vars(self).get("_model"), to_labels(column)
        if not vars(self).get("_is_verified"):
            self._verify(model)
        present = np.flatnonzero(labels.is_valid().to_numpy(zero_copy_only=False))
        derived, whole = np.full((len(_OF_TEXTS), len(column)), np.nan), labels.drop_null()
        texts = pc.utf8_slice_codeunits(whole, 0, LONGEST_READ)
        derived[SIZE:, present] = pc.utf8_length(whole).to_numpy(), *case_and_script(texts)
        for start in range(0, len(texts), _AT_ONCE):
            topics, costs = self.topics.transport(self._embed(model, texts[start : start + _AT_ONCE].to_pylist()))
            # A text that the model embeds as zero goes to the topic of outliers.
            found = np.nan_to_num(topics, nan=self.topics.unlike), np.nan_to_num(costs, nan=1)
            derived[:SIZE, present[start : start + _AT_ONCE]] = found
        return derived


def summarise_vectors(source: str, first: int, raw: Array, channels: tuple[int, int]) -> Summary | None:
    """None if too few of the vectors differ."""
    rows = support_rows(len(raw), channels[1] - channels[0])
    vectors = raw[rows, slice(*channels)]
    if not (topics := fit_topics(vectors, rows, MOST_TOPICS)):
        return None
    names = [*(f"topic {place}" for place in range(topics.unlike)), UNLIKE]
    norms = np.linalg.norm(np.nan_to_num(vectors).clip(-1e100, 1e100), axis=1)
    return Summary(source, first, topics, names, _shares(topics, vectors), channels, float(np.median(norms[norms > 0])))


def summarise_texts(source: str, first: int, column: pa.Array, text: TextSettings, most_topics: int) -> Summary:
    revision = revision_of(text.model)
    present, probes = to_labels(column).drop_null(), embed(text.model, _PROBES, revision)
    texts = (
        pc.utf8_slice_codeunits(present, 0, LONGEST_READ).take(support_rows(len(present), probes.shape[1])).to_pylist()
        if len(present)
        else []
    )
    vectors = embed(text.model, texts, revision) if texts else probes[:0]
    if not (topics := fit_topics(vectors, np.arange(len(texts)), most_topics)):
        cause = f"it has fewer than {FEWEST_DIFFERENT} texts that the model can tell apart, too few to show topics"
        raise InputError(f"{cause}; leave it out of text, and it is watched as a category", column=source)
    names = [*topic_keywords([texts[row] for row in topics.rows], topics.topics, topics.unlike), UNLIKE]
    summary = Summary(
        source,
        first,
        topics,
        names,
        _shares(topics, vectors),
        model=model_name(text.model),
        probes=probes,
        revision=revision,
    )
    summary = replace(summary, examples=[texts[row][:LONGEST_EXAMPLE] for row in topics.typical] * text.examples)
    summary.use(text.model)
    return summary


def _shares(topics: Topics, vectors: Array) -> Array:
    found = topics.transport(vectors)[0]
    return np.bincount((found := found[~np.isnan(found)]).astype(int), minlength=topics.unlike + 1) / len(found)
