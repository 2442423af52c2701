"""What a row of the table is."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Contender(NamedTuple):
    """One way to do a row's job.

    Attributes:
        function: From the row's data to an answer. It is jitted unless it runs `on_host`.
        module: What it needs. It is left out where that cannot be imported.
        part: The part of the job that it does, if the whole would take too long.
    """

    name: str
    function: Callable[..., Any]
    module: str = "jax"
    on_host: bool = False
    part: str = ""


class Row(NamedTuple):
    """A job. `judge` gives an answer's relative error, and shares no code with any contender.

    `ours` returns the judge's input, which members converged, and their steps.
    """

    title: str
    data: tuple[Any, ...]
    ours: Callable[..., Any]
    peers: list[Contender]
    judge: Callable[[Any], float]
    accuracy: float = 1e-3
