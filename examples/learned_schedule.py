"""Learn a schedule on some LAD-lasso problems, and race it against the paper's on unseen ones.

Each problem is min 0.3‖x‖₁ + ‖Mx − target‖₁, with its own synthetic M and target.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import jaxpd
from jaxpd import functions as fn
from jaxpd.optax import Tunable, tune

PENALTY = 0.3


def sample(rng, count, rows, columns):
    matrices = rng.standard_normal((count, rows, columns)) / np.sqrt(rows)
    signals = rng.standard_normal((count, columns)) * (rng.random((count, columns)) < 0.1)
    noise = 0.05 * rng.standard_t(2, (count, rows))
    return matrices, np.einsum("prc,pc->pr", matrices, signals) + noise


def make_problem(data):
    matrix, target = data
    return jaxpd.composite(fn.L1(PENALTY), fn.AbsoluteError(target), matrix)


def objective(state, data):
    matrix, target = data
    return PENALTY * jnp.abs(state.x).sum() + jnp.abs(matrix @ state.x - target).sum()


def optimum(matrix, target):
    """By SciPy, from the dual: max ⟨target, u⟩ subject to |u| ≤ 1 and |Mᵀu| ≤ penalty."""
    both_signs = np.vstack([matrix.T, -matrix.T])
    return -linprog(-target, both_signs, np.full(len(both_signs), PENALTY), bounds=(-1, 1)).fun


def paper(scale):
    """`schedules.convex()`, with β times `scale`."""
    schedule = jaxpd.Schedule(lambda k: 1 / k, lambda k: scale * k, lambda k: k**-3, 2.0, 0.6)
    return jaxpd.Linearized(schedule)


def main(small: bool = False):
    """Return each schedule's median relative objective error on the unseen problems."""
    count, rows, columns, steps, updates = (16, 15, 30, 15, 60) if small else (64, 50, 100, 50, 300)
    rng = np.random.default_rng(0)
    train, unseen = (sample(rng, count, rows, columns) for _ in range(2))

    start = Tunable(jaxpd.Linearized, steps)
    learned, _ = tune(start, make_problem, train, loss=objective, num_updates=updates)

    def reached(method_for, data):
        problem = make_problem(data)
        return objective(jaxpd.run(problem, method_for(problem), steps)[0], data)

    by_paper = jax.jit(jax.vmap(lambda s, data: reached(lambda _: paper(s), data), (None, 0)))
    best_scale = min(np.geomspace(0.01, 100, 33), key=lambda s: by_paper(s, train).mean())
    objectives = {
        "paper": by_paper(np.float64(1), unseen),
        "paper, rescaled": by_paper(best_scale, unseen),
        "learned": jax.jit(jax.vmap(lambda data: reached(learned, data)))(unseen),
    }
    optima = np.array(list(map(optimum, *unseen)))
    errors = {name: np.median(values / optima - 1) for name, values in objectives.items()}
    print(f"Median relative error after {steps} steps, on {count} unseen problems")
    for name, error in errors.items():
        print(f"{name:>16}  {error:.1e}")
    return errors


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
