"""Our vectors against those of model2vec and Sentence Transformers, which SENTENCE_PYTHON must have.

That Python builds the models from all-MiniLM-L6-v2, and saves each with its makers' vectors of some texts.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import common
import numpy as np

from streamot.tables.text_models import embed

TEXTS = ["The parcel has not arrived.", "Wie spät ist es?", "a ☃ b 🜁", "RESET my password, please. " * 150, "x"]
BUILD = """
import json, shutil, sys, numpy as np, torch
from pathlib import Path
from huggingface_hub import hf_hub_download
from model2vec import StaticModel
from safetensors.torch import save_file
from sentence_transformers import SentenceTransformer, models
from tokenizers import Tokenizer
out, texts, random = Path(sys.argv[1]), json.loads(sys.argv[2]), np.random.default_rng(0)
NAME, NETWORK = "sentence-transformers/all-MiniLM-L6-v2", hf_hub_download("Xenova/all-MiniLM-L6-v2", "onnx/model.onnx")
tokenizer = lambda: Tokenizer.from_file(hf_hub_download(NAME, "tokenizer.json"))
size = tokenizer().get_vocab_size()
table = lambda rows: random.normal(size=(rows, 16)).astype(np.float32)
mapped = {"token_mapping": random.integers(50, size=size), "weights": random.random(size).astype(np.float32)}
for name, rows, options in [
    ("Model2Vec", size, {"normalize": False}),
    ("Model2Vec, mapping and weights", 50, mapped | {"normalize": False}),
    ("Model2Vec, normalised, 20 tokens", 50, mapped | {"normalize": True, "max_length": 20}),
]:
    StaticModel(table(rows), tokenizer(), **options).save_pretrained(out / name)
    np.save(out / name / "wanted.npy", StaticModel.from_pretrained(out / name).encode(texts))
weights = torch.tensor(table(size)).bfloat16()
static = SentenceTransformer(modules=[models.StaticEmbedding(tokenizer(), weights.float())])
static.save(str(folder := out / "Static embedding in bfloat16"))
save_file({"embedding.weight": weights}, folder / "model.safetensors")
np.save(folder / "wanted.npy", static.encode(texts))
for mode in ["its own", "cls", "max", "mean", "mean_sqrt_len_tokens", "weightedmean", "lasttoken"]:
    model = SentenceTransformer(NAME)
    if mode != "its own":
        model = SentenceTransformer(modules=[model[0], models.Pooling(384, pooling_mode=mode)])
        model.max_seq_length = 24
    model.save(str(folder := out / f"Network, {mode} pooling"), create_model_card=False)
    shutil.copy(NETWORK, folder / "model.onnx")
    np.save(folder / "wanted.npy", model.encode(texts))
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as out:
        command = [os.environ["SENTENCE_PYTHON"], "-c", BUILD, out, json.dumps(TEXTS)]
        subprocess.run(command, env=os.environ | {"HF_HUB_DISABLE_TELEMETRY": "1"}, check=True)
        gaps = {
            each.name: np.abs(embed(str(each), TEXTS) - np.load(each / "wanted.npy")).max()
            for each in sorted(Path(out).iterdir())
        }
    common.show("Text models", ["Model", "Largest difference"], [(name, f"{gap:.0e}") for name, gap in gaps.items()])
