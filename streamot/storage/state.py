"""State as bytes: the checkpoint format, described in docs/checkpoints.md.

State is made of JSON values, NumPy arrays of numbers, and dataclasses marked `@saved`. Reading it
runs no code that the bytes choose.
"""

import dataclasses
import hashlib
import json
import math
import struct
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

import streamot

from ..errors import CheckpointError
from .older import formats

VERSION = 3
MAGIC = b"STREAMOT"
_PREFIX = struct.Struct("<8sIQ")
_DIGEST = hashlib.sha256().digest_size

Class = TypeVar("Class", bound=type)


class DamagedError(CheckpointError):
    """Bytes that are not a whole checkpoint."""


@dataclasses.dataclass(frozen=True)
class Schema:
    """How a dataclass is stored: its `name`, and for each of its attributes the name of the field."""

    cls: type
    name: str
    fields: dict[str, str]


#: Every saved class, by its name in the format and by itself.
SCHEMAS: dict[str, Schema] = {}
_BY_CLASS: dict[type, Schema] = {}


def saved(name: str, **stored_as: str) -> Callable[[Class], Class]:
    """Let a dataclass into checkpoints. `name` is part of the format, and never changes.

    Nor do the names of its fields: an attribute that is renamed gives its former name in `stored_as`.
    """

    def register(cls: Class) -> Class:
        if name in SCHEMAS and SCHEMAS[name].cls.__module__ != cls.__module__:
            raise TypeError(f"two classes are saved as {name!r}")
        fields = {field.name: stored_as.get(field.name, field.name) for field in dataclasses.fields(cls)}
        SCHEMAS[name] = _BY_CLASS[cls] = Schema(cls, name, fields)
        return cls

    return register


def encode(value: Any, version: int = VERSION) -> bytes:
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
        if schema := _BY_CLASS.get(type(item)):
            fields = {stored: describe(getattr(item, attribute)) for attribute, stored in schema.fields.items()}
            return {"$class": schema.name, **fields}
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
    data = b"".join([_PREFIX.pack(MAGIC, version, len(header)), header, body])
    return data + hashlib.sha256(data).digest()


def decode(data: bytes) -> Any:
    data = bytes(data)
    if len(data) < _PREFIX.size + _DIGEST or not data.startswith(MAGIC):
        raise DamagedError("not a streamot checkpoint, or damaged at its start")
    content = memoryview(data)[:-_DIGEST]
    if hashlib.sha256(content).digest() != data[-_DIGEST:]:
        raise DamagedError("the checkpoint is damaged: its checksum does not match")
    _, version, length = _PREFIX.unpack_from(data)
    if version > VERSION:
        raise CheckpointError(f"checkpoint format {version} is newer than this streamot reads; upgrade streamot")
    body = content[_PREFIX.size + length :]
    return _built(bytes(content[_PREFIX.size : _PREFIX.size + length]), body, version, np.copy)


def _built(header: bytes, body: Any, version: int, keep: Callable[[Any], Any]) -> Any:
    """`keep` gets each array as a view of the body."""

    def build(item: dict[str, Any]) -> Any:
        if "$array" in item:
            dtype, shape, start = item["$array"]
            return keep(np.frombuffer(body, dtype, math.prod(shape), start).reshape(shape))
        if "$tuple" in item:
            return tuple(item["$tuple"])
        return dict(item["$dict"]) if "$dict" in item else rebuild(item.pop("$class"), item, version)

    try:
        return json.loads(header, object_hook=build)
    except (KeyError, TypeError, ValueError) as error:
        raise CheckpointError(f"the checkpoint holds state that this streamot does not know: {error}") from None


class Mould:
    """Reads and writes, far faster than `decode` and `encode`, values that differ from one only within their arrays.

    The arrays of `value` are always those of the bytes that were read last.
    """

    def __init__(self, value: Any) -> None:
        data = encode(value)
        self._head = data[: _PREFIX.size + _PREFIX.unpack_from(data)[2]]
        self._body = bytearray(data[len(self._head) : -_DIGEST])
        self._hashed_head = hashlib.sha256(self._head)
        self.value = _built(self._head[_PREFIX.size :], self._body, VERSION, lambda view: view)

    def read(self, data: bytes) -> bool:
        """Whether the bytes fit, and are sound."""
        if len(data) != len(self._head) + len(self._body) + _DIGEST or not data.startswith(self._head):
            return False
        self._body[:] = memoryview(data)[len(self._head) : -_DIGEST]
        return data.endswith(self._checksum())

    def write(self) -> bytes:
        return b"".join([self._head, self._body, self._checksum()])

    def _checksum(self) -> bytes:
        (checksum := self._hashed_head.copy()).update(self._body)
        return checksum.digest()


def rebuild(name: str, fields: dict[str, Any], version: int) -> Any:
    """Today's object for one that a format of this version stored under this name."""
    if version < VERSION:
        fields = formats.upgrade(name, fields, version)
    schema = schema_named(name)
    attributes = {stored: attribute for attribute, stored in schema.fields.items()}
    return schema.cls(**{attributes[stored]: value for stored, value in fields.items()})


def schema_named(name: str) -> Schema:
    if name not in SCHEMAS:
        # Classes register as their modules load, and the package loads those only on demand.
        for public in streamot.__all__:
            getattr(streamot, public)
    return SCHEMAS[name]


def digest(value: Any) -> str:
    """A short fingerprint of anything that can be saved. It is stored, so it does not follow the format's version."""
    return encode(value, version=1)[-8:].hex()
