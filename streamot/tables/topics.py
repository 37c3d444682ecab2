"""Topics of vectors, by semi-discrete transport to the reference's vectors: each gets a topic and a cost."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from ..kernels.jit import Array
from ..storage.schemas import saved

#: Directions are scaled to this norm and rounded to integers. Their dot products are then exact in float32, in any
#: order of summation, so that a row's result does not depend on its batch.
_LENGTH = 2047
#: The support holds about `_SUPPORT_VALUES` numbers, within these bounds on its count of points. It is taken from the
#: reference in `_RUNS` runs of consecutive rows.
_SUPPORT_VALUES, _FEWEST_POINTS, _MOST_POINTS, _RUNS = 2**21, 1024, 4096, 8
#: There is one topic per `_POINTS_A_TOPIC` points. One with under `_LEAST_POINTS` has no reliable share, and is
#: dissolved.
_POINTS_A_TOPIC, _LEAST_POINTS = 48, 16
#: A row that is itself in the support is not matched to its neighbours, which may be from the same conversation. This
#: is the number excluded on each side, or 1% of the support if that is less.
_NEIGHBOURS = 32
#: A row counts as a point of the support if their cosine similarity is above this.
_SAME = 0.9995
#: This share of the reference's rows, those with the highest cost, count as outliers.
_UNLIKE = 0.005
_ROWS_AT_ONCE = 512
FEWEST_DIFFERENT = 40


@saved("Topics")
@dataclass(frozen=True)
class Topics:
    """For each point of the `support`, `rows` has its row in the reference and `topics` its topic.

    A row that costs more than `limit` goes to an extra last topic, `unlike`, for outliers. Every other topic has a
    `typical` row. `stranger` is the median cost of a random direction.
    """

    support: Array
    rows: Array
    topics: Array
    typical: Array
    limit: float
    stranger: float

    @property
    def unlike(self) -> int:
        return len(self.typical)

    @cached_property
    def _points(self) -> tuple[Array, Array]:
        points = self.support.astype(np.float32)
        return points, np.square(points).sum(axis=1)

    def transport(self, vectors: Array) -> tuple[Array, Array]:
        """Each vector's topic, and its cost, which is 1 minus the cosine similarity. A zero vector gets NaN.

        No row is matched to itself, so the reference's own rows cost the same as new ones.
        """
        (points, squares), directions = self._points, _directions(vectors)
        nearest, products = np.empty(len(vectors), int), np.empty(len(vectors))
        span = min(_NEIGHBOURS, len(points) // 100)
        for start in range(0, len(vectors), _ROWS_AT_ONCE):
            own = directions[start : start + _ROWS_AT_ONCE]
            scores = own @ points.T
            best, places = scores.argmax(axis=1), np.arange(len(own))
            same = np.flatnonzero(scores[places, best] > _SAME * np.sqrt(squares[best] * np.square(own).sum(axis=1)))
            scores[same[:, None], (best[same, None] + np.arange(-span, span + 1)).clip(0, len(points) - 1)] = -np.inf
            best[same] = scores[same].argmax(axis=1)
            nearest[start : start + len(own)], products[start : start + len(own)] = best, scores[places, best]
        costs = np.where(directions.any(axis=1), 1 - products / _LENGTH**2, np.nan)
        return np.where(costs > self.limit, self.unlike, self.topics[nearest]) + 0 * costs, costs


def _directions(vectors: Array) -> Array:
    vectors = np.nan_to_num(np.asarray(vectors, float), posinf=0, neginf=0).clip(-1e100, 1e100)
    lengths = np.sqrt(np.square(vectors).sum(axis=1, keepdims=True))
    return np.rint(vectors * (_LENGTH / np.where(lengths > 0, lengths, np.inf))).astype(np.float32)


def support_rows(count: int, width: int) -> Array:
    """Which of a reference's rows to offer to `fit_topics`."""
    size = min(int(np.clip(_SUPPORT_VALUES // width, _FEWEST_POINTS, _MOST_POINTS)), count)
    return np.arange(size) + np.arange(size) * _RUNS // size * (count - size) // (_RUNS - 1)


def fit_topics(vectors: Array, rows: Array, most: int) -> Topics | None:
    """Fit topics, largest first, to the vectors of these reference rows. None if too few vectors are distinct."""
    directions, random = _directions(vectors), np.random.default_rng(0)
    first = {each.tobytes(): place for place, each in reversed(list(enumerate(directions))) if each.any()}
    if len(kept := np.sort(list(first.values()))) < FEWEST_DIFFERENT:
        return None
    points = directions[kept] / _LENGTH
    count = int(np.clip(len(points) // _POINTS_A_TOPIC, 2, most))
    centres = _centres(points, count)
    found = (points @ centres.T).argmax(axis=1)
    order = np.argsort(-(sizes := np.bincount(found, minlength=len(centres))), kind="stable")[: np.count_nonzero(sizes)]
    topics = np.zeros(len(centres), np.int16)
    topics[order] = np.arange(len(order))
    typical = rows[kept][[np.where(found == each, points @ centres[each], -np.inf).argmax() for each in order]]
    fitted = Topics(directions[kept].astype(np.int16), rows[kept], topics[found], typical, np.inf, 0.0)
    strangers = random.normal(size=(64, points.shape[1]))
    limit, stranger = (
        np.nanquantile(fitted.transport(vectors)[1], 1 - _UNLIKE),
        np.median(fitted.transport(strangers)[1]),
    )
    return replace(fitted, limit=float(limit), stranger=float(stranger))


def _centres(points: Array, count: int) -> Array:
    """The mean directions of Ward's clusters. Unlike k-means centres, they are not drawn to single outliers."""
    distances = np.sqrt(squareform(2 - 2 * points @ points.T, checks=False).clip(0))
    found = hierarchy.fcluster(hierarchy.linkage(distances, "ward"), count, "maxclust")
    sizes = np.bincount(found)
    sums = [points[found == each].sum(axis=0) for each in np.flatnonzero(sizes >= min(_LEAST_POINTS, sizes.max()))]
    return _directions(np.array(sums)) / _LENGTH
