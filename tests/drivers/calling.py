"""The ways in which users call a solve on float32 data."""

from functools import lru_cache

import jax
import numpy as np
import pytest


def directly(function, *arguments):
    return function(*arguments)


@lru_cache(1)
def _batched(function):
    return jax.jit(jax.vmap(function))


def in_a_batch(function, *arguments):
    """As the last of four members of a jitted batch, none of which shares an argument."""
    batch = _batched(function)(*(np.stack([argument] * 4) for argument in arguments))
    return jax.tree.map(lambda leaf: leaf[-1], batch)


def each_way(test):
    """Gives the test `call(function, *arrays)`. Only the way that most users take is quick."""
    ways = [
        pytest.param(
            (way, x64),
            id=f"{way.__name__}{', x64' * x64}",
            marks=[pytest.mark.slow] * (x64 or way is directly),
        )
        for x64 in (False, True)
        for way in (directly, in_a_batch)
    ]
    return pytest.mark.parametrize("call", ways, indirect=True)(test)


@pytest.fixture
def call(request):
    way, x64 = request.param
    with jax.enable_x64(x64):
        yield lambda function, *arguments: way(function, *map(np.float32, arguments))
