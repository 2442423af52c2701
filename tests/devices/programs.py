"""Reading what a compiled program holds and what it sends between devices."""

import math
import re

_COLLECTIVE = r"all-gather|all-reduce|all-to-all|collective-\w+|reduce-scatter|send|recv"


def arrays_of_at_least(text, size):
    """The floating shapes with that many entries in one device's program."""
    found = set(re.findall(r"\bf(?:32|64)\[([\d,]+)\]", text))
    shapes = {tuple(map(int, sides.split(","))) for sides in found}
    return {shape for shape in shapes if math.prod(shape) >= size}


def collectives(text):
    """The instructions that communicate, each with whether it is outside every loop and branch."""
    found, outermost = [], False
    for line in text.splitlines():
        if line and not line[0].isspace():
            outermost = line.startswith("ENTRY")
        elif match := re.search(rf" ({_COLLECTIVE})(-start)?\(", line):
            found.append((match[1], outermost))
    return found
