"""State as bytes: the checkpoint format, described in docs/checkpoints.md.

State is made of JSON values, NumPy arrays of numbers, and dataclasses marked `@saved`. Reading it
runs no code that the bytes choose.
"""

import dataclasses
import hashlib
import json
import math
import struct
from typing import Any, TypeVar

import numpy as np

import streamot

from .errors import CheckpointError

VERSION = 1
_MAGIC = b"STREAMOT"
_PREFIX = struct.Struct("<8sIQ")
_DIGEST = hashlib.sha256().digest_size
_CLASSES: dict[str, type] = {}

Class = TypeVar("Class", bound=type)


class DamagedError(CheckpointError):
    """Bytes that are not a whole checkpoint."""


def saved(cls: Class) -> Class:
    """Let a dataclass into checkpoints. Its name and fields become part of the format."""
    _CLASSES[cls.__name__] = cls
    return cls


def encode(value: Any) -> bytes:
    body = bytearray()

    def describe(item: Any) -> Any:
        if item is None or type(item) in (int, float, str, bool):
            return item
        if isinstance(item, np.generic):
            return item.item()
        if isinstance(item, np.ndarray):
            little = item.astype(item.dtype.newbyteorder("<"), copy=False)
            start = len(body)
            body.extend(little.tobytes())
            return {"$array": [little.dtype.str, item.shape, start]}
        if dataclasses.is_dataclass(item) and _CLASSES.get(type(item).__name__) is type(item):
            fields = {field.name: describe(getattr(item, field.name)) for field in dataclasses.fields(item)}
            return {"$class": type(item).__name__, **fields}
        if isinstance(item, dict):
            # As pairs: keys may be numbers, or a user's text that looks like one of these markers.
            return {"$dict": [[describe(key), describe(entry)] for key, entry in item.items()]}
        if isinstance(item, tuple):
            return {"$tuple": [describe(entry) for entry in item]}
        return [describe(entry) for entry in item] if isinstance(item, list) else item

    try:
        header = json.dumps(describe(value), separators=(",", ":")).encode()
    except TypeError as error:
        raise CheckpointError(f"cannot be saved: {error}") from None
    data = b"".join([_PREFIX.pack(_MAGIC, VERSION, len(header)), header, body])
    return data + hashlib.sha256(data).digest()


def decode(data: bytes) -> Any:
    data = bytes(data)
    if len(data) < _PREFIX.size + _DIGEST or not data.startswith(_MAGIC):
        raise DamagedError("not a streamot checkpoint, or damaged at its start")
    content = memoryview(data)[:-_DIGEST]
    if hashlib.sha256(content).digest() != data[-_DIGEST:]:
        raise DamagedError("the checkpoint is damaged: its checksum does not match")
    _, version, length = _PREFIX.unpack_from(data)
    if version > VERSION:
        raise CheckpointError(f"checkpoint format {version} is newer than this streamot reads; upgrade streamot")
    body = content[_PREFIX.size + length :]

    def build(item: dict[str, Any]) -> Any:
        if "$array" in item:
            dtype, shape, start = item["$array"]
            return np.frombuffer(body, dtype, math.prod(shape), start).reshape(shape).copy()
        if "$tuple" in item:
            return tuple(item["$tuple"])
        return dict(item["$dict"]) if "$dict" in item else _class_named(item.pop("$class"))(**item)

    try:
        return json.loads(bytes(content[_PREFIX.size : _PREFIX.size + length]), object_hook=build)
    except (KeyError, TypeError, ValueError) as error:
        raise CheckpointError(f"the checkpoint holds state that this streamot does not know: {error}") from None


def _class_named(name: str) -> type:
    if name not in _CLASSES:
        # Classes register as their modules load, and the package loads those only on demand.
        for public in streamot.__all__:
            getattr(streamot, public)
    return _CLASSES[name]


def digest(value: Any) -> str:
    """A short fingerprint of anything that can be saved."""
    return encode(value)[-8:].hex()
