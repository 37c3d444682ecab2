"""What the solvers between two streams share."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.jit import Array
from ...storage.schemas import saved
from ...tables.points import Layout, read_points
from ...tables.rows import Rows
from ..base import SolverCore, are_wild
from ..costs import ROUNDING, embed, median_row
from ..estimate import Estimate
from .clock import Clock
from .coupling import Coupling
from .pairing import Queue, Usage
from .reservoir import Reservoir
from .sketching.sketch import Sketch

X, Y = 0, 1


@saved("Intake", reservoirs="surveys")
@dataclass
class Intake:
    """`anchors` holds, for each stream, a typical row and the data's extent around it.

    Only a solver that answers for all rows so far keeps `reservoirs`.
    `sketches` hold the rows that have left the queues. With a `clock`, rows wait there, and the queues only count them.
    """

    layout: Layout | None = None
    queues: list[Queue] = field(default_factory=lambda: [Queue(), Queue()])
    anchors: list[tuple[Array, float] | None] = field(default_factory=lambda: [None, None])
    probe: tuple[Array, Array] | None = None
    reservoirs: list[Reservoir] = field(default_factory=list)
    sketches: list[Sketch] = field(default_factory=list)
    clock: Clock | None = None

    @property
    def empty_side(self) -> str | None:
        """The name of a stream that has yet to give a row."""
        return next((name for name, each in zip("xy", self.queues, strict=True) if not each.used + each.waiting), None)

    def copy(self) -> "Intake":
        """One that can be consumed apart from this. The arrays, which never change, are shared."""
        queues = [replace(queue, parts=list(queue.parts)) for queue in self.queues]
        return replace(
            self,
            queues=queues,
            anchors=list(self.anchors),
            reservoirs=list(self.reservoirs),
            sketches=list(self.sketches),
            clock=self.clock and self.clock.copy(),
        )


def check_regulariser(regulariser: str) -> None:
    if regulariser not in ("entropy", "chi2"):
        raise InputError(f"regulariser must be 'entropy' or 'chi2', got {regulariser!r}")


class TwoStreamCore(SolverCore):
    regulariser: str

    def learn_many(self, x: Rows = None, y: Rows = None, times: Sequence[Array | None] = (None, None)) -> None:
        intake, layout = self.intake, self.intake.layout
        arrivals = {}
        for side, rows in enumerate((x, y)):
            if rows is not None:
                try:
                    points, found = read_points(rows, layout)
                    if len(points):
                        arrivals[side], layout = embed(self.cost, points), found
                        self._try_cost(points, intake.probe[0] if intake.probe else points[:4], swapped=side == Y)
                except InputError as error:
                    raise InputError(f"{error.cause} (in {'xy'[side]})", error.rows, error.column) from None
        before = intake.copy() if callable(self.cost) else intake
        intake.layout = layout
        for side, points in arrivals.items():
            intake.probe = intake.probe or (points[:4].copy(), self._probe_cost(points[:4]))
            self.admit(side, points, times[side])
            self.forget_view()
        try:
            if arrivals and self.has_work():
                with self._undone_if_the_cost_fails(before):
                    self.consume()
        finally:
            for side in arrivals:
                intake.queues[side].detach()

    def admit(self, side: int, points: Array, times: Array | None) -> None:
        self.intake.queues[side].add(points)
        if reservoirs := self.intake.reservoirs:
            reservoirs[side] = reservoirs[side].extended(points)

    @property
    def usage(self) -> tuple[Usage, Usage]:
        return self.intake.queues[X].usage, self.intake.queues[Y].usage

    @property
    def has_rows(self) -> bool:
        return not self.intake.empty_side

    def potential_at(self, side: int, rows: Rows) -> Array:
        points = self.points(rows)
        return self.coupling().potential(side, points)

    def transform_many(self, rows: Rows) -> Array:
        points = self.points(rows)
        return self.coupling().map(points)

    @contextmanager
    def _undone_if_the_cost_fails(self, intake: Intake) -> Iterator[None]:
        """A user's cost was tried on each row, but may still fail on some pair of them."""
        before = self.fork(intake) if callable(self.cost) else None
        try:
            yield
        except Exception as error:
            if before is None:
                raise
            self.restore(before)
            if isinstance(error, InputError):
                # Its rows are those of an inner block, which would mislead.
                raise InputError(error.cause) from None
            raise

    def points(self, rows: Rows) -> Array:
        self.check_rows()
        return embed(self.cost, read_points(rows, self.intake.layout)[0])

    def check_rows(self) -> None:
        if (clock := self.intake.clock) and self.intake.empty_side and all(lane.sent for lane in clock.lanes):
            raise InputError("x and y have no rows from the same time so far")
        if empty := self.intake.empty_side:
            empty = "xy"[bool(clock.lanes[X].sent)] if clock else empty
            raise InputError(f"{empty} is empty so far: both streams need rows first")

    def restore(self, state: Any) -> None:
        self.state = state
        self.forget_view()
        if self.intake.probe:
            self._check_cost(*self.intake.probe)

    @property
    def layout(self) -> Layout | None:
        return self.intake.layout

    @property
    def intake(self) -> Intake:
        return self.state.intake

    @property
    @abstractmethod
    def epsilon_(self) -> float:
        """The ε in use; NaN until both streams have rows."""

    @abstractmethod
    def estimate(self) -> Estimate: ...

    @abstractmethod
    def fork(self, intake: Intake) -> object:
        """The state with this intake, and out of reach of further learning."""

    @abstractmethod
    def has_work(self) -> bool:
        """Whether `consume` would do anything."""

    @abstractmethod
    def consume(self) -> None:
        """Learn from the queues, and leave them within their limits."""

    @abstractmethod
    def forget_view(self) -> None:
        """Drop what queries have worked out, since the state has changed."""

    @abstractmethod
    def coupling(self) -> Coupling:
        """The solution from which the potentials and the map answer."""


def take_sound(intake: Intake, side: int, count: int) -> Array:
    """The next rows of a queue, less any such as a lone 1e30."""
    points = intake.queues[side].take(count)
    if not (sound := are_sound(intake, side, points)).all():
        intake.queues[side].discount(int(np.count_nonzero(~sound)))
        return points[sound]
    return points


def are_sound(intake: Intake, side: int, points: Array) -> Array:
    if (anchor := intake.anchors[side]) is None:
        centre = median_row(points)
        gaps = np.abs(points - centre).max(axis=1)
        # Most rows of flags or counts are the typical one itself. One or two others may both be wild.
        gaps = gaps[gaps > ROUNDING * np.abs(centre).max()]
        anchor = centre, float(median_row(gaps)) if len(gaps) > 2 else 0.0
        intake.anchors[side] = anchor if anchor[1] else None
    if (wild := are_wild(points, *anchor)).all():
        # Not outliers, then: the stream has moved.
        intake.anchors[side] = None
        return wild
    return ~wild
