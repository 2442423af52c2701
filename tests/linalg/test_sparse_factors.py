"""Both sparse back ends, and the predictions of their fill, against SciPy and NumPy."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

from jaxpd import operators as op
from jaxpd._linalg.fill import column_counts
from jaxpd._linalg.ordering import graph_of, order_in_rounds
from jaxpd._linalg.protocol import System
from jaxpd._linalg.symbolic import analyse_pattern

BACK_ENDS = "elimination", "qdldl"


def matrices(kind="scattered", scale=1.0):
    """Q and K. The kinds end in a dense tail, in sparse rounds and in a dense panel."""
    random = np.random.default_rng(0)
    m, n, density = {"scattered": (90, 120, 0.03), "band": (599, 600, 0), "arrow": (12, 300, 0.9)}[
        kind
    ]
    K = sp.random_array((m, n), density=density, rng=random) + sp.eye_array(m, n, k=1)
    K -= sp.eye_array(m, n)
    if kind == "arrow":  # with two bounds on each variable
        K = sp.vstack([K, sp.eye_array(n), -2 * sp.eye_array(n)])
    root = sp.random_array((n, n), density=0.01 * (kind == "scattered"), rng=random)
    return scale * (root @ root.T + sp.eye_array(n)), scale * K.tocsr()


def system_of(Q, K):
    return System(jnp.zeros(K.shape[1]), op.Sparse(Q), (op.Sparse(K),))


def draw(K, seed):
    random = np.random.default_rng(seed)
    d, e = (10 ** random.uniform(-3, 3, size) for size in K.shape[::-1])
    return d, e, random.normal(size=len(d)), random.normal(size=len(e))


def expected(Q, K, d, e, top, bottom):
    matrix = sp.block_array([[Q + sp.diags_array(d), K.T], [K, -sp.diags_array(e)]], format="csc")
    return scipy.sparse.linalg.spsolve(matrix, np.r_[top, bottom])


@jax.jit
def solved(solver, system, d, e, top, bottom):
    inverse, failed = solver.analyse(system).factor_augmented(d, e)
    return jnp.concatenate(inverse(top, bottom)), failed


def solver_for(system, back_end):
    return getattr(analyse_pattern(system), back_end)


@pytest.mark.parametrize("kind", ["scattered", "band", "arrow"])
@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_a_quasi_definite_system_is_solved(back_end, kind):
    Q, K = matrices(kind)
    system, data = system_of(Q, K), draw(K, 0)
    solution, failed = solved(solver_for(system, back_end), system, *data)
    np.testing.assert_allclose(solution, expected(Q, K, *data), rtol=1e-7, atol=1e-9)
    assert not failed


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_nested_batches_are_solved_member_by_member(back_end):
    Q, K = matrices()
    system = system_of(Q, K)
    d, e, top, bottom = map(np.stack, zip(*(draw(K, seed) for seed in range(3)), strict=True))
    over_matrices = jax.vmap(solved, (None, None, 0, 0, None, None))
    batch = jax.vmap(over_matrices, (None, None, None, None, 0, 0))
    solutions, _ = batch(solver_for(system, back_end), system, d, e, top[:2], bottom[:2])
    for i, j in np.ndindex(2, 3):
        right = expected(Q, K, d[j], e[j], top[i], bottom[i])
        np.testing.assert_allclose(solutions[i, j], right, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_two_threads_with_one_pattern_get_their_own_answers(back_end):
    problems = [matrices(scale=scale) for scale in (1.0, 3.0)]
    systems = [system_of(*problem) for problem in problems]
    solver = solver_for(systems[0], back_end)
    assert solver is solver_for(systems[1], back_end)

    def work(i):
        data = draw(problems[i][1], 0)
        return [np.asarray(solved(solver, systems[i], *data)[0]) for _ in range(50)], data

    with ThreadPoolExecutor(2) as pool:
        for problem, (solutions, data) in zip(problems, pool.map(work, range(2)), strict=True):
            np.testing.assert_allclose(solutions, [expected(*problem, *data)] * 50, 1e-7, 1e-9)


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_a_zero_pivot_is_reported_and_forgotten(back_end):
    Q, K = matrices()
    system, (d, e, top, bottom) = system_of(Q, K), draw(K, 0)
    solver = solver_for(system, back_end)
    emptied = jax.tree.map(lambda leaf: 0 * leaf if leaf.dtype == float else leaf, system)
    assert solved(solver, emptied, d, 0 * e, top, bottom)[1]
    solution, failed = solved(solver, system, d, e, top, bottom)
    np.testing.assert_allclose(solution, expected(Q, K, d, e, top, bottom), 1e-7, 1e-9)
    assert not failed


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_newtons_matrix_with_idle_rows_and_bounds_is_inverted_in_both_directions(back_end):
    Q, K = matrices()
    d, e, top, _ = draw(K, 0)
    weights, n = np.where(e > 1, 0, 1 / e), len(d)
    system = System(jnp.zeros(n), op.Sparse(Q), (op.vstack([K, 2 * op.Identity(n)]),))
    solver = solver_for(system, back_end)

    @jax.jit
    def solve(rhs):
        return solver.analyse(system).factor(d, [jnp.r_[weights, d]], (), 0.0).solve(rhs)

    matrix = (Q + sp.diags_array(5 * d) + K.T @ sp.diags_array(weights) @ K).toarray()
    solution, transposed = jax.vjp(solve, top)
    np.testing.assert_allclose([solution, *transposed(top)], [np.linalg.solve(matrix, top)] * 2)


@pytest.mark.parametrize("density", [0.0, 0.01, 0.04])
def test_column_counts_are_those_of_a_dense_cholesky_factor(density):
    entries = sp.random_array((80, 80), density=density, rng=np.random.default_rng(0))
    graph = graph_of(entries.row, entries.col, 80)
    factor = np.linalg.cholesky(20 * np.eye(80) - graph.toarray())
    np.testing.assert_array_equal(column_counts(graph), np.count_nonzero(factor, axis=0) - 1)


def test_a_band_takes_logarithmically_many_rounds_and_linear_fill():
    n = 50_000
    ordering = order_in_rounds(graph_of(np.arange(n - 1), np.arange(1, n), n))
    assert len(ordering.rounds) < 2 * np.log2(n)
    assert ordering.nonzeros < 2 * n + 1000
