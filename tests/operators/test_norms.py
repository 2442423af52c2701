import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats

from jaxpd import operators as op
from jaxpd.operators._norms import spectral_norm_bound
from jaxpd.operators._probing import gaussian

SHAPE = (40, 30)


@jax.jit
def lanczos(M):
    return spectral_norm_bound(lambda x: M @ x, lambda u: u @ M, jnp.zeros(M.shape[1], M.dtype))


def exact(M):
    return op.Dense(M).norm_bound


BOUNDS = {"lanczos": (lanczos, 1.02), "dense": (exact, 1.0)}
GRADIENTS = {name: jax.jit(jax.grad(bound)) for name, (bound, _) in BOUNDS.items()}


def with_singular_values(values):
    """A matrix whose top right singular vector is orthogonal to the all-ones vector."""
    random = np.random.default_rng(0)
    left, right = random.normal(size=SHAPE), random.normal(size=(30, 30))
    right[:, 0] -= right[:, 0].mean()
    return np.linalg.qr(left)[0] * values @ np.linalg.qr(right)[0].T


MATRICES = {
    "top vector orthogonal to ones": with_singular_values([1] + [0.9] * 29),
    "nearly equal top values": with_singular_values([1, 1 - 1e-9, *np.linspace(0.99, 0, 28)]),
    "all values equal": np.eye(*SHAPE),
    "rank one": np.full(SHAPE, 0.1),
    "zero": np.zeros(SHAPE),
    "tiny": 1e-20 * with_singular_values(np.linspace(1, 0, 30)),
    "huge": 1e20 * with_singular_values(np.linspace(1, 0, 30)),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("matrix", MATRICES)
@pytest.mark.parametrize("kind", BOUNDS)
def test_bound_is_between_the_norm_and_its_margin(kind, matrix, dtype):
    M, (bound, margin) = MATRICES[matrix].astype(dtype), BOUNDS[kind]
    true, value = np.linalg.norm(M.astype(float), 2), bound(M)
    assert value.dtype == dtype
    assert true <= float(value) <= margin * true * (1 + 50 * np.finfo(dtype).eps)


@pytest.mark.parametrize("kind", BOUNDS)
def test_derivative_matches_finite_differences(kind):
    M, direction = np.random.default_rng(0).normal(size=(2, *SHAPE))
    bound, h = BOUNDS[kind][0], 1e-5
    expected = (bound(M + h * direction) - bound(M - h * direction)) / (2 * h)
    assert np.vdot(GRADIENTS[kind](M), direction) == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.parametrize("matrix", MATRICES)
@pytest.mark.parametrize("kind", BOUNDS)
def test_derivative_satisfies_eulers_identity_even_at_ties_and_zero(kind, matrix):
    M = MATRICES[matrix]
    along_itself = np.vdot(GRADIENTS[kind](M), M)
    assert along_itself == pytest.approx(float(BOUNDS[kind][0](M)), rel=1e-8, abs=0)


@pytest.mark.parametrize("kind", BOUNDS)
def test_a_nan_in_a_batch_spoils_only_its_own_bound(kind):
    batch = np.stack([np.eye(*SHAPE)] * 3)
    batch[0, 1, 2], batch[1, 1, 2] = np.nan, np.inf
    bound, margin = BOUNDS[kind]
    np.testing.assert_allclose(jax.vmap(bound)(batch), [np.nan, np.nan, margin])


@pytest.mark.parametrize("shape", [(0, 3), (3, 0)])
def test_an_empty_matrix_has_norm_zero(shape):
    assert op.Dense(np.zeros(shape)).norm_bound == 0
    assert op.Sparse(scipy.sparse.csr_array(shape)).norm_bound == 0


def test_a_stack_of_huge_blocks_does_not_overflow_in_float32():
    block = op.Diagonal(np.full(2, 1e20, np.float32))
    assert op.vstack([block, block]).norm_bound == pytest.approx(2**0.5 * 1e20)


@pytest.mark.slow
def test_lanczos_finds_one_value_just_above_a_hundred_thousand_others():
    values = np.sqrt(np.linspace(0, 1 / 1.021**2, 100_000, dtype=np.float32))
    values[12_345] = 1
    bound = spectral_norm_bound(lambda x: values * x, lambda x: values * x, jnp.zeros_like(values))
    assert 1 <= bound <= 1.0201


def test_probes_are_normal_and_uncorrelated():
    a, b = (np.asarray(gaussian((50_000,), float, stream)) for stream in (0, 1))
    assert scipy.stats.kstest(a, "norm").pvalue > 0.01
    assert abs(np.mean(a * b)) < 4 / len(a) ** 0.5
    periodogram = np.abs(np.fft.rfft(a)[1:-1]) ** 2 / len(a)
    assert scipy.stats.kstest(periodogram, "expon").pvalue > 0.01


SHARDED = """
import jax, numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxpd.operators import Dense

mesh = Mesh(np.array(jax.devices()), ("d",))
M = np.random.default_rng(0).normal(size=(96, 32))
for spec in PartitionSpec("d"), PartitionSpec(None, "d"):
    A = Dense(jax.device_put(M, NamedSharding(mesh, spec)))
    bounds = jax.jit(lambda A: (A.norm_bound, super(Dense, A).norm_bound)).lower(A).compile()
    np.testing.assert_allclose(bounds(A), np.linalg.norm(M, 2) * np.array([1, 1.02]), rtol=1e-4)
    print(bounds.as_text())
"""


@pytest.mark.slow
def test_no_bound_gathers_a_sharded_matrix():
    flags = "--xla_force_host_platform_device_count=4 --xla_backend_optimization_level=0"
    environment = os.environ | {"XLA_FLAGS": flags, "PYTHONPATH": os.pathsep.join(sys.path)}
    environment["JAX_PLATFORMS"] = "cpu"
    command = [sys.executable, "-c", SHARDED]
    program = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    moved = re.findall(r"\[([\d,]+)\]\S* all-(?:gather|reduce|to-all)", program.stdout)
    assert moved
    assert max(np.prod([int(n) for n in shape.split(",")]) for shape in moved) <= 32 * 32
