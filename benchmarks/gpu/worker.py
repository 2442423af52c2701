"""One row in a process of its own. It prints a line of JSON for each contender, jaxpd first."""

import importlib.util
import json
import sys
import time

import jax

from benchmarks.gpu import images, programs, regressions
from benchmarks.gpu.row import Contender

ROWS = {
    "lasso": regressions.lasso,
    "logistic": regressions.logistic,
    "quantile": regressions.quantile,
    "qp-shared": programs.shared,
    "qp-separate": programs.separate,
    "denoising": images.denoising,
    "training": images.training,
    "sparse": programs.sparse,
    "own-function": regressions.own_function,
}
WARM_SECONDS, MOST_CALLS = 6.0, 6
"""A compiled program is called until that has taken this long, and the quickest call counts."""


def measure(contender, data):
    """Its answer, and its figures. The memory is what XLA reserves for the program."""
    if contender.on_host:
        begun = time.perf_counter()
        answer = contender.function(*data)
        return answer, {"warm": time.perf_counter() - begun}
    data = jax.block_until_ready(jax.device_put(data))
    begun = time.perf_counter()
    program = jax.jit(contender.function).lower(*data).compile()
    compiling, times = time.perf_counter() - begun, []
    while sum(times) < WARM_SECONDS and len(times) < MOST_CALLS:
        begun = time.perf_counter()
        answer = jax.block_until_ready(program(*data))
        times.append(time.perf_counter() - begun)
    sizes = program.memory_analysis()
    memory = sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    figures = {"first": compiling + times[0], "warm": min(times), "memory": memory}
    return jax.device_get(answer), figures


def main(name, size):
    row = ROWS[name](small=size == "small")

    def report(contender, figures):
        labels = {"title": row.title, "name": contender.name, "part": contender.part}
        print(json.dumps(labels | figures), flush=True)

    def judged(answer):
        return {"error": float(row.judge(answer))}

    ours = Contender("jaxpd", row.ours)
    (answer, converged), figures = measure(ours, row.data)
    figures |= judged(answer)
    report(
        ours, figures | {"right": figures["error"] <= row.accuracy, "converged": bool(converged)}
    )
    for peer in row.peers:
        if importlib.util.find_spec(peer.module):
            try:
                importlib.import_module(peer.module)
                # Without this a GPU would give the peers TF32 products, and wrong answers.
                with jax.default_matmul_precision("highest"):
                    answer, figures = measure(peer, row.data)
                report(peer, figures | judged(answer))
            except Exception as error:
                report(peer, {"failure": f"{type(error).__name__}: {error}".splitlines()[0][:80]})


if __name__ == "__main__":
    main(*sys.argv[1:])
