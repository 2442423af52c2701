"""Time and judge the three uses on the default device, in float32 under `jit`.

A full run on a GPU rewrites the table in docs/devices.md. It exits with 1 if jaxpd fails a row.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import threading

import jax

from benchmarks.gpu.worker import ROWS
from benchmarks.page import ROOT, describe_machine, rewrite, table

HEADER = ["Job", "First call", "Warm", "Memory", "Error", "Peers, warm"]
FLAWS = {"right": "wrong", "converged": "not converged"}


def records_of(name, small, limit):
    """What a row's process reports, as it goes. If that fails, the last record says how."""
    command = [sys.executable, "-m", "benchmarks.gpu.worker", name, "small" if small else "full"]
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(
            command, cwd=ROOT, stdout=subprocess.PIPE, stderr=log, text=True
        ) as worker,
    ):
        timer = threading.Timer(limit, worker.kill)
        timer.start()
        yield from (json.loads(line) for line in worker.stdout if line.startswith('{"title"'))
        in_time = not timer.finished.is_set()
        timer.cancel()
        if worker.wait():
            log.seek(0)
            print(log.read()[-2000:], file=sys.stderr)
            failure = "crashed" if in_time else f"unfinished after {limit:g} s"
            yield {"title": name, "name": "The row", "part": "", "failure": failure}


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
        return [ours["title"], ours["failure"], "", "", "", ""]
    times, memory = (
        [seconds(ours[key]) for key in ("first", "warm")],
        f"{ours['memory'] / 1e9:.2g} GB",
    )
    return [ours["title"], *times, memory, error_of(ours), "<br>".join(map(summary, peers))]


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--small", action="store_true", help="tiny sizes, for a CPU")
    parser.add_argument("--limit", type=float, default=300, help="the seconds for a row")
    options = parser.parse_args(arguments)
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"there is no row {min(unknown)}; choose from {', '.join(ROWS)}")
    print(machine := describe_machine(), flush=True)
    if not options.small and jax.default_backend() == "cpu":
        parser.error("JAX finds no GPU; pass --small to run on the CPU")

    rows, failures = [], 0
    for name in options.rows or ROWS:
        records = []
        for record in records_of(name, options.small, options.limit):
            line = summary(record)
            if "first" in record:
                line += f"; first call {seconds(record['first'])}; {record['memory'] / 1e9:.2g} GB"
            print(f"{name}: {line}", flush=True)
            records.append(record)
        rows.append(cells(*records))
        failures += not is_right(records[0])
    print(text := f"{machine}.\n\n{table(HEADER, rows)}")
    if not (options.small or options.rows):
        rewrite(ROOT / "docs" / "devices.md", {"gpu": text})
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
