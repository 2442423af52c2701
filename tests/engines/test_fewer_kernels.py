"""The rewrites that save kernels change no value."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpd._core.hoisting import hoisted
from jaxpd._core.reductions import SHORT, together


def test_arrays_that_are_computed_together_keep_their_values_and_types():
    tree = {
        "scalars": [np.float32(np.nan), np.float64(-np.inf), np.int32(2**31 - 1), np.True_],
        "vectors": [np.array([1e-300, -3, np.inf]), np.array([False, True, False])],
        "others": [
            np.zeros(0),
            np.zeros(0),
            np.eye(2),
            1j * np.eye(2),
            np.arange(SHORT + 1.0),
            None,
        ],
    }
    result = jax.jit(together)(tree)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), result, tree)


def test_a_hoisted_function_has_the_same_values_and_slopes_and_no_invariant_work():
    weights, z = np.array([0.5, 2, 3]), np.array([1.0, -2, 4])
    programs = []

    @jax.jit
    def value_and_slope(weights, z):
        function = hoisted(lambda z: jnp.sqrt(weights) * z**2 + jnp.exp(weights) + weights, z)
        programs.append(str(jax.make_jaxpr(function)(z)))
        return jax.jvp(function, (z,), (jnp.ones(3),))

    expected = weights**0.5 * z**2 + np.exp(weights) + weights, 2 * weights**0.5 * z
    np.testing.assert_allclose(value_and_slope(weights, z), expected, rtol=1e-14)
    assert "sqrt" not in programs[0] and "exp" not in programs[0]


def test_a_hoisted_function_may_hold_keys_complex_numbers_and_another_precision():
    def function(z, key, kernel):
        noise = jax.random.normal(jax.random.fold_in(key, 1), z.shape, jnp.float32)
        return jnp.fft.ifft(jnp.fft.fft(z * noise) * jnp.fft.fft(kernel)).real + jnp.exp(kernel)

    arguments = jnp.arange(4.0), jax.random.key(0), jnp.array([1.0, 2, 0, 0])
    result = jax.jit(lambda z, *rest: hoisted(lambda z: function(z, *rest), z)(z))(*arguments)
    np.testing.assert_allclose(result, function(*arguments), rtol=1e-6)
