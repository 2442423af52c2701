"""An entrywise piecewise-quadratic function in Newton's method, with barriers or without."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, clip, divide
from jaxpd._core.reductions import totals
from jaxpd._subproblems.intervals import Interval, Pairs, at_end
from jaxpd.functions import Pieces


class ActiveSet(NamedTuple):
    """A position, which of its entries sit on a bound or kink, and the others' linear slopes.

    Attributes:
        bend: If the function has rounded kinks, the curvature of the entries that are on one.
    """

    position: Array
    active: Array
    slope: Array
    bend: Array | None

    def differs(self, other: "ActiveSet") -> Array:
        """For each entry, whether it is on a bound or kink in one set and not in the other."""
        differs = self.active != other.active
        return differs if self.bend is None else differs | (self.bend != other.bend)


class Quadratic(NamedTuple):
    """A block's model about `position`, for a step that aims at t·a = 0.

    Attributes:
        held: The entries that may not move.
        per_t: 1/t for each interval, or zero where there is no barrier.
        kink_rate: dω/dz of the kink, if there is one.
        kink_shift: Its dω where dz = 0.
    """

    position: Array
    slope: Array
    curvature: Array
    held: Array
    per_t: tuple[Array, ...]
    kink_rate: Numeric
    kink_shift: Numeric


class Entrywise(NamedTuple):
    """A flat block's function. Its state is a position and one `Pairs` for each interval.

    Attributes:
        metric: The weights that equilibrate the block.
        per_metric: Their reciprocals.
        fixed: The entries whose bounds coincide.
    """

    pieces: Pieces
    metric: Array
    per_metric: Array
    fixed: Array
    intervals: tuple[Interval, ...]

    @classmethod
    def of(cls, pieces: Pieces, metric: Array) -> "Entrywise":
        def full(*parts: Array) -> list[Array]:
            return [jnp.broadcast_to(part, metric.shape) for part in parts]

        fixed, intervals = jnp.zeros(metric.shape, bool), []
        if pieces.lower is not None:
            lower, upper = full(pieces.lower, pieces.upper)
            fixed, intervals = lower >= upper, [Interval.of(lower, upper, is_kink=False)]
        if pieces.right is not None:
            left, right = full(pieces.left, pieces.right)
            intervals.append(Interval.of(left, jnp.where(fixed, left, right), is_kink=True))
        return cls(pieces, metric, 1 / metric, fixed, tuple(intervals))

    @property
    def curvature(self) -> Array | float:
        return 0.0 if self.pieces.curvature is None else self.pieces.curvature

    def curved_slope(self, z: Array) -> Array:
        return self.curvature * (z - self.pieces.kink)

    @property
    def _plain_slope(self) -> Array:
        """That of an entry with no kink. It is finite in all entries."""
        return self.pieces.left if self.pieces.softness is None else self.pieces.middle

    def _has_kink(self, kink: Interval) -> Array:
        if self.pieces.softness is None:
            return at_end(kink.present, 0)
        return (self.pieces.left < self.pieces.right) & ~self.fixed

    def unsorted(self, z: Array) -> ActiveSet:
        """A set in which only the fixed entries are active."""
        bend = None if self.pieces.softness is None else jnp.zeros_like(z)
        return ActiveSet(z, self.fixed, jnp.zeros_like(z) + self._plain_slope, bend)

    def slope_on(self, on: ActiveSet) -> Array:
        """The slope at the set's position, for the entries that are not active."""
        slope = on.slope + self.curved_slope(on.position)
        return slope if on.bend is None else slope + on.bend * (on.position - self.pieces.kink)

    def feasible(self, z: Array) -> Array:
        return z if self.pieces.lower is None else clip(z, self.pieces.lower, self.pieces.upper)

    def anchored(self, stiffness: Array) -> tuple[ActiveSet, Array]:
        """The model for a cold start, with its extra curvature: each bound or kink is a spring."""
        p, springs = self.pieces, jnp.zeros_like(self.metric)
        anchors = self.unsorted(self.feasible(springs + p.kink))
        for interval in self.intervals:
            springs = jnp.where(interval.present[0] | interval.present[1], stiffness, springs)
        if p.right is not None:
            slope = jnp.zeros_like(springs) + (p.left + p.right) / 2
            if p.softness is not None:  # a rounded kink is a second spring, in series
                is_soft = p.softness > 0
                slope = jnp.where(is_soft, p.middle, slope)
                in_series = stiffness / (1 + p.softness * stiffness * self.metric)
                springs = jnp.where(is_soft, in_series, springs)
            anchors = anchors._replace(slope=slope)
        return anchors, springs * self.metric

    def identify(self, z: Array, subgradient: Array, length: Array) -> ActiveSet:
        """The active set that a prox step of this equilibrated length points to."""
        p, step = self.pieces, length * self.per_metric
        near, active = p.prox(z + step * subgradient, step), self.fixed
        slope, bend = jnp.zeros_like(z) + p.left, None
        if p.lower is not None:
            active = active | (near == p.lower) | (near == p.upper)
        if p.right is not None:
            e = near - p.kink
            on_kink = (p.give(p.left) <= e) & (e <= p.give(p.right)) & (p.left < p.right)
            slope = jnp.where(e > 0, p.right, slope)
            if p.softness is not None:
                bend = jnp.where(on_kink, divide(1, p.softness), 0)
                slope, on_kink = jnp.where(on_kink, p.middle, slope), on_kink & (bend == 0)
            active = active | on_kink
        return ActiveSet(jnp.where(active, near, z), active, slope, bend)

    def _omega_and_v(self, interval: Interval, z: Array, subgradient: Array) -> tuple[Array, Array]:
        p, rest = self.pieces, subgradient - self.curved_slope(z)
        slope = p.left if p.right is None else clip(rest, p.left, p.right)
        return (slope, z - p.kink - p.give(slope)) if interval.is_kink else (z, rest - slope)

    def spreads(self, z: Array, subgradient: Array) -> Array:
        """How many ends there are, and the sums of squares that a start must be shifted by: of
        violations in the argument's units, and of multipliers in the subgradient's.
        """
        sums = jnp.zeros(3, z.dtype)
        for interval in self.intervals:
            omega, v = self._omega_and_v(interval, z, subgradient)
            slacks, p = interval.slacks(omega), self.pieces
            if interval.is_kink and p.softness is not None:  # its ends may be far beyond any slope
                is_soft = jnp.broadcast_to(p.softness > 0, slacks.shape)
                slacks = jnp.where(is_soft, (omega - p.middle)[None], slacks)
            primal, dual = (
                (v[None], slacks) if interval.is_kink else (jnp.minimum(slacks, 0), v[None])
            )
            terms = (
                jnp.ones_like(slacks),
                self.metric[None] * primal**2,
                dual**2 * self.per_metric[None],
            )
            sums += jnp.stack(totals([jnp.where(interval.present, term, 0) for term in terms]))
        return sums

    def centred(
        self, z: Array, subgradient: Array, primal: Array, dual: Array
    ) -> tuple[Pairs, ...]:
        """Pairs near a point, shifted by about these equilibrated sizes."""
        root = jnp.sqrt(self.metric)
        units = primal * root * self.per_metric, dual * root
        return tuple(
            interval.centred(
                *self._omega_and_v(interval, z, subgradient),
                *units[:: -1 if interval.is_kink else 1],
            )
            for interval in self.intervals
        )

    def subgradient(self, z: Array, pairs: tuple[Pairs, ...]) -> Array:
        """The one that the pairs stand for."""
        linear, rest = self._plain_slope, self.curved_slope(z)
        for interval, (omega, _, a) in zip(self.intervals, pairs, strict=True):
            if interval.is_kink:
                linear = jnp.where(self._has_kink(interval), omega, linear)
            else:
                rest += at_end(a, 1) - at_end(a, 0)
        return linear + rest

    def quadratic(
        self,
        z: Array,
        pairs: tuple[Pairs, ...],
        has_barriers: Array | bool,
        other: ActiveSet,
        springs: Numeric,
    ) -> Quadratic:
        """The model of the barriers at z, or else that of `other` with the curvature `springs`."""
        z, zeros = jnp.where(has_barriers, z, other.position), jnp.zeros_like(z)
        linear = jnp.where(has_barriers, self._plain_slope, other.slope)
        slope, curvature, per_ts, rate, shift = (
            self.curved_slope(z),
            springs + self.curvature,
            [],
            None,
            None,
        )
        if other.bend is not None:
            bend = jnp.where(has_barriers, 0, other.bend)
            slope, curvature = slope + bend * (z - self.pieces.kink), curvature + bend
        for interval, own in zip(self.intervals, pairs, strict=True):
            per_ts.append(jnp.where(interval.present & has_barriers, 1 / own.t, 0))
            G, H = interval.linearised(own, per_ts[-1], 0)
            if interval.is_kink:
                if self.pieces.softness is not None:
                    H += jnp.where(has_barriers & self._has_kink(interval), self.pieces.softness, 0)
                    G += self.pieces.give(own.omega)
                H = rate = divide(1, H)
                shift = (z - self.pieces.kink - G) * rate
                linear = jnp.where(rate > 0, own.omega + shift, linear)
            else:
                slope += G
            curvature += H
        held = jnp.where(has_barriers, self.fixed, other.active)
        return Quadratic(z, linear + slope, zeros + curvature, held, tuple(per_ts), rate, shift)

    def tilt(self, model: Quadratic, targets: tuple[Array, ...]) -> Array:
        """What aiming at these products t·a, and not at zero, adds to the model's slope."""
        tilts = (self._tilt(model, i, target) for i, target in enumerate(targets))
        return sum(tilts, jnp.zeros_like(model.slope))

    def _tilt(self, model: Quadratic, i: int, target: Array) -> Array:
        pull = target * model.per_t[i]
        G = at_end(pull, 1) - at_end(pull, 0)
        return -G * model.kink_rate if self.intervals[i].is_kink else G

    def directions(
        self, model: Quadratic, pairs: tuple[Pairs, ...], targets: tuple[Array, ...], dz: Array
    ) -> tuple[Pairs, ...]:
        directions = []
        for i, (interval, target) in enumerate(zip(self.intervals, targets, strict=True)):
            change = dz
            if interval.is_kink:
                change = model.kink_shift + self._tilt(model, i, target) + model.kink_rate * dz
            directions.append(interval.direction(pairs[i], model.per_t[i], target, change))
        return tuple(directions)
