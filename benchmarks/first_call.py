"""Time the first call in a new process, beside an earlier commit.

    python -m benchmarks.first_call 77d9a9a

Each case runs in turn on that commit and on this checkout, with no compilation cache. The clock
starts after the imports and JAX's own start-up, and stops when the answer is on the host.

A first call may import modules too, so their bytecode is written beforehand, as pip would do.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent


def cases():
    """Each case as a function of one number, with only released names."""
    import jax

    import jaxpd
    from jaxpd import functions as fn

    random = np.random.default_rng(0)
    features = random.normal(size=(200, 8))
    target = 2 * features[:, 0] + random.standard_t(2, 200)
    root, rows = random.normal(size=(20, 20)), random.normal(size=(40, 20))
    P, costs = root @ root.T + np.eye(20), 10 * random.normal(size=(256, 20))

    def fit(loss):
        return lambda penalty: jaxpd.solve(jaxpd.composite(fn.L1(penalty), loss(), features))

    def small_qp(bound):
        return jaxpd.solve(jaxpd.qp(P, costs[0], rows, None, bound))

    def layer(bound):
        def loss(costs):
            solve = jax.vmap(lambda q: jaxpd.solve(jaxpd.qp(P, q, rows, None, bound)).x)
            return (solve(costs) ** 2).sum()

        return jax.grad(loss)(costs)

    quantile = fit(lambda: fn.Pinball(target, quantile=0.9))
    return {
        "quantile fit": quantile,
        "its gradient": jax.grad(lambda penalty: quantile(penalty).x.sum()),
        "lasso": fit(lambda: fn.SquaredError(target)),
        "small QP": small_qp,
        "QP layer": jax.jit(layer),
        "quantile sweep": jax.jit(lambda top: jax.vmap(quantile)(top * np.geomspace(0.01, 1, 32))),
    }


def measure(name):
    import jax

    case = cases()[name]
    jax.jit(lambda x: x + 1)(0).block_until_ready()
    began = time.perf_counter()
    jax.device_get(case(5.0))
    return time.perf_counter() - began


def in_new_process(checkout, name, bytecode):
    settings = os.environ | {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    if bytecode:
        settings |= {"PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-W", "error", __file__, "--case", name]
    return float(subprocess.check_output(command, env=settings, cwd=checkout))


def compare(name, earlier, repeats, bytecode):
    """The machine's speed drifts, so the ratio is the median of those of neighbouring runs."""

    def pair():
        return [in_new_process(checkout, name, bytecode) for checkout in (earlier, ROOT)]

    if bytecode:
        pair()  # writes it
    pairs = [pair() for _ in range(repeats)]
    before, now = map(statistics.median, zip(*pairs, strict=True))
    ratio = statistics.median(second / first for first, second in pairs)
    print(f"{name:<14} {before:5.2f} s before, {now:5.2f} s now: {ratio:.2f}", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_call", description=__doc__)
    parser.add_argument("commit", nargs="?", default="77d9a9a", help="what to compare with")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--as-installed", action="store_true", help="write no bytecode")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case:
        print(measure(options.case))
        return
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", options.commit, "jaxpd"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        bytecode = None if options.as_installed else str(Path(earlier, "bytecode"))
        for name in cases():
            compare(name, earlier, options.repeats, bytecode)


if __name__ == "__main__":
    main()
