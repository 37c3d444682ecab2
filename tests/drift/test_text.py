"""Texts: their topics and their form, the model that reads them, and what is kept of them."""

import json
import sys
import zlib

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import drifts
from texts import OFF_TOPIC, START, first_alarm, in_conversations, mixed, reformed, split, text_monitor

import streamot
from streamot import DriftMonitor, InputError
from streamot.storage.model import core_of
from streamot.tables import text_models

pytestmark = [pytest.mark.filterwarnings("ignore::streamot.StreamotWarning"), pytest.mark.xdist_group("text")]
SEEDS = range(3)


@pytest.fixture(scope="module")
def banking(data):
    return pd.read_parquet(data / "banking77.parquet")


@pytest.fixture(scope="module")
def off_topic(data):
    rows = pd.read_parquet(data / "clinc150.parquet")
    return rows[rows.domain.isin(OFF_TOPIC)][["text"]]


@pytest.fixture(scope="module")
def fitted(banking):
    """For each seed, a monitor and the rows that it has not seen."""
    return [(text_monitor(pair[0], seed), pair[1]) for seed in SEEDS for pair in [split(banking, seed)]]


def hashed(texts):
    """A model of the user's own."""
    vectors = np.zeros((len(texts), 64))
    for row, text in enumerate(texts):
        for word in text.lower().split():
            vectors[row, zlib.crc32(word.encode()) % 64] += 1
    return vectors


@pytest.mark.slow
def test_a_twentieth_off_topic_is_seen_and_named(fitted, off_topic):
    found = [first_alarm(monitor, mixed(rows, off_topic, 0.05, 0)[["text"]]) for monitor, rows in fitted]
    assert np.median([delay for _, delay in found]) < 600
    assert all(event.columns == ["text"] and "unlike any in the reference" in event.changes[0] for event, _ in found)


def test_a_surge_of_one_intent_is_told_by_its_words(fitted):
    for monitor, rows in fitted:
        event, delay = first_alarm(monitor, mixed(rows, rows[rows.label.str.contains("passcode")], 0.08, 0)[["text"]])
        assert delay < 1000 and "more about" in event.changes[0] and "pass" in event.changes[0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text.str[:30], "length"),
        (lambda text: text.str.lower(), "capitals"),
        (lambda text: text.str[:0], "blanks"),
        (lambda text: "моя карта не пришла " + text.str.len().astype(str), "text"),
    ],
)
def test_a_change_of_form_is_seen_at_once(fitted, change, words):
    monitor, rows = fitted[0]
    event, delay = first_alarm(monitor, reformed(rows, change)[["text"]])
    assert delay <= 32 and event.columns == ["text"] and words in " ".join(event.changes)


@pytest.mark.slow
def test_false_alarms_on_texts_and_on_conversations_are_within_twice_the_promise(banking):
    for order in (lambda rows, seed: rows.sample(frac=1, random_state=seed), in_conversations):
        alarms = 0
        for seed in SEEDS:
            rows = order(banking, seed)[["text"]]
            alarms += len(drifts(text_monitor(rows[:5000], seed, false_alarm_every=4000).update_many(rows[5000:])))
        assert alarms <= 2 * len(SEEDS) * (len(banking) - 5000) / 4000


def test_any_batching_and_a_restart_give_the_same_events(fitted, off_topic):
    monitor, rows = fitted[0]
    rows = mixed(rows, off_topic, 0.2, 0)[["text"]][: START + 200]
    whole, running, found = monitor.clone().update_many(rows), monitor.clone(), []
    for start in range(0, START, 125):
        found += running.update_many(rows[start : start + 125])
    running = streamot.from_bytes(streamot.to_bytes(running))
    found += filter(None, map(running.update, rows[START:].to_dict("records")))
    assert found == whole != []


def test_odd_texts_are_read(fitted):
    monitor = fitted[0][0].clone()
    monitor.update_many({"text": ["", None, "   ", "x" * 3_000_000, "支付失败了", "🙂🙂", "a\0b", "<script>"] * 4})
    assert monitor.n == 32 and monitor.in_drift and np.isfinite(monitor.distance)
    with pytest.raises(InputError, match="wanted text"):
        monitor.update_many(pa.table({"text": [[1.0, 2.0]]}))
    monitor.update_many({"text": ["half a pair: \ud800", "sound"]})
    monitor.update_many(pa.table({"text": [b"not UTF-8: \xff\xfe", b"sound"]}))
    assert monitor.n == 36


@pytest.mark.slow
def test_whole_texts_are_kept_only_on_request(banking, off_topic, tmp_path):
    reference, rows = split(banking, 0, 1500)
    secret = "my <b>gerbil</b> swallowed a harmonica"
    rows = mixed(rows, pd.DataFrame({"text": [secret]}), 0.3, 0)[["text"]][:900]
    for examples in (False, True):
        monitor = text_monitor(reference, text_examples=examples)
        said = json.dumps([event.to_dict() for event in monitor.update_many(rows)])
        streamot.write_report(monitor, tmp_path / "page.html")
        page, stored = (tmp_path / "page.html").read_text(), streamot.to_bytes(monitor)
        assert "The topics of text" in page and "<b>gerbil" not in page
        assert ["gerbil" in said, "gerbil" in page, b"gerbil" in stored] == [examples] * 3
        assert any(text.encode() in stored for text in reference.text if len(text) > 25) == examples


@pytest.mark.slow
def test_a_profile_refuses_another_model(banking):
    rows = banking.sample(1200, random_state=0)
    stored = streamot.to_bytes(text_monitor(rows, text_model=hashed))
    assert streamot.from_bytes(stored, text_model=hashed).update_many(rows[["text"]][:100]) == []
    with pytest.raises(InputError, match="pass that again as text_model"):
        streamot.from_bytes(stored)
    for other in (lambda texts: hashed(texts)[:, ::-1], text_models.DEFAULT):
        with pytest.raises(InputError, match="read with the function hashed"):
            streamot.from_bytes(stored, text_model=other)


@pytest.mark.slow
def test_a_network_gives_the_vectors_of_its_model():
    """The cosines are those of the example that Sentence Transformers publishes for this model."""
    texts = ["The weather is lovely today.", "It's so sunny outside!", "He drove to the stadium."]
    vectors = text_models.embed("Xenova/all-MiniLM-L6-v2", texts)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    assert (vectors @ vectors.T)[np.triu_indices(3, 1)] == pytest.approx([0.666, 0.1046, 0.1411], abs=2e-3)


def test_what_is_missing_is_named(banking, monkeypatch, tmp_path):
    rows = banking.sample(600, random_state=0).assign(x=np.sin(np.arange(600)))
    assert "--text" in DriftMonitor(rows[["text", "x"]]).notices[0]
    with pytest.raises(InputError, match=r"found no tokenizer\.json"):
        text_monitor(rows, text_model=tmp_path)
    with pytest.raises(InputError, match="too few to show topics"):
        DriftMonitor({"text": ["yes please", "no thanks"] * 200}, text=["text"])
    monkeypatch.setitem(sys.modules, "tokenizers", None)
    with pytest.raises((InputError, ImportError), match=r"streamot\[text\]"):
        text_monitor(rows, text_model="any/other")


@pytest.mark.slow
def test_keys_share_the_topics(banking, off_topic):
    reference, rows = split(banking, 0, 2000)
    monitor = streamot.KeyedMonitor("k", reference[["text"]], text=["text"], seed=0)
    rows = rows[["text"]][:2000].assign(k=np.arange(2000) % 20)
    rows.loc[rows.k == 3, "text"] = off_topic.text.sample(100, random_state=0).to_numpy()
    assert {event.key for event in drifts(monitor.update_many(rows))} == {"3"}
    assert len({id(core_of(each).state.baseline) for each in monitor.monitors.values()}) == 1


@pytest.mark.slow
def test_the_commands_take_text(banking, cli, tmp_path):
    reference, rows = split(banking, 0, 3000)
    surge = mixed(rows[:3000], rows[rows.label.str.contains("passcode")], 0.2, 0)
    for name, each in {"good": reference, "same": rows[:3000], "surge": surge}.items():
        each[["text"]].to_csv(tmp_path / f"{name}.csv", index=False)
    assert cli("fit", tmp_path / "good.csv", "-o", tmp_path / "profile", "--text", "text").status == 0
    assert "pass" in cli("monitor", tmp_path / "surge.csv", "--reference", tmp_path / "profile").events[0]["changes"][0]
    same, changed = (
        cli("compare", tmp_path / "good.csv", tmp_path / f"{name}.csv", "--text", "text").summary
        for name in ("same", "surge")
    )
    assert not same["differs"] and changed["differs"]
    assert "pass" in json.dumps(changed).split("gained: ")[1].split("lost: ")[0]
