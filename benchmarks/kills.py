"""A run on Kafka through 200 SIGKILLs and 5 restarts of the broker, beside one that nothing disturbs."""

import json
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import common
import numpy as np
from broker import Broker
from helpers import table

import streamot
from streamot.storage.store import checkpoint_files

KILLS, RESTARTS, ROWS, PARTITIONS = 200, 5, 2_000_000, 4
#: Seconds within which a process that has begun to read is killed.
READING = 0.08


def fill(broker, random):
    """Partitions are keyed by customers who differ, so a wrong order is drift. Column b truly moves ten times."""
    customers, topic = random.integers(PARTITIONS, size=ROWS), broker.topic(PARTITIONS)
    rows = random.normal(size=(ROWS, 2)) + np.column_stack([3 * customers, np.arange(ROWS) // (ROWS // 20) % 2])
    broker.send(topic, table(rows.round(3)).to_pylist(), lambda i: int(customers[i]))
    url = broker.url(topic)
    return [sys.executable, "-m", "streamot", "monitor", f"{url}?end=now", "--reference", f"{url}?end=5000"]


def until_it_has_read(process, folder):
    """One checkpoint is written at the start, so the second shows that rows were read."""
    before = checkpoint_files(folder)[-1:]
    while checkpoint_files(folder)[-2:-1] <= before:
        if process.poll() is not None:
            raise RuntimeError(f"the run ended early, with status {process.returncode}")
        time.sleep(0.002)


def disturb(broker, command, folder, random):
    """Kill every other process while it reads, and the rest at any moment of their start."""
    starting = 0
    for kill in range(KILLS):
        process, start = (
            subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL),
            time.monotonic(),
        )
        if kill % 2:
            time.sleep(random.uniform(0, starting))
        else:
            until_it_has_read(process, folder)
            starting = time.monotonic() - start
            if kill % (KILLS // RESTARTS) == KILLS // RESTARTS // 4 * 2:
                restart_under(broker, process, folder)
            time.sleep(random.uniform(0, READING))
        process.kill()
        process.wait()


def restart_under(broker, process, folder):
    """The process uses up what it had fetched, waits, and is seen to go on."""
    broker.stop(signal.SIGKILL)
    time.sleep(3)
    broker.start()
    until_it_has_read(process, folder)


def lines(text):
    return [json.loads(line) for line in text.splitlines()]


if __name__ == "__main__":
    common.use_cores(None)
    with tempfile.TemporaryDirectory() as folder, Broker(folder) as broker:
        random, saved, file, alerts = (
            np.random.default_rng(0),
            Path(folder, "saved"),
            Path(folder, "events"),
            broker.topic(),
        )
        command = fill(broker, random)
        *events, summary = lines(subprocess.check_output(command, text=True))
        command += ["--checkpoint", saved, "--checkpoint-rows", "500", "--events", file, "--events", broker.url(alerts)]
        disturb(broker, command, saved, random)
        reached, last = streamot.load(saved).n, lines(subprocess.check_output(command, text=True))[-1]
        sent = [row for part in streamot.read(broker.url(alerts), follow=False) for row in part.to_pylist()]
        distinct = list({row.pop("id"): row for row in sent}.values())
        results = [
            ("Unbroken", summary["rows"], len(events), "", "", ""),
            ("Disturbed", last["rows"], len(kept := lines(file.read_text())), len(distinct), len(sent), reached),
        ]
    header = ["Run", "Rows", "Events", "Distinct on the topic", "Sent to it", "Rows read by the last kill"]
    common.show(f"{KILLS} SIGKILLs and {RESTARTS} restarts of the broker", header, results)
    if not (last == summary and kept == distinct == events):
        sys.exit("The disturbed run differs from the unbroken one.")
    print("\nThe summaries and the events are the same.")
