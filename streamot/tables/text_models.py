"""Models that turn texts into vectors: a table of token embeddings, a network in ONNX, or the user's function."""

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
from .model_files import NETWORKS, TABLES, TOKENIZER, first_file, model_folder, settings_in
from .texts import LONGEST_READ

Embed: TypeAlias = Callable[[list[str]], Array]
#: What a user may choose: nothing, a name on Hugging Face, a folder, or a function.
TextModel: TypeAlias = str | Callable[[list[str]], Any] | None

#: The default is this model's table of tokens, without its network, which is a hundred times slower.
DEFAULT = "sentence-transformers/all-MiniLM-L6-v2"
#: The most tokens of a text that are read if the model sets no limit: in general, and for Model2Vec.
_MOST_TOKENS, _MODEL2VEC_TOKENS = 256, 512
#: Tables that were trained to be averaged, by the names that Model2Vec and Sentence Transformers give them.
_STATIC = ("embeddings", "embedding.weight")
_FIRST_LAYER = "embeddings.word_embeddings.weight"
#: The approximate number of tokens in one batch for a network.
_TOKENS_AT_ONCE = 4096
_MODULES = {"Transformer", "StaticEmbedding", "Pooling", "Normalize"}
#: Sentence Transformers' ways to pool the tokens' vectors, in its order, each with its name in older settings.
_POOLINGS: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "cls": ("cls_token", lambda tokens: tokens[:, 0]),
    "max": ("max_tokens", lambda tokens: tokens.max(axis=1)),
    "mean": ("mean_tokens", lambda tokens: tokens.mean(axis=1)),
    "mean_sqrt_len_tokens": ("mean_sqrt_len_tokens", lambda tokens: tokens.sum(axis=1) / tokens.shape[1] ** 0.5),
    "weightedmean": ("weightedmean_tokens", lambda tokens: np.average(tokens, 1, 1 + np.arange(tokens.shape[1]))),
    "lasttoken": ("lasttoken", lambda tokens: tokens[:, -1]),
}


def checked_model(model: Any) -> TextModel:
    if not (model is None or callable(model) or isinstance(model, str | os.PathLike)):
        raise InputError(f"text_model must be a model's name, a folder or a function, got {type(model).__name__}")
    return os.fspath(model) if isinstance(model, os.PathLike) else model


def model_name(model: TextModel) -> str:
    if callable(model):
        return f"the function {getattr(model, '__name__', type(model).__name__)}"
    return model or f"the tokens of {DEFAULT}"


def embed(model: TextModel, texts: list[str], revision: str | None = "") -> Array:
    """An empty `revision` is the latest. With None, a model's settings are ignored, as they were up to format 3."""
    if not callable(model):
        return _loaded(model, revision)(texts)
    try:
        vectors = np.asarray(model(texts), np.float32)
    except (TypeError, ValueError) as error:
        raise InputError(f"text_model must turn a list of texts into a vector for each: {error}") from error
    if vectors.ndim != 2 or len(vectors) != len(texts):
        raise InputError(
            f"text_model must give a vector for each text, and gave shape {vectors.shape} for {len(texts)}"
        )
    return vectors


def revision_of(model: TextModel) -> str:
    """Of a model on Hugging Face; empty for a folder or a function."""
    return "" if callable(model) or os.path.isdir(model or DEFAULT) else _folder(model, "").name


def _folder(name: str | None, revision: str | None) -> Path:
    # Check for the package first, since the download would be useless without it.
    import_extra("tokenizers", "text", "text")
    return model_folder(name or DEFAULT, revision or None, bool(name) and revision == "", not name)


@cache
def _loaded(name: str | None, revision: str | None) -> Embed:
    folder, place = _folder(name, revision), name or DEFAULT
    network, weights = first_file(folder, NETWORKS) if name else None, first_file(folder, TABLES)
    if not (tokenizer := first_file(weights.parent if weights else folder, (TOKENIZER,))):
        raise InputError(f"cannot get the text model {place!r}: found no {TOKENIZER}")
    tensors = _tensors(weights) if weights else {}
    if (table := next((tensors[each] for each in _STATIC if each in tensors), None)) is not None:
        if revision is None:
            return partial(_sums, _encoder(tokenizer, _MOST_TOKENS), table)
        return _static(folder, tokenizer, table, tensors)
    if network:
        return _network(folder, tokenizer, network, has_settings=revision is not None)
    if (table := tensors.get(_FIRST_LAYER)) is None:
        raise InputError(
            f"the text model {place!r} has neither a model.onnx nor a table of tokens in model.safetensors"
        )
    if name:
        warn(f"the text model {place!r} has no model.onnx, so only its table of tokens is used")
    # In a network's first layer, informative tokens have slightly longer vectors. Weighting by norm amplifies that.
    return partial(_sums, _encoder(tokenizer, _MOST_TOKENS), table * np.linalg.norm(table, axis=1, keepdims=True) ** 3)


def _encoder(path: Path, most_tokens: int | None) -> Callable[..., Any]:
    tokenizers = import_extra("tokenizers", "text", "text")
    truncation = tokenizers.Truncation(most_tokens) if most_tokens else None
    return partial(
        tokenizers.Tokenizer.from_file(str(path)).compile().encode_batch, padding=None, truncation=truncation
    )


def _tensors(path: Path) -> dict[str, Array]:
    """The tensors that make up a table of tokens. NumPy has no bfloat16, which is the upper half of a float32."""
    safetensors, found = import_extra("safetensors", "text", "text"), {}
    try:
        with safetensors.safe_open(path, "np") as file:
            names = file.keys()
            for name in (
                each for each in names if each in (*_STATIC, "mapping", "weights") or each.endswith(_FIRST_LAYER)
            ):
                if file.get_slice(name).get_dtype() == "BF16":
                    raw = dict(safetensors.deserialize(path.read_bytes()))[name]
                    values = (
                        (np.frombuffer(raw["data"], "<u2").astype(np.uint32) << 16)
                        .view(np.float32)
                        .reshape(raw["shape"])
                    )
                else:
                    values = file.get_tensor(name)
                own = _FIRST_LAYER if name.endswith(_FIRST_LAYER) else name
                found[own] = np.asarray(values, np.int64 if name == "mapping" else np.float32)
    except safetensors.SafetensorError as error:
        raise InputError(f"cannot read the text model's {path.name}: {error}") from None
    return found


def _modules(folder: Path) -> dict[str, Path]:
    """The folder of each of the steps that Sentence Transformers lists for a model."""
    steps = {each["type"].rpartition(".")[2]: folder / each["path"] for each in settings_in(folder / "modules.json")}
    if unknown := sorted(set(steps) - _MODULES):
        raise _unsupported(f"a {unknown[0]} module")
    if prompt := settings_in(folder / "config_sentence_transformers.json").get("default_prompt_name"):
        raise _unsupported(f"the default prompt {prompt!r}")
    return steps


def _unsupported(what: str) -> InputError:
    return InputError(f"the text model uses {what}, which streamot lacks; pass its `encode` function as text_model")


def _static(folder: Path, tokenizer: Path, table: Array, tensors: dict[str, Array]) -> Embed:
    """The mean of the tokens' vectors. Model2Vec maps tokens to vectors, weighs them, and drops unknown ones."""
    config, is_model2vec, spec = settings_in(folder / "config.json"), _STATIC[0] in tensors, settings_in(tokenizer)
    rows = tensors.get("mapping", np.arange(len(table)))
    weights = tensors.get("weights", np.ones(len(rows), np.float32))
    if rows.min() < 0 or rows.max() >= len(table) or weights.shape != rows.shape:
        raise InputError("the text model's mapping and weights do not fit its table of tokens")
    unknown, most_tokens = -1, (spec.get("truncation") or {}).get("max_length")
    if is_model2vec:
        model, most_tokens = spec["model"], config.get("max_length", _MODEL2VEC_TOKENS)
        unknown = model["vocab"].get(model["unk_token"]) if model.get("unk_token") else model.get("unk_id")
    encode, is_unit = _encoder(tokenizer, most_tokens), "Normalize" in _modules(folder) or config.get("normalize")

    def means(texts: list[str]) -> Array:
        tokens, ends = _tokens(encode, texts, len(rows))
        is_known = tokens != unknown
        counts = np.diff(np.append(0, np.cumsum(is_known))[ends])
        sums = sparse.csr_array((weights[tokens] * is_known, rows[tokens], ends), (len(texts), len(table))) @ table
        return _unit(sums) if is_unit else sums / np.maximum(counts, 1, dtype=np.float32)[:, None]

    return means


def _tokens(encode: Callable[..., Any], texts: list[str], vocabulary: int) -> tuple[Array, Array]:
    """The token ids of all the texts, concatenated, and offsets: text i has tokens[offsets[i] : offsets[i + 1]]."""
    tokens = [each.ids for each in encode(texts, add_special_tokens=False)]
    ends = np.cumsum([0, *map(len, tokens)])
    flat = np.fromiter((token for own in tokens for token in own), np.int64, ends[-1])
    if flat.max(initial=0) >= vocabulary:
        raise InputError("the text model's tokenizer has more tokens than its table has vectors")
    return flat, ends


def _sums(encode: Callable[..., Any], table: Array, texts: list[str]) -> Array:
    tokens, ends = _tokens(encode, texts, len(table))
    return sparse.csr_array((np.ones(len(tokens), np.float32), tokens, ends), (len(texts), len(table))) @ table


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), np.finfo(np.float32).tiny)


def _network(folder: Path, tokenizer: Path, network: Path, has_settings: bool) -> Embed:
    runtime = import_extra("onnxruntime", "text", "a text model in ONNX")
    runtime.disable_telemetry_events()
    steps, own = (_modules(folder), settings_in(folder / "sentence_bert_config.json")) if has_settings else ({}, {})
    pooling = settings_in(steps["Pooling"] / "config.json") if "Pooling" in steps else {}
    modes = pooling.get("pooling_mode") or [
        mode for mode, (flag, _) in _POOLINGS.items() if pooling.get(f"pooling_mode_{flag}")
    ]
    modes = [modes] if isinstance(modes, str) else modes or ["mean"]
    if unknown := sorted(set(modes) - set(_POOLINGS)):
        raise _unsupported(f"the pooling {unknown[0]!r}")
    limits = ("tokenizer_config.json", "model_max_length"), ("config.json", "max_position_embeddings")
    stated = [limit for name, key in limits if has_settings and (limit := settings_in(folder / name).get(key))]
    encode = _encoder(
        tokenizer, own.get("max_seq_length") or min([*stated, LONGEST_READ] if stated else [_MOST_TOKENS])
    )
    session = runtime.InferenceSession(str(network), providers=["CPUExecutionProvider"])

    def pooled(texts: list[str]) -> Array:
        vectors = _by_network(
            encode, session, modes, [each.lower() for each in texts] if own.get("do_lower_case") else texts
        )
        return _unit(vectors) if "Normalize" in steps else vectors

    return pooled


def _by_network(encode: Callable[..., Any], session: Any, modes: list[str], texts: list[str]) -> Array:
    """Texts of one length go together, so that none needs padding."""
    tokens, wanted = [each.ids for each in encode(texts)], [each.name for each in session.get_inputs()]
    lengths, vectors = np.array(list(map(len, tokens))), dict[int, Array]()
    for length in np.unique(lengths).tolist():
        own = np.flatnonzero(lengths == length)
        for part in np.array_split(own, len(own) * length // _TOKENS_AT_ONCE + 1):
            ids = np.array([tokens[place] for place in part], np.int64)
            given = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
            found = session.run(None, {name: given[name] for name in wanted})[0]
            found = np.hstack([_POOLINGS[mode][1](found) for mode in modes]) if found.ndim == 3 else found
            vectors |= zip(part.tolist(), found, strict=True)
    return np.array([vectors[place] for place in range(len(texts))], np.float32)
