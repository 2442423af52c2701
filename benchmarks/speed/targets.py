"""The figures that are held against a target."""

from typing import NamedTuple

from benchmarks.speed.worker import INACCURATE, OVERTIME, PASSED


class Target(NamedTuple):
    """A ratio of one quantity between two entries of a row.

    Attributes:
        label: What the figure is.
        above: The entries whose least value is the numerator.
        below: The entry that is the denominator. Without one the figure is in GB.
        bound: The least figure that meets the target, or `None` if it is only reported.
        at_most: Whether `bound` is the greatest instead.
        quantity: The field of a `Measurement` that is compared.
    """

    label: str
    above: tuple[str, ...]
    below: str | None
    bound: float | None
    at_most: bool = False
    quantity: str = "seconds"

    @property
    def wanted(self):
        if self.bound is None:
            return "none"
        return f"{'≤' if self.at_most else '≥'} {self.bound:g}{self._unit}"

    @property
    def _unit(self):
        return "×" if self.below else " GB"

    def verdict(self, results):
        """The figure with "met" or "missed", or why there is none."""
        if self.below and results[self.below].verdict != PASSED:
            return f"**missed**: {self.below} {results[self.below].verdict}"
        # The time that a peer failed in is less than it would need, so it bounds a speed-up.
        usable = (PASSED,) if self.at_most else (PASSED, OVERTIME, INACCURATE)
        counted = [name for name in self.above if results[name].verdict in usable]
        absent = ", ".join(f"{n} {results[n].verdict}" for n in self.above if n not in counted)
        if not counted:
            return f"**missed**: {absent}" if self.at_most else absent
        best = min(counted, key=lambda name: self._value(results[name]))
        scale = getattr(results[self.below], self.quantity) if self.below else 1e9
        figure, is_bound = self._value(results[best]) / scale, results[best].verdict != PASSED
        digits = f"{figure:.2f}" if figure < 10 else f"{figure:.0f}"
        text = f"{'> ' * is_bound}{digits}{self._unit}"
        remarks = "; ".join(filter(None, [best if len(self.above) > 1 else "", absent]))
        text += f" ({remarks})" if remarks else ""
        if self.bound is None:
            return text
        met = figure <= self.bound if self.at_most else figure >= self.bound
        return f"{text}, {'met' if met else 'undecided' if is_bound else '**missed**'}"

    def _value(self, result):
        # A peer's first call is its usual one, without the making of its formulation.
        return result.seconds if self.quantity == "first" else getattr(result, self.quantity)


class Row(NamedTuple):
    """A title, the (task, contender) pairs to measure, and the targets that they are held to."""

    title: str
    entries: list
    targets: list


def speed_up(peers, bound=None):
    """How many times as fast jaxpd is as the fastest of `peers`."""
    names = tuple(peer.name for peer in peers)
    over = names[0] if len(names) == 1 else "the fastest peer"
    return Target(f"speed-up over {over}", names, "jaxpd", bound)
