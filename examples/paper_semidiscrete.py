"""Section 4 of the paper: averaged SGD as ε goes to 0, and against SAG on N samples."""

import figure
import numpy as np

import streamot

options = figure.options(__doc__)
random = np.random.default_rng(0)
RUNS, STEPS, TRUTH = (
    (1, np.array([100, 10_000]), 1) if options.quick else (10, np.geomspace(100, 1e6, 9).astype(int), 50)
)


def mixture():
    """Three Gaussians in three dimensions, drawn as in the paper."""
    means, noise = random.random((3, 3)), random.random((3, 3, 3))
    roots = np.linalg.cholesky(0.01 * (noise + noise.transpose(0, 2, 1)) + 3 * np.eye(3))

    def sample(n):
        part = random.integers(3, size=n)
        return means[part] + np.einsum("nij,nj->ni", roots[part], random.normal(size=(n, 3)))

    return sample


source, support = mixture(), mixture()(10)


def solution(epsilon):
    solver = streamot.SemiDiscreteOT(support, epsilon=epsilon)
    for _ in range(TRUTH):
        solver.learn_many(source(10**6))
    return solver.potential


def error(potential, exact):
    return np.linalg.norm(potential - exact) / np.linalg.norm(exact)


def sgd_errors(epsilon, exact, step):
    """The mean relative error at each of STEPS. With a `step`, by the paper's own rule."""
    errors = np.zeros(len(STEPS))
    for _ in range(RUNS):
        solver = streamot.SemiDiscreteOT(support, epsilon=epsilon, step=step)
        for i, count in enumerate(np.diff(STEPS, prepend=0)):
            solver.learn_many(source(count))
            errors[i] += error(solver.potential, exact) / RUNS
    return errors


left, right = figure.panels(2)
unregularised = solution(0)
for epsilon in (10, 1, 0.1, 0.01, 0):
    errors = sgd_errors(epsilon, unregularised, step=20)
    left.loglog(STEPS, errors, label=f"ε = {epsilon:g}")
    print(f"ε = {epsilon:g}: ends {errors[-1]:.2g} from the unregularised potential")
left.set(xlabel="rows", ylabel="relative distance to v at ε = 0", title="SGD as ε goes to 0")

exact = solution(0.01)
for name, step in (("SGD, steps C/√k", 20), ("SGD, default steps", None)):
    errors = sgd_errors(0.01, exact, step)
    right.loglog(STEPS, errors, label=name)
    print(f"{name}: ends at {errors[-1]:.2g}")
for n, colour in zip((100, 1000, 10_000), ("0.75", "0.5", "0.2"), strict=True):
    solved = [streamot.solve_discrete(source(n), support, epsilon=0.01, method="sag") for _ in range(RUNS)]
    floor = np.mean([error(each.v, exact) for each in solved])
    right.axhline(floor, color=colour, linestyle="--", label=f"SAG, converged, N = {n:,}")
    print(f"SAG on {n:,} samples: stays at {floor:.2g}")
right.set(xlabel="rows", ylabel="relative distance to v at ε = 0.01", title="SGD against SAG")
left.legend()
right.legend()
figure.save(options.out, "semidiscrete.png")
