"""Models that turn texts into vectors: a table of tokens, a network in ONNX, or the user's function."""

import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ..errors import InputError, warn
from ..extras import import_extra
from ..kernels.jit import Array

Embed: TypeAlias = Callable[[list[str]], Array]
#: What a user may choose: nothing, a name on Hugging Face, a folder, or a function.
TextModel: TypeAlias = str | Callable[[list[str]], Any] | None

#: The default is this model's table of tokens, without its network, which is a hundred times slower.
DEFAULT = "sentence-transformers/all-MiniLM-L6-v2"
_MOST_TOKENS = 256
#: Tables that were trained to be averaged, by the names that Model2Vec and Sentence Transformers give them.
_STATIC = ("embeddings", "embedding.weight")
_FIRST_LAYER = "embeddings.word_embeddings.weight"
#: A network takes about so many tokens at once.
_TOKENS_AT_ONCE = 4096


def checked_model(model: Any) -> TextModel:
    if not (model is None or callable(model) or isinstance(model, str | os.PathLike)):
        raise InputError(f"text_model must be a model's name, a folder or a function, got {type(model).__name__}")
    return os.fspath(model) if isinstance(model, os.PathLike) else model


def model_name(model: TextModel) -> str:
    if callable(model):
        return f"the function {getattr(model, '__name__', type(model).__name__)}"
    return model or f"the tokens of {DEFAULT}"


def embed(model: TextModel, texts: list[str]) -> Array:
    if not callable(model):
        return _loaded(model)(texts)
    try:
        vectors = np.asarray(model(texts), np.float32)
    except (TypeError, ValueError) as error:
        raise InputError(f"text_model must turn a list of texts into a vector for each: {error}") from error
    if vectors.ndim != 2 or len(vectors) != len(texts):
        raise InputError(
            f"text_model must give a vector for each text, and gave shape {vectors.shape} for {len(texts)}"
        )
    return vectors


@cache
def _loaded(name: str | None) -> Embed:
    tokenizers = import_extra("tokenizers", "text", "text")
    place = name or DEFAULT
    if not (path := _file(place, "tokenizer.json")):
        raise InputError(f"cannot get the text model {place!r}: found no tokenizer.json in a folder or on Hugging Face")
    options = {"padding": None, "truncation": tokenizers.Truncation(_MOST_TOKENS)}
    encode = partial(tokenizers.Tokenizer.from_file(path).compile().encode_batch, **options)
    table, is_static = _table(weights) if (weights := _file(place, "model.safetensors")) else (None, False)
    if name and not is_static and (network := _file(place, "onnx/model.onnx") or _file(place, "model.onnx")):
        runtime = import_extra("onnxruntime", "text", "a text model in ONNX")
        runtime.disable_telemetry_events()
        return partial(_by_network, encode, runtime.InferenceSession(network, providers=["CPUExecutionProvider"]))
    if table is None:
        raise InputError(
            f"the text model {place!r} has neither a model.onnx nor a table of tokens in model.safetensors"
        )
    if name and not is_static:
        warn(f"the text model {place!r} has no model.onnx, so only its table of tokens is used")
    return partial(_by_table, encode, table)


def _file(place: str, name: str) -> str | None:
    """A copy that is here already is used without asking, so that a restart needs no network."""
    if os.path.isdir(place):
        return str(path) if (path := Path(place, name)).is_file() else None
    hub = import_extra("huggingface_hub", "text", "a text model from Hugging Face")
    if isinstance(kept := hub.try_to_load_from_cache(place, name) if place.count("/") == 1 else None, str):
        return kept
    try:
        return str(hub.hf_hub_download(place, name))
    except Exception:
        # The hub's client raises errors of many kinds, for a wrong name as for a network that is down.
        return None


def _table(path: str) -> tuple[Array | None, bool]:
    """A vector for each token, and whether those were trained to be averaged."""
    with import_extra("safetensors", "text", "text").safe_open(path, "np") as file:
        names = file.keys()
        if not (name := next((each for each in names if each in _STATIC or each.endswith(_FIRST_LAYER)), None)):
            return None, False
        table = np.asarray(file.get_tensor(name), np.float32)
    # In a network's first layer, the tokens that tell most have the longest vectors, though not by enough.
    return (table, True) if name in _STATIC else (table * np.linalg.norm(table, axis=1, keepdims=True) ** 3, False)


def _by_table(encode: Callable[..., Any], table: Array, texts: list[str]) -> Array:
    tokens = [each.ids for each in encode(texts, add_special_tokens=False)]
    ends = np.cumsum([0, *map(len, tokens)])
    flat = np.fromiter((token for own in tokens for token in own), np.int64, ends[-1])
    return sparse.csr_array((np.ones(len(flat), np.float32), flat, ends), (len(texts), len(table))) @ table


def _by_network(encode: Callable[..., Any], session: Any, texts: list[str]) -> Array:
    """The mean over the tokens. Texts of one length go together, so that none needs padding."""
    tokens, wanted = [each.ids for each in encode(texts)], [each.name for each in session.get_inputs()]
    lengths, vectors = np.array(list(map(len, tokens))), dict[int, Array]()
    for length in np.unique(lengths).tolist():
        own = np.flatnonzero(lengths == length)
        for part in np.array_split(own, len(own) * length // _TOKENS_AT_ONCE + 1):
            ids = np.array([tokens[place] for place in part], np.int64)
            given = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
            found = session.run(None, {name: given[name] for name in wanted})[0]
            vectors |= zip(part.tolist(), found.mean(axis=1) if found.ndim == 3 else found, strict=True)
    return np.array([vectors[place] for place in range(len(texts))], np.float32)
