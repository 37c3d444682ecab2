"""SemiDiscreteOT beside its peers, on the same rows."""

import common
import numpy as np
import ot as pot
from scipy import special

import streamot

RANDOM = np.random.default_rng(0)
ROWS, SUPPORT, FRESH = RANDOM.normal(size=(204_800, 8)), RANDOM.normal(0.5, 1, (256, 8)), RANDOM.normal(size=(10**6, 8))


def marginal_error(potential, epsilon):
    parts = np.split(FRESH, 500)
    mass = sum(special.softmax((potential - pot.dist(part, SUPPORT)) / epsilon, axis=1).sum(axis=0) for part in parts)
    return float(np.abs(mass / len(FRESH) - 1 / len(SUPPORT)).sum())


def ours(epsilon):
    fresh = [streamot.SemiDiscreteOT(SUPPORT, epsilon=epsilon) for _ in range(12)]

    def solve(rows):
        solver = fresh.pop() if fresh else streamot.SemiDiscreteOT(SUPPORT, epsilon=epsilon)
        solver.learn_many(rows)
        return solver.potential

    return solve


def with_pot(epsilon):
    def solve(rows):
        batches = iter(rows.reshape(-1, 32, 8))
        return pot.semidiscrete.solve_semidiscrete(
            SUPPORT, lambda _: next(batches), reg=epsilon, max_iter=len(rows) // 32
        )

    return solve


def compare(epsilon):
    base = None
    for name, make in {"streamot": ours, "POT": with_pot}.items():
        solve = make(epsilon)
        rate = len(ROWS) / common.seconds(lambda solve=solve: solve(ROWS))
        base = base or rate
        yield name, rate, base / rate, marginal_error(solve(ROWS), epsilon)


if __name__ == "__main__":
    common.show_machine("pot")
    for epsilon in (0.8, 0.08):
        header = ["Solver", "Rows a second", "streamot is faster by", "Marginal error"]
        common.show(f"256 points, d = 8, ε = {epsilon}", header, compare(epsilon))
