"""Two independent batches of QPs and their gradients in one program, on two threads."""

import os

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])

import jax
import numpy as np

import jaxpd

jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
roots, costs = random.normal(size=(2, 1024, 20, 20)), random.normal(size=(2, 1024, 20))
matrices, rows = roots @ roots.swapaxes(2, 3) + np.eye(20), random.normal(size=(40, 20))


def total(P, q):
    return jaxpd.solve(jaxpd.qp(P, q, rows, None, 100.0)).x.sum()


@jax.jit
def both(matrices, costs):
    return [jax.vmap(jax.grad(total, 1))(*batch) for batch in zip(matrices, costs, strict=True)]


# No constraint is active, so x = −P⁻¹q.
expected = -np.linalg.solve(matrices, np.ones((20, 1)))[..., 0]
for _ in range(5):
    np.testing.assert_allclose(both(matrices, costs), expected, atol=1e-6)


@jax.jit
def projected(matrices):
    """Each stack needs its eigenvalues, and neither waits for the other."""
    return [jaxpd.functions.PSDCone().prox(stack, 1.0) for stack in matrices]


for _ in range(5):
    np.testing.assert_allclose(projected(matrices), matrices, atol=1e-9)
