"""Quadratic programs: batches with gradients, and one that is large and sparse."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import jaxpd
from benchmarks.data import qp_batch
from benchmarks.gpu.row import Contender, Row

JUDGED = 16


def shared(small):
    count, variables, rows = (4, 5, 9) if small else (4096, 200, 400)
    (P,), _, (G,), (h,) = qp_batch(1, variables, rows)
    q = np.random.default_rng(1).normal(size=(count, variables))
    return _batch(f"{count:,} QPs of {rows} × {variables} that share P and A", (P, q, G, h))


def separate(small):
    count, variables, rows = (4, 5, 9) if small else (4096, 50, 100)
    title = f"{count:,} QPs of {rows} × {variables}, each with its own"
    return _batch(title, qp_batch(count, variables, rows))


def _batch(title, data):
    """min ½xᵀPx + qᵀx with Gx ≤ h. An answer is x and the gradient of its sum in q."""
    data = tuple(map(np.float32, data))
    axes = [0 if array.ndim > own else None for array, own in zip(data, (2, 1, 2, 1), strict=True)]
    variables = data[1].shape[1]

    def with_gradients(solve):
        def total(*qp):
            x, *rest = solve(*qp)
            return x.sum(), (x, *rest)

        def answer(*batch):
            gradient, (x, *rest) = jax.vmap(jax.grad(total, 1, has_aux=True), axes)(*batch)
            joined = jnp.concatenate([x, gradient], axis=1)
            return (joined, *rest) if rest else joined

        return answer

    def ours(P, q, G, h):
        solution = jaxpd.solve(jaxpd.qp(P, q, G, None, h))
        return solution.x, solution.converged, solution.steps

    def by_qpax(P, q, G, h):
        import qpax

        A, b = jnp.zeros((0, variables)), jnp.zeros(0)
        return (qpax.solve_qp_primal(P, q, A, b, G, h, solver_tol=1e-4, target_kappa=1e-4),)

    def by_mpax(P, q, G, h):
        import mpax

        A, b, far = jnp.zeros((0, variables)), jnp.zeros(0), jnp.full(variables, jnp.inf)
        program = mpax.create_qp(P, q, A, b, -G, -h, -far, far, use_sparse_matrix=False)
        solver = mpax.raPDHG(eps_abs=1e-4, eps_rel=1e-4, iteration_limit=20_000)
        # It finds this from the values, and then cannot branch on it under `jit`.
        return solver.optimize(dataclasses.replace(program, is_lp=False)).primal_solution

    solvers = []  # a compiled program holds Moreau's only weakly

    def by_moreau(P, q, G, h):
        import moreau.jax

        full = [sp.csr_matrix(np.ones(matrix.shape)) for matrix in (P, G)]
        patterns = (part for matrix in full for part in (matrix.indptr, matrix.indices))
        cones = moreau.Cones(num_nonneg_cones=len(h))
        solvers.append(moreau.jax.Solver(variables, len(h), *patterns, cones))
        return (solvers[-1].solve(P.ravel(), G.ravel(), q, h).x,)

    def judge(answers):
        errors = []
        for i, answer in enumerate(np.float64(answers[:JUDGED])):
            own = (
                np.float64(a if axis is None else a[i]) for a, axis in zip(data, axes, strict=True)
            )
            found = answer.reshape(-1, variables)
            exact = _with_gradient(*own, found[0])[: len(found)]
            errors.append(np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1))
        return np.max(errors)

    peers = [
        Contender("qpax", with_gradients(by_qpax), "qpax"),
        Contender("MPAX", jax.vmap(by_mpax, axes), "mpax", part="no gradients"),
        Contender("Moreau", with_gradients(by_moreau), "moreau"),
    ]
    return Row(f"{title}, with gradients", data, with_gradients(ours), peers, judge, 1e-2)


def _with_gradient(P, q, G, h, guess):
    """By the KKT system of an active set, which is changed until it meets the KKT conditions."""
    active, size = G @ guess > h - 1e-3, len(q)
    for _ in range(len(h)):
        count, multiplier = active.sum(), np.zeros(len(h))
        system = np.block([[P, G[active].T], [G[active], np.zeros((count, count))]])
        sides = np.c_[np.r_[-q, h[active]], np.r_[-np.ones(size), np.zeros(count)]]
        solution = np.linalg.lstsq(system, sides)[0]
        multiplier[active] = solution[size:, 0]
        wrong = np.where(active, -multiplier, G @ solution[:size, 0] - h)
        if wrong.max() <= 1e-9:
            return solution[:size].T
        active[wrong.argmax()] ^= True
    return np.full((2, size), np.nan)


def sparse(small):
    """A loaded membrane above an obstacle: min ½xᵀLx + qᵀx with x ≥ the obstacle."""
    side = 20 if small else 100
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    L, wave = sp.csr_array(sp.kronsum(line, line)), np.sin(np.linspace(0, 3 * np.pi, side))
    obstacle, load = np.float32(np.outer(wave, wave).ravel()), np.float32(10 / side**2)

    def ours(obstacle):
        problem = jaxpd.qp(L.astype(np.float32), load + 0 * obstacle, lower=obstacle)
        solution = jaxpd.solve(problem, linear_solver="sparse")
        return solution.x, solution.converged, solution.steps

    def judge(found):
        """For an M-matrix, steps on the active set end at the solution (Hintermüller, 2002)."""
        x, last = np.float64(obstacle), None
        while last is None or np.any((L @ x + load > x - obstacle) != last):
            last, x = L @ x + load > x - obstacle, np.float64(obstacle)
            x[~last] = spsolve(L[~last][:, ~last], -load - L[~last][:, last] @ x[last])
        return np.abs(found - x).max() / np.abs(x).max()

    return Row(f"One sparse QP on a {side} × {side} grid", (obstacle,), ours, [], judge)
