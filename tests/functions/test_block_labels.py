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


@pytest.mark.slow
@pytest.mark.parametrize(
    "f",
    [
        fn.L2(2.0),
        fn.L2Ball(2.0),
        fn.L1Ball(5.0),
        fn.LInf(5.0),
        fn.Simplex(5.0),
        fn.Simplex(5.0).smoothed(jnp.asarray(0.1)),
        fn.SecondOrderCone(),
        fn.SecondOrderCone().smoothed(jnp.asarray(0.1)),
        fn.BoxSection(-0.5, 0.5),
        fn.Halfspace(1.0, -20.0),
        fn.SumLargest(7.0),
        fn.SumLargest(20.5),
        fn.Affine(np.random.default_rng(1).normal(size=(2, 40)), 1.0),
        fn.GroupL2(2.0, np.arange(40) % 2),
        (3 * fn.LInf(2.0)).shift(0.3) + fn.SquaredL2(0.5),
    ],
    ids=lambda f: type(f).__name__,
)
def test_a_prox_s_jacobian_less_its_declared_diagonal_has_a_rank_of_two_at_most(f):
    v, step = jnp.asarray(np.random.default_rng(0).normal(size=40)), jnp.asarray(0.7)

    @jax.jit
    def parts(v):
        return jax.jacfwd(f.prox)(v, step), f.prox_diagonal(v, f.prox(v, step), step)

    jacobian, diagonal = parts(v)
    assert np.linalg.matrix_rank(jacobian, 1e-10) > 2
    assert np.linalg.matrix_rank(jacobian - np.diag(diagonal), 1e-10) <= 2
