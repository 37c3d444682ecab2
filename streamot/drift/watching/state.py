"""All that a monitor knows, and the part of it that one key of many must keep."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from ...errors import CheckpointError, InputError, warn
from ...kernels.features import STRIDE
from ...kernels.jit import Array
from ...storage.older import monitors as older
from ...storage.schemas import saved
from ...tables.warm_up import WarmUp
from ..batch import Batch
from ..events import DRIFT, DriftEvent
from ..holidays import on_holiday
from ..reference.baseline import Baseline
from ..settings import Policy, Settings
from ..signals.base import BACK, Arrival, Feed, Finding
from ..signals.shift.signal import Shift
from .mutes import Mute
from .report_log import ReportLog
from .watch import Watch

#: The most rows evaluated at once when a drift triggers relearning, since work on rows after the drift is wasted.
_MOST_BEFORE_RELEARNING = 4096
#: Up to this many names of unseen labels are kept without checking that recent rows still hold them.
_FEW_LABELS = 32


def no_time(row: int) -> None:
    return None


@saved("MonitorState", report_log="journal")
@dataclass
class MonitorState:
    """`given` is the fingerprint of the caller's reference. Without a `watch`, rows go to `warm_up`.

    A running state leaves the baseline out, and keeps its digest in `fit`. A state that has just been loaded needs
    `refit` before use. `first_format` is for `storage.older`. A key that can expire keeps its `latest` row's time.
    """

    seed: int
    given: str | None = None
    baseline: Baseline | None = None
    watch: Watch | None = None
    warm_up: WarmUp = field(default_factory=WarmUp)
    report_log: ReportLog = field(default_factory=ReportLog)
    rows: int = 0
    detected: bool = False
    fit: str | None = None
    first_format: bool = False
    latest: float | None = None
    #: Bad rows that came while the `warm_up` grew.
    skipped: int = 0
    #: By the names of columns, or of signals about the whole stream.
    mutes: dict[str, Mute] = field(default_factory=dict)

    def is_muted(self, name: str) -> bool:
        return name in self.mutes and self.mutes[name].row > self.rows

    @property
    def waits_for_a_time(self) -> bool:
        return any(each.is_timed for each in self.mutes.values())

    @property
    def given_baseline(self) -> Baseline | None:
        """The baseline, if it is that of the caller's reference and not one learned from the stream."""
        return self.baseline if self.baseline and self.baseline.fingerprint == self.given else None

    def copy(self) -> "MonitorState":
        return copy.deepcopy(self, {id(self.baseline): self.baseline, id(self.warm_up): self.warm_up})

    def install(self, baseline: Baseline) -> None:
        self.baseline, self.watch = baseline, Watch.start(baseline, self.rows, of_a_key=self.report_log.off)
        self.warm_up, self.skipped = WarmUp(), 0
        self.report_log.begin(self.watch)

    def judge(
        self,
        rows: Array,
        seconds: Array | None,
        novel: Mapping[int, str],
        settings: Settings,
        time_at: Callable[[int], Any] = no_time,
        batch: Batch | None = None,
    ) -> list[DriftEvent]:
        """Evaluate a batch's encoded rows, at these times. With after_drift="relearn", stop at the first drift."""
        events: list[DriftEvent] = []
        baseline, watch, start = self.baseline, self.watch, self.rows
        assert baseline and watch
        recent, relearn, report_log = watch.recent, settings.after_drift == "relearn", self.report_log
        recent.novel.update(novel)
        most, slots = _MOST_BEFORE_RELEARNING if relearn else len(rows), baseline.slots(seconds, len(rows))
        holiday = on_holiday(settings.holidays, seconds) if settings.holidays and seconds is not None else None
        for mute in self.mutes.values():
            if mute.is_timed:
                mute.follow(start, seconds)
        while (done := self.rows - start) < len(rows):
            end, signals = min(len(rows), max(report_log.due - start, done + 1), done + most), [*watch.signals.values()]
            if holiday is not None:
                end = done + int(np.append(holiday[done:end] != holiday[done], True).argmax())
                signals = [each for each in signals if not (holiday[done] and each.skips_holidays)]
            arrival = Arrival(self.rows, end - done, batch and batch.subset(range(done, end)))
            findings: list[Finding] = []
            strides = recent.whole_strides(rows[done:end], slots[done:end])
            feed = Feed(
                baseline, recent, *strides, recent.end, settings, arrival, report_log.off, watch.schema.others, findings
            )
            self.rows = start + end
            for signal in signals:
                findings += signal.judge(feed)
            if findings or report_log.look is not None or not watch.has_nothing_due:
                for event in self._events(watch, feed, findings, time_at):
                    events.append(event)
                    if relearn and event.kind == DRIFT:
                        self.watch, self.rows = None, event.row + 1
                        return events
            recent.remember(*strides)
            if self.rows >= report_log.due:
                report_log.measure(recent.view(baseline), watch, time_at(self.rows - 1), start + len(rows))
        if seconds is not None:
            report_log.count_days(seconds)
        if len(recent.novel) > _FEW_LABELS:
            recent.forget_labels(baseline)
        return events

    def _events(
        self, watch: Watch, feed: Feed, findings: list[Finding], time_at: Callable[[int], Any]
    ) -> Iterator[DriftEvent]:
        """Drive the incidents through the feed's rows, and update the report log."""
        report_log, findings = self.report_log, [watch.with_evidence(each, feed) for each in findings]
        # An accepted alarm has already had its closing event.
        ended = [each for each in findings if each.signal in watch.excused and each.state == BACK]
        watch.excused = [name for name in watch.excused if name not in [each.signal for each in ended]]
        driver, findings = watch.driver(feed, feed.policy, self.mutes), [each for each in findings if each not in ended]
        for step in driver.steps(findings, range(feed.start, feed.end), lambda: report_log.look):
            view, time = feed.before(step.row + 1), cache(partial(time_at, step.row))
            if step.began is not None and (event := step.sent or step.silent):
                report_log.note_stream(event := replace(event, time=time()), step.began)
                yield from [event] * bool(step.sent)
                continue
            if step.silent:
                report_log.note(replace(watch.explained(step.silent, view), time=time()), view, watch, muted=True)
            if step.sent:
                report_log.note(event := replace(watch.explained(step.sent, view), time=time()), view, watch)
                yield event
            report_log.follow(view, watch, time)

    def interject(self, finding: Finding, policy: Policy) -> list[DriftEvent]:
        """Report at once that rows are being skipped, since the row that would end the stride may never come."""
        baseline, watch = self.baseline, self.watch
        assert baseline and watch
        view, last = watch.recent.view(baseline), watch.end - 1
        finding = replace(finding, row=last, onset=max(last - finding.onset, watch.recent.first))
        watch.schema.note(finding, -1)
        events = watch.driver(view, policy, self.mutes).events([finding], range(last, last + 1))
        events = [replace(event, row=self.rows, onset=min(event.onset, self.rows)) for event in events]
        for event in events:
            self.report_log.note(event, view, watch)
        return events

    def take_over(self, earlier: "MonitorState", former: Baseline | None) -> None:
        """Continue from an `earlier` state with a `former` baseline, under this fresh state's reference.

        A column whose fit is unchanged keeps its statistics in the report, its incident, and its accepted changes.
        """
        self.rows, self.report_log, self.mutes, baseline = (
            earlier.rows,
            earlier.report_log,
            earlier.mutes,
            self.baseline,
        )
        self.report_log.move_columns(_places(former, baseline, lambda each, place: each.encoder.columns[place].kind))
        if baseline:
            kept = _places(former, baseline, _fit_of_column) if earlier.watch else {}
            names = {baseline.encoder.sources[place] for place in kept.values()}
            lasting = [each for each in self.report_log.episodes.unclosed(DRIFT) if each.end is None and not each.muted]
            self.install(baseline)
            if self.watch and earlier.watch:
                self.watch.inherit(earlier.watch, kept)
            for episode in (each for each in lasting if names & set(each.columns)):
                episode.end, episode.ended, episode.closed = None, None, False

    def running(self, shared: "MonitorState") -> "MonitorState":
        """This state without the report log, and without the baseline if that is the one of `shared`."""
        if self.given and (self.given, self.seed) != (shared.given, shared.seed):
            raise CheckpointError("the monitor does not come from the shared one")
        common = self.given_baseline and shared.given_baseline
        baseline, fit = (None, common.fit_digest) if common else (self.baseline, None)
        watch = self.watch and replace(
            self.watch, signals={name: each.of_a_key() for name, each in self.watch.signals.items()}
        )
        return replace(self, baseline=baseline, watch=watch, fit=fit, report_log=ReportLog.switched_off())

    def follower(self, running: "MonitorState | None") -> "MonitorState":
        """A `running` state completed with this one's baseline, or a fresh one."""
        common = self.given_baseline
        if self.given and not common:
            raise InputError("a monitor that has relearned its reference cannot be shared")
        if running is None:
            running = MonitorState(self.seed, self.given, report_log=ReportLog.switched_off())
            if common:
                running.install(common)
        elif not self.is_source_of(running) or (self.given and running.seed != self.seed):
            raise CheckpointError("the state was made with another reference or seed than the shared monitor's")
        elif common and not running.baseline and running.fit == common.fit_digest:
            running.baseline, running.fit = common, None
            if running.watch:
                running.watch.ready(common, of_a_key=True)
            older.take_up(running)
        else:
            running.refit(self)
        return running

    def is_source_of(self, stored: "MonitorState") -> bool:
        """Whether a stored state was made from this one's reference, as far as can be told."""
        return stored.given == self.given or older.may_have_another_fingerprint(stored, self.baseline)

    def refit(self, fresh: "MonitorState") -> None:
        """Make a stored state ready to carry on, under the `fresh` fit to its reference if it needs one."""
        old, new = self.baseline, fresh.given_baseline
        moves = new and (
            old is None or (old is self.given_baseline and older.is_outdated(old) and not older.is_outdated(new))
        )
        alike = bool(new and (not self.watch or self.watch.recent.rows.shape[1] == new.features.count))
        same = not moves or (self.given == fresh.given and alike)
        baseline = new if moves else old
        if (
            baseline
            and new
            and baseline is self.given_baseline
            and same
            and not baseline.fitted_tracks
            and len(baseline.encoder.columns) == len(new.encoder.columns)
        ):
            baseline = replace(baseline, fitted_tracks=new.fitted_tracks, seconds=new.seconds, faults=new.faults)
        if baseline and new and baseline.fingerprint == new.fingerprint and not baseline.strange:
            baseline = replace(
                baseline, strange=new.strange if baseline.encoder.columns == new.encoder.columns else None
            )
        if self.watch and baseline and (moves or not self.watch.signal(Shift)):
            blamed = self.watch.incidents.told
            if not same:
                warn(
                    "this release treats some columns differently, so a stored state cannot be checked against its "
                    "reference. It keeps its row count and any open drift, and restarts its averages"
                )
                labels = [self.watch.labels(old)[column] for column in blamed] if old else []
                blamed = [column for column, label in enumerate(baseline.encoder.sources) if label in labels]
                self.report_log.move_columns({})
            self.watch = self.watch.carried_to(baseline, blamed, same)
            self.report_log.due = max(self.report_log.due, self.watch.end + STRIDE)
        if self.watch and baseline:
            self.watch.ready(baseline, self.report_log.off)
        self.baseline, self.fit = baseline, None
        older.take_up(self)
        self.given = fresh.given if new else self.given

    def check_refittable(self, reference: Any, new_params: Mapping[str, Any]) -> None:
        if self.given and reference is None and "reference" not in new_params:
            raise InputError("this monitor was loaded without its reference; pass one in new_params")


def _places(old: Baseline | None, new: Baseline | None, likeness: Callable[[Baseline, int], Any]) -> dict[int, int]:
    """The new index of each column that has the same name and `likeness` in two fits."""
    if not (old and new):
        return {}
    places = {column.name: place for place, column in enumerate(new.encoder.columns)}
    found = {place: places[column.name] for place, column in enumerate(old.encoder.columns) if column.name in places}
    return {before: after for before, after in found.items() if likeness(old, before) == likeness(new, after)}


def _fit_of_column(baseline: Baseline, place: int) -> Any:
    encoder = baseline.encoder
    return encoder.columns[place], *(each[encoder.owners == place].tolist() for each in (encoder.centre, encoder.scale))
