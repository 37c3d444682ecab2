"""Running moments of a stream, and the transport between Gaussians that have them."""

from dataclasses import dataclass

import numpy as np

from ..kernels.jit import Array
from ..storage.schemas import saved
from .costs import median_row

#: The full covariance is kept up to RANK dimensions. Beyond that, a subspace of RANK dimensions is fitted to a sample.
RANK = 64


@saved("Moments", radius="reach")
@dataclass
class Moments:
    """Moments of the rows about `origin`, with rows clipped to within `radius` of it. `second` is empty for wide rows.

    The arrays are replaced, never changed, so a shallow copy is a safe one.
    """

    origin: Array
    radius: float
    count: float
    first: Array
    second: Array

    @classmethod
    def around(cls, sample: Array) -> "Moments":
        some, d = sample[:: len(sample) // 256 + 1], sample.shape[1]
        origin = median_row(some)
        squares = np.sort(np.square(some - origin).sum(axis=1))
        radius = 10 * float(squares[int(0.98 * (len(some) - 1))]) ** 0.5 or np.inf
        return cls(origin, radius, 0.0, np.zeros(d), np.zeros((d, d) if d <= RANK else (0, 0)))

    @classmethod
    def of(cls, sample: Array) -> "Moments":
        (moments := cls.around(sample)).add(sample)
        return moments

    def clipped(self, points: Array) -> Array:
        local = points - self.origin
        squares = np.einsum("ij,ij->i", local, local)
        if squares.max() > self.radius**2:
            local *= np.minimum(self.radius / np.sqrt(squares + 1e-300), 1)[:, None]
        return local

    def add(self, points: Array, keep: float = 1.0) -> None:
        local = self.clipped(points)
        self.count = keep * self.count + len(points)
        self.first = keep * self.first + np.einsum("ij->j", local)
        if self.second.size:
            self.second = keep * self.second + local.T @ local

    def absorb(self, other: "Moments", weight: float = 1.0) -> None:
        """Add another's sums, which are about its own origin."""
        gap = other.origin - self.origin
        if self.second.size:
            mixed = np.outer(other.first, gap)
            self.second = self.second + weight * (other.second + mixed + mixed.T + other.count * np.outer(gap, gap))
        self.first = self.first + weight * (other.first + other.count * gap)
        self.count += weight * other.count

    @property
    def mean(self) -> Array:
        return self.origin + self.first / self.count

    def centred(self, points: Array) -> Array:
        return self.clipped(points) - self.first / self.count

    def covariance(self) -> Array:
        return self.second / self.count - np.outer(self.first, self.first) / self.count**2


def shared_axes(
    moments: list[Moments], samples: list[Array], random: np.random.Generator
) -> tuple[Array, list[Array], list[float]]:
    """Principal axes of both streams; each one's covariance on them, and its mean variance off them."""
    d = len(moments[0].origin)
    if d <= RANK:
        covariances, basis, rests = [each.covariance() for each in moments], np.eye(d), [0.0, 0.0]
    else:
        rows = [each.centred(sample).astype(float) for each, sample in zip(moments, samples, strict=True)]
        basis = random.standard_normal((d, RANK))
        # Axes come from half the rows and variances from the rest, which the axes were not chosen to fit.
        for _ in range(3):
            basis = np.linalg.qr(sum(part[::2].T @ (part[::2] @ basis) for part in rows))[0]
        held = [part[1::2] if len(part) > 1 else part for part in rows]
        covariances = [(inside := part @ basis).T @ inside / len(part) for part in held]
        totals = [np.einsum("ij,ij->", part, part) / len(part) for part in held]
        rests = [max(total - c.trace(), 0) / (d - RANK) for total, c in zip(totals, covariances, strict=True)]
    axes = np.linalg.eigh(covariances[0] + covariances[1])[1][:, ::-1]
    return basis @ axes, [axes.T @ covariance @ axes for covariance in covariances], rests


def gaussian_potentials(a: Array, b: Array) -> tuple[Array, Array, float]:
    """P, Q and k such that exp(xᵀPx + yᵀQy + k + x·y) is the plan's density between N(0, a) and N(0, b).

    Given x, the plan's y is normal with covariance S = (b⁻¹ − 2Q)⁻¹ and mean Sx. Its marginal is b
    when S + S·a·S = b, and then P = −S/2 (Janati et al. 2020). No inverse of a or b is needed.
    """
    variances, axes = np.linalg.eigh(b)
    root = axes * np.sqrt(variances.clip(0))
    products, turn = np.linalg.eigh(root.T @ a @ root)
    shrink, factor = 2 / (1 + np.sqrt(1 + 4 * products.clip(0))), root @ turn
    # The covariance of x given y is a − a·S·b⁻¹·S·a, in which the inverse cancels too.
    pushed = a @ factor * shrink
    return -(factor * shrink) @ factor.T / 2, (pushed @ pushed.T - a) / 2, float(-np.log(shrink).sum() / 2)


def gaussian_map(x: Moments, y: Moments, epsilon: float, points: Array) -> Array:
    """The barycentric map between Gaussians with these moments, under the squared distance."""
    curvature, _, _ = gaussian_potentials(*(each.covariance() * 2 / epsilon for each in (x, y)))
    return y.mean - 2 * (points - x.mean) @ curvature
