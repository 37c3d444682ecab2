"""Stabilised scaling: cache the exponentials of one potential, and rescale them for nearby ones (Schmitzer 2019).

If the rows' marginal is relaxed, an iteration takes two passes over the costs: one for the rows' soft minima, which set
the mass that they send, and one for the mass that the targets receive. With the exponentials cached, each pass is only
a matrix product.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..kernels.costs import workspace
from ..kernels.jit import Array
from ..kernels.softmin import exponentiate, row_sums
from ..threads import side_by_side

#: Scaling factors stay well within float32 up to exp(_REACH). The exponentials are recomputed once a score has moved by
#: half of _REACH·ε.
_REACH = 20.0
#: A row that sends under this share of the most is left out, since its products would be subnormal, and so slow.
_NEGLIGIBLE = 2.0**-40


class Scaling:
    """The cached exponentials for these `blocks` of rows, whose core costs are `cores`."""

    def __init__(self, blocks: Sequence[slice], cores: Sequence[Array], threaded: bool) -> None:
        self._blocks, self._cores, self._threaded = blocks, cores, threaded
        self._powers = [workspace(core.size).reshape(core.shape) for core in cores]
        self._tops, self._sums = np.empty((2, sum(map(len, cores))), np.float32)
        self._scores, self._epsilon = np.zeros(cores[0].shape[1], np.float32), np.nan

    def minima(self, scores: Array, epsilon: float) -> Array:
        """Each row's soft minimum."""
        if is_stale := epsilon != self._epsilon or np.abs(scores - self._scores).max() > _REACH * epsilon / 2:
            self._scores, self._epsilon = scores, epsilon
        self._factors = np.exp((scores.astype(float) - self._scores) / epsilon).astype(np.float32)

        def run(block: slice, core: Array, powers: Array) -> None:
            if is_stale:
                exponentiate(core, 0, len(core), scores, epsilon, powers, self._tops[block])
            row_sums(powers, len(core), self._factors, self._sums[block])

        parts = zip(self._blocks, self._cores, self._powers, strict=True)
        side_by_side([partial(run, *each) for each in parts], self._threaded)
        return -self._tops - epsilon * np.log(self._sums, dtype=float)

    def received(self, sent: Array) -> Array:
        """What each target gets under the scores of the last call to `minima`."""
        weights = sent / self._sums
        shares = np.where(weights > _NEGLIGIBLE * weights.max(), weights / weights.max(), 0).astype(np.float32)
        parts = zip(self._blocks, self._powers, strict=True)
        sums = side_by_side([partial(np.einsum, "i,ij", shares[block], own) for block, own in parts], self._threaded)
        return np.sum(sums, axis=0, dtype=float) * self._factors * weights.max()
