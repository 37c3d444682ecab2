"""Models are read as their makers specify. benchmarks/text_models.py compares with the makers' own libraries."""

import json
import struct
from types import SimpleNamespace

import huggingface_hub
import numpy as np
import pytest
from safetensors.numpy import save_file

import streamot
from streamot import InputError
from streamot.tables import model_files, text_models
from streamot.tables.text_models import embed

WORDS = ["[UNK]", *(first + second for first in "abcdefgh" for second in "aeiou")]


def model(folder, config=None, **tensors):
    folder.mkdir(parents=True, exist_ok=True)
    words = {"type": "WordLevel", "vocab": {word: place for place, word in enumerate(WORDS)}, "unk_token": "[UNK]"}
    spec = {"version": "1.0", "added_tokens": [], "pre_tokenizer": {"type": "Whitespace"}, "model": words}
    (folder / "tokenizer.json").write_text(json.dumps(spec))
    (folder / "config.json").write_text(json.dumps(config or {}))
    save_file(tensors, folder / "model.safetensors")
    return str(folder)


def test_a_mapping_and_weights_count_and_unknown_tokens_do_not(tmp_path, random):
    table, mapping, weights = random.normal(size=(3, 4)), random.integers(3, size=len(WORDS)), random.random(len(WORDS))
    folder = model(tmp_path, {"max_length": 3}, embeddings=table, mapping=mapping, weights=weights)
    wanted = (table[mapping[[1, 2]]] * weights[[1, 2], None]).mean(axis=0)
    assert embed(folder, ["aa zz ae ai", "zz"]) == pytest.approx(np.array([wanted, np.zeros(4)]), abs=1e-6)


def test_bfloat16(tmp_path, random):
    table, folder = random.integers(-99, 99, (len(WORDS), 4)).astype(np.float32), model(tmp_path)
    data = (table.view(np.uint32) >> 16).astype("<u2").tobytes()
    header = json.dumps({"embeddings": {"dtype": "BF16", "shape": table.shape, "data_offsets": [0, len(data)]}})
    (tmp_path / "model.safetensors").write_bytes(struct.pack("<Q", len(header)) + header.encode() + data)
    assert embed(folder, ["ae"]).tolist() == [table[2].tolist()]


def test_what_does_not_fit_or_is_not_implemented_is_named(tmp_path):
    table = np.ones((3, 4))
    with pytest.raises(InputError, match="more tokens than"):
        embed(model(tmp_path / "short", embeddings=table), ["ha"])
    with pytest.raises(InputError, match="do not fit"):
        embed(model(tmp_path / "mapped", embeddings=table, mapping=np.arange(len(WORDS))), ["ha"])
    folder = model(tmp_path / "dense", embeddings=table)
    (tmp_path / "dense" / "modules.json").write_text('[{"type": "sentence_transformers.models.Dense", "path": "2"}]')
    with pytest.raises(InputError, match="a Dense module"):
        embed(folder, ["aa"])


@pytest.mark.slow
def test_a_networks_pooling_and_truncation(tmp_path):
    for name in ("tokenizer.json", "onnx/model.onnx"):
        (tmp_path / name.rpartition("/")[2]).symlink_to(
            huggingface_hub.hf_hub_download("Xenova/all-MiniLM-L6-v2", name)
        )
    (tmp_path / "1").mkdir()
    (tmp_path / "1" / "config.json").write_text('{"pooling_mode_max_tokens": true, "pooling_mode_mean_tokens": true}')
    (tmp_path / "modules.json").write_text('[{"type": "sentence_transformers.models.Pooling", "path": "1"}]')
    (tmp_path / "sentence_bert_config.json").write_text('{"max_seq_length": 4}')
    [[largest, mean]] = embed(str(tmp_path), ["good morning to you"]).reshape(1, 2, -1)
    assert mean == pytest.approx(embed(str(tmp_path), ["good morning"], None)[0], abs=1e-5) and (largest > mean).all()


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """Each revision is a folder. A file counts as cached once it has been `fetched`."""
    state = SimpleNamespace(latest="one", is_up=True, broken=None, fetched=[], names=None)

    def info(place, revision, timeout):
        if not state.is_up:
            raise ConnectionError("no network")
        names = state.names or [each.name for each in (tmp_path / state.latest).iterdir()]
        return SimpleNamespace(siblings=[SimpleNamespace(rfilename=name) for name in names])

    def download(place, name, revision):
        if name == state.broken:
            raise ConnectionError("connection reset")
        state.fetched.append(path := str(tmp_path / (revision or state.latest) / name))
        return path

    def cached(place, name, revision):
        return path if (path := str(tmp_path / (revision or state.latest) / name)) in state.fetched else None

    def restart():
        model_files.model_folder.cache_clear(), text_models._loaded.cache_clear()  # noqa: SLF001

    for name, function in (("model_info", info), ("hf_hub_download", download), ("try_to_load_from_cache", cached)):
        monkeypatch.setattr(huggingface_hub, name, function)
    state.restart = restart
    yield state
    restart()


def test_a_profile_keeps_its_revision_and_needs_no_network(hub, tmp_path, random):
    for revision in ("one", "two"):
        model(tmp_path / revision, embeddings=random.normal(size=(len(WORDS), 8)))
    rows = {"text": [" ".join(random.choice(WORDS[1:], 5)) for _ in range(700)]}
    hub.broken = "config.json"
    with pytest.raises(InputError, match="download failed: connection reset"):
        streamot.DriftMonitor(rows, text=["text"], text_model="some/model")
    hub.broken = None
    stored = streamot.to_bytes(streamot.DriftMonitor(rows, seed=0, text=["text"], text_model="some/model"))
    for hub.latest, hub.is_up in (("one", False), ("two", True)):
        hub.restart()
        assert streamot.from_bytes(stored).update_many(rows) == []
    assert not any("two" in each for each in hub.fetched)


def test_a_networks_second_file_is_fetched(hub, tmp_path):
    hub.names = [
        "tokenizer.json",
        "onnx/model.onnx",
        "onnx/model.onnx_data",
        "onnx/model_int8.onnx",
        "model.safetensors",
    ]
    assert model_files.model_folder("some/model", None, True, False) == tmp_path / "one"
    assert [each.partition("one/")[2] for each in hub.fetched] == [hub.names[0], hub.names[2], hub.names[1]]
