"""Control of BLAS threads."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401 - loads SciPy's BLAS, which the controller must see
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[Any]:
    """Small products are faster on one thread, and round the same way on any number of cores."""
    return _controller().limit(limits=1, user_api="blas")
