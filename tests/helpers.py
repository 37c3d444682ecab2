import time

import numpy as np
import pyarrow as pa
import pyarrow.csv
from scipy import signal, special
from scipy.spatial.distance import cdist


def ar1(random, rows, columns, coefficient):
    noise = random.normal(size=(rows + 500, columns)) * np.sqrt(1 - coefficient**2)
    return signal.lfilter([1], [1, -coefficient], noise, axis=0)[500:]


def table(matrix, names="abcdefghijklmnopqrstuvwxyz"):
    return pa.table(dict(zip(names, matrix.T, strict=False)))


def write_csv(path, matrix):
    rows = table(np.round(matrix, 5))
    with open(path, "wb") as file:
        # Older versions of Arrow always quote a header.
        file.write(",".join(rows.column_names).encode() + b"\n")
        pyarrow.csv.write_csv(rows, file, pyarrow.csv.WriteOptions(include_header=False))
    return path


def true_marginal_error(potential, rows, support, epsilon):
    received = sum(
        special.softmax((potential - cdist(part, support, "sqeuclidean")) / epsilon, axis=1).sum(axis=0)
        for part in np.array_split(rows, len(rows) // 5000 + 1)
    )
    return np.abs(received / len(rows) - 1 / len(support)).sum()


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)
    return result


def drifts(events):
    return [event for event in events if event.kind == "drift"]
