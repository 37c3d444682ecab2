"""Lloyd's method under equal masses (Cuturi and Doucet 2014).

The semi-discrete solver gives each point its share of a sample, and the point moves to the mean of what it got.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse
from scipy.spatial.distance import cdist

from ...kernels.jit import Array
from ...kernels.tree import halving_order
from ...storage.schemas import saved
from ..costs import row_hashes
from ..marginal import Marginal
from ..semidiscrete.assignment import Assignment, Geometry
from ..semidiscrete.multilevel import Multilevel
from ..semidiscrete.shape import probes_of
from ..sinkhorn import DualPoint, SemiDual, iterate, sinkhorn
from ..targets import Targets

#: Rows drawn in each round: _ROUND_ROWS per point, and at least _FEWEST in all.
_ROUND_ROWS, _FEWEST = 64, 4096
#: Iteration stops after _QUIET_ROUNDS in which the points moved no more than sampling noise, or after _MOST_ROUNDS.
_QUIET_ROUNDS, _MOST_ROUNDS = 5, 40
#: There are _POINTS_TRIED // count fresh starts, from 1 to _MOST_STARTS, since local optima differ more when points are
#: few. A fresh start wins if it lowers the cost by the share _LEAST_GAIN. They are tried when the points' mean
#: squared move exceeds _FAR times the mean cost within a cell.
_POINTS_TRIED, _MOST_STARTS, _LEAST_GAIN, _FAR = 128, 4, 0.01, 0.5
#: ε is _BLUR times the mean cost within a cell, with costs capped at _OUTLYING times their 90th percentile. A positive
#: ε lets several points share a repeated row, at little cost.
_BLUR, _OUTLYING = 0.05, 5
#: float32 resolves no ε under this share of the points' squared spread.
_LEAST_BLUR = 1e-6
#: On the whole sample, ε is annealed through the multiples _ANNEALING. Each stage runs until every mass has a relative
#: error under _TOL, or for _MOST_PASSES passes.
_TOL, _ANNEALING, _MOST_PASSES = 0.03, np.array([16, 4, 1]), 400


@saved("Placement")
@dataclass(frozen=True)
class Placement:
    """The `points`; and for each stream their potential, and its ε."""

    points: Array
    potentials: Array
    epsilons: Array

    def assignment(self, stream: int) -> Assignment:
        ground = Geometry("sqeuclidean", self.points, np.full(len(self.points), 1 / len(self.points)))
        v = (self.potentials[stream] - ground.shift) / ground.unit
        return Assignment(ground, v - v.mean(), self.epsilons[stream] / ground.unit)


def placed(
    samples: Sequence[Marginal], weights: Array, count: int, start: Placement | None, seed: int, thorough: bool
) -> Placement:
    """Place the points from the warm `start`, keeping their indices. Their masses are only roughly equal.

    Lloyd's method finds only a local optimum. So fresh starts are tried too, if the points had far to go from the
    given one, or if the search is to be `thorough`.
    """
    random, best, least = np.random.default_rng(seed), start, math.inf
    if start:
        best, least = _settled(samples, weights, start, random)
        if (
            not thorough
            and np.square(best.points - start.points).sum(axis=1).mean() <= _FAR * (weights @ best.epsilons) / _BLUR
        ):
            return best
    for attempt in range(min(max(_POINTS_TRIED // count, 1), _MOST_STARTS)):
        rows = _drawn(samples[int(weights.argmax())], count, random)
        points, unknown = rows[:count] if attempt else _halved(rows, count), np.full((len(samples), count), np.nan)
        found, cost = _settled(samples, weights, Placement(points, unknown, np.zeros(len(samples))), random)
        if cost < (1 - _LEAST_GAIN) * least:
            best, least = _renumbered(found, best) if best else found, cost
    assert best
    return best


def _renumbered(placement: Placement, like: Placement) -> Placement:
    _, order = optimize.linear_sum_assignment(cdist(like.points, placement.points, "sqeuclidean"))
    return Placement(placement.points[order], placement.potentials[:, order], placement.epsilons)


def _settled(
    samples: Sequence[Marginal], weights: Array, start: Placement, random: np.random.Generator
) -> tuple[Placement, float]:
    """Run Lloyd's method to convergence. Return the placement, and its mean transport cost over the last rounds."""
    count, quiet, costs = len(start.points), 0, list[float]()
    points, potentials, epsilons = start.points, start.potentials.copy(), start.epsilons.copy()
    for _ in range(_MOST_ROUNDS):
        means, spreads = np.empty((len(samples), *points.shape)), np.empty(len(samples))
        costs.append(0.0)
        for stream, sample in enumerate(samples):
            rows = _drawn(sample, count, random)
            found = _solved(points, rows, epsilons[stream], potentials[stream])
            potentials[stream] = found.ground.shift + found.ground.unit * found.v
            chosen = found.match(rows, random.random(len(rows)))
            means[stream], spreads[stream] = _cells(rows, chosen, points)
            # Use the dual value, which unequal masses cannot lower as they would the plain cost.
            reduced = np.square(rows - points[chosen]).sum(axis=1) - potentials[stream][chosen]
            costs[-1] += weights[stream] * (reduced.mean() + potentials[stream].mean())
        moved, epsilons = np.einsum("k,kij->ij", weights, means), _BLUR * spreads
        # Adjust the potential so that cost minus potential is unchanged at the cell's mean, which keeps the cell in
        # place.
        potentials += np.square(moved - means).sum(axis=2) - np.square(points - means).sum(axis=2)
        gain, points = np.square(moved - points).sum(axis=1).mean(), moved
        # A cell mean's sampling variance is the cell's spread divided by its rows. A move has that of two rounds.
        if (quiet := quiet + (gain <= 2 * (weights @ spreads) * count / len(rows))) == _QUIET_ROUNDS:
            break
    return Placement(points, potentials, epsilons), float(np.mean(costs[1 - _QUIET_ROUNDS :]))


def balanced(rough: Placement, samples: Sequence[Marginal]) -> Placement:
    """The same points, with potentials that give them equal masses of the whole samples."""
    y, potentials, epsilons = Marginal.even(rough.points), rough.potentials.copy(), rough.epsilons.copy()

    def done(point: DualPoint) -> bool:
        return bool((np.abs(point.lack) < _TOL * y.masses).all())

    for stream, x in enumerate(map(_distinct, samples)):
        dual = SemiDual(ground := Targets("sqeuclidean", y, x.points), x)
        epsilons[stream] = max(epsilons[stream], _LEAST_BLUR * ground.unit)
        v, _ = ground.in_core_units(potentials[stream])
        for blur in epsilons[stream] / ground.unit * _ANNEALING:
            point = dual.at(v, blur)
            v = (point := iterate(dual, sinkhorn(dual, point, blur), point, done, dual.passes + _MOST_PASSES)).v
        potentials[stream] = dual.potentials(point)[1]
    return Placement(rough.points, potentials, epsilons)


def _distinct(sample: Marginal) -> Marginal:
    _, firsts, homes = np.unique(row_hashes(sample.points), return_index=True, return_inverse=True)
    return Marginal(sample.points[firsts], np.bincount(homes, sample.masses))


def _cells(rows: Array, chosen: Array, points: Array) -> tuple[Array, float]:
    """The mean of each point's rows, and their mean squared distance from it."""
    members = sparse.csr_array((np.ones(len(rows)), (chosen, np.arange(len(rows)))), (len(points), len(rows)))
    sizes = members.sum(axis=1)[:, None]
    means = np.where(sizes > 0, members @ rows / np.maximum(sizes, 1), points)
    costs = np.square(rows - means[chosen]).sum(axis=1)
    return means, float(np.minimum(costs, _OUTLYING * np.quantile(costs, 0.9) or np.inf).mean())


def _drawn(sample: Marginal, points: int, random: np.random.Generator) -> Array:
    """Draw the rows for one round by systematic resampling, in a random order."""
    count = max(_ROUND_ROWS * points, _FEWEST)
    places = np.searchsorted(np.cumsum(sample.masses), (np.arange(count) + random.random()) / count)
    return sample.points[random.permutation(places.clip(None, len(sample.masses) - 1))]


def _halved(rows: Array, count: int) -> Array:
    """The means of equal groups of near rows."""
    order = halving_order(rows, int(np.log2(count)) + 1, 4)
    return np.array([part.mean(axis=0) for part in np.array_split(rows[order], count)])


def _solved(points: Array, rows: Array, epsilon: float, potential: Array) -> Assignment:
    """Solve the semi-discrete problem, warm-started from the previous round's potential, which is NaN at first."""
    first = rows[:_FEWEST]
    centre = Multilevel.centre_of("sqeuclidean", first)
    ground = Geometry("sqeuclidean", points, np.full(len(points), 1 / len(points)), centre)
    method = Multilevel(ground, probes_of(ground, first), epsilon)
    v = (potential - ground.shift) / ground.unit
    iterates = method.start(centre, first, None if np.isnan(v[0]) else v - v.mean())
    method.climb(iterates, rows, np.inf)
    return method.assignment(iterates)
