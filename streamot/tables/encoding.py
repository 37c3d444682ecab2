"""Encoding callers' rows as standardised float32 vectors. Each number of an encoded row is called a channel."""

import re
import zlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from ..kernels.features import MOST_LABELS, standardise
from ..kernels.jit import Array
from ..storage.schemas import saved
from .columns import CODE, NUMBER, TEXT, VECTOR, Column, listing
from .partitions import without_needless_partitions
from .rows import RECORDS, is_positional
from .summaries import MOST_TOPICS, Summary, TextSettings, summarise_texts, summarise_vectors
from .text_models import TextModel
from .values import (
    NARROWEST_EMBEDDING,
    is_text,
    locate,
    match_names,
    missing_column,
    plain,
    respellings,
    to_codes,
    to_labels,
    to_numbers,
    to_vectors,
)

#: Encoded values are clipped to this size, which keeps infinities out of the kernels.
LIMIT = 1e30
#: The number of narrow rows that `standardise` joins into one wide row.
_JOINED = 32
#: A row of at least `_NARROWEST_ROW` numeric columns, and no others, is also an embedding if the 5th and 95th
#: percentiles of their standard deviations are within a factor of `_SPREAD_RATIO`.
_NARROWEST_ROW, _SPREAD_RATIO = 128, 4
_WHOLE_ROW = "embedding"


@saved("Encoder")
@dataclass(frozen=True)
class Encoder:
    """Numbers become deviations from the reference's median, in its standard deviations.

    A category becomes its rank among the known labels, or a hash above all ranks. A blank is NaN. `names` lists all the
    reference's columns, monitored or not. The last `columns` are derived by the `summaries`, and not read from rows.
    """

    names: list[str]
    columns: list[Column]
    centre: Array
    scale: Array
    summaries: list[Summary] = field(default_factory=list)

    @cached_property
    def direct(self) -> list[Column]:
        """The columns that are read from rows as they are."""
        return self.columns[: self.summaries[0].first] if self.summaries else self.columns

    @cached_property
    def inputs(self) -> list[Column]:
        """All the columns that are read from rows: the `direct` ones, and then the texts."""
        return [*self.direct, *(Column(each.source, TEXT) for each in self.summaries if not each.channels)]

    @cached_property
    def input_places(self) -> list[int]:
        """For each of the `inputs`, the index of an encoded column that is blank whenever the input is."""
        return [*range(len(self.direct)), *(each.first for each in self.summaries if not each.channels)]

    @cached_property
    def summary_of(self) -> list[Summary | None]:
        """For each column, the summary that derives it or that it is the source of, if any."""
        sources = {each.source: each for each in self.summaries}
        derived = [each for each in self.summaries for _ in each.columns]
        return [*(sources.get(column.name) for column in self.direct), *derived]

    @cached_property
    def sources(self) -> list[Hashable]:
        """How events name the columns. A derived column goes by the name of its source."""
        pairs = zip(self.labels, self.summary_of, strict=True)
        return [self._label(summary.source) if summary else label for label, summary in pairs]

    def use_text_model(self, model: TextModel) -> None:
        for summary in self.summaries:
            summary.use(model)

    @cached_property
    def owners(self) -> Array:
        """The column of each channel."""
        return np.repeat(np.arange(len(self.columns)), [column.width for column in self.columns])

    @cached_property
    def categorical(self) -> Array:
        """Whether each channel is a category."""
        return np.array([column.is_labelled for column in self.columns])[self.owners]

    @cached_property
    def labels(self) -> list[Hashable]:
        """The columns' names, or their indices where the reference had no names."""
        return [self._label(column.name) for column in self.columns]

    def _label(self, name: str) -> Hashable:
        return int(name) if self.positional and name.isdecimal() else name

    @cached_property
    def input_labels(self) -> list[Hashable]:
        return [self._label(column.name) for column in self.inputs]

    @cached_property
    def positional(self) -> bool:
        return is_positional(self.names)

    @cached_property
    def places(self) -> list[int]:
        """Where each monitored column stands in an unnamed row."""
        index = {name: i for i, name in enumerate(self.names)}
        return [index[column.name] for column in self.inputs]

    @cached_property
    def all_numbers(self) -> bool:
        return all(column.kind == NUMBER for column in self.inputs)

    @cached_property
    def codes(self) -> dict[str, dict[str, int]]:
        return {c.name: {label: i for i, label in enumerate(c.labels)} for c in self.columns if c.labels}

    def from_matrix(self, matrix: Array) -> Array:
        """The raw channels of unnamed rows of numbers."""
        return self.completed(matrix if self.places == list(range(matrix.shape[1])) else matrix[:, self.places])

    def completed(self, raw: Array, texts: Sequence[pa.Array] = ()) -> Array:
        """Append the derived columns to the `direct` channels. `texts` has the values of each text column."""
        if not self.summaries:
            return raw
        given = iter(texts)
        derived = [
            each.of_vectors(raw[:, slice(*each.channels)].astype(float))
            if each.channels
            else each.of_texts(next(given))
            for each in self.summaries
        ]
        return np.hstack([raw, np.vstack(derived).T])

    def from_table(self, table: pa.Table, optional: Array | None = None) -> tuple[Array, dict[int, str]]:
        """The raw channels of a table, and the labels behind the hashes in them.

        Records may lack the columns for which `optional` is true.
        """
        table = without_needless_partitions(table, self.names)
        found = (schema := table.schema).names
        places = match_names([column.name for column in self.inputs], found)
        if (None in places and self.positional) or (is_positional(found) and found != self.names):
            if len(found) != len(self.names):
                raise InputError(f"wanted rows of shape (n, {len(self.names)}), got shape {table.shape}")
            places = list(self.places)
        records = schema.metadata == RECORDS
        tolerated = optional[self.input_places] if records and optional is not None else np.zeros(len(places), bool)
        if missing := [
            label for label, at, ok in zip(self.input_labels, places, tolerated, strict=True) if at is None and not ok
        ]:
            raise missing_columns(missing, found, range(len(table)) if records else ())
        raw, novel, at = np.empty((sum(each.width for each in self.direct), len(table))), dict[int, str](), 0
        given, others = table.columns, set(found).difference(self.names)
        for column, label, place in zip(self.direct, self.labels, places, strict=False):
            own = raw[at : at + column.width]
            own[:] = np.nan if place is None else self._channels(column, label, given[place], novel)
            # Rows that spell the name otherwise may be in the same batch.
            if others and place is not None and found[place] == column.name and given[place].null_count:
                for other in respellings(column.name, found, self._taken):
                    np.copyto(own, self._channels(column, label, given[other], novel), where=np.isnan(own))
            at += column.width
        texts = [pa.nulls(len(table)) if at is None else plain(given[at]) for at in places[len(self.direct) :]]
        return self.completed(raw.T, texts), novel

    @cached_property
    def _taken(self) -> frozenset[str]:
        return frozenset(self.names)

    def _channels(self, column: Column, label: Hashable, values: pa.ChunkedArray, novel: dict[int, str]) -> Array:
        if column.kind == NUMBER:
            return to_numbers(values, label)
        if column.kind == VECTOR:
            return to_vectors(plain(values), label, column.width).T
        if (known := self._known_labels.get((column.name, values.type.id))) is None:
            return self._codes_of(column, plain(values), novel)
        # Most values match a known label exactly, and only the others need normalising.
        codes = (found := pc.index_in(values, value_set=known)).to_numpy(zero_copy_only=False).astype(float)
        if found.null_count > values.null_count:
            others = np.flatnonzero(np.isnan(codes))
            codes[others] = self._codes_of(column, plain(values.take(others)), novel)
        return codes

    @cached_property
    def _known_labels(self) -> dict[tuple[str, int], pa.Array]:
        kinds = pa.string(), pa.large_string()
        return {(c.name, kind.id): pa.array(c.labels, kind) for c in self.columns if c.labels for kind in kinds}

    def _codes_of(self, column: Column, values: pa.Array, novel: dict[int, str]) -> Array:
        """Add the labels that are new to `novel`. Each distinct text is tidied once, and not once a row."""
        tidy, known = to_codes if column.kind == CODE else to_labels, self.codes[column.name]
        encoded = pc.dictionary_encode(values if is_text(values) else tidy(values))
        texts = encoded.dictionary.to_pylist()
        if is_text(values):
            tidied = zip(texts, tidy(encoded.dictionary).to_pylist(), strict=True)
            texts = [text if text in known else tidy_text for text, tidy_text in tidied]
        if pa.types.is_decimal(values.type):
            # A decimal 4.70 is the number 4.7, unless the reference wrote it so too.
            texts = [text if text in known else re.sub(r"(\.\d*[1-9])0+$", r"\1", text) for text in texts]
        codes = [np.nan if text is None else known[text] if text in known else novel_code(text) for text in texts]
        novel |= {int(code): text for code, text in zip(codes, texts, strict=True) if code >= MOST_LABELS}
        places = encoded.indices.fill_null(-1) if encoded.null_count else encoded.indices
        return np.array([*codes, np.nan])[places.to_numpy()]

    def renamed(self, table: pa.Table) -> pa.Table:
        """A table whose monitored columns bear the reference's names, and are all present."""
        found = table.column_names
        names = list(self.names) if self.positional or is_positional(found) else list(found)
        for column, place in zip(self.inputs, match_names([c.name for c in self.inputs], names), strict=True):
            if place is None:
                table, names = table.append_column(column.name, pa.nulls(len(table))), [*names, column.name]
            else:
                names[place] = column.name
        return table.rename_columns(names)

    def standardise(self, raw: Array) -> Array:
        out = np.empty(raw.shape, np.float32)
        raw = raw.astype(float, copy=False)
        # The kernel is vectorised along a row, so narrow rows are laid end to end.
        joined = len(raw) // _JOINED * _JOINED if raw.flags.c_contiguous and len(raw) > _JOINED**2 > raw.shape[1] else 0
        if joined:
            centre, scale = np.tile(self.centre, _JOINED), np.tile(self.scale, _JOINED)
            standardise(
                raw[:joined].reshape(-1, len(centre)), centre, scale, LIMIT, out[:joined].reshape(-1, len(centre))
            )
        standardise(raw[joined:], self.centre, self.scale, LIMIT, out[joined:])
        return out


def missing_columns(labels: Sequence[Hashable], found: Sequence[str], rows: Sequence[int]) -> InputError:
    """The error for monitored columns that the rows lack, with advice on how to fix it."""
    others = f"; {listing(labels[1:])} {'is' if len(labels) == 2 else 'are'} missing too" if labels[1:] else ""
    way_out = "If only the reference has a column, leave it out with --ignore (ignore= in Python)"
    return InputError(f"{missing_column(labels[0], found).cause}{others}. {way_out}", rows, labels[0])


def novel_code(label: str) -> int:
    """A code that float32 holds exactly."""
    return MOST_LABELS + zlib.crc32(label.encode()) % 2**23


def _embeddings(columns: list[Column], raw: Array) -> list[tuple[str, tuple[int, int]]]:
    """The name and the range of channels of each embedding among the columns."""
    ends = np.cumsum([column.width for column in columns]).tolist()
    if len(columns) >= _NARROWEST_ROW and all(column.kind == NUMBER for column in columns):
        narrow, wide = np.quantile(np.nan_to_num(raw[:1000]).clip(-1e100, 1e100).std(axis=0), [0.05, 0.95])
        return [(_WHOLE_ROW, (0, len(columns)))] * bool(wide < _SPREAD_RATIO * narrow)
    return [
        (c.name, (end - c.width, end)) for c, end in zip(columns, ends, strict=True) if c.width >= NARROWEST_EMBEDDING
    ]


def fit_encoder(
    table: pa.Table,
    columns: list[Column],
    text: TextSettings,
    embeddings: bool = True,
    topics: int = MOST_TOPICS,
    codes: float = np.inf,
) -> tuple[Encoder, Array]:
    """An encoder for a reference, and the reference encoded. Texts get summaries, as do embeddings if `embeddings`.

    A number over `codes` times as far from the median as the 95th percentile of the deviations is left out of its
    column's scale.
    """
    names, summaries, derived = table.column_names, list[Summary](), list[Column]()
    raw = (
        Encoder(names, columns, np.empty(0), np.empty(0)).from_table(table)[0] if columns else np.empty((len(table), 0))
    )
    for name, channels in _embeddings(columns, raw) if embeddings else ():
        if summary := summarise_vectors(name, len(columns) + len(derived), raw, channels):
            summaries, derived = [*summaries, summary], derived + summary.columns
    texts = {names[place]: plain(table.column(place)) for place in locate(text.columns, names)}
    for name, column in texts.items():
        summaries.append(summarise_texts(name, len(columns) + len(derived), column, text, topics))
        derived += summaries[-1].columns
    width = raw.shape[1] + len(derived)
    encoder = Encoder(names, columns + derived, np.zeros(width), np.ones(width), summaries)
    raw = encoder.completed(raw, list(texts.values()))
    for channel in np.flatnonzero(~encoder.categorical):
        values = raw[:, channel]
        if (values := values[np.abs(values) < 1e150]).size:
            encoder.centre[channel] = centre = np.partition(values, values.size // 2)[values.size // 2]
            gaps = values - centre
            # Differences in the last digits are rounding, and the column is constant.
            sizes = np.abs(gaps)[np.abs(gaps) > 1e-14 * abs(centre)]
            if sizes.size:
                rank = int(0.95 * (sizes.size - 1))
                bound = 20 * (usual := np.partition(sizes, rank)[rank])
                gaps = gaps[np.abs(gaps) <= codes * usual]
                encoder.scale[channel] = bound * np.clip(gaps / bound, -1, 1).std()
    return encoder, encoder.standardise(raw)
