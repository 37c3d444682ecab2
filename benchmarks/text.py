"""Text and embeddings: delays, false alarms, the topics that are named, speed, and the peers.

EVIDENTLY_PYTHON and ALIBI_PYTHON name the Pythons that have the peers. An argument chooses one table.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import common
import numpy as np
import pandas as pd
from helpers import drifts
from texts import OFF_TOPIC, START, first_alarm, in_conversations, mixed, reformed, split, text_monitor

import streamot
from streamot.storage.model import core_of
from streamot.tables.text_models import embed

SEEDS, SHARES, NETWORK = range(9), (0.2, 0.05, 0.02), "Xenova/all-MiniLM-L6-v2"
#: The peers test each window of so many rows against the reference.
WINDOW = 500
# Each defines `alarms(rows)` for the `reference`. alibi-detect's is its usual 5% level over 100 permutations.
PEERS = {
    "EVIDENTLY_PYTHON": """
import pandas as pd
from evidently.legacy.metrics.data_drift.embedding_drift_methods import model
frame = lambda rows: pd.DataFrame(rows).rename(columns=str)
alarms = lambda rows: model()(frame(rows), frame(reference))[1]
""",
    "ALIBI_PYTHON": """
from alibi_detect.cd import MMDDrift
detector = MMDDrift(reference[:1000], backend="pytorch")
alarms = lambda rows: detector.predict(rows)["data"]["is_drift"]
""",
}
PEER_RUN = """
import sys, numpy as np
streams = dict(np.load(sys.argv[1]))
reference = streams.pop("reference")
{}
for rows in streams.values():
    print("found", *(int(alarms(rows[start : start + {window}])) for start in range(0, len(rows), {window})))
"""


def banking():
    return pd.read_parquet(common.data("banking77.parquet"))


def clinc(domains):
    rows = pd.read_parquet(common.data("clinc150.parquet"))
    return rows[rows.domain.isin(domains)]


def changes(stream, others, intent, seed):
    found = {f"{share:.0%} off topic": mixed(stream, others, share, seed) for share in SHARES}
    return found | {
        "8% more of one intent": mixed(stream, stream[stream.label == intent], 0.08, seed),
        "Cut at 30 characters": reformed(stream, lambda text: text.str[:30]),
        "In lower case": reformed(stream, lambda text: text.str.lower()),
    }


def delays():
    cases = {
        "banking77": (banking(), OFF_TOPIC, "passcode_forgotten", 5000),
        "clinc150: work, home, utility, small talk": (
            clinc(["work", "home", "utility", "small_talk"]),
            ["banking", "credit_cards"],
            "pto_request",
            4000,
        ),
        "clinc150: travel, kitchen, auto": (clinc(OFF_TOPIC), ["work", "meta"], "lost_luggage", 3000),
    }
    lines = []
    for name, (rows, domains, intent, size) in cases.items():
        found, alarms = [], 0
        for seed in SEEDS:
            reference, stream = split(rows, seed, size)
            monitor, streams = text_monitor(reference, seed), changes(stream, clinc(domains), intent, seed)
            found.append([first_alarm(monitor, each[["text"]])[1] for each in streams.values()])
            alarms += len(drifts(monitor.update_many(stream[["text"]])))
        lines.append([name, *np.median(found, axis=0).tolist(), f"{alarms} in {len(stream) * len(SEEDS):,}"])
    common.show("Median rows to the alarm", ["Reference", *streams, "False alarms"], lines)


def promise(every=5000):
    rows, lines = banking(), []
    vectors = embed(NETWORK, rows.text.tolist())
    kinds = {
        "Texts": lambda seed: rows.sample(frac=1, random_state=seed)[["text"]],
        "Conversations": lambda seed: in_conversations(rows, seed)[["text"]],
        "Embeddings from all-MiniLM-L6-v2": lambda seed: np.random.default_rng(seed).permutation(vectors),
    }
    for name, stream_of in kinds.items():
        alarms = 0
        for seed in SEEDS:
            text = None if isinstance(stream := stream_of(seed), np.ndarray) else ["text"]
            alarms += len(
                drifts(streamot.DriftMonitor(stream[:5000], every, seed, text=text).update_many(stream[5000:]))
            )
        lines.append([name, 5000, alarms, len(SEEDS) * (len(rows) - 5000) / every])
    for width, size in [
        (128, 1000),
        (128, 20_000),
        (384, 5000),
        (768, 1000),
        (768, 20_000),
        (3072, 1000),
        (3072, 5000),
    ]:
        alarms = 0
        for seed in range(3):
            random = np.random.default_rng(seed)
            monitor = streamot.DriftMonitor(random.normal(size=(size, width)), every, seed)
            alarms += sum(len(drifts(monitor.update_many(random.normal(size=(every, width))))) for _ in range(3))
        lines.append([f"{width:,} independent values", size, alarms, 9.0])
    common.show("False alarms", ["Stream", "Reference", "Alarms", "Promised"], lines)


def topics():
    """A topic is right if the surging intent is among the three commonest of its texts in the reference."""
    reference, stream = split(banking(), 0)
    monitor, right, intents = text_monitor(reference), 0, sorted(set(stream.label))
    [summary] = core_of(monitor).state.baseline.encoder.summaries
    found = summary.topics.transport(embed(None, reference.text.tolist()))[0]
    for seed, intent in enumerate(intents):
        event, _ = first_alarm(monitor, mixed(stream, stream[stream.label == intent], 0.15, seed)[["text"]])
        named = [
            place for place, name in enumerate(summary.names) if event and f"more about {name!r}" in event.changes[0]
        ]
        right += intent in reference.label[np.isin(found, named)].value_counts()[:3]
    common.show("Surges of one intent by 15% of the rows", ["Intents", "Right topic"], [[len(intents), right]])


def speed():
    reference, stream = split(banking(), 0)
    monitor, rows = text_monitor(reference), pd.concat([stream[["text"]]] * 12)
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder, "texts.csv"), index=False)
        seconds = common.seconds(lambda: streamot.run(path, monitor.clone(), Path(folder, "events.jsonl")), 2)
    common.show("From a CSV file to events", ["Texts a second"], [[len(rows) / seconds]])


def peers(seeds=3, rows=3000):
    """All get the default model's vectors of the same texts."""
    found = {name: [] for name in ("streamot", *(name for name in PEERS if os.environ.get(name)))}
    for seed in range(seeds):
        reference, stream = split(banking(), seed)
        streams = {"Nothing": stream} | changes(stream, clinc(OFF_TOPIC), "passcode_forgotten", seed)
        monitor, streams = text_monitor(reference, seed), {name: each[: START + rows] for name, each in streams.items()}
        found["streamot"].append([first_alarm(monitor, each[["text"]])[1] for each in streams.values()])
        texts = {"reference": reference} | {name: each[START:] for name, each in streams.items()}
        with tempfile.TemporaryDirectory() as folder:
            vectors = {name: embed(None, each.text.tolist()) for name, each in texts.items()}
            units = {name: each / np.linalg.norm(each, axis=1, keepdims=True) for name, each in vectors.items()}
            np.savez(path := Path(folder, "streams.npz"), **units)
            for name in list(found)[1:]:
                command = [os.environ[name], "-Wignore", "-c", PEER_RUN.format(PEERS[name], window=WINDOW), path]
                said = subprocess.check_output(command, text=True, env=os.environ | {"DO_NOT_TRACK": "1"})
                flags = [line.split()[1:] for line in said.splitlines() if line.startswith("found")]
                found[name].append([WINDOW * (each.index("1") + 1) if "1" in each else np.inf for each in flags])
    lines = [
        [name, *("; ".join(f"{delay:,.0f}" for delay in each) for each in np.transpose(own))]
        for name, own in found.items()
    ]
    common.show("Rows to the first alarm in each stream", ["Detector", *streams], lines)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    common.show_machine()
    for table in [globals()[name] for name in sys.argv[1:]] or (delays, promise, topics, speed, peers):
        table()
