"""The hand-written loops of `benchmarks.unrolled` take the same steps as jaxpd."""

import chex
import jax
import pytest

from benchmarks import unrolled


@pytest.mark.slow
@pytest.mark.parametrize(
    "pair",
    [lambda: unrolled.mri(16, 4), lambda: unrolled.filters(3, 16, 2, 3)],
    ids=["mri", "filters"],
)
def test_both_sides_have_the_same_loss_and_gradient(pair):
    with jax.enable_x64(False):
        ours, by_hand, arguments = pair()
        results = [jax.jit(jax.value_and_grad(loss))(*arguments) for loss in (ours, by_hand)]
        chex.assert_trees_all_close(*results, rtol=1e-3, atol=1e-7)
