"""`FromProx` with closures and with the modules of network libraries."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

RNG = np.random.default_rng(0)
M, TARGET, KERNEL = RNG.normal(size=(5, 3)), RNG.normal(size=5), RNG.normal(size=(3, 3))
METHOD = jaxpd.PrimalDual(0.3, 0.2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Mixed:
    """Like an Equinox module, it has leaves that are not arrays."""

    kernel: jax.Array
    activation: Callable
    depth: int

    def __call__(self, v, step):
        for _ in range(self.depth):
            v = v - step * self.activation(v @ self.kernel)
        return v


class Linen(linen.Module):
    @linen.compact
    def __call__(self, v, step):
        return v - step * jnp.tanh(linen.Dense(3, use_bias=False, name="layer")(v))


KINDS = {
    "closure": lambda kernel: lambda v, step: v - step * jnp.tanh(v @ kernel),
    "mixed leaves": lambda kernel: Mixed(kernel, jnp.tanh, 1),
    "linen": lambda kernel: Linen().bind({"params": {"layer": {"kernel": kernel}}}),
}


@pytest.fixture
def make(kind, nnx):
    """From a kernel to a prox of this kind."""

    class Nnx(nnx.Module):
        def __init__(self, kernel):
            self.kernel = nnx.Param(kernel)

        def __call__(self, v, step):
            return v - step * jnp.tanh(v @ self.kernel[...])

    return KINDS.get(kind, Nnx)


def by_hand(kernel):
    x, ahead, u = np.zeros(3), np.zeros(3), np.zeros(5)
    for _ in range(4):
        u = (u + 0.2 * (M @ ahead - TARGET)) / 1.2
        v = x - 0.3 * M.T @ u
        x, ahead = (new := v - 0.3 * np.tanh(v @ kernel)), 2 * new - x
    return x.sum()


def unrolled(prox):
    problem = jaxpd.composite(fn.FromProx(prox), fn.SquaredError(TARGET), M)
    return jaxpd.run(problem, METHOD, 4)[0].x.sum()


@pytest.mark.parametrize("kind", [*KINDS, "nnx"])
def test_the_weights_get_the_gradient_of_finite_differences(make):
    value, gradient = jax.jit(jax.value_and_grad(lambda k: unrolled(make(k))))(KERNEL)
    moves = 1e-6 * np.eye(9).reshape(9, 3, 3)
    expected = [(by_hand(KERNEL + h) - by_hand(KERNEL - h)) / 2e-6 for h in moves]
    assert value == pytest.approx(by_hand(KERNEL), abs=1e-13)
    np.testing.assert_allclose(gradient.ravel(), expected, atol=1e-8)


@pytest.mark.parametrize("kind", ["mixed leaves", "nnx", "linen"])
def test_new_weights_of_a_module_are_used_and_compile_nothing(make, compilations):
    unrolled(make(KERNEL))
    compilations.clear()
    assert unrolled(make(2 * KERNEL)) == pytest.approx(by_hand(2 * KERNEL), abs=1e-13)
    assert not compilations


@pytest.mark.parametrize("method", [jaxpd.PrimalDual(0.9, 0.9), jaxpd.Adaptive()], ids=repr)
def test_a_scaled_prox_of_a_pytree_serves_as_g(method):
    def soft(v, step):
        return {key: jnp.sign(a) * jnp.maximum(jnp.abs(a) - step, 0) for key, a in v.items()}

    target = np.array([3.0, 0.5, -4.0])
    problem = jaxpd.composite(
        fn.SquaredError(target), 2 * fn.FromProx(soft), op.vstack({"a": op.Identity(3)})
    )
    np.testing.assert_allclose(jaxpd.run(problem, method, 100)[0].x, [1, 0, -2], atol=1e-8)


def test_bad_uses_are_named():
    with pytest.raises(TypeError, match="callable"):
        fn.FromProx(1.0)
    with pytest.raises(TypeError, match="no value"):
        fn.FromProx(lambda v, step: v)(TARGET)
    with pytest.raises(ValueError, match=r"FromProx must keep the shape \(3,\).*\(1, 3\)"):
        unrolled(lambda v, step: v[None])
