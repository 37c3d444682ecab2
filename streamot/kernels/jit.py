"""How every kernel is compiled."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
from numba.core import event

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and keep the machine code on disk."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return numba.njit(**options)(function)
    # Numba would notice a change only in the kernel's own file, not in those whose code it inlines.
    with suppress(AttributeError):
        compiled._cache._cache_file._source_stamp = _sources_digest()
    return compiled


@cache
def _sources_digest() -> str:
    return hashlib.sha256(
        b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    ).hexdigest()


@contextmanager
def on_first_compile(tell: Callable[[], None]) -> Iterator[None]:
    """Call `tell` if a kernel has to be compiled, as opposed to loaded from disk."""
    once = cache(tell)
    methods = {"on_start": lambda *_: once(), "on_end": lambda *_: None}
    with event.install_listener("numba:compile", type("Listener", (event.Listener,), methods)()):
        yield


def inline(function: Function) -> Function:
    """Compile a helper into the kernels that call it."""
    return numba.njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True)(function)
