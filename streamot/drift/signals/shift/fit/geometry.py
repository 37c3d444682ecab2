"""The features of a whole row: the reference clusters that transport sends it to, and the cost of getting there."""

import warnings

import numpy as np
from scipy import linalg
from scipy.cluster import vq
from scipy.spatial import distance

from .....kernels.features import CELLS, MOST_PAIRED
from .....kernels.jit import Array
from .....kernels.simd import PAD, padded

_MOST_COMPONENTS = 32
#: Sinkhorn runs on _DRAWS rows, until the marginal error is under _BALANCED or for _MOST_SWEEPS iterations. A row's
#: costs are capped at _WIDEST_GAP above its least, which keeps the Gibbs kernel far from underflow.
_DRAWS, _BALANCED, _MOST_SWEEPS, _WIDEST_GAP = 8192, 0.01, 100, 300
#: Reference rows that serve as support points: more dimensions need more, up to what speed allows.
_POINTS_A_DIMENSION, _MOST_POINTS = 24, 768
#: A row's novelty rises from 0 to 1 between these quantiles of the reference's own transport costs.
_NOVEL_COSTS = [0.9, 0.997]


def fit_geometry(errors: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """The `projection` and `cells` tables of `kernels.features`, from clipped prediction errors."""
    errors = errors[:: len(errors) // 4096 + 1].astype(float)
    channels = errors.shape[1]
    components = min(channels, _MOST_COMPONENTS)
    projection = np.zeros((padded(channels, 2), padded(components)), np.float32)
    projection[:channels, :components] = whitening = _whitening(errors, components, random)
    points = errors @ whitening
    with warnings.catch_warnings():
        # Data with few distinct rows leaves clusters empty, which the transport then shares out.
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        support, _ = vq.kmeans2(
            points, points[random.choice(len(points), CELLS, len(points) < CELLS)], 6, minit="matrix"
        )
    potential = _balancing_potential(points[random.integers(len(points), size=_DRAWS)], support)
    return projection, np.vstack([2 * support.T, potential - np.square(support).sum(axis=1)]).astype(
        np.float32, order="C"
    )


def _balancing_potential(points: Array, support: Array) -> Array:
    """The Sinkhorn potential at ε = 1/ln 2, in NumPy: the solvers' kernels would take ten seconds to compile."""
    costs = distance.cdist(points, support, "sqeuclidean")
    kernel, scaling = np.exp2(np.maximum(costs.min(axis=1, keepdims=True) - costs, -_WIDEST_GAP)), np.ones(len(support))
    for _ in range(_MOST_SWEEPS):
        received = scaling * ((1 / (kernel @ scaling)) @ kernel) * len(support) / len(points)
        scaling /= received
        if np.abs(received - 1).mean() < _BALANCED:
            break
    return (potential := np.log2(scaling)) - potential.mean()


def fit_support(
    errors: Array, weights: Array, projection: Array, paired: int, random: np.random.Generator
) -> tuple[Array, Array, Array, Array]:
    """The `support` and `ramp` tables of `kernels.features`; the rows in the support, and their novelty without it."""
    size = padded(min(_POINTS_A_DIMENSION * paired, _MOST_POINTS), 2 * PAD)
    chosen = random.permutation(len(errors))[:4096]
    members, errors = chosen[:size], errors[chosen].astype(float)
    if errors.shape[1] > MOST_PAIRED:
        errors = weights * np.clip(errors, -4, 4) @ projection[: errors.shape[1], :paired]
        points = errors / np.sqrt(errors**2 + 1.4)
    else:
        points = weights * np.clip(1.08 * errors / np.sqrt(errors**2 + 1.4), -1, 1)
    costs = distance.cdist(points, points[:size], "sqeuclidean")
    np.fill_diagonal(costs, np.inf)
    nearest = costs.min(axis=1)
    low, high = np.quantile(nearest, _NOVEL_COSTS)
    # Costs this close are float32's rounding, as where every row repeats one of a few.
    low, high = low + 1e-4, max(high, low + 1e-2)
    targets = points[np.arange(size) % len(members)]
    support = np.vstack([2 * targets.T, -np.square(targets).sum(axis=1)]).astype(np.float32, order="C")
    novelty = np.clip((nearest[:size] - low) / (high - low), 0, 1)
    return support, np.array([low, 1 / (high - low)], np.float32), members, novelty


def _whitening(errors: Array, components: int, random: np.random.Generator) -> Array:
    channels = errors.shape[1]
    if channels == components:
        # The symmetric root does not depend on an arbitrary choice of axes among equal variances.
        variances, axes = linalg.eigh(errors.T @ errors / len(errors))
        return axes / np.sqrt(np.maximum(variances, 0) + 0.02) @ axes.T
    basis = random.standard_normal((channels, components))
    for _ in range(4):
        basis = linalg.qr(errors.T @ (errors @ basis), mode="economic")[0]
    return basis @ _whitening(errors @ basis, components, random)
