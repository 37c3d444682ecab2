"""ContinuousOT on pairs of real tables, against POT, and beside a reservoir of 4,000 rows with solve_discrete."""

import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import common
import numpy as np
import pairs

import streamot

ROWS, RESERVOIR, SEEDS = 200_000, 4000, range(5)
INDEPENDENT = ["segments", "tumours", "digits", "census"]


def cases():
    tables = {name: make() for name, make in pairs.SHIPPED.items()}
    if folder := os.environ.get("STREAMOT_DATA"):
        tables |= {name: tuple(make(Path(folder))) for name, make in pairs.PUBLIC.items()}
    yield from ((name, pairs.whole(*sets)) for name, sets in tables.items())
    yield from ((f"{name}, by column", pairs.column_by_column(*tables[name])) for name in INDEPENDENT if name in tables)


def by_reservoir(x, y, epsilon):
    """The rows are drawn independently, so the first ones are an even sample."""
    x, y = x[:RESERVOIR], y[:RESERVOIR]
    cross, *owns = (streamot.solve_discrete(a, b, epsilon=epsilon, tol=0.01).value for a, b in ((x, y), (x, x), (y, y)))
    return cross - sum(owns) / 2


def runs(pair, epsilon, truth):
    """For each seed: the divergence's error, its standard error, whether it converged, the map's error and CPU time."""
    value, rows, images, spread = truth
    for seed in SEEDS:
        x, y = pair.sample(np.random.default_rng(seed), ROWS)
        solver, start = streamot.ContinuousOT(epsilon, seed=seed, debias=True), time.process_time()
        solver.learn_many(x, y)
        found, seconds = solver.divergence(), time.process_time() - start
        moved = solver.transform_many(np.pad(rows, [(0, 0), (0, x.shape[1] - rows.shape[1])]))[:, : rows.shape[1]]
        off = np.sqrt(np.square(moved - images).sum(axis=1).mean()) / spread
        yield found.value / value - 1, found.stderr / value, found.converged, off, seconds


def lines(case):
    warnings.simplefilter("ignore")
    name, pair = case
    truths, found = {share: pair.truth(share * pair.epsilon) for share in (1, 0.1)}, []
    samples = (pair.sample(np.random.default_rng(seed), RESERVOIR) for seed in SEEDS)
    rival = _rms([by_reservoir(x, y, pair.epsilon) / truths[1][0] - 1 for x, y in samples])
    for label, stream in [(name, pair), (f"{name}, blurred", pair.blurred())][: 2 if len(pair.blocks) == 1 else 1]:
        usual, small = (np.array(list(runs(stream, share * pair.epsilon, truth))) for share, truth in truths.items())
        cells = [_rms(usual[:, 0]), _rms(usual[:, 1]), _count(usual), f"{np.median(usual[:, 3]):.1%}", rival]
        found.append(
            ([label, *cells, _rms(small[:, 0]), _count(small), f"{np.median(usual[:, 4]):.1f}"], [*usual, *small])
        )
    return found


def _rms(shares):
    return f"{np.sqrt(np.mean(np.square(shares))):.1%}"


def _count(results):
    return int(results[:, 2].sum())


if __name__ == "__main__":
    common.use_cores(None)
    os.environ["STREAMOT_THREADS"] = "1"
    with ProcessPoolExecutor() as pool:
        table, results = zip(*(line for each in pool.map(lines, cases()) for line in each), strict=True)
    header = [
        "Pair",
        "Error",
        "Standard error",
        "Converged",
        "Map",
        "Reservoir",
        "Error at ε/10",
        "Converged",
        "CPU, s",
    ]
    common.show(f"The divergence after {ROWS:,} rows a side, over {len(SEEDS)} seeds", header, table)
    errors, stderrs, converged = np.concatenate(results).T[:3]
    wrong = (converged > 0) & (np.abs(errors) > np.maximum(0.1, 3 * stderrs))
    print(f"\nWithin two standard errors: {np.mean(np.abs(errors) < 2 * stderrs):.0%} of {len(errors)} runs.")
    print(f"Converged, but over 10% and three standard errors off: {wrong.sum()}.")
