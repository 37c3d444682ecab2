"""The whole of a reference, encoded, to be replayed as often as calibration needs."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from ...kernels import features as kernel
from ...kernels.jit import Array
from ...tables.encoding import Encoder
from ...tables.faults import without_bad_rows
from ...tables.spool import Spool
from ..signals.shift.fit.features import FeatureMap, Sampled
from ..signals.shift.scan_kernel import SLOW_STRIDES
from .cycles import DAY, FOLDS, SLOT_SECONDS, Expectation, cells_of, to_slots
from .sample import Reference

#: The features of a chunk of rows stay within this many values, and so in the cache.
_CHUNK_VALUES = 2**18
_SLOW_STRIDE_ROWS = kernel.STRIDE * SLOW_STRIDES


class History:
    """`rows` and `skipped` count the reference's valid and bad rows. `slots` counts the rows per half-hour slot."""

    def __init__(
        self, reference: Reference, encoder: Encoder, sample: Array, seconds_of: Callable[[pa.Table], Array]
    ) -> None:
        self._spool, self._numbers, self._width = Spool(), reference.numbers, sample.shape[1]
        self.rows, self.skipped, self.slots = 0, 0, Counter[int]()
        self._ends = np.inf, -np.inf
        self._short = reference.whole is None
        if self._short:
            self._add(sample, seconds_of(reference.sample), reference.numbers)
        #: The index of each of the sample's rows among all that are kept.
        self._ranks, start = np.arange(len(sample)) * self._short, 0
        for piece, kept in reference.marked_pieces():
            self._add_piece(piece, np.flatnonzero(kept), start, encoder, seconds_of)
            start += len(piece)

    def _add_piece(
        self, piece: pa.Table, kept: Array, first: int, encoder: Encoder, seconds_of: Callable[[pa.Table], Array]
    ) -> None:
        # A column that only some of the records have is blank in the others.
        whole = encoder.renamed(piece) if set(encoder.names) - set(piece.column_names) else piece

        def encode(places: Array) -> Array:
            return encoder.standardise(encoder.from_table(whole.take(places) if len(places) < len(whole) else whole)[0])

        rows, sound = without_bad_rows(encode, kept, lambda _: None)
        self.skipped += len(kept) - len(sound)
        self._ranks += np.searchsorted(first + sound, self._numbers)
        if rows is not None:
            self._add(rows, seconds_of(piece)[sound], first + sound)

    def _add(self, rows: Array, seconds: Array, numbers: Array) -> None:
        slots = to_slots(seconds)
        timed = seconds[slots >= 0]
        self._ends = timed.min(initial=self._ends[0]), timed.max(initial=self._ends[1])
        vectors = pa.FixedSizeListArray.from_arrays(rows.ravel(), self._width)
        self._spool.append(pa.table({"rows": vectors, "slots": slots, "numbers": numbers}))
        self.slots.update(
            dict(zip(*(a.tolist() for a in np.unique(slots[slots >= 0], return_counts=True)), strict=True))
        )
        self.rows += len(rows)

    @property
    def seconds(self) -> float:
        """The time that the rows cover. Whole days in long gaps are left out, such as the gap to a wrong timestamp."""
        if not self.slots:
            return 0.0
        gaps = np.diff(sorted(self.slots))
        usual = int(np.median(gaps)) if gaps.size else 1
        skipped = (gaps // DAY * DAY)[gaps > max(DAY, 4 * usual)].sum() * SLOT_SECONDS
        return float(self._ends[1] - self._ends[0] - skipped) * (1 + 1 / self.rows)

    @property
    def mostly_timed(self) -> bool:
        """Whether at least half of the rows have a time."""
        return self.slots.total() >= self.rows / 2

    @property
    def days(self) -> float:
        return self.seconds / (DAY * SLOT_SECONDS)

    @property
    def sample_folds(self) -> Array:
        """The fold of each row of the sample."""
        return self._fold(self._ranks)

    def numbered(self) -> Iterator[tuple[Array, Array, Array]]:
        """Chunks of the rows themselves, each with its slots and its rows' numbers in the reference."""
        return (chunk[2:] for chunk in self._chunks(self._width))

    def encoded(self) -> Iterator[tuple[int, Array, Array]]:
        """Chunks of the rows themselves, each with its fold and its slots."""
        return ((fold, rows, slots) for fold, _, rows, slots, _ in self._chunks(self._width))

    def levels(self, maps: Array) -> Iterator[tuple[int, Array, Array]]:
        """Chunks of the rows' images under a table of maps, each with its fold and its slots."""
        none = np.zeros((1, maps.shape[1]), np.float32)
        for fold, _, rows, slots, _ in self._chunks(maps.shape[1]):
            yield fold, kernel.innovations(rows, np.zeros(len(rows), np.int32), none, maps)[0], slots

    def features(self, feature_map: FeatureMap, sampled: Sampled) -> Iterator[tuple[int, Array, Array]]:
        """Chunks of the rows' features, each with its fold and its slots."""
        order, past, count = len(feature_map.lags), feature_map.new_history(), len(feature_map.offsets)
        tables = replace(feature_map, offsets=sampled.held_out).tables
        sample_numbers, corrections = self._numbers[order:], sampled.features[:, sampled.corrected]
        for fold, seen, rows, slots, numbers in self._chunks(int(feature_map.bounds[-1])):
            early = max(order - seen, 0)
            if self._short:
                features = sampled.features[max(seen - order, 0) : max(seen + len(rows) - order, 0)].copy()
            else:
                features = kernel.all_features(rows, fold * count + cells_of(slots, count), seen, past, *tables)[early:]
                places = np.searchsorted(sample_numbers, numbers[early:]).clip(0, len(sample_numbers) - 1)
                fitted = np.flatnonzero(sample_numbers[places] == numbers[early:])
                features[np.ix_(fitted, sampled.corrected)] = corrections[places[fitted]]
            yield fold, features, slots[early:]

    def residuals(self, feature_map: FeatureMap, sampled: Sampled, held_out: list[Expectation]) -> Iterator[Array]:
        """Chunks of features, less what the other folds of the reference would expect of them."""
        for fold, features, slots in self.features(feature_map, sampled):
            yield held_out[fold].residuals(features, slots)

    def _fold(self, places: Array | int) -> Array:
        return np.searchsorted(self._fold_starts, places, "right") - 1

    @property
    def _fold_starts(self) -> Array:
        return np.arange(FOLDS) * self.rows // FOLDS // kernel.STRIDE * kernel.STRIDE

    def _chunks(self, width: int) -> Iterator[tuple[int, int, Array, Array, Array]]:
        """Runs of rows within one fold: the fold, the count of rows before, the rows, their slots and their numbers."""
        size, seen = max(_CHUNK_VALUES // width // _SLOW_STRIDE_ROWS, 1) * _SLOW_STRIDE_ROWS, 0
        for table in self._spool:
            rows = np.array(table["rows"].chunk(0).flatten()).reshape(-1, self._width)
            slots, numbers = table["slots"].to_numpy(), table["numbers"].to_numpy()
            cuts = {*range(0, len(rows), size), *(self._fold_starts - seen).clip(0, len(rows)).tolist(), len(rows)}
            for start, end in pairwise(sorted(cuts)):
                fold = int(self._fold(seen + start))
                yield fold, seen + start, rows[start:end], slots[start:end], numbers[start:end]
            seen += len(rows)
