"""The joint view of a row: where semi-discrete transport sends it among the reference's clusters."""

import warnings

import numpy as np
from scipy import linalg
from scipy.cluster import vq

from ...kernels.features import CELLS
from ...kernels.jit import Array
from ...kernels.simd import padded
from ...solvers.semidiscrete.solver import SemiDiscreteOT

_MOST_COMPONENTS = 32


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
    solver = SemiDiscreteOT(support, epsilon=1 / np.log(2))
    solver.learn_many(points[random.integers(len(points), size=8192)])
    return projection, np.vstack([2 * support.T, solver.potential - np.square(support).sum(axis=1)]).astype(
        np.float32, order="C"
    )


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
