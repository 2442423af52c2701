"""One contender in a process of its own: its memory, its threads and its crashes stay there."""

import multiprocessing
import re
import resource
import statistics
import sys
import time
import traceback
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.speed.contender import Outcome

PASSED, INACCURATE, OVERTIME = "passed", "failed the judge", "out of time"
MISSING, CRASHED = "missing", "crashed"

PREPARATION_LIMIT = 180
"""Seconds for all that is not timed: imports, data, compilation and judging."""
REPEAT_SECONDS, MAX_REPEATS = 2.0, 9
"""Calls are repeated until they have taken this long together, or are this many."""


class Measurement(NamedTuple):
    """How a contender did.

    Attributes:
        verdict: `PASSED`, or why not.
        seconds: The median call. If a peer did not pass, a lower bound on what it would need.
        first: The first call with its preparation, so with any compilation.
        repeats: How many calls the median is of.
        memory: The peak resident bytes of the process, and of the device if it has its own.
        error: The judge's.
    """

    verdict: str
    seconds: float | None = None
    first: float | None = None
    repeats: int = 0
    memory: int | None = None
    error: float | None = None
    form: str = ""
    setting: float | None = None
    note: str = ""


def measure(task, contender, form, ladder, reference, limit):
    """Go down the ladder until an answer passes, and repeat that call. No call may pass `limit`."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(sender, task, contender, form, ladder, reference))
    process.start()
    sender.close()
    stopped = Measurement(CRASHED, form=form, note="did not get ready in time")
    unready, wait = stopped, PREPARATION_LIMIT
    try:
        while receiver.poll(wait):
            event, value = receiver.recv()
            if event == "done":
                return value
            overtime = Measurement(OVERTIME, limit, form=form, setting=value)
            stopped, wait = (
                (overtime, limit) if event == "calling" else (unready, PREPARATION_LIMIT)
            )
        return stopped
    except EOFError:
        return Measurement(CRASHED, form=form, note="its process died")
    finally:
        process.kill()
        process.join()
        receiver.close()


def _work(sender, task, contender, form, ladder, reference):
    warnings.simplefilter("ignore")  # the judge says whether an answer will do
    try:
        _warm_up(task, contender)
        for setting in ladder:
            result = _try(sender, task, contender, form, setting, reference)
            if result.verdict == PASSED:
                break
    except Exception as fault:
        traceback.print_exc()
        result = Measurement(CRASHED, form=form, note=type(fault).__name__)
    sender.send(("done", result))


def _warm_up(task, contender):
    """Keep the data and the start of JAX out of the first call."""
    _ = task.data
    if contender.uses_jax:
        import jax

        jax.config.update("jax_enable_x64", True)
        jax.devices()
    if not contender.is_peer:
        import jaxpd  # noqa: F401


def _try(sender, task, contender, form, setting, reference):
    def timed():
        sender.send(("calling", setting))
        began = time.perf_counter()
        outcome = call()
        seconds = time.perf_counter() - began
        sender.send(("called", setting))
        outcome = outcome if isinstance(outcome, Outcome) else Outcome(outcome)
        return outcome._replace(seconds=outcome.seconds or seconds)

    began = time.perf_counter()
    call = contender.prepare(task, form, setting)
    preparation = time.perf_counter() - began
    outcome = timed()
    memory = outcome.memory or _peak_memory()
    error = task.error(outcome.answer, reference) if contender.judged else None
    right = error <= task.accuracy if contender.judged else np.isfinite(outcome.answer).all()
    passed = right and outcome.converged
    # A peer is compiled while it is prepared, so a long first call needs no second.
    times = [outcome.seconds] if contender.is_peer else []
    while not times or (passed and sum(times) < REPEAT_SECONDS and len(times) < MAX_REPEATS):
        times.append(timed().seconds)
    return Measurement(
        PASSED if passed else INACCURATE,
        statistics.median(times),
        preparation + outcome.seconds,
        len(times),
        memory,
        error,
        form,
        setting,
        outcome.note,
    )


def _peak_memory():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux `getrusage` starts from the parent's peak
        peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if jax := sys.modules.get("jax"):
        peak += (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    return peak
