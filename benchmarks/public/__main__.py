"""Solve the public QPs and LPs, and rewrite their table in docs/benchmarks.md."""

import argparse
import time
import warnings
from collections import defaultdict
from fnmatch import fnmatch
from functools import partial

import numpy as np

from benchmarks import page, solvers
from benchmarks.programs import SOLVED, UNFINISHED, UNSOLVABLE, Answer
from benchmarks.public import problems
from benchmarks.public.judge import GAVE_UP, RIGHT, VERDICTS, judge, reference

PEERS = {
    "PIQP": partial(solvers.piqp, tol=1e-8),
    "Clarabel": partial(solvers.clarabel, tol=1e-8),
    "OSQP": partial(solvers.osqp, tol=1e-6, time_limit=10.0),
    "SCS": partial(solvers.scs, tol=1e-6, time_limit=10.0),
}
TIME_LIMIT = 60.0
"""An answer that takes longer counts as none. jaxpd's time includes its compilation."""


def main():
    options, found = _options()
    machine = page.describe_machine()
    peers = PEERS if options.all_peers else {"PIQP": PEERS["PIQP"]}
    peers = {} if options.only_jaxpd else peers
    missing = [name for name in peers if not solvers.version(name.lower())]
    peers = {name: prepare for name, prepare in peers.items() if name not in missing}
    print(machine, *(f"{name} is missing" for name in missing), sep="\n", flush=True)
    results = defaultdict(list)
    for collection, name, file in found:
        program = problems.load(file)
        try:
            best = reference(program)
        except RuntimeError as reason:
            print(f"{name} is left out. {reason}", flush=True)
            continue
        call, describe = _jaxpd(program)
        first, answer = _timed(call)
        runs = {"jaxpd": (_timed(call)[0] if first <= TIME_LIMIT else first, answer)}
        runs |= {peer: _timed(prepare(program)) for peer, prepare in peers.items()}
        parts = []
        for solver, (seconds, answer) in runs.items():
            verdict, error, violation = judge(program, answer, best)
            if verdict == RIGHT and (first if solver == "jaxpd" else seconds) > TIME_LIMIT:
                verdict = GAVE_UP
            ratio = seconds / runs["PIQP"][0] if "PIQP" in runs else np.nan
            results[collection, solver].append((name, verdict, ratio))
            parts.append(f"{solver} {verdict} {seconds:.3g} s")
            if solver == "jaxpd":
                accuracy = f"error {error:.0e}, violation {violation:.0e}"
                parts[0] += f" (first call {first:.1f} s, {describe()}, {accuracy})"
        size = "{} × {}".format(*program.A.shape)
        print(f"{name:<10} {size:>14} ", " | ".join(parts), flush=True)
    summary = summarise(results, missing)
    print(f"\n{summary}")
    if not (options.only_jaxpd or options.names):
        page.rewrite(page.PAGE, {"public": f"{summary}\n\n{machine}."})


def _timed(call):
    began = time.perf_counter()
    answer = call()
    return time.perf_counter() - began, answer


def _jaxpd(program):
    """A solve with the defaults, and a function that describes how it ended."""
    import jax

    import jaxpd

    jax.config.update("jax_enable_x64", True)
    jax.clear_caches()  # every problem has a shape of its own
    warnings.simplefilter("ignore", jaxpd.ConvergenceWarning)
    problem, ends = jaxpd.qp(program.P, program.q, *program.rows()), []
    claims = {"CONVERGED": SOLVED, "INFEASIBLE": UNSOLVABLE, "UNBOUNDED": UNSOLVABLE}

    def call():
        solution = jaxpd.solve(problem)
        status = jaxpd.Status(int(solution.status)).name
        ends.append(f"{status} in {solution.steps} steps")
        multiplier = np.asarray(solution.multiplier)[: len(program.lower)]
        return Answer(np.asarray(solution.x), multiplier, claims.get(status, UNFINISHED))

    return call, ends.pop


def summarise(results, missing=()):
    """A table from {(collection, solver): [(problem, verdict, time over PIQP's)]}."""
    lines = []
    for (collection, solver), outcomes in results.items():
        _, verdicts, ratios = zip(*outcomes, strict=True)
        counts = [str(verdicts.count(verdict)) for verdict in VERDICTS]
        misses = ", ".join(name for name, verdict, _ in outcomes if verdict != RIGHT)
        median = f"{np.median(ratios):.1f}"
        lines.append([f"{collection} ({len(outcomes)})", solver, *counts, median, misses])
    header = [*map(str.capitalize, VERDICTS), "Median time over PIQP's", "Not right"]
    note = f"\n\nMissing: {', '.join(missing)}." if missing else ""
    return page.table(["Problems", "Solver", *header], lines) + note


def _options():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.public", description=__doc__)
    add = parser.add_argument
    add("folder", help="has maros_meszaros, maros_meszaros_large or netlib")
    add("names", nargs="*", help="only these problems (wildcards work); the page is left alone")
    add("--only-jaxpd", action="store_true", help="skip the peers; the page is left alone")
    add("--all-peers", action="store_true", help="run Clarabel, OSQP and SCS besides PIQP")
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
