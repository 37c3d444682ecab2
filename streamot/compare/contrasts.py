"""Features of two streams' pooled rows. Their means agree if the distributions do, and none depends on the units."""

from typing import Any

import numpy as np
from scipy import special

from ..kernels.jit import Array

#: Kinds of feature: a coordinate's LOCATION (its normal score, or an indicator if it is binary); the SHAPE of its
#: distribution; the SIZE of the whole row; the product of a PAIR of coordinates; and JOINT random Fourier features.
LOCATION, SHAPE, SIZE, PAIR, JOINT, KINDS = range(6)
#: The shape features are the squared score, cosines of the rank at these frequencies, indicators of tails with these
#: shares of the rows, and the standardised value, which alone shows how far out a row is.
_WAVES, _TAILS = np.array([3, 4, 6]), np.array([0.02, 0.003])
#: With more non-binary coordinates than this, the squared score is the only shape feature.
_MOST_SHAPED = 64
#: The most coordinates whose pairwise products are used, and the number of Fourier features.
_PAIRED, _FOURIER = 16, 64
#: Values are tied within this share of their spread. That covers float32 for values up to a hundred spreads from 0.
_ROUNDING = 1e-5


def contrasts_of(rows: Array) -> tuple[Array, Array]:
    """Return the features, and a legend whose three rows give each one's kind, coordinate and second coordinate."""
    low, high = rows.min(axis=0), rows.max(axis=0)
    varied, raised = np.flatnonzero(low < high), rows == high
    ranked = np.flatnonzero(~(raised | (rows == low)).all(axis=0)[varied])
    # Two labels are then as far apart as numbers that differ by two deviations.
    scores, shapes = np.float32(np.sqrt(2)) * raised[:, varied], []
    for place in ranked.tolist():
        values, codes, counts = _distinct(rows[:, varied[place]])
        ranks = ((np.cumsum(counts) - counts / 2) / len(rows))[:, None]
        own = [score := special.ndtri(ranks), np.square(score)]
        if len(ranked) <= _MOST_SHAPED:
            own += [np.cos((np.pi * _WAVES * ranks).astype(np.float32)), ranks < _TAILS, ranks > 1 - _TAILS]
            gaps = values[:, None] - counts @ values / len(rows)
            own += [gaps / np.sqrt(counts @ np.square(gaps) / len(rows))]
        found = np.hstack(own, dtype=np.float32)[codes]
        scores[:, place] = found[:, 0]
        shapes.append((SHAPE, found[:, 1:], varied[place], 0))
    parts: list[tuple[int, Array, Any, Any]] = [(LOCATION, scores, varied, 0), *shapes]
    if len(varied) > 1:
        scores -= scores.mean(axis=0)
        squares, random = np.square(scores), np.random.default_rng(0)
        widest = np.argsort(-squares.sum(axis=0), kind="stable")[:_PAIRED]
        first, second = (widest[each] for each in np.triu_indices(len(widest), 1))
        frequencies = random.normal(size=(len(varied), _FOURIER)) * np.geomspace(1, 3, _FOURIER)
        angles = scores @ (frequencies / np.sqrt(squares.sum() / len(rows))).astype(np.float32)
        parts += [
            (SIZE, squares.sum(axis=1, keepdims=True), 0, 0),
            (PAIR, scores[:, first] * scores[:, second], varied[first], varied[second]),
            (JOINT, np.cos(angles + random.uniform(0, 2 * np.pi, _FOURIER).astype(np.float32)), 0, 0),
        ]
    legend = [[np.broadcast_to(each, values.shape[1]) for each in (kind, *own)] for kind, values, *own in parts]
    return np.hstack([values for _, values, *_ in parts]), np.hstack(legend)


def _distinct(column: Array) -> tuple[Array, Array, Array]:
    """The distinct values, each row's index in them, and their counts. Values equal up to rounding are merged."""
    values, codes = np.unique(column, return_inverse=True)
    spread = values[-1 - len(values) // 10] - values[len(values) // 10]
    is_new = np.append(True, np.diff(values) > _ROUNDING * spread)
    codes = (np.cumsum(is_new) - 1)[codes]
    return values[is_new], codes, np.bincount(codes)
