"""What the solvers between two streams share."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.jit import Array
from ...storage.state import saved
from ...tables.points import Layout, read_points
from ...tables.rows import Rows
from ..base import SolverCore, without_wild
from ..costs import ROUNDING, Ground, embed, is_cosine, median_row
from ..estimate import Estimate
from .pairing import Queue, Usage
from .reservoir import Reservoir
from .sketching.sample import Cloud
from .sketching.sketch import Sketch

X, Y = 0, 1


@saved("Intake", reservoirs="surveys")
@dataclass
class Intake:
    """`anchors` holds, for each stream, a typical row and the data's extent around it.

    Only a solver that answers for all rows so far keeps `reservoirs`.
    `sketches` hold the rows that have left the queues.
    """

    layout: Layout | None = None
    queues: list[Queue] = field(default_factory=lambda: [Queue(), Queue()])
    anchors: list[tuple[Array, float] | None] = field(default_factory=lambda: [None, None])
    probe: tuple[Array, Array] | None = None
    reservoirs: list[Reservoir] = field(default_factory=list)
    sketches: list[Sketch] = field(default_factory=list)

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
        )


def check_regulariser(regulariser: str) -> None:
    if regulariser not in ("entropy", "chi2"):
        raise InputError(f"regulariser must be 'entropy' or 'chi2', got {regulariser!r}")


class TwoStreamCore(SolverCore):
    regulariser: str
    #: The state as queries see it, with waiting rows learned; None when out of date.
    _viewed: Any

    def learn_many(self, x: Rows = None, y: Rows = None) -> None:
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
            intake.queues[side].add(points)
            if intake.reservoirs:
                intake.reservoirs[side] = intake.reservoirs[side].extended(points)
            self.forget_view()
        try:
            if arrivals and self.has_work():
                with self._undone_if_the_cost_fails(before):
                    self.consume()
        finally:
            for side in arrivals:
                intake.queues[side].detach()

    @property
    def usage(self) -> tuple[Usage, Usage]:
        return self.intake.queues[X].usage, self.intake.queues[Y].usage

    @property
    def has_rows(self) -> bool:
        return not self.intake.empty_side

    def transform_many(self, rows: Rows) -> Array:
        points, targets = self.points(rows), self.targets()
        centre = median_row(targets.points)
        moved = centre + self.plan_means(points, targets, targets.points - centre)
        return moved * np.sqrt(2) if is_cosine(self.cost) else moved

    def plan_means(self, points: Array, targets: Cloud, values: Array) -> Array:
        """For each point of x, the mean of the `values` of the `targets` to which the plan takes it."""
        ground, masses = Ground(self.cost, targets.points, self.recent(X)), targets.masses
        potential = (self.potential(Y, targets.points) - ground.shift) / ground.unit
        potential -= np.median(potential)
        blur, means = self.epsilon_ / ground.unit, np.empty((len(points), values.shape[1]))
        for block in ground.blocks(points):
            core, _ = ground.core(points[block])
            if self.regulariser == "chi2":
                shares = _onto_simplex((potential - core[:, : len(masses)]) / (2 * blur * len(masses)))
            else:
                shares, _ = ground.assign(core, potential, masses, blur)
            means[block] = shares @ values
        return means

    def cloud(self, side: int) -> Cloud:
        """Weighted points that stand for a stream."""
        return Cloud.even(self.recent(side))

    def targets(self) -> Cloud:
        """The points of y over which the map takes its means."""
        return self.cloud(Y)

    def forget_view(self) -> None:
        self._viewed = None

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
        if empty := self.intake.empty_side:
            raise InputError(f"{empty} is empty so far: both streams need rows first")
        return embed(self.cost, self.read(rows))

    def read(self, rows: Rows) -> Array:
        return read_points(rows, self.intake.layout)[0]

    def restore(self, state: Any) -> None:
        self.state, self._viewed = state, None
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
    def potential(self, side: int, points: Array) -> Array: ...

    @abstractmethod
    def recent(self, side: int) -> Array:
        """A sample of a stream's recent points."""


def take_sound(intake: Intake, side: int, count: int) -> Array:
    """The next rows of a queue, less any such as a lone 1e30."""
    queue = intake.queues[side]
    points = queue.take(count)
    if (anchor := intake.anchors[side]) is None:
        centre = median_row(points)
        gaps = np.abs(points - centre).max(axis=1)
        # Most rows of flags or counts are the typical one itself. One or two others may both be wild.
        gaps = gaps[gaps > ROUNDING * np.abs(centre).max()]
        anchor = centre, float(median_row(gaps)) if len(gaps) > 2 else 0.0
        intake.anchors[side] = anchor if anchor[1] else None
    sound = without_wild(points, *anchor)
    if not len(sound):
        # Not outliers, then: the stream has moved.
        intake.anchors[side], sound = None, points
    queue.discount(len(points) - len(sound))
    return sound


def _onto_simplex(values: Array) -> Array:
    """(values − t)₊, with each row's t such that it sums to 1."""
    ordered = -np.sort(-values, axis=1)
    levels = (ordered.cumsum(axis=1) - 1) / np.arange(1, values.shape[1] + 1)
    return np.maximum(values - levels.max(axis=1, keepdims=True), 0)
