"""SemiDiscreteOT beside its peers, on the same rows."""

from functools import partial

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
    # Made beforehand, as the peers are compiled beforehand.
    fresh = [streamot.SemiDiscreteOT(SUPPORT, epsilon=epsilon) for _ in range(30)]

    def solve(rows):
        (solver := fresh.pop()).learn_many(rows)
        return solver.potential

    return solve


def with_pot(epsilon):
    def solve(rows):
        batches, steps = iter(rows.reshape(-1, 32, 8)), len(rows) // 32
        return pot.semidiscrete.solve_semidiscrete(SUPPORT, lambda _: next(batches), reg=epsilon, max_iter=steps)

    return solve


def with_ott(epsilon):
    import jax
    import optax
    from ott.geometry.semidiscrete_pointcloud import SemidiscretePointCloud
    from ott.problems.linear.semidiscrete_linear_problem import SemidiscreteLinearProblem
    from ott.solvers.linear.semidiscrete import SemidiscreteSolver

    @jax.jit
    def solve(rows):
        batches = rows.reshape(-1, 256, 8)

        def sampler(key, shape, _):
            return batches[jax.random.randint(key, (), 0, len(batches))][: shape[0]]

        # It draws its batches at random, and has no default step: this one falls as streamot's does.
        step = optax.sgd(lambda k: 500 / (k + 1) ** (2 / 3))
        steps = {"num_iterations": len(batches), "error_eval_every": len(batches), "error_num_repeats": 1}
        solver = SemidiscreteSolver(
            batch_size=256, optimizer=step, potential_ema=8 / len(batches), threshold=0, **steps
        )
        geometry = SemidiscretePointCloud(sampler, jax.numpy.asarray(SUPPORT), epsilon=epsilon)
        return solver(jax.random.key(0), SemidiscreteLinearProblem(geometry)).g

    return lambda rows: np.asarray(solve(rows.astype(np.float32)))


def compare(epsilon):
    """Rates, timed in turns so that all see the same machine; and streamot's time to each one's accuracy."""
    solvers = {"streamot": ours(epsilon), "POT": with_pot(epsilon), "OTT-JAX": with_ott(epsilon)}
    errors = {name: marginal_error(solve(ROWS), epsilon) for name, solve in solvers.items()}
    best = common.in_turns(*(partial(solve, ROWS) for solve in solvers.values()))
    times, mine = dict(zip(solvers, best, strict=True)), solvers["streamot"]
    shorter = {part: marginal_error(mine(ROWS[: len(ROWS) // part]), epsilon) for part in (1, 2, 4)}
    for name, seconds in times.items():
        part = max((part for part, error in shorter.items() if error <= errors[name]), default=np.nan)
        ratio = seconds / times["streamot"]
        yield epsilon, name, len(ROWS) / seconds, ratio, errors[name], ratio * part


def rate(rows, points, d):
    data, solver = RANDOM.normal(size=(rows, d)), streamot.SemiDiscreteOT(RANDOM.normal(size=(points, d)))
    return rows / common.seconds(partial(solver.learn_many, data)), len(streamot.to_bytes(solver)) / 1000


def wide():
    data, support = RANDOM.normal(size=(20, 1024, 384)), RANDOM.normal(size=(1000, 384))
    solver, out = streamot.SemiDiscreteOT(support), np.empty((1024, 1000), np.float32)
    narrow, columns = data.astype(np.float32), np.ascontiguousarray(support.T, np.float32)
    works = partial(solver.learn_many, data.reshape(-1, 384)), lambda: [np.matmul(x, columns, out) for x in narrow]
    mine, bare = common.in_turns(*works, turns=8)
    yield 20_480 / mine, 20_480 / bare, f"{bare / mine:.0%}"


if __name__ == "__main__":
    common.show_machine("pot", "ott-jax", "jax")
    header = ["ε", "Solver", "Rows a second", "streamot is faster by", "Marginal error", "To that error, by"]
    common.show("256 points, d = 8", header, (line for epsilon in (0.8, 0.08) for line in compare(epsilon)))
    common.show("1,000 points, d = 384", ["Rows a second", "Bare float32 product", "Share"], wide())
    sizes = [(10**5, 256, 8), (10**6, 256, 8), (10**5, 256, 80), (10**5, 2560, 8)]
    common.show(
        "Growth", ["Rows", "Points", "d", "Rows a second", "State, kB"], ((*size, *rate(*size)) for size in sizes)
    )
