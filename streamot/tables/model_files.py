"""The files of a text model, from a folder or from Hugging Face."""

import json
import os
import re
from functools import cache
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..extras import import_extra

TOKENIZER, NETWORKS = "tokenizer.json", ("onnx/model.onnx", "model.onnx")
TABLES = "model.safetensors", "0_StaticEmbedding/model.safetensors"
#: A model's tokenizer and settings; and the weights that a network too large for one file keeps beside it.
_SETTINGS = re.compile(r"(\d+_\w+/)?(tokenizer|modules|(\w+_)?config(_\w+)?)\.json")
_BESIDE_NETWORK = r"[._]data(_\d+)?"
#: Seconds to wait for the hub before falling back to a cached copy.
_HUB_TIMEOUT = 10


@cache
def model_folder(place: str, revision: str | None, ask: bool, table_only: bool) -> Path:
    """The model's folder, named after its revision if it is in Hugging Face's cache.

    Unless `ask` is true, a cached copy is used without contacting the hub.
    """
    if os.path.isdir(place):
        return Path(place)
    hub = import_extra("huggingface_hub", "text", "a text model from Hugging Face")
    cached = _cached_folder(hub, place, revision, TABLES if table_only else NETWORKS + TABLES)
    if cached and not ask:
        return cached
    try:
        info = hub.model_info(place, revision=revision, timeout=_HUB_TIMEOUT)
    except Exception as error:
        # The hub's client raises errors of many kinds, for a wrong name as for a network that is down.
        if cached:
            return cached
        raise _unavailable(place, error) from None
    names = [each.rfilename for each in info.siblings]
    network = None if table_only else next((each for each in NETWORKS if each in names), None)
    weights = [each for each in names if network and re.fullmatch(re.escape(network) + _BESIDE_NETWORK, each)]
    # Download the weights last, so that a copy that has them is complete.
    weights += [network] if network else [each for each in TABLES if each in names]
    if not weights:
        raise InputError(f"the text model {place!r} has neither a model.onnx nor a model.safetensors")
    try:
        for name in [*filter(_SETTINGS.fullmatch, names), *weights]:
            path = hub.hf_hub_download(place, name, revision=revision)
    except Exception as error:
        raise _unavailable(place, error) from None
    return Path(path).parents[name.count("/")]


def _cached_folder(hub: Any, place: str, revision: str | None, weights: tuple[str, ...]) -> Path | None:
    for name in weights if place.count("/") == 1 else ():
        if isinstance(path := hub.try_to_load_from_cache(place, name, revision=revision), str):
            return Path(path).parents[name.count("/")]
    return None


def _unavailable(place: str, error: Exception) -> InputError:
    cause = " ".join(str(error.__cause__ or error).split())[:200] or type(error).__name__
    return InputError(f"cannot get the text model {place!r}: it is not a folder, and its download failed: {cause}")


def first_file(folder: Path, names: tuple[str, ...]) -> Path | None:
    return next((folder / name for name in names if (folder / name).is_file()), None)


def settings_in(path: Path) -> Any:
    """Empty if there is no such file."""
    try:
        return json.loads(path.read_bytes()) if path.is_file() else {}
    except ValueError as error:
        raise InputError(f"cannot read the text model's {path.name}: {error}") from None
