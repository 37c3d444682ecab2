"""Hashes of ids."""

import numpy as np

from .jit import Array, leaf


@leaf
def hash_texts(data: Array, ends: Array, out: Array) -> None:
    """FNV-1a of each text data[ends[i] : ends[i + 1]], mixed so that its low bits serve as a hash too."""
    for i in range(len(out)):
        value = np.uint64(0xCBF29CE484222325)
        for k in range(ends[i], ends[i + 1]):
            value = (value ^ np.uint64(data[k])) * np.uint64(0x100000001B3)
        out[i] = value ^ (value >> np.uint64(32))
