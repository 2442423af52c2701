"""Each model of `benchmarks.models` in each spelling, beside Clarabel.

    python -m benchmarks.spellings [MODEL ...] [--count 64] [--float64] [--moreau]

jaxpd runs warm under `jit` and `vmap`, without and with a gradient. Clarabel's time is its own for
the same problems one by one, with no gradient. With `--moreau`, cvxpylayers solves the batch
with Moreau in float64, in the place of jaxpd.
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


def by_moreau(problem, parameter, variable):
    """The function of a whole batch. It gives no statuses."""
    from cvxpylayers.jax import CvxpyLayer

    layer = CvxpyLayer(problem, [parameter], [variable], solver="MOREAU")
    return lambda values: (layer(values)[0].reshape(len(values), -1), None)


def compiled(function, values):
    begin = time.perf_counter()
    return jax.jit(function).lower(values).compile(), time.perf_counter() - begin


def timed(program, values):
    times = []
    while sum(times) < 0.5 and len(times) < 7:
        begin = time.perf_counter()
        result = jax.block_until_ready(program(values))
        times.append(time.perf_counter() - begin)
    return result, min(times)


def report(solve, values, expected, theirs, with_gradient):
    """A line on a function of the batch. `theirs` is Clarabel's time."""
    program, compiling = compiled(solve, values)
    (found, converged), seconds = timed(program, values)
    error = np.abs(found - expected).max() / np.abs(expected).max()
    line = (
        f"{1e3 * seconds:.1f} ms, {seconds / theirs:.2f} × Clarabel, {compiling:.0f} s to compile"
    )
    line += f"; x off {error:.0e}" + ("" if converged is None else f", {converged.sum()} converged")
    if with_gradient:
        weights = np.cos(np.arange(expected.shape[1]))
        program, compiling = compiled(jax.grad(lambda p: jnp.sum(solve(p)[0] @ weights)), values)
        slopes, both = timed(program, values)
        finite = np.isfinite(slopes).reshape(len(slopes), -1).all(axis=1).sum()
        line += f"; with a gradient {both / seconds:.1f} × that, {compiling:.0f} s, {finite} finite"
    return line


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="MODEL", help=", ".join(MODELS))
    parser.add_argument("--count", type=int, default=64)
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--forward", action="store_true", help="time no gradients")
    parser.add_argument("--moreau", action="store_true")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", options.float64 or options.moreau)
    for name in options.names or MODELS:
        model = MODELS[name](np.random.default_rng(0), options.count)
        *parts, solvers = solvers_of(model)
        reference, values = by_clarabel(*parts, model.values), jnp.asarray(model.values)
        batched = {spelling: jax.vmap(solve) for spelling, solve in solvers.items()}
        for spelling, solve in (
            {"Moreau": by_moreau(*parts)} if options.moreau else batched
        ).items():
            line = report(solve, values, *reference, not options.forward)
            print(f"{name}, {spelling}: {line}", flush=True)
            jax.clear_caches()


if __name__ == "__main__":
    main()
