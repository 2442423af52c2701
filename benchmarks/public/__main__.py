"""Solve the public QPs and LPs, and rewrite their table in docs/benchmarks.md."""

import argparse
import time
from collections import defaultdict
from fnmatch import fnmatch
from functools import partial

import numpy as np

from benchmarks import page, solvers
from benchmarks.programs import SOLVED, UNFINISHED, UNSOLVABLE, Answer
from benchmarks.public import problems
from benchmarks.public.judge import RIGHT, VERDICTS, judge, reference

PEERS = {
    "OSQP": partial(solvers.osqp, tol=1e-6, time_limit=10.0),
    "SCS": partial(solvers.scs, tol=1e-6, time_limit=10.0),
    "PIQP": partial(solvers.piqp, tol=1e-8),
    "Clarabel": partial(solvers.clarabel, tol=1e-8),
}


def main():
    options, found = _options()
    machine = page.describe_machine()
    peers = {} if options.only_jaxpd else PEERS
    missing = [name for name in peers if not solvers.version(name.lower())]
    peers = {name: prepare for name, prepare in peers.items() if name not in missing}
    print(machine, *(f"{name} is missing" for name in missing), sep="\n", flush=True)
    results = defaultdict(list)
    for collection, name, file in found:
        program = problems.load(file)
        best = reference(program)
        call, describe = _jaxpd(program)
        calls = {"jaxpd": call} | {peer: prepare(program) for peer, prepare in peers.items()}
        parts = []
        for solver, call in calls.items():
            began = time.perf_counter()
            answer = call()
            seconds = time.perf_counter() - began
            verdict, error, violation = judge(program, answer, best)
            results[collection, solver].append((name, verdict))
            parts.append(f"{solver} {verdict} {seconds:.2f} s")
            if solver == "jaxpd":
                parts[0] += f" ({describe()}, error {error:.0e}, violation {violation:.0e})"
        size = "{} × {}".format(*program.A.shape)
        print(f"{name:<10} {size:>12} ", " | ".join(parts), flush=True)
    summary = summarise(results, missing)
    print(f"\n{summary}")
    if not (options.only_jaxpd or options.names):
        page.rewrite(page.PAGE, {"public": f"{summary}\n\n{machine}."})


def _jaxpd(program):
    """A compiled solve with the defaults, and a function that describes how it ended."""
    import jax

    import jaxpd

    jax.config.update("jax_enable_x64", True)
    jax.clear_caches()  # every problem has a shape of its own
    problem = jaxpd.qp(program.P, program.q, *program.rows())
    solve, ends = jax.jit(jaxpd.solve).lower(problem).compile(), []
    claims = {"CONVERGED": SOLVED, "INFEASIBLE": UNSOLVABLE, "UNBOUNDED": UNSOLVABLE}

    def call():
        solution = solve(problem)
        status = jaxpd.Status(int(solution.status)).name
        ends.append(f"{status} in {solution.steps} steps")
        multiplier = np.asarray(solution.multiplier)[: len(program.lower)]
        return Answer(np.asarray(solution.x), multiplier, claims.get(status, UNFINISHED))

    return call, ends.pop


def summarise(results, missing=()):
    """A table from {(collection, solver): [(problem, verdict)]}."""
    lines = []
    for (collection, solver), outcomes in results.items():
        verdicts = [verdict for _, verdict in outcomes]
        counts = [str(verdicts.count(verdict)) for verdict in VERDICTS]
        misses = ", ".join(name for name, verdict in outcomes if verdict != RIGHT)
        lines.append([f"{collection} ({len(outcomes)})", solver, *counts, misses])
    header = [*map(str.capitalize, VERDICTS), "Not right"]
    note = f"\n\nMissing: {', '.join(missing)}." if missing else ""
    return page.table(["Problems", "Solver", *header], lines) + note


def _options():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.public", description=__doc__)
    add = parser.add_argument
    add("folder", help="has maros_meszaros/*.mat and netlib/*.mps.gz")
    add("names", nargs="*", help="only these problems (wildcards work); the page is left alone")
    add("--only-jaxpd", action="store_true", help="skip the peers; the page is left alone")
    options = parser.parse_intermixed_args()
    found = problems.find(options.folder)
    if not found:
        parser.error(f"{options.folder} has no {' or '.join(problems.COLLECTIONS.values())}")
    chosen = set()
    for pattern in options.names or ["*"]:
        matches = {name for _, name, _ in found if fnmatch(name.lower(), pattern.lower())}
        if not matches:
            parser.error(f"no problem in {options.folder} is called {pattern!r}")
        chosen |= matches
    return options, [entry for entry in found if entry[1] in chosen]


if __name__ == "__main__":
    main()
