"""Time and judge the three uses on the default device, in float32 under `jit`.

The rows compile side by side, take turns on the device, and are then judged side by side.
A full run on a GPU rewrites the table in docs/devices.md. It exits with 1 if jaxpd fails a row.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import takewhile

import jax

from benchmarks.gpu.worker import ROWS, WAITING
from benchmarks.page import ROOT, describe_machine, rewrite, table

HEADER = ["Job", "First call", "Warm", "Memory", "Most steps", "Error", "Peers, warm"]
FLAWS = {"right": "wrong", "converged": "not converged"}


class Worker:
    """A row's process. Each of its three stages may take `limit` seconds."""

    def __init__(self, name, size, limit):
        self.name, self.limit, self.is_late = name, limit, False
        self.log = tempfile.TemporaryFile("w+")  # noqa: SIM115
        command = [sys.executable, "-m", "benchmarks.gpu.worker", name, size]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self.log}
        self.process = subprocess.Popen(command, cwd=ROOT, text=True, bufsize=1, **pipes)

    def stage(self):
        """Let it go on until it waits again or ends, and return what it printed."""
        timer = threading.Timer(self.limit, self.process.kill)
        timer.start()
        with contextlib.suppress(BrokenPipeError):
            os.write(self.process.stdin.fileno(), b"\n")
        lines = list(takewhile(lambda line: line.strip() != WAITING, self.process.stdout))
        self.is_late |= timer.finished.is_set()
        timer.cancel()
        return lines

    def records(self):
        """Its last stage. If the process fails, the last record says how."""
        records = [json.loads(line) for line in self.stage() if line.startswith('{"title"')]
        with self.process, self.log:
            if self.process.wait():
                self.log.seek(0)
                print(self.log.read()[-2000:], file=sys.stderr)
                failure = f"unfinished after {self.limit:g} s" if self.is_late else "crashed"
                row = {"title": self.name, "name": "The row", "part": ""}
                records.append(row | {"failure": failure})
        return records


def measured(names, size, limit):
    """Each row's records. A compile needs about one core, and a timing the whole machine."""
    workers = [Worker(name, size, limit) for name in names]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(Worker.stage, workers))
        for worker in workers:
            worker.stage()
        return list(pool.map(Worker.records, workers))


def is_right(record):
    return record.get("right", False) and record.get("converged", True)


def seconds(time):
    return f"{time:.3g} s" if time >= 1 else f"{1000 * time:.3g} ms"


def error_of(record):
    """Only jaxpd is held to an accuracy. A peer may aim elsewhere, as a smoothed gradient does."""
    flaws = [flaw for key, flaw in FLAWS.items() if not record.get(key, True)]
    return ", ".join([f"{record['error']:.0e}", *flaws])


def summary(record):
    name = record["name"] + (f" ({record['part']})" if record["part"] else "")
    if "failure" in record:
        return f"{name}: {record['failure']}"
    return f"{name} {seconds(record['warm'])}, error {error_of(record)}"


def cells(ours, *peers):
    if "failure" in ours:
        return [ours["title"], ours["failure"], *[""] * (len(HEADER) - 2)]
    times, memory = (
        [seconds(ours[key]) for key in ("first", "warm")],
        f"{ours['memory'] / 1e9:.2g} GB",
    )
    figures = *times, memory, str(ours["steps"]), error_of(ours)
    return [ours["title"], *figures, "<br>".join(map(summary, peers))]


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--small", action="store_true", help="tiny sizes, for a CPU")
    parser.add_argument(
        "--limit", type=float, default=300, help="the seconds for each stage of a row"
    )
    options = parser.parse_args(arguments)
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"there is no row {min(unknown)}; choose from {', '.join(ROWS)}")
    machine = describe_machine()
    if not options.small and jax.default_backend() == "cpu":
        parser.error("JAX finds no GPU; pass --small to run on the CPU")

    rows = measured(options.rows or ROWS, "small" if options.small else "full", options.limit)
    print(text := f"{machine}.\n\n{table(HEADER, [cells(*records) for records in rows])}")
    if not (options.small or options.rows):
        rewrite(ROOT / "docs" / "devices.md", {"gpu": text})
    return int(not all(is_right(records[0]) for records in rows))


if __name__ == "__main__":
    # Tuning a kernel for each product keeps the rows compiling for minutes, and cuBLAS is as fast.
    os.environ.setdefault("XLA_FLAGS", "--xla_gpu_enable_triton_gemm=false")
    sys.exit(main())
