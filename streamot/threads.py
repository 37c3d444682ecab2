"""Threads: a pool that runs kernels in parallel, and a limit on the threads of BLAS."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401 - loads SciPy's BLAS, which the controller must see
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")
_controller = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[Any]:
    """Small products are faster on one thread, and round the same way on any number of cores."""
    return _controller().limit(limits=1, user_api="blas")


def side_by_side(tasks: Sequence[Callable[[], Result]], worthwhile: bool = True) -> list[Result]:
    """Run tasks on the cores that this process may use, at most STREAMOT_THREADS. Results keep their order."""
    count = min(_cores(), len(tasks)) if worthwhile else 1
    if count < 2:
        return [task() for task in tasks]
    results: dict[int, Result] = {}
    queue = iter(range(len(tasks)))

    def drain() -> None:
        for index in queue:
            results[index] = tasks[index]()

    helpers = [_pool(os.getpid()).submit(drain) for _ in range(count - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[index] for index in range(len(tasks))]


def _cores() -> int:
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(available, int(os.environ.get("STREAMOT_THREADS") or 8))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(64, "streamot")
