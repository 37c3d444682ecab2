"""Warm starts, and the memory of what a Solution answers."""

import common
import numpy as np

import streamot


def changed(kind, random, *clouds):
    if kind == "Moved by 1% of a deviation":
        return [each + 0.01 * random.normal(size=each.shape) for each in clouds]
    kept = len(clouds[0]) * 99 // 100
    return [np.vstack([each[:kept], random.normal(each.mean(), each.std(), each[kept:].shape)]) for each in clouds]


def warm_starts():
    for kind in ("Moved by 1% of a deviation", "1% of them replaced"):
        cells = [kind]
        for d in (2, 10, 50):
            passes = []
            for random in map(np.random.default_rng, range(10)):
                x, y = random.normal(size=(2000, d)), random.normal(0.5, 1.2, (2000, d))
                earlier, now = streamot.solve_discrete(x, y), changed(kind, random, x, y)
                passes.append([streamot.solve_discrete(*now, init=init).passes for init in (earlier, None)])
            warm, cold = np.mean(passes, axis=0)
            cells.append(f"{warm:.1f} of {cold:.1f} ({warm / cold:.2f})")
        yield cells


def large():
    x, y = np.random.default_rng(0).normal(size=(2, 100_000, 8))
    seconds, solution = common.timed(lambda: streamot.solve_discrete(x, y + 1, tol=0.02))
    yield "solve_discrete, to 0.02", seconds, common.peak_megabytes()
    for name, ask in {"match": solution.match, "top(10)": lambda: solution.top(10)}.items():
        yield name, common.timed(ask)[0], common.peak_megabytes()


if __name__ == "__main__":
    common.show_machine()
    common.show("Passes from a warm start, and from a cold one", ["The points", "d = 2", "10", "50"], warm_starts())
    common.use_cores(2)
    common.show("100,000 × 100,000 points, d = 8", ["Step", "Seconds", "Peak MB of the process so far"], large())
