"""How far an interior direction may go, and what its corrector aims at (Mehrotra, 1992)."""

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, eps
from jaxpd._core.reductions import totals
from jaxpd._subproblems.barriers import Entrywise, Quadratic
from jaxpd._subproblems.intervals import Pairs

SHORT_STEP = 0.1
"""After a shorter predictor, its second-order term would swamp the corrector and is damped."""


class Aim(NamedTuple):
    """The corrector aims at t·a = centre − share·dt·da."""

    centre: Array
    share: Array

    def targets(self, predictor: Iterable[tuple[Pairs, ...]]) -> tuple[tuple[Array, ...], ...]:
        return tuple(tuple(self.centre - self.share * d.t * d.a for d in ds) for ds in predictor)


class Outlook(NamedTuple):
    """What a direction would do.

    Attributes:
        mean: That of t·a now.
        predicted: The same after the longest step up to 1.
        lengths: The primal and dual lengths at which a pair would reach zero.
    """

    mean: Array
    predicted: Array
    lengths: tuple[Array, Array]
    aim: Aim

    def left(self, length: Array) -> Array:
        """The share of the residuals, or of the mean if more, that a step of this length leaves."""
        return jnp.maximum(divide(self.predicted, self.mean), 1 - length)


class Tally(NamedTuple):
    """Some barriers' degree, the sums of t·a, dt·a, t·da and dt·da, and their fastest falls.

    For a kink t is the dual side, and so has the place of a.
    """

    degree: Array
    gap: Array
    by_primal: Array
    by_dual: Array
    by_both: Array
    primal_rate: Array
    dual_rate: Array


def tally(
    block: Entrywise, model: Quadratic, pairs: tuple[Pairs, ...], moves: tuple[Pairs, ...]
) -> list[Tally]:
    found = []
    for interval, per_t, (_, t, a), (_, dt, da) in zip(
        block.intervals, model.per_t, pairs, moves, strict=True
    ):
        order = -1 if interval.is_kink else 1
        cross, falls = [dt * a, t * da][::order], [-dt * per_t, -divide(da, a)][::order]
        found.append(Tally(*totals([(a > 0).astype(a.dtype), t * a, *cross, dt * da], falls)))
    return found


def look_ahead(tallies: Iterable[list[Tally]], scale: Array) -> Outlook:
    """From those of each block. `scale` is the geometric mean of the primal and dual sizes."""
    rates, sums = [jnp.zeros_like(scale)] * 2, [jnp.zeros_like(scale)] * 5
    for found in chain(*tallies):
        sums, rates = list(map(jnp.add, sums, found)), list(map(jnp.maximum, rates, found[5:]))
    count, gap, by_primal, by_dual, by_both = sums
    mean, (primal, dual) = gap / jnp.maximum(count, 1), (1 / jnp.maximum(r, 1) for r in rates)
    after = gap + primal * by_primal + dual * by_dual + primal * dual * by_both
    share_left = jnp.clip(divide(after, gap), 0, 1)
    aim = Aim(
        jnp.maximum(share_left**3 * mean, (eps(gap) * scale) ** 2),  # or the pairs would underflow
        jnp.where(jnp.minimum(primal, dual) > SHORT_STEP, 1, primal * dual),
    )
    longest = [1 / jnp.maximum(rate, eps(gap)) for rate in rates]
    return Outlook(mean, share_left * mean, (longest[0], longest[1]), aim)
