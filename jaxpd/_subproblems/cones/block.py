"""A flat block whose function is entrywise pieces, with some entries held in cones."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import LinearMap, like
from jaxpd._core.layout import concatenate
from jaxpd._core.reductions import totals
from jaxpd._subproblems.barriers import Entrywise, Quadratic
from jaxpd._subproblems.cones import ALGEBRAS
from jaxpd._subproblems.cones.protocol import Algebra, ConeScaling, through_root
from jaxpd._subproblems.corrector import Aim, Tally, tally
from jaxpd._subproblems.intervals import Pairs
from jaxpd.functions import Cones, ConicForm, Pieces


class Inside(NamedTuple):
    """A block's position with its barriers' variables. The same record holds a direction."""

    position: Array
    pairs: tuple[Pairs, ...]
    slacks: tuple[Array, ...]
    multipliers: tuple[Array, ...]


class Block(NamedTuple):
    """`places` has each entry's place in the cones' arrays laid end to end, or else the last."""

    entrywise: Entrywise
    apex: Array
    cones: tuple[Cones, ...]
    algebras: tuple[Algebra, ...]
    places: np.ndarray

    @classmethod
    def of(cls, form: ConicForm, zeros: Array, metric: Array) -> "Block":
        def flat(part: Array | None) -> Array | None:
            return None if part is None else (zeros + like(part, zeros)).ravel()

        cones = Cones.merged(form.cones)
        entries = np.concatenate([*(own.entries.ravel() for own in cones), [-1]]).astype(int)
        places = np.full(zeros.size + 1, len(entries) - 1, np.int32)
        places[entries] = np.arange(len(entries))
        algebras = tuple(ALGEBRAS[own.kind](own.exponent) for own in cones)
        entrywise = Entrywise.of(Pieces(*map(flat, form.pieces)), (zeros + metric).ravel())
        return cls(entrywise, (zeros + form.apex).ravel(), cones, algebras, places[:-1])

    def taken(self, v: Array) -> list[Array]:
        """Each cone's entries of v."""
        return [jnp.where(c.entries < 0, 0, v[c.entries]) for c in self.cones]

    def read(self, v: Array) -> list[Array]:
        """v as points of the cones' spaces. It keeps inner products."""
        pairs = zip(self.cones, self.taken(v), strict=True)
        return [(u + u.mT) / 2 * like(c.factors, u) if u.ndim == 3 else u for c, u in pairs]

    def write(self, points: Iterable[Array], dtype: jnp.dtype) -> Array:
        """The adjoint of `read`."""
        pairs = zip(self.cones, points, strict=True)
        arrays = [(u + u.mT) / 2 / like(c.factors, u) if u.ndim == 3 else u for c, u in pairs]
        return concatenate([*arrays, jnp.zeros(1, dtype)])[self.places]

    def held(self, v: Array) -> Array:
        """The part of v in which the block cannot move: fixed entries, and a matrix's skew part."""
        part = jnp.where(self.entrywise.fixed, v, 0)
        if not self.has_skew_part:
            return part
        return jnp.where(self.in_cones, v - self.write(self.read(v), v.dtype), part)

    @property
    def has_skew_part(self) -> bool:
        return any(own.has_skew_part for own in self.cones)

    @property
    def in_cones(self) -> np.ndarray:
        return self.places < sum(c.entries.size for c in self.cones)

    def entered(self, position: Array, subgradient: Array, primal: Array, dual: Array) -> Inside:
        """Inside by these equilibrated sizes, near a point of the domain and its subgradient."""
        own, root = self.entrywise, jnp.sqrt(self.entrywise.metric)
        slacks = self.read(position - self.apex)
        multipliers = self.read(self.slope_without_cones(position) - subgradient)
        units = [algebra.unit(s) for algebra, s in zip(self.algebras, slacks, strict=True)]
        shifts = list(map(jnp.multiply, units, self.taken(primal / root)))
        lifts = map(jnp.multiply, units, self.taken(dual * root))
        return Inside(
            position + self.write(shifts, position.dtype),
            own.centred(position, subgradient, primal, dual),
            tuple(map(jnp.add, slacks, shifts)),
            tuple(map(jnp.add, multipliers, lifts)),
        )

    def slope_without_cones(self, position: Array) -> Array:
        """The function's slope in the entries that cones hold."""
        return self.entrywise.pieces.left + self.entrywise.curved_slope(position)

    def model(self, at: Inside) -> "Model":
        own, z = self.entrywise, at.position
        parts = zip(self.algebras, at.slacks, at.multipliers, strict=True)
        scalings = tuple(algebra.scaling(s, z) for algebra, s, z in parts)
        return Model(self, at, own.quadratic(z, at.pairs, True, own.unsorted(z), 0.0), scalings)


class Curvature(NamedTuple):
    """A diagonal, plus LᵀL in each array of cones."""

    block: Block
    diagonal: Array
    roots: list[LinearMap]

    def apply(self, v: Array) -> Array:
        images = map(through_root, self.roots, self.block.read(v))
        return self.diagonal * v + self.block.write(images, v.dtype)

    def root(self, v: Array) -> Array:
        """A linear image of v whose squared norm is ⟨v, `apply`(v)⟩."""
        images = (root(u) for root, u in zip(self.roots, self.block.read(v), strict=True))
        own, of_cones = jnp.sqrt(self.diagonal) * v, self.block.write(images, v.dtype)
        overlap = self.block.entrywise.pieces.curvature is not None
        return jnp.concatenate([own, of_cones]) if overlap else own + of_cones


class Model(NamedTuple):
    """The block's subgradient after a move d, as slope + Hd."""

    block: Block
    at: Inside
    quadratic: Quadratic
    scalings: tuple[ConeScaling, ...]

    def targets(self, aim: Aim, predictor: Inside) -> tuple[Array, ...]:
        return aim.targets([predictor.pairs])[0]

    def slope(self, aim: Aim, predictor: Inside) -> Array:
        """For a step that aims so, and corrects the predictor's second-order term."""
        parts = zip(self.scalings, predictor.slacks, predictor.multipliers, strict=True)
        aims = (H.aim(aim.centre, aim.share * ds, dz) for H, ds, dz in parts)
        tilt = self.block.entrywise.tilt(self.quadratic, self.targets(aim, predictor))
        return self.quadratic.slope + tilt - self.block.write(aims, tilt.dtype)

    @property
    def curvature(self) -> Curvature:
        """H."""
        return Curvature(self.block, self.quadratic.curvature, [H.root for H in self.scalings])

    def bulk(self) -> Array:
        """The diagonal from which H differs by a low rank in each large second-order cone."""
        pairs = zip(self.scalings, self.at.slacks, strict=True)
        bulks, curvature = (jnp.zeros_like(s) + H.bulk for H, s in pairs), self.quadratic.curvature
        return curvature + self.block.write(bulks, curvature.dtype)

    def compliance(self, least: Array) -> Curvature:
        """H⁻¹, where the entries outside the cones have `least` added to their curvature."""
        block, curvature = self.block, self.quadratic.curvature
        diagonal = jnp.where(block.entrywise.fixed | block.in_cones, 0, 1 / (curvature + least))
        pairs = zip(self.scalings, block.taken(curvature), strict=True)
        return Curvature(block, diagonal, [H.inverse_root(own) for H, own in pairs])

    def direction(self, aim: Aim, predictor: Inside, move: Array, subgradient: Array) -> Inside:
        """For a move of the position that ends with this subgradient."""
        block, at = self.block, self.at
        targets = self.targets(aim, predictor)
        # The multipliers follow the subgradient, so that rounding leaves no dual residual.
        ends = block.read(block.slope_without_cones(at.position + move) - subgradient)
        return Inside(
            move,
            block.entrywise.directions(self.quadratic, at.pairs, targets, move),
            tuple(block.read(move)),
            tuple(map(jnp.subtract, ends, at.multipliers)),
        )

    def sums(self, change: Inside) -> list[Tally]:
        """The tally of the bounds and kinks, and then each array of cones' without its rates."""
        at, found = (
            self.at,
            tally(self.block.entrywise, self.quadratic, self.at.pairs, change.pairs),
        )
        for algebra, s, z, ds, dz in zip(self.block.algebras, *at[2:], *change[2:], strict=True):
            sums = totals([algebra.unit(s) ** 2, s * z, ds * z, s * dz, ds * dz])
            found.append(Tally(*sums, *[jnp.zeros_like(sums[0])] * 2))
        return found

    def tallies(self, change: Inside) -> list[Tally]:
        zero = jnp.zeros((), change.position.dtype)
        rates = (H.rates(*d) for H, *d in zip(self.scalings, *change[2:], strict=True))
        return self.sums(change) + [Tally(*[zero] * 5, *totals([], own)) for own in rates]
