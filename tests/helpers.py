import doctest
import io
import json
import threading
import time
import urllib.request
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pyarrow as pa
import pyarrow.csv
from prometheus_client.parser import text_string_to_metric_families
from scipy import signal, special, stats
from scipy.spatial.distance import cdist

import streamot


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


def numbered(start, end):
    return [{"n": n} for n in range(start, end)]


def numbers(source, **options):
    return [n for part in streamot.read(source, **{"follow": False} | options) for n in part["n"].to_pylist()]


def read_more(source, seen, count):
    """Read until `seen` has `count` numbers."""

    def enough():
        if part := source.read(500, 0.1):
            seen.extend(part["n"].to_pylist())
        return len(seen) >= count

    wait_until(enough)


def as_arrow(rows, writer=pa.ipc.new_stream):
    with writer(out := io.BytesIO(), rows.schema) as stream:
        stream.write_table(rows)
    return out.getvalue()


@contextmanager
def serving(answer):
    """The address of an HTTP server on loopback. `answer` takes a request, and gives a status, a body and headers."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, body, *headers = answer(self)
            self.send_response(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

        def do_POST(self):
            self.do_GET()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def scrape(port):
    """Each sample's value, by its name and labels; none while nothing listens."""
    try:
        page = urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics").read().decode()
    except OSError:
        return {}
    samples = (sample for family in text_string_to_metric_families(page) for sample in family.samples)
    return {(each.name, *each.labels.values()) if each.labels else each.name: each.value for each in samples}


def without_origins(events):
    """With examples that do not say which file they are from."""
    return [
        each | {"examples": [{name: row[name] for name in ("row", "values")} for row in each["examples"]]}
        if "examples" in each
        else each
        for each in events
    ]


def run_doctests(thing, **names):
    """Run the examples in the docstrings of a function, or of a class and its methods."""
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(thing, extraglobs=names):
        runner.run(test)
    assert runner.tries and not runner.failures


def most_by_chance(expected):
    """The count of rare events, such as false alarms, that chance exceeds less than once in 100 runs."""
    return stats.poisson.ppf(0.99, expected)


def fewest_by_chance(trials, rate):
    """The count of successes that chance falls short of less than once in 100 runs."""
    return stats.binom.ppf(0.01, trials, rate)
