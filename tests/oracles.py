"""Independent answers to transport problems."""

import numpy as np
import ot as pot
from scipy import linalg, special, stats
from scipy.spatial.distance import cdist


class Gaussian:
    def __init__(self, mean, covariance):
        self.mean, self.covariance = np.asarray(mean, float), np.asarray(covariance, float)
        self.root = np.real(linalg.sqrtm(self.covariance))

    @classmethod
    def drawn(cls, random, d, shift=0.5):
        mixing = random.normal(size=(d, 2 * d)) / np.sqrt(2 * d)
        return cls(random.normal(size=d) * shift, mixing @ mixing.T + 0.2 * np.eye(d))

    def sample(self, random, n):
        return self.mean + random.standard_normal((n, len(self.mean))) @ self.root

    def mean_cost(self, other):
        return np.square(self.mean - other.mean).sum() + self.covariance.trace() + other.covariance.trace()

    def map(self, other, epsilon, points):
        """The barycentric map, from the plan's cross-covariance in the same paper."""
        s, inverse = epsilon / 2, np.linalg.inv(self.root)
        middle = np.real(linalg.sqrtm(4 * self.root @ other.covariance @ self.root + s * s * np.eye(len(inverse))))
        return other.mean + (points - self.mean) @ (inverse @ middle @ inverse - s * inverse @ inverse) / 2

    def default_epsilon(self, other):
        return 0.1 * (self.covariance.trace() + other.covariance.trace())

    def value(self, other, epsilon):
        """Janati, Muzellec, Peyré and Cuturi (2020)."""
        s = epsilon / 2
        roots = np.sqrt(4 * np.linalg.eigvalsh(self.root @ other.covariance @ self.root) + s * s)
        return self.mean_cost(other) - roots.sum() + len(roots) * s * (1 - np.log(2 * s)) + s * np.log(roots + s).sum()


class Mixture:
    def __init__(self, weights, means, deviations):
        self.weights, self.means, self.deviations = map(np.array, (weights, means, deviations))

    def sample(self, random, n):
        part = random.choice(len(self.weights), n, p=self.weights)
        return self.means[part] + self.deviations[part, None] * random.standard_normal((n, self.means.shape[1]))

    def on_grid(self):
        d = self.means.shape[1]
        reach = 4.5 * self.deviations[:, None]
        edges = zip((self.means - reach).min(axis=0), (self.means + reach).max(axis=0), strict=True)
        grid = np.stack(np.meshgrid(*(np.linspace(*edge, 600 if d == 1 else 48) for edge in edges)), -1).reshape(-1, d)
        parts = zip(self.weights, self.means, self.deviations, strict=True)
        mass = sum(w * stats.norm.pdf(grid, m, s).prod(axis=1) for w, m, s in parts)
        kept = mass > 1e-6 * mass.max()
        return grid[kept], mass[kept] / mass[kept].sum()


MIXTURES = {
    1: (Mixture([0.5, 0.5], [[-1], [1]], [0.6, 0.8]), Mixture([0.3, 0.5, 0.2], [[-2], [0.5], [3]], [0.4, 0.7, 0.3])),
    2: (
        Mixture([0.5, 0.5], [[-2, 0], [2, 1]], [0.6, 0.8]),
        Mixture([0.3, 0.45, 0.25], [[0, -2], [1, 3], [-3, 2]], [0.5, 0.7, 0.5]),
    ),
}


def sinkhorn(costs, a, b, epsilon, method="sinkhorn"):
    """POT's value, plan and potentials."""
    plan, log = pot.sinkhorn(a, b, costs, epsilon, method, numItermax=200_000, stopThr=1e-9, log=True)
    value = (plan * costs).sum() + epsilon * special.rel_entr(plan, np.outer(a, b)).sum()
    logs = (log["log_u"], log["log_v"]) if "log_u" in log else (np.log(log["u"]), np.log(log["v"]))
    return value, plan, epsilon * (logs[0] - np.log(a)), epsilon * (logs[1] - np.log(b))


def on_grids(first, second, epsilon, cost="sqeuclidean"):
    (x, a), (y, b) = first.on_grid(), second.on_grid()
    costs = cost(x, y) if callable(cost) else cdist(x, y, cost)
    return x, a, y, b, *sinkhorn(costs, a, b, epsilon)


def value_between(x, y, epsilon):
    """POT's value between two sets of rows."""
    return _annealed(cdist(x, y, "sqeuclidean"), np.full(len(x), 1 / len(x)), np.full(len(y), 1 / len(y)), epsilon)[0]


def chi2_value_between(x, y, epsilon):
    """POT's quadratic regulariser is χ² where masses are equal."""
    (n, m), costs = (len(x), len(y)), cdist(x, y, "sqeuclidean")
    masses = np.full(n, 1 / n), np.full(m, 1 / m)
    plan = pot.smooth.smooth_ot_dual(*masses, costs, 2 * epsilon * n * m, reg_type="l2", stopThr=1e-14, numItermax=5000)
    return (plan * costs).sum() + epsilon * (np.square(plan).sum() * n * m - 1)


def divergence_and_map(x, y, epsilon):
    """POT's Sinkhorn divergence between two sets of rows, and the mean of where each row of x goes."""
    (x, places, a), (y, _, b) = (np.unique(rows, axis=0, return_inverse=True, return_counts=True) for rows in (x, y))
    a, b = a / a.sum(), b / b.sum()
    (cross, plan), (own_x, _), (own_y, _) = (
        _annealed(cdist(p, q, "sqeuclidean"), m, n, epsilon)
        for p, q, m, n in ((x, y, a, b), (x, x, a, a), (y, y, b, b))
    )
    return cross - (own_x + own_y) / 2, (plan @ y / plan.sum(axis=1, keepdims=True))[places.ravel()]


def _annealed(costs, a, b, epsilon):
    """POT's Sinkhorn at a falling ε. Each stage's potentials are taken out of the costs, so that none underflows."""
    u, v = np.zeros(len(a)), np.zeros(len(b))
    for blur in epsilon * 2.0 ** np.arange(np.ceil(np.log2(max(costs.max() / epsilon / 20, 1))), -1, -1):
        reduced = costs - u[:, None] - v
        log = pot.sinkhorn(
            a, b, reduced, blur, numItermax=1000 if blur == epsilon else 100, stopThr=1e-6, log=True, warn=False
        )[1]
        u, v = u + blur * np.log(log["u"] / a), v + blur * np.log(log["v"] / b)
    return a @ u + b @ v, np.outer(a, b) * np.exp((u[:, None] + v - costs) / epsilon)
