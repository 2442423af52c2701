import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpd import functions as fn

CONES = fn.Concatenated(
    [fn.L1(0.1), 2 * fn.SecondOrderCone(sizes=[2, 3]), fn.L2(0.1)], ((2,), (5,), (2,))
)


@pytest.mark.parametrize(
    ("f", "shape", "blocks"),
    [(CONES, (9,), 5), (fn.L21(0.1), (2, 3), 3), (fn.SecondOrderCone(axis=1), (2, 3), 2)],
)
def test_a_prox_couples_only_entries_of_one_label(f, shape, blocks):
    v = jnp.asarray(np.random.default_rng(0).normal(size=shape))
    labels = f.block_labels(v).ravel()
    jacobian = jax.jit(jax.jacfwd(f.prox))(v, 1.0).reshape(v.size, v.size)
    assert not np.any(jacobian[labels[:, None] != labels[None]])
    assert len(set(labels)) == blocks
