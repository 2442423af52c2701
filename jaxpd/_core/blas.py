"""Keeping the BLAS behind JAX's CPU factorisations on one thread.

Its threads spin between calls, on the cores that XLA's threads need. For a small matrix that costs
more than they gain, and on a busy machine it can make a solve several times slower.
"""

import functools
import os
import threading
from collections.abc import Callable
from typing import TypeVar

import jax
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

SIDES = range(32, 1501)
"""BLAS uses one thread anyway for a smaller matrix, and a larger one is worth several."""
SWITCH = "JAXPD_LIMIT_BLAS_THREADS"
"""An environment variable: 0 leaves the setting alone. Code that saves the setting during a solve
and restores it afterwards would keep our limit for good, and nothing here can see that happen."""
_OWNER = threading.Lock()
"""The setting belongs to the process, so only one caller at a time changes and restores it."""


def launch(program: Callable[[], T], side: int) -> T:
    """Call a jitted program that may factorise matrices with this side.

    Under a transformation the program runs later, so this changes nothing.
    """
    wanted = side in SIDES and os.environ.get(SWITCH) != "0" and jax.default_backend() == "cpu"
    if not wanted or not _OWNER.acquire(blocking=False):
        return program()
    changed = []
    try:
        for library in _libraries().lib_controllers:
            if (threads := library.num_threads) != 1:
                changed.append((library, threads))
                library.set_num_threads(1)
        return jax.block_until_ready(program())
    finally:
        for library, threads in changed:
            if library.num_threads == 1:  # else another thread has set it since
                library.set_num_threads(threads)
        _OWNER.release()


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # JAX calls its LAPACK, and only a loaded library is found

    return ThreadpoolController().select(user_api="blas")
