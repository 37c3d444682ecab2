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
from numba.extending import is_jitted

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Function = TypeVar("Function", bound=Callable[..., Any])
#: For `fastmath`: sums may be taken in any order, and so vectorised. NaN and infinity keep their meaning.
ANY_ORDER = {"reassoc", "contract"}


def leaf(function: Function) -> Function:
    """Compile a kernel that allocates nothing. It compiles faster, and runs without atomic reference counting."""
    return kernel(function, _nrt=False)


def kernel(function: Function, **extra: Any) -> Function:
    """Compile on first call, release the GIL, and keep the machine code on disk."""
    # Without an explicit _nrt, a kernel that is first compiled from a leaf would inherit _nrt=False.
    options = {"nogil": True, "error_model": "numpy", "_nrt": True, "no_cfunc_wrapper": True} | extra
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return numba.njit(**options)(function)
    # Numba would notice a change only in the kernel's own file, not in those whose code it inlines.
    with suppress(AttributeError):
        compiled._cache._cache_file._source_stamp = _sources_digest(_own_files(function))  # noqa: SLF001 - Numba has no public way
    return compiled


def _own_files(function: Callable[..., Any]) -> frozenset[str]:
    """A kernel's file, and those of the kernels that its module has imported, however indirectly."""
    files, waiting = set[str](), [function]
    while waiting:
        if (each := waiting.pop()).__code__.co_filename not in files:
            files.add(each.__code__.co_filename)
            waiting += [value.py_func for value in each.__globals__.values() if is_jitted(value)]
    return frozenset(files)


@cache
def _sources_digest(files: frozenset[str]) -> str:
    """A hash of these files and of all in this folder, whose constants and vector operations any kernel may use."""
    paths = {*Path(__file__).parent.glob("*.py"), *map(Path, files)}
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
