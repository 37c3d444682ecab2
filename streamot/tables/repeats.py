"""Finding ids that come twice."""

import numpy as np
import pyarrow as pa

from ..kernels.hashes import hash_texts
from ..kernels.jit import Array
from .values import to_codes

NO_HASHES = np.empty(0, np.uint64)
#: A mask of a hash's low bits, which index a bitmap that prefilters the earlier ids.
_SIEVE = np.uint64(2**20 - 1)


def hashes_of(ids: pa.Array) -> Array:
    """64 bits for each id, and 0 for a blank."""
    text = ids.cast(pa.string()) if pa.types.is_integer(ids.type) else to_codes(ids)
    _, ends, data = (filled := text.fill_null("")).buffers()
    ends, out = np.frombuffer(ends, np.int32)[filled.offset :][: len(text) + 1], np.empty(len(text), np.uint64)
    hash_texts(np.frombuffer(data or b"", np.uint8).copy(), ends.copy(), out)
    return out * (np.diff(ends) > 0)


def gaps(earlier: Array, hashes: Array) -> Array:
    """For each hash, how many rows ago it last occurred, in `hashes` or in `earlier`, or 0 if it is new."""
    (sieve := np.zeros(int(_SIEVE) + 1, bool))[hashes & _SIEVE] = True
    places = np.append(np.flatnonzero(sieve[earlier & _SIEVE]) - len(earlier), np.arange(len(hashes)))
    values = np.append(earlier[places[places < 0]], hashes)
    order = np.argsort(values, kind="stable")
    values, places, found = values[order], places[order], np.zeros(len(hashes), int)
    again = np.flatnonzero((values[1:] == values[:-1]) & (values[1:] != 0) & (places[1:] >= 0))
    found[places[again + 1]] = places[again + 1] - places[again]
    return found
