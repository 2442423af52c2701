"""The peers on a batch of QPs with gradients."""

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


QPAX = Contender("qpax", "qpax", _qpax, ("explicit", "implicit"), decades(3, 10), uses_jax=True)
