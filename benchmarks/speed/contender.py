"""What the benchmark needs to know of a solver."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Contender(NamedTuple):
    """A solver for one kind of task.

    Attributes:
        name: What the tables call it.
        package: The distribution that provides it, or "quantreg" for R's.
        prepare: `prepare(task, form, setting)` does what is not timed, and returns the call that
            is. The call returns the answer or an `Outcome`.
        forms: The formulations or algorithms to try, the likely best first.
        ladder: Its tolerances or iteration counts, loosest first.
        uses_jax: Whether it runs on JAX.
        judged: False for a fixed number of steps, whose result only has to be finite.
    """

    name: str
    package: str
    prepare: Callable
    forms: tuple = ("",)
    ladder: tuple = (None,)
    uses_jax: bool = False
    judged: bool = True

    @property
    def is_peer(self):
        return self.package != "jaxpd"


class Outcome(NamedTuple):
    """An answer with what only the contender can tell.

    Attributes:
        answer: What the judge sees.
        note: A few words for the table.
        converged: Whether it stands by the answer.
        seconds: Its own timing, if it ran in another process.
        memory: Its own count of bytes, if the peak of this process is not the measure.
    """

    answer: Any
    note: str = ""
    converged: bool = True
    seconds: float | None = None
    memory: int | None = None


def decades(loosest, tightest):
    """Tolerances from 10^−loosest to 10^−tightest."""
    return tuple(float(f"1e-{power}") for power in range(loosest, tightest + 1))


def half_decades(loosest, tightest):
    return tuple(float(f"{m}e-{power}") for power in range(loosest, tightest + 1) for m in (3, 1))


def iterations(fewest):
    """Counts that grow by a quarter."""
    return tuple(round(fewest * 1.25**rung) for rung in range(28))


def compiled(function, *arguments):
    """A call of `function`, compiled now, that gives NumPy results for these arguments."""
    import jax

    executable = jax.jit(function).lower(*arguments).compile()
    return lambda: jax.device_get(executable(*arguments))
