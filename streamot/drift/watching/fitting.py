"""From a monitor's settings and a reference to its baseline."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from ...errors import InputError
from ...tables.columns import CODE, listing
from ...tables.faults import placed
from ...tables.partitions import unnamed, without_needless_partitions
from ...tables.time_column import Reading
from ...tables.values import locate, match_names
from ..reference.baseline import Baseline, Choice, fit_baseline
from ..reference.ordering import shuffled, sorted_by
from ..reference.sample import Reference
from ..reference.stretches import without_spans
from ..settings import Settings
from ..signals.base import ReferencePass
from ..signals.registry import SIGNALS
from ..signals.schema.fit import BLANK


@dataclass(frozen=True)
class Fitting:
    settings: Settings
    seed: int

    def reference_passes(self, reference: Reference) -> dict[str, ReferencePass]:
        """An empty reference pass for each wanted signal that has a fit of its own."""
        wanted = (each for each in SIGNALS if each.is_wanted(self.settings))
        return {
            each.name: reference_pass
            for each in wanted
            if (reference_pass := each.reference_pass(self.settings, reference))
        }

    @property
    def reserved(self) -> list[str]:
        """Columns that have a job other than being monitored."""
        time, model = self.settings.time, self.settings.model
        own = _texts(self.settings.apart), _texts(self.settings.unique)
        return [*(time.names if time else ()), *chain(*own), *(model.apart if model else ())]

    @property
    def named(self) -> list[Any]:
        """Columns that some setting names, if only to ignore them."""
        given, model = self.settings, self.settings.model
        lists = given.columns, given.categories, given.texts.columns, model.prediction if model else None, given.ignore
        return [*self.reserved, *chain(*filter(None, lists))]

    def prepared(self, reference: Reference) -> Reference:
        """Return the reference with its time format detected, and without the excluded rows."""
        return without_spans(reference.timed(self.settings.time), self.settings.exclude, self.settings.time)

    def to_given(self, reference: Reference, reference_passes: Mapping[str, ReferencePass] | None) -> Baseline:
        """Fit the caller's reference. If that is only a sample, pass reference passes that have seen all the rows."""
        reference = self.prepared(reference)
        reference = replace(
            reference,
            sample=without_needless_partitions(reference.sample, self.named),
        )
        if self.settings.model:
            locate([*self.settings.model.prediction, self.settings.model.target], reference.sample.column_names)
        wall, times = reference.wall, self.settings.time and self.settings.time.find(reference.sample)
        if name := sorted_by(reference.sample, self._left_out(reference), wall.read(times) if wall else None):
            reference = shuffled(reference, np.random.default_rng(self.seed))
        try:
            baseline = self.to(reference, None, reference_passes)
        except InputError as error:
            raise placed(error, reference.numbers) from None
        if name:
            notice = (
                f"the reference is sorted by {name!r}, so it was shuffled. It cannot show how consecutive rows are "
                "related, so runs of similar rows may raise alarms: give the rows in their original order if you can"
            )
            baseline = replace(baseline, notices=[notice, *baseline.notices], reclassified=True)
        if folders := unnamed(reference.partitions, self.named):
            notice = f"leaving out {listing(folders)}, from the folders' names; name it among the columns to watch it"
            baseline = replace(baseline, notices=[*baseline.notices, notice])
        return replace(baseline, reclassified=True) if reference.amended else baseline

    def to(
        self, reference: Reference, former: Baseline | None, reference_passes: Mapping[str, ReferencePass] | None = None
    ) -> Baseline:
        """Fit a baseline. One that replaces a `former` baseline keeps its columns and its time format."""
        given = self.settings
        wanted: list[str] | None
        if former:
            wanted, left_out = [column.name for column in former.encoder.direct], []
            coded = [column.name for column in former.encoder.direct if column.kind == CODE]
            reference = replace(reference, sample=former.encoder.renamed(reference.sample), declared=[])
            if former.wall and former.wall.spelling and not (reference := reference.timed(given.time)).has_sure_times:
                reference = replace(reference, reading=Reading(former.wall))
        else:
            left_out, coded = self._left_out(reference), _texts(given.categories)
            wanted = None if given.columns is None else _texts(given.columns)
        blank = former.faults.columns(BLANK) if former else ()
        choice = Choice(wanted, left_out, coded, given.time, _texts(given.unique), blank, given.texts, given.model)
        baseline = fit_baseline(reference := reference.timed(given.time), choice, given.false_alarm_every, self.seed)
        for name, reference_pass in (reference_passes or self.reference_passes(reference)).items():
            for table in () if reference_passes else reference.tables():
                reference_pass.add(table)
            try:
                baseline = replace(baseline, fits=baseline.fits | {name: reference_pass.fit(baseline)})
            except InputError as error:
                baseline = replace(baseline, notices=[*baseline.notices, f"the {name} is not watched: {error}"])
        return baseline

    def _left_out(self, reference: Reference) -> list[str]:
        names = reference.sample.column_names
        watched = set(_texts(self.settings.unique)) & set(_texts(self.settings.columns))
        reserved = [name for name in self.reserved if name not in watched]
        present = [names[place] for place in match_names(list(dict.fromkeys(reserved)), names) if place is not None]
        folders = [name for name in unnamed(reference.partitions, self.named) if name in names]
        return [*_texts(self.settings.ignore), *present, *folders]


def _texts(names: Sequence[Hashable] | None) -> list[str]:
    return [str(name) for name in names or ()]
