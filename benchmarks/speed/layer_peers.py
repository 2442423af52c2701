"""The peers on a batch of QPs with gradients."""

import numpy as np

from benchmarks.speed.contender import Contender, compiled, decades


def _batched(solve, task):
    import jax

    def total(*qp):
        x = solve(*qp)
        return x.sum(), x

    def answer(*batch):
        gradients, x = jax.vmap(jax.grad(total, (1, 3), has_aux=True))(*batch)
        return x, *gradients

    return compiled(answer, *task.data)


def _qpax(task, form, tol):
    import jax.numpy as jnp
    import qpax

    A, b = jnp.zeros((0, task.variables)), jnp.zeros(0)
    # Its gradient is that of a problem smoothed by `target_kappa`.
    options = {"backend": form[0], "solver_tol": tol, "target_kappa": tol, "max_iter": 100}
    return _batched(lambda P, q, G, h: qpax.solve_qp_primal(P, q, A, b, G, h, **options), task)


def _jaxopt(task, _, tol):
    """Its default backward solve, conjugate gradients, fails the judge, so it gets a direct one."""
    import jax
    import jax.numpy as jnp
    import jaxopt
    from jax.flatten_util import ravel_pytree

    def solve_directly(matvec, b):
        flat, unravel = ravel_pytree(b)
        matrix = jax.jacfwd(lambda v: ravel_pytree(matvec(unravel(v)))[0])(flat)
        return unravel(jnp.linalg.solve(matrix, flat))

    solver = jaxopt.BoxOSQP(
        tol=tol,
        maxiter=10**5,
        eq_qp_solve="lu",
        implicit_diff_solve=solve_directly,
        check_primal_dual_infeasability=False,
    )

    def solve(P, q, G, h):
        far_below = jnp.full_like(h, -1e3)  # never active, and keeps its KKT system finite
        return solver.run(None, (P, q), G, (far_below, h)).params.primal[0]

    return _batched(solve, task)


def _cvxpylayers(task, form, tol):
    import cvxpy as cp
    import jax
    from cvxpylayers.jax import CvxpyLayer

    P, q, G, h = task.data
    arrays = jax.device_put([np.linalg.cholesky(P).mT, q, G, h])
    root, linear, matrix, bound = parameters = [cp.Parameter(array.shape[1:]) for array in arrays]
    x = cp.Variable(task.variables)
    objective = cp.Minimize(cp.sum_squares(root @ x) / 2 + linear @ x)
    layer = CvxpyLayer(cp.Problem(objective, [matrix @ x <= bound]), parameters, [x])
    names = ("eps",) if form == "SCS" else ("tol_feas", "tol_gap_abs", "tol_gap_rel")
    options = {"solve_method": form, "mode": "dense", **dict.fromkeys(names, tol)}

    def total(*arrays):
        (x,) = layer(*arrays, solver_args=options)
        return x.sum(), x

    def call():
        gradients, x = jax.grad(total, (1, 3), has_aux=True)(*arrays)
        return jax.device_get((x, *gradients))

    return call


QPAX = Contender("qpax", "qpax", _qpax, ("explicit", "implicit"), decades(3, 10), uses_jax=True)
JAXOPT = Contender("jaxopt", "jaxopt", _jaxopt, ("BoxOSQP",), decades(4, 9), uses_jax=True)
CVXPYLAYERS = Contender(
    "cvxpylayers", "cvxpylayers", _cvxpylayers, ("SCS", "Clarabel"), decades(5, 10), uses_jax=True
)
