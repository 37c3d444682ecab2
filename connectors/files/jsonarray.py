"""Reading a JSON array of records, a piece at a time."""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from streamot.errors import BadRecordError, InputError

from ..cursor import Item
from .jsonlines import parse_json
from .text import LONGEST_LINE

#: By how much each byte outside a string changes the depth.
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1


def read_json_array(chunks: Iterator[bytes]) -> Iterator[Item]:
    """This only splits the text into elements. Each is then parsed like a line of JSON Lines."""
    held, opened, empty = b"", False, True
    for chunk in chunks:
        held += chunk
        if not opened:
            if not (held := held.lstrip()):
                continue
            if not held.startswith(b"["):
                raise InputError("not valid JSON: an array has text before it, and JSON allows no comments")
            held, opened = held[1:], True
        cuts, closed = _ends_of_elements(held)
        elements = [held[start + 1 : end].strip() for start, end in pairwise([-1, *cuts])]
        held = held[cuts[-1] + 1 :] if cuts else held
        if not (closed and empty and elements == [b""]):
            yield from parse_json(elements)
        empty = empty and not elements
        if closed:
            if held.strip() or any(rest.strip() for rest in chunks):
                raise InputError("not valid JSON: there is more text after the array")
            return
        if len(held) > LONGEST_LINE:
            raise InputError(f"a record of the JSON array is longer than the limit of {LONGEST_LINE // 2**20} MiB")
    yield BadRecordError("not valid JSON: the array ends too soon; is it cut short?")


def _ends_of_elements(text: bytes) -> tuple[list[int], bool]:
    """For text that starts inside an array: the offsets of its top-level commas and its end, and whether it ends."""
    data = np.frombuffer(re.sub(rb"(?s)\\.", b"__", text) if b"\\" in text else text, np.uint8)
    outside = ~np.logical_xor.accumulate(data == ord('"'))
    depth = np.cumsum(_STEPS[data] * outside, dtype=np.int32)
    closing = np.flatnonzero(depth < 0)[:1].tolist()
    commas = np.flatnonzero((data == ord(",")) & outside & (depth == 0))
    return [*commas[commas < min(closing, default=len(data))].tolist(), *closing], bool(closing)
