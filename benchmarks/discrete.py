"""solve_discrete beside its peers to the same marginal error, and its memory on large clouds."""

import os
import subprocess
import sys
import tracemalloc
from functools import partial
from pathlib import Path

import common
import numpy as np
import ot as pot
import regot

import streamot

TOLERANCE = 1e-3
# Run by the Python that GEOMLOSS_PYTHON names. GeomLoss stops after a set number of steps and not at a marginal error,
# so it gets the fewest, among powers of two, that bring its value within the tolerance.
GEOMLOSS = """
import sys, time, numpy as np, torch
from geomloss.ot import solve_sample
torch.set_num_threads(1)
x, y = torch.tensor(np.frombuffer(sys.stdin.buffer.read()).reshape(2, 1000, -1)).float()
epsilon, value, tolerance = map(float, sys.argv[1:])
for steps in 2 ** np.arange(2, 13):
    start = time.perf_counter()
    if abs(float(solve_sample(x, y, reg=epsilon, max_iter=int(steps)).value) / value - 1) < tolerance:
        sys.exit(print(time.perf_counter() - start))
print("nan")
"""


def clouds(n, d, fraction):
    random = np.random.default_rng(0)
    x, y = random.normal(size=(n, d)), random.normal(0.3, 1.2, (n, d))
    return x, y, fraction * float(np.median(pot.dist(x[:500], y[:500])))


def ours(x, y, epsilon):
    solution = streamot.solve_discrete(x, y, epsilon=epsilon, tol=TOLERANCE)
    assert solution.converged
    return solution.value


def with_pot(x, y, epsilon):
    a = np.full(len(x), 1 / len(x))
    # POT stops on the L2 error; this is the loosest bound at which normal errors meet the L1 tolerance.
    _, log = pot.sinkhorn(a, a, pot.dist(x, y), epsilon, stopThr=1.25 * TOLERANCE / np.sqrt(len(x)), log=True)
    return epsilon * (np.log(log["u"] / a).mean() + np.log(log["v"] / a).mean())


def ott_solver():
    import jax
    from ott.geometry import geometry, pointcloud
    from ott.solvers import linear

    @jax.jit
    def solve(x, y, epsilon):
        # Its fastest form: the kernel matrix, made once, less each row's least cost so that float32 holds it.
        costs = pointcloud.PointCloud(x, y).cost_matrix
        least = costs.min(axis=1, keepdims=True)
        costs = geometry.Geometry(kernel_matrix=jax.numpy.exp((least - costs) / epsilon), epsilon=epsilon)
        out = linear.solve(costs, threshold=TOLERANCE, lse_mode=False, inner_iterations=5)
        return out.reg_ot_cost + least.mean(), out.converged

    def run(x, y, epsilon):
        value, converged = solve(x.astype("float32"), y.astype("float32"), epsilon)
        return float(value) if converged else np.nan

    return run


def compare():
    peers = [with_pot, ott_solver()]
    for d in (10, 300):
        problem, theirs = clouds(5000, d, 0.01), []
        mine, _, *speed_ups = common.on_one_core_and_two(partial(ours, *problem))
        # A huge ε ends at once, and so compiles OTT-JAX for these shapes.
        peers[1](*problem[:2], 1e4 * problem[2])
        for solve in peers:
            seconds, value = common.timed(partial(solve, *problem))
            assert abs(value / ours(*problem) - 1) < 1e-3
            theirs.append(seconds)
        yield d, mine, *theirs, min(theirs) / mine, *speed_ups


def with_regot(solve, x, y, epsilon):
    a = np.full(len(x), 1 / len(x))
    plan = solve(np.asfortranarray(pot.dist(x, y)), a, a, epsilon, tol=1.25 * TOLERANCE / np.sqrt(len(x))).plan
    assert np.abs(plan.sum(axis=0) - a).sum() < 2 * TOLERANCE


def compare_smaller():
    """One of regot's solvers takes minutes on the larger clouds."""
    for d in (10, 300):
        x, y, epsilon = problem = clouds(1000, d, 0.01)
        mine, theirs = (common.seconds(partial(solve, *problem)) for solve in (ours, with_pot))
        solvers = regot.sinkhorn_splr, regot.sinkhorn_ssns, regot.sinkhorn_bcd
        best, geomloss = min(common.seconds(partial(with_regot, solve, *problem), 1) for solve in solvers), np.nan
        if python := os.environ.get("GEOMLOSS_PYTHON"):
            command = [python, "-c", GEOMLOSS, *map(str, (epsilon, ours(*problem), TOLERANCE))]
            geomloss = float(subprocess.check_output(command, input=np.array([x, y]).tobytes()))
        yield d, mine, theirs, best, geomloss, float(np.nanmin([theirs, best, geomloss])) / mine


def growth():
    x, y, _ = clouds(20_000, 100, 0.01)
    for n, m, d in [(2000, 2000, 10), (20_000, 2000, 10), (2000, 20_000, 10), (2000, 2000, 100)]:
        work = partial(ours, x[:n, :d].copy(), y[:m, :d].copy(), clouds(500, d, 0.01)[2])
        seconds = common.seconds(work, 1)
        tracemalloc.start()
        work()
        yield n, m, d, seconds, tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()


def large():
    seconds, _ = common.timed(lambda: ours(*clouds(20_000, 300, 0.01)))
    common.show(
        "20,000 × 20,000 points, d = 300", ["Seconds", "Peak MB of the process"], [(seconds, common.peak_megabytes())]
    )


if __name__ == "__main__" and sys.argv[1:] == ["large"]:
    large()
elif __name__ == "__main__":
    common.show_machine("pot", "ott-jax", "jax", "regot")
    header = ["d", "streamot, s", "POT, s", "OTT-JAX, s", "Faster by", "Speed-up on two cores", "That of a bare kernel"]
    common.show("5,000 × 5,000 points, ε = 0.01 × median cost, to 1e-3", header, compare())
    header = ["d", "streamot, s", "POT, s", "regot's best, s", "GeomLoss, s", "Faster by"]
    common.show("1,000 × 1,000 points", header, compare_smaller())
    common.show("Growth", ["Points of x", "Of y", "d", "Seconds", "Peak MB allocated"], growth())
    subprocess.run([sys.executable, Path(__file__), "large"], check=True)
