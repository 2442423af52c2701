"""Keeping the BLAS behind JAX's CPU factorisations on one thread.

Its threads spin between calls, on the cores that XLA's threads need. For a small matrix that costs
more than they gain, and on a busy machine it can make a solve tens of times slower.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import jax
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

SIDES = range(32, 1501)
"""BLAS uses one thread anyway for a smaller matrix, and a larger one is worth several."""


def launch(program: Callable[[], T], side: int) -> T:
    """Call a jitted program that may factorise matrices with this side.

    Under a transformation the program runs later, so this changes nothing.
    """
    if side not in SIDES or jax.default_backend() != "cpu":
        return program()
    with _LIMIT.held():
        return jax.block_until_ready(program())


class _Limit:
    """The setting belongs to the process, so the last of several callers restores it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._restore = threading.Lock(), 0, ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._restore.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._restore.close()


_LIMIT = _Limit()


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # JAX calls its LAPACK, and only a loaded library is found

    return ThreadpoolController()
