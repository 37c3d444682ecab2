"""When the points are placed, and on which rows.

Rows go into a sample of each stream, so their order does not matter. The points are placed each time the streams have
grown fourfold, or by a half-life, and the result is kept as the anchor. A query warm-starts from the anchor, on the
samples as of their last marks (see `PrioritySample`). So queries change no later result, and a point keeps its index.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import InputError, check_number, check_optional
from ...kernels.jit import Array
from ...storage.schemas import saved
from ...tables.points import Layout, read_points, read_weights
from ...tables.rows import Rows, is_source
from ...threads import one_blas_thread
from ..base import SolverCore
from ..costs import row_uniforms
from ..estimate import NOTHING_YET, Estimate, is_precise
from ..intake.sources import batches, in_batch
from ..intake.weights import row_weights
from ..marginal import Marginal
from ..semidiscrete.assignment import Assignment
from .lloyd import Placement, balanced, placed
from .sample import PrioritySample

#: A sample holds _ROWS_PER_POINT rows per point, so that sampling noise changes a point's mass by about 2%. It holds at
#: least _FEWEST_ROWS rows and at most _MOST_VALUES numbers, but never under _SCARCE rows per point. The first anchor is
#: placed at _SCARCE rows per point.
_ROWS_PER_POINT, _FEWEST_ROWS, _MOST_VALUES, _SCARCE = 2048, 2**16, 2**24, 32
#: Rows since the last mark are included if they would change a point's mass by the share _NOTICED plus _Z_THRESHOLD
#: standard deviations.
_NOTICED, _Z_THRESHOLD = 0.02, 3
#: The points are placed anew when the rows have grown by this factor, which halves the standard error of a mean.
_GROWTH = 4
#: A fit has converged if every point's mass is right to this share.
_GOOD = 0.1


@dataclass(frozen=True)
class Settings:
    n_points: int
    half_life: float | None
    seed: int | None
    weights: Mapping[Hashable, float] | None = None

    def __post_init__(self) -> None:
        check_number("n_points", self.n_points, 1, whole=True)
        check_optional("half_life", self.half_life, 1)
        check_optional("seed", self.seed, whole=True)
        if self.weights is not None:
            if not (isinstance(self.weights, Mapping) and self.weights):
                raise InputError("weights must be a dict from each stream's name to its weight")
            read_weights("weights", list(self.weights.values()), len(self.weights))
            vars(self).update(weights=dict(self.weights))


@saved("FreeSupportState")
@dataclass
class State:
    """The `anchor` is placed again when every stream has `due` rows."""

    layout: Layout | None = None
    samples: dict[Hashable, PrioritySample] = field(default_factory=dict)
    anchor: Placement | None = None
    due: float = 0


class FreeSupport(SolverCore):
    kind = "Barycenter"
    config: Settings
    state: State

    def __init__(self, config: Settings) -> None:
        super().__init__(config)
        self.random = np.random.default_rng(config.seed or 0)
        self.restore(State())

    def restore(self, state: State) -> None:
        self.state, self._placed = state, dict[object, Placement]()

    @property
    def is_fresh(self) -> bool:
        return not self.state.samples

    @property
    def layout(self) -> Layout | None:
        return self.state.layout

    def learn_many(self, streams: Mapping[Hashable, Rows], weights: Mapping[Hashable, Any]) -> None:
        known = list(self.config.weights or self.state.samples or streams)
        if unknown := [name for name in [*streams, *weights] if name not in known]:
            raise InputError(f"there is no stream {unknown[0]!r}; name every stream in weights. There are {known}")
        if not any(map(is_source, streams.values())):
            return self._learn(known, {name: (rows, weights.get(name)) for name, rows in streams.items()})
        with self.all_or_nothing():
            turns, number = {name: batches(rows, weights.get(name), "w") for name, rows in streams.items()}, 0
            while turn := {name: batch for name, each in turns.items() if (batch := next(each, None))}:
                try:
                    self._learn(known, turn)
                except InputError as error:
                    raise in_batch(error, number) from None
                number += 1
        return None

    def _learn(self, known: list[Hashable], streams: Mapping[Hashable, tuple[Rows, Any]]) -> None:
        state, layout, waiting = self.state, self.layout, dict[Hashable, tuple[Array, Array]]()
        for name, (rows, given) in streams.items():
            points, own = read_points(rows, layout)
            weights = np.ones(len(points)) if (checked := row_weights("w", given, len(points))) is None else checked
            if weights.any():
                layout, waiting[name] = own, (points[weights > 0], weights[weights > 0])
        if not (waiting and layout):
            return
        state.layout, state.samples = layout, state.samples or {name: self._new_sample(layout) for name in known}
        # The stream that is furthest behind goes first, so that all reach their marks together.
        while waiting:
            sample = state.samples[name := min(waiting, key=lambda name: state.samples[name].seen)]
            (points, weights), room = waiting.pop(name), sample.room
            sample.add(points[:room], weights[:room])
            if len(points) > room:
                waiting[name] = points[room:], weights[room:]
            if (rows := min(each.mark for each in self._weighted)) >= max(state.due, _SCARCE * self.config.n_points):
                thorough = rows < sample.half_life
                state.anchor = self._moved(self._marginals(False), thorough)
                state.due = min(_GROWTH * rows, rows + sample.half_life)

    def _new_sample(self, layout: Layout) -> PrioritySample:
        config = self.config
        size = min(max(_ROWS_PER_POINT * config.n_points, _FEWEST_ROWS), _MOST_VALUES // layout.width)
        return PrioritySample(config.seed or 0, max(size, _SCARCE * config.n_points), config.half_life or math.inf)

    @property
    def _shares(self) -> dict[Hashable, float]:
        """The normalised weights of the streams whose weight is not 0."""
        weights = self.config.weights or dict.fromkeys(self.state.samples, 1.0)
        return {name: weight / sum(weights.values()) for name, weight in weights.items() if weight}

    @property
    def _weighted(self) -> list[PrioritySample]:
        return [self.state.samples[name] for name in self._shares]

    @property
    def has_rows(self) -> bool:
        return not self.is_fresh and all(each.seen for each in self._weighted)

    def _marginals(self, latest: bool) -> list[Marginal]:
        return [each.marginal(latest) for each in self._weighted]

    def _moved(self, samples: list[Marginal], thorough: bool = False) -> Placement:
        config, shares = self.config, np.array([*self._shares.values()])
        with one_blas_thread():
            return placed(samples, shares, config.n_points, self.state.anchor, config.seed or 0, thorough)

    def placement(self) -> Placement:
        if not self.has_rows:
            raise InputError("there are no points until rows have come" + ", of every stream" * (not self.is_fresh))
        if (now := ("latest", *(each.seen for each in self._weighted))) not in self._placed:
            marks = "marks", *(each.mark for each in self._weighted)
            self._placed = {key: each for key, each in self._placed.items() if key == marks}
            if (key := now if self._latest_rows_matter() else marks) not in self._placed:
                samples = self._marginals(key is now)
                self._placed[key] = balanced(self._moved(samples), samples)
            self._placed[now] = self._placed[key]
        return self._placed[now]

    def _latest_rows_matter(self) -> bool:
        """Whether the rows since the last marks crowd on some points, as in a stream that is sorted."""
        if not (anchor := self.state.anchor):
            return True
        for stream, sample in enumerate(self._weighted):
            rows, masses = sample.latest()
            chosen, count = anchor.assignment(stream).match(rows, np.full(len(rows), 0.5)), len(anchor.points)
            excess = count * np.bincount(chosen, masses, count).max() - masses.sum()
            if excess > _NOTICED + _Z_THRESHOLD * math.sqrt(count * np.square(masses).sum()):
                return True
        return False

    def match_many(self, rows: Rows, seed: int | None = 0, uniforms: Array | None = None) -> Array:
        """Match the only stream's rows to points. Draws use the `uniforms`, two for each row, or else the `seed`."""
        check_optional("seed", seed, whole=True)
        assignment, points = self._assignment(None), read_points(rows, self.layout)[0]
        return assignment.match(points, (row_uniforms(points, seed) if uniforms is None else uniforms)[0])

    def transform_many(self, rows: Rows, name: Hashable = None) -> Array:
        assignment, points = self._assignment(name), read_points(rows, self.layout)[0]
        return self.placement().points[assignment.top(points, 1)[0][:, 0]]

    def _assignment(self, name: Hashable) -> Assignment:
        placement = self.placement()
        if name not in (names := list(self._shares)):
            raise InputError(f"no stream {name!r} has weight; there are {names}")
        return placement.assignment(names.index(name))

    def estimate(self) -> Estimate:
        """The transport cost, estimated on the samples including their latest rows."""
        if not self.has_rows:
            return NOTHING_YET
        placement, count, found = self.placement(), self.config.n_points, []
        for stream, sample in enumerate(self._marginals(True)):
            assignment, received = placement.assignment(stream), np.zeros(count)
            assignment.receive(sample.points, received, sample.masses)
            chosen = assignment.match(sample.points, row_uniforms(sample.points, 0)[0])
            value = sample.mean(costs := np.square(sample.points - placement.points[chosen]).sum(axis=1))
            # A row's score is its cost minus the potential. Points that were fitted to few rows bias the cost low.
            scores, squared_masses = costs - placement.potentials[stream][chosen], np.square(sample.masses)
            bias, errors = value * count * squared_masses.sum(), count * received - 1
            variance = squared_masses @ np.square(scores - sample.mean(scores)) + bias**2
            found.append([value, variance, np.abs(errors).mean(), np.square(errors).mean(), np.abs(errors).max()])
        shares, (values, variances, errors, chi2, worst) = np.array([*self._shares.values()]), np.transpose(found)
        value, stderr = float(shares @ values), math.sqrt(np.square(shares) @ variances)
        rows, spread = min(each.seen for each in self._weighted), placement.points.var(axis=0).sum()
        converged = worst.max() < _GOOD and rows >= _SCARCE * count and is_precise(value, stderr, _GOOD * spread)
        return Estimate(value, stderr, float(shares @ errors), rows, bool(converged), chi2=float(shares @ chi2))


class OneStream(FreeSupport):
    """The case of a single stream, whose name is None."""

    kind = "Quantizer"
