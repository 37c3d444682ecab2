"""Pairing noise with real points at ε = 0, and routing, each beside its peers. Arguments choose among the parts."""

import subprocess
import sys
from functools import partial
from importlib.metadata import distribution

import common
import numpy as np
import ot as pot
from scipy.spatial.distance import cdist
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d
from supports import REAL, chi2_of, orders, support_of, towns

import streamot

GOAL, BATCH = 0.05, 256


def real_points(count, d):
    """Towns, or square patches of two photographs in grey."""
    if d == 2:
        rows = np.unique(towns(common.data("")), axis=0)
    else:
        greys = [load_sample_image(name).mean(axis=2) for name in ("china.jpg", "flower.jpg")]
        size = (int(d**0.5),) * 2
        rows = np.vstack([extract_patches_2d(each, size, max_patches=60_000, random_state=0) for each in greys])
    return support_of(rows.reshape(len(rows), d), min(count, len(rows))).astype(np.float32)


def with_numpy(support, bias, rows):
    """The best point by a matrix product in float32, in blocks that stay in the cache."""
    chosen, best = np.zeros(len(rows), int), np.full(len(rows), -np.inf, np.float32)
    rows = np.hstack([rows, np.ones((len(rows), 1))], dtype=np.float32)
    points = np.hstack([support, bias[:, None]], dtype=np.float32)
    for first in range(0, len(points), 2048):
        columns = points[first : first + 2048].T.copy()
        for start in range(0, len(rows), 256):
            scores = rows[part := slice(start, start + 256)] @ columns
            tops = scores[np.arange(len(scores)), places := scores.argmax(axis=1)]
            chosen[part], best[part] = (
                np.where(tops > best[part], first + places, chosen[part]),
                np.maximum(tops, best[part]),
            )
    return chosen


def our_time(support):
    """The seconds and the rows for each point that it takes to reach the goal, from the constructor on."""
    random, learned = np.random.default_rng(0), 0
    streamot.SemiDiscreteOT(support[:2000], epsilon=0, cost="dot").learn_many(random.normal(size=support[:3000].shape))
    spent, solver = common.timed(lambda: streamot.SemiDiscreteOT(support, epsilon=0, cost="dot"))
    for goal in np.geomspace(20, 1280, 25).round():
        while learned < goal:
            spent += common.timed(partial(solver.learn_many, random.normal(size=support.shape)))[0]
            learned += 1
        if chi2_of(solver.match_many, support, 1e5 / len(support)) <= GOAL:
            return spent, learned
    raise AssertionError("streamot did not reach the goal")


def with_pot(support):
    def solve(rows):
        draw = partial(np.random.default_rng(0).standard_normal, dtype=np.float32)
        return pot.semidiscrete.solve_semidiscrete(
            support, lambda n: draw((n, support.shape[1])), metric=lambda x, y: -x @ y.T, max_iter=rows // 32
        )

    return {"defaults": solve}


def with_ott(support):
    """Three optimisers, each at three rates."""
    import jax
    import optax
    from ott.geometry.costs import NegDotProduct
    from ott.geometry.semidiscrete_pointcloud import SemidiscretePointCloud
    from ott.problems.linear.semidiscrete_linear_problem import SemidiscreteLinearProblem
    from ott.solvers.linear.semidiscrete import SemidiscreteSolver, SemidiscreteState

    cloud = SemidiscretePointCloud(jax.random.normal, jax.numpy.asarray(support), cost_fn=NegDotProduct(), epsilon=0)
    problem, zeros = SemidiscreteLinearProblem(cloud), jax.numpy.zeros(len(support))

    # The loop over its steps is ours, so that one compiled function serves runs of any length.
    @partial(jax.jit, static_argnums=0)
    def run(make, rate, steps, problem):
        optimiser = make(rate, steps)
        solver = SemidiscreteSolver(num_iterations=1, batch_size=BATCH, optimizer=optimiser, potential_ema=8 / steps)
        start = {"it": 0, "epsilon": 0.0, "g": zeros, "g_ema": zeros, "opt_state": optimiser.init(zeros)}
        state = SemidiscreteState(**start, losses=zeros[:1], grad_norms=zeros[:1], errors=zeros[:1])
        key = jax.random.key(0)
        return jax.lax.fori_loop(
            0, steps, lambda k, s: solver.step(jax.random.fold_in(key, k), s, problem), state
        ).g_ema

    makers = {
        "SGD": lambda rate, _: optax.sgd(lambda k: rate * len(support) / (k + 1.0) ** 0.5),
        "AdaGrad": lambda rate, _: optax.adagrad(rate * 10, 1e-9),
        "Adam": lambda rate, steps: optax.adam(lambda k: rate * (1 - k / steps)),
    }

    def solve(make, rate, rows):
        return np.asarray(run(make, rate, rows // BATCH, problem))

    return {f"{name} {rate}": partial(solve, makers[name], rate) for name in makers for rate in (0.003, 0.03, 0.3)}


def peer_time(support, runs, allowed):
    """Each setting gets a quarter of the seconds that are `allowed`, and the best gets them all."""
    rate = max(8 * BATCH / common.seconds(partial(solve, 8 * BATCH), 1) for solve in list(runs.values())[::3])

    def error(name, seconds):
        spent, potential = common.timed(partial(runs[name], int(rate * seconds)))
        return chi2_of(partial(with_numpy, support, potential), support, 20), spent

    best = min(runs, key=lambda name: error(name, allowed / 4)[0]) if len(runs) > 1 else next(iter(runs))
    chi2, spent = error(best, allowed)
    if chi2 > GOAL:
        return f"χ² is {chi2:.2g} after {spent:.3g} s ({best})"
    while (shorter := error(best, allowed := allowed / 1.4))[0] <= GOAL:
        spent = shorter[1]
    return f"{spent:.3g} s ({best})"


def small():
    def lines():
        for d in (2, 64, 256):
            seconds, rows = our_time(support := real_points(5000, d))
            peers = (
                peer_time(support, with_ott(support), 10 * seconds),
                peer_time(support, with_pot(support), 100 * seconds),
            )
            yield d, seconds, rows, *peers

    common.show("5,000 points, to χ² = 0.05", ["d", "Seconds", "Rows a point", "OTT-JAX", "POT"], lines())


def large():
    """The peers would take hours, so they are timed on a few rows."""

    def lines():
        for d in (2, 64, 256):
            seconds, rows = our_time(support := real_points(100_000, d))
            peers = (next(iter(make(support).values())) for make in (with_ott, with_pot))
            rates = [8 * BATCH / common.seconds(partial(solve, 8 * BATCH), 1) for solve in peers]
            yield d, seconds, rows, *(rows * len(support) / rate for rate in rates)

    header = ["d", "Seconds", "Rows a point", "OTT-JAX for as many rows", "POT for as many rows"]
    common.show("100,000 points, to χ² = 0.05", header, lines())


def accuracy():
    def line(name):
        support, random, cells = support_of(REAL[name](common.data("")), 5000), np.random.default_rng(2), [name]
        solver = streamot.SemiDiscreteOT(support, epsilon=0)
        for more in (25, 75, 300):
            solver.learn_many(random.normal(size=(more * 5000, support.shape[1])))
            cells.append(f"{chi2_of(solver.match_many, support, 100):.3f} ({solver.estimate().chi2:.3f})")
        return cells

    common.show(
        "χ² on fresh rows, and the solver's estimate", ["Support", "25 rows a point", "100", "400"], map(line, REAL)
    )


def words():
    """Beside POT on the same rows, from when there are too few for either."""
    support = support_of(word_vectors(), 10_000).astype(np.float32)

    def line(rows):
        (solver := streamot.SemiDiscreteOT(support, epsilon=0, cost="dot")).learn_many(
            np.random.default_rng(0).normal(size=(rows, support.shape[1]))
        )
        potentials = solver.potential, with_pot(support)["defaults"](rows)
        return rows, *(float(chi2_of(partial(with_numpy, support, each), support, 10)) for each in potentials)

    common.show("χ² on 10,000 word vectors", ["Rows", "streamot", "POT"], map(line, (1000, 10_000, 100_000, 300_000)))


def word_vectors():
    from safetensors.numpy import load_file

    return load_file(distribution("wordllama").locate_file("wordllama/weights/l2_supercat_256.safetensors"))[
        "embedding.weight"
    ]


def matching():
    from threadpoolctl import threadpool_limits

    def line(d):
        support, rows = real_points(100_000, d), np.random.default_rng(0).normal(size=(4096, d))
        solver = streamot.SemiDiscreteOT(support, epsilon=0, cost="dot")
        solver.learn_many(np.random.default_rng(1).normal(size=(100_000, d)))
        works = partial(solver.match_many, rows), partial(with_numpy, support, solver.potential, rows)
        assert np.mean(works[0]() == works[1]()) > (0.999 if d > 2 else 0.3), (
            "float32 alone is too coarse for the towns"
        )
        ours, theirs = common.in_turns(*works)
        narrow, out = rows[:1024].astype(np.float32), np.empty((1024, 20_000), np.float32)
        # BLAS threads spin for a while after a product, so our turn must last much longer than that.
        many = np.tile(rows, (32 if d == 2 else 1, 1))
        works, times = (partial(solver.match_many, many), partial(np.matmul, narrow, support[:20_000].T, out)), []
        for cores in (1, 2):
            common.use_cores(cores)
            with threadpool_limits(cores):
                times.append(common.in_turns(*works))
        common.use_cores(1)
        return d, len(rows) / ours, theirs / ours, len(rows) * support.size / ours / 1e9, *np.divide(*times).tolist()

    header = ["d", "Rows a second", "Faster than NumPy by", "10⁹ products a second", "A second core", "For NumPy"]
    common.show("match_many on 100,000 points", header, map(line, (2, 64, 256)))


def memory():
    count, d, rows = {"million": (10**6, 32, 300_000), "wide": (10**5, 768, 0)}[sys.argv[2]]
    random = np.random.default_rng(0)
    solver = streamot.SemiDiscreteOT(random.standard_normal((count, d), np.float32), epsilon=0)
    for _ in range(rows // 10_000):
        solver.learn_many(random.normal(size=(10_000, d)))
    solver.match_many(random.normal(size=(1000, d)))
    print(f"{count:,} points of {d} values in float32, {rows:,} rows learned: {common.peak_megabytes():,.0f} MB")


def memories():
    common.use_cores(2)
    for case in ("wide", "million"):
        subprocess.run([sys.executable, __file__, "memory", case], check=True)
    common.use_cores(1)


def routing():
    def line(country):
        rows, depots, quotas = orders(common.data(""), country, 40)

        def batches():
            return np.mean([pot.emd2([], quotas, cdist(part, depots)) for part in np.split(rows, 100)])

        def route():
            return streamot.Router(depots, quotas).route_many(rows)

        chosen, (ours, theirs) = route(), common.in_turns(route, batches)
        lead = np.cumsum(np.eye(40)[chosen] - quotas, axis=0).max()
        cost = np.linalg.norm(rows - depots[chosen], axis=1).mean() / batches()
        return country, len(rows) / ours, theirs / ours, float(lead), f"{cost:.3f}"

    header = ["Country", "Rows a second", "Faster than batches by", "Greatest lead", "Cost, to that of batches"]
    common.show("Routing to 40 depots", header, map(line, ["US", "BR", "JP"]))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, words, routing, matching, memories, small, large)}
    if sys.argv[1:2] == ["memory"]:
        sys.exit(memory())
    common.show_machine("pot", "ott-jax", "jax")
    for name in sys.argv[1:] or parts:
        parts[name]()
