"""Each model of `benchmarks.models` in each spelling, beside Clarabel.

    python -m benchmarks.spellings [MODEL ...] [--count 64] [--float64]

jaxpd runs warm under `jit(vmap(...))`, without and with a gradient. Clarabel's time is its own for
the same problems one by one, with no gradient. The error is that of the worst objective.
"""

import argparse
import time

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxpd
from benchmarks.models import MODELS
from jaxpd.cvxpy import Layer


def solvers_of(model):
    """The CVXPY problem with its parameter, and for each spelling p ↦ (x, objective, converged)."""
    parameter = cp.Parameter(model.values.shape[1:])
    variable, objective, constraints = model.write(parameter)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    layer = Layer(problem, [parameter], [variable])

    def by_layer(p):
        found = layer.solve(p)
        return found.variables[0].ravel(), found.converged

    def by_spelling(spell):
        def solve(p):
            found = jaxpd.solve(spell(p))
            return found.x.ravel()[: variable.size], found.converged

        return solve

    own = {name: by_spelling(spell) for name, spell in model.spellings.items()}
    return problem, parameter, variable, {"Layer": by_layer} | own


def by_clarabel(problem, parameter, variable, values):
    """Its solutions, and the seconds that it reports for them."""
    solutions, seconds = [], 0.0
    for parameter.value in values:
        problem.solve(cp.CLARABEL)
        solutions.append(variable.value.ravel())
        seconds += problem.solver_stats.solve_time
    return np.array(solutions), seconds


def timed(function, values):
    begin = time.perf_counter()
    program = jax.jit(jax.vmap(function)).lower(values).compile()
    compiling, times = time.perf_counter() - begin, []
    while sum(times) < 1 and len(times) < 7:
        begin = time.perf_counter()
        result = jax.block_until_ready(program(values))
        times.append(time.perf_counter() - begin)
    return result, min(times), compiling


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="MODEL", help=", ".join(MODELS))
    parser.add_argument("--count", type=int, default=64)
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--forward", action="store_true", help="time no gradients")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", options.float64)
    for name in options.names or MODELS:
        model = MODELS[name](np.random.default_rng(0), options.count)
        *parts, solvers = solvers_of(model)
        expected, theirs = by_clarabel(*parts, model.values)
        values, weights = jnp.asarray(model.values), np.cos(np.arange(expected.shape[1]))
        for spelling, solve in solvers.items():
            (found, converged), seconds, compiling = timed(solve, values)
            error = np.abs(found - expected).max() / np.abs(expected).max()
            line = f"{name}, {spelling}: {1e3 * seconds:.1f} ms, {seconds / theirs:.1f} × Clarabel"
            line += (
                f", {compiling:.0f} s to compile; {converged.sum()} converged, x off {error:.0e}"
            )
            if not options.forward:
                gradient = jax.grad(lambda p, solve=solve, w=weights: solve(p)[0] @ w)
                slopes, both, compiling = timed(gradient, values)
                finite = np.isfinite(slopes).reshape(len(slopes), -1).all(axis=1).sum()
                line += f"; with a gradient {both / seconds:.1f} × that, {compiling:.0f} s to "
                line += f"compile, {finite} finite"
            print(line, flush=True)
            jax.clear_caches()


if __name__ == "__main__":
    main()
