"""Coordinates for the support that reflect the stream's costs, and a warm start for the potential from them.

Two targets are near if a row's costs to them differ by about the same, whichever row it is. So each target gets
coordinates in which distance is the standard deviation of that difference. They suit any cost, and any spread of the
stream.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ...kernels.jit import Array
from ..costs import exact_costs, runs_of
from .assignment import Assignment, Geometry

#: If the cost is not an inner product, the coordinates are the costs to _PROBES rows.
_PROBES = 64
#: The targets' principal axes are estimated from at most _SAMPLE targets, and at most _MOST_AXES are kept.
_SAMPLE, _MOST_AXES = 4096, 64
#: Candidate warm starts are scored on the last _TRIED rows.
_TRIED = 1024
#: Each candidate is tried scaled by these factors, since both ε and clusters flatten a potential.
_SHARES = 1, 0.7, 0.4, 0.15


def probes_of(ground: Geometry, rows: Array) -> Array:
    """What the coordinates need of the first rows: a root of their covariance, or else some of the rows themselves."""
    if not ground.slope:
        return rows[:_PROBES].copy()
    gaps = (rows - ground.centres[0]) * ground.factor
    lengths = np.linalg.norm(gaps, axis=1)
    gaps *= np.minimum(1, 4 * np.quantile(lengths, 0.9) / (lengths + 1e-300))[:, None]
    (count, d), covariance = gaps.shape, gaps.T @ gaps / len(gaps)
    # Shrink towards a multiple of the identity, to offset sampling noise (Chen et al. 2010).
    square, mean = np.vdot(covariance, covariance), np.trace(covariance) / d
    shrunk = min((square + (d * mean) ** 2) / ((count + 1) * max(square - d * mean**2, 1e-300)), 1) if mean else 1
    variances, axes = np.linalg.eigh((1 - shrunk) * covariance + shrunk * (mean or 1) * np.eye(d))
    return axes * np.sqrt(variances.clip(0))


class Shape:
    """`points` are the targets' leading coordinates, and `dimension` is about how many of them matter."""

    def __init__(self, ground: Geometry, probes: Array) -> None:
        self.ground, self._probes, count = ground, probes, len(ground.masses)
        places = np.searchsorted(np.cumsum(ground.masses), (np.arange(min(count, _SAMPLE)) + 0.5) / min(count, _SAMPLE))
        sample, _ = self._coordinates(ground.targets[places.clip(None, count - 1)])
        self._middle = sample.mean(axis=0)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(sample, rowvar=False, ddof=0)))
        variances = variances.clip(1e-12 * variances[-1] + 1e-60)[::-1]
        kept = min(int(np.count_nonzero(variances > 1e-9 * variances[0])), _MOST_AXES)
        self._deviations, axes = np.sqrt(variances), axes[:, ::-1]
        self.dimension = float(self._deviations.sum() ** 2 / variances.sum())
        self.points = np.empty((count, kept), np.float32)
        self._levels, self._lengths, self._gaussian = np.empty((3, count))
        for run in runs_of(ground.targets):
            coordinates, self._levels[run] = self._coordinates(ground.targets[run])
            turned = (coordinates - self._middle) @ axes
            self.points[run], self._lengths[run] = turned[:, :kept], np.linalg.norm(turned, axis=1)
            self._gaussian[run] = np.square(turned) @ (0.5 / self._deviations)

    def _coordinates(self, targets: Array) -> tuple[Array, Array | float]:
        """The coordinates of some targets, and their mean core cost, up to a constant."""
        ground = self.ground
        if ground.slope:
            return (targets - ground.centres[1]) * (ground.slope * ground.factor) @ self._probes, 0.0
        costs = exact_costs(ground.cost, self._probes, targets).T / ground.unit
        return (costs - (means := costs.mean(axis=1))[:, None]) / np.sqrt(len(self._probes)), means

    def first_potential(self, rows: Array, blur: float) -> Array:
        """The guess with the highest value on these rows."""
        masses = self.ground.masses

        def value(v: Array) -> float:
            return float(Assignment(self.ground, v, blur).minima(rows[-_TRIED:]).mean())

        return max((v - masses @ v for v in self._guesses()), key=value)

    def _guesses(self) -> Iterator[Array]:
        """Between Gaussians the potential is quadratic. In many dimensions, each point competes as if alone."""
        alone = self._lengths * -special.ndtri(self.ground.masses.clip(None, 0.5))
        for share in _SHARES:
            yield from (self._levels - share * each for each in (self._gaussian, alone))
