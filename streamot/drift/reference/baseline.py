"""Everything that is fitted once to a reference, and never changes afterwards."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property, partial
from threading import get_ident
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...kernels.jit import Array
from ...storage.older.monitors import without_label_na
from ...storage.schemas import saved
from ...storage.state import digest
from ...tables.columns import CODE, choose_columns, is_mostly_one_value, rises_throughout
from ...tables.encoding import Encoder, fit_encoder
from ...tables.summaries import SIZE, TextSettings
from ...tables.time_column import TimeColumn
from ...tables.times import duration_seconds
from ...tables.wall_clock import WallClock
from ...threads import one_blas_thread
from ..signals.breaks.fit import Tracks, fit_tracks, unlearned_tracks
from ..signals.performance.estimator import Estimator, fit_estimator
from ..signals.performance.outputs import ModelSettings, UnsupportedError
from ..signals.schema.fit import UsualFaults, fit_faults
from ..signals.shift.fit.calibration import Calibration, calibrate
from ..signals.shift.fit.features import LEVEL, MEAN, RANGES, SHARE, FeatureMap, fit_features
from ..signals.shift.scan_kernel import new_scratch
from ..signals.strange.fit import StrangeFit, fit_strange
from . import diagnosis
from .cycles import DAY, FEWEST_DAYS, SLOT_SECONDS, Clock, Cycles, Expectation, fit_cycles, to_slots
from .distance import FEWEST_MEASURED, Wasserstein, fit_wasserstein
from .history import History
from .sample import Reference
from .shares import Bins, Reweighting
from .stretches import OddStretch, odd_stretches

FEWEST_ROWS = 50
NO_ESTIMATE = "the model's performance is not estimated"
#: Cycles are fitted to rows with at most this many values, since their tables grow with the width.
_MOST_CLOCKED = 2048
#: The false-alarm interval in rows, for a baseline that was stored without one.
_DEFAULT_ALARM_INTERVAL = 100_000


@saved("Baseline", wasserstein="ruler")
@dataclass(frozen=True)
class Baseline:
    """`fingerprint` identifies the sampled values of the reference, and `rows` counts all of its rows.

    `notices` say what is wrong with the reference, and `findings` which cycles it has. A channel is one number of an
    encoded row.
    `reclassified` and `first_format` are for `storage.older`.
    """

    encoder: Encoder
    features: FeatureMap
    expectation: Expectation
    calibration: Calibration
    wasserstein: Wasserstein
    notices: list[str]
    rows: int
    fingerprint: str
    clock: Clock | None = None
    findings: list[str] = field(default_factory=list)
    reclassified: bool = False
    first_format: bool = False
    fitted_tracks: Tracks | None = None
    #: The time that the reference's rows cover, or 0 if that is not known.
    seconds: float = 0.0
    #: How the reference's times are read, even if they show no cycles.
    reading: WallClock | None = None
    faults: UsualFaults = field(default_factory=UsualFaults)
    stretches: list[OddStretch] = field(default_factory=list)
    estimator: Estimator | None = None
    #: What each signal has fitted in its own pass over the reference, by the signal's name.
    fits: dict[str, Any] = field(default_factory=dict)
    strange: StrangeFit | None = None

    @property
    def wall(self) -> WallClock | None:
        return self.clock.wall if self.clock else self.reading

    @cached_property
    def timed_channels(self) -> list[int]:
        """The numeric channels that have a cycle, and so are not tested for drift or breaks in rows without a time."""
        channels = {self.tracks.channel(c) for c in np.flatnonzero(np.isnan(self.tracks.offsets[-1, 0])).tolist()}
        return sorted(channels.union(np.flatnonzero(np.isnan(self.features.offsets[-1])).tolist()))

    @cached_property
    def tracks(self) -> Tracks:
        """The series that are watched for breaks. If none were stored, their limits are learned from the stream."""
        return self.fitted_tracks or unlearned_tracks(self.encoder, self.wasserstein)

    @property
    def alarm_interval(self) -> float:
        """The false-alarm interval: the mean number of rows between false alarms."""
        return float(self.calibration.every or _DEFAULT_ALARM_INTERVAL)

    @cached_property
    def break_tables(self) -> tuple[Any, ...]:
        """The fixed arguments of `breaks.kernel.follow`."""
        return *self.tracks.tables, self.alarm_interval

    @property
    def rows_a_second(self) -> float:
        """The reference's rate of rows, or 0 if it is not known."""
        if self.seconds or not self.clock:
            return self.seconds and self.rows / self.seconds
        return self.clock.daily_rows / (DAY * SLOT_SECONDS)

    def slots(self, seconds: Array | None, count: int) -> Array:
        """The half-hour slots of rows at these times; -1 without a time or a clock."""
        if self.clock and seconds is not None:
            return to_slots(seconds)
        # This is several times as fast as np.full for the few rows of a stride.
        (slots := np.empty(count, np.int32)).fill(-1)
        return slots

    def segment(self, group: int) -> dict[str, str] | None:
        """A group of the `tracks`, as events name it."""
        if not group:
            return None
        channel, code = self.tracks.segments[group - 1].tolist()
        column = self.encoder.columns[self.encoder.owners[channel]]
        return {column.name: (column.labels or [])[code]}

    @cached_property
    def tables(self) -> tuple[Array, ...]:
        """The fixed arguments of `scan_kernel.watch`."""
        return *self.features.tables, self.expectation.centres, self.expectation.weights, *self.calibration.tables

    def scratch(self) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The working spaces of `scan_kernel.watch` and `breaks.kernel.follow`. Each thread has its own."""
        if not (own := self._scratches.get(thread := get_ident())):
            of_scan = new_scratch(self.features.channels, self.features.bounds)
            own = self._scratches[thread] = of_scan, self.tracks.scratch()
        return own

    @cached_property
    def _scratches(self) -> dict[int, tuple[tuple[Array, ...], tuple[Array, ...]]]:
        return {}

    @cached_property
    def fit_digest(self) -> str:
        """A digest that distinguishes fits to the same reference, which may differ by release or processor."""
        return digest(self.tables)

    @cached_property
    def optional(self) -> Array:
        """Whether each column had blanks, so that a record may leave it out."""
        return np.bincount(self.encoder.owners, self.wasserstein.blanks) > 0

    @cached_property
    def owners(self) -> Array:
        """Two rows: the column of each feature, and the other column of a pair; -1 for none."""
        channels = self.features.legend[1:]
        return np.where(channels >= 0, self.encoder.owners[channels], -1)

    def features_of(self, chosen: Array) -> Array:
        """Whether each feature responds to a change in any of the chosen columns."""
        first, second = self.owners
        return np.where(first < 0, chosen.any(), chosen[first] | ((second >= 0) & chosen[second]))

    @cached_property
    def own_features(self) -> tuple[Array, Array]:
        """The features that are about one column, sorted by it; and where each column's begin."""
        own = np.flatnonzero((self.owners[0] >= 0) & (self.owners[1] < 0))
        own = own[np.argsort(self.owners[0, own], kind="stable")]
        return own, np.searchsorted(self.owners[0, own], np.arange(len(self.encoder.columns)))

    @cached_property
    def rooms(self) -> Array:
        """How far one row can move each feature down and up, to its bounds; 0 for features that shift continuously."""
        kinds, channels, _ = self.features.legend
        slides = (kinds == LEVEL) | ((kinds == MEAN) & ~self.features.few_valued[channels])
        return np.ascontiguousarray(np.abs(RANGES[kinds].T - self.expectation.means) * ~slides)

    @cached_property
    def cyclic(self) -> Array:
        """Whether each channel's shares depend on the hour."""
        return _cyclic(self.features, self.expectation)

    @cached_property
    def _reweighting(self) -> Reweighting:
        return Reweighting(self.features.bins, np.flatnonzero(self.cyclic), self.wasserstein.quantiles)

    def wasserstein_at(self, slots: Array) -> Wasserstein:
        """The distance measure, with the reference adjusted to the cycles at these time slots."""
        if not self.cyclic.any() or not len(slots):
            return self.wasserstein
        return replace(self.wasserstein, quantiles=self._reweighting.quantiles(self.expectation.at(slots)))

    def distance(self, rows: Array, slots: Array) -> float:
        return self.wasserstein_at(slots).distance(rows)

    def source_distances(self, rows: Array, slots: Array) -> dict[Hashable, float]:
        """Distances by source column. A text combines its derived columns, and an embedding uses only its channels."""
        encoder, squares = self.encoder, dict[Hashable, float]()
        for place, distance in enumerate(self.column_distances(rows, slots).tolist()):
            if place < len(encoder.direct) or not getattr(encoder.summary_of[place], "channels", None):
                squares[encoder.sources[place]] = squares.get(encoder.sources[place], 0) + distance**2
        return {name: square**0.5 for name, square in squares.items()}

    def column_distances(self, rows: Array, slots: Array) -> Array:
        """Each column's own distance from these rows to the reference."""
        if len(rows) < FEWEST_MEASURED:
            return np.zeros(len(self.encoder.columns))
        return np.sqrt(np.bincount(self.encoder.owners, self.wasserstein_at(slots).excess(rows)[:-1]).clip(0))


def _cyclic(feature_map: FeatureMap, expectation: Expectation) -> Array:
    kinds, channels, _ = feature_map.legend
    return np.isin(np.arange(feature_map.count), channels[(kinds == SHARE) & expectation.cyclic])


def _quantiles_at(bins: Bins, expectation: Expectation, cyclic: Array, quantiles: Array, slots: Array) -> Array:
    if not cyclic.any():
        return quantiles
    return Reweighting(bins, np.flatnonzero(cyclic), quantiles).quantiles(expectation.at(slots))


@dataclass(frozen=True)
class Choice:
    """Which columns to monitor, which of them are labels, which is the clock, and which hold unique ids."""

    wanted: Sequence[str] | None
    ignored: Sequence[str]
    categories: Sequence[str]
    time: TimeColumn | None
    unique: Sequence[str] = ()
    #: Columns that are watched for blanks, beside those that turn out not to be worth monitoring.
    filled: Sequence[str] = ()
    text: TextSettings = field(default_factory=TextSettings)
    model: ModelSettings | None = None


def fit_baseline(reference: Reference, choice: Choice, every: float | str | timedelta, seed: int) -> Baseline:
    if len(reference.sample) < FEWEST_ROWS:
        raise InputError(
            f"the reference is too short: it has {len(reference.sample)} rows, and needs at least {FEWEST_ROWS}; "
            "a few thousand work best"
        )
    random = np.random.default_rng(seed)
    table, categories = reference.sample, [*choice.categories, *reference.declared]
    needed = choice.model.prediction if choice.model else ()
    columns, left_out = choose_columns(
        table, choice.wanted, choice.ignored, categories, texts=choice.text.columns, needed=needed
    )
    encoder, rows = fit_encoder(table, columns, choice.text)
    estimator, unsupported = None, list[str]()
    try:
        estimator = fit_estimator(choice.model, encoder, rows, table, categories) if choice.model else None
    except UnsupportedError as error:
        unsupported = [f"{NO_ESTIMATE}: {error}"]
    reading = reference.timed(choice.time).reading
    wall = reading.wall if reading else None
    seconds_of = partial(_seconds, wall, choice.time)
    history = History(reference, encoder, rows, seconds_of)
    every = _in_rows(every, history, choice.time, reading.words if reading else "")
    clocked = history.days >= FEWEST_DAYS and rows.shape[1] <= _MOST_CLOCKED and history.mostly_timed
    slots, days, none = to_slots(seconds_of(table)), history.days * clocked, np.zeros(rows.shape[1], bool)

    def cycles_of(maps: Array) -> Cycles:
        return fit_cycles(history.levels(maps), days, none, none, none)

    with one_blas_thread():
        feature_map, sampled, level_cycles = fit_features(rows, slots, history.sample_folds, encoder, cycles_of, random)
        kinds, timed = feature_map.legend[0], feature_map.timed
        settled, shares = timed & np.isin(kinds, [MEAN, LEVEL]), (RANGES[kinds] == [0, 1]).all(axis=1)
        cycles = fit_cycles(history.features(feature_map, sampled), days, timed, settled, shares)
        residuals = cycles.whole.residuals(sampled.features.copy(), slots[len(feature_map.lags) :])
        held_out = partial(history.residuals, feature_map, sampled, cycles.held_out)
        watched = feature_map.watched(encoder.categorical, cycles.whole.means)
        calibration = calibrate(
            feature_map, watched, sampled.evidence, residuals, held_out, history.rows, cycles, every, random
        )
        expect = partial(_quantiles_at, feature_map.bins, cycles.whole, _cyclic(feature_map, cycles.whole))
        wasserstein = fit_wasserstein(rows, encoder.categorical, lambda quantiles, part: expect(quantiles, slots[part]))
        tracks = fit_tracks(encoder, wasserstein, rows, slots, history.encoded, days, feature_map, calibration.regimes)
    stretches, wall = odd_stretches(history, encoder, clocked), wall if history.mostly_timed else None
    skipped = reference.unreadable + max(reference.refused, history.skipped)
    unwatched = [name for names in left_out.values() for name in names]
    unwatched += [
        name for name in (*choice.unique, *choice.filled) if name in table.column_names and name not in encoder.labels
    ]
    faults = fit_faults(
        table,
        reference.tables(),
        unwatched,
        choice.unique,
        slots < 0 if wall else None,
        skipped / (skipped + history.rows),
    )
    findings = [reading.words] if reading and reading.words and not reading.doubtful else []
    findings += [f"an id counts as repeated if it comes again within {faults.horizon:,} rows"] * bool(choice.unique)
    findings += diagnosis.about_cycles(level_cycles, cycles, residuals, encoder, feature_map) if clocked else []
    notices = [
        *diagnosis.about_left_out(left_out, table, choice.time),
        *diagnosis.about_labels(encoder, len(rows)),
        *diagnosis.about_scripts(encoder, rows, choice.text),
        *diagnosis.about_steadiness(rows, encoder, feature_map, residuals),
        *diagnosis.about_history(history, choice.time, reading, clocked),
        *(stretch.notice for stretch in stretches),
        *unsupported,
    ]
    rare_flag = any(is_mostly_one_value(each) and rises_throughout(each) and np.ptp(each) for each in rows.T)
    return Baseline(
        *(encoder, feature_map, cycles.whole, calibration, wasserstein, notices, history.rows),
        fingerprint=_fingerprint(*without_label_na(encoder, rows)),
        clock=Clock(wall, history.rows / history.days) if wall and clocked else None,
        findings=findings,
        reclassified=rare_flag or any(column.kind == CODE for column in columns),
        fitted_tracks=tracks,
        seconds=history.seconds,
        reading=wall,
        faults=faults,
        stretches=stretches,
        estimator=estimator,
        strange=fit_strange(encoder, rows, (each[1:] for each in history.encoded()), every),
    )


def _fingerprint(encoder: Encoder, rows: Array) -> str:
    """Hash only the input values. A text is represented by its length, which is the same on every processor."""
    read = [*range(sum(column.width for column in encoder.direct))]
    read += [int(np.searchsorted(encoder.owners, each.first + SIZE)) for each in encoder.summaries if not each.channels]
    return digest([encoder.inputs, encoder.centre[read], np.nan_to_num(rows[:, read] if encoder.summaries else rows)])


def _seconds(wall: WallClock | None, time: TimeColumn | None, table: pa.Table) -> Array:
    times = time.find(table) if time and wall else None
    return wall.read(times) if wall and times is not None else np.full(len(table), np.nan)


def _in_rows(every: float | str | timedelta, history: History, time: TimeColumn | None, reading: str) -> float:
    if not isinstance(every, str | timedelta):
        return every
    if not history.seconds:
        raise InputError(
            "false_alarm_every is a duration, which needs the reference's rate of rows; "
            f"but its column {time} is missing, or holds no span of time{f': {reading}' * bool(reading)}"
        )
    return max(duration_seconds("false_alarm_every", every) * history.rows / history.seconds, 10)
