"""Section 5 of the paper: kernel SGD from a Gaussian to a mixture in one dimension."""

import figure
import numpy as np
from scipy import stats

import streamot

options = figure.options(__doc__)
random = np.random.default_rng(0)
EPSILON, STEPS = 0.1, (10**3, 3000) if options.quick else (10**3, 10**4, 10**5)
WEIGHTS, MEANS, DEVIATIONS = np.array([[0.4, 0.6], [-1.5, 1.0], [0.4, 0.6]])

part = random.choice(2, STEPS[-1], p=WEIGHTS)
x, y = random.normal(size=(STEPS[-1], 1)), random.normal(MEANS[part], DEVIATIONS[part])[:, None]

# The truth comes from a fine grid, where the paper used a semi-discrete solution.
grid = np.linspace(-4, 4, 801)[:, None]
mu, nu = stats.norm.pdf(grid[:, 0]), stats.norm.pdf(grid, MEANS, DEVIATIONS) @ WEIGHTS
exact = streamot.solve_discrete(grid, grid, mu, nu, EPSILON, tol=1e-5).u


def centred(u):
    return u - np.average(u, weights=mu)


def error(u):
    return np.sqrt(mu @ centred(u - exact) ** 2 / (mu @ centred(exact) ** 2))


setting, convergence, potentials = figure.panels(3)
setting.plot(grid, mu, grid, nu)
setting.legend(["μ", "ν"])
setting.set(title="Densities", xlabel="x")
solvers = {
    "KernelSGD": streamot.KernelSGD(EPSILON, step=EPSILON, budget=STEPS[-1] + 1),
    "ContinuousOT": streamot.ContinuousOT(EPSILON, seed=0),
}
shown = np.abs(grid[:, 0]) < 2.5
for name, solver in solvers.items():
    errors = []
    for start, end in zip((0, *STEPS), STEPS, strict=False):
        solver.learn_many(x[start:end], y[start:end])
        errors.append(error(u := solver.u(grid)))
        print(f"{name}, {end:,} steps: relative error {errors[-1]:.3f}")
        if name == "KernelSGD":
            potentials.plot(grid[shown], centred(u)[shown], label=f"{end:,} steps")
    convergence.loglog(STEPS, errors, "o-", label=name)
potentials.plot(grid[shown], centred(exact)[shown], "k--", label="exact")
potentials.set(title="u from kernel SGD", xlabel="x")
convergence.set(title="Relative error of u, weighted by μ", xlabel="steps")
convergence.legend()
potentials.legend()
figure.save(options.out, "continuous.png")
