"""One row in a process of its own. It prints a line of JSON for each contender, jaxpd first.

It compiles, times and judges. It begins each stage at a line of input, and says when it waits.
"""

import importlib.util
import json
import sys
import time
from functools import partial

import jax
import numpy as np

from benchmarks.gpu import cones, images, programs, regressions
from benchmarks.gpu.row import Contender

ROWS = {
    "lasso": regressions.lasso,
    "logistic": regressions.logistic,
    "quantile": regressions.quantile,
    "qp-shared": programs.shared,
    "qp-separate": programs.separate,
    "cones": cones.portfolios,
    "denoising": images.denoising,
    "training": images.training,
    "sparse": programs.sparse,
    "own-function": regressions.own_function,
}
WARM_SECONDS, MOST_CALLS = 2.0, 6
"""A compiled program is called until that has taken this long, and the quickest call counts."""
WAITING = "waiting"


def compiled(contender, data):
    """A function that times the contender, and returns its answer and its figures."""
    importlib.import_module(contender.module)
    if contender.on_host:
        return partial(_timed_on_host, contender.function, data)
    begun = time.perf_counter()
    program = jax.jit(contender.function).lower(*data).compile()
    return partial(_timed, program, data, time.perf_counter() - begun)


def _timed_on_host(function, data):
    begun = time.perf_counter()
    answer = function(*data)
    return answer, {"warm": time.perf_counter() - begun}


def _timed(program, data, compiling):
    """The memory is what XLA reserves for the program."""
    data, times = jax.block_until_ready(jax.device_put(data)), []
    while sum(times) < WARM_SECONDS and len(times) < MOST_CALLS:
        begun = time.perf_counter()
        answer = jax.block_until_ready(program(*data))
        times.append(time.perf_counter() - begun)
    sizes = program.memory_analysis()
    memory = sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    figures = {"first": compiling + times[0], "warm": min(times), "memory": memory}
    return jax.device_get(answer), figures


def _failure(error):
    return {"failure": f"{type(error).__name__}: {error}".splitlines()[0][:80]}


def _prepared(peer, data):
    """Like `compiled`, but a peer that fails has no answer, and the row goes on."""

    def timed():
        try:
            return timer()
        except Exception as error:
            return None, _failure(error)

    try:
        # Without this a GPU would give the peers TF32 products, and wrong answers.
        with jax.default_matmul_precision("highest"):
            timer = compiled(peer, data)
    except Exception as error:
        return partial(tuple, (None, _failure(error)))
    return timed


def main(name, size, wait):
    row = ROWS[name](small=size == "small")
    peers = [peer for peer in row.peers if importlib.util.find_spec(peer.module.split(".")[0])]
    timers = [compiled(Contender("jaxpd", row.ours), row.data)]
    timers += [_prepared(peer, row.data) for peer in peers]
    wait()
    ((answer, converged, steps), figures), *others = [timer() for timer in timers]
    wait()

    def report(name, part, figures):
        print(json.dumps({"title": row.title, "name": name, "part": part} | figures), flush=True)

    error = float(row.judge(answer))
    verdict = {"error": error, "right": error <= row.accuracy, "converged": bool(np.all(converged))}
    report("jaxpd", "", figures | verdict | {"steps": int(np.max(steps))})
    for peer, (answer, figures) in zip(peers, others, strict=True):
        judged = {} if answer is None else {"error": float(row.judge(answer))}
        report(peer.name, peer.part, figures | judged)


if __name__ == "__main__":
    input()
    main(*sys.argv[1:], wait=partial(input, f"{WAITING}\n"))
