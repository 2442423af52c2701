"""A function as entrywise pieces with some entries held in cones, for interior steps."""

from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpd._core.arrays import Numeric
from jaxpd.functions._pieces import Pieces


class Cones(NamedTuple):
    """Cones of one kind and size.

    Attributes:
        entries: The flat indices of their entries, or −1 for padding. A cone is a column, or if it
            is semidefinite a matrix on the last two axes.
        exponent: That of each power cone.
    """

    kind: str
    entries: np.ndarray
    exponent: Numeric = None

    @property
    def has_skew_part(self) -> bool:
        """Whether both triangles of a matrix are stored."""
        return self.entries.ndim == 3 and bool(np.any(self.entries != self.entries.swapaxes(1, 2)))

    @property
    def factors(self) -> np.ndarray:
        """What a matrix's stored entries are multiplied by."""
        return np.where(np.eye(self.entries.shape[-1]) + self.has_skew_part, 1, 0.5**0.5)[None]

    def moved(self, offset: int) -> "Cones":
        return self._replace(entries=np.where(self.entries < 0, -1, self.entries + offset))

    @staticmethod
    def merged(groups: Iterable["Cones"]) -> tuple["Cones", ...]:
        """In as few arrays as their kinds and sizes allow."""

        def key(cones: Cones) -> tuple[str, int, bool]:
            return cones.kind, cones.entries.shape[-2], cones.has_skew_part

        def joined(alike: list[Cones]) -> Cones:
            kinds, entries, exponents = zip(*alike, strict=True)
            exponent = None if exponents[0] is None else jnp.concatenate(exponents)
            return Cones(kinds[0], np.concatenate(entries, int(entries[0].ndim == 2)), exponent)

        present = sorted((cones for cones in groups if cones.entries.size), key=key)
        return tuple(joined(list(alike)) for _, alike in groupby(present, key))


class ConicForm(NamedTuple):
    """`pieces`, where x − `apex` lies in the cones. Those entries have no bound or kink."""

    pieces: Pieces
    cones: tuple[Cones, ...] = ()
    apex: Numeric = 0.0
