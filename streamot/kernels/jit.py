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
#: For `fastmath`: sums may be taken in any order, and so vectorised. NaN and infinity keep their meaning.
ANY_ORDER = {"reassoc", "contract"}


def leaf(function: Function) -> Function:
    """A kernel that allocates nothing. It compiles sooner, and is spared the atomic counting of references."""
    return kernel(function, _nrt=False)


def kernel(function: Function, **extra: Any) -> Function:
    """Compile on first call, release the GIL, and keep the machine code on disk."""
    # Without the explicit _nrt, a kernel first compiled for a leaf would inherit its lack.
    options = {"nogil": True, "error_model": "numpy", "_nrt": True, "no_cfunc_wrapper": True} | extra
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return numba.njit(**options)(function)
    # Numba would notice a change only in the kernel's own file, not in those whose code it inlines.
    with suppress(AttributeError):
        compiled._cache._cache_file._source_stamp = _sources_digest()  # noqa: SLF001 - Numba has no public way
    return compiled


@cache
def _sources_digest() -> str:
    """Of all kernels: those in this folder, and those of the monitor, whose files end in "kernel.py"."""
    folder = Path(__file__).parent
    paths = [*folder.glob("*.py"), *(folder.parent / "drift").rglob("*kernel.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()


def can_cache() -> bool:
    """Whether compiled kernels can be kept for later runs."""
    try:
        numba.njit(cache=True)(can_cache)
    except RuntimeError:
        return False
    return True


@contextmanager
def on_first_compile(tell: Callable[[], None]) -> Iterator[None]:
    """Call `tell` if a kernel has to be compiled, as opposed to loaded from disk."""
    once = cache(tell)
    methods = {"on_start": lambda *_: once(), "on_end": lambda *_: None}
    with event.install_listener("numba:compile", type("Listener", (event.Listener,), methods)()):
        yield


def inline(function: Function, **extra: Any) -> Function:
    """Compile a helper into the kernels that call it. It counts no references, and so cannot allocate."""
    options = {"forceinline": True, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(_nrt=False, **options, **extra)(function)
