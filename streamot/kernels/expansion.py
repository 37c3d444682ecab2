"""Kernel SGD: Algorithm 3 of Genevay et al. (2016), with κ(a, b) = 2^(−‖a − b‖²) on scaled points."""

import math

import numpy as np

from .jit import Array, kernel, leaf
from .simd import LANES, exp2, fma, load, repeat, splat, total


@leaf
def evaluate(centres: Array, alphas: Array, count: int, points: Array, out: Array) -> None:
    """out[i] = Σ α_j·κ(points[i], centres[:, j]). Entries of `alphas` past `count` must be 0."""
    d, capacity = centres.shape
    for i in range(len(points)):
        out[i] = 0.0
    # A run of centres stays in the cache for all points, and its sum moves to float64 before small terms are lost.
    for first in range(0, count, 1024):
        for i in range(len(points)):
            part = splat(0.0)
            for j in range(first, min(first + 1024, count), LANES):
                square = splat(0.0)
                for k in range(d):
                    gap = load(centres, k * capacity + j) - repeat(points, i * d + k)
                    square = fma(gap, gap, square)
                part = fma(load(alphas, j), exp2(square * -1.0), part)
            out[i] += total(part)


@kernel
def learn(
    x: Array,
    y: Array,
    costs: Array,
    step: float,
    radius: float,
    chi2: bool,
    centres: Array,
    alphas: Array,
    count: int,
) -> None:
    """Append α_k = Π(C/√k·(1 − p(x_k, y_k))) for each pair, where p is the plan's density so far.

    Costs, coefficients, C and the radius are in units of ε.
    """
    u, v = np.empty(1), np.empty(1)
    for i in range(len(costs)):
        k = count + i
        evaluate(centres[0], alphas, k, x[i : i + 1], u)
        evaluate(centres[1], alphas, k, y[i : i + 1], v)
        slack = u[0] + v[0] - costs[i]
        density = max(slack, 0.0) / 2 if chi2 else math.exp(min(slack, 200.0))
        alphas[k] = min(max(step / math.sqrt(k + 1) * (1.0 - density), -radius), radius)
        for c in range(x.shape[1]):
            centres[0, c, k], centres[1, c, k] = x[i, c], y[i, c]
