"""Which of a batch's rows fail the checks of the schema signal."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import pyarrow as pa

from ....errors import warn
from ....kernels.jit import Array
from ....tables.columns import listing
from ....tables.partitions import partition_columns
from ....tables.repeats import NO_HASHES, gaps, hashes_of
from ....tables.rows import is_positional
from ....tables.values import are_blank, as_text, match_names, plain, respellings
from ....tables.wording import column_name
from ...batch import Batch
from ...reference.baseline import Baseline
from ...settings import Settings
from .fit import BLANK, FILLED, OUTSIDE, RENAMED, REPEATED, UNTIMED, Check

#: A column whose first value comes within this number of rows counts as present from the start of the stream.
_FROM_THE_START = 32
#: The cap on new columns that are followed. A map whose keys never repeat would otherwise add columns for ever.
_MOST_NAMES = 256
#: A range is widened by this share on each side, since the reference's quantiles stop short of its extremes.
_BEYOND = 0.1


@dataclass(frozen=True, slots=True)
class Faults:
    """`flags` marks the rows that fail each check. `details` describes a failure, given the check and the row index."""

    flags: Mapping[Check, Array]
    details: Callable[[Check, int], str]


_NO_COLUMNS = pa.table({})
NO_FAULTS = Faults({}, lambda *_: "")


class Memory(Protocol):
    """What the checks keep of a stream's earlier rows. It is a part of the signal's state."""

    appeared: dict[str, int]
    ids: dict[str, Array]


class Checks:
    """The checks of one batch. Results that need no earlier rows are computed once, and shared by all keys."""

    def __init__(self, batch: Batch, baseline: Baseline, settings: Settings) -> None:
        self._batch, self._baseline, self._time, self._expected = batch, baseline, settings.time, settings.expected
        encoder = baseline.encoder
        self._table = batch.table if batch.has_names or len(encoder.names) > len(encoder.inputs) else _NO_COLUMNS
        self._found = found = self._table.schema.names
        if len(found) == len(encoder.names) and (encoder.positional or is_positional(found)):
            self._found = encoder.names

    def _column(self, name: str) -> pa.Array:
        [place] = match_names([name], self._found)
        return pa.nulls(len(self._batch)) if place is None else plain(self._table.column(place))

    @cached_property
    def _new(self) -> list[str]:
        known = {*self._baseline.encoder.names, *self._expected, ""}
        new = [name for name in self._found if name not in known]
        partitions = partition_columns(self._table) if new else []
        return [name for name in new if name not in partitions][:_MOST_NAMES]

    @cached_property
    def filled(self) -> dict[str, Array]:
        """Which rows have a value, for the new columns and those that are left out."""
        filled = {name: ~are_blank(self._column(name)) for name in self._baseline.faults.columns(BLANK)}
        return filled | {name: ~are_blank(plain(self._table[name])) for name in self._new}

    @cached_property
    def flags(self) -> dict[Check, Array]:
        """The checks that do not depend on earlier rows."""
        baseline, flags = self._baseline, dict[Check, Array]()
        if self._time and baseline.wall and (untimed := np.isnan(self._batch.seconds(baseline.wall, self._time))).any():
            flags[UNTIMED, self._time.names[0]], rows = untimed, self._batch.encode(baseline, 0)[0]
            for channel in baseline.timed_channels:
                low, high = self._range(channel)
                check = OUTSIDE, baseline.encoder.columns[baseline.encoder.owners[channel]].name
                flags[check] = flags.get(check, False) | untimed & (
                    (rows[:, channel] < low) | (rows[:, channel] > high)
                )
        for name in baseline.faults.columns(FILLED):
            if (filled := ~are_blank(self._column(name))).any():
                flags[FILLED, name] = filled
        return flags

    def _range(self, channel: int) -> Array:
        ends = self._baseline.wasserstein.quantiles[channel, [0, -1]].astype(float)
        return ends + _BEYOND * np.ptp(ends) * np.array([-1, 1])

    @cached_property
    def _hashes(self) -> dict[str, Array]:
        return {name: hashes_of(self._column(name)) for name in self._baseline.faults.columns(REPEATED)}

    def suspects(self) -> Array:
        """The rows that may fail a check, in a stream that has had all the batch's columns from its start."""
        blank = (
            ~self.filled[name]
            for name in self._baseline.faults.columns(BLANK)
            if match_names([name], self._found) != [None]
        )
        return np.any([np.zeros(len(self._batch), bool), *self.flags.values(), *blank], axis=0)

    @cached_property
    def names(self) -> dict[str, int]:
        """What `appeared` holds in a stream that has had just this batch's columns from its start."""
        return {
            name: 0
            for name, filled in self.filled.items()
            if filled.any() or (name not in self._new and match_names([name], self._found) != [None])
        }

    def faults(self, schema: Memory, places: Array | slice, seen: int, horizon: int) -> Faults:
        """The faults of the rows at `places`, which follow `seen` earlier rows. `schema` records new names and ids."""
        if not (self.flags or self.filled or self._hashes):
            return NO_FAULTS
        flags = {check: each[places] for check, each in self.flags.items()}
        left_out = self._baseline.faults.columns(BLANK)
        filled = {name: each[places] for name, each in self.filled.items()}
        for name in (name for name in filled if name not in schema.appeared and len(schema.appeared) < _MOST_NAMES):
            if name in left_out and name in self.names:
                schema.appeared[name] = 0
            elif filled[name].any():
                first = seen + int(filled[name].argmax())
                schema.appeared[name] = first * (first >= _FROM_THE_START)
                for notice in notices(self._baseline, [name]):
                    warn(notice)
        flags |= {(BLANK, name): ~filled[name] for name in left_out if name in schema.appeared}
        renames = self._renames(
            schema, {name: filled[name] for name in self._new if schema.appeared.get(name)}, places, seen
        )
        for (old, _), rows in renames.items():
            flags[RENAMED, old] = rows | flags.get((RENAMED, old), False)
        for name, hashes in self._hashes.items():
            earlier = schema.ids.get(name, NO_HASHES)
            since = gaps(earlier, hashes[places])
            flags[REPEATED, name] = (since > 0) & (since <= horizon)
            schema.ids[name] = np.append(earlier, hashes[places])[-horizon:].copy()

        def details(check: Check, place: int) -> str:
            kind, name = check
            if kind == RENAMED:
                return " or ".join(
                    column_name(new) for (old, new), rows in renames.items() if old == name and rows[place]
                )
            return self._details(kind, str(name), int(np.arange(len(self._batch))[places][place]))

        return Faults({check: each for check, each in flags.items() if each.any()}, details)

    def _renames(
        self, schema: Memory, late: dict[str, Array], places: Array | slice, seen: int
    ) -> dict[tuple[str, str], Array]:
        """For each monitored column and each new (`late`) one, the rows in which the new one replaces it.

        Unless the two names are spelt alike, the monitored column must have had no blanks, and must have vanished just
        as the new one appeared.
        """
        encoder, renames = self._baseline.encoder, {}
        for column, optional in (
            zip(encoder.inputs, self._baseline.optional[encoder.input_places], strict=True) if late else ()
        ):
            alike = [self._found[place] for place in respellings(column.name, self._found, encoder.names)]
            gone = are_blank(plain(self._table[column.name]))[places] if column.name in self._found else True
            for name, filled in late.items():
                fresh = seen + np.arange(len(filled)) < schema.appeared[name] + _FROM_THE_START
                if (rows := gone & filled & (name in alike or (fresh & (not optional)))).any():
                    renames[column.name, name] = rows
        return renames

    def _details(self, kind: str, name: str, row: int) -> str:
        if kind == OUTSIDE:
            encoder = self._baseline.encoder
            channel = int(np.searchsorted(encoder.owners, [column.name for column in encoder.columns].index(name)))
            ends = self._baseline.wasserstein.quantiles[channel, [0, -1]].astype(float)
            values = np.append(self._batch.encode(self._baseline, 0)[0][row, channel], ends)
            return "such as {:.4g}, against {:.4g} to {:.4g}".format(
                *encoder.centre[channel] + encoder.scale[channel] * values
            )
        if kind == BLANK:
            return ""
        cell = (self._batch.times(self._time) if self._time and kind == UNTIMED else self._column(name))[row : row + 1]
        return "it is blank" if are_blank(cell)[0] else f"such as {as_text(cell[0].as_py())!r:.60}"


def notices(baseline: Baseline, names: Collection[str]) -> list[str]:
    """Warnings about the stream's columns that the reference lacks under any spelling."""
    new = [name for name in names if match_names([name], baseline.encoder.names) == [None]]
    return [f"not monitoring {listing(new)}: new in the stream, and not in the reference"] * bool(new)
