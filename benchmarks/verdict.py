"""The verdict between two streams: its false positives on real tables, and its power beside permutation tests."""

import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import common
import numpy as np
from halvings import differs, false_verdicts, table
from scipy.spatial.distance import cdist

DATA = common.data("")
ROWS, TRIALS, PERMUTATIONS = 500, 100, 299


def permutation_tests(random, x, y):
    """Whether MMD, with a Gaussian kernel of the median width, and the energy distance reject at 1%."""
    distances = cdist(both := np.vstack([x, y]), both).astype(np.float32)
    signs = np.repeat(np.float32([1, -1]), len(x))
    signs = np.column_stack([signs, *(random.permutation(signs) for _ in range(PERMUTATIONS))])
    for kernel in (np.exp(-np.square(distances / np.median(distances)) / 2), -distances):
        scores = (signs * (kernel @ signs)).sum(axis=0)
        yield np.mean(scores >= scores[0]) <= 0.01


def real(name):
    rows = table(DATA, name)[0].select_dtypes("number").dropna().to_numpy(float)
    rows = rows[:, rows.std(axis=0) > 0]
    return (rows - rows.mean(axis=0)) / rows.std(axis=0)


def first_column(change):
    return lambda random, rows: np.column_stack([change(random, rows[:, 0]), rows[:, 1:]])


def unrelated(random, rows):
    """The first column is shuffled in half of the rows."""
    return np.column_stack(
        [np.append(random.permutation(rows[::2, 0]), rows[1::2, 0]), np.vstack([rows[::2], rows[1::2]])[:, 1:]]
    )


CHANGES = {
    "none": lambda random, rows: rows,
    "one column + 0.25": first_column(lambda random, values: values + 0.25),
    "all columns + 0.07": lambda random, rows: rows + 0.07,
    "one column × 1.25": first_column(lambda random, values: values * 1.25),
    "all columns × 1.07": lambda random, rows: rows * 1.07,
    "3% of one column + 4": first_column(lambda random, values: values + 4 * (random.random(len(values)) < 0.03)),
    "half of one column shuffled": unrelated,
}
SETS = ["normal", "flights", "census", "air"]


def lines(name):
    warnings.simplefilter("ignore")
    random = np.random.default_rng(0)
    pool, found = random.normal(size=(100_000, 8)) if name == "normal" else real(name), []
    for title, change in CHANGES.items():
        rejections = np.zeros(3, int)
        for _ in range(TRIALS):
            x, y = np.split(pool[random.choice(len(pool), 2 * ROWS, replace=len(pool) < 2 * ROWS)], 2)
            y = random.permutation(change(random, y))
            rejections += [differs(x, y), *permutation_tests(random, x, y)]
        found.append((name, title, *rejections))
    return found


def halvings(seed):
    warnings.simplefilter("ignore")
    return list(false_verdicts(DATA, 200, seed))


if __name__ == "__main__":
    common.use_cores(None)
    with ProcessPoolExecutor() as pool:
        wrong = [Counter(f"{name}, {way}" for name, way, said in each if said) for each in pool.map(halvings, range(4))]
        rows = [(seed, each.total(), "; ".join(each)) for seed, each in enumerate(wrong)]
        common.show("Halvings that differ, of 200", ["Seed", "Count", "Where"], rows)
        rows = [line for each in pool.map(lines, SETS) for line in each]
        common.show(f"Rejections in {TRIALS}", ["Rows", "Change", "streamot", "MMD", "Energy"], rows)
