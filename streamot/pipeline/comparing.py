"""How a run feeds a solver between two streams, and what it reports of them."""

import copy
import logging
import math
from collections.abc import Sequence
from dataclasses import asdict
from datetime import timedelta

import pyarrow as pa

from ..compare.alerts import USUAL_LEVEL, ComparisonAlerts, shown_instant
from ..compare.comparison import Comparison, Observer
from ..compare.groups import find_groups, find_moves
from ..compare.stretches import Stretches, pace, stretches_of
from ..compare.verdict import LEVEL
from ..errors import InputError, warn
from ..solvers.features.order import shows_order
from ..solvers.intake.clock import SLOTS
from ..tables.columns import listing
from ..tables.times import duration_seconds, shown_duration
from .protocols import Source
from .scales import clock_of, columns_only_in, scales_of
from .selection import Selected
from .task import Event, Task

log = logging.getLogger("streamot")
#: Without a half-life, the estimate is recomputed when the number of rows has grown by this share.
_GROWTH = 0.1
#: The most estimates that are kept for the report, and the most columns whose change is described.
_MOST_POINTS, _MOST_CHANGES = 192, 20
#: The sources are read alternately, a half-life of rows at a time, but within these bounds on the row count.
_SHORTEST_TURN, _LONGEST_TURN = 64, 2048


class Pairing(Task):
    """The task for any solver between two streams."""

    sources = 2

    def feed(self, source: int, table: pa.Table) -> list[Event]:
        self.model.learn_many(**{"xy"[source]: table})
        return []

    @property
    def turn(self) -> int:
        return _LONGEST_TURN

    def status(self) -> Event:
        return super().status() | {"epsilon": self.model.epsilon_} | self._usage()

    def _usage(self) -> Event:
        return {side: asdict(usage) for side, usage in zip("xy", self.model.usage, strict=True)}

    def finish(self) -> None:
        for side, usage in zip("xy", self.model.usage, strict=True):
            if not usage.used + usage.waiting + usage.dropped:
                raise InputError(f"{side} is empty: both sources need rows")


class Comparing(Pairing):
    """The task for a `ContinuousOT`, which tests whether the streams differ, and may have a clock and alerts."""

    core: Comparison
    _only_in_x: Sequence[str] = ()
    _logged_change = _logged_stall = False

    @property
    def alerts(self) -> bool:
        return self.core.config.false_alarm_every is not None

    @property
    def turn(self) -> int:
        return int(min(max(self.core.config.half_life_rows, _SHORTEST_TURN), _LONGEST_TURN))

    def prepare(self, sources: Sequence[Source]) -> None:
        super().prepare(sources)
        core, finite = self.core, [each.is_finite for each in sources]
        if all(finite):
            needed = [*(core.time.names if core.time else ()), *core.config.texts.columns]
            self._only_in_x = [name for name in columns_only_in(*sources) if name not in needed]
        if self._only_in_x:
            warn(f"y has no {listing(self._only_in_x)}, so only the columns that both have are compared")
            sources = [Selected(sources[0], None, self._only_in_x), sources[1]]
        if core.is_holding and finite[0] and not (core.config.tracks or core.state.first_rows[0].rows):
            core.state.embedding = (
                None if core.state.first_rows[1].rows else scales_of(sources[0], core.time, core.config.texts)
            )
        for side, source in enumerate(sources):
            if finite[side] and core.time and core.config.seconds and not core.state.wall_clocks[side]:
                core.state.wall_clocks[side] = clock_of(source, core.time)
        if self.alerts and not (core.config.tracks or all(finite)):
            warn("without a half-life, the streams are tested only once both have ended")

    def progress_of(self, source: int, rows: int) -> float:
        clock = self.core.transport.intake.clock
        return clock.buffers[source].reached if clock and not self.core.is_holding else rows // self.turn

    def note_idle(self, source: int, idle: bool) -> None:
        self.core.idle = self.core.idle - {source} | ({source} if idle else set())
        if (stalled := self._lag().get("stalled")) and not self._logged_stall:
            log.warning("%s is over a half-life behind; the comparison stands still until it catches up", stalled)
        self._logged_stall = bool(stalled)

    def _observer(self, events: list[Event]) -> Observer | None:
        core, every = self.core, self.core.config.false_alarm_every

        def observe(seen: Comparison, stretches: Stretches) -> None:
            rows, seconds = pace(core.config, stretches)
            if isinstance(every, str | timedelta):
                level = seconds / duration_seconds("false_alarm_every", every)
            else:
                level = rows / every if every else USUAL_LEVEL
            events.extend(self._look(seen, stretches, level))

        return observe if self.alerts or core.is_reported else None

    def _look(self, seen: Comparison, stretches: Stretches, level: float) -> list[Event]:
        watch = seen.state.watch = seen.state.watch or ComparisonAlerts()
        events = watch.look(seen.columns, stretches, level, self.core.config.min_distance)
        return [event.to_dict() for event in events if self.alerts]

    def feed(self, source: int, table: pa.Table) -> list[Event]:
        events = list[Event]()
        if self._only_in_x and not source:
            table = table.drop_columns([name for name in self._only_in_x if name in table.column_names])
        self.core.learn_many([None, table] if source else [table, None], [None, None], self._observer(events))
        return events

    def last_events(self) -> list[Event]:
        """Flush a copy of the model, so that the checkpoint stays valid if the sources grow later."""
        core, events = copy.copy(self.core), list[Event]()
        if not (observe := self._observer(events)) or not (self.alerts or core.config.tracks):
            return []
        core.restore(copy.deepcopy(core.state))
        core.flush(observe)
        if core.has_rows:
            stretches = stretches_of(core.transport)
            if core.config.tracks:
                observe(core, stretches)
            else:
                events += self._look(core, stretches, LEVEL)
        self.core.state.watch = core.state.watch
        return events

    def report(self, rows: int) -> list[Event]:
        transport, history, half_life = (
            self.core.current().transport,
            self.core.state.history,
            self.core.config.half_life_rows,
        )
        if (changed := shows_order(transport.state.ascent, transport.intake)) and not self._logged_change:
            log.info("a stream has changed on the way; results are for all rows so far, unless you give a half-life")
            self._logged_change = True
        # Solving takes a fraction of a second, and results move slowly.
        if history and math.isfinite((last := history[-1])["value"]) and (changed or transport.state.sketches):
            if clock := transport.intake.clock:
                fresh = clock.latest < last["slot"] + SLOTS / 2
            else:
                fresh = rows < last["rows"] + (half_life / 2 if math.isfinite(half_life) else _GROWTH * last["rows"])
            if fresh:
                return (
                    [] if changed else [_estimate(last) | {"rows": rows} | self._usage() | self._lag() | self._alarm()]
                )
        slot = {"slot": transport.intake.clock.latest} if transport.intake.clock else {}
        history.append({"rows": rows, **self.status(), **slot})
        if len(history) > _MOST_POINTS:
            del history[-2::-2]
        return [_estimate(history[-1])]

    def status(self) -> Event:
        status, core = Task.status(self) | {"epsilon": self.model.epsilon_}, self.core
        if core.config.debias:
            divergence = core.divergence()
            status |= {"divergence": divergence.value, "divergence_stderr": divergence.stderr}
            status |= {"converged": status["converged"] and divergence.converged}
        status["differs"] = core.has_rows and core.differences().verdict.differs
        if core.has_rows and core.config.seconds and (clock := core.current().transport.intake.clock):
            status["time"] = shown_instant((clock.latest + 1) * core.config.seconds / SLOTS)
        return status | self._lag() | self._alarm() | self._usage()

    def _alarm(self) -> Event:
        return {"in_drift": bool((watch := self.core.state.watch) and watch.incidents.alarming)} if self.alerts else {}

    def _lag(self) -> Event:
        """A stream has stalled if it is over a half-life behind, and has no rows to give."""
        if not (clock := self.core.transport.intake.clock) or not (seconds := self.core.config.seconds):
            return {}
        behind = int(clock.lead > 0)
        stalled = abs(clock.lead) > SLOTS and behind in self.core.idle
        return {"lead_seconds": clock.lead * seconds / SLOTS, "stalled": "xy"[behind] if stalled else None}

    def conclusion(self) -> Event:
        if not self.core.has_rows:
            return self.status()
        differences = self.core.differences()
        changes, groups = sorted(differences.changes, key=lambda each: -each.distance), find_groups(differences)
        moves = find_moves(differences, groups, self.core.current().transport.coupling(latest=True)) if groups else []
        words = [f"{each.name}: {each.words}" for each in changes[:_MOST_CHANGES] if each.distance]
        return self.status() | {
            "columns": {str(each.column): round(each.distance, 3) for each in changes},
            "changes": words + differences.relation,
            "groups": [
                {"rows": each.rule, "x": round(float(each.shares[0]), 4), "y": round(float(each.shares[1]), 4)}
                for each in groups
            ],
            "moves": [
                {"from": each.source.rule, "to": each.target.rule, "share": round(each.share, 4)} for each in moves
            ],
        }

    def finish(self) -> None:
        super().finish()
        self.core.flush()
        if not self.core.has_rows:
            slot = shown_duration((self.core.config.seconds or 0) / SLOTS)
            raise InputError(
                f"x and y have no rows from the same {slot}; check their times, or give a longer half-life"
            )


def _estimate(point: Event) -> Event:
    return {"event": "estimate"} | {name: value for name, value in point.items() if name != "slot"}
