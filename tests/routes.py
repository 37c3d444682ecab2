"""`streamot route` from one Kafka topic to another, with and without crashes."""

import subprocess
import time

import numpy as np
from conftest import COMMAND
from helpers import table, wait_until, write_csv

import streamot
from streamot.storage.store import checkpoint_files

_PARTITIONS, _DEPOTS = 3, 10


def route_through_kills(broker, folder, kills, rows):
    """The routed rows of an unbroken run and of one that is killed, by their ids; and the rows by the last kill."""
    random, source, state = np.random.default_rng(0), broker.topic(_PARTITIONS), folder / "state"
    orders = table(random.normal(np.linspace(-1, 1, rows)[:, None], 1, (rows, 2))).append_column("id", [range(rows)])
    broker.send(source, orders.to_pylist(), lambda i: i % _PARTITIONS)
    depots = write_csv(folder / "depots.csv", random.normal(size=(_DEPOTS, 2)))
    outputs = [broker.url(broker.topic(_PARTITIONS)) for _ in range(2)]
    route = [*COMMAND, "route", f"{broker.url(source)}?end=now&group=none", "--support", depots, "-o"]
    subprocess.run([*route, outputs[0]], check=True, capture_output=True)

    command = [*route, outputs[1], "--checkpoint", state, "--checkpoint-rows", "200"]
    for _ in range(kills):
        before = checkpoint_files(state)[-1:]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            # One checkpoint is written at the start, so the second shows that rows were read.
            wait_until(lambda before=before: checkpoint_files(state)[-2:-1] > before or process.poll() is not None)
            time.sleep(random.uniform(0, 0.1))
            process.kill()
    reached = streamot.load(state).loads.sum()
    subprocess.run(command, check=True, capture_output=True)
    found = ([row for part in streamot.read(url, follow=False) for row in part.to_pylist()] for url in outputs)
    return *(sorted(each, key=lambda row: row["id"]) for each in found), int(reached)
