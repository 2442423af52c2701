"""jaxpd on each task, with its defaults: from NumPy data to a NumPy answer."""

import numpy as np

from benchmarks.speed import tasks
from benchmarks.speed.contender import Contender, Outcome, compiled

BATCH = 64
"""How many penalties are batched under `vmap`."""


def _problem(task):
    import jaxpd
    from jaxpd import functions as fn

    if isinstance(task, tasks.Denoising):
        gradient = jaxpd.operators.Gradient(task.data.shape)
        return jaxpd.composite(fn.SquaredError(task.data), fn.L21(task.weight, axis=0), gradient)
    if isinstance(task, tasks.Lasso):
        M, b, l1 = task.data
        return jaxpd.composite(fn.L1(l1), fn.SquaredError(b), M)
    return _lad(*task.data, task.l1, task.l2)


def _lad(M, b, l1, l2=0.0):
    import jaxpd
    from jaxpd import functions as fn

    unpenalised = isinstance(l1, float) and not l1
    penalty = fn.ElasticNet(l1, l2) if l2 else fn.Zero() if unpenalised else fn.L1(l1)
    return jaxpd.composite(penalty, fn.AbsoluteError(b), M)


def _outcome(answer, status, steps):
    from jaxpd import Status

    worst, steps = Status(int(np.max(status))), np.asarray(steps)
    note = f"{steps} steps" if steps.ndim == 0 else f"{steps.mean():.1f} steps on average"
    converged = worst == Status.CONVERGED
    return Outcome(answer, note if converged else f"{worst.name}, {note}", converged)


def _solve(task, *_):
    import jaxpd

    tol = None if task.accuracy == tasks.Task.accuracy else task.accuracy

    def call():
        solution = jaxpd.solve(_problem(task), tol=tol)
        return _outcome(np.asarray(solution.x), solution.status, solution.steps)

    return call


def _path(task, *_):
    import jaxpd

    def make_problem(l1):
        return _lad(*task.data, l1)

    def call():
        solution = jaxpd.path(make_problem, task.penalties)
        return _outcome(np.asarray(solution.x), solution.status, solution.steps)

    return call


def _qp_batch(task, *_):
    import jax

    import jaxpd

    def total(P, q, G, h):
        solution = jaxpd.solve(jaxpd.qp(P, q, G, None, h))
        return solution.x.sum(), (solution.x, solution.status, solution.steps)

    run = compiled(jax.vmap(jax.grad(total, (1, 3), has_aux=True)), *task.data)

    def call():
        gradients, (x, status, steps) = run()
        return _outcome((x, *gradients), status, steps)

    return call


def _loss(task, with_gradient):
    """‖x‖² of a jitted solve, alone or with its gradient in the target and the penalty."""
    import jax

    import jaxpd

    def loss(M, b, l1):
        solution = jaxpd.solve(_lad(M, b, l1))
        return solution.x @ solution.x, (solution.x, solution.status, solution.steps)

    if with_gradient:
        run = compiled(jax.value_and_grad(loss, (1, 2), has_aux=True), *task.data, task.l1)
    else:
        run = compiled(lambda *arguments: (loss(*arguments), ()), *task.data, task.l1)

    def call():
        (_, result), gradients = run()
        if not all(np.isfinite(gradient).all() for gradient in gradients):
            return Outcome(result[0], "the gradient is not finite", converged=False)
        return _outcome(*result)

    return call


def _value(task, *_):
    return _loss(task, with_gradient=False)


def _value_and_gradient(task, *_):
    return _loss(task, with_gradient=True)


def _linearized():
    import jaxpd

    return jaxpd.Linearized(jaxpd.schedules.convex())


def _steps(task, _, count):
    """Steps alone: the data are on the device, and the operator's norm is already known."""
    import jax

    method, problem = _linearized(), jax.device_put(_problem(task))
    state = jax.jit(method.init)(problem)

    def advance(problem, state):
        return jax.lax.fori_loop(0, count, lambda _, state: method.step(problem, state), state).x

    executable = jax.jit(advance).lower(problem, state).compile()
    sizes = executable.memory_analysis()
    memory = sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    return lambda: Outcome(np.asarray(executable(problem, state)), memory=memory)


def _products(task, _, count):
    import jax
    import jax.numpy as jnp

    def multiply(M, u):
        # The clip keeps the numbers from overflowing.
        return jax.lax.fori_loop(0, count, lambda _, u: jnp.clip(M @ (u @ M), -1, 1), u)

    return compiled(multiply, *jax.device_put(task.data))


def _runs(task, form, count):
    import jax

    import jaxpd

    def fit(M, b, l1):
        return jaxpd.run(_lad(M, b, l1), _linearized(), count)[0].x

    M, b = jax.device_put(task.data)
    penalties = np.geomspace(1, 0.02, BATCH)
    if form == "vmap":
        return compiled(jax.vmap(fit, (None, None, 0)), M, b, penalties)
    one = jax.jit(fit).lower(M, b, penalties[0]).compile()
    return lambda: np.array([one(M, b, l1) for l1 in penalties])


def _contender(name, prepare, **options):
    return Contender(name, "jaxpd", prepare, uses_jax=True, **options)


SOLVE = _contender("jaxpd", _solve)
PATH = _contender("jaxpd", _path)
QP_BATCH = _contender("jaxpd", _qp_batch)
VALUE = _contender("solve", _value)
VALUE_AND_GRADIENT = _contender("value and gradient", _value_and_gradient)
STEPS = _contender("steps", _steps, ladder=(1000,), judged=False)
PRODUCTS = _contender("products", _products, ladder=STEPS.ladder, judged=False)
SPARSE_STEPS = STEPS._replace(ladder=(20,))
BATCHED_RUNS = _contender("vmap", _runs, forms=("vmap",), ladder=(200,), judged=False)
LOOPED_RUNS = BATCHED_RUNS._replace(name="loop", forms=("loop",))
