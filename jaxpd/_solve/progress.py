"""Printing how far a solve or a sweep has come. These run on the host, as callbacks."""

import sys

from jax import Array

from jaxpd._termination.status import RUNNING, Status


def show_check(steps: Array, status: Array, interval: Array, *values: Array) -> None:
    checks = int(steps) // int(interval)
    # Every check at first, then about ten for each tenfold growth of the steps.
    if status != RUNNING or checks % 10 ** max(len(str(checks // 2)) - 1, 0) == 0:
        primal, dual, gap, objective = map(float, values)
        ending = "" if status == RUNNING else f"  {Status(int(status)).name}"
        print(
            f"step {int(steps):>6}  primal {primal:.1e}  dual {dual:.1e}  gap {gap:.1e}  "
            f"objective {objective:.8g}{ending}",
            flush=True,
        )


def show_count(device: Array, done: Array, count: Array, _: Array) -> None:
    if device == 0:
        ending = "\n" if done >= count else ""
        print(f"\rsolved {min(done, count)} of {count}", end=ending, file=sys.stderr, flush=True)
