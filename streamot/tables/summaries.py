"""A text or an embedding as a few further columns, its aspects, which are watched as any others are."""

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
from .texts import LONGEST_READ, SCRIPTS, case_and_script, telling_words
from .topics import FEWEST_DIFFERENT, Topics, fit_topics, support_rows
from .values import to_labels

#: Places among a summary's aspects. The SIZE is a text's length, or a vector's norm over the usual one.
TOPIC, COST, SIZE, CAPITALS, SCRIPT = range(5)
_OF_TEXTS, _OF_VECTORS = (
    ("topic", "transport cost", "length", "capitals", "script"),
    ("topic", "transport cost", "norm"),
)
UNLIKE = "unlike any in the reference"
#: The most topics of a monitor.
MOST_TOPICS = 64
#: A model is known again by its vectors for these, to within this share.
_PROBES, _ALIKE = ["The parcel has not arrived yet.", "Wie spät ist es?", "reset my password"], 0.01
#: Texts are embedded so many at a time.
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
    """The aspects of the `source`, which are the encoder's columns from `first` on.

    A vector is in some `channels`, and has a usual `norm`. A text was read by a `model` that gave these `probes`,
    at some `revision` in the sense of `embed`.
    Each topic has one of the `names`, one of the `shares` of the reference, and perhaps one of the `examples`.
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
            Column(f"{self.source} ({aspect})", CATEGORY if place in labels else NUMBER, 1, labels.get(place))
            for place, aspect in enumerate(_OF_VECTORS if self.channels else _OF_TEXTS)
        ]

    def use(self, model: TextModel) -> None:
        """Read texts with this model, which a stored summary cannot hold. Any other than its own is refused."""
        if self.probes is not None and vars(self).get("_model", self) is not model:
            if callable(model) or model_name(model) != self.model:
                self._verify(model)
            vars(self)["_model"] = model

    def _embed(self, model: TextModel, texts: list[str]) -> Array:
        return embed(model, texts, self.revision if model_name(model) == self.model else self.revision and "")

    def _verify(self, model: TextModel) -> None:
        assert self.probes is not None
        found = self._embed(model, _PROBES)
        if found.shape != self.probes.shape or np.linalg.norm(found - self.probes) > _ALIKE * np.linalg.norm(
            self.probes
        ):
            raise InputError(
                f"the reference's texts were read with {self.model}, and {model_name(model)} now gives other vectors; "
                "use the same model, or fit again"
            )
        vars(self)["_is_verified"] = True

    def of_vectors(self, vectors: Array) -> Array:
        """A row for each aspect. Norms are rounded, since those of unit vectors differ by their precision alone."""
        norms = np.sqrt(np.square(vectors.clip(-1e100, 1e100)).sum(axis=1)) / self.norm
        return np.array([*self.topics.transport(vectors), np.round(norms, 2)])

    def of_texts(self, column: pa.Array) -> Array:
        """A row for each aspect. A blank text is blank in all."""
        if pa.types.is_nested(column.type) and column.null_count < len(column):
            rows = np.flatnonzero(column.is_valid().to_numpy(zero_copy_only=False)).tolist()
            raise InputError("wanted text, got a list or an object", rows, self.source)
        model, labels = vars(self).get("_model"), to_labels(column)
        if not vars(self).get("_is_verified"):
            self._verify(model)
        present = np.flatnonzero(labels.is_valid().to_numpy(zero_copy_only=False))
        aspects, whole = np.full((len(_OF_TEXTS), len(column)), np.nan), labels.drop_null()
        texts = pc.utf8_slice_codeunits(whole, 0, LONGEST_READ)
        aspects[SIZE:, present] = pc.utf8_length(whole).to_numpy(), *case_and_script(texts)
        for start in range(0, len(texts), _AT_ONCE):
            topics, costs = self.topics.transport(self._embed(model, texts[start : start + _AT_ONCE].to_pylist()))
            # A text in which the model finds nothing is like no other.
            found = np.nan_to_num(topics, nan=self.topics.unlike), np.nan_to_num(costs, nan=1)
            aspects[:SIZE, present[start : start + _AT_ONCE]] = found
        return aspects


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
    names = [*telling_words([texts[row] for row in topics.rows], topics.topics, topics.unlike), UNLIKE]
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
