"""State as bytes: the checkpoint format, described in docs/reference/checkpoint-format.md.

State is made of JSON values, NumPy arrays of numbers, and dataclasses marked `@saved`. Reading it
runs no code that the bytes choose.
"""

import hashlib
import json
import math
import struct
import zlib
from typing import Any

import numpy as np

from ..errors import CheckpointError
from .older.formats import rebuild
from .schemas import BY_CLASS

VERSION = 4
MAGIC = b"STREAMOT"
_PREFIX = struct.Struct("<8sIQ")
_DIGEST = hashlib.sha256().digest_size
#: From this format on, integer arrays with a size in bytes in this range are compressed. They are the counts, mostly 0,
#: in the state of each key.
_DEFLATES_FROM, _DEFLATED_BYTES = 4, range(256, 2**14)


class DamagedError(CheckpointError):
    """Bytes that are not a whole checkpoint."""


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
            if version >= _DEFLATES_FROM and little.dtype.kind == "i" and little.nbytes in _DEFLATED_BYTES:
                body.extend(zlib.compress(little.tobytes(), 1))
                return {"$deflated": [little.dtype.str, item.shape, start, len(body)]}
            body.extend(little.tobytes())
            return {"$array": [little.dtype.str, item.shape, start]}
        if schema := BY_CLASS.get(type(item)):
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
    header = bytes(content[_PREFIX.size : _PREFIX.size + length])

    def build(item: dict[str, Any]) -> Any:
        if "$array" in item:
            dtype, shape, start = item["$array"]
            return np.frombuffer(body, dtype, math.prod(shape), start).reshape(shape).copy()
        if "$deflated" in item:
            dtype, shape, start, end = item["$deflated"]
            return np.frombuffer(zlib.decompress(body[start:end]), dtype).reshape(shape).copy()
        if "$tuple" in item:
            return tuple(item["$tuple"])
        return dict(item["$dict"]) if "$dict" in item else rebuild(item.pop("$class"), item, version)

    try:
        return json.loads(header, object_hook=build)
    except (KeyError, TypeError, ValueError, zlib.error) as error:
        raise CheckpointError(f"the checkpoint holds state that this streamot does not know: {error}") from None


def digest(value: Any) -> str:
    """A short fingerprint of anything that can be saved. It is stored, so it does not follow the format's version."""
    return encode(value, version=1)[-8:].hex()
