"""Run rows of the speed benchmark, and rewrite their part of docs/benchmarks.md."""

import argparse
import os
import shutil
import time

from benchmarks import page, solvers
from benchmarks.speed import report
from benchmarks.speed.rows import GROWN, GROWTH, rows
from benchmarks.speed.runner import Runner, write_json
from benchmarks.speed.worker import PASSED


def main():
    options = _options()
    machine = page.describe_machine()
    print(machine, flush=True)
    if not (options.quick or options.only_jaxpd):
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # it would hide the compilation
    folder = page.ROOT / "build" / "benchmarks" / ("quick" if options.quick else "full")
    version = ".".join(solvers.version("jax").split(".")[:2])
    runner = Runner(folder, options.limit, options.recalibrate, tuple(options.without))
    table = rows(options.quick)
    began = time.perf_counter()
    for name in options.rows:
        row = table[name.removesuffix("-sizes")]
        print(f"\n{name}: {row.title}  [at {time.perf_counter() - began:.0f} s]", flush=True)
        results = (_run if name in table else _run_sizes)(runner, row, options.only_jaxpd)
        if not options.only_jaxpd:
            fields = {entry: result._asdict() for entry, result in results.items()}
            file = folder / f"jax-{version}" / f"{name}.json"
            write_json(file, {"machine": machine, "results": fields})
    if not options.only_jaxpd:
        # Tiny problems must not reach the docs.
        target = shutil.copy(page.PAGE, folder / page.PAGE.name) if options.quick else page.PAGE
        _publish(table, report.load(folder), target)
        print(f"\nWrote {target} after {time.perf_counter() - began:.0f} s.")


def _run(runner, row, only_jaxpd):
    results = {
        contender.name: _measure(runner, contender.name, task, contender)
        for task, contender in row.entries
        if not (only_jaxpd and contender.is_peer)
    }
    for target in row.targets:
        if results.keys() >= {*target.above, target.below} - {None}:
            print(f"  {target.label} (target {target.wanted}): {target.verdict(results)}")
    return results


def _run_sizes(runner, row, only_jaxpd):
    """jaxpd, and the peer that is fastest at the row's own size."""
    (task, own), *rivals = row.entries
    timed = {peer: runner.measure(task, peer) for _, peer in rivals if not only_jaxpd}
    passed = [peer for peer, result in timed.items() if result.verdict == PASSED]
    fastest = sorted(passed, key=lambda peer: timed[peer].seconds)[:1]
    results = {}
    for contender in (own, *(peer._replace(forms=(timed[peer].form,)) for peer in fastest)):
        base = runner.measure(task, own) if contender is own else timed[fastest[0]]
        results[f"{contender.name} ×1"] = base
        _show(f"{contender.name} ×1", base)
        for factor in GROWTH:
            entry = f"{contender.name} ×{factor}"
            results[entry] = _measure(runner, entry, task.grown(factor), contender)
    return results


def _measure(runner, entry, task, contender):
    result = runner.measure(task, contender)
    _show(entry, result)
    return result


def _show(entry, result):
    seconds, calls, setup, memory, error, settings = report.cells(result)
    units = "{} s", "of {}", "+{} s first", "{} MB", "error {}", "{}"
    cells = seconds if result.seconds else "", calls, setup, memory, error, settings
    parts = [unit.format(cell) for unit, cell in zip(units, cells, strict=True) if cell]
    print(f"  {entry:<22} {'' if result.seconds else seconds}", *parts, sep="  ", flush=True)


def _publish(table, stored, target):
    report.chart(table, stored, target.parent / "figures" / "speed.png")
    page.rewrite(target, report.sections(table, stored))


def _options():
    known = [*rows(), *(f"{name}-sizes" for name in GROWN)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help=f"any of: {', '.join(known)}")
    add("--quick", action="store_true", help="tiny problems; the page is written under build/")
    add("--only-jaxpd", action="store_true", help="skip the peers, and store no result")
    add("--without", nargs="+", default=[], metavar="PEER", help="report these peers as missing")
    add("--recalibrate", action="store_true", help="search for the peers' settings again")
    add("--limit", type=float, default=30.0, help="seconds for one call of a peer (default 30)")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in known]:
        parser.error(f"there is no row {unknown[0]!r}; choose from {', '.join(known)}")
    if not options.limit > 0:
        parser.error(f"--limit must be positive, not {options.limit}")
    options.rows = options.rows or [*rows()]
    return options


if __name__ == "__main__":
    main()
