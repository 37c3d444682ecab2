"""From a monitor's settings and a reference to its baseline."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np

from ...errors import InputError
from ...tables.columns import CODE, listing
from ...tables.faults import placed
from ...tables.partitions import unnamed, without_needless_partitions
from ...tables.summaries import TextSettings
from ...tables.time_column import Reading, TimeColumn
from ...tables.values import locate, match_names
from ..performance.outputs import ModelSettings
from ..reference.baseline import Baseline, Choice, fit_baseline
from ..reference.faults import BLANK
from ..reference.ordering import shuffled, sorted_by
from ..reference.sample import Reference
from ..reference.stretches import without_spans
from ..reference.volume import Arrivals, fit_volume


@dataclass(frozen=True)
class Fitting:
    """The settings that bear on a fit. The columns that are `apart` serve a host's own ends, such as a key."""

    columns: Sequence[Hashable] | None
    ignore: Sequence[Hashable]
    categories: Sequence[Hashable]
    unique: Sequence[Hashable]
    apart: Sequence[Hashable]
    time: TimeColumn | None
    exclude: list[list[int | str]] | None
    false_alarm_every: float | str | timedelta
    watch_volume: bool
    seed: int
    text: TextSettings
    model: ModelSettings | None

    @property
    def reserved(self) -> list[str]:
        """Columns that have a job other than being monitored."""
        return [
            *(self.time.names if self.time else ()),
            *map(str, self.apart),
            *map(str, self.unique),
            *(self.model.apart if self.model else ()),
        ]

    @property
    def named(self) -> list[Any]:
        return [
            *self.reserved,
            *(self.columns or ()),
            *self.categories,
            *self.text.columns,
            *(self.model.prediction if self.model else ()),
        ]

    def prepared(self, reference: Reference) -> Reference:
        """With its times found, and without the rows that are excluded."""
        return without_spans(reference.timed(self.time), self.exclude, self.time)

    def to_given(self, reference: Reference, arrivals: Arrivals | None) -> Baseline:
        """`arrivals` are those of the rows for which the reference stands, if it is only a sample of them."""
        reference = self.prepared(reference)
        reference = replace(
            reference, sample=without_needless_partitions(reference.sample, [*self.named, *self.ignore])
        )
        if self.model:
            locate([*self.model.prediction, self.model.target], reference.sample.column_names)
        wall, times = reference.wall, self.time and self.time.find(reference.sample)
        if name := sorted_by(reference.sample, self._left_out(reference), wall.read(times) if wall else None):
            reference = shuffled(reference, np.random.default_rng(self.seed))
        try:
            baseline = self.to(reference, None, arrivals)
        except InputError as error:
            raise placed(error, reference.numbers) from None
        if name:
            notice = (
                f"the reference is sorted by {name!r}, so it was shuffled. It cannot show how rows follow each "
                "other, and a stream that comes in runs may raise alarms: give the rows in their own order if you can"
            )
            baseline = replace(baseline, notices=[notice, *baseline.notices], reclassified=True)
        if folders := unnamed(reference.partitions, [*self.named, *self.ignore]):
            notice = f"leaving out {listing(folders)}, from the folders' names; name it among the columns to watch it"
            baseline = replace(baseline, notices=[*baseline.notices, notice])
        return replace(baseline, reclassified=True) if reference.amended else baseline

    def to(self, reference: Reference, former: Baseline | None, arrivals: Arrivals | None = None) -> Baseline:
        """A reference that takes the place of a `former` one has the same columns, and the same way to write times."""
        unique = list(map(str, self.unique))
        if former:
            columns = former.encoder.direct
            coded = [column.name for column in columns if column.kind == CODE]
            choice = Choice(
                [column.name for column in columns],
                [],
                coded,
                self.time,
                unique,
                former.faults.columns(BLANK),
                self.text,
                self.model,
            )
            reference = replace(reference, sample=former.encoder.renamed(reference.sample), declared=[])
            if former.wall and former.wall.spelling and not (reference := reference.timed(self.time)).has_sure_times:
                reference = replace(reference, reading=Reading(former.wall))
        else:
            wanted = None if self.columns is None else [str(name) for name in self.columns]
            choice = Choice(
                wanted,
                self._left_out(reference),
                [*map(str, self.categories)],
                self.time,
                unique,
                (),
                self.text,
                self.model,
            )
        baseline = fit_baseline(reference := reference.timed(self.time), choice, self.false_alarm_every, self.seed)
        if not (self.watch_volume and self.time):
            return baseline
        try:
            volume = fit_volume(arrivals or Arrivals.of(reference, self.time), baseline.calibration.every)
        except InputError as error:
            return replace(baseline, notices=[*baseline.notices, f"the volume is not watched: {error}"])
        return replace(baseline, volume=volume)

    def _left_out(self, reference: Reference) -> list[str]:
        names = reference.sample.column_names
        reserved = [name for name in self.reserved if name not in self.unique or name not in (self.columns or ())]
        present = [names[place] for place in match_names(list(dict.fromkeys(reserved)), names) if place is not None]
        return [
            *map(str, self.ignore),
            *present,
            *(name for name in unnamed(reference.partitions, self.named) if name in names),
        ]
